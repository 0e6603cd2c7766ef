"""A whole recording through the canceller. Unlike a stream, it can be read ahead and again."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from aec.canceller import EchoCanceller, faults_of
from aec.faults import Fault
from aec.files.source import Cursor, Source
from aec.io.latency import LatencyCompensator, Signals, in_rows, row_samples
from aec.limits import DEFAULT_MAX_DELAY_MS
from aec.recordings.offset import Alignment, find_alignment
from aec.recordings.progress import Progress, unshown

# Seconds of echo to learn from; a filter gains little after the last.
_WARM_UPS_S = (1, 3, 8, 20)
# Each is judged on this much echo, and on its opening.
_TRIAL_S, _OPENING_S = 6, 2
_MAX_RUN_UP_S = 20  # of what comes before the first echo, only this much is replayed


class Run:
    """One recording on its way through a canceller, in constant memory."""

    def __init__(
        self,
        mic: Source,
        far: Source,
        options: dict[str, Any],
        progress: Progress = unshown,
    ) -> None:
        self.canceller = EchoCanceller(mic.sample_rate, far_channels=far.channels, **options)
        self.alignment = Alignment()
        self._mic, self._far, self._options, self._progress = mic, far, options, progress

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The canceller's, or a swap that is too far apart for it to see."""
        return (Fault.SWAPPED,) if self.alignment.swapped else faults_of(self.canceller)

    def look_ahead(self) -> None:
        """Find the offset, and learn the echo path that the recording starts with."""
        self.alignment = find_alignment(
            self._mic,
            self._far,
            self._options.get("max_delay_ms", DEFAULT_MAX_DELAY_MS),
            lambda seconds: self._show("Finding the echo", seconds),
        )
        if self.alignment.echo_start_s is not None:
            self._warm_up(self.alignment.echo_start_s)

    def pieces(self, per_second: int = 1) -> Iterator[Signals]:
        """Cancel from the start, and yield mic, far and output, aligned, as (frames, channels)."""
        for index, piece in enumerate(self._stream(self.canceller, per_second)):
            self._show("Cancelling", index / per_second)
            yield piece

    def _warm_up(self, echo_start_s: float) -> None:
        start_s = max(0, int(echo_start_s) - _MAX_RUN_UP_S)
        if seconds := self._best_warm_up_s(start_s, round(echo_start_s) - start_s):
            for _ in itertools.islice(self._stream(self.canceller, 1, start_s), seconds):
                pass
            self.canceller.rewind()

    def _best_warm_up_s(self, start_s: int, run_up_s: int) -> int:
        """Try several lengths, and none: a path learned after a change would spoil the start."""

        def echo_left(canceller: EchoCanceller) -> float:
            trial = itertools.islice(self._stream(canceller, 1, start_s), run_up_s + _TRIAL_S)
            energies = [np.square(out, dtype=np.float64).sum() + 1e-20 for _, _, out in trial]
            # The opening counts by itself too, or the burst at a later change would drown it.
            return float(sum(energies[: run_up_s + _OPENING_S]) * sum(energies))

        # Without the suppressor, less output can only mean less echo, never less voice.
        options: dict[str, Any] = self._options | {"suppress": False}
        learner = EchoCanceller(self._mic.sample_rate, far_channels=self._far.channels, **options)
        left = {0: echo_left(copy.deepcopy(learner))}
        lesson = itertools.islice(self._stream(learner, 1, start_s), run_up_s + max(_WARM_UPS_S))
        heard_s = 0
        for heard_s, _ in enumerate(lesson, 1):
            self._progress("Learning the echo path", heard_s, run_up_s + max(_WARM_UPS_S))
            if heard_s - run_up_s in _WARM_UPS_S:
                (warm := copy.deepcopy(learner)).rewind()
                left[heard_s] = echo_left(warm)
        if heard_s not in left:  # the recording ended first
            learner.rewind()
            left[heard_s] = echo_left(learner)
        return min(left, key=left.__getitem__)

    def _stream(
        self, canceller: EchoCanceller, per_second: int, start_s: int = 0
    ) -> Iterator[Signals]:
        rate = self._mic.sample_rate
        skip = start_s * rate
        mic = Cursor(self._mic.blocks(), self._mic.channels, -skip)
        far = Cursor(self._far.blocks(rate), self._far.channels, self.alignment.offset - skip)

        compensator = LatencyCompensator(canceller, self._mic.channels)

        def stretches() -> Iterator[Signals]:
            # Reading `latency` ahead makes each chunk complete a row, so the stats are the row's.
            for index in itertools.count():
                count = row_samples(index, rate, per_second) + (0 if index else canceller.latency)
                if not len(piece := mic.read(count)):
                    break
                yield compensator.process(piece, far.read_padded(len(piece)))
            yield compensator.flush()

        return in_rows(stretches(), rate, per_second)

    def _show(self, label: str, seconds: float) -> None:
        frames = self._mic.frames
        self._progress(label, seconds, frames and frames / self._mic.sample_rate)
