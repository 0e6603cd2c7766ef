"""Cancel the echo in one pair of files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aec.files.atomic import check_destinations, replacing
from aec.files.pairs import Pair
from aec.files.selection import Selection
from aec.files.source import WorkingRate
from aec.files.writer import output_format, writing_audio
from aec.recordings.offset import Alignment
from aec.recordings.progress import Progress
from aec.report.misalignment import lined_up, read_true_path
from aec.report.report import Report

if TYPE_CHECKING:
    from aec.io.latency import Signals
    from aec.recordings.summary import RunSummary
    from aec.report.log import Row

_TOO_SHORT_S = 0.5
_LOSSLESS_SUFFIXES = (".wav", ".flac", ".aif", ".aiff")


@dataclass(frozen=True)
class CancelOptions:
    """How to cancel: the same for every pair in a folder. `options` go to `EchoCanceller`."""

    options: dict[str, Any]
    causal: bool = False
    selection: Selection = field(default_factory=Selection)
    subtype: str | None = None

    # As the job of a `Batch`. Newer columns come last, so that the older keep their places.
    columns = (
        *("duration_s", "erle_db", "linear_erle_db", "delay_ms", "offset_ms", "drift_ppm"),
        *("warnings", "error", "echo_found", "level_drop_db", "echo_left_s", "stretches"),
    )

    def output_name(self, pair: Pair) -> str:
        suffix = pair.mic.suffix.lower()
        keep = self.subtype is None and suffix in _LOSSLESS_SUFFIXES
        return f"{pair.name}_clean{suffix if keep else '.wav'}"

    def run(self, mic: Path, far: Path | None, output: Path, progress: Progress) -> dict[str, Any]:
        return CancelJob(mic, far, output, self).run(progress).as_dict()


@dataclass(frozen=True)
class CancelResult:
    """What came of a job. `offset_ms` is how much later the far end's start was placed."""

    summary: "RunSummary"
    alignment: Alignment
    duration_s: float
    offset_ms: float
    nmsd_db: float | None

    def as_dict(self) -> dict[str, Any]:
        pieces = [
            {"start_s": round(piece.start_s, 3), "offset_ms": round(1000 * piece.offset_s, 3)}
            for piece in self.alignment.pieces
        ]
        own = {"duration_s": self.duration_s, "offset_ms": self.offset_ms, "pieces": pieces}
        known = {"nmsd_db": self.nmsd_db} if self.nmsd_db is not None else {}
        return self.summary.as_dict() | own | known


class CancelJob:
    """Making one checks the inputs and destinations, which is quick; `run` does the work."""

    def __init__(
        self,
        mic: Path,
        far: Path | None,
        output: Path,
        settings: CancelOptions,
        *,
        log: Path | None = None,
        plot: Path | None = None,
        true_path: Path | None = None,
    ) -> None:
        self._mic, self._far = settings.selection.open(mic, far)
        check_destinations([output, log, plot], [mic, far, true_path])
        self._output, self._settings, self._log, self._plot = output, settings, log, plot
        self._subtype = settings.subtype or self._mic.subtype
        container, subtype = output_format(
            output, self._subtype, (self._mic.frames or 0) * self._mic.channels
        )
        if settings.subtype not in (None, subtype):
            raise ValueError(f"{container} cannot hold that --sample-format; write a .wav file")
        rate, speakers = WorkingRate(self._mic).sample_rate, self._far.channels
        self._true_path = read_true_path(true_path, rate, speakers) if true_path else None

    def run(self, progress: Progress) -> CancelResult:
        from aec.recordings.run import Run  # a refusal should not wait for the canceller to load

        mic, rate = self._mic, self._mic.sample_rate
        frames = mic.frames or sum(len(block) for block in mic.blocks())
        with writing_audio(
            self._output, rate, mic.channels, subtype=self._subtype, frames=frames
        ) as write:
            run = Run(mic, self._far, self._settings.options, progress)
            if not self._settings.causal:
                run.look_ahead()
            canceller, true_path = run.canceller, self._true_path
            if true_path is not None and run.offset_ms:
                true_path = lined_up(true_path, canceller.echo_path())
            log = replacing(self._log) if self._log else None
            report = Report(canceller.sample_rate, log=log, plot=self._plot, true_path=true_path)

            def on_row(signals: "Signals", row: "Row") -> None:
                report.add(signals, row, None if true_path is None else canceller.echo_path())

            with report:
                frames = 0
                for out in run.output(on_row):
                    write(out)
                    frames += len(out)
                summary = run.summary()
                report.draw(canceller.echo_path(), summary.stretches, mic.path.name)

        warnings = [*mic.warnings, *self._far.warnings, *summary.stats.warnings]
        if frames < _TOO_SHORT_S * rate:
            warnings.append(
                f"{mic.path} has only {frames} sample(s), too few to learn an echo from. "
                "Record a few seconds at least."
            )
        summary = summary.with_warnings(warnings)
        return CancelResult(summary, run.alignment, frames / rate, run.offset_ms, report.nmsd_db)
