"""`near_end_active` alone is the rule for barge-in, whatever the far end is played through."""

import numpy as np
import pytest

import aec
from tests.signals import RATE, at_level, echo, noise, room, talker

FRAME = RATE // 100
# When the loudspeaker is on, and when the last change happens.
DEVICES = {
    "loudspeaker": (lambda time_s: time_s >= 0, 0),
    "headset": (lambda time_s: time_s < 0, 0),
    "loudspeaker, then headset": (lambda time_s: time_s < 4, 4),
    "headset, then loudspeaker": (lambda time_s: time_s > 4, 4),
    "loudspeaker, headset, loudspeaker": (lambda time_s: abs(time_s - 4.5) > 1.5, 6),
}


def stats_of(mic, far):
    canceller, stats = aec.EchoCanceller(RATE), []
    for pair in zip(mic.reshape(-1, FRAME), far.reshape(-1, FRAME), strict=True):
        canceller.process(*pair)
        stats.append(canceller.stats)
    return stats


@pytest.mark.parametrize("device", DEVICES)
def test_echo_never_raises_it_and_a_voice_does_within_the_first_second(device):
    is_on, change_s = DEVICES[device]
    far = talker("far", change_s + 2)
    mic = echo(np.tanh(4 * far) / 4, room()) * is_on(np.arange(len(far)) / RATE)
    mic += noise(change_s + 2, -65)
    assert not any(stats.near_end_active for stats in stats_of(mic, far))

    voice, start = at_level(talker("near", 2), -29), round((change_s + 0.5) * RATE)
    voice = voice[np.argmax(np.abs(voice) > voice.std()) :][:RATE]
    mic[start : start + RATE] += voice
    during = stats_of(mic, far)[start // FRAME :]
    assert any(stats.near_end_active for stats in during[:40])


def test_voice_probability_is_high_for_a_voice_and_low_for_echo():
    far = talker("far", 5)
    mic = echo(far, room()) + noise(5, -65)
    mic[3 * RATE :] += talker("near", 2)
    probabilities = np.array([stats.voice_probability for stats in stats_of(mic, far)])
    assert 0 <= probabilities.min() <= probabilities.max() <= 1
    assert probabilities[:300].mean() < 0.1
    assert np.median(probabilities[330:]) > 0.8
    assert aec.EchoCanceller(RATE).stats.voice_probability == 0
