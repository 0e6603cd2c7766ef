"""Chooses and cuts the audio for the report page, whose size is limited."""

import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aec.files.atomic import cannot_write
from aec.files.source import Cursor, Source, resampled, without_faults
from aec.report.overview import Overview
from aec.report.stretches import Cause, Stretch

# Before and after, as 16-bit samples in base64, are 16 MB. Pictures and text take under 3 MB.
_MAX_SAMPLES = 3_000_000
_MAX_WHOLE_S = 180  # the spectrograms of a longer recording would be too wide to draw
_MIN_RATE, _MAX_RATE = 8_000, 48_000  # every browser plays these
_EXCERPT_S = 10
_MAX_EXCERPTS = 10
_LEAD_IN_S = 1  # an excerpt starts this long before its stretch


class Excerpt(NamedTuple):
    """The first mic channel. `kind` is "whole", "worst" or "typical"."""

    kind: str
    start_s: float
    sample_rate: int
    before: np.ndarray
    after: np.ndarray

    @property
    def stop_s(self) -> float:
        return self.start_s + len(self.before) / self.sample_rate


class OutputTape(ExitStack):
    """Keeps the first output channel on disk, beside `page`, until the worst parts are known.

    Use it in a `with` block. The output file itself would not do: its codec may have added noise.
    The samples are float16, whose rounding is 66 dB under the sound at any level.
    """

    def __init__(self, page: Path) -> None:
        super().__init__()
        self._page = page
        self._file = self.enter_context(tempfile.TemporaryFile(dir=page.resolve().parent))  # noqa: SIM115
        self._samples = 0

    def append(self, out: np.ndarray) -> None:
        try:
            self._file.write(without_faults(out[:, 0]).astype(np.float16).tobytes())
        except OSError as error:
            raise cannot_write(self._page, error) from error
        self._samples += len(out)

    def excerpts(
        self, mic: Source, stretches: Sequence[Stretch], overview: Overview
    ) -> list[Excerpt]:
        """The whole recording if it fits, or else its worst and its typical parts, in order."""
        rate = min(max(mic.sample_rate, _MIN_RATE), _MAX_RATE)
        duration_s, allowed_s = self._samples / mic.sample_rate, _MAX_SAMPLES / rate
        if duration_s <= min(allowed_s, _MAX_WHOLE_S):
            kinds, length = {0: "whole"}, self._samples
        else:
            count = min(int(allowed_s / _EXCERPT_S), _MAX_EXCERPTS)
            kinds = choose_excerpts(duration_s, count, stretches, overview)
            length = _EXCERPT_S * mic.sample_rate
        cursor, position, excerpts = Cursor(mic.blocks(), mic.channels), 0, []
        for start_s, kind in sorted(kinds.items()):
            start = start_s * mic.sample_rate
            cursor.skip(start - position)
            before, position = without_faults(cursor.read(length)[:, 0]), start + length
            self._file.seek(2 * start)
            after = np.frombuffer(self._file.read(2 * len(before)), np.float16)
            both = np.concatenate(list(resampled([np.c_[before, after]], 2, mic.sample_rate, rate)))
            excerpts.append(Excerpt(kind, start_s, rate, *both.T))
        return excerpts


def choose_excerpts(
    duration_s: float, count: int, stretches: Sequence[Stretch], overview: Overview
) -> dict[int, str]:
    """The kind of each excerpt, by its start in whole seconds. Half are the worst."""
    chosen: dict[int, str] = {}

    def add(start_s: float, kind: str) -> None:
        start = int(min(max(start_s, 0), duration_s - _EXCERPT_S))
        if all(abs(start - other) >= _EXCERPT_S for other in chosen):
            chosen[start] = kind

    # The worst are where echo was left, and after those, where least of it was removed.
    left = [stretch for stretch in stretches if stretch.cause != Cause.SILENCE_OMITTED]
    starts_s, erle_db = _erle_of_windows(duration_s, overview)
    by_erle = starts_s[np.argsort(erle_db)]
    longest_first = sorted(left, key=lambda stretch: -stretch.duration_s)
    for start_s in [*(s.start_s - _LEAD_IN_S for s in longest_first), *by_erle]:
        if len(chosen) < count // 2:
            add(start_s, "worst")
    # The typical are spread over the time in which there was echo, or else over all of it.
    spread_over = starts_s if len(starts_s) >= count else np.arange(0, duration_s, _EXCERPT_S)
    for part in np.array_split(spread_over, count - len(chosen)):
        wanted = len(chosen) + 1
        for start_s in sorted(part, key=lambda start_s: abs(start_s - part.mean())):
            if len(chosen) < wanted:
                add(start_s, "typical")
    return chosen


def _erle_of_windows(duration_s: float, overview: Overview) -> tuple[np.ndarray, np.ndarray]:
    """The start and the mean ERLE of each stretch of an excerpt's length that has echo alone."""
    erle_db, times_s = overview.figures[0], overview.edges_s[:-1]
    known = ~np.isnan(erle_db)
    windows, size = (times_s[known] // _EXCERPT_S).astype(int), math.ceil(duration_s / _EXCERPT_S)
    counts, sums = (np.bincount(windows, weights, size) for weights in (None, erle_db[known]))
    return np.flatnonzero(counts) * _EXCERPT_S, sums[counts > 0] / counts[counts > 0]
