"""Decides whether someone speaks at the microphone, from the network's probability alone."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars

# A CUSUM: a voice is declared once this much probability has built up over the threshold.
# `python -m tools.benchmark barge-in` gives the curve from which these are a point.
THRESHOLD, EVIDENCE = 0.7, 1.5
_HANGOVER_FRAMES = 25  # the gaps between words


class NearEnd(NamedTuple):
    threshold: float
    evidence_needed: float
    scalars: Scalars


def make_near_end(threshold: float = THRESHOLD, evidence: float = EVIDENCE) -> NearEnd:
    return NearEnd(threshold, evidence, scalars(probability=0.0, evidence=0.0, hangover_frames=0))


@routine
def judge_near_end(near_end: NearEnd, probability: float) -> None:
    state, needed = near_end.scalars[0], near_end.evidence_needed
    state.probability = probability
    state.evidence = min(max(state.evidence + probability - near_end.threshold, 0.0), needed)
    if state.evidence >= needed:
        state.hangover_frames = _HANGOVER_FRAMES
    state.hangover_frames = max(state.hangover_frames - 1, 0)
