"""python -m tools.suppressor --help"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from aec.files.atomic import make_folder
from aec.stages.postfilter.network import WEIGHTS_FILE
from tools.simulation.corpus import Corpus
from tools.suppressor.call_stream import CallStream, simulator
from tools.suppressor.loss import VALIDATION_CALLS, summary, validate, validation_calls
from tools.suppressor.prefetch import prefetching
from tools.suppressor.run import Run, Schedule
from tools.suppressor.train import (
    CHECKPOINT_NAME,
    one_fast_thread,
    read_weights,
    train,
    write_weights,
)

_DECODED = "corpus"  # the folder in WORK for the decoded audio
_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)
_validation_option = click.option(
    "--validation-calls", "call_count", type=_COUNT, default=VALIDATION_CALLS, show_default=True
)


@click.group()
@click.pass_context
def main(context: click.Context) -> None:
    """Train the suppressor's network. docs/suppressor.md describes the recipe."""
    context.with_resource(one_fast_thread())


@main.command("train")
@click.argument("corpus", type=_FOLDER)
@click.argument("work", type=_FOLDER)
@click.option("--steps", type=_COUNT, help=f"Of 20 s of calls each.  [default: {Schedule.steps}]")
@click.option(
    "--tuning-steps",
    type=click.IntRange(min=0),
    help=f"After those, with a speech recogniser's loss too.  [default: {Schedule.tuning_steps}]",
)
@click.option(
    "--learning-rate", type=click.FloatRange(min=0), help=f"[default: {Schedule.learning_rate}]"
)
@click.option("--stop-at", type=_COUNT, help="Pause after this step. The schedule stays as it is.")
@click.option("--seed", type=click.IntRange(min=0), help="For a new run.  [default: 0]")
@click.option("--start-from", type=_FILE, help="For a new run: weights in place of random ones.")
@click.option(
    "--whisper",
    default="openai/whisper-base",
    show_default=True,
    help="The recogniser's name on the Hugging Face hub, or its folder.",
)
@click.option("--two-cores", is_flag=True, help="Simulate the calls in other processes.")
@_validation_option
def train_command(
    corpus: Path,
    work: Path,
    stop_at: int | None,
    seed: int | None,
    start_from: Path | None,
    whisper: str,
    two_cores: bool,
    call_count: int,
    **schedule: float | None,
) -> None:
    """Train on calls that are simulated from the recordings in CORPUS.

    CORPUS holds the folders speech, singing, music, noise and rooms. WORK gets the decoded audio,
    weights.npz and checkpoint.pt. If that checkpoint exists, the run resumes from it, with the
    schedule that it holds unless an option changes that.
    """
    with _input_errors():
        if (checkpoint := work / CHECKPOINT_NAME).exists():
            run = _load(checkpoint)
            if seed not in (None, run.seed):
                raise ValueError(
                    f"{checkpoint} has seed {run.seed}; use another folder for a new run"
                )
            click.echo(f"Resuming after step {run.steps_done}")
        else:
            run = Run(Schedule(), seed or 0, read_weights(start_from) if start_from else None)
        changes = {name: value for name, value in schedule.items() if value is not None}
        run.reschedule(replace(run.schedule, **changes))  # type: ignore[arg-type]
        training, held_back = (_corpus(corpus, work, validation) for validation in (False, True))
    last_step = min(stop_at or run.schedule.last_step, run.schedule.last_step)
    validation, here = (
        partial(validation_calls, held_back, call_count),
        simulator(training, run.seed),
    )
    calls = prefetching(here, corpus, work / _DECODED, run.seed) if two_cores else nullcontext(here)
    with calls as simulate:
        stream = CallStream(simulate, run.seed, run.position)
        train(run, stream, validation, whisper, work, last_step)


@main.command()
@click.argument("checkpoint", type=_FILE)
def progress(checkpoint: Path) -> None:
    """Print the validation losses of the run in CHECKPOINT, and how far it has come."""
    with _input_errors():
        run = _load(checkpoint)
    click.echo("\n".join([*run.reports, f"{run.steps_done} steps done, of {run.schedule}"]))


@main.command()
@click.argument("checkpoint", type=_FILE)
@click.argument("out", type=click.Path(dir_okay=False, path_type=Path))
def export(checkpoint: Path, out: Path) -> None:
    """Write the weights of the run in CHECKPOINT to the file OUT."""
    with _input_errors():
        write_weights(_load(checkpoint), out)


@main.command()
@click.argument("corpus", type=_FOLDER)
@click.argument("work", type=_FOLDER)
@click.argument("weights", type=_FILE, nargs=-1)
@_validation_option
def compare(corpus: Path, work: Path, weights: tuple[Path, ...], call_count: int) -> None:
    """Print the validation loss of the shipped weights, and of each file of WEIGHTS."""
    with _input_errors():
        models = {"shipped weights": read_weights(WEIGHTS_FILE)}
        models |= {str(path): read_weights(path) for path in weights}
        calls = validation_calls(_corpus(corpus, work, validation=True), call_count)
    for name, model in models.items():
        click.echo(f"{name}: {summary(validate(model, calls))}")


def _corpus(folder: Path, work: Path, validation: bool) -> Corpus:
    make_folder(work)
    return Corpus(folder, work / _DECODED, validation=validation)


def _load(checkpoint: Path) -> Run:
    try:
        return Run.load(checkpoint)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError) as error:
        raise ValueError(
            f"{checkpoint} is not a checkpoint of this trainer, or is damaged"
        ) from error


@contextmanager
def _input_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
