"""Identify one recording: diagnose it, and write the path, the log and the plot."""

import csv
import itertools
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aec.faults import Fault
from aec.files.atomic import check_destinations, replacing
from aec.files.pairs import Pair
from aec.files.reader import AudioFile
from aec.files.selection import Selection
from aec.files.source import Source, WorkingRate
from aec.files.writer import output_format, write_audio
from aec.identification.algorithms import DEFAULT_TAILS_MS
from aec.identification.estimate import EchoPath, Method, NmsdCurve, align, estimate
from aec.identification.sweep import Distortion
from aec.recordings.offset import Alignment
from aec.recordings.progress import Progress
from aec.recordings.run import Run
from aec.report.log import csv_cell
from aec.report.misalignment import lined_up, read_true_path
from aec.stats import Stats

_FIGURES = ("echo_return_loss_db", "decay_ms", "suggested_tail_ms", "offset_ms")

# A fault of the path is left out when the canceller's diagnosis has named one of its causes.
_CAUSES = {
    Fault.NO_PATH: {Fault.SWAPPED, Fault.SILENT_REFERENCE, Fault.NO_ECHO, Fault.SAME_SIGNAL},
    Fault.PATH_CUT_OFF: {Fault.LONG_ECHO},
    Fault.POOR_FIT: {Fault.SWAPPED},
    Fault.UNDERFITTED: set(),
}
_DISPROVED_BY_A_PATH = {Fault.NO_ECHO, Fault.LONG_ECHO}


@dataclass(frozen=True)
class Files:
    """Where the results go, and the true path if it is known."""

    output: Path
    log: Path | None = None
    plot: Path | None = None
    true_path: Path | None = None

    def check(self, *inputs: Path | None) -> None:
        """Refuse, before any work, what could not be written or would replace an input."""
        check_destinations([self.output, self.log, self.plot], [*inputs, self.true_path])
        if output_format(self.output, "FLOAT")[1] != "FLOAT":
            raise ValueError(f"{self.output} cannot hold a path in floats; end its name in .wav")
        if self.log and not self.true_path:
            raise ValueError("--log writes the NMSD curve, which needs --true-path; add that")

    def read_true_path(self, sample_rate: int, far_channels: int) -> np.ndarray | None:
        path = self.true_path
        return read_true_path(path, sample_rate, far_channels) if path else None


@dataclass(frozen=True)
class IdentifyResult:
    """The path, and the canceller's `Stats` with the path's own figures put in."""

    path: EchoPath
    stats: Stats
    nmsd_db: float | None
    distortion: tuple[Distortion, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        names = (*_FIGURES, "start_s", "duration_s", "sample_rate")
        known: dict[str, Any] = {"octave_bands": list(map(asdict, self.path.octave_bands))}
        if self.nmsd_db is not None:
            known["nmsd_db"] = self.nmsd_db
        if self.distortion:
            known["distortion"] = list(map(asdict, self.distortion))
        return asdict(self.stats) | {name: getattr(self.path, name) for name in names} | known


@dataclass(frozen=True)
class IdentifyEach:
    """What `aec identify` does with each pair of a folder."""

    method: Method
    selection: Selection
    columns = ("delay_ms", *_FIGURES, "erle_db", "drift_ppm", "warnings", "error")

    def output_name(self, pair: Pair) -> str:
        return f"{pair.name}_path.wav"

    def run(self, mic: Path, far: Path | None, output: Path, progress: Progress) -> dict[str, Any]:
        (files := Files(output)).check(mic, far)
        sources = self.selection.open(mic, far)
        return identify_recording(*sources, files, self.method, progress).as_dict()


def identify_recording(
    mic: Source, far: Source, files: Files, method: Method, progress: Progress
) -> IdentifyResult:
    """Estimate the path and write `files`, which have been checked."""
    working = WorkingRate(mic)
    true_path = files.read_true_path(working.sample_rate, far.channels)
    alignment = align(working, far, progress)
    path = estimate(working, far, alignment, method, progress)
    stats = _diagnose(mic, far, alignment, path, method, progress)
    curve = None
    if true_path is not None:
        if alignment.offset_s or path.offset_ms:
            true_path = lined_up(true_path, path.taps)
        curve = path.nmsd_curve(true_path)
    write_audio(files.output, path.taps, path.sample_rate, "FLOAT")
    if files.log and curve:
        _write_curve(files.log, curve)
    if files.plot:
        from aec.identification.plot import plot_path  # matplotlib is slow to import

        plot_path(files.plot, path, true_path, curve, str(method.algorithm))
    return IdentifyResult(path, stats, float(curve.nmsd_db[-1]) if curve else None)


def _diagnose(
    mic: Source,
    far: Source,
    alignment: Alignment,
    path: EchoPath,
    method: Method,
    progress: Progress,
) -> Stats:
    """What is wrong with the input, by the canceller's monitors up to the excerpt's end."""
    run = Run(mic, far, {"suppress": False, "tail_ms": method.tail_ms or DEFAULT_TAILS_MS[0]})
    run.align(alignment)
    end_s = math.ceil(path.start_s + path.duration_s)
    for second, _ in enumerate(itertools.islice(run.output(), end_s)):
        progress("Checking the recording", second, end_s)
    found = {
        Fault.NO_PATH: path.delay_ms is None,
        Fault.PATH_CUT_OFF: path.cut_off,
        Fault.POOR_FIT: path.delay_ms is not None and not (path.fits or path.underfitted),
        Fault.UNDERFITTED: path.underfitted,
    }
    # The canceller is made for speech, and can misjudge a sweep that the fit explains well.
    disproved = _DISPROVED_BY_A_PATH if path.fits and not path.cut_off else set()
    reported = [fault for fault in run.faults if fault not in disproved]
    faults = [
        *reported,
        *(f for f, causes in _CAUSES.items() if found[f] and causes.isdisjoint(reported)),
    ]
    damage = [text for file in (mic, far) if isinstance(file, AudioFile) for text in file.warnings]
    return replace(
        run.canceller.stats,
        erle_db=path.erle_db,
        linear_erle_db=path.erle_db,
        delay_ms=path.delay_ms,
        drift_ppm=path.drift_ppm,
        converged=path.fits,
        warnings=tuple(
            dict.fromkeys([*damage, *run.corrections, *(fault.text for fault in faults)])
        ),
    )


def _write_curve(log: Path, curve: NmsdCurve) -> None:
    with replacing(log) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(curve._fields)
        table.writerows(map(csv_cell, row) for row in zip(*curve, strict=True))
