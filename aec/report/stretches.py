"""The parts of a recording in which echo may be heard."""

from enum import Enum
from typing import Any, NamedTuple


class Cause(Enum):
    """The name, in lower case, is the code in JSON and CSV."""

    ECHO_LEFT = "echo was left: the path was new or changing, or could not be learned"
    CLIPPING = "echo was left: the mic is clipping"
    LONG_ECHO = "echo was left: the room rings longer than the filter's tail"
    REFERENCE_MISSING = "the reference is missing, so any echo was left"
    SILENCE_OMITTED = "the reference is missing, but seems only to omit a silence"


class Stretch(NamedTuple):
    start_s: float
    stop_s: float
    cause: Cause

    @property
    def duration_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def times(self) -> str:
        return f"{clock_time(self.start_s)} to {clock_time(self.stop_s)}"

    def as_dict(self) -> dict[str, Any]:
        times = {"start_s": round(self.start_s, 3), "stop_s": round(self.stop_s, 3)}
        return times | {"cause": self.cause.name.lower()}


def clock_time(seconds: float) -> str:
    """As a player shows it: 1:02:03.4, or 2:03.4."""
    minutes, tenths = divmod(round(10 * seconds), 600)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{tenths / 10:04.1f}"
