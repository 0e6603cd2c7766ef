"""What a whole recording gains from the batch fit, and that it loses nothing by it."""

import numpy as np
import pytest
import soxr
from scipy.signal import butter, sosfilt

import aec
from aec.files.source import ArraySource
from aec.recordings import refine
from aec.recordings.run import Run
from tests import signals
from tests.signals import echo, nmsd_db, ratio_db

RATE = 8000
PATH = signals.room(60, 300, rate=RATE, gain=0.5)


def speech(seconds, dbfs=-26, seed=0):
    return signals.speech(seconds, dbfs, seed, RATE)


def noise(seconds, dbfs=-26, seed=0):
    return signals.noise(seconds, dbfs, seed, RATE)


def silence(seconds):
    return np.zeros(round(seconds * RATE), np.float32)


def drop_db(before, after, start_s=0, stop_s=None):
    return ratio_db(before, after, start_s, stop_s, RATE)


FAR = speech(12, seed=1)
WANTED = np.r_[silence(5), speech(7, seed=2)] + noise(12, -75)
MIC = echo(FAR, PATH) + WANTED
OVERDRIVEN = echo(0.05 * np.tanh(FAR / 0.05) * (1 + 0.3 * np.sin(np.arange(len(FAR)) / 900)), PATH)


def test_a_voice_in_a_still_room_comes_back_whole():
    out = aec.cancel(MIC, FAR, RATE)
    assert drop_db(WANTED, out - WANTED, 5) > 42
    assert drop_db(MIC, out, 0, 4.9) > 38


def test_a_voice_is_restored_across_two_clocks():
    heard = soxr.resample(echo(np.r_[FAR, silence(1)], PATH), 1e6, 1e6 + 37.4)[: len(FAR)]
    assert drop_db(WANTED, aec.cancel(heard + WANTED, FAR, RATE) - WANTED, 5) > 35


@pytest.mark.parametrize("plays", [True, False])
def test_where_nothing_plays_the_output_is_the_mic_to_the_bit(plays):
    far = np.r_[FAR[: 4 * RATE] * plays, silence(8)]
    mic = np.round(2**15 * (echo(far, PATH) + WANTED - WANTED.mean())).astype(np.int16)
    np.testing.assert_array_equal(aec.cancel(mic, far, RATE)[7 * RATE :], mic[7 * RATE :])


def test_a_mute_stays_silent_and_an_offset_is_removed():
    mic = MIC + 0.05
    mic[2 * RATE : 3 * RATE] = 0
    out = aec.cancel(mic, FAR, RATE)
    assert np.abs(out[2 * RATE : 3 * RATE]).max() < 1e-3
    assert drop_db(WANTED, out - WANTED, 5) > 35


def test_a_device_that_distorts_comes_out_no_worse_than_live():
    out, live = (aec.cancel(OVERDRIVEN + WANTED, FAR, RATE, causal=c) for c in (False, True))
    assert drop_db(OVERDRIVEN, out, 0, 4.9) > 30
    assert drop_db(live - WANTED, out - WANTED, 5) > -0.3


def test_a_change_of_path_under_a_voice_is_left_to_the_streaming_canceller():
    mic = np.r_[MIC[: 9 * RATE], (echo(FAR, signals.room(62, 300, 1, RATE)) + WANTED)[9 * RATE :]]
    out, live = (aec.cancel(mic, FAR, RATE, causal=c) for c in (False, True))
    assert drop_db(live - WANTED, out - WANTED, 9) > -1


@pytest.mark.slow
def test_microphones_share_their_gains():
    """The second has a clean echo, and so would need no suppression by itself."""
    mics = (np.c_[OVERDRIVEN, echo(FAR, PATH)] + np.c_[WANTED, WANTED / 2])[3 * RATE : 8 * RATE]
    out, linear = (aec.cancel(mics, FAR[3 * RATE :], RATE, suppress=on) for on in (True, False))
    changes_db = [drop_db(linear[:, mic], (out - linear)[:, mic], 2) for mic in (0, 1)]
    assert changes_db[0] < 35
    assert changes_db[1] == pytest.approx(changes_db[0], abs=6)


