"""A recording as the searches need it: mono at 8 kHz, and readable at any position.

It is kept in a temporary file, so that memory stays flat however long it is.
"""

import io
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from aec.files.source import Cursor, Source, resampled, without_faults
from aec.stages.alignment.correlation import RATE, spectra
from aec.stages.downmix import channel_weight

HOP = 80  # 10 ms
HOPS_PER_S = RATE // HOP
WINDOW = np.hanning(256).astype(np.float32)  # 32 ms, which resolves a voice's harmonics
CHANGE_HOPS = 3  # levels are compared this far apart, so that their windows hardly overlap
OVERHANG = len(WINDOW) + (CHANGE_HOPS - 1) * HOP  # samples that the last hop needs after it
# A row of `spectral_changes` describes the sound this long after the row's own time.
CHANGE_DELAY_S = (len(WINDOW) + CHANGE_HOPS * HOP) / 2 / RATE

_BINS = slice(6, 110, 2)  # 190 to 3400 Hz, which every device passes; neighbours add little
_BIN_COUNT = len(range(_BINS.stop)[_BINS])
_FLOOR = 1e-4  # of a bin's mean power: changes below it are noise
_CHUNK_S = 20  # converted at once
_IN_MEMORY_BYTES = 1 << 20  # about 30 s; a short clip needs no file


def spectral_changes(signal: np.ndarray) -> np.ndarray:
    """(hop, bin): how each bin's level changes, less what all have in common, within ±1.

    Unlike the waveform, this survives clock drift and a distorting loudspeaker.
    """
    return _changes(_band_power(signal))


def mono(block: np.ndarray) -> np.ndarray:
    """(sample, 1)"""
    weights = np.array([[channel_weight(c)] for c in range(block.shape[1])], np.float32)
    return without_faults(block).dot(weights)


class Narrowband(ExitStack):
    """Use it in a `with` block. Positions before the start and past the end read as silence.

    Attributes:
        channels: How many were mixed.
        duration_s: With the recording made `length_ratio` times as long.
        powers: For each second, without DC.
    """

    def __init__(
        self,
        source: Source,
        length_ratio: float = 1.0,
        progress: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        super().__init__()
        self.channels = source.channels
        self._samples, self._changes = _RowFile(self, 1), _RowFile(self, _BIN_COUNT)
        blocks = resampled(map(mono, source.blocks()), 1, source.sample_rate, RATE * length_ratio)
        cursor, powers = Cursor(blocks, 1), [np.zeros(0)]
        ahead = cursor.read(OVERHANG)
        while len(ahead):
            chunk = np.concatenate([ahead, cursor.read(_CHUNK_S * RATE)])
            own, ahead = chunk[: _CHUNK_S * RATE], chunk[_CHUNK_S * RATE :]
            seconds = -(-len(own) // RATE)
            length = seconds * RATE + OVERHANG
            power = _band_power(np.pad(chunk[:length, 0], (0, max(0, length - len(chunk)))))
            self._samples.append(own)
            self._changes.append(_changes(power))
            powers.append(
                np.pad(own[:, 0], (0, -len(own) % RATE), "edge").reshape(-1, RATE).var(axis=1)
            )
            progress(self._samples.rows / RATE)
        self.duration_s = self._samples.rows / RATE
        self.powers = np.concatenate(powers)

    def samples(self, start_s: float, duration_s: float) -> np.ndarray:
        return self._samples.read(round(start_s * RATE), round(duration_s * RATE))[:, 0]

    def changes(self, start_s: float, duration_s: float) -> np.ndarray:
        return self._changes.read(round(start_s * HOPS_PER_S), round(duration_s * HOPS_PER_S))


class _RowFile:
    """Rows of float32. Once they are many they go to a temporary file, if the disk has space."""

    def __init__(self, owner: ExitStack, columns: int) -> None:
        self._file: Any = io.BytesIO()
        owner.callback(lambda: self._file.close())
        self._columns = columns
        self.rows = 0

    def append(self, rows: np.ndarray) -> None:
        data, size = rows.astype(np.float32, copy=False).tobytes(), 4 * self._columns * self.rows
        try:
            if size <= _IN_MEMORY_BYTES < size + len(data):
                self._move_to(tempfile.TemporaryFile(buffering=0), size)  # noqa: SIM115
            _write_all(self._file, data)
        except OSError:  # a read-only or full disk costs memory, and not the run
            self._move_to(io.BytesIO(), size)
            self._file.write(data)
        self.rows += len(rows)

    def _move_to(self, file: Any, size: int) -> None:
        self._file.seek(0)
        try:
            _write_all(file, self._file.read()[:size])
        except OSError:
            file.close()
            raise
        self._file.close()
        self._file = file

    def read(self, start: int, count: int) -> np.ndarray:
        out = np.zeros((count, self._columns), np.float32)
        first, last = max(start, 0), min(start + count, self.rows)
        if first < last:
            self._file.seek(first * out[0].nbytes)
            self._file.readinto(out[first - start : last - start].data.cast("B"))
        return out


def _write_all(file: Any, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _band_power(signal: np.ndarray) -> np.ndarray:
    return np.abs(spectra(signal, WINDOW, HOP)[:, _BINS]) ** 2


def _changes(power: np.ndarray) -> np.ndarray:
    level = np.log(power + _FLOOR * power.mean(axis=0) + 1e-20)
    change = level[CHANGE_HOPS:] - level[:-CHANGE_HOPS]
    return np.tanh(change - change.mean(axis=1, keepdims=True))
