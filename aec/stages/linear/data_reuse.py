"""While a path is new, the filter also learns again from frames that it has already heard.

One update takes only part of what a frame of speech can teach, because neighbouring frames are so
alike. Going back to earlier ones, in random order, makes the first seconds about 3 dB cleaner.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, next_random
from aec.kernels.odft import Transform
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.linear.kalman_filter import (
    FarSpectra,
    KalmanFilter,
    adapt,
    constrain,
    make_kalman_filter,
    predict,
    score_error,
)

# Half a second; a longer memory gained nothing.
PAST_FRAMES = 48

_MIC, _ROBUST_WEIGHTS, _NOISE = range(3)
# Frames of far-end sound for which a path counts as new, and the extra updates in each.
_NEW_FRAMES = 200.0
_LEAST_ACTIVITY = 0.25  # pauses count too, so that the extra work always ends
_UPDATES = 2
_FEWEST_FRAMES = 5
_STEP = 1.5
# A frame heard before adds little certainty.
_COVARIANCE_GAIN = 0.05


class DataReuse(NamedTuple):
    main: KalmanFilter  # these share only their weights and uncertainty with the real filters
    shadow: KalmanFilter
    past: Array  # (slot, mic or weights or noise, sample or bin): in step with the far end
    scalars: Scalars


def make_data_reuse(settings: Settings, main: KalmanFilter, shadow: KalmanFilter) -> DataReuse:
    spare = make_kalman_filter(settings)
    return DataReuse(
        spare._replace(weights=main.weights, uncertainty=main.uncertainty),
        spare._replace(weights=shadow.weights, uncertainty=shadow.uncertainty),
        zeros(settings.partitions + PAST_FRAMES, 3, settings.frame),
        # `known` counts the latest frames that are in `past` and belong to the present path.
        scalars(known=0, frames_left=0.0, seed=1),
    )


@routine
def begin_reuse(reuse: DataReuse) -> None:
    reuse.scalars[0].frames_left = _NEW_FRAMES


@routine
def forget_frames(reuse: DataReuse) -> None:
    """The frames so far do not belong to the present path."""
    reuse.scalars[0].known = 0


def renumber_slots(reuse: DataReuse, newest: int) -> None:
    """Follow the far end's ring, whose slot `newest` becomes slot 0."""
    reuse.past[...] = np.roll(reuse.past, -newest, 0)


@routine
def remember(reuse: DataReuse, slot: int, mic: Array, model: KalmanFilter) -> None:
    """Keep the frame that `model` has just scored."""
    copy(mic, reuse.past[slot, _MIC])
    copy(model.robust_weights, reuse.past[slot, _ROBUST_WEIGHTS])
    copy(model.noise, reuse.past[slot, _NOISE])
    reuse.scalars[0].known = min(reuse.scalars[0].known + 1, PAST_FRAMES)


@routine
def reuse_frames(
    reuse: DataReuse,
    model: KalmanFilter,
    far: FarSpectra,
    prior: Array,
    transform: Transform,
    activity: float,
) -> None:
    """Give `model`, `reuse.main` or `reuse.shadow`, its extra updates if the path is still new."""
    state = reuse.scalars[0]
    if state.frames_left <= 0.0 or state.known < _FEWEST_FRAMES:
        return
    state.frames_left -= max(activity, _LEAST_ACTIVITY)
    for _ in range(_UPDATES):
        state.seed = next_random(state.seed)
        slot = (far.scalars[0].newest + 1 + state.seed % (state.known - 1)) % len(reuse.past)
        frame = reuse.past[slot]
        predict(model, far, slot, transform, frame[_MIC])
        copy(frame[_NOISE], model.noise)
        model.robust.scalars[0].scale = 0.0
        score_error(model, transform, frame[_ROBUST_WEIGHTS])
        adapt(model, far, slot, prior, _STEP, _COVARIANCE_GAIN, 0.0, 0.0, np.inf)
        constrain(model, transform)
