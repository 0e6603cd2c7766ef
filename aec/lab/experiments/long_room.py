"""Not in the paper: speech through a long room, with a noisy reference, clicks and double talk."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import fftconvolve

from aec.canceller import EchoCanceller
from aec.files import bundled
from aec.filters.affine_projection import APA
from aec.filters.competitors import NLMS, TLMM
from aec.filters.paper import TACLDM
from aec.filters.rls import RLS
from aec.filters.score import tacldm_slope
from aec.lab.comparison import LearningCurve, compare, recording_cost_db
from aec.lab.experiments.runner import Job, Outcome
from aec.lab.experiments.speech import RATE, read_path, read_speech
from aec.lab.noise import Noise
from aec.lab.plot import add_legend, draw_measure
from aec.lab.recording import Recording
from aec.lab.scenario import decaying_path
from aec.lab.traces import Filter

_RUN_S = 30
_DOUBLE_TALK_S = (15, 22)
_MAX_TAPS = 2048  # 256 ms, as in the canceller's default tail
_SIMULATED_T60_S = 0.5
_MIC_NOISE_VARIANCE = 1e-3  # all variances are relative to the echo's, or the far end's
_CLEAN_REFERENCE_VARIANCE = 1e-6
_NOISY_REFERENCE_VARIANCE = 1e-2
_CLICKS = Noise(variance=0, impulse_probability=0.001, impulse_variance=25)
# TACLDM gets the best of these widths of its score, each relative to the echo's rms.
_SCORE_WIDTHS = (0.1, 0.3, 1.0, 3.0)
_FIRST_NORMALISED_STEP = 0.1  # where the search for a best step starts, as a step of NLMS


class Case(NamedTuple):
    has_noisy_reference: bool
    has_clicks: bool
    has_double_talk: bool


_CASES = {
    "clean": Case(False, False, False),
    "noisy reference": Case(True, False, False),
    "clicks": Case(False, True, False),
    "double talk": Case(False, False, True),
    "all three": Case(True, True, True),
}


def room(job: Job) -> Outcome:
    """One run of each case. Every filter with a step gets its best one, chosen in hindsight."""
    far, near, path = load_signals(job.speech, job.near_speech, job.echo_path, job.seed)
    figure = Figure(figsize=(3.4 * len(_CASES), 7), layout="constrained")
    figure.suptitle(f"Speech through a path of {len(path)} taps at {RATE} Hz")
    panels = figure.subplots(2, len(_CASES), sharex=True, squeeze=False).T
    table: dict[str, Any] = {}
    results, widths = [], {}
    for (upper, lower), (name, case) in zip(panels, _CASES.items(), strict=True):
        curves, widths[name] = _run_case(case, far, near, path, job.seed)
        draw_measure(upper, curves, "NMSD", RATE)
        draw_measure(lower, curves, "ERLE", RATE)
        upper.set_title(name)
        lower.set_xlabel("Time (s)")
        for label, curve in curves.items():
            table.setdefault("samples", curve.updates)
            column = f"{name} {label}".replace(" ", "_")
            table |= {f"{column}_nmsd_db": curve.nmsd_db, f"{column}_erle_db": curve.erle_db}
            results.append({"case": name, "filter": label} | _key_figures(curve))
        job.advance(1 / len(_CASES))
    add_legend(figure, upper, curves)
    settings = {
        "runs": 1,
        "sample_rate": RATE,
        "taps": len(path),
        "speech": str(job.speech or "bundled"),
        "near_speech": str(job.near_speech or "bundled"),
        "echo_path": str(job.echo_path or "simulated"),
        "tacldm_score_width_by_case": widths,
    }
    return Outcome(figure, table, settings, results)


def load_signals(
    far_file: Path | None, near_file: Path | None, path_file: Path | None, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The far end and the near end at variance 1 while they talk, and a path of gain 1."""
    far = np.resize(_without_silences(read_speech(far_file or bundled.FAR)), _RUN_S * RATE)
    start, stop = (round(time_s * RATE) for time_s in _DOUBLE_TALK_S)
    near = np.zeros(len(far))
    near[start:stop] = np.resize(
        _without_silences(read_speech(near_file or bundled.NEAR)), stop - start
    )
    if path_file:
        path = read_path(path_file)[:_MAX_TAPS]
    else:  # 60 dB is a factor of e^6.9
        path = decaying_path(_MAX_TAPS, decay_taps=_SIMULATED_T60_S * RATE / 6.9, seed=seed)
    return far, near, path / fftconvolve(far, path)[: len(far)].std()