@pytest.mark.slow
@pytest.mark.parametrize("suppress", [False, True])
def test_stretches_join_without_a_seam_and_report_progress(monkeypatch, suppress):
    monkeypatch.setattr(refine, "_STRETCH_S", 10)
    far, shown, rows = speech(27.03, seed=1), [], []
    wanted = np.r_[silence(5), speech(22.03, seed=2)] + noise(27.03, -75)
    sources = (ArraySource(x[:, None], RATE) for x in (echo(far, PATH) + wanted, far))
    options = {"suppress": suppress}
    run = Run(
        *sources, options, lambda label, done, _: label == "Cancelling" and shown.append(done)
    )
    run.look_ahead()
    out = np.concatenate(list(run.output(lambda signals, row: rows.append(signals.out))))
    np.testing.assert_array_equal(np.concatenate(rows), out)
    by_second_db = {s: drop_db(wanted, out[:, 0] - wanted, s, s + 1) for s in range(5, 27)}
    if not suppress:  # the suppressor's own errors would hide a seam
        assert min(by_second_db[s] for s in (7, 8, 9, 10, 16, 17, 18)) > 40  # joins: 8-10, 16-18 s
    assert np.median(list(by_second_db.values())) > 40
    assert min(by_second_db.values()) > 20  # where it falls back to the streaming result
    assert nmsd_db(run.echo_path(), PATH) < -25
    assert shown == sorted(shown)
    assert shown[-1] == pytest.approx(27.03, abs=0.1)


def test_the_fit_reaches_four_times_as_far_as_tail_ms():
    mic = echo(FAR, PATH)[: 4 * RATE]
    short, enough = (aec.cancel(mic, FAR, RATE, tail_ms=ms, suppress=False) for ms in (16, 80))
    assert drop_db(mic, short) < 25
    assert drop_db(mic, enough) > 45


def test_denoise_removes_noise_that_the_fit_leaves():
    mic = (echo(FAR, PATH) + noise(12, -50))[: 4 * RATE]
    assert drop_db(*(aec.cancel(mic, FAR, RATE, denoise=on) for on in (False, True)), 1) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        {"strength": 1},
        {"suppress": False},
        {"gamma": 0.5},
        {"epsilon": 0.01},
        {"low_latency": True},
    ],
)
def test_an_option_keeps_its_effect(option):
    mic = (OVERDRIVEN + WANTED)[3 * RATE : 7 * RATE]
    plain, changed = (aec.cancel(mic, FAR[3 * RATE :], RATE, **o) for o in ({}, option))
    assert 0 < drop_db(plain, changed - plain) < 50


def test_a_band_that_is_strong_only_under_the_near_end_is_not_taken_for_distortion():
    high = sosfilt(butter(8, 1000, "high", fs=RATE, output="sos"), noise(12, -26, 4))
    low = sosfilt(butter(8, 800, fs=RATE, output="sos"), noise(12, -26, 5))
    far = low + high * np.where(np.arange(12 * RATE) < 4 * RATE, 0.1, 1)
    wanted = np.r_[silence(4), speech(8, -20, 2) + noise(8, -36, 6)] + noise(12, -85)
    out = aec.cancel(echo(far, PATH) + wanted, far, RATE)
    assert drop_db(wanted, out - wanted, 5) > 25


@pytest.mark.parametrize(("causal", "warned"), [(True, True), (False, False)])
@pytest.mark.slow
def test_a_long_echo_is_not_reported_where_the_fit_has_removed_it(causal, warned, caplog):
    far = speech(20, seed=1)
    mic = echo(far, signals.room(40, 800, rate=RATE)) + noise(20, -75)
    out = aec.cancel(mic, far, RATE, causal=causal, suppress=False, tail_ms=120)
    assert (drop_db(mic, out, 10) < 20) == warned == (aec.Fault.LONG_ECHO.text in caplog.text)


def test_int32_and_a_far_end_at_another_rate():
    far = soxr.resample(FAR, RATE, 22050)
    heard = echo(soxr.resample(far, 22050, RATE), PATH)
    mic = (2**31 * heard[: 4 * RATE].astype(float)).astype(np.int32)
    out = aec.cancel(mic, far, RATE, far_sample_rate=22050)
    assert (out.dtype, out.shape) == (mic.dtype, mic.shape)
    assert drop_db(mic, out) > 45


def test_gain_control_raises_a_quiet_voice():
    mic = (echo(FAR, PATH) + np.r_[silence(3), speech(9, -45, 2)] + noise(12, -80))[: 8 * RATE]
    assert drop_db(*(aec.cancel(mic, FAR, RATE, agc=on) for on in (True, False)), 6) > 3
