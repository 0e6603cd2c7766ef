"""Figs 13-15: all filters on speech through an echo path."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import matmul_toeplitz, solve_toeplitz

from aec.files import bundled
from aec.files.reader import AudioFile
from aec.files.source import Cursor
from aec.lab.experiments.all_filters import Contest, columns
from aec.lab.experiments.drawing import draw_filters
from aec.lab.experiments.noises import IMPULSIVE
from aec.lab.experiments.runner import Job, Outcome
from aec.lab.scenario import Scenario, autocorrelation
from aec.report.misalignment import misalignment_db, read_true_path

_RATE = 8000
_BUNDLED_TAPS = 512
_MOST_TAPS = 4096
_SHORTEST_SPEECH_S = 2
_RUN_S = 120  # shorter speech is repeated, to give its weak bands time
_MOST_RUNS = 10  # the mean over 512 taps is smooth already
_ONSET = 0.02  # of the strongest tap: what comes before is bulk delay
_MATCH_SHARE = 0.25  # of the speech's energy: the steps are matched once that has been heard


def speech(job: Job) -> Outcome:
    """The speech is scaled to variance 1 and the path to norm 1, to suit the paper's noise."""
    scenario = load_scenario(job.speech, job.echo_path)
    job = replace(job, runs=min(job.runs, _MOST_RUNS))
    heard = np.cumsum(scenario.source**2)
    updates = int(np.searchsorted(heard, _MATCH_SHARE * heard[-1])) + scenario.taps
    contest = Contest(scenario, gamma=1.1, match=(_reachable_db(scenario), updates))
    curves = contest.run(job)

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplot_mosaic("AB;CC", height_ratios=[1, 2.2])
    axes["A"].plot(np.arange(len(scenario.source)) / _RATE, scenario.source, linewidth=0.4)
    axes["A"].set(title="Fig 13: the speech", xlabel="Time (s)")
    axes["B"].plot(scenario.path, linewidth=0.8)
    axes["B"].set(title="Fig 14: the echo path", xlabel=f"Tap, at {_RATE} Hz")
    draw_filters(
        axes["C"], curves, f"Fig 15: {_RUN_S} s of speech, in Gaussian noise with impulses"
    )
    files = {"speech": str(job.speech or "bundled"), "echo_path": str(job.echo_path or "bundled")}
    settings = {"runs": job.runs, "sample_rate": _RATE} | files | contest.settings()
    return Outcome(figure, columns(curves), settings, contest.results(curves))


def load_scenario(speech_file: Path | None, path_file: Path | None) -> Scenario:
    """The first channel of each file, or of the bundled sample, at the telephone rate."""
    file = AudioFile(speech_file or bundled.FAR, [1])
    voice = Cursor(file.blocks(_RATE), 1).read(_RUN_S * _RATE)[:, 0].astype(np.float64)
    if len(voice) < _SHORTEST_SPEECH_S * _RATE or not voice.std():
        raise ValueError(f"{file.path} is silent or too short; give {_SHORTEST_SPEECH_S} s or more")
    path = read_true_path(path_file or bundled.TRUE_PATH, _RATE)[:, 0].astype(np.float64)
    if not path.any():
        raise ValueError(f"the first channel of {path_file} is all zeros; give an impulse response")
    path = path[np.argmax(np.abs(path) > _ONSET * np.abs(path).max()) :]
    path = path[: _MOST_TAPS if path_file else _BUNDLED_TAPS]
    source, path = voice / voice.std(), path / np.linalg.norm(path)
    return replace(IMPULSIVE, source=source, samples=_RUN_S * _RATE, path=path)


def _reachable_db(scenario: Scenario) -> float:
    """The level at which to match the steps: -5 dB, unless speech leaves that out of reach.

    In bands where the input noise is stronger than the speech, a filter that ignores that noise
    learns little of the path. A third of its best, in dB, is within reach even of NLMS,
    which unlearns fastest in the pauses.
    """
    clean = autocorrelation(scenario)
    noisy = np.r_[clean[0] + scenario.input_noise.variance, clean[1:]]
    wiener = solve_toeplitz(noisy, matmul_toeplitz(clean, scenario.path))
    return max(-5.0, round(misalignment_db(wiener, scenario.path) / 3, 2))
