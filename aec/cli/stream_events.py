"""What `aec stream` reports while it runs: warnings for people, and events for programs."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from aec.cli.terminal import is_open_as, print_warnings
from aec.files.atomic import cannot_write

if TYPE_CHECKING:
    from aec.faults import Fault
    from aec.stats import Stats

# A fault that comes and goes, such as clipping, is printed again only after this long without it.
_REPEAT_AFTER_S = 600


class Reporter:
    """Takes the stats along a stream, and reports what has changed."""

    def __init__(self, events: BinaryIO | None) -> None:
        self._events = events
        self._time_s = 0.0
        self._voice = False
        self._faults: tuple[Fault, ...] = ()
        self._last_seen_s: dict[Fault, float] = {}
        self._write("start")

    def update(self, time_s: float, stats: "Stats") -> None:
        self._time_s, faults = time_s, stats.faults
        self._set_voice(stats.near_end_active)
        for fault in self._faults:
            if fault not in faults:
                self._write("fault_off", fault=fault)
        for fault in faults:
            if fault not in self._faults:
                self._write("fault_on", fault=fault, text=fault.text)
            if time_s - self._last_seen_s.get(fault, -math.inf) > _REPEAT_AFTER_S:
                print_warnings([fault.text])
            self._last_seen_s[fault] = time_s
        self._faults = faults

    def end(self) -> None:
        self._set_voice(False)
        self._write("end")

    def _set_voice(self, voice: bool) -> None:
        if voice != self._voice:
            self._voice = voice
            self._write("voice_on" if voice else "voice_off")

    def _write(self, event: str, **details: str) -> None:
        if not self._events:
            return
        line = json.dumps({"time_s": round(self._time_s, 3), "event": event, **details})
        try:
            os.write(self._events.fileno(), f"{line}\n".encode())
        except OSError as error:  # the audio matters more, so it carries on
            self._events = None
            print_warnings([f"No more events are written, because that failed: {error.strerror}."])


@contextmanager
def reporting(events: Path | None) -> Iterator[Reporter]:
    with _open_events(events) if events else nullcontext() as file:
        reporter = Reporter(file)
        try:
            yield reporter
        finally:
            reporter.end()


def _open_events(path: Path) -> BinaryIO:
    """For appending. Opening a named pipe waits for its reader."""
    if is_open_as(path, sys.stderr):
        # Opened again, a file would get a second write position, and systemd's socket would refuse.
        return os.fdopen(os.dup(sys.stderr.fileno()), "wb", buffering=0)
    try:
        file = path.open("ab", buffering=0)
    except OSError as error:
        raise cannot_write(path, error) from error
    if path.is_fifo():
        os.set_blocking(file.fileno(), False)  # a reader that hangs must not stop the audio
    return file
