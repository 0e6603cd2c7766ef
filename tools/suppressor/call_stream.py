"""The stream of training batches: calls are simulated as they are needed, and used once.

A call that is used again is soon learned by heart. Its leaks and dropouts then give no gradient,
though other calls still have them.

A call follows from the seed and its number alone. So a checkpoint needs only the numbers of the
calls in progress, and no audio.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from aec.stages.postfilter.network import Weights, pack_weights
from tools.simulation.corpus import Corpus
from tools.suppressor.batches import BATCH_CLIPS, Batch, make_batch
from tools.suppressor.examples import draw_example
from tools.suppressor.model import SMALLEST, Model

# Calls in progress. A batch takes the next segment of a few, so that successive batches differ.
_SLOTS = 8 * BATCH_CLIPS
_CALL_SECONDS, _CALL_PROBABILITIES = (8, 12, 18, 36), (0.15, 0.45, 0.3, 0.1)
# The network gets each call at other levels: standard deviations, in octaves of power (3 dB).
_MIC_OCTAVES, _FAR_OCTAVES = 2.0, 1.5


class Purpose(IntEnum):
    """Keeps the random numbers for different purposes independent."""

    CALL, LEVELS, SLOTS, VALIDATION = range(4)

    def rng(self, seed: int, index: int) -> Generator:
        return np.random.default_rng([seed, self, index])


@cache
def smallest_weights() -> Weights:
    """All zero, for the simulation, which needs only the network's inputs."""
    arrays = Model(SMALLEST).export()
    return pack_weights(
        arrays | {name: 0 * arrays[name] for name in arrays.keys() - {"feature_set"}}
    )


def simulator(corpus: Corpus, seed: int) -> Callable[[int], np.ndarray]:
    """A function from a call's number to its segments."""

    def simulate(number: int) -> np.ndarray:
        rng = Purpose.CALL.rng(seed, number)
        seconds = rng.choice(_CALL_SECONDS, p=_CALL_PROBABILITIES)
        return draw_example(rng, corpus, smallest_weights(), seconds)

    return simulate


class Position(torch.nn.Module):
    """How far training has come in the stream. It is a module so that it is saved like one."""

    numbers: Tensor  # (slot,): of the call that each slot holds
    segments_done: Tensor  # (slot,)
    states: Tensor  # (slot, value): the network's recurrent state, in half precision to save space

    def __init__(self, state_size: int) -> None:
        super().__init__()
        self.register_buffer("numbers", torch.arange(_SLOTS))
        self.register_buffer("segments_done", torch.zeros(_SLOTS, dtype=torch.int64))
        self.register_buffer("states", torch.zeros(_SLOTS, state_size, dtype=torch.float16))


class CallStream:
    def __init__(
        self, simulate: Callable[[int], np.ndarray], seed: int, position: Position
    ) -> None:
        self._simulate, self._seed, self._states = simulate, seed, position.states
        self._numbers = position.numbers.numpy()
        self._segments_done = position.segments_done.numpy()
        self._calls: dict[int, np.ndarray] = {}  # by slot
        self._chosen = np.arange(BATCH_CLIPS)

    def draw(self, step: int) -> tuple[Batch, Tensor]:
        """The batch for `step`, and the recurrent state after each clip's previous segment."""
        self._chosen = Purpose.SLOTS.rng(self._seed, step).choice(
            _SLOTS, BATCH_CLIPS, replace=False
        )
        segments = [self._next_segment(slot) for slot in self._chosen.tolist()]
        octaves = [
            Purpose.LEVELS.rng(self._seed, number).normal(0, [_MIC_OCTAVES, _FAR_OCTAVES])
            for number in self._numbers[self._chosen]
        ]
        return make_batch(segments, np.array(octaves)), self._states[self._chosen].float()

    def keep_state(self, state: Tensor) -> None:
        """Store the recurrent state in which the last batch ended."""
        self._states[self._chosen] = state.half()

    def _next_segment(self, slot: int) -> np.void:
        if slot not in self._calls:
            self._calls[slot] = self._simulate(int(self._numbers[slot]))
        segment = self._calls[slot][self._segments_done[slot]]
        self._segments_done[slot] += 1
        if self._segments_done[slot] == len(self._calls[slot]):
            self._numbers[slot], self._segments_done[slot] = self._numbers.max() + 1, 0
            del self._calls[slot]
        return segment
