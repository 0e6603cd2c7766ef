"""The lines that sum up a whole run, for files and live audio alike."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from aec.cli import terminal

if TYPE_CHECKING:
    from aec.recordings.summary import RunSummary

_STRETCHES_SHOWN = 12


def print_summary(
    summary: "RunSummary", *, as_json: bool, lines: Iterable[str], **extra: Any
) -> None:
    """End a command: the summary and then `lines`, or one JSON object of it and `extra`."""
    if as_json:
        terminal.print_json(summary.as_dict() | extra)
    else:
        terminal.say("\n".join([*_describe(summary), *lines]))
    terminal.print_warnings(summary.stats.warnings)


def _describe(summary: "RunSummary") -> Iterator[str]:
    if not summary.echo_found:
        yield terminal.labelled("Echo", "no echo of the far end was found in the mic")
        return
    yield from terminal.describe_stats(summary.stats)
    if summary.level_drop_db is not None:
        drop = f"{summary.level_drop_db:z.1f} dB quieter, voices included"
        yield terminal.labelled("Whole file", drop)
    longest = sorted(summary.stretches, key=lambda stretch: -stretch.duration_s)
    for index, stretch in enumerate(sorted(longest[:_STRETCHES_SHOWN], key=lambda s: s.start_s)):
        line = terminal.labelled("Listen at", f"{stretch.times}  {stretch.cause.value}")
        yield line.replace("Listen at:", " " * len("Listen at:")) if index else line
    if rest := longest[_STRETCHES_SHOWN:]:
        yield terminal.labelled("And at", f"{len(rest)} shorter stretches, which --json lists")
