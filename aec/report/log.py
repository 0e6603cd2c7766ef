"""A run's figures over time, one row per 100 ms, and their CSV file."""

import csv
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from aec.files.source import without_faults
from aec.limits import MAX_DELAY_MS
from aec.stats import Stats

ROWS_PER_S = 10
# The far end counts as playing above both levels, since its pauses are often noise and not zeros.
# The values were set by trial; the peak falls by 12 dB a minute.
_PLAYING_DBFS = -80.0
_PLAYING_BELOW_PEAK_DB = 30.0
_PEAK_FALL_DB_PER_ROW = 0.02
_SILENCE_DBFS = -140.0  # under the last bit of 24-bit audio; keeps a muted output's ERLE finite


@dataclass(frozen=True)
class Row:
    """The 100 ms that end at `time_s`. A figure that is undefined there is None.

    `echo_expected` says that the far end played one echo delay ago. Every log, plot and summary
    takes it from here. It depends on the far end's level, and not on the canceller's detectors.
    """

    time_s: float
    erle_db: float | None
    nmsd_db: float | None
    mic_dbfs: float | None
    far_dbfs: float | None
    out_dbfs: float | None
    delay_ms: float | None
    drift_ppm: float | None
    near_end_active: bool
    echo_expected: bool = False  # these two are not written to the log
    gain_cut_db: float = 0.0  # by the gain control. It is in `out_dbfs`, but not in `erle_db`


class RowMeter:
    """Makes a `Row` of each successive 100 ms of a run."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate = sample_rate
        self._samples = 0
        self._far_peak_dbfs = -math.inf
        self._playing: deque[bool] = deque(maxlen=MAX_DELAY_MS * ROWS_PER_S // 1000 + 2)

    def measure(
        self,
        mic: np.ndarray,
        far: np.ndarray,
        out: np.ndarray,
        stats: Stats,
        gain_cut_db: float = 0.0,
    ) -> Row:
        """Take (samples, channels), `out` aligned with `mic`, and the stats at their end."""
        self._samples += len(mic)
        mic_dbfs, far_dbfs, out_dbfs = map(_level_dbfs, reported_channels(mic, far, out))
        echo_expected = self._echo_expected(far_dbfs, stats.delay_ms or 0)
        erle_db = None
        if echo_expected and mic_dbfs is not None and not stats.near_end_active:
            erle_db = mic_dbfs - (_SILENCE_DBFS if out_dbfs is None else out_dbfs) - gain_cut_db
        return Row(
            self._samples / self._sample_rate,
            erle_db,
            None,
            mic_dbfs,
            far_dbfs,
            out_dbfs,
            stats.delay_ms,
            stats.drift_ppm,
            stats.near_end_active,
            echo_expected,
            gain_cut_db,
        )

    def _echo_expected(self, far_dbfs: float | None, delay_ms: float) -> bool:
        level = _SILENCE_DBFS if far_dbfs is None else far_dbfs
        self._far_peak_dbfs = max(level, self._far_peak_dbfs - _PEAK_FALL_DB_PER_ROW)
        threshold = max(_PLAYING_DBFS, self._far_peak_dbfs - _PLAYING_BELOW_PEAK_DB)
        self._playing.appendleft(level > threshold)
        rows_ago = max(0, round(delay_ms * ROWS_PER_S / 1000))
        return rows_ago < len(self._playing) and self._playing[rows_ago]


def reported_channels(
    mic: np.ndarray, far: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first microphone, the loudest far channel, and the first output."""
    loudest = np.abs(far).max(axis=0).argmax() if far.shape[1] > 1 else 0
    return mic[:, 0], far[:, loudest], out[:, 0]


@contextmanager
def writing_log(
    place: AbstractContextManager[Path], *, with_nmsd: bool = False
) -> Iterator[Callable[[Row], None]]:
    """Yield a function that appends a row to the CSV file that `place` gives."""
    left_out = ["echo_expected", "gain_cut_db"] + ([] if with_nmsd else ["nmsd_db"])
    names = [field.name for field in fields(Row) if field.name not in left_out]
    with place as path, path.open("w", buffering=1, newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")

        def write(row: Row) -> None:
            if not file.tell():  # a run that never began leaves nothing
                table.writerow(names)
            table.writerow(csv_cell(getattr(row, name)) for name in names)

        yield write


def csv_cell(value: str | float | None) -> str:
    """A value for a CSV file: None is empty, and text cannot act as a spreadsheet formula."""
    if value is None:
        return ""
    if isinstance(value, str):
        risky = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return f"'{value}" if risky else value
    return str(round(float(value), 3)) if isinstance(value, float) else str(int(value))


def mean_powers(audio: np.ndarray) -> np.ndarray:
    """Of each channel of (samples, channels), without DC, which is neither echo nor audible."""
    samples = without_faults(audio).astype(np.float64)
    samples -= samples.mean(axis=0)
    return np.einsum("sc,sc->c", samples, samples) / len(samples)


def _level_dbfs(signal: np.ndarray) -> float | None:
    [power] = mean_powers(signal[:, None])
    return max(_SILENCE_DBFS, 10 * math.log10(power)) if power else None
