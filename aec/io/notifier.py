"""Lets threads and asyncio tasks wait for a condition that another thread changes."""

from collections.abc import Callable
from contextlib import suppress
from threading import Condition


class Notifier:
    def __init__(self) -> None:
        self._changed = Condition()
        self._task_wakers: set[Callable[[], object]] = set()

    def notify(self) -> None:
        """Make every waiter test its condition again."""
        with self._changed:
            self._changed.notify_all()
            for wake in self._task_wakers:
                with suppress(RuntimeError):  # its event loop has been closed
                    wake()

    def wait_for(self, condition: Callable[[], bool], timeout_s: float | None = None) -> bool:
        """Returns False if the time ran out."""
        with self._changed:
            return self._changed.wait_for(condition, timeout_s)

    async def wait_for_async(self, condition: Callable[[], bool]) -> None:
        """Other tasks get to run even if the condition holds already."""
        import asyncio  # slow to import, and most programs do not need it

        loop, changed = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            loop.call_soon_threadsafe(changed.set)

        with self._changed:
            self._task_wakers.add(wake)
        try:
            await asyncio.sleep(0)
            while not condition():
                await changed.wait()
                changed.clear()
        finally:
            with self._changed:
                self._task_wakers.remove(wake)
