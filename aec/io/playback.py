"""The audio that waits for the loudspeaker, and the count of how much of a reply it has played."""

from threading import Lock

import numpy as np

from aec.stages.far_queue import MAX_QUEUED_S, FarQueue

_FADE_OUT_S = 0.01  # a raised cosine this long spreads a tone by only about 100 Hz: no click
# After a longer silence, the next burst starts a new reply. A stall of the network is shorter.
_REPLY_GAP_S = 0.5


class Playback:
    """Any thread may add and interrupt, while the device's callback takes.

    Positions count the samples that the callback has taken, silence included.
    """

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._rate = sample_rate
        self._queue = FarQueue(sample_rate, channels)
        # Two locks, so that the callback never waits while a long burst is resampled.
        self._changing_reply, self._taking = Lock(), Lock()
        self._position = 0
        self._audio_end: int | None = None  # the position after the last sample from the queue
        self._reply_id: object = None
        self._reply_s = 0.0  # all that was added for the latest reply
        self._reply_ended = self._interrupted = False

    @property
    def queued_s(self) -> float:
        return self._queue.queued_samples / self._rate

    @property
    def idle_s(self) -> float:
        """How much silence the callback has taken since the queue ran empty."""
        with self._taking:
            if self._queue.queued_samples:
                return 0.0
            return np.inf if self._audio_end is None else self._seconds_since(self._audio_end)

    def add(self, samples: np.ndarray, sample_rate: int, reply_id: object = None) -> None:
        """Queue float32 audio of shape (samples, channels)."""
        samples = np.nan_to_num(samples, posinf=0, neginf=0).clip(-1, 1)
        with self._changing_reply:
            if reply_id is None:
                continues = not self._reply_ended and self.idle_s <= _REPLY_GAP_S
                continues &= self._reply_id is None
            else:
                continues = reply_id == self._reply_id
                if continues and self._interrupted:
                    return  # it was still on its way at the interruption
            if len(samples) > (MAX_QUEUED_S - self.queued_s) * sample_rate:
                raise ValueError(
                    f"more than {MAX_QUEUED_S} s of audio would be queued: "
                    "play it in parts, or call wait() or interrupt() first"
                )
            self._queue.feed(samples, sample_rate)
            if len(samples):
                self._reply_s = (self._reply_s if continues else 0) + len(samples) / sample_rate
                self._reply_id, self._reply_ended, self._interrupted = reply_id, False, False

    def end_reply(self) -> None:
        """The next burst starts a new reply, unless it has the same identifier."""
        with self._changing_reply:
            self._reply_ended |= not self._queue.queued_samples

    def interrupt(self) -> float:
        """Drop the queue. Returns the seconds of the latest reply that reach the loudspeaker."""
        with self._changing_reply, self._taking:
            if self._interrupted:
                return 0.0
            in_mid_audio = self._audio_end == self._position
            count = min(round(_FADE_OUT_S * self._rate), self._queue.queued_samples) * in_mid_audio
            fade_out = np.cos(np.pi / 2 * np.arange(1, count + 1) / (count + 1)) ** 2
            ending = self._queue.take(count) * fade_out[:, None].astype(np.float32)
            heard_s = max(0.0, self._reply_s - self.queued_s)
            self._queue.clear()
            self._queue.feed(ending, self._rate)
            self._reply_ended = self._interrupted = True
            return heard_s

    def take(self, count: int) -> np.ndarray:
        """The next `count` samples to play, with silence if the queue runs empty."""
        with self._taking:
            if available := min(count, self._queue.queued_samples):
                self._audio_end = self._position + available
            self._position += count
            samples = self._queue.take(count)
        # Resampling can overshoot. The device would clip, and the far end must be what it plays.
        return samples.clip(-1, 1, out=samples)

    def _seconds_since(self, position: int) -> float:
        return (self._position - position) / self._rate
