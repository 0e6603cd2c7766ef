"""A whole recording through the canceller. Unlike a stream, it can be read ahead and again."""

import copy
import itertools
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aec.canceller import EchoCanceller
from aec.faults import Fault
from aec.files.source import Cursor, Source, WorkingRate, without_faults
from aec.io.latency import LatencyCompensator, Signals, in_rows
from aec.limits import DEFAULT_MAX_DELAY_MS
from aec.recordings.offset import Alignment, find_alignment
from aec.recordings.progress import Progress, unshown
from aec.recordings.reference import Reference
from aec.recordings.summary import RunSummary, Summariser
from aec.report.log import ROWS_PER_S, Row, RowMeter

# Seconds of echo to learn from; a filter gains little after the last.
_WARM_UPS_S = (1, 3, 8, 20)
# Each is judged on this much echo, and on its opening.
_TRIAL_S, _OPENING_S = 6, 2
_MAX_RUN_UP_S = 20  # of what comes before the first echo, only this much is replayed
_UNHEARD_S = 0.4  # of the far end before the mic begins: most of its echo has died after this
_NOTHING_UNHEARD = (sys.maxsize, np.zeros(0))


class Run:
    """One recording on its way through a canceller, in constant memory.

    Call `look_ahead` or `align` if wanted, then read all of `output`, then take the `summary`.
    """

    def __init__(
        self, mic: Source, far: Source, options: dict[str, Any], progress: Progress = unshown
    ) -> None:
        self._mic, self._far = WorkingRate(mic), far
        self._options, self._progress = options, progress
        self._max_delay_ms = options.get("max_delay_ms", DEFAULT_MAX_DELAY_MS)
        self.canceller = EchoCanceller(self._mic.sample_rate, far_channels=far.channels, **options)
        self.align(Alignment())

    def align(self, alignment: Alignment) -> None:
        self.alignment = alignment
        self._reference = Reference(self._mic, self._far, alignment)
        found = alignment.echo_start_s is not None
        self._summariser = Summariser(self.canceller, self._max_delay_ms, lined_up=found)

    def look_ahead(self) -> None:
        """Line the far end up, and learn the echo path that the recording starts with."""
        self.align(find_alignment(self._mic, self._far, self._max_delay_ms, self._progress))
        if self.alignment.echo_start_s is not None:
            self._warm_up(self.alignment.echo_start_s)

    @property
    def offset_ms(self) -> float:
        return 1000 * self._reference.offset / self._mic.sample_rate

    def echo_path(self) -> np.ndarray:
        return self.canceller.echo_path()

    def output(
        self, on_row: Callable[[Signals, Row], None] = lambda signals, row: None
    ) -> Iterator[np.ndarray]:
        """Cancel from the start, and yield (frames, channels) that line up with the mic."""
        return self._mic.restored(self._seconds(on_row))

    def summary(self) -> RunSummary:
        summary = self._summariser.summary(self._known_faults)
        return summary.with_warnings([*self.corrections, *summary.stats.warnings])

    @property
    def corrections(self) -> list[str]:
        """Warnings of what was wrong with the files, though it was put right."""
        if self.alignment.rate_error == 1:
            return []
        true_rate = self._far.sample_rate / self.alignment.rate_error
        return [
            f"A sample rate is mislabelled: the far end is marked {self._far.sample_rate} Hz, "
            f"but matches the mic as {true_rate:.0f} Hz, and was read so. If it is the mic "
            "that plays at the wrong speed, correct its rate."
        ]

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The codes of the summary's warnings about the input, as far as the run has come."""
        return self._summariser.faults(self._known_faults)

    @property
    def _known_faults(self) -> list[Fault]:
        """The search sees a swap that is too far apart for the canceller."""
        return [Fault.SWAPPED] if self.alignment.swapped else []

    def _seconds(self, on_row: Callable[[Signals, Row], None]) -> Iterator[np.ndarray]:
        rate, frames = self._mic.sample_rate, self._mic.frames
        meter, rows = RowMeter(rate), self._stream(self.canceller, ROWS_PER_S)
        for done_s in itertools.count():
            self._progress("Cancelling", done_s, frames and frames / rate)
            outs = []
            for signals in itertools.islice(rows, ROWS_PER_S):
                stats = self.canceller.stats
                if corrected_ppm := self.alignment.drift_ppm:
                    stats = replace(stats, drift_ppm=corrected_ppm + (stats.drift_ppm or 0))
                row = meter.measure(*signals, stats)
                gap = self._reference.gap_at(row.time_s - 0.5 / ROWS_PER_S)
                self._summariser.add(signals, row, stats, gap)
                on_row(signals, row)
                outs.append(signals.out)
            if not outs:
                return
            yield np.concatenate(outs)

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
        options: dict[str, Any] = self._options | {"suppress": False, "denoise": False}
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
        rate, reference = self._mic.sample_rate, self._reference
        start = start_s * rate
        mic = Cursor(self._mic.blocks(), self._mic.channels, -start)
        far = Cursor(reference.blocks(), reference.channels, reference.offset - start)
        compensator = LatencyCompensator(canceller, self._mic.channels)
        unheard = reference.unheard(start, round(_UNHEARD_S * rate))

        def stretches() -> Iterator[Signals]:
            position, (place, played) = start, next(unheard, _NOTHING_UNHEARD)
            before = np.zeros((0, reference.channels), np.float32)
            for index in itertools.count(1):
                # Reading `latency` ahead completes a row each time, so the stats are the row's.
                end = start + index * rate // per_second + canceller.latency
                while position < end:
                    if position >= place:
                        echo = _expected_echo(canceller, before, played, self._mic.channels)
                        yield compensator.process_unheard(echo, played)
                        place, played = next(unheard, _NOTHING_UNHEARD)
                    elif len(piece := mic.read(min(end, place) - position)):
                        position += len(piece)
                        now = far.read_padded(len(piece))
                        if place - position < rate:
                            before = np.concatenate([before[-rate:], now])
                        yield compensator.process(piece, now)
                    else:
                        yield compensator.flush()
                        return

        return in_rows(stretches(), rate, per_second)


def _expected_echo(
    canceller: EchoCanceller, before: np.ndarray, far: np.ndarray, mic_channels: int
) -> np.ndarray:
    """What the mic would have heard of `far`. Silence would make the canceller doubt its path.

    Only the first microphone's path is known; the others count as muted.
    """
    path = canceller.echo_path().reshape(-1, far.shape[1])
    played = without_faults(np.concatenate([before, far]))
    size = 1 << (len(played) + len(path)).bit_length()
    spectrum = np.fft.rfft(played, size, axis=0) * np.fft.rfft(path, size, axis=0)
    echo = np.zeros((len(far), mic_channels), np.float32)
    echo[:, 0] = np.fft.irfft(spectrum.sum(axis=1))[len(before) : len(played)]
    return echo
