"""Pairs the mic with the far end. They arrive in separate streams, and may have separate clocks.

Each stream's start time is estimated from its least delayed packet, because load can only make a
packet later. The offset between the streams then stays fixed, so that the canceller sees the drift
and follows it. Only when the far end's lead leaves its range is it set back to the middle.
"""

import math
from typing import NamedTuple

import numpy as np

# A mic sample is paired with what the speaker played this much later, so that the far end leads
# any echo. The mic waits that long for it.
_MIN_LEAD_S, _LEAD_S, _MAX_LEAD_S = 0.0, 0.007, 0.015
_WINDOW_S = 0.5  # of mic audio: among its 50 packets, one usually arrives without delay
_MAX_PACKET_S = 0.05  # a burst after a stall advances the window by no more than this
_MAX_WAIT_S = 0.1  # for the far end; then the mic goes on without it
_MAX_BACKLOG_S = 1.0  # older audio is of no use in a conversation


class Pair(NamedTuple):
    mic: np.ndarray
    far: np.ndarray
    after_jump: bool


class _Stream:
    """The unread end of a stream. Positions count samples from its start."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._rate = sample_rate
        self._samples = np.zeros((0, channels), np.float32)
        self.end = 0
        self.arrived_at_s = -math.inf
        self.began_at_s = math.inf  # by this window's least delayed packet

    @property
    def start(self) -> int:
        return self.end - len(self._samples)

    def add(self, samples: np.ndarray, now_s: float) -> None:
        if len(samples):
            kept = round(_MAX_BACKLOG_S * self._rate)
            self._samples = np.concatenate([self._samples, samples])[-kept:]
            self.end += len(samples)
            self.arrived_at_s = now_s
            self.began_at_s = min(self.began_at_s, now_s - self.end / self._rate)

    def take(self, position: int, count: int) -> np.ndarray:
        """Missing samples are silence. All up to `position + count` is then dropped."""
        out = np.zeros((count, self._samples.shape[1]), np.float32)
        first = position - self.start
        present = self._samples[max(first, 0) : max(first + count, 0)]
        out[max(-first, 0) :][: len(present)] = present
        self._samples = self._samples[max(first + count, 0) :]
        return out


class Pairing:
    """Takes packets as they arrive, and gives frames of both signals.

    Attributes:
        dropouts: How often the offset changed after the first window, or audio was too old to use.
    """

    def __init__(self, sample_rate: int, frame: int, far_channels: int) -> None:
        self.dropouts = 0
        self._rate, self._frame, self._far_channels = sample_rate, frame, far_channels
        self._mic, self._far = _Stream(sample_rate, 1), _Stream(sample_rate, far_channels)
        self._mic_position = 0
        self._unpair()

    def restart_mic(self) -> None:
        self._mic, self._mic_position = _Stream(self._rate, 1), 0
        self._unpair()

    def restart_far(self) -> None:
        self._far = _Stream(self._rate, self._far_channels)
        self._unpair()

    def add(self, mic: np.ndarray, far: np.ndarray, now_s: float) -> Pair | None:
        """Take what has just arrived, and return the whole frames that are ready, if any."""
        self._mic.add(mic, now_s)
        self._far.add(far, now_s)
        self._window_s += min(len(mic) / self._rate, _MAX_PACKET_S)
        self._check_lead()
        if self._mic_position < self._mic.start:
            self._mic_position, self._jumped = self._mic.start, True
            self.dropouts += 1
        count = self._mic.end - self._mic_position
        far_position = self._mic_position + (self._shift or 0)
        if self._shift is not None and now_s - self._far.arrived_at_s < _MAX_WAIT_S:
            overdue = count - round(_MAX_WAIT_S * self._rate)
            count = max(min(count, self._far.end - far_position), overdue, 0)
        count -= count % self._frame
        if not count:
            return None
        mic, far = self._mic.take(self._mic_position, count), self._far.take(far_position, count)
        self._mic_position += count
        after_jump, self._jumped = self._jumped, False
        return Pair(mic, far, after_jump)

    def _unpair(self) -> None:
        self._shift: int | None = None  # the far position minus the mic position
        self._jumped = self._past_first_window = self._was_out_of_range = False
        self._new_window()

    def _new_window(self) -> None:
        self._window_s = 0.0
        self._mic.began_at_s = self._far.began_at_s = math.inf

    def _check_lead(self) -> None:
        offset_s = self._far.began_at_s - self._mic.began_at_s
        known = math.isfinite(offset_s)
        if known and self._shift is None:
            self._pair(offset_s)
        if self._window_s < _WINDOW_S:
            return
        if known and self._shift is not None:
            lead_s = offset_s + self._shift / self._rate
            out_of_range = not _MIN_LEAD_S <= lead_s <= _MAX_LEAD_S
            # Require two windows in a row: one is wrong if both streams lose audio at its edge.
            if out_of_range and (self._was_out_of_range or not self._past_first_window):
                self.dropouts += self._past_first_window
                self._pair(offset_s)
                out_of_range = False
            self._past_first_window, self._was_out_of_range = True, out_of_range
        self._new_window()

    def _pair(self, offset_s: float) -> None:
        self._shift, self._jumped = round((_LEAD_S - offset_s) * self._rate), True
