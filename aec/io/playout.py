"""For the framework adapters: keeps the far end in step with a player that we do not control."""

import math
from collections import deque

import numpy as np

from aec.canceller import EchoCanceller

# With this much played and no mic audio for it, the mic has stopped. Network jitter is far shorter.
MAX_BACKLOG_S = 2.0
# The canceller's resampler reads 4 ms ahead, and has to predict what it has not been fed.
_LOOKAHEAD_S = 0.005
_REVERBERATION_S = 0.1  # after which most rooms' echo has fallen by 20 dB
_ROUNDING_S = 1e-4  # sums of durations are not exact


class Playout:
    """A far queue that can also be paused and skipped, as a player can.

    Audio waits here and reaches the canceller just before it is needed. All of it is int16 of
    shape (n, channels).

    Attributes:
        playable_s: How much more the player will play. At zero, the rest waits in the queue.
    """

    def __init__(self, canceller: EchoCanceller) -> None:
        if not isinstance(canceller, EchoCanceller):
            raise TypeError(
                f"canceller must be an aec.EchoCanceller, not {type(canceller).__name__}"
            )
        self.canceller = canceller
        self.playable_s = math.inf
        self._chunks: deque[tuple[np.ndarray, int]] = deque()
        self._waiting_s = 0.0
        self._fed_s = 0.0
        self._underrun = False

    @property
    def queued_s(self) -> float:
        return self._waiting_s + self._fed_s

    @property
    def underrun(self) -> bool:
        """Whether the queue was shorter than the latest chunk of mic audio."""
        return self._underrun

    def add(self, far: np.ndarray, sample_rate: int) -> None:
        self._chunks.append((far, sample_rate))
        self._waiting_s += len(far) / sample_rate

    def skip(self, seconds: float = math.inf) -> None:
        """Drop the oldest audio, because it was not played or its echo was not recorded."""
        self.canceller.clear_far()
        self._pop(seconds - self._fed_s)
        self._fed_s = 0
        self.canceller.expect_delay_jump()

    def skip_unrecorded(self, seconds: float, mic_channels: int) -> None:
        """Skip audio that was played while the mic was off.

        The echo of its end is still to come, so the canceller gets that part, with a silent mic.
        """
        canceller = self.canceller
        echoing_s = min(seconds, (canceller.stats.delay_ms or 0) / 1000 + _REVERBERATION_S)
        frame = canceller.frame_samples
        count = round(echoing_s * canceller.sample_rate) // frame * frame
        self.skip(seconds - count / canceller.sample_rate)
        self.cancel(np.zeros((count, mic_channels), np.int16))

    def cancel(self, mic: np.ndarray) -> np.ndarray:
        """Feed the canceller as much far end as `mic` needs, and clean `mic`."""
        seconds = len(mic) / self.canceller.sample_rate
        for far, rate in self._pop(min(seconds + _LOOKAHEAD_S - self._fed_s, self.playable_s)):
            self.canceller.feed_far(far, sample_rate=rate)
            self._fed_s += len(far) / rate
            self.playable_s -= len(far) / rate
        # After an underrun the queue restarts at the start of this chunk, but the player restarted
        # at an unknown time within it.
        if self._underrun and self._fed_s:
            self.canceller.expect_delay_jump()
        self._underrun = self._fed_s < seconds - _ROUNDING_S
        self._fed_s = max(0, self._fed_s - seconds)
        return self.canceller.process(mic)

    def _pop(self, seconds: float) -> list[tuple[np.ndarray, int]]:
        taken = []
        while self._chunks and seconds > _ROUNDING_S:
            far, rate = self._chunks.popleft()
            if len(far) > seconds * rate + 1:
                count = round(seconds * rate)
                self._chunks.appendleft((far[count:], rate))
                far = far[:count]
            taken.append((far, rate))
            seconds -= len(far) / rate
            self._waiting_s = self._waiting_s - len(far) / rate if self._chunks else 0
        return taken


class WholeFrames:
    """For a `low_latency` canceller: keeps each chunk's incomplete last frame for the next call."""

    def __init__(self, canceller: EchoCanceller) -> None:
        self._frame = canceller.frame_samples if canceller.low_latency else 1
        self._rest: np.ndarray | None = None

    def cut(self, mic: np.ndarray) -> np.ndarray:
        if self._rest is not None and len(self._rest):
            mic = np.concatenate([self._rest, mic])
        whole = len(mic) - len(mic) % self._frame
        self._rest = mic[whole:]
        return mic[:whole]
