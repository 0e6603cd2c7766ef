"""Cancel the echo in one pair of files."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from aec.files.atomic import check_destinations
from aec.files.pairs import Pair, open_pair
from aec.files.writer import output_format, writing_audio
from aec.recordings.progress import Progress
from aec.report.log import ROWS_PER_S
from aec.report.misalignment import lined_up, read_true_path
from aec.report.report import Report
from aec.stats import Stats

_TOO_SHORT_S = 0.5
_LOSSLESS_SUFFIXES = (".wav", ".flac", ".aif", ".aiff")


@dataclass(frozen=True)
class CancelOptions:
    """How to cancel: the same for every pair in a folder. `options` go to `EchoCanceller`."""

    options: dict[str, Any]
    causal: bool = False
    mic_channels: tuple[int, ...] | None = None
    far_channels: tuple[int, ...] | None = None
    subtype: str | None = None


@dataclass(frozen=True)
class CancelResult:
    """What came of a job. `offset_ms` is how much later the far end was placed."""

    stats: Stats
    duration_s: float
    offset_ms: float
    nmsd_db: float | None

    def as_dict(self) -> dict[str, Any]:
        known = {"nmsd_db": self.nmsd_db} if self.nmsd_db is not None else {}
        return (
            asdict(self.stats)
            | {"duration_s": self.duration_s, "offset_ms": self.offset_ms}
            | known
        )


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
        self._mic, self._far = open_pair(mic, far, settings.mic_channels, settings.far_channels)
        check_destinations([output, log, plot], [mic, far, true_path])
        self._output, self._settings, self._log, self._plot = output, settings, log, plot
        self._subtype = settings.subtype or self._mic.subtype
        container, subtype = output_format(
            output, self._subtype, (self._mic.frames or 0) * self._mic.channels
        )
        if settings.subtype not in (None, subtype):
            raise ValueError(f"{container} cannot hold that --sample-format; write a .wav file")
        rate, speakers = self._mic.sample_rate, self._far.channels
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
            true_path = self._true_path
            if true_path is not None and run.alignment.offset:
                true_path = lined_up(true_path, run.canceller.echo_path())
            with Report(rate, log=self._log, plot=self._plot, true_path=true_path) as report:
                detailed = self._log or self._plot or true_path is not None
                frames = 0
                for mic_piece, far_piece, out in run.pieces(ROWS_PER_S if detailed else 1):
                    write(out)
                    frames += len(out)
                    learned = None if true_path is None else run.canceller.echo_path()
                    report.add(mic_piece, far_piece, out, run.canceller.stats, learned)
                report.draw(run.canceller.echo_path(), mic.path.name)

        warnings = [*mic.warnings, *self._far.warnings, *(fault.text for fault in run.faults)]
        if frames < _TOO_SHORT_S * rate:
            warnings.append(
                f"{mic.path} has only {frames} sample(s), too few to learn an echo from. "
                "Record a few seconds at least."
            )
        stats = replace(run.canceller.stats, warnings=tuple(dict.fromkeys(warnings)))
        return CancelResult(
            stats, frames / rate, 1000 * run.alignment.offset / rate, report.nmsd_db
        )


@dataclass(frozen=True)
class CancelEach:
    """What `aec cancel` does with each pair of a folder."""

    settings: CancelOptions
    figures = ("duration_s", "erle_db", "linear_erle_db", "delay_ms", "offset_ms", "drift_ppm")

    def output_name(self, pair: Pair) -> str:
        suffix = pair.mic.suffix.lower()
        keep = self.settings.subtype is None and suffix in _LOSSLESS_SUFFIXES
        return f"{pair.name}_clean{suffix if keep else '.wav'}"

    def run(self, mic: Path, far: Path, output: Path, progress: Progress) -> dict[str, Any]:
        return CancelJob(mic, far, output, self.settings).run(progress).as_dict()
