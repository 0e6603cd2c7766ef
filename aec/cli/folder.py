"""Runs a folder of pairs and reports on it, for `aec cancel` and `aec identify`."""

from collections import Counter
from typing import TYPE_CHECKING

from aec.cli import terminal

if TYPE_CHECKING:
    from aec.recordings.batch import Batch, Entry


def run_batch(batch: "Batch", label: str, *, as_json: bool) -> None:
    counts = Counter({"done": 0, "skipped": 0, "failed": 0})
    with terminal.progress_bar() as show:

        def on_entry(entry: "Entry") -> None:
            counts[entry["status"]] += 1
            if entry["status"] == "failed":
                terminal.say(f"Failed: {entry['mic']}: {entry['error']}", err=True)
            elif entry["status"] == "done":
                terminal.print_warnings(f"{entry['mic']}: {text}" for text in entry["warnings"])
            show(label, counts.total(), len(batch.pairs))

        show(label, 0, len(batch.pairs))
        entries = batch.run(on_entry)
    if as_json:
        terminal.print_json({**counts, "pairs": entries})
    else:
        tally = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
        terminal.say(terminal.labelled("Pairs", tally))
        terminal.say(terminal.labelled("Summary", batch.table))
    if counts["failed"]:
        raise ValueError(
            f"{counts['failed']} of {len(entries)} pairs failed; {batch.table} gives the causes, "
            "and --skip-done runs only what is missing"
        )
