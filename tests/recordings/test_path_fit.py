"""The batch fit of an echo path."""

import numpy as np
import pytest

from aec.filters.score import tacldm_score, tacldm_slope
from aec.recordings.least_squares import Segments
from aec.recordings.path_fit import Cost, checked_fit, echo_of, fit_rounds, score_weight
from aec.recordings.short_time import ShortTime
from tests import signals
from tests.signals import echo, nmsd_db, ratio_db

RATE = 8000
TAPS = 800
PATH = signals.room(5, 80, rate=RATE)
CLEAN = Cost(3.0, None)


def noise(seconds, dbfs=-26, seed=0):
    return signals.noise(seconds, dbfs, seed, RATE)


def with_history(far, taps=TAPS):
    return np.pad(np.atleast_2d(far), [(0, 0), (taps - 1, 0)])


def fitted(mic, far, cost=CLEAN):
    *_, taps = fit_rounds(mic, with_history(far), RATE, cost, shrink_tail=True)
    return taps


def checked(mic, far, earlier=(), taps=TAPS):
    earlier = np.pad(np.float32(earlier), (0, taps - len(earlier)))[None]
    return checked_fit(mic, with_history(far, taps), RATE, CLEAN, earlier, lambda fraction: None)


@pytest.mark.parametrize("gamma", [0.1, 3.0, 1e9])
def test_the_weight_is_the_papers_score_over_the_error(gamma):
    errors = gamma * np.geomspace(1e-3, 20, 30)
    expected = [tacldm_score(t, gamma) / (t * tacldm_slope(gamma)) for t in errors]
    np.testing.assert_allclose(score_weight(errors, gamma), expected, rtol=1e-5)


@pytest.mark.parametrize(("rate", "length"), [(8000, 1), (11025, 999), (44100, 5000)])
def test_the_short_time_transform_gives_its_input_back(rate, length):
    transform, signal = ShortTime(rate, 0.016), noise(1)[:length]
    np.testing.assert_allclose(
        transform.synthesise(transform.analyse(signal), length), signal, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_correlating_is_the_adjoint_of_convolving(seed):
    rng = np.random.default_rng(seed)
    length, count, channels = rng.integers(300, 9000), rng.integers(1, 900), rng.integers(1, 4)
    far, taps = (
        rng.standard_normal((channels, n), np.float32) for n in (length + count - 1, count)
    )
    segments = Segments.cut(echo_of(far, taps), far, transform := ShortTime(RATE, 0.032))
    spectra = transform.analyse_inside(segments.convolve(taps)) * segments.usable
    recorded = transform.analyse_inside(segments.mic) * segments.usable
    np.testing.assert_allclose(spectra, recorded, atol=1e-2)
    energy = np.vdot(transform.synthesise_inside(spectra), segments.convolve(taps))
    assert np.vdot(segments.correlate(spectra), taps) == pytest.approx(energy, rel=1e-4)


def test_a_talker_who_is_louder_than_the_echo_hardly_disturbs_the_fit():
    far = signals.speech(8, rate=RATE)
    heard, near = echo(far, PATH), signals.speech(8, -20, 5, RATE) + noise(8, -75)
    assert ratio_db(heard, heard - checked(heard + near, far).echo) > 30


def test_gamma_rejects_clicks_that_are_too_dense_to_fit_between():
    far, clicks = noise(3), np.zeros(3 * RATE, np.float32)
    clicks[::101] = 0.5 * np.random.default_rng(0).choice([-1, 1], len(clicks[::101]))
    mic = echo(far, PATH) + noise(3, -70, 1) + clicks
    robust, plain = (fitted(mic, far, Cost(gamma, None))[0] for gamma in (3.0, 1e6))
    assert nmsd_db(robust, PATH) < min(-40, nmsd_db(plain, PATH) - 15)


@pytest.mark.parametrize("near_dbfs", [-200, -26])
def test_epsilon_removes_the_bias_of_a_noisy_reference_also_beside_a_talker(near_dbfs):
    far, hiss, reference_noise = noise(6), noise(6, -60, 1), noise(6, -36, 2)
    mic = echo(far, PATH) + hiss
    mic[: 2 * RATE] += noise(2, near_dbfs, 3)
    for epsilon, gain in ((None, 1 / 1.1), (float(hiss.var() / reference_noise.var()), 1)):
        taps = fitted(mic, far + reference_noise, Cost(3.0, epsilon))[0, : len(PATH)]
        assert taps @ PATH / (PATH @ PATH) == pytest.approx(gain, abs=0.025)


def test_loudspeakers_that_play_nearly_the_same_are_told_apart():
    common, second = noise(4), signals.room(8, 80, 1, RATE)
    far = np.stack([common + noise(4, -46, 1), common + noise(4, -46, 2)])
    taps = fitted(echo(far[0], PATH) + echo(far[1], second) + noise(4, -80, 3), far)
    assert max(nmsd_db(taps[0], PATH), nmsd_db(taps[1], second)) < -35


def test_the_held_out_echo_gains_almost_nothing_from_fitting_noise():
    mic = noise(2, seed=1)
    fit = checked(mic, noise(2), taps=4000)
    held_out_db, fitted_db = (ratio_db(mic, mic - echo) for echo in (fit.held_out_echo, fit.echo))
    assert fitted_db > 0.05
    assert held_out_db < fitted_db / 5  # not zero: chance, and the prior that both folds use


def test_an_earlier_path_is_kept_through_a_stretch_too_noisy_to_learn_it():
    far = noise(4)
    mic = echo(far, PATH) + noise(4, -20, 1)
    kept, fresh = checked(mic, far, PATH), checked(mic, far)
    assert nmsd_db(kept.taps[0], PATH) < nmsd_db(fresh.taps[0], PATH) - 6


def test_an_earlier_path_that_no_longer_holds_is_replaced():
    far = noise(4)
    fit = checked(echo(far, PATH) + noise(4, -70, 1), far, signals.room(9, 80, 1, RATE))
    assert nmsd_db(fit.taps[0], PATH) < -45


@pytest.mark.parametrize(("mic", "far"), [(noise(1), 0 * noise(1)), (0 * noise(1), noise(1))])
def test_silence_gives_no_fit(mic, far):
    assert checked(mic, far) is None
