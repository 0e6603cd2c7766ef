"""Feeds the examples to training, from files that are mapped and not read."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from aec.stages.postfilter import features
from aec.stages.postfilter.bands import GROUP_BANDS
from tools.suppressor.examples import FEATURE_STEPS

# Many calls are under way at once, so that one batch has little in common with the last.
_CALLS_PER_ROW = 12
# Each call is heard at other levels every time, by this many octaves of power.
_MIC_OCTAVES, _FAR_OCTAVES = 2.0, 1.5
_DENOISED_EVERY = 4  # of a batch's clips; the others are heard with the gains that keep the noise


class Batch(NamedTuple):
    rows: Tensor  # (frame, clip, group, row and band)
    figures: Tensor  # (frame, clip, figure)
    targets: Tensor  # (row, frame, clip, group, band), as stored
    near: Tensor  # (frame, clip)
    sounds: Tensor  # (clip, sound, sample), as stored
    state: Tensor  # (clip, value): the network's, as the piece before left it

    @property
    def denoised(self) -> Tensor:
        return torch.arange(len(self.sounds)) % _DENOISED_EVERY == 0


class Batches:
    def __init__(self, shards: list[Path], size: int, state_size: int, rng: Generator) -> None:
        self._size, self._rng = size, rng
        self._calls = [
            call
            for pieces in (np.asarray(np.load(path, mmap_mode="r")) for path in shards)
            for call in np.split(pieces, np.flatnonzero(pieces["first"])[1:])
        ]
        self._queue: list[int] = []
        count = size * _CALLS_PER_ROW
        # Cut short at first, so that not all begin and end together.
        self._rests = [self._next_call()[: rng.integers(1, 12)] for _ in range(count)]
        self._octaves = np.zeros((count, 2), np.float32)
        self._states = torch.zeros(count, state_size)
        self._chosen = np.arange(size)

    def draw(self) -> Batch:
        self._chosen = self._rng.choice(len(self._rests), self._size, replace=False)
        pieces = []
        for slot in self._chosen:
            if not len(self._rests[slot]):
                self._rests[slot], self._states[slot] = self._next_call(), 0
                self._octaves[slot] = self._rng.normal(0, [_MIC_OCTAVES, _FAR_OCTAVES])
            pieces.append(self._rests[slot][0])
            self._rests[slot] = self._rests[slot][1:]

        def stacked(field: str, axis: int = 1) -> Tensor:
            return torch.from_numpy(np.stack([piece[field] for piece in pieces], axis))

        rows, figures = (
            stacked(name).float().mul_(1 / FEATURE_STEPS) for name in ("rows", "figures")
        )
        mic, far = torch.from_numpy(self._octaves[self._chosen]).T
        levels = torch.zeros(self._size, 1, features.ROWS, GROUP_BANDS)
        levels[:, :, features.ERROR] = mic[:, None, None]
        levels[:, :, features.FAR : features.MIC] = far[:, None, None, None]
        rows += levels.flatten(2) * features.LEVEL_SCALE
        figures[..., features.COUPLING] += (mic - far) * features.SCALAR_SCALE
        wanted = stacked("targets", 2), stacked("near"), stacked("sounds", 0)
        return Batch(rows, figures, *wanted, self._states[self._chosen])

    def carry(self, state: Tensor) -> None:
        """Keep the state in which the last batch ended."""
        self._states[self._chosen] = state

    def _next_call(self) -> np.ndarray:
        self._queue = self._queue or list(self._rng.permutation(len(self._calls)))
        return self._calls[self._queue.pop()]