def _without_silences(voice: np.ndarray) -> np.ndarray:
    """Without its half seconds that are 40 dB under the rest, at variance 1."""
    blocks = voice[: len(voice) // (RATE // 2) * (RATE // 2)].reshape(-1, RATE // 2)
    kept = blocks[blocks.std(axis=1) >= 0.01 * blocks.std()].ravel()
    return (kept - kept.mean()) / kept.std()


def _run_case(
    case: Case, far: np.ndarray, near: np.ndarray, path: np.ndarray, seed: int
) -> tuple[dict[str, LearningCurve], float]:
    """The curves, and the width that TACLDM's score was given."""
    rng, count, taps = np.random.default_rng(seed), len(far), len(path)
    variance = _NOISY_REFERENCE_VARIANCE if case.has_noisy_reference else _CLEAN_REFERENCE_VARIANCE
    reference = far + Noise(variance=variance).sample(count, rng)
    echo = fftconvolve(far, path)[:count]
    mic = echo + Noise(variance=_MIC_NOISE_VARIANCE).sample(count, rng)
    mic += case.has_clicks * _CLICKS.sample(count, rng) + case.has_double_talk * near
    recording = Recording(mic, reference, RATE, delay_ms=0, path=path, echo=echo)

    # The recording scales each signal to variance 1, and with it the noises and the path.
    mic_gain, far_gain = 1 / mic.std(), 1 / reference.std()
    epsilon = _MIC_NOISE_VARIANCE / variance * (mic_gain / far_gain) ** 2
    n_squared = epsilon + np.sum((path * mic_gain / far_gain) ** 2)
    total_step = _FIRST_NORMALISED_STEP * n_squared / taps

    def tacldm(width: float) -> TACLDM:
        gamma = width * mic_gain / np.sqrt(n_squared)  # the score is applied to e/n
        return TACLDM(taps, mu=total_step / tacldm_slope(gamma), gamma=gamma, epsilon=epsilon)

    by_width = compare(recording, {str(width): tacldm(width) for width in _SCORE_WIDTHS})
    width = min(by_width, key=lambda key: recording_cost_db(by_width[key]))
    options: dict[str, Any] = {"tail_ms": max(10, 1000 * taps / RATE), "max_delay_ms": 0}
    others: dict[str, Filter] = {
        "NLMS": NLMS(taps, mu=_FIRST_NORMALISED_STEP),
        "APA": APA(taps, mu=_FIRST_NORMALISED_STEP),
        "RLS": RLS(taps, delta=_MIC_NOISE_VARIANCE * taps),
        "TLMM": TLMM(taps, mu=total_step, epsilon=epsilon),
        "block engine": EchoCanceller(RATE, **options),
        "block engine with epsilon": EchoCanceller(RATE, epsilon=epsilon, **options),
        "sample engine": EchoCanceller(RATE, engine="sample", **options),
    }
    return {"TACLDM": by_width[width]} | compare(recording, others), float(width)


def _key_figures(curve: LearningCurve) -> dict[str, float]:
    start, stop = (time_s * RATE for time_s in _DOUBLE_TALK_S)
    return {
        "mu": curve.mu,
        "final_nmsd_db": curve.final_db,
        "early_erle_db": curve.erle_between(RATE, 3 * RATE),
        "middle_erle_db": curve.erle_between(start, stop),
        "final_erle_db": curve.final_erle_db,
    }
