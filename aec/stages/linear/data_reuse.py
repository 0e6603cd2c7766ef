"""Data reuse: while the filter converges, it also adapts again on stored frames.

Neighbouring frames of speech are strongly correlated, so one update uses only part of a frame's
information. Repeating earlier frames in random order gains about 3 dB in the first seconds.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, next_random
from aec.kernels.odft import Transform
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings
from aec.stages.linear.far_spectra import FarSpectra
from aec.stages.linear.kalman_filter import (
    KalmanFilter,
    adapt,
    constrain,
    make_kalman_filter,
    predict,
    rescore_error,
    subtract_echo,
)
from aec.stages.linear.tap_prior import TapPrior

# Stored frames (480 ms); a longer history gained nothing.
PAST_FRAMES = 48

_MIC, _ROBUST_WEIGHTS, _NOISE = range(3)
# Reuse lasts for this many frames of far-end activity (2 s), about the time of first convergence.
_REUSE_FRAMES = 200.0
_MIN_ACTIVITY = 0.25  # a frame in a pause counts as this much, so reuse ends within 8 s
_UPDATES = 2  # extra ones per frame; by trial, against their cost
_MIN_STORED_FRAMES = 5  # 50 ms: with fewer, the same frame would be repeated too often
_STEP = 1.5  # by trial: a little under that of a new frame (see dual_filter.py)
# A repeated frame holds little new information, so it hardly lowers the uncertainty. By trial.
_COVARIANCE_GAIN = 0.05


class DataReuse(NamedTuple):
    main: KalmanFilter  # these two alias the weights and uncertainty of the real filters
    shadow: KalmanFilter
    past: Array  # a ring with the slots of `FarSpectra`: (slot, mic or weights or noise, index)
    unit_gains: Array  # (part, bin): the band gains of a past frame are not kept
    scalars: Scalars


def make_data_reuse(settings: Settings, main: KalmanFilter, shadow: KalmanFilter) -> DataReuse:
    spare = make_kalman_filter(settings)
    return DataReuse(
        spare._replace(weights=main.weights, uncertainty=main.uncertainty),
        spare._replace(weights=shadow.weights, uncertainty=shadow.uncertainty),
        zeros(settings.partitions + PAST_FRAMES, 3, settings.frame),
        constant([np.ones(settings.frame), np.zeros(settings.frame)]),
        # `stored` counts the latest frames that are in `past` and belong to the present path.
        scalars(stored=0, frames_left=0.0, seed=1),
    )


@routine
def begin_reuse(reuse: DataReuse) -> None:
    reuse.scalars[0].frames_left = _REUSE_FRAMES


@routine
def discard_frames(reuse: DataReuse) -> None:
    """Discard the stored frames, because they belong to another echo path."""
    reuse.scalars[0].stored = 0


@routine
def store_frame(reuse: DataReuse, slot: int, mic: Array, model: KalmanFilter) -> None:
    """Store the frame that `model` has just scored, unless reuse has ended."""
    if reuse.scalars[0].frames_left <= 0.0:
        discard_frames(reuse)
        return
    copy(mic, reuse.past[slot, _MIC])
    copy(model.robust_weights, reuse.past[slot, _ROBUST_WEIGHTS])
    copy(model.noise, reuse.past[slot, _NOISE])
    reuse.scalars[0].stored = min(reuse.scalars[0].stored + 1, PAST_FRAMES)


@routine
def reuse_frames(
    reuse: DataReuse,
    model: KalmanFilter,
    far: FarSpectra,
    prior: TapPrior,
    transform: Transform,
    activity: float,
) -> None:
    """Run the extra updates on `model`, which is `reuse.main` or `reuse.shadow`."""
    state = reuse.scalars[0]
    if state.frames_left <= 0.0 or state.stored < _MIN_STORED_FRAMES:
        return
    state.frames_left -= max(activity, _MIN_ACTIVITY)
    for _ in range(_UPDATES):
        state.seed = next_random(state.seed)
        slot = (far.scalars[0].newest + 1 + state.seed % (state.stored - 1)) % len(reuse.past)
        frame = reuse.past[slot]
        predict(model, far, slot, prior, transform, reuse.unit_gains)
        subtract_echo(model, frame[_MIC])
        rescore_error(model, transform, frame[_ROBUST_WEIGHTS], frame[_NOISE])
        adapt(model, far, slot, prior, _STEP, _COVARIANCE_GAIN, 0.0, 0.0, np.inf)
        constrain(model, transform)
