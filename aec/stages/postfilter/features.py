"""What the suppressor's network hears: powers and coherences in bands, and the canceller's state.

Any change to what these mean raises FEATURE_SET, and needs newly trained weights.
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
from aec.stages.alignment.delay_estimator import BRIEF_KEEP, DelayEstimator
from aec.stages.alignment.whitening import BINS
from aec.stages.detectors.echo_state import EchoState
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.postfilter.bands import BANDS, band_members, low_bins
from aec.stages.postfilter.envelope_regression import (
    EnvelopeRegression,
    make_envelope_regression,
    regress_envelopes,
)
from aec.stages.stft import make_turns

FEATURE_SET = 3

# The rows of bands. First log powers: of the filter's error; of the far end at the echo's lag, at
# the lag that the last few frames favour, and undelayed but held.
ERROR, FAR, GUESSED_FAR, HELD_FAR = range(4)
# Log powers over the error's: the mic, the echo estimate, the residual that the filter expects, the
# difference between its two estimates, the ringing past its tail, and the noise floor.
MIC, ECHO, RESIDUAL, DISAGREEMENT, LATE_ECHO, FLOOR = range(4, 10)
# Coherences: error and mic with the estimate, the error with FAR, and the mic with the guess.
ERROR_ECHO, MIC_ECHO, ERROR_FAR, MIC_GUESS = range(10, 14)
# Two rows each, a cosine and a sine: the error's phase against the estimate, and against what a
# steady tone would have made of the last frame.
ECHO_PHASE, PHASE_ADVANCE = 14, 16
# The error that the far end's envelope predicts, and how well it has done so.
ENVELOPE_ECHO, ENVELOPE_MATCH = range(18, 20)
ROWS = 20
# Then single figures. These are logarithms,
ERROR_RATIO, MAIN_RATIO, SHADOW_RATIO, ECHO_RATIO, COUPLING, SIGNIFICANCE = range(6)
GUESS_SIGNIFICANCE, ACTIVITY, UNCONFIRMED_S = range(6, 9)
# and these lie between 0 and 1.
BLEND, DELAY_KNOWN, GUESS_AGREES, DIVERGED, CONVERGED, WAIT_LEFT, SUBTRACTED = range(9, 16)
FEATURES = ROWS * BANDS + LANES
FEATURE_LIMIT = 4.0
# Per octave of power: for the rows that stand alone, those over the error, and single figures.
LEVEL_SCALE, _RATIO_SCALE, FIGURE_SCALE = 0.125, 0.2, 0.25

_MEASURED_ROWS = ENVELOPE_ECHO
# Per bin, -115 dBFS: below 16-bit noise.
_SILENT_POWER = 5e-10
_MIDDLE_LEVEL = -14.0  # log2 of a band's power
_RATE = 0.3  # of the smoothing behind the coherences
_FAR_HOLD = 0.93  # per frame; it bridges a delay that is not yet known
# Past the filter's end, the room is taken to ring on from its last few partitions. Only a long room
# leaves much there, so the decay is a long room's: 60 dB in 0.85 s.
_LAST_PARTITIONS = 4
_LATE_HOLD = 0.85
# The floor follows the smoothed error down at once, and up by 4 dB a second.
_FLOOR_RISE = 1.01
_DEEPEST_FLOOR = 1e-6


class Features(NamedTuple):
    values: Array  # the result: ROWS rows of BANDS, then LANES single figures
    by_bin: Array  # (row, bin)
    members: np.ndarray  # (member, bin or the place of its band)
    band_scales: Array  # (power or coherence, band): makes a sum a mean, alike at every rate
    unemphasis: Array  # (bin,): undoes the filter's pre-emphasis, for powers
    far_history: Array  # (slot, part, bin): a ring
    crosses: Array  # (coherence, part, bin): smoothed products
    powers: Array  # (row, bin): smoothed
    steady: Array  # (part, bin): the last frame's error, carried on as steady tones
    turns: Array
    regression: EnvelopeRegression
    frame: int
    scalars: Scalars


def make_features(settings: Settings, pole: float, lags: int) -> Features:
    (member_bins, places), bins = band_members(settings), low_bins(settings)
    radians = np.pi * (np.arange(bins) + 0.5) / settings.frame
    widths = np.maximum(np.bincount(places, minlength=BANDS), 1)
    by_bin = zeros(_MEASURED_ROWS, bins)
    by_bin[FLOOR] = np.inf
    return Features(
        zeros(FEATURES),
        by_bin,
        constant(np.c_[member_bins, places], np.uint32),
        constant(np.outer([(160 / settings.frame) ** 2, 1], 1 / widths)),
        constant(1 / np.abs(1 - pole * np.exp(-1j * radians)) ** 2),
        zeros(lags, 2, bins),
        zeros(3, 2, bins),
        zeros(ECHO + 1, bins),
        zeros(2, bins),
        make_turns(),
        make_envelope_regression(BANDS),
        settings.frame,
        scalars(newest=0),
    )


@routine
def extract_features(
    features: Features,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    subtracted: float,
    error: Array,
    mic: Array,
    far: Array,
) -> None:
    """Fill `values` from the windowed spectra of the error, the mic and the undelayed far end.

    `subtracted` is the share of the estimate that the guard has let through.
    """
    state, found, history = features.scalars[0], estimator.scalars[0], features.far_history
    state.newest = (state.newest - 1) % len(history)
    copy(flat(far), flat(history[state.newest]))
    guess = found.guess_frames
    lag = (found.lag + features.frame // 2) // features.frame if found.lag >= 0 else guess
    aligned = history[(state.newest + min(lag, len(history) - 1)) % len(history)]
    _measure_signals(features, error, mic, aligned)
    _measure_phases(features, error, mic)
    _measure_far(features, estimator, far, history[(state.newest + guess) % len(history)])
    _measure_filter(features, engine)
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
    figures = values[ROWS * BANDS :]
    _describe_state(figures, engine, estimator, echo_state)
    figures[GUESS_AGREES], figures[SUBTRACTED] = abs(guess - lag) <= 1, subtracted


@routine
def _measure_signals(features: Features, error: Array, mic: Array, far: Array) -> None:
    rows, powers, crosses = features.by_bin, features.powers, features.crosses
    for k in range(0, rows.shape[1], LANES):
        e, m, x = load_complex(error, k), load_complex(mic, k), load_complex(far, k)
        y = m - e
        for row, signal in ((ERROR, e), (MIC, m), (ECHO, y), (FAR, x)):
            store(rows, (row, k), power(signal))
            smooth = load(powers, (row, k))
            store(powers, (row, k), smooth + (power(signal) + TINY_POWER - smooth) * _RATE)
        for row, first, second, product in (
            (ERROR_ECHO, ERROR, ECHO, e * conj(y)),
            (MIC_ECHO, MIC, ECHO, m * conj(y)),
            (ERROR_FAR, ERROR, FAR, e * conj(x)),
        ):
            cross = load_complex(crosses, (row - ERROR_ECHO, k))
            cross += (product + make_complex(TINY_POWER, TINY_POWER) - cross) * _RATE
            store(crosses, (row - ERROR_ECHO, k), cross)
            both = load(powers, (first, k)) + _SILENT_POWER
            both *= load(powers, (second, k)) + _SILENT_POWER
            store(rows, (row, k), power(cross) / both)
        risen, smooth = load(rows, (FLOOR, k)) * _FLOOR_RISE, load(powers, (ERROR, k))
        # Digital silence is no room noise, and the climb back from it would take a minute.
        store(rows, (FLOOR, k), maximum(minimum(risen, smooth), smooth * _DEEPEST_FLOOR))


@routine
def _measure_phases(features: Features, error: Array, mic: Array) -> None:
    rows, turns = features.by_bin, load(features.turns, 0)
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
        store(features.steady, k, times_j(e) * turns)


@routine
def _measure_far(features: Features, estimator: DelayEstimator, far: Array, guessed: Array) -> None:
    rows, cross = features.by_bin, estimator.brief.cross[estimator.scalars[0].guess_frames]
    for k in range(0, rows.shape[1], LANES):
        store(rows, (GUESSED_FAR, k), power(load_complex(guessed, k)))
        held = load(rows, (HELD_FAR, k)) * _FAR_HOLD + TINY_POWER
        store(rows, (HELD_FAR, k), maximum(held, power(load_complex(far, k))))
    for k in range(0, BINS, LANES):
        store(rows, (MIC_GUESS, k), power(load_complex(cross, k)) * (1 - BRIEF_KEEP) ** 2)


@routine
def _measure_filter(features: Features, engine: DualFilter) -> None:
    rows, main, spectra = features.by_bin, engine.main, engine.far.spectra
    partitions = main.weights.shape[1]
    count = min(_LAST_PARTITIONS, partitions // 2)
    leaving = (engine.far.scalars[0].newest + partitions) % spectra.shape[1]
    for k in range(0, rows.shape[1], LANES):
        unemphasis = load(features.unemphasis, k)
        store(rows, (RESIDUAL, k), load(main.residual, LANES + k) * unemphasis)
        apart = load_complex(main.echo_spectrum, k) - load_complex(engine.shadow.echo_spectrum, k)
        store(rows, (DISAGREEMENT, k), power(apart) * unemphasis)
        entering = splat(TINY_POWER)
        for channel in range(len(spectra)):
            gain = splat(0.0)
            for p in range(partitions - count, partitions):
                gain += power(load_complex(main.weights, (channel, p, k)))
            entering += gain * power(load_complex(spectra, (channel, leaving, k)))
        late = load(rows, (LATE_ECHO, k)) * _LATE_HOLD
        store(rows, (LATE_ECHO, k), late + entering * unemphasis * ((1 - _LATE_HOLD) / count))


@routine
def _sum_bands(features: Features) -> None:
    values, by_bin = features.values, features.by_bin
    for i in range(0, _MEASURED_ROWS * BANDS, LANES):
        store(values, i, 0.0)
    for member in range(len(features.members)):
        k, place = features.members[member, 0], features.members[member, 1]
        for row in range(_MEASURED_ROWS):
            values[np.uintp(row * BANDS + place)] += by_bin[row, k]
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
                value = value * 3.0 - 1.0
            value = minimum(maximum(value, -FEATURE_LIMIT), FEATURE_LIMIT)
            store(values, row * BANDS + band, value)


@routine
def _describe_state(
    figures: Array, engine: DualFilter, estimator: DelayEstimator, echo_state: EchoState
) -> None:
    filters, found, echo = engine.scalars[0], estimator.scalars[0], echo_state.scalars[0]
    store(figures, 0, 1.0)
    figures[ERROR_RATIO] = filters.error_ratio
    figures[MAIN_RATIO] = filters.main_power / filters.mic_power
    figures[SHADOW_RATIO] = filters.shadow_power / filters.mic_power
    figures[ECHO_RATIO] = filters.echo_power / filters.mic_power
    figures[COUPLING] = engine.gain.scalars[0].coupling
    figures[SIGNIFICANCE] = found.significance + 0.5
    figures[GUESS_SIGNIFICANCE] = (found.guess_significance / 2) ** 4 + 0.1
    figures[ACTIVITY] = engine.gain.scalars[0].activity + 0.01
    figures[UNCONFIRMED_S] = min(echo.unconfirmed_frames + 1, 1000) / 100
    store(figures, 0, log2(minimum(load(figures, 0), 1e3) + 1e-4) * FIGURE_SCALE)
    figures[BLEND], figures[DELAY_KNOWN] = filters.blend, found.lag >= 0
    figures[DIVERGED], figures[CONVERGED] = echo.diverged, echo.converged
    figures[WAIT_LEFT] = min(echo.frames_left / echo_state.timeout_frames, 2.0) / 2
