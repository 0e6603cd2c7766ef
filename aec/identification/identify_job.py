"""Identify one recording: diagnose it, and write the path, the log and the plot."""

import csv
import itertools
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aec.files.atomic import check_destinations, replacing
from aec.files.reader import AudioFile
from aec.files.source import Source
from aec.files.writer import output_format, write_audio
from aec.identification.algorithms import DEFAULT_TAILS_MS
from aec.identification.estimate import (
    EchoPath,
    Method,
    NmsdCurve,
    Progress,
    align,
    estimate,
    lined_up,
)
from aec.offline import Run
from aec.recordings.offset import Alignment
from aec.report.log import csv_cell
from aec.report.report import read_true_path
from aec.stats import Stats

FIGURES = ("echo_return_loss_db", "decay_ms", "suggested_tail_ms", "offset_ms")

# Each is given only if the canceller's diagnosis has no warning with these words.
_NO_ECHO = (
    ("swapped", "silent", "no echo", "same signal"),
    "No echo of the far end was found in the mic, so the path is zero. "
    "Check that the two files belong together and that the loudspeaker was on.",
)
_CUT_OFF = (("tail",), "The echo still rings where the path ends. Raise --tail-ms.")
_POOR_FIT = (
    ("swapped",),
    "One fixed path explains little of the mic, so the figures are rough. Keep the devices still, "
    "the room quiet and the volume moderate, or measure with --probe.",
)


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
        if self.true_path is None:
            return None
        taps = read_true_path(self.true_path, sample_rate)
        if taps.shape[1] != far_channels:
            raise ValueError(
                f"{self.true_path} must hold one path for each of {far_channels} far channel(s), "
                f"not {taps.shape[1]}"
            )
        return taps


@dataclass(frozen=True)
class Result:
    """The path, and the canceller's `Stats` with the path's own figures put in."""

    path: EchoPath
    stats: Stats
    nmsd_db: float | None

    def as_dict(self) -> dict[str, Any]:
        names = (*FIGURES, "start_s", "duration_s", "sample_rate")
        known = {} if self.nmsd_db is None else {"nmsd_db": self.nmsd_db}
        return asdict(self.stats) | {name: getattr(self.path, name) for name in names} | known


def identify_recording(
    mic: Source, far: Source, files: Files, method: Method, progress: Progress
) -> Result:
    """Estimate the path and write `files`, which have been checked."""
    true_path = files.read_true_path(mic.sample_rate, far.channels)
    alignment = align(mic, far, progress)
    path = estimate(mic, far, alignment, method, progress)
    stats = _diagnose(mic, far, alignment, path, method, progress)
    curve = None
    if true_path is not None:
        # Whether the given path counts an offset between the files is unknown.
        true_path = lined_up(true_path, path) if alignment.offset or path.offset_ms else true_path
        curve = path.nmsd_curve(true_path)
    write_audio(files.output, path.taps, path.sample_rate, "FLOAT")
    if files.log and curve:
        _write_curve(files.log, curve)
    if files.plot:
        from aec.identification.plot import plot_path  # matplotlib is slow to import

        plot_path(files.plot, path, true_path, curve, method.algorithm)
    return Result(path, stats, float(curve.nmsd_db[-1]) if curve else None)


def _diagnose(
    mic: Source,
    far: Source,
    alignment: Alignment,
    path: EchoPath,
    method: Method,
    progress: Progress,
) -> Stats:
    """The canceller listens up to the excerpt's end, and says what is wrong with the input."""
    run = Run(mic, far, {"suppress": False, "tail_ms": method.tail_ms or max(DEFAULT_TAILS_MS)})
    run.alignment = alignment
    end_s = math.ceil(path.start_s + path.duration_s)
    for second, _ in enumerate(itertools.islice(run.pieces(), end_s)):
        progress("Checking the recording", second, end_s)
    heard = run.stats.warnings
    faults = {_NO_ECHO: path.delay_ms is None, _CUT_OFF: path.cut_off}
    faults[_POOR_FIT] = path.delay_ms is not None and not path.fits
    own = [
        text
        for (words, text), applies in faults.items()
        if applies and not any(word in told.lower() for word in words for told in heard)
    ]
    damage = [text for file in (mic, far) if isinstance(file, AudioFile) for text in file.warnings]
    return replace(
        run.stats,
        erle_db=path.erle_db,
        linear_erle_db=path.erle_db,
        delay_ms=path.delay_ms,
        drift_ppm=path.drift_ppm,
        converged=path.fits,
        warnings=tuple(dict.fromkeys([*damage, *heard, *own])),
    )


def _write_curve(log: Path, curve: NmsdCurve) -> None:
    with replacing(log) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(curve._fields)
        table.writerows(map(csv_cell, row) for row in zip(*curve, strict=True))
