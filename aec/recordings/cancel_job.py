"""Cancel the echo in one pair of files."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aec.files.atomic import check_destinations
from aec.files.pairs import open_pair
from aec.files.writer import output_format, writing_audio
from aec.report.log import ROWS_PER_S
from aec.report.report import Report, read_true_path
from aec.stats import Stats

if TYPE_CHECKING:
    from aec.offline import Progress, Run

_TOO_SHORT_S = 0.5


@dataclass(frozen=True)
class Settings:
    """How to cancel: the same for every pair in a folder. `options` go to `EchoCanceller`."""

    options: dict[str, Any]
    causal: bool = False
    mic_channels: tuple[int, ...] | None = None
    far_channels: tuple[int, ...] | None = None
    subtype: str | None = None


@dataclass(frozen=True)
class Result:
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


class Job:
    """Making one checks the inputs and destinations, which is quick; `run` does the work."""

    def __init__(
        self,
        mic: Path,
        far: Path | None,
        output: Path,
        settings: Settings,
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
        self._true_path = read_true_path(true_path, self._mic.sample_rate) if true_path else None
        if self._true_path is not None and self._true_path.shape[1] != self._far.channels:
            raise ValueError(
                f"the true path {true_path} has {self._true_path.shape[1]} channel(s) and the far "
                f"end {self._far.channels}; give one path for each far channel"
            )

    def run(self, progress: "Progress") -> Result:
        from aec.offline import Run  # numba is slow to import, and a refusal should not wait for it

        mic, rate = self._mic, self._mic.sample_rate
        frames = mic.frames or sum(len(block) for block in mic.blocks())
        with writing_audio(
            self._output, rate, mic.channels, subtype=self._subtype, frames=frames
        ) as write:
            run = Run(mic, self._far, self._settings.options, progress)
            if not self._settings.causal:
                run.look_ahead()
            true_path = self._true_path_for(run)
            with Report(rate, log=self._log, plot=self._plot, true_path=true_path) as report:
                detailed = self._log or self._plot or true_path is not None
                frames = 0
                for mic_piece, far_piece, out in run.pieces(ROWS_PER_S if detailed else 1):
                    write(out)
                    frames += len(out)
                    learned = None if true_path is None else run.canceller.echo_path()
                    report.add(mic_piece, far_piece, out, run.canceller.stats, learned)
                report.draw(run.canceller.echo_path(), mic.path.name)

        warnings = [*mic.warnings, *self._far.warnings, *run.stats.warnings]
        if frames < _TOO_SHORT_S * rate:
            warnings.append(
                f"{mic.path} has only {frames} sample(s), too few to learn an echo from. "
                "Record a few seconds at least."
            )
        stats = replace(run.stats, warnings=tuple(dict.fromkeys(warnings)))
        return Result(stats, frames / rate, 1000 * run.alignment.offset / rate, report.nmsd_db)

    def _true_path_for(self, run: "Run") -> np.ndarray | None:
        """The true path as the canceller sees it, which an offset shifts in time."""
        if self._true_path is None or not run.alignment.offset:
            return self._true_path
        from scipy.signal import correlate

        # Whether the given path counts the offset in is unknown, so fit it to the learned one.
        learned = run.canceller.echo_path()
        fit = correlate(learned.reshape(len(learned), -1)[:, 0], self._true_path[:, 0])
        shift = int(fit.argmax()) - (len(self._true_path) - 1)
        return np.pad(self._true_path, [(max(0, shift), 0), (0, 0)])[max(0, -shift) :]
