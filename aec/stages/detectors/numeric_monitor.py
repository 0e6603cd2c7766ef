"""Detects NaN or infinity inside the canceller, where it would otherwise stay for ever.

No known input causes one: this guards against a bug. `Channel` does the reset.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import copy
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.limits import ABSURD_LEVEL
from aec.settings import Settings
from aec.stages.detectors.input_monitor import HOLD_FRAMES

# No mic sample less an echo estimate comes near this.
_ABSURD_OUTPUT = 100 * ABSURD_LEVEL


class NumericMonitor(NamedTuple):
    recent_mic: Array  # the last two frames, from which a new chain continues the output
    scalars: Scalars


def make_numeric_monitor(settings: Settings) -> NumericMonitor:
    return NumericMonitor(zeros(2 * settings.frame), scalars(failed=0, reported_frames_left=0))


@routine
def monitor_numbers(monitor: NumericMonitor, mic: Array, checked_sum: float) -> None:
    """`checked_sum` adds up values that depend on every stage. One NaN makes it NaN."""
    state = monitor.scalars[0]
    copy(monitor.recent_mic[mic.size :], monitor.recent_mic)
    copy(mic, monitor.recent_mic[mic.size :])
    state.failed = not abs(checked_sum) < math.inf  # fast maths breaks numba's `math.isfinite`
    state.reported_frames_left = max(state.reported_frames_left - 1, 0)


@routine
def replace_absurd_samples(out: Array, mic: Array) -> None:
    """For output that leaves before its frame is complete, and so before `monitor_numbers`."""
    for i in range(out.size):
        if not abs(out[i]) < _ABSURD_OUTPUT:
            out[i] = mic[i] if abs(mic[i]) < _ABSURD_OUTPUT else 0.0


def note_reset(monitor: NumericMonitor) -> None:
    monitor.scalars[0].reported_frames_left = HOLD_FRAMES
