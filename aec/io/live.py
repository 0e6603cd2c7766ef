"""The run of `aec live`: a `Duplex` that plays a file, and gives all three signals in rows."""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing

import numpy as np

from aec.canceller import EchoCanceller
from aec.files.reader import AudioFile
from aec.io.bypass import Bypass
from aec.io.devices import Route
from aec.io.duplex import Duplex
from aec.io.latency import Signals, in_rows
from aec.io.streams import Player
from aec.report.log import ROWS_PER_S

# After the far end's last sample, its echo is still in the devices and the room.
_ECHO_TAIL_S = 1.0
_READ_AHEAD_S = 4  # longer than a disk takes to spin up
# A recording cannot be made again, so wait long for a stalled disk. At 48 kHz this is 120 MB.
_MAX_BACKLOG_S = 120


class LiveRun(Duplex):
    """Plays `far` once, or repeats it for `duration_s`.

    Attributes:
        cancelling: Set it to False to pass the raw mic. The canceller keeps adapting meanwhile.
    """

    def __init__(
        self,
        route: Route,
        canceller: EchoCanceller,
        far: AudioFile,
        *,
        latency_ms: float,
        duration_s: float | None = None,
        monitor: Player | None = None,
    ) -> None:
        super().__init__(
            input_device=route.mic.index,
            output_device=route.speaker.index,
            canceller=canceller,
            latency_ms=latency_ms,
            max_backlog_s=_MAX_BACKLOG_S,
        )
        self.route = route
        self.cancelling = True
        self._monitor = monitor
        self._bypass = Bypass(self.sample_rate)
        self._stop_at_sample = (duration_s or math.inf) * self.sample_rate
        self._far_blocks = self._read_far(far, repeat=duration_s is not None)
        self._read_ahead()

    @property
    def worst_callback_ms(self) -> float:
        return self._stream.worst_callback_ms

    def rows(self) -> Generator[Signals, None, None]:
        """Run, yielding 100 ms at a time, with `stats` to match. A failure is raised at the end."""
        with closing(self._frames()) as frames:
            yield from in_rows(frames, self.sample_rate, ROWS_PER_S)
        self._raise_failure()

    def _frames(self) -> Generator[Signals, None, None]:
        with ExitStack() as streams:
            if self._monitor:
                streams.enter_context(self._monitor.running())
            streams.enter_context(self)
            while frame := self._next_frame():
                mic, far, cleaned = frame.signals
                out = self._bypass.mix(mic, cleaned, cancelling=self.cancelling)
                if not self._stopping:
                    self._feed_devices(out)
                yield Signals(mic, far, out)

    def _feed_devices(self, out: np.ndarray) -> None:
        """On a failure, stop: what has been recorded is still yielded."""
        try:
            self._read_ahead()
            if self._monitor:
                self._monitor.queue.write(out)
                self._monitor.check()
        except OSError as error:
            self._failure = error
            self.stop()

    def _read_ahead(self) -> None:
        while self.queued_s < _READ_AHEAD_S and (block := next(self._far_blocks, None)) is not None:
            self.play(block)

    def _read_far(self, file: AudioFile, *, repeat: bool) -> Iterator[np.ndarray]:
        downmix = file.channels != self.canceller.far_channels
        while True:
            for block in file.blocks(self.sample_rate):
                yield block.mean(axis=1, keepdims=True) if downmix else block
            if not repeat:
                break
        remaining_s = self.queued_s + _ECHO_TAIL_S
        self._stop_at_sample = self._stream.samples + round(remaining_s * self.sample_rate)
