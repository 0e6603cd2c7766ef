"""What became of the echo in a whole run. The canceller's own `stats` describe only the present."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aec.canceller import EchoCanceller
from aec.faults import Fault
from aec.files.source import resampled
from aec.io.latency import Signals
from aec.recordings.matching import LASTING_SCORE, MATCH_SCORE, Agreement, agreement, lasting_share
from aec.recordings.narrowband import HOPS_PER_S, OVERHANG, mono, spectral_changes
from aec.report.fault_log import EVENTS, FaultLog
from aec.report.log import ROWS_PER_S, Row
from aec.report.stretches import Cause, Stretch
from aec.stages.alignment.correlation import RATE
from aec.stats import Stats

_CAUSES = {Fault.CLIPPING: Cause.CLIPPING, Fault.LONG_ECHO: Cause.LONG_ECHO}
# Each says that far does not belong to mic, which explains any echo that is left.
_MISPAIRED = {Fault.SAME_SIGNAL, Fault.SWAPPED, Fault.LATE_REFERENCE, Fault.SILENT_REFERENCE}

_REMOVED_DB = 10.0  # a second that fell by less is searched for echo
_EARLY_HOPS = 4  # what matches the far end any sooner is its source, not its echo
_VOICE_MARGIN_ROWS = 2  # the detector misses the first and last of a voice
_LEAST_ECHO_ROWS = 3
_DEEPEST = 1e-12  # keeps the ERLE of a muted output finite
_SOUND_DB = 12.0  # over the noise floor
_FLOOR_RISE_DB = 0.01  # for each row
_ALWAYS_SOUND_DBFS = -45.0  # the floor is unknown until the first pause
_JOINED_S = 2.0  # stretches with one cause and no more between them are one
_SHORTEST_S = 0.3
_WARNED_S = 2.0


@dataclass(frozen=True)
class RunSummary:
    """A whole run, for the first microphone.

    Attributes:
        stats: With figures and warnings of the whole run. docs/files.md defines them.
        echo_found: If not, there is no figure of the echo.
        level_drop_db: Mic over output power, voice and all.
        stretches: Where echo was left or the reference was missing.
    """

    stats: Stats
    echo_found: bool
    level_drop_db: float | None
    stretches: tuple[Stretch, ...]

    @property
    def echo_left_s(self) -> float:
        return sum(s.duration_s for s in self.stretches if s.cause != Cause.SILENCE_OMITTED)

    def with_warnings(self, warnings: Iterable[str]) -> "RunSummary":
        return replace(self, stats=replace(self.stats, warnings=tuple(dict.fromkeys(warnings))))

    def as_dict(self) -> dict[str, Any]:
        return asdict(self.stats) | {
            "echo_found": self.echo_found,
            "level_drop_db": self.level_drop_db,
            "echo_left_s": round(self.echo_left_s, 3),
            "stretches": [stretch.as_dict() for stretch in self.stretches],
        }


class _Heard(NamedTuple):
    signals: Signals
    row: Row
    stats: Stats
    gap: Cause | None
    powers: tuple[float, float]  # of the mic and of the output


class Summariser:
    """Takes a run row by row, and judges each second of it. It keeps only sums.

    `lined_up` says that a search has found the echo, and placed the far end ahead of it.
    """

    def __init__(
        self, canceller: EchoCanceller, max_delay_ms: float, *, lined_up: bool = False
    ) -> None:
        self._canceller, self._rate = canceller, canceller.sample_rate
        self._reach_s = math.ceil(max_delay_ms / 1000) or 1
        self._lined_up = self._echo_found = lined_up
        self._far_played = False
        self._fault_log = FaultLog()
        self._rows: list[_Heard] = []  # the second in hand, after those that the echo can reach
        self._judged = 0
        self._floor_db = math.inf
        self._stretches: list[Stretch] = []
        self._all, self._echo, self._linear = np.zeros(2), np.zeros(2), np.zeros(2)
        self._counts: Counter[str] = Counter()
        self._delays_ms: Counter[float] = Counter()
        self._drifts_ppm: Counter[float] = Counter()

    def add(self, signals: Signals, row: Row, stats: Stats, gap: Cause | None = None) -> None:
        """Take the next 100 ms. `gap` says why they have no reference, if so."""
        powers = (_power(row.mic_dbfs, signals), _power(row.out_dbfs, signals))
        self._rows.append(_Heard(signals, row, stats, gap, powers))
        if len(self._rows) - self._judged == ROWS_PER_S + _VOICE_MARGIN_ROWS:
            self._judge(ROWS_PER_S)

    def faults(self, known: Sequence[Fault] = ()) -> tuple[Fault, ...]:
        """Those of the run so far. `known` ones replace the canceller's judgements."""
        found = self._fault_log.faults
        if known:
            found = (*known, *(fault for fault in found if fault in EVENTS))
        # A pause, a mute or a while on a headset is no fault of the whole recording.
        untrue = {Fault.NO_ECHO: self._echo_found, Fault.SILENT_REFERENCE: self._far_played}
        untrue[Fault.LATE_REFERENCE] = self._lined_up
        untrue[Fault.SILENT_MIC] = bool(self._all[0] > 0)
        return tuple(fault for fault in found if not untrue.get(fault))

    def summary(self, known: Sequence[Fault] = ()) -> RunSummary:
        """End the run."""
        self._judge(len(self._rows))
        faults = self.faults(known)
        echo_found = self._echo_found and Fault.SWAPPED not in known
        stretches = tuple(s for s in self._stretches if echo_found and s.duration_s >= _SHORTEST_S)
        measured = echo_found and self._counts["echo"] >= _LEAST_ECHO_ROWS
        erle_db, linear_db = (
            _ratio_db(x) if measured else None for x in (self._echo, self._linear)
        )
        told = [] if _MISPAIRED.intersection(faults) else _warnings(stretches)
        stats = replace(
            self._canceller.stats,
            erle_db=erle_db,
            linear_erle_db=None
            if linear_db is None or erle_db is None
            else min(linear_db, erle_db),
            delay_ms=_median(self._delays_ms) if echo_found else None,
            drift_ppm=_median(self._drifts_ppm) if echo_found else None,
            near_end_active=self._counts["voice"] > 0,
            converged=measured and 2 * self._counts["converged"] > self._counts["echo"],
            warnings=(*(fault.text for fault in faults), *told),
        )
        return RunSummary(stats, echo_found, _ratio_db(self._all), stretches)

    def _judge(self, count: int) -> None:
        self._fault_log.add(faults := self._canceller.stats.faults)
        first, rows = self._judged, self._rows
        second = rows[first : first + count]
        self._judged += len(second)
        left = self._echo_is_left(second)
        cause = next((_CAUSES[fault] for fault in faults if fault in _CAUSES), Cause.ECHO_LEFT)
        for index, heard in enumerate(second, first):
            around = rows[max(0, index - _VOICE_MARGIN_ROWS) : index + _VOICE_MARGIN_ROWS + 1]
            voiced = any(other.row.near_end_active for other in around)
            self._count(heard, voiced, cause if left and not _was_removed([heard]) else None)
        spent = max(0, self._judged - (self._reach_s + 1) * ROWS_PER_S)
        self._rows, self._judged = rows[spent:], self._judged - spent

    def _count(self, heard: _Heard, voiced: bool, left: Cause | None) -> None:
        row, stats, mic_power = heard.row, heard.stats, heard.powers[0]
        self._all += heard.powers
        self._counts["voice"] += row.near_end_active
        self._far_played |= row.echo_due
        self._echo_found |= stats.converged
        cause = self._gap_in_sound(heard) or (left if row.echo_due else None)
        if cause:
            self._mark(Stretch(row.time_s - len(heard.signals.mic) / self._rate, row.time_s, cause))
        uncancelled = cause not in (None, Cause.SILENCE_OMITTED)
        if uncancelled or (row.echo_due and mic_power and not voiced):
            self._echo += heard.powers
            self._counts.update(echo=1, converged=stats.converged and not uncancelled)
            if uncancelled:
                self._linear += heard.powers
            elif stats.linear_erle_db is not None:
                # The filter's own output is not at hand, so its running figure stands in.
                self._linear += mic_power, mic_power / 10 ** (stats.linear_erle_db / 10)
        if row.echo_due:
            for counter, value in (
                (self._delays_ms, row.delay_ms),
                (self._drifts_ppm, row.drift_ppm),
            ):
                if value is not None:
                    counter[round(value, 1) or 0.0] += 1

    def _gap_in_sound(self, heard: _Heard) -> Cause | None:
        """A missing reference matters only while the output stands out of the room's noise."""
        level_db = heard.row.out_dbfs
        if level_db is None:
            return None
        self._floor_db = min(heard.row.mic_dbfs or level_db, self._floor_db + _FLOOR_RISE_DB)
        sounding = level_db > min(self._floor_db + _SOUND_DB, _ALWAYS_SOUND_DBFS)
        return heard.gap if sounding and not _was_removed([heard]) else None

    def _mark(self, stretch: Stretch) -> None:
        last = self._stretches[-1] if self._stretches else None
        if last and last.cause == stretch.cause and stretch.start_s - last.stop_s <= _JOINED_S:
            self._stretches[-1] = last._replace(stop_s=stretch.stop_s)
        else:
            self._stretches.append(stretch)

    def _echo_is_left(self, second: list[_Heard]) -> bool:
        """Whether the output still resembles the far end. The canceller cannot tell that."""
        due = [heard for heard in second if heard.row.echo_due]
        if not due:
            return False
        self._echo_found = self._echo_found or self._resembles_far("mic")
        return self._echo_found and not _was_removed(due) and self._resembles_far("out")

    def _resembles_far(self, name: str) -> bool:
        """Of the last two seconds, at any delay that the canceller could reach."""
        rows = [heard.signals for heard in self._rows]
        own = self._changes([getattr(signals, name)[:, :1] for signals in rows], 2)
        far = self._changes([signals.far for signals in rows], 2 + self._reach_s + 1, early_s=1)
        both = agreement(own, far)
        scores = Agreement(*(x.sum(axis=0) for x in both)).scores
        scores = scores[: self._reach_s * HOPS_PER_S + _EARLY_HOPS]
        played = far[int(scores.argmax()) :][: len(own)]
        best = scores.max()
        return bool(best > MATCH_SCORE and best * lasting_share(own, played) > LASTING_SCORE)

    def _changes(self, rows: list[np.ndarray], seconds: int, early_s: float = 0) -> np.ndarray:
        """Of the last `seconds`, which end `early_s` past the rows."""
        signal = mono(np.concatenate(rows[-(seconds + 1) * ROWS_PER_S :]))
        narrow = np.concatenate(list(resampled([signal], 1, self._rate, RATE)))[:, 0]
        count = seconds * RATE + OVERHANG
        narrow = np.pad(narrow, (count, round(early_s * RATE)))[-count:]
        return spectral_changes(narrow)[: seconds * HOPS_PER_S]


