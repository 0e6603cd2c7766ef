"""Runs a folder of pairs and reports on it, for `aec cancel` and `aec identify`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aec.cli import terminal

if TYPE_CHECKING:
    from aec.recordings.batch import Batch, Entry

_UNUSED_SHOWN = 50  # a data set can have thousands, and the table has them all

scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run a folder on the Dask cluster at this address; its workers must see the same files.",
)


def refuse_folder_options(mic: Path | None, *, skip_done: bool, scheduler: str | None) -> None:
    """For a single recording."""
    if skip_done or scheduler is not None:
        flag = "--skip-done" if skip_done else "--scheduler"
        raise ValueError(f"{flag} is for folders, and {mic or 'a probe'} is not one; leave it out")


def run_batch(batch: "Batch", label: str, scheduler: str | None, *, as_json: bool) -> None:
    from aec.recordings.workers import workers_at

    counts = Counter({"done": 0, "skipped": 0, "failed": 0})
    with workers_at(scheduler) as workers, terminal.progress_bar() as show:

        def on_entry(entry: "Entry") -> None:
            counts[entry["status"]] += 1
            if entry["status"] == "failed":
                terminal.say(f"Failed: {entry['mic']}: {entry['error']}", err=True)
            elif entry["status"] == "done":
                terminal.print_warnings(f"{entry['mic']}: {text}" for text in entry["warnings"])
            show(label, counts.total(), len(batch.pairs))

        for path in batch.unused[:_UNUSED_SHOWN]:
            terminal.say(f"Not used: {path}", err=True)
        show(label, 0, len(batch.pairs))
        entries = batch.run(workers, on_entry)
    if as_json:
        terminal.print_json({**counts, "pairs": entries, "unused": batch.unused})
    else:
        tally = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
        terminal.say(terminal.labelled("Pairs", tally))
        if batch.unused:
            unused = f"{len(batch.unused)} file(s) without a partner, named in {batch.unused_table}"
            terminal.say(terminal.labelled("Not used", unused))
        terminal.say(terminal.labelled("Summary", batch.table))
    if counts["failed"]:
        raise ValueError(
            f"{counts['failed']} of {len(entries)} pairs failed; {batch.table} gives the causes, "
            "and --skip-done runs only what is missing"
        )
