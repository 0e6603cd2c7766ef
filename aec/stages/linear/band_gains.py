"""Tracks fast changes of the echo's gain, band by band.

A compressor, a limiter or a gain control behind the reference changes the echo within milliseconds,
which no filter with thousands of weights can follow. So the echo estimate is multiplied by 1 + g in
each of 16 overlapping bands. The real part of g is a change of gain, and its imaginary part a small
change of delay. Each part is a first-order autoregressive process with its own scalar Kalman
filter, which also learns that process's variance: on a clean device it learns that g is near zero.

The filters learn from the corrected error, but only g less its mean is taken out of that. A lasting
error of gain or delay stays in it, or the path, its drift and the TLS term would all be wrong.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, fill
from aec.kernels.odft import Transform, inverse
from aec.kernels.simd import (
    LANES,
    conj,
    imag,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    real,
    splat,
    store,
    total,
)
from aec.kernels.state import Array, Scalars, constant, scalars, table, zeros
from aec.settings import Settings
from aec.stages.linear.kalman_filter import KalmanFilter
from aec.stages.path_change import SHIFT, PathChange

# One band for each lane of a vector. They are triangles, about a critical band wide and more.
_CENTRES_HZ = (0, 200, 400, 600, 800, 1050, 1350, 1700, 2100, 2600, 3200, 4000, 5000, 6300, 8000)
_TOP_CENTRE_HZ = 12000
# g decays by this factor per frame (95 ms), like a compressor's release. 0.8 to 0.95 do as well.
_POLE = 0.9
# The variance of g starts at 0.4 dB RMS, and is learned over 1 s. The lower limit (0.1 dB RMS) lets
# it rise again within a second. By trial.
_INITIAL_VARIANCE, _MIN_VARIANCE = 2e-3, 1e-4
_VARIANCE_SMOOTHING = 0.01
# Each part of g stays within this. A larger g could hide an echo that has moved or gone, which the
# echo state has to notice.
_MAX_DEVIATION = 0.6
# The observation noise of a bin is the error's power, smoothed per frame (30 ms). The present frame
# has the second weight, so that the onset of a voice counts at once. By trial.
_NOISE_SMOOTHING, _PRESENT_NOISE_WEIGHT = 0.3, 0.2
# Per frame with echo. The mean gain spans 5 s, longer than a gain control holds one setting. The
# mean delay spans 330 ms, so that the drift loop sees a drift. By trial.
_GAIN_MEAN_SMOOTHING, _DELAY_MEAN_SMOOTHING = 0.002, 0.03
_NEGLIGIBLE_GAIN = 1e-12  # added to g, so that it does not decay into slow denormals

_REAL, _IMAGINARY, _INFORMATION = range(3)


class BandGains(NamedTuple):
    by_bin: Array  # (part, bin): the predicted 1 + g - mean, which scales the filters' estimates
    correction: Array  # (sample,): what the rest of the updated g adds to the estimate
    deviations: Array  # (part, band): g
    means: Array  # (part, band)
    uncertainty: Array  # (part, band): the variance of the error of g
    variance: Array  # (part, band): its own variance
    noise: Array  # (bin,)
    echo_spectrum: Array  # scratch from here on
    products: Array  # (part, bin)
    information: Array  # (bin,)
    sums: Array  # (real, imaginary or information, band)
    shapes: Array  # (band, bin): they sum to 1 in every bin
    spans: np.ndarray  # (band, first or stop): the bins of a band, as whole vectors
    scalars: Scalars


def make_band_gains(settings: Settings) -> BandGains:
    bins = settings.frame
    bins_hz, centres_hz = (np.arange(bins) + 0.5) * settings.bin_hz, (*_CENTRES_HZ, _TOP_CENTRE_HZ)
    assert len(centres_hz) == LANES
    shapes = np.array([np.interp(bins_hz, centres_hz, row) for row in np.eye(LANES)])
    members = [np.flatnonzero(shape) // LANES for shape in shapes]
    spans = [(LANES * m[0], LANES * (m[-1] + 1)) if m.size else (0, 0) for m in members]
    return BandGains(
        by_bin=table([np.ones(bins), np.zeros(bins)]),
        correction=zeros(bins),
        deviations=zeros(2, LANES),
        means=zeros(2, LANES),
        uncertainty=table(np.full((2, LANES), _INITIAL_VARIANCE)),
        variance=table(np.full((2, LANES), _INITIAL_VARIANCE)),
        noise=zeros(bins),
        echo_spectrum=zeros(2, bins),
        products=zeros(2, bins),
        information=zeros(bins),
        sums=zeros(3, LANES),
        shapes=constant(shapes),
        spans=constant(spans, np.int32),
        # The predicted gain over all bands, for the sample engine, which has no spectrum.
        scalars=scalars(broadband=1.0),
    )


@routine
def update_gains(
    gains: BandGains, transform: Transform, main: KalmanFilter, shadow: KalmanFilter, blend: float
) -> None:
    """Update g from the error of the two filters' `blend`, and predict it for the next frame."""
    state, bins = gains.scalars[0], gains.noise.size
    _correlate(gains, main, shadow, blend)
    _sum_bands(gains)
    information = load(gains.sums, (_INFORMATION, 0))
    for part, mean_smoothing in (
        (_REAL, _GAIN_MEAN_SMOOTHING),
        (_IMAGINARY, _DELAY_MEAN_SMOOTHING),
    ):
        predicted = load(gains.uncertainty, (part, 0))
        uncertainty = predicted / (1.0 + predicted * information)
        mean = load(gains.means, (part, 0))
        innovation = load(gains.sums, (part, 0)) - mean * information
        g = load(gains.deviations, (part, 0)) + uncertainty * innovation
        g = minimum(maximum(g, -_MAX_DEVIATION), _MAX_DEVIATION)
        variance = load(gains.variance, (part, 0))
        variance += (g * g + uncertainty - variance) * _VARIANCE_SMOOTHING
        variance = maximum(variance, _MIN_VARIANCE)
        store(gains.variance, (part, 0), variance)
        store(gains.uncertainty, (part, 0), variance + (uncertainty - variance) * _POLE**2)
        store(gains.deviations, (part, 0), g)
        store(gains.means, (part, 0), mean + (g - mean) * mean_smoothing)

    _spread_bands(gains, gains.deviations, gains.products)
    for k in range(0, bins, LANES):
        missing = load_complex(gains.products, k) - load_complex(gains.by_bin, k)
        store(gains.products, k, missing * load_complex(gains.echo_spectrum, k))
    inverse(transform, gains.products, bins, gains.correction)

    for part in (_REAL, _IMAGINARY):
        g = load(gains.deviations, (part, 0)) * _POLE + _NEGLIGIBLE_GAIN
        store(gains.deviations, (part, 0), g)
        store(gains.sums, (part, 0), g - load(gains.means, (part, 0)))
    _spread_bands(gains, gains.sums, gains.by_bin)
    weighted = total(load(gains.sums, (_REAL, 0)) * information)
    state.broadband = 1.0 + weighted / (total(information) + TINY_POWER)


