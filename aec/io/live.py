"""A live run: play the far end, and cancel its echo from the microphone as it arrives.

The device callback only copies samples. Reading, cancelling and writing happen in the caller's
thread, so a slow disk or terminal delays the result but loses none of it.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from aec.canceller import EchoCanceller
from aec.files.reader import AudioFile
from aec.io.streams import Block, Duplex, Player
from aec.report.log import ROWS_PER_S

# After the far end's last sample, its echo is still in the devices and the room.
RING_OUT_S = 1.0


class Signals(NamedTuple):
    """A stretch of a run, all aligned with the mic and of shape (n, channels)."""

    mic: np.ndarray
    far: np.ndarray
    out: np.ndarray


class LiveRun:
    """Plays `far` once, or repeats it for `duration_s`.

    Attributes:
        cancelling: Set it to False to pass the raw mic. The canceller keeps learning meanwhile.
        stopping: Set it, from a signal handler too, to end the run with all that was captured.
        frames: How much has been cancelled.
    """

    def __init__(
        self,
        duplex: Duplex,
        canceller: EchoCanceller,
        far: AudioFile,
        duration_s: float | None = None,
        monitor: Player | None = None,
    ) -> None:
        self.duplex, self.canceller = duplex, canceller
        self.cancelling = True
        self.stopping = False
        self.frames = 0
        self._monitor = monitor
        self._rate = canceller.sample_rate
        self._last_frame = (duration_s or math.inf) * self._rate
        self._far_blocks = self._read_far(far, repeat=duration_s is not None)
        self._unplayed: np.ndarray | None = next(self._far_blocks)
        self._cleaned_share = 1.0
        # Columns mic, out and far, short of a whole row.
        self._pending = np.zeros((0, 2 + canceller.far_channels), np.float32)
        # The inputs wait here until their output has caught up.
        self._delayed_mic = np.zeros((canceller.latency, 1), np.float32)
        self._delayed_far = np.zeros((canceller.latency, canceller.far_channels), np.float32)
        self._lead_in = canceller.latency
        self._rows = 0

    def rows(self) -> Generator[Signals, None, None]:
        """Run, yielding 100 ms at a time. A device failure is raised after the last of them."""
        failure = None
        try:
            with ExitStack() as streams:
                self._top_up()
                if self._monitor:
                    streams.enter_context(self._monitor.running())
                streams.enter_context(self.duplex.running())
                while not self.stopping and self.frames < self._last_frame:
                    self._accept(self.duplex.read())
                    self._top_up()
                    yield from self._whole_rows()
                    if self._monitor:
                        self._monitor.check()
        except OSError as error:
            failure = error
        for block in self.duplex.unread():
            self._accept(block)
        self._cancel(np.zeros_like(self._delayed_mic), np.zeros_like(self._delayed_far))
        yield from self._whole_rows()
        if len(self._pending):
            yield self._cut(len(self._pending))
        if failure:
            raise failure

    def _read_far(self, file: AudioFile, *, repeat: bool) -> Iterator[np.ndarray]:
        downmix = file.channels != self.canceller.far_channels
        while True:
            for block in file.blocks(self._rate):
                # The device clips too, and the reference must be what was played.
                yield np.clip(block.mean(axis=1, keepdims=True) if downmix else block, -1, 1)
            if not repeat:
                return

    def _top_up(self) -> None:
        playing = self.duplex.playing
        while self._unplayed is not None:
            self._unplayed = playing.write(self._unplayed)
            if len(self._unplayed):
                return
            self._unplayed = next(self._far_blocks, None)
        if not len(playing):
            self._last_frame = min(self._last_frame, self.duplex.frames + RING_OUT_S * self._rate)

    def _accept(self, block: Block) -> None:
        count = math.ceil(min(len(block.mic), self._last_frame - self.frames))
        if count <= 0:
            return
        if block.after_dropout:
            self.canceller.expect_delay_jump()
        self._cancel(block.mic[:count], block.far[:count])
        self.frames += count

    def _cancel(self, mic: np.ndarray, far: np.ndarray) -> None:
        out = self.canceller.process(mic, far)
        mic, self._delayed_mic = np.split(np.vstack([self._delayed_mic, mic]), [len(out)])
        far, self._delayed_far = np.split(np.vstack([self._delayed_far, far]), [len(out)])
        if self._cleaned_share != self.cancelling:  # fade across one block, or the switch clicks
            share = np.linspace(self._cleaned_share, self.cancelling, len(out), dtype=np.float32)
            out = mic + share[:, None] * (out - mic)
            self._cleaned_share = float(self.cancelling)
        elif not self.cancelling:
            out = mic
        if self._monitor:
            self._monitor.playing.write(out)
        self._pending = np.vstack([self._pending, np.hstack([mic, out, far])[self._lead_in :]])
        self._lead_in = max(0, self._lead_in - len(out))

    def _whole_rows(self) -> Iterator[Signals]:
        while True:
            start, stop = ((self._rows + n) * self._rate // ROWS_PER_S for n in (0, 1))
            if len(self._pending) < stop - start:
                return
            self._rows += 1
            yield self._cut(stop - start)

    def _cut(self, count: int) -> Signals:
        row, self._pending = np.split(self._pending, [count])
        return Signals(mic=row[:, :1], far=row[:, 2:], out=row[:, 1:2])
