"""The faults of a whole run. The canceller reports only the current ones."""

from collections.abc import Iterable

from aec.faults import Fault

# These are observed in the samples, so one occurrence counts. The others are inferred, and can be
# raised wrongly for a few seconds.
EVENTS = frozenset({Fault.CLIPPING, Fault.BROKEN_SAMPLES})
_MIN_DURATION_S = 5


class FaultLog:
    """Gathers the canceller's faults along a run. Call `add` once a second."""

    def __init__(self) -> None:
        self._held_s: dict[Fault, int] = {}
        self._lasting: dict[Fault, None] = {}

    def add(self, faults: Iterable[Fault]) -> None:
        self._held_s = {fault: self._held_s.get(fault, 0) + 1 for fault in faults}
        for fault, held_s in self._held_s.items():
            if fault in EVENTS or held_s >= _MIN_DURATION_S:
                self._lasting[fault] = None

    @property
    def faults(self) -> tuple[Fault, ...]:
        """Those that lasted, and those that hold now."""
        return tuple(dict.fromkeys([*self._lasting, *self._held_s]))
