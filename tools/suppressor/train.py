"""The training loop."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import click
import numpy as np
import torch

from aec.files.atomic import replacing
from aec.stages.postfilter.network import WEIGHTS_FILE
from tools.suppressor.call_stream import CallStream
from tools.suppressor.loss import losses, summary, validate
from tools.suppressor.model import Model
from tools.suppressor.output_loss import SpeechDistance
from tools.suppressor.run import Run

CHECKPOINT_NAME, WEIGHTS_NAME = "checkpoint.pt", "weights.npz"

_CHECKPOINT_STEPS = 100  # about a minute
_VALIDATION_STEPS = 1000  # validation then takes 3 % of the time
# The recogniser's loss rewards only the speech that is kept. Unless these terms are raised against
# it, echo leaks wherever it might be the start of a word.
_TUNING_WEIGHTS = {"audible echo": 1.5, "audible noise": 1.5, "voice": 1.5, "attenuation": 1.5}


def train(
    run: Run,
    stream: CallStream,
    validation_calls: Callable[[], list[np.ndarray]],
    whisper: str,
    work: Path,
    last_step: int,
) -> None:
    """Train up to `last_step`, and keep the checkpoint and the weights in `work` up to date."""
    validation_calls = cache(validation_calls)
    shipped = cache(lambda: validate(read_weights(WEIGHTS_FILE), validation_calls()))
    recent: list[float] = []
    started = time.process_time()
    for step in range(run.steps_done + 1, last_step + 1):
        speech, weights = (_speech_distance(whisper), _TUNING_WEIGHTS) if run.tuning else (None, {})
        named, state = losses(run.model, *stream.draw(step), speech)
        loss = torch.stack([term * weights.get(name, 1) for name, term in named.items()]).sum()
        run.step(loss)
        stream.keep_state(state)
        recent.append(loss.item())
        if step % _CHECKPOINT_STEPS and step != last_step:
            continue
        run.save(work / CHECKPOINT_NAME)
        seconds = (time.process_time() - started) / len(recent)
        progress = f"step {step} of {run.schedule.last_step}"
        click.echo(
            f"{progress}: training loss {np.mean(recent):.4f}, {seconds:.2f} s of CPU a step"
        )
        if step % _VALIDATION_STEPS == 0 or step == last_step:
            write_weights(run, work / WEIGHTS_NAME)
            own = validate(read_weights(work / WEIGHTS_NAME), validation_calls())
            report = f"step {step}: validation loss {summary(own)}"
            run.reports.append(f"{report}\n  shipped weights {summary(shipped())}")
            click.echo(run.reports[-1])
            run.save(work / CHECKPOINT_NAME)
        recent, started = [], time.process_time()


def read_weights(path: Path) -> Model:
    with np.load(path) as stored:
        return Model.restored(stored)


def write_weights(run: Run, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **run.export())  # type: ignore[arg-type]


@contextmanager
def one_fast_thread() -> Iterator[None]:
    """One thread makes sums repeatable, and decaying states would be slow as denormal numbers."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


@cache
def _speech_distance(whisper: str) -> SpeechDistance:
    from tools.suppressor.speech_loss import SpeechLoss  # transformers takes seconds to import

    return SpeechLoss(whisper)
