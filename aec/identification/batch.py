"""Identifies a path with the batch fit of `aec.recordings`, which takes any excitation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aec.identification.decay import audible_span
from aec.identification.excerpt import Excerpt
from aec.identification.fit import Snapshot
from aec.limits import DEFAULT_GAMMA
from aec.recordings.path_fit import ROUNDS, Cost, fit_rounds


class Fitted(NamedTuple):
    """The last of `history` is the path. `untrimmed` also has the lags that hold only noise."""

    history: list[Snapshot]
    untrimmed: Snapshot


def fit_batch(
    excerpt: Excerpt, lags: range, epsilon: float | None, progress: Callable[[float], None]
) -> Fitted:
    """Fit all `lags`, and then again those that hold more of the path than of noise.

    The first fit shrinks no lag more than another, so that its decay and noise floor are true.
    """
    rate, mic = excerpt.sample_rate, excerpt.mic.astype(np.float32)
    history = [Snapshot(0, lags.start, np.zeros((len(lags), excerpt.far.shape[1]), np.float32))]

    def fit(lags: range, *, shrink_tail: bool) -> Snapshot:
        far = excerpt.far[excerpt.lead_in - lags[-1] : len(excerpt.far) - lags.start]
        far = np.ascontiguousarray(far.T, np.float32)
        for taps in fit_rounds(mic, far, rate, Cost(DEFAULT_GAMMA, epsilon), shrink_tail):
            progress(len(history) / (2 * ROUNDS))
            history.append(Snapshot(len(history) * len(mic), lags.start, taps.T))
        return history[-1]

    untrimmed = fit(lags, shrink_tail=False)
    span = audible_span(untrimmed.weights, rate)
    fit(lags[span.start : span.stop], shrink_tail=True)
    return Fitted(history, untrimmed)
