"""While a path is new, the filter also learns again from frames that it has already heard.

One update takes only part of what a frame of speech can teach, because neighbouring frames are so
alike. Going back to earlier ones, in random order, makes the first seconds about 3 dB cleaner.
"""

from typing import NamedTuple

import numpy as np

from aec.filters.partitioned import (
    FarSpectra,
    Partitioned,
    adapt,
    constrain,
    make_partitioned,
    predict,
    score_error,
)
from aec.kernels.jit import routine
from aec.kernels.maths import copy, next_random
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.kernels.transform import Transform
from aec.settings import Settings

# Half a second; a longer memory gained nothing.
PAST_FRAMES = 48

_MIC, _BELIEFS, _NOISE = range(3)
# Frames of far-end sound for which a path counts as new, and the extra updates in each.
_NEW_FRAMES = 200.0
_LEAST_ACTIVITY = 0.25  # pauses count too, so that the extra work always ends
_UPDATES = 2
_FEWEST_FRAMES = 5
_STEP = 1.5
# A frame heard before adds little certainty.
_CREDIT = 0.05


class Rehearsal(NamedTuple):
    steady: Partitioned  # these share only their weights and uncertainty with the real filters
    agile: Partitioned
    past: Array  # (slot, mic or beliefs or noise, sample or bin): in step with the far end's ring
    scalars: Scalars


def make_rehearsal(settings: Settings, steady: Partitioned, agile: Partitioned) -> Rehearsal:
    spare = make_partitioned(settings)
    return Rehearsal(
        spare._replace(weights=steady.weights, uncertainty=steady.uncertainty),
        spare._replace(weights=agile.weights, uncertainty=agile.uncertainty),
        zeros(settings.partitions + PAST_FRAMES, 3, settings.frame),
        # `known` counts the latest frames that are in `past` and belong to the present path.
        scalars(known=0, frames_left=0.0, seed=1),
    )


@routine
def begin_rehearsal(rehearsal: Rehearsal) -> None:
    rehearsal.scalars[0].frames_left = _NEW_FRAMES


@routine
def remember(rehearsal: Rehearsal, slot: int, mic: Array, model: Partitioned) -> None:
    """Keep the frame that `model` has just scored."""
    copy(mic, rehearsal.past[slot, _MIC])
    copy(model.beliefs, rehearsal.past[slot, _BELIEFS])
    copy(model.noise, rehearsal.past[slot, _NOISE])
    rehearsal.scalars[0].known = min(rehearsal.scalars[0].known + 1, PAST_FRAMES)


@routine
def rehearse(
    rehearsal: Rehearsal,
    model: Partitioned,
    far: FarSpectra,
    prior: Array,
    transform: Transform,
    activity: float,
) -> None:
    """Give `model`, one of the rehearsal's two, its extra updates if the path is still new."""
    now = rehearsal.scalars[0]
    if now.frames_left <= 0.0 or now.known < _FEWEST_FRAMES:
        return
    now.frames_left -= max(activity, _LEAST_ACTIVITY)
    for _ in range(_UPDATES):
        now.seed = next_random(now.seed)
        slot = (far.scalars[0].newest + 1 + now.seed % (now.known - 1)) % len(rehearsal.past)
        frame = rehearsal.past[slot]
        predict(model, far, slot, transform, frame[_MIC])
        copy(frame[_NOISE], model.noise)
        model.robust.scalars[0].scale = 0.0
        score_error(model, transform, frame[_BELIEFS])
        adapt(model, far, slot, prior, _STEP, _CREDIT, 0.0, 0.0, np.inf)
        constrain(model, transform)
