"""Feeds the examples from `simulate` to training, with only a few shards in memory at a time."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from tools.suppressor.simulate import FEATURE_STEPS, LOWEST_POWER_DB, POWER_STEP_DB

# The calls of this many shards are shuffled together.
_SHARDS_AT_ONCE = 7

Piece = tuple[np.ndarray, np.ndarray]  # features and powers


def batches(
    shards: list[Path], size: int, rng: Generator
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Endless features, powers in dB, and which rows carry on from the batch before."""
    calls = _calls(shards, rng)
    rows: list[deque[Piece]] = [deque() for _ in range(size)]
    while True:
        carries_on = torch.tensor([bool(row) for row in rows])
        rows = [row or next(calls) for row in rows]
        features, powers = zip(*(row.popleft() for row in rows), strict=True)
        yield (
            torch.from_numpy(np.stack(features)).bfloat16() / FEATURE_STEPS,
            torch.from_numpy(np.stack(powers)).float() * POWER_STEP_DB + LOWEST_POWER_DB,
            carries_on,
        )


def _calls(shards: list[Path], rng: Generator) -> Iterator[deque[Piece]]:
    while True:
        order = rng.permutation(len(shards))
        for group in np.array_split(order, max(len(shards) // _SHARDS_AT_ONCE, 1)):
            calls = [call for index in group for call in _read(shards[index])]
            yield from (calls[index] for index in rng.permutation(len(calls)))


def _read(path: Path) -> list[deque[Piece]]:
    calls: list[deque[Piece]] = []
    with np.load(path) as shard:
        for features, powers, start in zip(
            shard["features"], shard["powers"], shard["starts"], strict=True
        ):
            if start:
                calls.append(deque())
            calls[-1].append((features, powers))
    return calls
