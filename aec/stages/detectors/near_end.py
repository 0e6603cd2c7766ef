"""Decides whether someone speaks at the microphone, from the network's probability alone."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars

# A CUSUM of the probability less the first figure declares a voice when it reaches the second:
# after 50 ms at the earliest. `python -m tools.benchmark barge-in` measures other pairs.
CUSUM_DRIFT, CUSUM_THRESHOLD = 0.7, 1.5
_HANGOVER_FRAMES = 25  # 250 ms: bridges the gaps between words
# Per frame, 1 s: the probability dips between syllables, and in a sibilant that overlaps echo.
_PROBABILITY_RELEASE = 0.99


class NearEnd(NamedTuple):
    cusum_drift: float
    cusum_threshold: float
    scalars: Scalars


def make_near_end(
    cusum_drift: float = CUSUM_DRIFT, cusum_threshold: float = CUSUM_THRESHOLD
) -> NearEnd:
    state = scalars(probability=0.0, held_probability=0.0, cusum=0.0, hangover_frames=0)
    return NearEnd(cusum_drift, cusum_threshold, state)


@routine
def detect_near_end(near_end: NearEnd, probability: float) -> None:
    state, threshold = near_end.scalars[0], near_end.cusum_threshold
    state.probability = probability
    state.held_probability = max(probability, state.held_probability * _PROBABILITY_RELEASE)
    state.cusum = min(max(state.cusum + probability - near_end.cusum_drift, 0.0), threshold)
    if state.cusum >= threshold:
        state.hangover_frames = _HANGOVER_FRAMES
    state.hangover_frames = max(state.hangover_frames - 1, 0)


@routine
def speaks_now(near_end: NearEnd) -> bool:
    """Whether this very frame holds a voice: the hangover does not count."""
    return near_end.scalars[0].cusum >= near_end.cusum_threshold


@routine
def voice_absence(near_end: NearEnd) -> float:
    """A weight from 0 to 1, which is near 1 only after a second or more without a voice."""
    return (1.0 - near_end.scalars[0].held_probability) ** 4
