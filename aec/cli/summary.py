"""The lines that sum up a whole run, for files and live audio alike."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from aec.cli import terminal

if TYPE_CHECKING:
    from aec.recordings.file_summary import Summary
    from aec.recordings.summary import RunSummary
    from aec.stats import Stats

_STRETCHES_SHOWN = 12
_MOSTLY_MEASURED = 0.75  # of the far end's time; below it, the measured time is printed too


def print_summary(
    summary: "RunSummary", *, as_json: bool, lines: Iterable[str], **extra: Any
) -> None:
    """End a live run: the summary and then `lines`, or one JSON object of it and `extra`."""
    if as_json:
        terminal.print_json(summary.as_dict() | extra)
    else:
        terminal.say("\n".join([*_describe(summary, summary.stats), *lines]))
    terminal.print_warnings(summary.stats.warnings)


def print_file_summary(summary: "Summary", *, as_json: bool, lines: Iterable[str]) -> None:
    """The same for a file."""
    from aec.recordings.file_summary import corrections

    if as_json:
        terminal.print_json(summary.as_dict())
    else:
        own = [terminal.labelled(*correction) for correction in corrections(summary)]
        if summary.nmsd_db is not None:
            own.append(terminal.labelled("Path error", f"{summary.nmsd_db:.1f} dB (NMSD)"))
        terminal.say("\n".join([*_describe(summary, summary), *own, *lines]))
    terminal.print_warnings(summary.warnings)


def _describe(summary: "RunSummary | Summary", stats: "Stats") -> Iterator[str]:
    if not summary.echo_found:
        yield terminal.labelled("Echo", "no echo of the loudspeaker was found in the mic")
        return
    yield from terminal.describe_stats(stats)
    if 0 < summary.measured_s < _MOSTLY_MEASURED * summary.far_active_s:
        extent = f"{summary.measured_s:.1f} s of the {summary.far_active_s:.1f} s"
        yield terminal.labelled("Measured in", f"{extent} of playback; a voice covers the rest")
    if summary.level_drop_db is not None:
        drop = f"{summary.level_drop_db:z.1f} dB quieter, voices included"
        yield terminal.labelled("Overall", drop)
    longest = sorted(summary.stretches, key=lambda stretch: -stretch.duration_s)
    for index, stretch in enumerate(sorted(longest[:_STRETCHES_SHOWN])):
        line = terminal.labelled("Listen at", f"{stretch.times}  {stretch.cause.text}")
        yield line.replace("Listen at:", " " * len("Listen at:")) if index else line
    if rest := longest[_STRETCHES_SHOWN:]:
        yield terminal.labelled("And at", f"{len(rest)} shorter stretches, which --json lists")
