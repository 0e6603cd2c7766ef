"""Simulates calls ahead of the training, in other processes."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from tools.simulation.corpus import Corpus
from tools.suppressor.call_stream import simulator

_CALLS_AHEAD = 60  # 45 steps and 400 MB: enough to even out calls of any length
_WORKERS = 2  # simulating takes longer than training, so one of them shares the training's core


@contextmanager
def prefetching(
    simulate: Callable[[int], np.ndarray], corpus: Path, decoded: Path, seed: int
) -> Iterator[Callable[[int], np.ndarray]]:
    """Yield a function that gives the same calls as `simulate`, most of them without waiting."""
    futures: dict[int, Future[np.ndarray]] = {}
    newest = -1

    def fetch(number: int) -> np.ndarray:
        nonlocal newest
        for later in range(max(newest, number) + 1, number + _CALLS_AHEAD + 1):
            futures[later], newest = pool.submit(_simulate, corpus, decoded, seed, later), later
        future = futures.pop(number, None)
        return simulate(number) if future is None or future.cancel() else future.result()

    pool = ProcessPoolExecutor(_WORKERS, multiprocessing.get_context("spawn"))
    try:
        yield fetch
    finally:
        pool.shutdown(cancel_futures=True)


def _simulate(corpus: Path, decoded: Path, seed: int, number: int) -> np.ndarray:
    return _simulator(corpus, decoded, seed)(number)


@cache
def _simulator(corpus: Path, decoded: Path, seed: int) -> Callable[[int], np.ndarray]:
    return simulator(Corpus(corpus, decoded), seed)
