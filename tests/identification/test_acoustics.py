"""Room-acoustic figures and harmonic distortion, on responses whose answers are known."""

import numpy as np
import pytest
import soxr

from aec.identification.room_acoustics import band_figures, decay_curves
from aec.identification.sweep import harmonic_distortion, log_sweep
from tests import signals

RATE = 16000


def figures(taps):
    return [band_figures(curve, RATE) for curve in decay_curves(taps, RATE)]


def exponential(decay_ms, noise_db):
    """Independent decays in 8 channels, whose energies average out their randomness."""
    decay, floor = np.random.default_rng(0).standard_normal((2, RATE, 8))
    envelope = 10 ** (-3 * np.arange(RATE) / (decay_ms * RATE / 1000))
    delayed = np.pad(decay * envelope[:, None], [(500, 0), (0, 0)])[:RATE]
    return delayed + floor * 10 ** (noise_db / 20)


@pytest.mark.parametrize("decay_ms", [300, 800])
def test_an_exponential_decay_gives_its_time_and_clarity(decay_ms):
    bands = figures(exponential(decay_ms, -55))
    assert [band.centre_hz for band in bands] == [125, 250, 500, 1000, 2000, 4000]
    for band in bands[2:]:
        assert [band.t20_ms, band.t30_ms, band.edt_ms] == pytest.approx([decay_ms] * 3, rel=0.1)
        assert band.c50_db == pytest.approx(10 * np.log10(10 ** (300 / decay_ms) - 1), abs=1)


def test_a_figure_that_noise_would_falsify_is_none():
    band = figures(exponential(400, -40))[4]
    assert band.t30_ms is None
    assert band.t20_ms == pytest.approx(400, rel=0.1)


@pytest.mark.parametrize("taps", [np.ones((1, 1)), np.eye(900, 1), exponential(1e9, -99)])
def test_a_response_without_a_decay_has_no_reverberation_time(taps):
    assert all((band.t30_ms or 0) < 150 for band in figures(taps))


@pytest.mark.parametrize(("second", "third"), [(0.02, 0), (0.003, 0.004), (0, 0)])
def test_a_sweep_measures_harmonic_distortion(second, third):
    far = np.pad(log_sweep(RATE), (0, RATE))
    x = soxr.resample(far / np.abs(far).max(), RATE, 3 * RATE)  # or the harmonics would alias
    # Chebyshev polynomials turn a unit sine into exactly its harmonics.
    played = 0.1 * (x + second * 2 * x**2 + third * (4 * x**3 - 3 * x))
    mic = np.roll(soxr.resample(played, 3 * RATE, RATE), 700) + signals.noise(len(far) / RATE, -80)
    bands = harmonic_distortion(mic, far, RATE)
    assert [band.centre_hz for band in bands] == [125, 250, 500, 1000, 2000]
    expected = pytest.approx(100 * np.hypot(second, third), rel=0.05) if second else None
    assert [band.thd_percent for band in bands[:4]] == [expected] * 4
