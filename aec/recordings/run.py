"""A whole recording through the canceller. Unlike a stream, it can be read ahead and again."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from aec.canceller import EchoCanceller, gain_cut_db
from aec.faults import Fault
from aec.files.source import Source, WorkingRate
from aec.io.latency import Signals
from aec.recordings.offset import Alignment, find_alignment
from aec.recordings.progress import Progress, unshown
from aec.recordings.reference import Reference
from aec.recordings.streaming import Cleaned, passed_through, stream_rows, warm_up
from aec.recordings.summary import RunSummary, Summariser
from aec.report.log import ROWS_PER_S, Row, RowMeter

if TYPE_CHECKING:
    from aec.recordings.refine import Refiner


class Run:
    """One recording on its way through a canceller, in constant memory.

    Call `look_ahead` or `align` if wanted, then read all of `output`, then take the `summary`.
    After `look_ahead`, `canceller` runs up to a minute ahead of the output.
    """

    def __init__(
        self, mic: Source, far: Source, options: dict[str, Any], progress: Progress = unshown
    ) -> None:
        self._mic, self._far = WorkingRate(mic), far
        self._options, self._progress = options, progress
        self.sample_rate = self._mic.sample_rate
        self.canceller = self._new_canceller()
        self._cancellers, self._agc = [self.canceller], self.canceller.agc
        self._refiner: Refiner | None = None
        self.align(Alignment())

    def align(self, alignment: Alignment) -> None:
        self.alignment = alignment
        self._reference = Reference(self._mic, self._far, alignment)
        found = alignment.echo_start_s is not None
        self._summariser = Summariser(self.canceller, self.canceller.max_delay_ms, lined_up=found)

    def look_ahead(self) -> None:
        """Line the far end up, learn the path that the recording starts with, and fit in batch."""
        given = self.canceller
        # Noise removal and gain control come after the blend, which needs the echo's stages alone.
        echo_only = {"denoise": False, "agc": False}
        self.canceller = self._new_canceller(**echo_only)
        self._cancellers = [self.canceller]
        if given.suppress:
            self._cancellers.append(self._new_canceller(**echo_only, suppress=False))
        self.align(find_alignment(self._mic, self._far, given.max_delay_ms, self._progress))
        reference = self._reference
        if self.alignment.echo_start_s is not None:
            self._progress("Learning the echo path", 0, None)
            warm_up(self._cancellers, self._mic, reference, self.alignment.echo_start_s)
        from aec.recordings.refine import Refiner  # only the fit needs SciPy

        self._refiner = Refiner(given, self._mic.channels, reference)

    @property
    def offset_ms(self) -> float:
        return 1000 * self._reference.offset / self.sample_rate

    def echo_path(self) -> np.ndarray:
        """As `EchoCanceller.echo_path`: the batch fit's where that is in use."""
        fitted = self._refiner.echo_path() if self._refiner else None
        if fitted is None:
            return self.canceller.echo_path()
        return fitted[:, 0] if self._far.channels == 1 else fitted

    def output(
        self, on_row: Callable[[Signals, Row], None] = lambda signals, row: None
    ) -> Iterator[np.ndarray]:
        """Cancel from the start, and yield (sample, channel) blocks that line up with the mic."""
        blocks = self._seconds(on_row)
        if self._refiner and self._agc:
            gain_control = EchoCanceller(self.sample_rate, agc=True, suppress=False)
            blocks = passed_through(gain_control, blocks, self._mic.channels)
        return self._mic.restored(blocks)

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
        """The search finds a swap whose signals are too far apart for the canceller."""
        return [Fault.SWAPPED] if self.alignment.swapped else []

    def _new_canceller(self, **changes: Any) -> EchoCanceller:
        options = self._options | changes
        return EchoCanceller(self.sample_rate, far_channels=self._far.channels, **options)

    def _seconds(self, on_row: Callable[[Signals, Row], None]) -> Iterator[np.ndarray]:
        meter, rows = RowMeter(self.sample_rate), self._rows()
        while True:
            outs = []
            for cleaned in itertools.islice(rows, ROWS_PER_S):
                signals, stats = Signals(cleaned.mic, cleaned.far, cleaned.out), cleaned.stats
                if corrected_ppm := self.alignment.drift_ppm:
                    stats = replace(stats, drift_ppm=corrected_ppm + (stats.drift_ppm or 0))
                row = meter.measure(*signals, stats, gain_cut_db(self.canceller))
                gap = self._reference.gap_at(row.time_s - 0.5 / ROWS_PER_S)
                linear = cleaned.linear if self._refiner else None
                self._summariser.add(signals, row, stats, gap, linear)
                on_row(signals, row)
                outs.append(cleaned.out)
            if not outs:
                return
            yield np.concatenate(outs)

    def _rows(self) -> Iterator[Cleaned]:
        def show(done_s: float) -> None:
            self._progress(
                "Cancelling", done_s, self._mic.frames and self._mic.frames / self.sample_rate
            )

        show(0)
        rows = stream_rows(self._cancellers, self._mic, self._reference)
        if self._refiner:
            yield from self._refiner.refined(rows, show)
            return
        for count, row in enumerate(rows, 1):
            if count % ROWS_PER_S == 0:
                show(count // ROWS_PER_S)
            yield row
