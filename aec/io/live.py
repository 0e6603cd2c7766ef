"""A live run: play the far end, and cancel its echo from the microphone as it arrives.

The device callback only copies samples. Reading, cancelling and writing happen in the caller's
thread, so a slow disk or terminal delays the result but loses none of it.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing

import numpy as np

from aec.canceller import EchoCanceller
from aec.files.reader import AudioFile
from aec.io.latency import LatencyCompensator, Signals, in_rows
from aec.io.streams import Block, Duplex, Player
from aec.report.log import ROWS_PER_S

# After the far end's last sample, its echo is still in the devices and the room.
RING_OUT_S = 1.0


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
        self._compensator = LatencyCompensator(canceller, 1)
        self._failure: OSError | None = None

    @property
    def dropouts(self) -> int:
        return self.duplex.dropouts

    def rows(self) -> Generator[Signals, None, None]:
        """Run, yielding 100 ms at a time. A device failure is raised after the last of them."""
        with closing(self._stretches()) as stretches:
            yield from in_rows(stretches, self._rate, ROWS_PER_S)
        if self._failure:
            raise self._failure

    def _stretches(self) -> Generator[Signals, None, None]:
        try:
            with ExitStack() as streams:
                self._top_up()
                if self._monitor:
                    streams.enter_context(self._monitor.running())
                streams.enter_context(self.duplex.running())
                while not self.stopping and self.frames < self._last_frame:
                    yield self._cancel(self.duplex.read())
                    self._top_up()
                    if self._monitor:
                        self._monitor.check()
        except OSError as error:
            self._failure = error
        yield from map(self._cancel, self.duplex.unread())
        yield self._switched(self._compensator.flush())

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

    def _cancel(self, block: Block) -> Signals:
        count = max(0, math.ceil(min(len(block.mic), self._last_frame - self.frames)))
        if count and block.after_dropout:
            self.canceller.expect_delay_jump()
        self.frames += count
        return self._switched(self._compensator.process(block.mic[:count], block.far[:count]))

    def _switched(self, signals: Signals) -> Signals:
        """With the raw mic as the output while cancelling is off. The monitor hears the same."""
        mic, far, out = signals
        if self._cleaned_share != self.cancelling:  # fade across one block, or the switch clicks
            share = np.linspace(self._cleaned_share, self.cancelling, len(out), dtype=np.float32)
            out = mic + share[:, None] * (out - mic)
            self._cleaned_share = float(self.cancelling)
        elif not self.cancelling:
            out = mic
        if self._monitor:
            self._monitor.playing.write(out)
        return Signals(mic, far, out)
