"""The parts of a recording in which echo may be heard."""

import bisect
from collections.abc import Sequence
from enum import StrEnum, auto
from typing import Any, NamedTuple

from aec.files.source import Hole

_MIN_OMITTED_SILENCES = (
    3  # fewer holes are more likely dropouts than a codec that omits every pause
)
_MIN_WARNED_S = 2.0  # a shorter stretch is listed, and gets no warning


class Cause(StrEnum):
    """Why echo may be heard: a code such as "echo_left", as in JSON and CSV."""

    ECHO_LEFT = auto()
    CLIPPING = auto()
    LONG_ECHO = auto()
    REFERENCE_MISSING = auto()
    REFERENCE_UNMATCHED = auto()
    SILENCE_OMITTED = auto()

    @property
    def text(self) -> str:
        return _TEXTS[self]


_TEXTS = {
    Cause.ECHO_LEFT: "echo was left: the room or the volume changed, or could not be learned",
    Cause.CLIPPING: "echo was left: the mic is clipping",
    Cause.LONG_ECHO: "echo was left: the room rings longer than the filter's tail",
    Cause.REFERENCE_MISSING: "the loudspeaker's signal is missing, so any echo was left",
    Cause.REFERENCE_UNMATCHED: "the loudspeaker's signal does not match, so any echo was left",
    Cause.SILENCE_OMITTED: "the loudspeaker's signal is missing, but seems only to omit a silence",
}
_WARNINGS = {
    (Cause.REFERENCE_MISSING,): (
        "The loudspeaker's signal (the reference) is missing for {}, so any echo there was left. "
        "Check whether its recorder started late, was paused or stopped early."
    ),
    (Cause.REFERENCE_UNMATCHED,): (
        "The loudspeaker's signal does not match the sound in the mic for {}, so any echo there "
        "was left. With a headset that is normal; otherwise check that it is what was played."
    ),
    (Cause.ECHO_LEFT, Cause.CLIPPING, Cause.LONG_ECHO): (
        "Echo was left for {}. Check that the loudspeaker's signal is what was played there; "
        "--plot shows more."
    ),
}


class Stretch(NamedTuple):
    """Times count from the start of the mic."""

    start_s: float
    stop_s: float
    cause: Cause

    @property
    def duration_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def times(self) -> str:
        return f"{clock_time(self.start_s)} to {clock_time(self.stop_s)}"

    def rounded(self) -> "Stretch":
        return Stretch(round(self.start_s, 3), round(self.stop_s, 3), self.cause)

    def as_dict(self) -> dict[str, Any]:
        return self.rounded()._asdict() | {"cause": self.cause.value}


def cause_of_hole(holes: Sequence[Hole], time_s: float) -> Cause | None:
    """Of the hole that the far end's track has at `time_s`, if it has one."""
    index = bisect.bisect(holes, time_s, key=lambda hole: hole.start_s) - 1
    if index < 0 or time_s >= holes[index].stop_s:
        return None
    omits_silences = holes[index].after_silence and len(holes) >= _MIN_OMITTED_SILENCES
    return Cause.SILENCE_OMITTED if omits_silences else Cause.REFERENCE_MISSING


def stretch_warnings(stretches: Sequence[Stretch]) -> list[str]:
    """One for each kind of cause that has a long stretch."""
    warnings = []
    for causes, text in _WARNINGS.items():
        group = [stretch for stretch in stretches if stretch.cause in causes]
        if any(stretch.duration_s > _MIN_WARNED_S for stretch in group):
            longest = max(group, key=lambda stretch: stretch.duration_s)
            total_s = sum(stretch.duration_s for stretch in group)
            where = f"{'' if len(group) == 1 else 'longest: '}{longest.times}"
            warnings.append(text.format(f"{total_s:.1f} s ({where})"))
    return warnings


def clock_time(seconds: float) -> str:
    """As a player shows it: 1:02:03.4, or 2:03.4."""
    minutes, tenths = divmod(round(10 * seconds), 600)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{tenths / 10:04.1f}"
