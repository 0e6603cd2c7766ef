"""An event loop whose clock jumps to the next timer, so that a call takes only its CPU time.

Sockets on loopback work as usual, because their data is ready as soon as it is sent.
"""

import asyncio
import selectors
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar
from unittest import mock

Result = TypeVar("Result")

LOOPBACK = "127.0.0.1"
_ITERATION_S = 1e-5  # each iteration takes time, so that a task that spins cannot stop the clock
_LIMIT_S = 3600  # of simulated time, after which a call is taken to hang


class _Selector(selectors.DefaultSelector):
    elapsed_s = 0.0

    def select(self, timeout: float | None = None) -> Any:
        events = super().select(0)
        self.elapsed_s += _ITERATION_S + (0 if events else timeout or 0)
        return events


class _Loop(asyncio.SelectorEventLoop):
    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        """The clock would not wait for a thread, so its work is done here."""
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future

    async def getaddrinfo(self, host: Any, *args: Any, **kwargs: Any) -> Any:
        _refuse_outside(host)
        return await super().getaddrinfo(host, *args, **kwargs)

    async def sock_connect(self, sock: Any, address: Any) -> None:
        _refuse_outside(address[0])
        await super().sock_connect(sock, address)


def _refuse_outside(host: str) -> None:
    if host != LOOPBACK:
        raise ConnectionRefusedError(f"a simulated call may not reach {host}")


def simulate(call: Coroutine[Any, Any, Result], limit_s: float = _LIMIT_S) -> Result:
    """Run `call`, and fail if it takes over `limit_s` of simulated time."""
    selector, epoch_s = _Selector(), time.time()
    with (
        mock.patch("time.monotonic", lambda: _LIMIT_S + selector.elapsed_s),
        mock.patch("time.time", lambda: epoch_s + selector.elapsed_s),
        asyncio.Runner(loop_factory=lambda: _Loop(selector)) as runner,
    ):
        return runner.run(asyncio.wait_for(call, limit_s))


async def every(period_s: float, tick: Callable[[], None]) -> None:
    """Call `tick` for ever, on a schedule that does not drift."""
    due_s = time.monotonic()
    while True:
        due_s += period_s
        await asyncio.sleep(due_s - time.monotonic())
        tick()
