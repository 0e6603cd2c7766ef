"""The keys of `aec live` and `aec mic`, read from the terminal without waiting."""

import os
import select
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol


class Controllable(Protocol):
    cancelling: bool

    def stop(self) -> None: ...


def obey_keys(keys: str, run: Controllable) -> None:
    """Space switches cancellation off and on, and q stops."""
    for key in keys.lower():
        if key == " ":
            run.cancelling = not run.cancelling
        elif key == "q":
            run.stop()


@contextmanager
def key_presses() -> Iterator[Callable[[], str]]:
    """Yield a function that returns the keys pressed since its last call."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield str
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""
    else:
        import termios
        import tty

        terminal = sys.stdin.fileno()
        in_background = False
        with suppress(OSError):
            in_background = os.tcgetpgrp(terminal) != os.getpgrp()
        if in_background:  # touching the terminal would suspend the job
            yield str
            return
        settings = termios.tcgetattr(terminal)
        tty.setcbreak(terminal)
        try:
            yield lambda: _read_ready(terminal)
        finally:
            with suppress(termios.error):  # the terminal may have been closed
                termios.tcsetattr(terminal, termios.TCSAFLUSH, settings)


def _read_ready(terminal: int) -> str:
    with suppress(OSError):
        if select.select([terminal], [], [], 0)[0]:
            return os.read(terminal, 64).decode(errors="ignore")
    return ""
