"""Trains the network on a folder of examples."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from aec.files.atomic import replacing
from tools.suppressor.batches import Batches
from tools.suppressor.loss import losses
from tools.suppressor.model import Model
from tools.suppressor.muon import Muon
from tools.suppressor.output_loss import OutputLoss

_BATCH = 20
_WARM_UP_STEPS = 100
_DECAY_SHARE = 0.6  # of the steps: the learning rate is level until then, and falls to zero
_WEIGHT_DECAY = 0.03
_MAX_GRADIENT = 1.0
# The weights that are written are a running mean, which is better than the last at any step.
_AVERAGING_RATE = 0.005
_REPORT_STEPS = 500
_VALIDATION_BATCHES = 60

Losses = dict[str, Tensor]


class Plan(NamedTuple):
    name: str  # of its checkpoint
    steps: int
    learning_rate: float
    seed: int
    output_loss: OutputLoss
    term_weights: dict[str, float]  # 1 for a term that is not named


def train(model: Model, work: Path, out: Path, plan: Plan) -> None:
    """Carries on from the checkpoint in `work`, and writes `out` as it goes."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    matrices = [p for n, p in model.named_parameters() if "weight" in n and min(p.shape) > 16]
    others = [p for p in model.parameters() if not any(p is matrix for matrix in matrices)]
    optimisers = Muon(matrices, _WEIGHT_DECAY), torch.optim.Adam(others, betas=(0.9, 0.98))
    averaged = Model(model.sizes)
    parts: list[nn.Module | Optimizer] = [model, averaged, *optimisers]
    checkpoint, done = work / f"{plan.name}.pt", 0
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    rng = np.random.default_rng([plan.seed, done])
    shards: list[Path] = []
    recent: list[Losses] = []
    for step in range(done + 1, plan.steps + 1):
        # Another process may still be simulating.
        if not recent and (found := sorted(work.glob("train-*.npy"))) != shards:
            shards, batches = found, Batches(found, _BATCH, model.state_size, rng)
        named = _pass(model, batches, plan)
        model.zero_grad()
        torch.stack(list(named.values())).sum().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), _MAX_GRADIENT)
        share = min(step / _WARM_UP_STEPS, 1, (1 - (step - 1) / plan.steps) / _DECAY_SHARE)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = plan.learning_rate * share
            optimiser.step()
        for mean, weights in zip(averaged.parameters(), model.parameters(), strict=True):
            mean.data.lerp_(weights.data, max(_AVERAGING_RATE, min(10 / step, 1)))
        recent.append({name: loss.detach() for name, loss in named.items()})
        if step % _REPORT_STEPS == 0 or step == plan.steps:
            held_out = validate(averaged, work, plan)
            click.echo(f"{plan.name} step {step}: {_summary(recent)} | held out: {held_out}")
            recent = []
            save(averaged, out)
            with replacing(checkpoint) as temporary:
                torch.save((step, [part.state_dict() for part in parts]), temporary)


def save(model: Model, out: Path) -> None:
    with replacing(out) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **model.export())


@torch.no_grad()
def validate(model: Model, work: Path, plan: Plan) -> str:
    batches = Batches([work / "validation.npy"], _BATCH, model.state_size, np.random.default_rng(0))
    return _summary([_pass(model, batches, plan) for _ in range(_VALIDATION_BATCHES)])


def _pass(model: Model, batches: Batches, plan: Plan) -> Losses:
    batch = batches.draw()
    outputs, state = model(batch.rows, batch.figures, batch.state, batch.denoised)
    batches.carry(state)
    named = losses(outputs.gains, outputs.voice, batch.targets, batch.near)
    named |= plan.output_loss(outputs, batch)
    return {name: loss * plan.term_weights.get(name, 1) for name, loss in named.items()}


def _summary(steps: list[Losses]) -> str:
    sums: dict[str, float] = defaultdict(float)
    for named in steps:
        for name, loss in named.items():
            sums[name] += loss.item() / len(steps)
    return ", ".join([f"{sum(sums.values()):.4f}", *(f"{n} {v:.4f}" for n, v in sums.items())])
