"""Tells from the audio alone whether a signal holds an echo of the far end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aec.files.source import resampled
from aec.recordings.matching import (
    LASTING_SCORE,
    MATCH_SCORE,
    Agreement,
    agreement,
    sustained_fraction,
)
from aec.recordings.narrowband import HOPS_PER_S, OVERHANG, mono, spectral_changes
from aec.report.log import ROWS_PER_S
from aec.stages.alignment.correlation import RATE

_COMPARED_S = 2
_MAX_LEAD_HOPS = 4  # 40 ms: what precedes the far end by more is its source, and not its echo


class Resemblance(NamedTuple):
    """`last_second` has the agreement at each delay, to be summed over a longer time."""

    is_clear: bool
    last_second: Agreement


def compare_with_far(
    heard: Sequence[np.ndarray], far: Sequence[np.ndarray], sample_rate: int, max_delay_s: int
) -> Resemblance:
    """Whether the last 2 s of `heard` match `far` at some delay. Both are rows of 100 ms."""
    own = _changes(heard, sample_rate, _COMPARED_S)
    played = _changes(far, sample_rate, _COMPARED_S + max_delay_s + 1, padding_s=1)
    delays = max_delay_s * HOPS_PER_S + _MAX_LEAD_HOPS
    by_second = [x[:, :delays] for x in agreement(own, played)]
    scores = Agreement(*(x.sum(axis=0) for x in by_second)).scores
    best, aligned = scores.max(), played[int(scores.argmax()) :][: len(own)]
    is_clear = bool(best > MATCH_SCORE and best * sustained_fraction(own, aligned) > LASTING_SCORE)
    return Resemblance(is_clear, Agreement(*(x[-1] for x in by_second)))


def _changes(
    rows: Sequence[np.ndarray], sample_rate: int, duration_s: int, padding_s: int = 0
) -> np.ndarray:
    """The spectral changes of the last `duration_s`, once `padding_s` of silence is appended."""
    signal = mono(np.concatenate(rows[-(duration_s + 1) * ROWS_PER_S :]))
    narrow = np.concatenate(list(resampled([signal], 1, sample_rate, RATE)))[:, 0]
    count = duration_s * RATE + OVERHANG
    narrow = np.pad(narrow, (count, padding_s * RATE))[-count:]
    return spectral_changes(narrow)[: duration_s * HOPS_PER_S]
