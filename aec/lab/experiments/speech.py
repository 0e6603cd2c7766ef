"""Figs 13-15: all filters on speech through an echo path."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import matmul_toeplitz, solve_toeplitz

from aec.files import bundled
from aec.files.reader import AudioFile
from aec.files.source import Cursor
from aec.lab.experiments.all_filters import Setup, columns
from aec.lab.experiments.drawing import draw_filters
from aec.lab.experiments.noises import IMPULSIVE
from aec.lab.experiments.runner import Job, Outcome
from aec.lab.matching import updates_for_matching
from aec.lab.scenario import Scenario, autocorrelation
from aec.report.misalignment import misalignment_db, read_true_path

RATE = 8000
_BUNDLED_TAPS = 512
_MAX_TAPS = 4096
_MIN_SPEECH_S = 2
_RUN_S = 120  # shorter speech is repeated, so that its weak bands can converge
_MAX_RUNS = 10  # the mean over 512 taps is smooth already
_ONSET_FRACTION = 0.02  # of the strongest tap: what comes before is bulk delay


def speech(job: Job) -> Outcome:
    """The speech is scaled to variance 1 and the path to norm 1, to suit the paper's noise."""
    scenario = load_scenario(job.speech, job.echo_path)
    job = replace(job, runs=min(job.runs, _MAX_RUNS))
    updates = updates_for_matching(scenario.source, scenario.taps)
    setup = Setup(scenario, gamma=1.1, match=(_reachable_db(scenario), updates))
    curves = setup.run(job)

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplot_mosaic("AB;CC", height_ratios=[1, 2.2])
    axes["A"].plot(np.arange(len(scenario.source)) / RATE, scenario.source, linewidth=0.4)
    axes["A"].set(title="Fig 13: the speech", xlabel="Time (s)")
    axes["B"].plot(scenario.path, linewidth=0.8)
    axes["B"].set(title="Fig 14: the echo path", xlabel=f"Tap, at {RATE} Hz")
    draw_filters(
        axes["C"], curves, f"Fig 15: {_RUN_S} s of speech, in Gaussian noise with impulses"
    )
    files = {"speech": str(job.speech or "bundled"), "echo_path": str(job.echo_path or "bundled")}
    settings = {"runs": job.runs, "sample_rate": RATE} | files | setup.settings()
    return Outcome(figure, columns(curves), settings, setup.results(curves))


def load_scenario(speech_file: Path | None, path_file: Path | None) -> Scenario:
    """The first channel of each file, or of the bundled sample, at the telephone rate."""
    voice = read_speech(speech_file or bundled.FAR)
    path = read_path(path_file or bundled.TRUE_PATH)[: _MAX_TAPS if path_file else _BUNDLED_TAPS]
    source, path = voice / voice.std(), path / np.linalg.norm(path)
    return replace(IMPULSIVE, source=source, samples=_RUN_S * RATE, path=path)


def read_speech(file: Path) -> np.ndarray:
    """The first channel, at `RATE`."""
    blocks = AudioFile(file, [1]).blocks(RATE)
    voice = Cursor(blocks, 1).read(_RUN_S * RATE)[:, 0].astype(np.float64)
    if len(voice) < _MIN_SPEECH_S * RATE or not voice.std():
        raise ValueError(f"{file} is silent or too short; give {_MIN_SPEECH_S} s or more")
    return voice


def read_path(file: Path) -> np.ndarray:
    """The first channel, at `RATE` and without its bulk delay."""
    path = read_true_path(file, RATE)[:, 0].astype(np.float64)
    if not path.any():
        raise ValueError(f"the first channel of {file} is all zeros; give an impulse response")
    return path[np.argmax(np.abs(path) > _ONSET_FRACTION * np.abs(path).max()) :]


def _reachable_db(scenario: Scenario) -> float:
    """The level at which to match the steps: -5 dB, unless speech leaves that out of reach.

    In bands where the input noise is stronger than the speech, a filter that ignores that noise
    learns little of the path. A third of its best, in dB, is within reach even of NLMS,
    whose weights decay fastest in the pauses.
    """
    clean = autocorrelation(scenario)
    noisy = np.r_[clean[0] + scenario.input_noise.variance, clean[1:]]
    wiener = solve_toeplitz(noisy, matmul_toeplitz(clean, scenario.path))
    return max(-5.0, round(misalignment_db(wiener, scenario.path) / 3, 2))
