"""The reference as applications have it: pushed in bursts, interrupted, stalled and damaged."""

import threading
from unittest.mock import Mock

import numpy as np
import pytest
import soxr

import aec
from tests.doc_examples import example
from tests.signals import RATE, at_level, echo, noise, ratio_db, room, speech

TTS_RATE = 24000
FRAME = RATE // 50


def utterance(seconds, seed):
    """Speech at the synthesiser's rate, and the same as a 16 kHz microphone would hear it."""
    tts = speech(seconds, seed=seed, rate=TTS_RATE)
    return tts, soxr.resample(tts, TTS_RATE, RATE)


def microphone(played, delay_ms=60):
    """The room is quiet enough for 30 dB to be seen on a soft consonant."""
    return echo(played, room(delay_ms)) + noise(len(played) / RATE, -85, seed=9)


def converse(seconds, utterances, interruption_s=None, stall_s=(0, 0)):
    """Push each (start_s, length_s) utterance whole. Returns the mic and the aligned output."""
    played, pushes = np.zeros(seconds * RATE, np.float32), {}
    for seed, (start_s, length_s) in enumerate(utterances):
        pushes[start_s * RATE], heard = utterance(length_s, seed)
        if interruption_s and start_s < interruption_s < start_s + length_s:
            heard = heard[: round((interruption_s - start_s) * RATE)]
        played[start_s * RATE :][: len(heard)] = heard
    agent = {"player": Mock()}
    exec(example("voice-agents.md", "def on_speech"), agent)
    mic, out, done = microphone(played), [], 0
    for start in range(0, len(mic), FRAME):
        if start in pushes:
            agent["on_speech"](pushes[start])
        if interruption_s and start == interruption_s * RATE:
            agent["on_interruption"]()
        if not stall_s[0] <= start / RATE < stall_s[1]:
            out.append(agent["on_mic"](mic[done : start + FRAME]))
            done = start + FRAME
    return mic, np.concatenate(out)[agent["canceller"].latency :]


def test_bursts_with_gaps_and_an_interruption():
    starts_s = range(0, 35, 5)
    mic, out = converse(35, [(start_s, 3) for start_s in starts_s], interruption_s=21.5)
    for start_s in starts_s[2:]:
        assert ratio_db(mic, out, start_s, start_s + 3) >= 30
        assert ratio_db(mic, out, start_s, start_s + 0.2) >= 30
        assert ratio_db(mic, out, start_s + 0.06, start_s + 0.26) >= 30


def test_the_path_is_kept_through_30_s_without_a_reference():
    mic, out = converse(42, [(0, 8), (38, 3)])
    assert ratio_db(mic, out, 38, 38.5) >= 30
    assert ratio_db(mic, out, 38, 41) >= 30


def test_a_consumer_that_stalls_for_2_s_and_then_drains():
    tts, played = utterance(14, seed=1)
    mic, canceller, out, done = microphone(played), aec.EchoCanceller(RATE), [], 0
    for frame, chunk in enumerate(np.split(tts, 14 * 50), start=1):
        canceller.feed_far(chunk, sample_rate=TTS_RATE)
        if not 8 * 50 < frame < 10 * 50:
            out.append(canceller.process(mic[done : frame * FRAME]))
            done = frame * FRAME
    out = np.concatenate(out)[canceller.latency :]
    assert ratio_db(mic, out, 8, 10) >= 30
    assert ratio_db(mic, out, 12, 13.9) >= 30


@pytest.mark.parametrize("stall_s", [(13.2, 15.2), (14.5, 16.5)])
def test_a_stall_that_hides_the_start_of_an_utterance(stall_s):
    """That utterance is queued too early, by up to the whole stall. The next recovers in 2 s."""
    mic, out = converse(23, [(start_s, 3) for start_s in range(0, 25, 5)], stall_s=stall_s)
    assert ratio_db(mic, out, 22, 23) >= 30


@pytest.mark.parametrize("seed", range(3))
def test_recovery_within_2_s_when_10_ms_of_mic_is_lost(seed):
    tts, played = utterance(14, seed)
    mic = np.delete(microphone(played), np.s_[8 * RATE : 8 * RATE + RATE // 100])
    canceller = aec.EchoCanceller(RATE)
    canceller.feed_far(tts, sample_rate=TTS_RATE)
    out = canceller.process(mic)[canceller.latency :]
    assert ratio_db(mic, out, 10, 11) >= 30
    assert ratio_db(mic, out, 11, 13.9) >= 30


def mu_law(signal):
    codes = np.round(127 * np.sign(signal) * np.log1p(255 * np.abs(signal)) / np.log(256))
    return (np.sign(codes) * np.expm1(np.abs(codes) / 127 * np.log(256)) / 255).astype(np.float32)


def lose_packets(signal, seed):
    packets = signal.reshape(-1, 160).copy()
    lost = np.random.default_rng(seed).choice(len(packets), len(packets) // 50, replace=False)
    packets[lost] = 0
    return packets.ravel()


@pytest.mark.parametrize("lossy_leg", ["to the caller", "from the caller"])
def test_a_telephone_line_with_600_ms_of_delay_and_lost_packets(lossy_leg):
    far = soxr.resample(speech(30), RATE, 8000)
    played = lose_packets(mu_law(far), 1) if lossy_leg == "to the caller" else mu_law(far)
    mic = mu_law(echo(played, room(600, 100, rate=8000)) + noise(30, -70, rate=8000))
    mic = lose_packets(mic, 2) if lossy_leg == "from the caller" else mic
    canceller, out = aec.EchoCanceller(8000), []
    for far_packet, mic_packet in zip(far.reshape(-1, 160), mic.reshape(-1, 160), strict=True):
        canceller.feed_far(far_packet, sample_rate=8000)
        out.append(canceller.process(mic_packet))
    assert ratio_db(mic, np.concatenate(out)[canceller.latency :], 5, 29, 8000) >= 20


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_barge_in_is_detected_within_200_ms_without_false_alarms(seed):
    tts, played = utterance(64, seed)
    mic = microphone(played)
    voice = at_level(speech(2, seed=20 + seed), 20 * np.log10(mic.std()))
    mic[62 * RATE :] += voice
    # A faint hiss may come first, and is no voice yet.
    onset = 62 * 50 + np.argmax(voice.reshape(-1, FRAME).std(axis=1) > voice.std() / 2)
    canceller, active = aec.EchoCanceller(RATE), []
    canceller.feed_far(tts, sample_rate=TTS_RATE)
    for frame in mic.reshape(-1, FRAME):
        canceller.process(frame)
        active.append(canceller.stats.near_end_active)
    assert not any(active[2 * 50 : 62 * 50])
    assert any(active[62 * 50 : onset + 10])


def test_feeding_from_another_thread_gives_the_same_output():
    tts, played = utterance(4, seed=0)
    mic, alone, shared = microphone(played), aec.EchoCanceller(RATE), aec.EchoCanceller(RATE)
    alone.feed_far(tts, sample_rate=TTS_RATE)
    fed = threading.Semaphore(0)

    def feed():
        for chunk in np.split(tts, 200):
            shared.feed_far(chunk, sample_rate=TTS_RATE)
            fed.release()
        fed.release()

    threading.Thread(target=feed).start()
    fed.acquire()  # the feeder stays at least a frame ahead
    out = [shared.process(frame) for frame in mic.reshape(-1, FRAME) if fed.acquire(timeout=30)]
    np.testing.assert_array_equal(np.concatenate(out), alone.process(mic))
