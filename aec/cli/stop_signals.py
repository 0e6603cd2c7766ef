"""Makes Ctrl-C, SIGTERM and a closed terminal end a live run cleanly."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

_NAMES = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGHUP", "SIGBREAK")  # no system has all


class Stoppable(Protocol):
    stopping: bool


@contextmanager
def stopping_on_signals(run: Stoppable) -> Iterator[set[int]]:
    """Yields the signals received.

    They only set `run.stopping`. An exception could be raised between opening a resource and
    registering its clean-up.
    """
    received: set[int] = set()

    def stop(number: int, _: object) -> None:
        received.add(number)
        run.stopping = True

    with ExitStack() as stack:
        for number in (s for s in signal.Signals if s.name in _NAMES):
            # A signal that is ignored, as under nohup, stays ignored.
            if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
                stack.callback(signal.signal, number, signal.signal(number, stop))
        yield received
