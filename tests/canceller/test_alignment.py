"""Delay, drift and changes of path are followed with no hint."""

import numpy as np
import pytest
import soxr

import aec
from tests.signals import RATE, echo, nmsd_db, noise, ratio_db, room, run, speech


def cancel(heard, far, **options):
    mic = heard + noise(len(heard) / RATE, -75, seed=9)
    canceller = aec.EchoCanceller(RATE, suppress=False, **options)
    return mic, run(canceller, mic, far), canceller


def switching(far, before, after, at_s):
    return np.r_[echo(far, before)[: at_s * RATE], echo(far, after)[at_s * RATE :]]


@pytest.mark.parametrize("delay_ms", [0, 0.5, 5, 9.9, 137.3, 600, 1000])
def test_the_delay_is_found(delay_ms):
    far, path = speech(8), room(delay_ms)
    mic, out, canceller = cancel(echo(far, path), far)
    assert ratio_db(mic, out, 5) > 25
    assert canceller.stats.delay_ms == pytest.approx(delay_ms, abs=0.2)
    assert nmsd_db(canceller.echo_path(), path) < -15


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize(("old_ms", "new_ms"), [(220, 263), (220, 210), (60, 0), (100, 700)])
def test_the_path_is_kept_across_a_jump(old_ms, new_ms, engine):
    far = speech(11)
    mic, out, canceller = cancel(switching(far, room(old_ms), room(new_ms), 8), far, engine=engine)
    assert ratio_db(mic, out, 9.5) > 25
    assert canceller.stats.delay_ms == pytest.approx(new_ms, abs=0.2)


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize(
    "new_path",
    [-room(), room(seed=1), room(300, seed=2), 8 * room(seed=3), 0.2 * room(seed=4)],
    ids=["sign flip", "moved", "moved and later", "much louder", "much quieter"],
)
def test_recovery_from_a_changed_path(new_path, engine):
    far = speech(14, -32)
    mic, out, _ = cancel(switching(far, room(), new_path, 8), far, engine=engine)
    assert ratio_db(mic, out, 8, 9) > -1
    assert ratio_db(mic, out, 11.5) > 10


@pytest.mark.parametrize("look_ahead", [False, True])
def test_a_loud_old_path_does_not_slow_the_learning_of_a_quiet_one_elsewhere(look_ahead):
    far = speech(12, -32)
    mic = switching(far, room(), 0.1 * room(300, seed=2), 8) + noise(12, -75, seed=9)
    out = aec.cancel(mic, far, RATE, causal=not look_ahead, suppress=False)
    cold = aec.cancel(mic[8 * RATE :], far[8 * RATE :], RATE, causal=True, suppress=False)
    assert ratio_db(mic, out, 9, 11) > ratio_db(mic[8 * RATE :], cold, 1, 3) - 2


def test_a_new_path_is_learned_after_the_far_end_is_turned_far_down():
    far = np.r_[speech(6, -12), speech(18, -48, seed=1)]
    mic, out, _ = cancel(switching(far, room(), 3 * room(seed=1), 16), far)
    assert ratio_db(mic, out, 20) > 15


@pytest.mark.slow
def test_echo_that_begins_after_a_long_time_on_a_headset():
    far = speech(46)
    mic, out, _ = cancel(switching(far, 0 * room(), room(), 40), far)
    assert ratio_db(mic, out, 43) > 15


@pytest.mark.parametrize("ppm", [-500, 80, 500])
def test_drift_is_reported_and_compensated(ppm):
    far = speech(31)
    heard = soxr.resample(echo(far, room(60)), RATE, RATE * (1 + ppm * 1e-6))
    mic, out, canceller = cancel(heard[: 30 * RATE], far[: 30 * RATE])
    assert ratio_db(mic, out, 20) > 25
    assert canceller.stats.drift_ppm == pytest.approx(ppm, abs=10)


@pytest.mark.parametrize(("ppm", "delay_ms"), [(500, 20), (-500, 340)])
@pytest.mark.slow
def test_the_tenth_minute_of_drift_is_as_good_as_the_first(ppm, delay_ms):
    far = np.tile(speech(60), 11)
    heard = soxr.resample(echo(far, room(delay_ms)), RATE, RATE * (1 + ppm * 1e-6))
    mic, out, _ = cancel(heard[: 600 * RATE], far[: 600 * RATE])
    assert ratio_db(mic, out, 550, 600) > max(ratio_db(mic, out, 10, 60) - 1, 25)


@pytest.mark.slow
def test_drift_that_starts_from_no_delay():
    far = speech(41)
    heard = soxr.resample(echo(far, room(0)), RATE, RATE * (1 + 300e-6))
    mic, out, _ = cancel(heard[: 40 * RATE], far[: 40 * RATE])
    assert ratio_db(mic, out, 30) > 22
