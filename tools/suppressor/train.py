"""Train the suppressor on a folder from `simulate`, and write its weights.

python -m tools.suppressor.train EXAMPLES -o aec/stages/postfilter/weights.npz
"""

import math
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import torch
from torch import Tensor

from aec.stages.postfilter.features import ECHO_FOUND
from tools.suppressor.batches import batches
from tools.suppressor.loss import losses
from tools.suppressor.model import UNITS, Model

_BATCH = 24
_WARM_UP_STEPS = 100
_WEIGHT_DECAY = 0.05
_REPORT_STEPS = 500
_VALIDATION_BATCHES = 16


def _passes(model: Model, shards: list[Path], seed: int) -> Iterator[dict[str, Tensor]]:
    """The losses of batch after batch. The LSTM's state carries on through each call."""
    state = (torch.zeros(1, _BATCH, UNITS), torch.zeros(1, _BATCH, UNITS))
    for features, powers_db, carries_on in batches(shards, _BATCH, np.random.default_rng(seed)):
        state = (state[0].detach() * carries_on[:, None], state[1].detach() * carries_on[:, None])
        with torch.autocast("cpu", torch.bfloat16):
            gains, voice, state = model(features, state)
        yield losses(gains, voice, powers_db, features[..., ECHO_FOUND] > 0.5)


def _optimisers(model: Model) -> list[torch.optim.Optimizer]:
    """Muon for the large matrices, where it gets further than AdamW in the same time."""
    large: list[Tensor] = []
    small: list[Tensor] = []
    for name, weights in model.named_parameters():
        (large if weights.ndim == 2 and not name.startswith("band") else small).append(weights)
    return [
        torch.optim.Muon(large, weight_decay=_WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(small, betas=(0.9, 0.98), weight_decay=0),
    ]


def _summary(steps: list[dict[str, Tensor]]) -> str:
    return " ".join(f"{name} {np.mean([b[name].item() for b in steps]):.4f}" for name in steps[0])


@click.command(help=__doc__)
@click.argument("examples", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--out", type=click.Path(dir_okay=False, path_type=Path), required=True)
@click.option("--steps", default=13000, show_default=True)
@click.option("--learning-rate", default=3e-3, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--threads", default=1, show_default=True)
@click.option("--checkpoint", type=click.Path(path_type=Path), help="Kept up to date, and resumed.")
def main(
    examples: Path,
    out: Path,
    steps: int,
    learning_rate: float,
    seed: int,
    threads: int,
    checkpoint: Path | None,
) -> None:
    torch.manual_seed(seed)
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    model, done = Model(), 0
    optimisers = _optimisers(model)
    if checkpoint and checkpoint.exists():
        stored = torch.load(checkpoint)
        model.load_state_dict(stored["model"])
        for optimiser, state in zip(optimisers, stored["optimisers"], strict=True):
            optimiser.load_state_dict(state)
        done = stored["steps"]
    training = _passes(model, sorted(examples.glob("train-*.npz")), seed + done)
    recent = []
    for step in range(done + 1, steps + 1):
        # Level for the first half, then down to zero.
        share = min(
            step / _WARM_UP_STEPS, math.sin(math.pi / 2 * min(2 - 2 * step / steps, 1)) ** 2
        )
        batch = next(training)
        model.zero_grad()
        torch.stack(list(batch.values())).sum().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = learning_rate * share
            optimiser.step()
        recent.append({name: loss.detach() for name, loss in batch.items()})
        if step % _REPORT_STEPS == 0 or step == steps:
            with torch.no_grad():
                passes = _passes(model, [examples / "validation.npz"], seed)
                held_out = [next(passes) for _ in range(_VALIDATION_BATCHES)]
            click.echo(f"step {step}: {_summary(recent)} | held out: {_summary(held_out)}")
            recent = []
            model.export(out)
            if checkpoint:
                states = [optimiser.state_dict() for optimiser in optimisers]
                torch.save(
                    {"model": model.state_dict(), "optimisers": states, "steps": step}, checkpoint
                )


if __name__ == "__main__":
    main()
