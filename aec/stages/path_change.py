"""The one event that tells the stages of a change in the echo path or its delay.

It is requested first, and `pipeline/realign.py` then hands it to every stage.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars

NO_CHANGE = 0
RESET = 1  # the path is unknown, and is learned afresh
SHIFT = 2  # the path is the same; only its split into delay and taps moves
RESTORE = 3  # the backup path is valid again
SKIP = 4  # the far end has skipped ahead; the taps stay as they are


class PathChange(NamedTuple):
    scalars: Scalars


def make_path_change() -> PathChange:
    return PathChange(
        scalars(
            kind=NO_CHANGE,
            delay=0.0,  # samples ahead of the filter, from now on
            lag=0,  # samples from the far end to its strongest echo; negative if unknown
            shift=0,  # how far the taps move towards the start of the filter
            gain=1.0,  # for RESTORE: of the echo, over the backup's
            validated=0,  # for RESTORE: the backup once fitted well; a saved path may not have
            # For SHIFT: the direct sound of another loudspeaker, by the partition at which it
            # starts after the change, and its power over the main arrival's. 0 if there is none.
            arrival_partition=0,
            arrival_level=0.0,
        )
    )


@routine
def request_change(change: PathChange, kind: int, delay: float, lag: int, shift: int) -> None:
    state = change.scalars[0]
    state.kind, state.delay, state.lag, state.shift = kind, max(delay, 0.0), lag, shift
    state.arrival_level = 0.0


@routine
def request_restore(
    change: PathChange, delay: float, lag: int, gain: float, validated: bool
) -> None:
    """A negative `delay` becomes a shift of the taps."""
    request_change(change, RESTORE, delay, lag, max(-round(delay), 0))
    change.scalars[0].gain, change.scalars[0].validated = gain, validated


@routine
def add_arrival(change: PathChange, partition: int, level: float) -> None:
    change.scalars[0].arrival_partition, change.scalars[0].arrival_level = partition, level


@routine
def finish_change(change: PathChange) -> None:
    change.scalars[0].kind = NO_CHANGE
