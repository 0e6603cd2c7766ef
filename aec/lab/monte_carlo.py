"""Means over seeded runs, on all cores, with the same result on any number of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba
import numpy as np

from aec.filters.adaptive import AdaptiveFilter
from aec.filters.affine_projection import APA
from aec.filters.rls import RLS
from aec.lab.scenario import Scenario, draw
from aec.lab.traces import Batch, Filter, trace

# A batch is a thread's unit of work. Its size never depends on the number of threads, and the
# batches are summed in order, so rounding does not either.
_BATCH_SAMPLES = 150_000

# Rough costs of one sample, in units of what one tap of LMS costs.
_COST_OF_SCORE = 50
_COST_OF_APA_TAP = 12
_COST_OF_RLS_TAP = 30
_COST_OF_PYTHON = 6000  # EchoCanceller's is about the same

Item = TypeVar("Item")
Result = TypeVar("Result")


def mean_traces(
    scenario: Scenario,
    filters: Sequence[Filter],
    runs: int,
    seed: int,
    stride: int,
    advance: Callable[[float], None] | None = None,
) -> np.ndarray:
    """For each filter, the rows of its `Trace`, averaged over the runs.

    All filters get the same runs. `advance` is told each fraction of the work as it is done.
    """

    def work(numbers: range) -> np.ndarray:
        batch = draw_batch(scenario, numbers, seed, stride)
        return np.array([trace(one, batch) for one in filters])

    batches = split_runs(scenario, runs) if filters else []
    total = np.zeros((len(filters), 3, len(range(0, scenario.samples, stride))))
    for numbers, part in zip(batches, in_parallel(work, batches), strict=True):
        total += part / runs
        if advance:
            advance(len(numbers) / runs)
    return total


def affordable_runs(filters: Iterable[Filter], samples: int, budget: float) -> int:
    """How many runs of the costliest filter fit `budget`, in tap updates of LMS; at least 1."""
    return max(1, int(budget / samples / max(map(_cost_per_sample, filters), default=1)))


def split_runs(scenario: Scenario, runs: int) -> list[range]:
    """The run numbers of each batch."""
    size = max(1, _BATCH_SAMPLES // scenario.samples)
    return [range(start, min(start + size, runs)) for start in range(0, runs, size)]


def draw_batch(scenario: Scenario, numbers: range, seed: int, stride: int) -> Batch:
    """The runs with these numbers, each with a path's length of input before its first sample."""
    trials = [draw(scenario, np.random.default_rng([seed, n]), scenario.taps) for n in numbers]
    x, d, clean_x, clean_d = map(np.array, zip(*trials, strict=True))
    paths = np.array([scenario.path, *scenario.changes.values()])
    return Batch(x, d, stride, clean_d, paths, tuple(scenario.changes), clean_x[:, : scenario.taps])


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on as many threads as NUMBA_NUM_THREADS allows: by default, one per core."""
    pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C need not wait for the queue


def _cost_per_sample(one: Filter) -> int:
    taps = len(getattr(one, "weights", ()))
    if isinstance(one, AdaptiveFilter):
        return _COST_OF_SCORE + taps
    if isinstance(one, APA | RLS):
        return taps * (_COST_OF_APA_TAP if isinstance(one, APA) else _COST_OF_RLS_TAP)
    return _COST_OF_PYTHON + taps
