"""The stages that line the far end up, each alone."""

import numpy as np
import pytest

from aec.kernels.odft import make_transform
from aec.kernels.state import table, zeros
from aec.stages.alignment import delay_line
from aec.stages.alignment.delay_estimator import (
    SIGNIFICANT,
    make_delay_estimator,
    store_earlier,
    track_delay,
)
from aec.stages.alignment.drift import make_drift, track_drift
from aec.stages.alignment.path_search import excerpt_samples, find_path, make_path_search
from aec.stages.alignment.whitening import BINS, make_whitener, whiten
from aec.stages.linear.kalman_filter import make_kalman_filter, set_taps
from aec.stages.linear.preemphasis import emphasise
from aec.stages.path_change import RESTORE, make_path_change, request_restore
from aec.stages.stft import analyse, make_stft
from tests.compiled import compiled
from tests.signals import RATE, echo, noise, room, speech
from tests.stages.settings import frames, settings


def estimate(mic, far):
    estimator, transform = make_delay_estimator(settings()), make_transform(160)
    sides = [(make_stft(settings(), 160), make_whitener(settings(), 0.0)) for _ in range(2)]
    for pair in zip(frames(mic), frames(far), strict=True):
        for (stft, whitener), frame in zip(sides, pair, strict=True):
            compiled(analyse)(stft, transform, frame)
            compiled(whiten)(whitener, stft.spectrum)
        compiled(store_earlier)(estimator, sides[1][1])
        compiled(track_delay)(estimator, transform, sides[0][1])
    return estimator.scalars[0]


def test_the_estimator_finds_a_lag_and_invents_none():
    far = speech(2)
    assert estimate(echo(far, room(123)), far).lag == 123 * 16
    unrelated = estimate(speech(2, seed=5), far)
    assert unrelated.lag == -1
    assert unrelated.significance < SIGNIFICANT


def test_every_distant_lag_is_updated_in_turn():
    estimator = make_delay_estimator(settings(), 1010, guesses=False)
    whitener, transform = make_whitener(settings(), 0.0), make_transform(160)
    whitener.scalars[0].power = estimator.powers[...] = 1e-3
    for _ in range(4):
        compiled(store_earlier)(estimator, whitener)
        compiled(track_delay)(estimator, transform, whitener)
    updates = np.rint(estimator.long_term.null_power / (BINS * 1e-6))
    near = estimator.near_lags
    assert updates.tolist() == [4] * near + [1] * (101 - near)


def test_its_guess_follows_a_jump_long_before_its_lag():
    far = noise(2.1)
    found = estimate(np.r_[echo(far, room(200))[: 2 * RATE], echo(far, room(50))[2 * RATE :]], far)
    assert (found.lag, found.guess_frames) == (200 * 16, 5)


@pytest.mark.parametrize("delay", [0, 7, 100, 33.25])
def test_the_delay_line_delays_by_whole_and_fractional_samples(delay):
    line = delay_line.make_delay_line(settings())
    line.scalars[0].delay = delay
    for frame in frames(np.sin(0.3 * np.arange(480)).astype(np.float32)):
        compiled(delay_line.delay_far)(line, frame[None], 0, 160)
        compiled(delay_line.next_frame)(line, 0.0, 0.0)
    expected = np.sin(0.3 * (np.arange(320, 480) - delay))
    np.testing.assert_allclose(line.aligned[0], expected, atol=3e-3)


@pytest.mark.parametrize("ppm", [-200, 50])
def test_the_drift_loop_locks_on(ppm):
    drift, model, late_us = make_drift(settings()), make_kalman_filter(settings()), 0.0
    rng = np.random.default_rng(0)
    model.noise[...] = 1e-3
    for _ in range(1000):
        bins = rng.standard_normal(80) + 1j * rng.standard_normal(80)
        error = -0.5j * drift.radians_per_us * late_us * bins
        model.echo_spectrum[:, :80], model.error_spectrum[:, :80] = (
            [z.real, z.imag] for z in (bins, error)
        )
        late_us -= compiled(track_drift)(drift, model) * drift.frame_us
        late_us += (ppm - drift.scalars[0].ppm) * 1e-6 * drift.frame_us
    assert drift.scalars[0].ppm == pytest.approx(ppm, abs=1)


@pytest.mark.parametrize(
    ("width", "delay"), [(320, 1), (320, 160), (320, 161), (320, 320), (4001, 4001)]
)
def test_the_search_finds_a_path_with_its_gain_and_rejects_another(width, delay):
    taps, transform = np.resize(room(0, 20), 320).astype(np.float32), make_transform(160)
    search, far, weights = make_path_search(settings(), 3, width), speech(0.5), zeros(1, 2, 2, 160)
    set_taps(transform, weights, taps[None])

    def match(far, mic):
        count, frames = excerpt_samples(search, 2), zeros(3, 160)
        search.far[0, -count:] = far[-count:]
        emphasise(mic[-480:], search.pole, mic[-481], frames.reshape(-1))
        compiled(find_path)(search, transform, weights, table(np.roll(frames, 1, 0)), 2, 1)
        return search.scalars[0].item()

    mic = -0.3 * echo(far, np.r_[np.zeros(delay), taps])
    assert match(far, mic) == pytest.approx((delay, -0.3, 0), abs=1e-3)
    assert match(far, noise(0.5))[2] > 0.9
    assert match(0 * far, noise(0.5))[2] == 1


def test_a_path_is_restored_before_no_delay_by_shifting_its_taps():
    request_restore(change := make_path_change(), -50.0, 10, 1.0, True)
    new = change.scalars[0]
    assert (new.kind, new.delay, new.shift) == (RESTORE, 0, 50)
