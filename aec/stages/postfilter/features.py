"""The inputs of the suppressor's network: powers and coherences in bands, and the canceller's
state.

Any change to their meaning raises FEATURE_SET, and needs newly trained weights.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, log2
from aec.kernels.simd import (
    LANES,
    conj,
    flat,
    imag,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    real,
    splat,
    sqrt,
    store,
    times_j,
)
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import SHORT_TERM_DECAY, DelayEstimator
from aec.stages.alignment.whitening import BINS
from aec.stages.detectors.echo_state import EchoState
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.postfilter.bands import BANDS, band_members, low_bins
from aec.stages.postfilter.envelope_regression import (
    EnvelopeRegression,
    make_envelope_regression,
    regress_envelopes,
)
from aec.stages.stft import hop_phase_signs

FEATURE_SET = 3

# The rows of bands. First log powers: of the filter's error; and of the far end at the echo's lag,
# at the short-term guess of the lag, and undelayed with a peak hold.
ERROR, FAR, GUESSED_FAR, HELD_FAR = range(4)
# Log powers over the error's: the mic, the echo estimate, the filter's predicted residual, the
# difference between its two estimates, the reverberation past its tail, and the noise floor.
MIC, ECHO, RESIDUAL, DISAGREEMENT, LATE_ECHO, FLOOR = range(4, 10)
# Coherences: error and mic with the estimate, the error with FAR, and the mic with the guess.
ERROR_ECHO, MIC_ECHO, ERROR_FAR, MIC_GUESS = range(10, 14)
# Two rows each, a cosine and a sine: the error's phase against the estimate, and against the last
# frame's error advanced as a steady tone.
ECHO_PHASE, PHASE_ADVANCE = 14, 16
# The error that the far end's envelope predicts, and how well it has done so.
ENVELOPE_ECHO, ENVELOPE_MATCH = range(18, 20)
ROWS = 20
# Then scalar features. These are logarithms,
ERROR_RATIO, MAIN_RATIO, SHADOW_RATIO, ECHO_RATIO, COUPLING, SIGNIFICANCE = range(6)
GUESS_SIGNIFICANCE, ACTIVITY, UNCONFIRMED_S = range(6, 9)
# and these lie between 0 and 1.
BLEND, DELAY_KNOWN, GUESS_AGREES, DIVERGED, CONVERGED, WAIT_LEFT, SUBTRACTED = range(9, 16)
FEATURES = ROWS * BANDS + LANES
FEATURE_LIMIT = 4.0  # features are clipped here, so that rare input stays in the trained range
# The scales and offsets in this file bring typical values near ±1; their exact values are free.
# Per doubling of power: for absolute levels, for ratios to the error, and for scalar features.
LEVEL_SCALE, _RATIO_SCALE, SCALAR_SCALE = 0.125, 0.2, 0.25
_MIDDLE_LEVEL = -14.0  # log2 of a band's power
_COHERENCE_SCALE, _COHERENCE_OFFSET = 3.0, 1.0
# Offsets that bound the logarithm of a scalar feature from below, and the range of all of them.
_SIGNIFICANCE_OFFSET, _GUESS_OFFSET, _ACTIVITY_OFFSET = 0.5, 0.1, 0.01
_MIN_SCALAR, _MAX_SCALAR = 1e-4, 1e3
# The guess's significance varies little around this value, so the ratio to it is raised to a power.
_GUESS_MIDDLE, _GUESS_EXPONENT = 2, 4
_MAX_UNCONFIRMED_FRAMES, _FRAMES_PER_S = 1000, 100
_MAX_TIMEOUTS_LEFT = 2.0
_TRAINED_FRAME_SAMPLES = 160  # powers are scaled to what they would be at 16 kHz

_MEASURED_ROWS = ENVELOPE_ECHO
# Per bin, -115 dBFS: below 16-bit noise.
_SILENT_POWER = 5e-10
_COHERENCE_SMOOTHING = 0.3  # per frame, 30 ms: short enough to follow an onset
_FAR_HOLD = 0.93  # per frame, 140 ms: it covers a delay that is not yet known
# Reverberation past the filter's end is extrapolated from its last 40 ms. It matters only in a
# reverberant room, so the decay per frame is that of one: 60 dB in 0.85 s.
_LAST_PARTITIONS = 4
_LATE_HOLD = 0.85


class Features(NamedTuple):
    values: Array  # the result: ROWS rows of BANDS, then LANES scalar features
    by_bin: Array  # (row, bin)
    spans: np.ndarray  # (band, first or stop): its bins
    band_scales: Array  # (power or coherence, band): makes a sum a mean, alike at every rate
    deemphasis: Array  # (bin,): undoes the filter's pre-emphasis, for powers
    far_history: Array  # (slot, part, bin): a ring
    crosses: Array  # (coherence, part, bin): smoothed products
    powers: Array  # (row, bin): smoothed
    steady: Array  # (part, bin): the last frame's error, advanced in phase as steady tones
    phase_signs: Array
    regression: EnvelopeRegression
    frame: int
    scalars: Scalars


def make_features(settings: Settings, pole: float, lags: int) -> Features:
    (member_bins, places), bins = band_members(settings), low_bins(settings)
    radians = np.pi * (np.arange(bins) + 0.5) / settings.frame
    widths, first_bins = np.bincount(places, minlength=BANDS), np.zeros(BANDS, int)
    filled, first_members = np.unique(places, return_index=True)
    first_bins[filled] = member_bins[first_members]
    assert _MEASURED_ROWS % 6 == 0 and bins >= BINS
    return Features(
        zeros(FEATURES),
        zeros(_MEASURED_ROWS, bins),
        constant(np.c_[first_bins, first_bins + widths], np.uintp),
        constant(np.outer([(_TRAINED_FRAME_SAMPLES / settings.frame) ** 2, 1], 1 / widths.clip(1))),
        constant(1 / np.abs(1 - pole * np.exp(-1j * radians)) ** 2),
        zeros(lags, 2, bins),
        zeros(3, 2, bins),
        zeros(ECHO + 1, bins),
        zeros(2, bins),
        hop_phase_signs(),
        make_envelope_regression(BANDS),
        settings.frame,
        scalars(newest=0),
    )


@routine
def store_far(features: Features, spectrum: Array) -> None:
    state = features.scalars[0]
    state.newest = (state.newest - 1) % len(features.far_history)
    copy(flat(spectrum), flat(features.far_history[state.newest]))


@routine
def extract_features(
    features: Features,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    subtracted: float,
    noise_floor: Array,
    error: Array,
    mic: Array,
    far: Array,
) -> None:
    """Fill `values` from the windowed spectra of the error, the mic and the undelayed far end.

    `subtracted` is the gain that the divergence guard gave the echo estimate.
    """
    state, found, history = features.scalars[0], estimator.scalars[0], features.far_history
    store_far(features, far)
    guess = found.guess_frames
    lag = (found.lag + features.frame // 2) // features.frame if found.lag >= 0 else guess
    aligned = history[(state.newest + min(lag, len(history) - 1)) % len(history)]
    _measure_signals(features, error, mic, aligned)
    _measure_phases(features, error, mic)
    _measure_far(features, estimator, far, history[(state.newest + guess) % len(history)])
    _measure_filter(features, engine)
    for k in range(0, features.by_bin.shape[1], LANES):  # a muted mic is under its floor
        floor = minimum(load(noise_floor, k), load(features.powers, (ERROR, k)))
        store(features.by_bin, (FLOOR, k), floor)
    _sum_bands(features)
    values = features.values
    regress_envelopes(
        features.regression,
        values[FAR * BANDS :],
        values[ERROR * BANDS :],
        engine.gain.scalars[0].activity,
        values[ENVELOPE_ECHO * BANDS :],
        values[ENVELOPE_MATCH * BANDS :],
    )
    _normalise(values)
    scalar_row = values[ROWS * BANDS :]
    _describe_state(scalar_row, engine, estimator, echo_state)
    scalar_row[GUESS_AGREES], scalar_row[SUBTRACTED] = abs(guess - lag) <= 1, subtracted


@routine
def _measure_signals(features: Features, error: Array, mic: Array, far: Array) -> None:
    rows, powers, crosses = features.by_bin, features.powers, features.crosses
    for k in range(0, rows.shape[1], LANES):
        e, m, x = load_complex(error, k), load_complex(mic, k), load_complex(far, k)
        y = m - e
        for row, signal in ((ERROR, e), (MIC, m), (ECHO, y), (FAR, x)):
            store(rows, (row, k), power(signal))
            smooth = load(powers, (row, k))
            store(
                powers,
                (row, k),
                smooth + (power(signal) + TINY_POWER - smooth) * _COHERENCE_SMOOTHING,
            )
        for row, first, second, product in (
            (ERROR_ECHO, ERROR, ECHO, e * conj(y)),
            (MIC_ECHO, MIC, ECHO, m * conj(y)),
            (ERROR_FAR, ERROR, FAR, e * conj(x)),
        ):
            cross = load_complex(crosses, (row - ERROR_ECHO, k))
            cross += (product + make_complex(TINY_POWER, TINY_POWER) - cross) * _COHERENCE_SMOOTHING
            store(crosses, (row - ERROR_ECHO, k), cross)
            both = load(powers, (first, k)) + _SILENT_POWER
            both *= load(powers, (second, k)) + _SILENT_POWER
            store(rows, (row, k), power(cross) / both)


@routine
def _measure_phases(features: Features, error: Array, mic: Array) -> None:
    rows, phase_signs = features.by_bin, load(features.phase_signs, 0)
    for k in range(0, rows.shape[1], LANES):
        e = load_complex(error, k)
        for row, other in (
            (ECHO_PHASE, load_complex(mic, k) - e),
            (PHASE_ADVANCE, load_complex(features.steady, k)),
        ):
            both = (power(e) + _SILENT_POWER) * (power(other) + _SILENT_POWER)
            phasor = e * conj(other) * (1.0 / sqrt(both))
            store(rows, (row, k), real(phasor))
            store(rows, (row + 1, k), imag(phasor))
        store(features.steady, k, times_j(e) * phase_signs)


@routine
def _measure_far(features: Features, estimator: DelayEstimator, far: Array, guessed: Array) -> None:
    rows, cross = features.by_bin, estimator.short_term.cross[estimator.scalars[0].guess_frames]
    for k in range(0, rows.shape[1], LANES):
        store(rows, (GUESSED_FAR, k), power(load_complex(guessed, k)))
        held = load(rows, (HELD_FAR, k)) * _FAR_HOLD + TINY_POWER
        store(rows, (HELD_FAR, k), maximum(held, power(load_complex(far, k))))
    for k in range(0, BINS, LANES):
        store(rows, (MIC_GUESS, k), power(load_complex(cross, k)) * (1 - SHORT_TERM_DECAY) ** 2)


@routine
def _measure_filter(features: Features, engine: DualFilter) -> None:
    rows, main, spectra = features.by_bin, engine.main, engine.far.spectra
    partitions = main.weights.shape[1]
    count = min(_LAST_PARTITIONS, partitions // 2)
    leaving = (engine.far.scalars[0].newest + partitions) % spectra.shape[1]
    for k in range(0, rows.shape[1], LANES):
        deemphasis = load(features.deemphasis, k)
        store(rows, (RESIDUAL, k), load(main.residual, LANES + k) * deemphasis)
        difference = load_complex(main.echo_spectrum, k) - load_complex(
            engine.shadow.echo_spectrum, k
        )
        store(rows, (DISAGREEMENT, k), power(difference) * deemphasis)
        entering = splat(TINY_POWER)
        for channel in range(len(spectra)):
            gain = splat(0.0)
            for p in range(partitions - count, partitions):
                gain += power(load_complex(main.weights, (channel, p, k)))
            entering += gain * power(load_complex(spectra, (channel, leaving, k)))
        late = load(rows, (LATE_ECHO, k)) * _LATE_HOLD
        store(rows, (LATE_ECHO, k), late + entering * deemphasis * ((1 - _LATE_HOLD) / count))


@routine
def _sum_bands(features: Features) -> None:
    values, by_bin = features.values, features.by_bin
    for row in range(
        0, _MEASURED_ROWS, 6
    ):  # six rows at a time, so that the sums stay in registers
        rows, out = by_bin[row:], values[row * BANDS :]
        for place in range(BANDS):
            a = b = c = d = e = f = np.float32(0.0)
            k, stop = features.spans[place, 0], features.spans[place, 1]
            while k < stop:
                a, b, c = a + rows[0, k], b + rows[1, k], c + rows[2, k]
                d, e, f = d + rows[3, k], e + rows[4, k], f + rows[5, k]
                k += np.uintp(1)
            out[place], out[BANDS + place], out[2 * BANDS + place] = a, b, c
            out[3 * BANDS + place], out[4 * BANDS + place], out[5 * BANDS + place] = d, e, f
    for row in range(_MEASURED_ROWS):
        for band in range(0, BANDS, LANES):
            summed = load(values, row * BANDS + band)
            if row < ERROR_ECHO:
                mean = log2(summed * load(features.band_scales, (0, band)) + _SILENT_POWER)
            else:
                mean = summed * load(features.band_scales, (1, band))
            store(values, row * BANDS + band, mean)


@routine
def _normalise(values: Array) -> None:
    """Bring each row near ±1."""
    for band in range(0, BANDS, LANES):
        error = load(values, ERROR * BANDS + band)
        for row in range(ROWS):
            value = load(values, row * BANDS + band)
            if row < MIC:
                value = (value - _MIDDLE_LEVEL) * LEVEL_SCALE
            elif row < ERROR_ECHO or row == ENVELOPE_ECHO:
                value = (value - error) * (2 * _RATIO_SCALE if row == MIC else _RATIO_SCALE)
            elif row < ECHO_PHASE or row == ENVELOPE_MATCH:
                value = value * _COHERENCE_SCALE - _COHERENCE_OFFSET
            value = minimum(maximum(value, -FEATURE_LIMIT), FEATURE_LIMIT)
            store(values, row * BANDS + band, value)


@routine
def _describe_state(
    scalar_row: Array, engine: DualFilter, estimator: DelayEstimator, echo_state: EchoState
) -> None:
    filters, found, echo = engine.scalars[0], estimator.scalars[0], echo_state.scalars[0]
    store(scalar_row, 0, 1.0)
    scalar_row[ERROR_RATIO] = filters.error_ratio
    scalar_row[MAIN_RATIO] = filters.main_power / filters.mic_power
    scalar_row[SHADOW_RATIO] = filters.shadow_power / filters.mic_power
    scalar_row[ECHO_RATIO] = filters.echo_power / filters.mic_power
    scalar_row[COUPLING] = engine.gain.scalars[0].coupling
    scalar_row[SIGNIFICANCE] = found.significance + _SIGNIFICANCE_OFFSET
    guess = found.guess_significance / _GUESS_MIDDLE
    scalar_row[GUESS_SIGNIFICANCE] = guess**_GUESS_EXPONENT + _GUESS_OFFSET
    scalar_row[ACTIVITY] = engine.gain.scalars[0].activity + _ACTIVITY_OFFSET
    scalar_row[UNCONFIRMED_S] = (
        min(echo.unconfirmed_frames + 1, _MAX_UNCONFIRMED_FRAMES) / _FRAMES_PER_S
    )
    store(
        scalar_row, 0, log2(minimum(load(scalar_row, 0), _MAX_SCALAR) + _MIN_SCALAR) * SCALAR_SCALE
    )
    scalar_row[BLEND], scalar_row[DELAY_KNOWN] = filters.blend, found.lag >= 0
    scalar_row[DIVERGED], scalar_row[CONVERGED] = echo.diverged, echo.converged
    timeouts_left = min(echo.frames_left / echo_state.timeout_frames, _MAX_TIMEOUTS_LEFT)
    scalar_row[WAIT_LEFT] = timeouts_left / _MAX_TIMEOUTS_LEFT
