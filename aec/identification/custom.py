"""Identifies a path with a filter that the user supplies, run with its own settings."""

from collections.abc import Callable

import numpy as np

from aec.identification.algorithms import FilterFactory
from aec.identification.excerpt import Excerpt
from aec.identification.fit import Snapshot, delayed_far

_SNAPSHOTS = 100


def fit_custom(
    excerpt: Excerpt, lags: range, make_filter: FilterFactory, progress: Callable[[float], None]
) -> list[Snapshot]:
    """One pass, with both signals divided by the far end's RMS level."""
    if (channels := excerpt.far.shape[1]) > 1:
        raise ValueError(f"a filter of your own takes one far channel, but far has {channels}")
    taps, adaptive = len(lags), make_filter(len(lags))
    if not (hasattr(adaptive, "update") and hasattr(adaptive, "weights")):
        raise TypeError("algorithm(taps) must return a filter with update(x, d) and weights")
    x = delayed_far(excerpt, 0, lags.start, taps)
    x, d = x / x.std(), excerpt.mic / x.std()
    adaptive.update(x[:taps], np.zeros(taps))  # fills the delay line
    history = [Snapshot(0, lags.start, np.zeros((taps, 1), np.float32))]
    length = -(-len(d) // _SNAPSHOTS)
    for start in range(0, len(d), length):
        stop = min(start + length, len(d))
        adaptive.update(x[taps + start : taps + stop], d[start:stop])
        weights = np.array(adaptive.weights, np.float64)
        if weights.shape != (taps,):
            raise ValueError(f"the filter's weights must have shape ({taps},), not {weights.shape}")
        if not np.all(np.abs(weights) < np.finfo(np.float32).max):
            seconds = stop / excerpt.sample_rate
            raise ValueError(f"the filter diverged within {seconds:.1f} s; lower its step size")
        history.append(Snapshot(stop, lags.start, weights.astype(np.float32)[:, None]))
        progress(stop / len(d))
    return history
