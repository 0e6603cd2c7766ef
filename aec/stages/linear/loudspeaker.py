"""Models loudspeaker distortion as the far end plus a learned mix of three nonlinear functions of
it.

Each function (curve) is filtered by the start of the learned echo path, and recursive least squares
finds the mix that best explains the filter's error. For a linear loudspeaker it is zero.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import dot
from aec.kernels.odft import Transform, forward_sliding
from aec.kernels.simd import (
    LANES,
    Vector,
    flat,
    load,
    load_complex,
    make_complex,
    power,
    sqrt,
    store,
)
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.far_spectra import FarSpectra
from aec.stages.linear.kalman_filter import KalmanFilter
from aec.stages.linear.path_gain import WARM_WEIGHT
from aec.stages.linear.preemphasis import emphasise

_CURVES = 3
# The knee of each saturation, as a multiple of the far end's level (by trial), and its linear gain
# on speech, which is subtracted because the adaptive filter models that part.
_SOFT_KNEE, _SOFT_GAIN = 1.2, 0.52
_HARD_KNEE, _HARD_GAIN = 4.0, 0.86
_LEVEL_SMOOTHING = 0.003  # per frame of sound, 3.3 s: much longer than a word
_MIN_LEVEL = 1e-6  # -120 dBFS: the curves divide by the level
# Rescaling the curves resets the mix, so it is done only when the level has moved by 6 dB.
_LEVEL_HYSTERESIS = 2.0
# Most of an echo lies in its first 60 ms and under 8 kHz, so the rest is not worth its cost.
_PARTITIONS = 6
_MAX_BINS = 160
# The mix is solved for once per batch (80 ms), with a memory of about 50 batches (4 s).
_BATCH_FRAMES = 8
_FORGETTING = 0.98
# Tikhonov regularisation of each step, in units of the whitened error's power. By trial.
_REGULARISATION = 100.0
_DIAGONAL_LOADING = 1.001  # the two saturations are nearly collinear
_MAX_MIX = 3.0  # a larger coefficient is taken for divergence, and zeroed; by trial


class Loudspeaker(NamedTuple):
    played: Array  # (channel, sample): the result
    mix: Array  # (curve,)
    curves: Array  # (curve, channel, sample)
    earlier: Array  # (curve, channel, part, bin): for `forward_sliding`
    emphasised: Array  # scratch
    previous: Array  # (curve, channel)
    spectra: Array  # (curve, channel, slot, part, bin)
    echoes: Array  # (curve, part, bin), then the linear echo and the error, all whitened
    batch: Array  # products of the rows of `echoes`
    information: Array  # (curve, curve)
    equations: Array  # scratch
    scalars: Scalars


def make_loudspeaker(settings: Settings) -> Loudspeaker:
    channels, frame, bins = settings.far_channels, settings.frame, min(_MAX_BINS, settings.frame)
    return Loudspeaker(
        zeros(channels, frame),
        zeros(_CURVES),
        zeros(_CURVES, channels, frame),
        zeros(_CURVES, channels, 2, bins),
        zeros(frame),
        zeros(_CURVES, channels),
        zeros(_CURVES, channels, settings.partitions, 2, bins),
        zeros(_CURVES + 2, 2, bins),
        zeros(_CURVES + 2, _CURVES + 2),
        zeros(_CURVES, _CURVES),
        zeros(_CURVES, _CURVES + 1),
        scalars(level=_MIN_LEVEL, mean_rms=0.0, mean_power=0.0, newest=0, frames=0),
    )


@routine
def _curves(x: Vector, level: float) -> tuple[Vector, Vector, Vector]:
    """Soft saturation, hard saturation, and an asymmetric term that makes even harmonics."""
    u = x * (1.0 / level)
    soft = sqrt(1.0 + u * u * _SOFT_KNEE**-2)
    hard = sqrt(1.0 + u * u * _HARD_KNEE**-2)
    return x / soft - x * _SOFT_GAIN, x / hard - x * _HARD_GAIN, (soft - 1.0) * level


@routine
def distort(speaker: Loudspeaker, far: Array, start: int, stop: int) -> None:
    """Fill `played` from sample `start` to `stop`."""
    level, mix = speaker.scalars[0].level, speaker.mix
    for channel in range(len(far)):
        for i in range(start - start % LANES, stop, LANES):
            x = load(far, (channel, i))
            soft, hard, even = _curves(x, level)
            store(speaker.curves, (0, channel, i), soft)
            store(speaker.curves, (1, channel, i), hard)
            store(speaker.curves, (2, channel, i), even)
            store(speaker.played, (channel, i), x + soft * mix[0] + hard * mix[1] + even * mix[2])


@routine
def learn_distortion(
    speaker: Loudspeaker, transform: Transform, engine: DualFilter, far: Array
) -> None:
    """Update the mix from the error that `engine` made on the frame `far`."""
    state = speaker.scalars[0]
    _add_curves(speaker, transform, engine.pole)
    _filter_curves(speaker, engine.main, engine.far, engine.prior.scalars[0].main_partition)
    for row in range(_CURVES + 2):
        for column in range(row, _CURVES + 2):
            speaker.batch[row, column] += dot(
                flat(speaker.echoes[row]), flat(speaker.echoes[column])
            )
    state.frames += 1
    if state.frames % _BATCH_FRAMES == 0:
        _solve(speaker)
    _track_level(speaker, dot(flat(far), flat(far)) / far.size)


@routine
def _track_level(speaker: Loudspeaker, far_power: float) -> None:
    state = speaker.scalars[0]
    # Weighted by amplitude, so that pauses do not count.
    weight = np.sqrt(far_power)
    smoothing = _LEVEL_SMOOTHING * min(weight / state.level, 1.0)
    state.mean_rms += smoothing * (weight - state.mean_rms)
    state.mean_power += smoothing * (far_power - state.mean_power)
    level = state.mean_power / (state.mean_rms + 1e-30) + _MIN_LEVEL
    if not state.level / _LEVEL_HYSTERESIS < level < state.level * _LEVEL_HYSTERESIS:
        state.level = level
        for row in range(_CURVES):
            speaker.mix[row] = 0.0
            for column in range(_CURVES):
                speaker.information[row, column] = 0.0


@routine
def _add_curves(speaker: Loudspeaker, transform: Transform, pole: float) -> None:
    state = speaker.scalars[0]
    _, channels, slots, _, _ = speaker.spectra.shape
    state.newest = (state.newest - 1) % slots
    for curve in range(_CURVES):
        for channel in range(channels):
            frame, previous = speaker.emphasised, speaker.previous[curve, channel]
            samples, spectra = speaker.curves[curve, channel], speaker.spectra[curve, channel]
            speaker.previous[curve, channel] = emphasise(samples, pole, previous, frame)
            forward_sliding(
                transform, frame, speaker.earlier[curve, channel], spectra[state.newest]
            )


@routine
def _filter_curves(speaker: Loudspeaker, model: KalmanFilter, far: FarSpectra, first: int) -> None:
    """`first` is the partition at which the main arrival starts."""
    _, channels, slots, _, _ = speaker.spectra.shape
    stop = min(first + _PARTITIONS, slots)
    first_slot = (speaker.scalars[0].newest + first) % slots
    first_far_slot = (far.scalars[0].newest + first) % far.spectra.shape[1]
    for k in range(0, speaker.echoes.shape[2], LANES):
        soft = hard = even = linear = make_complex(0.0, 0.0)
        for channel in range(channels):
            slot, far_slot = first_slot, first_far_slot
            for p in range(first, stop):
                weights = load_complex(model.weights, (channel, p, k))
                soft += weights * load_complex(speaker.spectra, (0, channel, slot, k))
                hard += weights * load_complex(speaker.spectra, (1, channel, slot, k))
                even += weights * load_complex(speaker.spectra, (2, channel, slot, k))
                linear += weights * load_complex(far.spectra, (channel, far_slot, k))
                slot = slot + 1 if slot + 1 < slots else 0
                far_slot = far_slot + 1 if far_slot + 1 < far.spectra.shape[1] else 0
        error = load_complex(model.error_spectrum, k)
        whitening = 1.0 / sqrt(load(model.noise, k) + power(error))
        for row, echo in ((0, soft), (1, hard), (2, even), (_CURVES, linear)):
            store(speaker.echoes, (row, k), echo * whitening)
        # Doubled, as the error fills half of its window and the echoes all of theirs.
        store(speaker.echoes, (_CURVES + 1, k), error * (whitening * 2.0))


@routine
def _solve(speaker: Loudspeaker) -> None:
    """One Gauss-Newton step. The linear echo is projected out, as the filter tracks its gain."""
    batch, equations, information = speaker.batch, speaker.equations, speaker.information
    linear, error = _CURVES, _CURVES + 1
    for row in range(_CURVES):
        projection = batch[row, linear] / (batch[linear, linear] + 1e-6)
        for column in range(_CURVES):
            increment = (
                batch[min(row, column), max(row, column)] - projection * batch[column, linear]
            )
            information[row, column] = _FORGETTING * information[row, column] + increment + 1e-12
            equations[row, column] = information[row, column]
        equations[row, row] = _DIAGONAL_LOADING * equations[row, row] + _REGULARISATION
        equations[row, _CURVES] = batch[row, error] - projection * batch[linear, error]
    for pivot in range(_CURVES):
        for row in range(_CURVES):
            if row != pivot:
                factor = equations[row, pivot] / equations[pivot, pivot]
                for column in range(_CURVES + 1):
                    equations[row, column] -= factor * equations[pivot, column]
    for row in range(_CURVES):
        mix = speaker.mix[row] + equations[row, _CURVES] / equations[row, row]
        speaker.mix[row] = mix if abs(mix) < _MAX_MIX else 0.0
    for row in range(_CURVES + 2):
        for column in range(_CURVES + 2):
            batch[row, column] = 0.0


def warm_start(speaker: Loudspeaker, level: float, mix: Array) -> None:
    state = speaker.scalars[0]
    state.level, state.mean_rms = level, WARM_WEIGHT * level
    state.mean_power = state.mean_rms * level
    speaker.mix[...] = mix
