"""`aec experiment`: reproduce the paper's figures."""

import math
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

import click

from aec import limits
from aec.cli.options import PATH
from aec.cli.terminal import progress_bar, say
from aec.files.atomic import check_destinations, make_folder
from aec.lab.experiments.catalogue import EXPERIMENTS


@click.command()
@click.argument("name", type=click.Choice([*EXPERIMENTS, "all"]), required=False, metavar="[NAME]")
@click.option(
    "-o",
    "--output",
    "folder",
    type=PATH,
    default="aec-experiments",
    metavar="DIR",
    help="Where to write; aec-experiments by default.",
)
@click.option(
    "--runs",
    type=click.IntRange(1, limits.MAX_RUNS),
    default=limits.DEFAULT_RUNS,
    metavar="N",
    help=f"Monte Carlo runs; {limits.DEFAULT_RUNS} by default. speech has at most 10, room 1.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="0 by default.")
@click.option("--speech", type=PATH, metavar="FILE", help="Your far end, for `speech` and `room`.")
@click.option("--path", type=PATH, metavar="WAV", help="Your echo path, for `speech` and `room`.")
@click.option("--near-speech", type=PATH, metavar="FILE", help="Your near end, for `room`.")
def command(
    name: str | None,
    folder: Path,
    runs: int,
    seed: int,
    speech: Path | None,
    path: Path | None,
    near_speech: Path | None,
) -> None:
    """Reproduce the TACLDM paper's experiments, and one more.

    With no NAME, lists them; `all` runs them all. Each writes NAME.png, its curves as NAME.csv,
    and its settings and key figures as NAME.json.
    """
    if (speech or path) and name not in ("speech", "room", "all"):
        raise ValueError("--speech and --path belong to `aec experiment speech` and `room`")
    if near_speech and name not in ("room", "all"):
        raise ValueError("--near-speech belongs to `aec experiment room`")
    if name is None:
        for key, entry in EXPERIMENTS.items():
            say(f"{key:<11}{entry.place:<11}{entry.subject}")
        say(f"{'all':<22}every one of these")
        return

    from aec.lab.experiments import runner
    from aec.lab.experiments.speech import read_path, read_speech

    names = list(EXPERIMENTS) if name == "all" else [name]
    for read, file in ((read_speech, speech), (read_speech, near_speech), (read_path, path)):
        if file:
            read(file)  # a bad file is reported before the work starts
    files = {key: [folder / f"{key}.{kind}" for kind in ("png", "csv", "json")] for key in names}
    make_folder(folder)
    check_destinations(chain(*files.values()), [speech, path, near_speech])
    for number, key in enumerate(names, 1):
        with progress_bar() as show:
            advance = _advancing(show, f"{key} ({number} of {len(names)})")
            task = runner.Job(runs, seed, advance, speech, path, near_speech)
            outcome = runner.run(key, task)
            runner.save(key, task, outcome, *files[key])
        say(f"{EXPERIMENTS[key].place}, {EXPERIMENTS[key].subject}: {files[key][0]}")
        say(_table(outcome.results) + "\n")


def _advancing(show: Callable[[str, float, float], None], label: str) -> Callable[[float], None]:
    done = 0.0

    def advance(fraction: float) -> None:
        nonlocal done
        done += fraction
        show(label, done, 1)

    advance(0)
    return advance


def _table(rows: list[dict[str, Any]]) -> str:
    columns = [[key, *(_cell(key, row[key]) for row in rows)] for key in rows[0]]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  " + "  ".join(line) for line in zip(*padded, strict=True))


def _cell(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and math.isnan(value):
        return "-"
    if isinstance(value, float):
        return f"{value:.2f}" if key.endswith("_db") else f"{value:.4g}"
    return "-" if value is None else str(value)
