"""How far a learned echo path is from the true one."""

import math
from pathlib import Path

import numpy as np

from aec.files.reader import AudioFile
from aec.limits import MAX_TRUE_PATH_S

_NMSD_FLOOR = 1e-20


def read_true_path(path: Path, sample_rate: int, far_channels: int | None = None) -> np.ndarray:
    """An echo path from an audio file, as (taps, channels) with the same gain at `sample_rate`."""
    file = AudioFile(path)
    if (file.frames or 0) > MAX_TRUE_PATH_S * file.sample_rate:
        raise ValueError(f"{path} is over {MAX_TRUE_PATH_S} s long; give an impulse response")
    if far_channels not in (None, file.channels):
        raise ValueError(
            f"the true path {path} has {file.channels} channel(s) and the far end {far_channels}; "
            "give one path for each far channel"
        )
    taps = file.read(sample_rate) * (file.sample_rate / sample_rate)
    if not taps.any():
        raise ValueError(f"the true path {path} is all zeros; give an impulse response")
    return taps


def lined_up(true_path: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """A (tap, channel) true path, moved to where the estimate lies.

    For recordings with an offset between them, which the given path may or may not count in.
    """
    from scipy.signal import correlate

    match = correlate(estimate.reshape(len(estimate), -1)[:, 0], true_path[:, 0])
    shift = int(match.argmax()) - (len(true_path) - 1) if match.any() else 0
    return np.pad(true_path, [(max(0, shift), 0), (0, 0)])[max(0, -shift) :]


def misalignment_db(estimate: np.ndarray, true_path: np.ndarray) -> float:
    """The normalised mean square deviation (NMSD): the error's energy over the path's.

    The two may differ in length.
    """
    estimate, true_path = (t[:, None] if t.ndim == 1 else t for t in (estimate, true_path))
    error = np.zeros((max(len(estimate), len(true_path)), true_path.shape[1]))
    error[: len(true_path)] = true_path
    energy = np.vdot(error, error)
    error[: len(estimate)] -= estimate
    return 10 * math.log10(np.vdot(error, error) / energy + _NMSD_FLOOR)
