"""python -m tools.suppressor --help"""

from pathlib import Path

import click
import numpy as np
import torch

from aec.stages.postfilter.network import WEIGHTS_FILE, pack_weights
from tools.simulation.corpus import Corpus
from tools.suppressor.examples import write_shard
from tools.suppressor.model import SMALLEST, Model, Sizes
from tools.suppressor.output_loss import OutputLoss
from tools.suppressor.train import Plan, save, train

_TUNING_RATE_SHARE = 0.25
# The recogniser's loss rewards only what is kept. At their usual weights, these terms would give
# way to it, and echo would leak wherever it might be the start of a word.
_TUNING_WEIGHTS = {"audible echo": 1.5, "audible noise": 1.5, "voice": 1.5, "dents": 1.5}
# Tuned weights keep more words, but take echo for a voice more often. So the result lies between.
_UNTUNED_SHARE = 0.3
_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(context_settings={"show_default": True})
@click.argument("corpus", type=_FOLDER)
@click.argument("work", type=_FOLDER)
@click.option("-o", "--out", type=click.Path(dir_okay=False, path_type=Path), default=WEIGHTS_FILE)
@click.option("--shards", default=60, help="Of simulated calls, to train on.")
@click.option("--shard-seconds", default=1200, help="Each second takes 295 kB.")
@click.option("--steps", default=30000, help="Of 20 s of calls each.")
@click.option("--learning-rate", default=4e-3)
@click.option("--tuning-steps", default=2000, help="After those, with a recogniser's loss too.")
@click.option("--whisper", default="openai/whisper-base", help="The recogniser, or its folder.")
@click.option("--seed", default=0)
@click.option(
    "--start-from",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A weights file to train further, in place of random weights.",
)
def main(
    corpus: Path,
    work: Path,
    out: Path,
    shards: int,
    shard_seconds: int,
    steps: int,
    learning_rate: float,
    tuning_steps: int,
    whisper: str,
    seed: int,
    start_from: Path | None,
) -> None:
    """Simulate calls from the recordings in CORPUS, and train the suppressor on them.

    CORPUS holds the folders speech, singing, music, noise and rooms. WORK gets the examples and a
    checkpoint; the same command carries on from those.
    """
    torch.manual_seed(seed)
    model, weights = Model(Sizes()), pack_weights(Model(SMALLEST).export())
    if start_from:
        with np.load(start_from) as stored:
            model.restore(stored)
    try:
        sources = [Corpus(corpus, work / "corpus", validation=held) for held in (True, False)]
    except ValueError as error:
        raise click.ClickException(str(error)) from error
    for index in range(shards + 1):
        path = work / (f"train-{index:04}.npy" if index else "validation.npy")
        if not path.exists():
            rng = np.random.default_rng([seed, index])
            write_shard(path, rng, sources[index > 0], weights, shard_seconds)
            click.echo(f"Simulated {path.name}")
    train(model, work, out, Plan("training", steps, learning_rate, seed, OutputLoss(), {}))
    if tuning_steps:
        untuned = [values.detach().clone() for values in model.parameters()]
        rate = learning_rate * _TUNING_RATE_SHARE
        plan = Plan("tuning", tuning_steps, rate, seed + 1, OutputLoss(whisper), _TUNING_WEIGHTS)
        train(model, work, out, plan)
        for tuned, before in zip(model.parameters(), untuned, strict=True):
            tuned.data.lerp_(before, _UNTUNED_SHARE)
        save(model, out)


if __name__ == "__main__":
    main()
