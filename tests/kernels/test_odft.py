"""The transform against its definition."""

import numpy as np
import pytest

from aec.kernels.odft import forward, forward_each, forward_sliding, inverse_each, make_transform
from aec.kernels.state import table, zeros
from tests.compiled import compiled

# Odd and even numbers of vectors, from 8 to 96 kHz.
every_size = pytest.mark.parametrize("bins", [80, 96, 160, 208, 240, 432, 480, 960])


def odft(windows, bins):
    shifted = windows * np.exp(-1j * np.pi * np.arange(windows.shape[-1]) / (2 * bins))
    spectra = np.fft.fft(shifted, 2 * bins)[..., :bins]
    return np.stack([spectra.real, spectra.imag], axis=-2)


@every_size
@pytest.mark.parametrize("halves", [1, 2])
def test_forward_matches_numpy(bins, halves):
    windows = table(np.random.default_rng(bins).standard_normal((3, halves * bins)))
    spectra = zeros(3, 2, bins)
    forward_each(make_transform(bins), windows, spectra)
    np.testing.assert_allclose(spectra, odft(windows, bins), atol=2e-4)


@every_size
@pytest.mark.parametrize("halves", [1, 2])
def test_inverse_undoes_numpy(bins, halves):
    windows = np.random.default_rng(bins).standard_normal((3, 2 * bins))
    samples = zeros(3, halves * bins)
    inverse_each(make_transform(bins), table(odft(windows, bins)), samples)
    np.testing.assert_allclose(samples, windows[:, : halves * bins], atol=1e-5)


@every_size
def test_second_half_and_lowest_bins(bins):
    samples, spectrum = table(np.random.default_rng(bins).standard_normal(bins)), zeros(2, 64)
    compiled(forward)(make_transform(bins), samples, bins, spectrum)
    expected = odft(np.r_[np.zeros(bins), samples], bins)[:, :64]
    np.testing.assert_allclose(spectrum, expected, atol=2e-4)


@every_size
def test_a_sliding_window_matches_the_whole_one(bins):
    signal = np.r_[np.zeros(bins), np.random.default_rng(bins).standard_normal(3 * bins)]
    transform, earlier, spectrum = make_transform(bins), zeros(2, 64), zeros(2, 64)
    for start in range(0, 3 * bins, bins):
        window = signal[start : start + 2 * bins]
        compiled(forward_sliding)(transform, table(window[bins:]), earlier, spectrum)
        np.testing.assert_allclose(spectrum, odft(window, bins)[:, :64], atol=2e-4)
