"""The stream of training batches: calls are simulated as they are needed, and used a few times.

A call follows from the seed and its number alone, and so does the order in which calls are used. So
a checkpoint needs only the position in that order, and no audio.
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

# Simulating a call costs more CPU than training on it once, so each is used this often.
USES_PER_CALL = 8
# New calls between two uses of one call, which is about 200 steps. The buffer then takes 2 GB.
_CALLS_BETWEEN_USES = 30
# Calls in progress. A batch takes the next segment of a few, so that successive batches differ.
_SLOTS = 8 * BATCH_CLIPS
_CALL_SECONDS, _CALL_PROBABILITIES = (8, 12, 18, 36), (0.15, 0.45, 0.3, 0.1)
# Each use of a call is at other levels. These are standard deviations, in octaves of power (3 dB).
_MIC_OCTAVES, _FAR_OCTAVES = 2.0, 1.5


class Stream(IntEnum):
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
        rng = Stream.CALL.rng(seed, number)
        seconds = rng.choice(_CALL_SECONDS, p=_CALL_PROBABILITIES)
        return draw_example(rng, corpus, smallest_weights(), seconds)

    return simulate


def call_number(use: int) -> int:
    """The call for each use. Every `USES_PER_CALL` uses take one new call and older ones."""
    oldest, place = divmod(use, USES_PER_CALL)
    return oldest + place * _CALLS_BETWEEN_USES


class Position(torch.nn.Module):
    """How far training has come in the stream. It is a module so that it is saved like one."""

    uses: Tensor  # (slot,): which use of a call each slot holds
    segments_done: Tensor  # (slot,)
    states: Tensor  # (slot, value): the network's recurrent state, in half precision to save space

    def __init__(self, state_size: int) -> None:
        super().__init__()
        self.register_buffer("uses", torch.arange(_SLOTS))
        self.register_buffer("segments_done", torch.zeros(_SLOTS, dtype=torch.int64))
        self.register_buffer("states", torch.zeros(_SLOTS, state_size, dtype=torch.float16))


class ReplayBuffer:
    def __init__(
        self, simulate: Callable[[int], np.ndarray], seed: int, position: Position
    ) -> None:
        self._simulate, self._seed, self._states = simulate, seed, position.states
        self._uses, self._segments_done = position.uses.numpy(), position.segments_done.numpy()
        self._calls: dict[int, np.ndarray] = {}
        self._chosen = np.arange(BATCH_CLIPS)

    def draw(self, step: int) -> tuple[Batch, Tensor]:
        """The batch for `step`, and the recurrent state after each clip's previous segment."""
        self._chosen = Stream.SLOTS.rng(self._seed, step).choice(_SLOTS, BATCH_CLIPS, replace=False)
        segments = [self._next_segment(slot) for slot in self._chosen.tolist()]
        octaves = [
            Stream.LEVELS.rng(self._seed, use).normal(0, [_MIC_OCTAVES, _FAR_OCTAVES])
            for use in self._uses[self._chosen]
        ]
        self._drop_finished_calls()
        return make_batch(segments, np.array(octaves)), self._states[self._chosen].float()

    def keep_state(self, state: Tensor) -> None:
        """Store the recurrent state in which the last batch ended."""
        self._states[self._chosen] = state.half()

    def _next_segment(self, slot: int) -> np.void:
        if self._segments_done[slot] >= len(self._call_in(slot)):
            self._uses[slot], self._segments_done[slot] = self._uses.max() + 1, 0
        self._segments_done[slot] += 1
        return self._call_in(slot)[self._segments_done[slot] - 1]

    def _call_in(self, slot: int) -> np.ndarray:
        number = call_number(int(self._uses[slot]))
        if number not in self._calls:
            self._calls[number] = self._simulate(number)
        return self._calls[number]

    def _drop_finished_calls(self) -> None:
        oldest_to_come = (self._uses.max() + 1) // USES_PER_CALL
        in_progress = set(map(call_number, self._uses.tolist()))
        self._calls = {
            number: call
            for number, call in self._calls.items()
            if number >= oldest_to_come or number in in_progress
        }