def _power(dbfs: float | None, signals: Signals) -> float:
    return 0.0 if dbfs is None else len(signals.mic) * 10 ** (dbfs / 10)


def _was_removed(rows: list[_Heard]) -> bool:
    mic_power, out_power = np.sum([heard.powers for heard in rows], axis=0)
    return bool(mic_power >= 10 ** (_REMOVED_DB / 10) * out_power)


def _ratio_db(powers: np.ndarray) -> float | None:
    before, after = powers
    return 10 * math.log10(before / max(after, _DEEPEST * before)) if before else None


def _median(counter: Counter[float]) -> float | None:
    values = sorted(counter)
    below = np.cumsum([counter[value] for value in values])
    return values[np.searchsorted(below, below[-1] / 2)] if values else None


def _warnings(stretches: tuple[Stretch, ...]) -> list[str]:
    missing = [s for s in stretches if s.cause == Cause.REFERENCE_MISSING]
    left = [s for s in stretches if s.cause in (Cause.ECHO_LEFT, *_CAUSES.values())]
    texts = (
        "The reference (far) is missing for {}, so any echo there was left. Check whether its "
        "recorder started late, was paused or stopped early.",
        "Echo was left for {}. Check that far is what was played there; --plot shows more.",
    )
    return [
        text.format(_extent(group))
        for text, group in zip(texts, (missing, left), strict=True)
        if any(stretch.duration_s > _WARNED_S for stretch in group)
    ]


def _extent(stretches: list[Stretch]) -> str:
    longest = max(stretches, key=lambda stretch: stretch.duration_s)
    total_s = sum(stretch.duration_s for stretch in stretches)
    return f"{total_s:.1f} s ({'' if len(stretches) == 1 else 'longest: '}{longest.times})"
