"""What the suppressor's network hears: powers and coherences in bands, and the filter's state."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, log2
from aec.kernels.simd import (
    LANES,
    conj,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    splat,
    store,
)
from aec.kernels.state import Array, Scalars, table, zeros
from aec.settings import Settings
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.postfilter.envelope_regression import (
    EnvelopeRegression,
    make_envelope_regression,
    regress_envelopes,
)

BANDS = 64
BAND_FEATURES = 13
FEATURES = BAND_FEATURES * BANDS + LANES
FEATURE_LIMIT = 4.0
ECHO_FOUND = BAND_FEATURES * BANDS + 9  # the feature that is 1 once the delay is known
# The network works up to 8 kHz. Bands are single 50 Hz bins where a voice's harmonics can be told
# apart, and widen from there.
_BAND_WIDTHS_HZ = 50 * np.repeat([1, 2, 3, 4, 6, 8], [28, 14, 8, 6, 4, 4])
BAND_EDGES_HZ = np.r_[0, np.cumsum(_BAND_WIDTHS_HZ)]

# Per bin, -115 dBFS: below 16-bit noise.
_SILENT_POWER = 5e-10
_RATE = 0.3  # of the smoothing behind the coherences
# Per frame. The first bridges a delay that is not yet known; the second is a room's decay.
_FAR_HOLD = 0.93
_ECHO_HOLD = 0.8
# Past the filter's end, the room is taken to ring on from its last few partitions. Only a long room
# leaves much there, so the decay is a long room's: 60 dB in 0.85 s.
_LAST_PARTITIONS = 4
_LATE_HOLD = 0.85
# The floor follows the smoothed error down at once, and up by 4 dB a second.
_FLOOR_RISE = 1.01
_MIDDLE_LEVEL = -14.0  # log2 of a band's power
_DEEPEST_FLOOR = 1e-6
_TIMEOUT_FRAMES = 300.0

# The rows: log powers, two coherences with the echo estimate, and then the two of `regression`.
ERROR, MIC, ECHO, RESIDUAL, FAR, RAW_FAR, FLOOR, HELD_ECHO, LATE_ECHO = range(9)
ERROR_MATCH, MIC_MATCH, ENVELOPE_ECHO, ENVELOPE_MATCH = range(9, BAND_FEATURES)
_MEASURED_ROWS = ENVELOPE_ECHO


class Features(NamedTuple):
    values: Array  # the result: BAND_FEATURES rows of BANDS, then single figures
    by_bin: Array  # (row, bin)
    first_bins: np.ndarray  # (band + 1,)
    band_scales: Array  # (power or coherence, band): makes a sum a mean, alike at every rate
    unemphasis: Array  # (bin,): undoes the filter's pre-emphasis, for powers
    crosses: Array  # (error or mic, part, bin): smoothed products with the echo estimate
    powers: Array  # (error, mic or echo, bin): smoothed
    regression: EnvelopeRegression


def band_bins(settings: Settings) -> np.ndarray:
    """The first bin of each band, then the end of the last. Bands above Nyquist are empty."""
    return np.minimum(np.round(BAND_EDGES_HZ / settings.bin_hz), settings.frame).astype(np.int64)


def make_features(settings: Settings, pole: float) -> Features:
    first_bins = band_bins(settings)
    bins = -(-first_bins[-1] // LANES) * LANES
    radians = np.pi * (np.arange(bins) + 0.5) / settings.frame
    by_bin = zeros(_MEASURED_ROWS, bins)
    by_bin[FLOOR] = np.inf
    return Features(
        zeros(FEATURES),
        by_bin,
        first_bins,
        table(np.outer([(160 / settings.frame) ** 2, 1], 1 / np.maximum(np.diff(first_bins), 1))),
        table(1 / np.abs(1 - pole * np.exp(-1j * radians)) ** 2),
        zeros(2, 2, bins),
        zeros(3, bins),
        make_envelope_regression(BANDS),
    )


@routine
def _measure_bins(
    features: Features, engine: DualFilter, error: Array, mic: Array, raw_far: Array
) -> None:
    rows, powers, crosses, far = features.by_bin, features.powers, features.crosses, engine.far
    newest = far.scalars[0].newest
    for k in range(0, rows.shape[1], LANES):
        e, m = load_complex(error, k), load_complex(mic, k)
        y = m - e
        store(rows, (ERROR, k), power(e))
        store(rows, (MIC, k), power(m))
        store(rows, (ECHO, k), power(y))
        unemphasis = load(features.unemphasis, k)
        store(rows, (RESIDUAL, k), load(engine.main.residual, LANES + k) * unemphasis)
        far_power = splat(0.0)
        for channel in range(len(far.spectra)):
            far_power += power(load_complex(far.spectra, (channel, newest, k)))
        store(rows, (FAR, k), far_power * unemphasis)
        held = load(rows, (RAW_FAR, k)) * _FAR_HOLD + TINY_POWER
        store(rows, (RAW_FAR, k), maximum(held, power(load_complex(raw_far, k))))
        held = load(rows, (HELD_ECHO, k)) * _ECHO_HOLD + TINY_POWER
        store(rows, (HELD_ECHO, k), maximum(held, power(y)))

        for row in (ERROR, MIC, ECHO):
            smooth = load(powers, (row, k))
            store(powers, (row, k), smooth + (load(rows, (row, k)) + TINY_POWER - smooth) * _RATE)
        for row, signal in ((ERROR, e), (MIC, m)):
            cross = load_complex(crosses, (row, k))
            cross += (signal * conj(y) + make_complex(TINY_POWER, TINY_POWER) - cross) * _RATE
            store(crosses, (row, k), cross)
            both = (load(powers, (row, k)) + _SILENT_POWER) * (
                load(powers, (ECHO, k)) + _SILENT_POWER
            )
            store(rows, (ERROR_MATCH + row, k), power(cross) / both)
        risen = load(rows, (FLOOR, k)) * _FLOOR_RISE
        smooth = load(powers, (ERROR, k))
        # Digital silence is no room noise, and the climb back from it would take a minute.
        store(rows, (FLOOR, k), maximum(minimum(risen, smooth), smooth * _DEEPEST_FLOOR))


@routine
def _ring_on(features: Features, engine: DualFilter) -> None:
    """Predict the power of the echo that comes too late for the filter."""
    weights, spectra = engine.main.weights, engine.far.spectra
    partitions = weights.shape[1]
    count = min(_LAST_PARTITIONS, partitions // 2)
    leaving = (engine.far.scalars[0].newest + partitions) % spectra.shape[1]
    for k in range(0, features.by_bin.shape[1], LANES):
        entering = splat(TINY_POWER)
        for channel in range(len(spectra)):
            gain = splat(0.0)
            for p in range(partitions - count, partitions):
                gain += power(load_complex(weights, (channel, p, k)))
            entering += gain * power(load_complex(spectra, (channel, leaving, k)))
        late = load(features.by_bin, (LATE_ECHO, k)) * _LATE_HOLD
        late += entering * load(features.unemphasis, k) * ((1 - _LATE_HOLD) / count)
        store(features.by_bin, (LATE_ECHO, k), late)


@routine
def _normalise(values: Array) -> None:
    """Bring each row near ±1. Most are taken relative to the error, so level matters little."""
    for band in range(0, BANDS, LANES):
        error = load(values, ERROR * BANDS + band)
        for row in range(BAND_FEATURES):
            value = load(values, row * BANDS + band)
            if row in (ERROR, FAR, RAW_FAR):
                value = (value - _MIDDLE_LEVEL) * 0.125
            elif row in (ERROR_MATCH, MIC_MATCH, ENVELOPE_MATCH):
                value = value * 4.0 - 1.0
            else:
                value = (value - error) * (0.4 if row == MIC else 0.2)
            store(
                values, row * BANDS + band, minimum(maximum(value, -FEATURE_LIMIT), FEATURE_LIMIT)
            )


@routine
def extract_features(
    features: Features, engine: DualFilter, estimator: Scalars, error: Array, mic: Array, far: Array
) -> None:
    """Fill `values` from the windowed spectra of the error, the mic and the undelayed far end."""
    _measure_bins(features, engine, error, mic, far)
    _ring_on(features, engine)
    values, first_bins = features.values, features.first_bins
    for row in range(_MEASURED_ROWS):
        by_bin, by_band = features.by_bin[row], values[row * BANDS :]
        for band in range(BANDS):
            summed = np.float32(0.0)
            k, stop = np.uintp(first_bins[band]), np.uintp(first_bins[band + 1])
            while k < stop:
                summed += by_bin[k]
                k += np.uintp(1)
            by_band[band] = summed
        for band in range(0, BANDS, LANES):
            if row < ERROR_MATCH:
                mean = load(by_band, band) * load(features.band_scales, (0, band))
                store(by_band, band, log2(mean + _SILENT_POWER))
            else:
                store(by_band, band, load(by_band, band) * load(features.band_scales, (1, band)))

    filters, figures = engine.scalars[0], values[BAND_FEATURES * BANDS :]
    regress_envelopes(
        features.regression,
        values[FAR * BANDS :],
        values[ERROR * BANDS :],
        filters.activity,
        values[ENVELOPE_ECHO * BANDS :],
        values[ENVELOPE_MATCH * BANDS :],
    )
    _normalise(values)

    mic_power = filters.mic_power + TINY_POWER
    figures[0] = filters.error_ratio
    figures[1] = filters.main_power / mic_power
    figures[2] = filters.shadow_power / mic_power
    figures[3] = filters.echo_power / mic_power
    figures[4] = filters.coupling
    figures[5] = estimator[0].significance
    figures[6] = filters.activity
    store(figures, 0, log2(minimum(load(figures, 0), 1e3) + 1e-4) * 0.25)
    figures[7] = filters.learned
    figures[8] = filters.blend
    values[ECHO_FOUND] = estimator[0].lag >= 0
    # How long the far end has played: with no echo found by then, there is none.
    figures[10] = min(estimator[0].far_frames / _TIMEOUT_FRAMES, 1.0)
    for spare in range(11, LANES):
        figures[spare] = 0.0