@routine
def _correlate(gains: BandGains, main: KalmanFilter, shadow: KalmanFilter, blend: float) -> None:
    """Each bin's evidence on g: error times estimate, and the estimate's power, over the noise."""
    for k in range(0, gains.noise.size, LANES):
        echo, error = load_complex(main.echo_spectrum, k), load_complex(main.error_spectrum, k)
        echo += (load_complex(shadow.echo_spectrum, k) - echo) * blend
        error += (load_complex(shadow.error_spectrum, k) - error) * blend
        noise, error_power = load(gains.noise, k), power(error) + TINY_POWER
        store(gains.noise, k, noise + (error_power - noise) * _NOISE_SMOOTHING)
        weight = 1.0 / (noise + (error_power - noise) * _PRESENT_NOISE_WEIGHT)
        store(gains.echo_spectrum, k, echo)
        # Doubled, as the error fills half of its window and the estimate all of its own.
        store(gains.products, k, error * conj(echo) * (weight * 2.0))
        store(gains.information, k, power(echo) * weight)


@routine
def _sum_bands(gains: BandGains) -> None:
    for band in range(LANES):
        product, information = make_complex(0.0, 0.0), splat(0.0)
        for k in range(gains.spans[band, 0], gains.spans[band, 1], LANES):
            shape = load(gains.shapes, (band, k))
            product += load_complex(gains.products, k) * shape
            information += load(gains.information, k) * shape
        gains.sums[_REAL, band] = total(real(product))
        gains.sums[_IMAGINARY, band] = total(imag(product))
        gains.sums[_INFORMATION, band] = total(information)


@routine
def _spread_bands(gains: BandGains, by_band: Array, spectrum: Array) -> None:
    """Fill `spectrum` with 1 plus the bands' values."""
    for k in range(0, gains.noise.size, LANES):
        store(spectrum, k, make_complex(1.0, 0.0))
    for band in range(LANES):
        g = make_complex(by_band[_REAL, band], by_band[_IMAGINARY, band])
        for k in range(gains.spans[band, 0], gains.spans[band, 1], LANES):
            store(spectrum, k, load_complex(spectrum, k) + g * load(gains.shapes, (band, k)))


@routine
def clear_gains(gains: BandGains) -> None:
    """Set g to zero, for a frame that cannot measure it. The learned variance is kept."""
    gains.scalars[0].broadband = 1.0
    for part in (_REAL, _IMAGINARY):
        store(gains.deviations, (part, 0), 0.0)
        store(gains.means, (part, 0), 0.0)
        store(gains.uncertainty, (part, 0), load(gains.variance, (part, 0)))
    for k in range(0, gains.noise.size, LANES):
        store(gains.by_bin, k, make_complex(1.0, 0.0))
        store(gains.correction, k, 0.0)


@routine
def change_path(gains: BandGains, change: PathChange) -> None:
    """Start again if g has been following a path that did not fit."""
    if change.scalars[0].kind != SHIFT:
        fill(gains.variance, _INITIAL_VARIANCE)
        clear_gains(gains)
