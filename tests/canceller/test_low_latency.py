"""`low_latency`: whole frames in, and at most 8 ms of latency."""

import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, speech, talker


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("suppress", [True, False])
@pytest.mark.parametrize("rate", [8000, 9500, 11025, 16000, 44100, 48000])
def test_the_mic_comes_through_unchanged_after_the_stated_latency(engine, suppress, rate):
    options = {"engine": engine, "suppress": suppress}
    canceller = aec.EchoCanceller(rate, low_latency=True, **options)
    mic = speech(1, rate=rate)[: 60 * canceller.frame_samples]
    out = canceller.process(mic, 0 * mic)[canceller.latency :]
    assert canceller.latency <= 0.008 * rate * suppress
    usual = aec.cancel(mic, 0 * mic, rate, causal=True, **options)
    assert ratio_db(mic, out - usual[: len(out)], 0.2, rate=rate) > 80


@pytest.mark.parametrize("rate", [8000, 16000, 24000, 32000, 48000])
def test_a_frame_is_10_ms_at_the_usual_rates(rate):
    assert aec.EchoCanceller(rate).frame_samples == rate // 100


def test_a_partial_frame_is_refused_and_any_number_of_whole_frames_is_taken():
    far = speech(2)
    mic, canceller = echo(far, room()), aec.EchoCanceller(RATE, low_latency=True)
    canceller.feed_far(far)
    outs = []
    for piece in np.split(mic, [160, 160, 480, 16000]):
        with pytest.raises(ValueError, match=r"frame_samples \(160\).* not 161"):
            canceller.process(mic[:161])
        outs.append(canceller.process(piece))
    whole = aec.EchoCanceller(RATE, low_latency=True).process(mic, far)
    np.testing.assert_array_equal(np.concatenate(outs), whole)


def test_a_recording_of_any_length_loses_its_echo_and_keeps_its_voice():
    far, near = talker("far", 12)[:-77], np.r_[np.zeros(6 * RATE), talker("near", 6)][:-77]
    mic = echo(far, room()) + near + noise(12, -80)[:-77]
    out = aec.cancel(mic, far, RATE, causal=True, low_latency=True)
    assert out.shape == mic.shape
    assert ratio_db(mic, out, 2, 6) > 40
    assert ratio_db(near, out - near, 6) > 14


def test_the_option_is_saved(tmp_path):
    aec.EchoCanceller(RATE, low_latency=True).save(tmp_path / "state")
    loaded = aec.EchoCanceller.load(tmp_path / "state")
    assert (loaded.low_latency, loaded.latency) == (True, 128)
