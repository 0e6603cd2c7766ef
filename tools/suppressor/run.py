"""A training run: its schedule, and all the state that its checkpoint holds."""

import copy
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from aec.files.atomic import replacing
from aec.stages.postfilter.features import FEATURE_SET
from tools.suppressor.call_stream import Position
from tools.suppressor.model import Model, Sizes
from tools.suppressor.muon import Muon

_WARM_UP_STEPS = 100
# Of a phase: in these last steps, the learning rate falls linearly to zero. At the peak rate, the
# loss hardly falls after the first tenth.
DECAY_FRACTION = 0.8
_TUNING_LEARNING_RATE_SCALE = 0.25
# Tuned weights keep more words, but take echo for a voice more often. The result lies between.
_UNTUNED_WEIGHT = 0.3
_WEIGHT_DECAY, _MAX_GRADIENT_NORM = 0.03, 1.0
# Per step. The weights that are exported are a running mean, which is usable before the decay.
_AVERAGE_SMOOTHING = 0.005
_MIN_MUON_ROWS = 17  # a matrix with fewer has too few directions to orthogonalise; Adam trains it


@dataclass(frozen=True)
class Schedule:
    """Two phases, training and then tuning. Each has a warm-up, a constant part and a decay."""

    steps: int = 60_000
    tuning_steps: int = 2_000
    learning_rate: float = 4e-3

    @property
    def last_step(self) -> int:
        return self.steps + self.tuning_steps

    def learning_rate_at(self, step: int) -> float:
        """Steps count from 1."""
        peak, length = self.learning_rate, self.steps
        if step > self.steps:
            peak, length = peak * _TUNING_LEARNING_RATE_SCALE, self.tuning_steps
            step -= self.steps
        return peak * min(step / _WARM_UP_STEPS, 1, (1 - (step - 1) / length) / DECAY_FRACTION)


class Run:
    def __init__(self, schedule: Schedule, seed: int, start: Model | None = None) -> None:
        """Without `start`, the weights are random."""
        self.schedule, self.seed, self.steps_done = schedule, seed, 0
        self.reports: list[str] = []
        torch.manual_seed(seed)
        self.model = start or Model(Sizes())
        self.position = Position(self.model.state_size)
        self._average = copy.deepcopy(self.model)
        self._untuned: dict[str, Tensor] = {}
        matrices = [w for w in self.model.weights.values() if len(w) >= _MIN_MUON_ROWS]
        others = [p for p in self.model.parameters() if not any(p is w for w in matrices)]
        adam = torch.optim.Adam(others, betas=(0.9, 0.98), fused=True)
        self._optimisers = Muon(matrices, _WEIGHT_DECAY), adam
        self._parts: list[torch.nn.Module | torch.optim.Optimizer]
        self._parts = [self.model, self._average, self.position, *self._optimisers]

    @property
    def tuning(self) -> bool:
        """Whether the next step is one of tuning."""
        return self.steps_done >= self.schedule.steps

    def reschedule(self, schedule: Schedule) -> None:
        if self._untuned and schedule.steps != self.schedule.steps:
            raise ValueError("tuning has begun, so the number of steps before it cannot change")
        if self.steps_done > (schedule.last_step if self._untuned else schedule.steps):
            raise ValueError(f"the run has done {self.steps_done} steps, so it cannot end sooner")
        self.schedule = schedule

    def step(self, loss: Tensor) -> None:
        if self.tuning and not self._untuned:
            self._untuned = copy.deepcopy(self._average.state_dict())
        self.steps_done += 1
        self.model.zero_grad()
        loss.backward()
        parameters = list(self.model.parameters())
        if not torch.nn.utils.clip_grad_norm_(parameters, _MAX_GRADIENT_NORM).isfinite():
            # Raising would stop the run for good, because resuming draws the same batch again.
            warnings.warn(
                f"step {self.steps_done} is skipped: its gradient is not finite", stacklevel=1
            )
            return
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = self.schedule.learning_rate_at(self.steps_done)
            optimiser.step()
        smoothing = max(_AVERAGE_SMOOTHING, min(10 / self.steps_done, 1))
        for average, values in zip(self._average.parameters(), parameters, strict=True):
            average.data.lerp_(values.data, smoothing)

    def export(self) -> dict[str, np.ndarray]:
        """The arrays of a weights file, from the run so far."""
        result = copy.deepcopy(self._average)
        for name, untuned in self._untuned.items():
            result.get_parameter(name).data.lerp_(untuned, _UNTUNED_WEIGHT)
        return result.export()

    def save(self, path: Path) -> None:
        stored = {
            "feature_set": FEATURE_SET,
            "schedule": asdict(self.schedule),
            "seed": self.seed,
            "steps_done": self.steps_done,
            "reports": self.reports,
            "untuned": self._untuned,
            "parts": [part.state_dict() for part in self._parts],
        }
        with replacing(path) as temporary, temporary.open("wb") as file:
            torch.save(stored, file)

    @classmethod
    def load(cls, path: Path) -> "Run":
        stored = torch.load(path, weights_only=True)
        if stored["feature_set"] != FEATURE_SET:
            raise ValueError(f"{path} was not trained for feature set {FEATURE_SET}")
        run = cls(Schedule(**stored["schedule"]), stored["seed"])
        run.steps_done, run.reports = stored["steps_done"], stored["reports"]
        run._untuned = stored["untuned"]
        for part, state in zip(run._parts, stored["parts"], strict=True):
            part.load_state_dict(state)
        return run
