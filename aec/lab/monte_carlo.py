"""Mean NMSD over seeded runs, on all cores, with the same result on any number of them."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeVar

import numba
import numpy as np

from aec.filters.adaptive import AdaptiveFilter
from aec.filters.recursion import GROUP, Probe, State, adapt_runs
from aec.lab.scenario import Scenario, draw

# A batch is a thread's unit of work. Its size never depends on the number of threads, and the
# batches are summed in order, so rounding does not either.
_BATCH_SAMPLES = 150_000

Item = TypeVar("Item")
Result = TypeVar("Result")


class Filter(Protocol):
    """What an algorithm needs in order to be compared."""

    mu: float

    @property
    def weights(self) -> np.ndarray: ...

    def update(self, x: Any, d: Any) -> Any: ...


class TrialBatch(NamedTuple):
    """A run in each row. `x` starts with a delay line's worth of earlier samples."""

    x: np.ndarray
    d: np.ndarray


def mean_nmsd(
    scenario: Scenario,
    filters: Sequence[Filter],
    runs: int,
    seed: int,
    stride: int,
    advance: Callable[[float], None] | None = None,
) -> np.ndarray:
    """For each filter, the mean ratio after 0, stride, 2·stride... updates.

    All filters meet the same runs. `advance` is told each fraction of the work as it is done.
    """

    def work(numbers: range) -> np.ndarray:
        batch = draw_batch(scenario, numbers, seed)
        return np.array([summed_nmsd(scenario, one, batch, stride) for one in filters])

    batches = split_runs(scenario, runs) if filters else []
    total = np.zeros((len(filters), len(range(0, scenario.samples, stride))))
    for numbers, part in zip(batches, in_parallel(work, batches), strict=True):
        total += part / runs
        if advance:
            advance(len(numbers) / runs)
    return total


def split_runs(scenario: Scenario, runs: int) -> list[range]:
    """The run numbers of each batch."""
    size = max(1, _BATCH_SAMPLES // scenario.samples)
    return [range(start, min(start + size, runs)) for start in range(0, runs, size)]


def draw_batch(scenario: Scenario, numbers: range, seed: int) -> TrialBatch:
    """The runs with these numbers, each with its delay line full at the first sample."""
    trials = [draw(scenario, np.random.default_rng([seed, n]), scenario.taps) for n in numbers]
    return TrialBatch(np.array([t.x for t in trials]), np.array([t.d for t in trials]))


def summed_nmsd(
    scenario: Scenario, prototype: Filter, batch: TrialBatch, stride: int
) -> np.ndarray:
    """‖w - path‖²/‖path‖² summed over a batch; infinite once a run has diverged."""
    paths = np.array([scenario.path, *scenario.changes.values()])
    points = np.arange(0, scenario.samples, stride)
    index = np.searchsorted(np.array(list(scenario.changes), int), points, side="right")
    total = np.zeros(len(points))
    if _is_compiled(prototype):
        probe = Probe(paths[:, ::-1].copy(), index, stride, total)
        state, errors = State.zero(scenario.taps), np.empty(scenario.samples)
        x = np.pad(batch.x, [(0, 0), (GROUP, GROUP)])
        adapt_runs(prototype._rule, state, x, batch.d, errors, probe)  # type: ignore[attr-defined]
    else:
        for x, d in zip(*batch, strict=True):
            total += _deviations(copy.deepcopy(prototype), x, d, paths, index, stride)
    return np.where(np.isnan(total), np.inf, total) / np.sum(paths**2, axis=1)[index]


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on as many threads as NUMBA_NUM_THREADS allows: by default, one per core."""
    pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C need not wait for the queue


def _is_compiled(prototype: Filter) -> bool:
    return type(prototype).update is AdaptiveFilter.update


def _deviations(
    fresh: Filter, x: np.ndarray, d: np.ndarray, paths: np.ndarray, index: np.ndarray, stride: int
) -> np.ndarray:
    taps = paths.shape[1]
    fresh.update(x[:taps], np.zeros(taps))  # fills the delay line; with no error, nothing is learnt
    deviations = np.empty(len(index))
    for point, row in enumerate(index):
        deviations[point] = np.sum((fresh.weights - paths[row]) ** 2)
        part = slice(point * stride, (point + 1) * stride)
        fresh.update(x[taps:][part], d[part])
    return deviations
