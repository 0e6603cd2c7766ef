"""A run of any length, reduced as it goes to as many columns as a picture can show."""

import numpy as np

from aec.report.log import ROWS_PER_S, Row

_MAX_COLUMNS = 2400
_COLUMNS_PER_ROW = 5
_WINDOW_S = 0.02
_SIGNALS = 3


class Overview:
    """Peaks, spectra and figures per column. Columns double in width whenever they run out.

    Signals are in the order far, mic, out.
    """

    def __init__(self, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.duration_s = 0.0
        window = np.hanning(round(_WINDOW_S * sample_rate))
        self._window = (window * 2 / window.sum()).astype(np.float32)  # a full-scale sine is 0 dB
        self._slices = 0
        self._slices_per_column = 1
        self._peaks = np.zeros((_MAX_COLUMNS, _SIGNALS))
        self._power = np.zeros((_MAX_COLUMNS, _SIGNALS, len(window) // 2 + 1))
        # Sums and counts of ERLE, NMSD and near-end activity.
        self._sums = np.zeros((_MAX_COLUMNS, 3))
        self._counts = np.zeros((_MAX_COLUMNS, 3))

    def add(self, mic: np.ndarray, far: np.ndarray, out: np.ndarray, row: Row) -> None:
        """Take one channel of each signal for the 100 ms of `row`."""
        self.duration_s = row.time_s
        signals = np.zeros((_SIGNALS, _COLUMNS_PER_ROW * len(self._window)), np.float32)
        stacked = np.stack([far, mic, out])[:, : signals.shape[1]]
        signals[:, : len(mic)] = stacked - stacked.mean(axis=1, keepdims=True)  # DC would hide them
        slices = signals.reshape(_SIGNALS, _COLUMNS_PER_ROW, -1).swapaxes(0, 1)
        peaks = np.abs(slices).max(axis=2)
        power = np.square(np.abs(np.fft.rfft(slices * self._window)), dtype=np.float64)
        figures = np.array([row.erle_db, row.nmsd_db, row.near_end_active], float)
        known = ~np.isnan(figures)
        figures[~known] = 0
        for index in range(_COLUMNS_PER_ROW):
            if self._slices == _MAX_COLUMNS * self._slices_per_column:
                self._widen_columns()
            column = self._slices // self._slices_per_column
            np.maximum(self._peaks[column], peaks[index], out=self._peaks[column])
            self._power[column] += power[index]
            self._sums[column] += figures
            self._counts[column] += known
            self._slices += 1

    @property
    def edges_s(self) -> np.ndarray:
        """Where each column starts, and where the last one ends."""
        column_s = self._slices_per_column / (ROWS_PER_S * _COLUMNS_PER_ROW)
        return np.arange(self._columns + 1) * column_s

    @property
    def peaks(self) -> np.ndarray:
        """(signal, column)"""
        return self._peaks[: self._columns].T

    @property
    def spectra_db(self) -> np.ndarray:
        """(signal, frequency, column)"""
        power = self._power[: self._columns] / self._slices_per_column
        return 10 * np.log10(power + 1e-20).transpose(1, 2, 0)

    @property
    def figures(self) -> np.ndarray:
        """Rows of mean ERLE, NMSD and near-end activity per column; NaN where undefined."""
        with np.errstate(invalid="ignore"):
            return (self._sums / self._counts)[: self._columns].T

    @property
    def _columns(self) -> int:
        return max(1, -(-self._slices // self._slices_per_column))

    def _widen_columns(self) -> None:
        half = _MAX_COLUMNS // 2
        for table in (self._peaks, self._power, self._sums, self._counts):
            merge = np.maximum if table is self._peaks else np.add
            table[:half] = merge(table[::2], table[1::2])
            table[half:] = 0
        self._slices_per_column *= 2
