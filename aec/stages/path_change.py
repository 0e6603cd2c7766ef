"""The one event that tells the stages of a change in the echo path or its delay."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from aec.kernels.state import Array


class Kind(Enum):
    RESET = auto()  # the path is unknown, and is learned afresh
    SHIFT = auto()  # the path is the same; only its split into delay and taps moves
    RESTORE = auto()  # the backup path is valid again


class Arrival(NamedTuple):
    """The direct sound of another loudspeaker."""

    partition: int  # of the filter, where it starts after the change
    level: float  # its power, over that of the main arrival


class PathChange(NamedTuple):
    kind: Kind
    delay: float  # samples ahead of the filter, from now on
    lag: int  # samples from the far end to its strongest echo; negative if unknown
    shift: int = 0  # for SHIFT: how far the delay grows
    gain: float = 1.0  # for RESTORE: of the echo, over the backup's
    validated: bool = True  # for RESTORE: the backup once fitted well; a saved path may not have
    arrival: Arrival | None = None  # for SHIFT: one that the filter should now expect as well


def shifted(taps: Array, shift: int) -> Array:
    """(channel, tap) moved `shift` places towards the start, and padded with zeros."""
    moved, kept = np.zeros_like(taps), max(taps.shape[1] - abs(shift), 0)
    moved[:, max(-shift, 0) :][:, :kept] = taps[:, max(shift, 0) :][:, :kept]
    return moved
