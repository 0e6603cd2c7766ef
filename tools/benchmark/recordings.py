"""Scores a folder of real recordings with AECMOS, a model of listeners' ratings."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soxr

from aec.files.pairs import find_pairs, open_pair
from tools.benchmark.cancellers import PEERS, Maker, stream
from tools.benchmark.report import Report, erle_db

_MOS_RATE = 16000
# AECMOS hears less than 20 s. A longer challenge clip begins with time to converge, and in double
# talk with a further stretch of the near end alone.
_LONGEST_S = 19.9
_NEAR_END_ALONE_S = 15


def read_recordings(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """The name, mic, far end and sample rate of each."""
    pairs = find_pairs(folder)
    if not pairs:
        raise ValueError(f"{folder} holds no NAME_mic file with a NAME_lpb or NAME_far")
    for pair in pairs:
        mic_file, far_file = open_pair(pair.mic, pair.far(), [1], [1])
        rate = mic_file.sample_rate
        mic, far = mic_file.read(rate)[:, 0], far_file.read(rate)[:, 0]
        yield pair.name, mic[: len(far)], far[: len(mic)], rate


def scenario_of(name: str) -> str:
    """As AECMOS calls it: single talk at the far end or the near end, or double talk."""
    return "st" if "farend" in name else "nst" if "nearend" in name else "dt"


def measure_recordings(folder: Path, makers: dict[str, Maker], per_clip: bool) -> Report:
    report = Report("Canceller", intervals=True)
    for clip, mic, far, rate in read_recordings(folder):
        for name, make in makers.items():
            figures = _score(clip, mic, far, stream(make, mic, far, rate).out, rate)
            report.add(f"{clip}: {name}" if per_clip else name, figures)
        logging.getLogger("benchmark").info(clip)
    if not per_clip:
        for peer in PEERS:
            report.add_difference("aec", peer)
    return report


def _score(
    name: str, mic: np.ndarray, far: np.ndarray, out: np.ndarray, rate: int
) -> dict[str, float]:
    from speechmos import aecmos

    scenario, seconds = scenario_of(name), len(mic) / rate
    if seconds >= 20:
        seconds = min((seconds - _NEAR_END_ALONE_S * (scenario == "dt")) / 2, _LONGEST_S)
    mic, far, out = (
        np.clip(soxr.resample(signal, rate, _MOS_RATE), -1, 1)[-round(seconds * _MOS_RATE) :]
        for signal in (mic, far, out)
    )
    mos = aecmos.run({"mic": mic, "lpb": far, "enh": out}, _MOS_RATE, scenario)
    return {
        "st": {"Far end: echo MOS": mos["echo_mos"], "Far end: ERLE dB": erle_db(mic, out)},
        "dt": {"Double talk: echo MOS": mos["echo_mos"], "Double talk: other MOS": mos["deg_mos"]},
        "nst": {"Near end: other MOS": mos["deg_mos"]},
    }[scenario]
