"""The filters, their guard, and how they take a change of path, without the rest of the chain."""

import numpy as np
import pytest

from aec.kernels.odft import make_transform
from aec.kernels.state import zeros
from aec.stages.linear import dual_filter, time_domain_filter
from aec.stages.linear.band_gains import make_band_gains
from aec.stages.linear.divergence_guard import make_guard, subtract_frame
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.linear.loudspeaker import distort, make_loudspeaker
from aec.stages.linear.mic_clipping import make_mic_clipping
from aec.stages.linear.preemphasis import deemphasis_responses, deemphasise, emphasise
from aec.stages.linear.robust_weight import make_robust, measure_scale, robust_weight, weigh_errors
from aec.stages.linear.tap_prior import make_tap_prior
from aec.stages.path_change import RESET, RESTORE, SHIFT, make_path_change
from tests.compiled import compiled
from tests.signals import echo, nmsd_db, noise, room, speech
from tests.stages.settings import frames, settings

TRANSFORM, VALID, PATH = make_transform(160), np.ones(160, np.float32), room(5, 40)
UNIT_GAINS = make_band_gains(settings()).by_bin


def learn(engine, mic, far, freeze=False):
    for mic_frame, far_frame in zip(frames(mic), frames(far), strict=True):
        compiled(dual_filter.predict_frame)(engine, TRANSFORM, far_frame[None], UNIT_GAINS)
        compiled(dual_filter.score_frame)(engine, TRANSFORM, mic_frame, VALID)
        compiled(dual_filter.learn_frame)(engine, TRANSFORM, freeze)


def taps(model):
    return taps_of(TRANSFORM, model.weights)[0]


def change(engine, kind, delay, lag, shift=0, gain=1.0):
    event = make_path_change()
    event.scalars[0] = (kind, delay, lag, shift, gain, 1, 0, 0.0)
    compiled(dual_filter.change_path)(engine, TRANSFORM, event)


@pytest.fixture
def engine():
    engine = dual_filter.make_dual_filter(settings())
    learn(engine, echo(noise(2), PATH), noise(2))
    compiled(dual_filter.back_up)(engine)
    return engine


def test_the_path_is_learned(engine):
    assert nmsd_db(taps(engine.main), PATH) < -30


@pytest.mark.slow
def test_a_frozen_filter_keeps_its_path_until_the_shadow_filter_converges(engine):
    far, other = noise(2, seed=1), room(5, 40, seed=1)
    learn(engine, noise(2, -60, seed=2), far, freeze=True)
    assert nmsd_db(taps(engine.main), PATH) < -30
    assert np.abs(taps(engine.shadow)).max() < 0.05
    compiled(dual_filter.on_divergence)(engine)
    learn(engine, -echo(far, other), far, freeze=True)
    assert nmsd_db(taps(engine.main), -other) < -15
    assert not engine.scalars[0].main_is_validated


def test_shift_reset_and_restore(engine):
    change(engine, SHIFT, 30, 80, 30)
    assert nmsd_db(taps(engine.main), PATH[30:]) < -30
    change(engine, RESET, 500, 700)
    assert not taps(engine.main).any()
    assert not taps(engine.shadow).any()
    change(engine, RESTORE, 30, 80, gain=-2.0)
    assert nmsd_db(taps(engine.shadow), -2 * PATH[30:]) < -30


@pytest.mark.slow
def test_the_time_domain_filter_learns_at_every_sample():
    options, far = settings(engine="sample"), noise(0.01)
    stage = time_domain_filter.make_time_domain_filter(options, make_tap_prior(options))
    clipping = make_mic_clipping(options)
    clipping.scalars[0].upper, clipping.scalars[0].lower = 1, -1
    stage.scalars[0].step, stage.scalars[0].far_energy = 0.5, 0.01
    compiled(time_domain_filter.run_samples)(
        stage, 0.5 * far, VALID, far[None], clipping, 1.0, 0, 160
    )
    assert stage.weights[0, -1] == pytest.approx(0.5, abs=0.15)
    assert np.abs(stage.errors[-40:]).mean() < 0.3 * np.abs(far).mean()


def test_the_guard_subtracts_a_right_estimate_and_never_a_harmful_one():
    for estimate_gain, most_left in ((1, 0), (-1, 1.01), (30, 1.01)):
        guard = make_guard(settings())
        for frame in frames(noise(0.2)):
            compiled(subtract_frame)(guard, frame, estimate_gain * frame, False)
        assert np.linalg.norm(guard.out) <= most_left * np.linalg.norm(frame)


def test_the_score_keeps_typical_errors_and_rejects_an_impulse():
    robust, errors = make_robust(3.0), np.r_[5.0, noise(0.01)[1:]].astype(np.float32)
    compiled(measure_scale)(robust, errors)
    weights = [robust_weight(robust.weights, robust.scalars[0].steps_per_unit, e) for e in errors]
    assert weights[0] < 1e-4 < 0.8 < np.median(weights)


def test_both_engines_weigh_an_error_alike_and_a_nan_stays_within_the_table():
    robust, errors = make_robust(3.0), noise(0.01)
    compiled(measure_scale)(robust, errors)
    errors[:3], weights = (np.nan, -np.inf, 5.0), np.empty_like(errors)
    compiled(weigh_errors)(robust, 1.0, errors, np.ones_like(errors), weights)
    steps_per_unit = np.float32(robust.scalars[0].steps_per_unit)
    expected = [robust_weight(robust.weights, steps_per_unit, error) for error in errors[3:]]
    np.testing.assert_array_equal(weights, np.r_[0, 0, 0, expected])


@pytest.mark.slow
def test_the_table_of_the_score_is_read_only_as_all_cancellers_use_it():
    assert not make_robust(3.0).weights.flags.writeable


def test_a_clean_loudspeaker_changes_nothing_and_a_learned_one_compresses():
    speaker, far = make_loudspeaker(settings()), noise(0.01)[None]
    compiled(distort)(speaker, far, 0, 160)
    np.testing.assert_array_equal(speaker.played, far)
    speaker.mix[0], speaker.scalars[0].level = 1, 0.05
    compiled(distort)(speaker, far, 0, 160)
    gains = (speaker.played / far)[0, np.argsort(np.abs(far[0]))]
    assert gains[-1] < 0.7 * gains[0]


def test_deemphasis_undoes_emphasis():
    signal, out = speech(0.1), zeros(1600)
    emphasise(signal, 0.83, 0.0, out)
    deemphasise(out, deemphasis_responses(0.83), 0.0)
    np.testing.assert_allclose(out, signal, atol=1e-6)
