"""`aec.cancel` on whole arrays."""

import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech

FAR = speech(10, seed=1)
MIC = echo(FAR, room()) + noise(10, -75)


@pytest.mark.parametrize("options", [{}, {"suppress": False}, {"engine": "sample", "tail_ms": 64}])
@pytest.mark.parametrize("length", [1, RATE, 3 * RATE + 77])
def test_causal_equals_streaming(options, length):
    mic, far = MIC[:length], FAR[:length]
    streamed = run(aec.EchoCanceller(RATE, **options), mic, far)
    np.testing.assert_array_equal(aec.cancel(mic, far, RATE, causal=True, **options), streamed)


def test_the_first_second_is_as_clean_as_the_last():
    out = aec.cancel(MIC, FAR, RATE, suppress=False)
    assert ratio_db(MIC, out, 0, 1) > max(30, ratio_db(MIC, out, 9, 10) - 5)


def test_looking_ahead_beats_a_cold_start_in_the_opening():
    warm, cold = (aec.cancel(MIC, FAR, RATE, causal=c, suppress=False) for c in (False, True))
    assert ratio_db(cold, warm, 0, 1) > 15


@pytest.mark.parametrize("change_s", [1.5, 7])
@pytest.mark.parametrize("delay_ms", [40, 300])
def test_looking_ahead_is_no_worse_than_causal_when_the_path_changes(change_s, delay_ms):
    cut = round(change_s * RATE)
    mic = np.r_[MIC[:cut], echo(FAR, room(delay_ms, seed=5))[cut:]]
    ahead, causal = (aec.cancel(mic, FAR, RATE, causal=c, suppress=False) for c in (False, True))
    assert ratio_db(causal, ahead, 0, change_s) > -0.1
    assert ratio_db(causal, ahead) > -0.5


@pytest.mark.parametrize("late_s", [-3, 3])
def test_recordings_started_apart_are_cancelled(late_s):
    mic, far = (MIC, FAR[late_s * RATE :]) if late_s > 0 else (MIC[-late_s * RATE :], FAR)
    assert ratio_db(mic, aec.cancel(mic, far, RATE, suppress=False), 4) > 25


def test_a_recording_without_echo_is_changed_no_more_than_in_streaming():
    near = speech(10, seed=2)
    out, live = (aec.cancel(near, FAR, RATE, causal=causal) for causal in (False, True))
    assert ratio_db(live - near, out - near) > 0
    assert ratio_db(near, out - near, 4) > 30


def test_a_swapped_pair_is_reported(caplog):
    aec.cancel(FAR, MIC[3 * RATE :], RATE)
    assert "swapped" in caplog.text


@pytest.mark.parametrize("length", [0, 1, 5000])
def test_the_output_has_the_type_and_shape_of_the_mic(length):
    mic = MIC[:length]
    whole = (mic * 2**15).astype(np.int16)
    for given in (mic, mic.astype(np.float64), whole, mic[:, None], np.c_[mic, mic]):
        out = aec.cancel(given, np.c_[FAR, FAR][:3000], RATE)
        assert (out.dtype, out.shape) == (given.dtype, given.shape)
    assert aec.cancel(whole.tobytes(), FAR, RATE) == aec.cancel(whole, FAR, RATE).tobytes()


def test_faulty_samples_neither_reach_the_output_nor_hide_the_offset():
    mic, far = MIC.copy(), FAR[2 * RATE :].copy()
    mic[[100, 40000]], far[[5, 900]] = (np.nan, 1e30), (np.inf, -1e30)
    out = aec.cancel(mic, far, RATE, suppress=False)
    assert np.isfinite(out).all()
    assert ratio_db(MIC, out, 6) > 20


@pytest.mark.parametrize("wrong", [{"tail_ms": 10**6}, {"far_channels": 2}, {"causal": "no"}])
def test_a_wrong_option_is_named(wrong):
    with pytest.raises((ValueError, TypeError), match=next(iter(wrong))):
        aec.cancel(MIC, FAR, RATE, **wrong)
