"""Makes Ctrl-C, SIGTERM and a closed terminal end a live run cleanly."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGHUP", "SIGBREAK")  # no system has all


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[set[int]]:
    """Yields the signals received.

    They call `stop`, which should only set a flag: an exception could be raised between opening a
    resource and registering its clean-up.
    """
    received: set[int] = set()

    def handle(number: int, _: object) -> None:
        received.add(number)
        stop()

    with ExitStack() as stack:
        for number in (s for s in signal.Signals if s.name in _NAMES):
            # A signal that is ignored, as under nohup, stays ignored.
            if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
                stack.callback(signal.signal, number, signal.signal(number, handle))
        yield received
