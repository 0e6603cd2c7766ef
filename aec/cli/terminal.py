"""What commands print: results to standard output; progress and warnings to standard error."""

import dataclasses
import errno
import json
import os
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from aec.stats import Stats


class _Closable:
    """A text stream that discards its output once nobody can see it.

    A closed terminal, or a closed pipe for messages, must not end a run or lose its files.
    """

    def __init__(self, stream: TextIO, *, only_messages: bool) -> None:
        self._stream, self._only_messages = stream, only_messages

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if not (self._only_messages or self._is_closed_terminal(error)):
                raise
            discard_output(self._stream)

    def _is_closed_terminal(self, error: OSError) -> bool:
        return error.errno == errno.EIO and stat.S_ISCHR(os.fstat(self._stream.fileno()).st_mode)


def discard_output(stream: TextIO) -> None:
    """Send `stream` to the null device, with what it has buffered: Python flushes that at exit."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)


def is_open_as(path: Path, stream: TextIO) -> bool:
    """Whether `path` is another name for `stream`, as /dev/stderr is."""
    try:
        return os.path.samestat(path.stat(), os.fstat(stream.fileno()))
    except OSError:  # no such file, or a stream in memory
        return False


def error_console() -> Any:
    """A rich console on standard error, which prints all text as it is."""
    from rich.console import Console

    stream: Any = _Closable(sys.stderr, only_messages=True)
    return Console(file=stream, markup=False, highlight=False)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float | None], None]]:
    """Yield `show(label, done, total)`, which draws a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda label, done, total: None
        return
    from rich import progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=error_console(),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=None)

        def show(label: str, done: float, total: float | None) -> None:
            if label != bar.tasks[0].description:
                bar.reset(task, description=label)
            bar.update(task, completed=done, total=total)

        yield show


def print_result(stats: Stats, *, as_json: bool, lines: Iterable[str] = (), **extra: Any) -> None:
    """End a command: the stats and then `lines`, or one JSON object of the stats and `extra`."""
    if as_json:
        print_json(dataclasses.asdict(stats) | extra)
    else:
        say("\n".join([*describe_stats(stats), *lines]))
    print_warnings(stats.warnings)


def print_json(result: dict[str, Any]) -> None:
    say(json.dumps(result, default=str))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", err=True)


def labelled(label: str, text: object) -> str:
    """One line of a summary."""
    return f"{label + ':':<14}{text}"


def say(text: str, *, err: bool = False) -> None:
    """Print text that may hold file names which the terminal's encoding cannot show."""
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    line = text.encode(encoding, "backslashreplace").decode(encoding) + "\n"
    _Closable(stream, only_messages=err).write(line)


def describe_stats(stats: Stats) -> Iterator[str]:
    if stats.erle_db is None:
        yield labelled("Echo removed", "not measured: the loudspeaker never played alone")
    else:
        text = f"{stats.erle_db:.1f} dB"
        if stats.linear_erle_db is not None:
            text += f" ({stats.linear_erle_db:.1f} dB by the filter alone)"
        yield labelled("Echo removed", text)
    if stats.delay_ms is not None:
        yield labelled("Echo delay", f"{stats.delay_ms:.1f} ms")
    if stats.drift_ppm is not None and round(stats.drift_ppm):
        yield labelled("Clock drift", f"{stats.drift_ppm:+.0f} ppm")
