"""What became of the echo in a whole run. The canceller's own `stats` describe only the present.

The figures are measured on the mic and the output, and not taken from the canceller, which cannot
see echo that it fails to predict.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from aec.canceller import EchoCanceller
from aec.faults import Fault
from aec.io.latency import Signals
from aec.recordings.matching import Agreement
from aec.recordings.resemblance import Resemblance, compare_with_far
from aec.report.fault_log import EVENTS, FaultLog
from aec.report.log import ROWS_PER_S, Row, mean_powers
from aec.report.stretches import Cause, Stretch, stretch_warnings
from aec.stats import Stats

_CAUSES = {Fault.CLIPPING: Cause.CLIPPING, Fault.LONG_ECHO: Cause.LONG_ECHO}
# Each says that far does not belong to mic, which explains any echo that is left.
_MISPAIRED = {Fault.SAME_SIGNAL, Fault.SWAPPED, Fault.LATE_REFERENCE, Fault.SILENT_REFERENCE}

# The values below were set by trial. A row is 100 ms.
_REMOVED_DB = 10.0  # where the level fell by less, the output is searched for echo
_VOICE_MARGIN_ROWS = 2  # the near-end detector misses the start and the end of a voice
_MIN_MEASURED_ROWS = 3
_MIN_POWER_RATIO = 1e-12  # keeps the ERLE of a muted output finite
_SOUND_OVER_NOISE_DB = 12.0
_NOISE_RISE_DB_PER_ROW = 0.01
_ALWAYS_SOUND_DBFS = -45.0  # the noise level is unknown until the first pause
_MAX_JOINED_GAP_S = 2.0  # stretches with one cause and no more between them are one
_MIN_STRETCH_S = 0.3
# Without echo, as on a headset, the two sides of a conversation seldom sound at once. If they do
# for this long, and for this fraction of the far end's time, the reference is probably wrong.
_MIN_UNMATCHED_ROWS, _MIN_UNMATCHED_FRACTION = 30, 1 / 3
# An echo under a louder voice shows only in the sum over several seconds. In standard deviations:
# unrelated speech reached 4 on real devices' recordings, and such an echo 6 or more.
_FAINT_ECHO_SCORE = 5.0


@dataclass(frozen=True)
class RunSummary:
    """A whole run, of files or of live audio. `aec.Summary` and docs/files.md define the figures.

    Attributes:
        stats: With the figures and warnings of the whole run.
    """

    stats: Stats
    echo_found: bool
    level_drop_db: float | None
    stretches: tuple[Stretch, ...]
    measured_s: float = 0.0
    far_active_s: float = 0.0

    @property
    def echo_left_s(self) -> float:
        return math.fsum(s.duration_s for s in self.stretches if s.cause != Cause.SILENCE_OMITTED)

    def with_warnings(self, warnings: Iterable[str]) -> "RunSummary":
        return replace(self, stats=replace(self.stats, warnings=tuple(dict.fromkeys(warnings))))

    def as_dict(self) -> dict[str, Any]:
        return asdict(self.stats) | {
            "faults": self.stats.faults,
            "echo_found": self.echo_found,
            "level_drop_db": self.level_drop_db,
            "echo_left_s": round(self.echo_left_s, 3),
            "stretches": [stretch.as_dict() for stretch in self.stretches],
            "measured_s": self.measured_s,
            "far_active_s": self.far_active_s,
        }


class _Measured(NamedTuple):
    """One row of the run."""

    signals: Signals
    row: Row
    stats: Stats
    gap: Cause | None
    start_s: float
    energies: np.ndarray  # (2, channel): of the mic and of the output
    linear_energy: float | None  # before the suppressor
    has_sound: bool  # the output stands out of the room's noise

    @property
    def is_unremoved_sound(self) -> bool:
        return self.has_sound and not _was_removed(self.energies.sum(axis=1))


@dataclass
class _EchoTally:
    """Sums over the rows that count as echo, and the stretches in which it was left."""

    energies: np.ndarray = field(default_factory=lambda: np.zeros(2))  # mic, output
    linear_energies: np.ndarray = field(default_factory=lambda: np.zeros(2))
    rows: int = 0
    converged_rows: int = 0
    stretches: list[Stretch] = field(default_factory=list)

    def count(self, measured: _Measured, *, cancelled: bool) -> None:
        energies = measured.energies.sum(axis=1)
        self.energies += energies
        self.rows += 1
        self.converged_rows += cancelled and measured.stats.converged
        if not cancelled:
            self.linear_energies += energies
        elif measured.linear_energy is not None:
            self.linear_energies += energies[0], measured.linear_energy

    def mark(self, measured: _Measured, cause: Cause) -> None:
        last = self.stretches[-1] if self.stretches else None
        if last and last.cause == cause and measured.start_s - last.stop_s <= _MAX_JOINED_GAP_S:
            self.stretches[-1] = last._replace(stop_s=measured.row.time_s)
        else:
            self.stretches.append(Stretch(measured.start_s, measured.row.time_s, cause))

    def include(self, other: "_EchoTally") -> None:
        self.energies += other.energies
        self.linear_energies += other.linear_energies
        self.rows += other.rows
        self.stretches += other.stretches


@dataclass
class _Unmatched:
    """The time since the far end was last heard in the mic. Only its end shows how to count it."""

    tally: _EchoTally = field(default_factory=_EchoTally)
    far_rows: int = 0
    overlapping_rows: int = 0
    agreement: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))  # an `Agreement`

    @property
    def is_wrong_reference(self) -> bool:
        least = max(_MIN_UNMATCHED_ROWS, _MIN_UNMATCHED_FRACTION * self.far_rows)
        score = Agreement(*self.agreement).scores.max()
        return bool(self.overlapping_rows >= least and score < _FAINT_ECHO_SCORE)


class Summariser:
    """Takes a run row by row, and classifies each second of it. It keeps only sums.

    `lined_up` says that a search has found the echo, and placed the far end ahead of it.
    """

    def __init__(
        self, canceller: EchoCanceller, max_delay_ms: float, *, lined_up: bool = False
    ) -> None:
        self._canceller, self._rate = canceller, canceller.sample_rate
        self._max_delay_s = math.ceil(max_delay_ms / 1000) or 1
        self._lined_up = self._echo_found = lined_up
        self._fault_log = FaultLog()
        self._last_stats: Stats | None = None
        # The second to be classified next, after the earlier ones whose echo it can hold.
        self._rows: list[_Measured] = []
        self._classified = 0
        self._noise_dbfs = math.inf
        self._energies = np.zeros(2)
        self._echo, self._unmatched = _EchoTally(), _Unmatched()
        self._far_rows = self._voice_rows = 0
        self._delays_ms: Counter[float] = Counter()
        self._drifts_ppm: Counter[float] = Counter()

    def add(
        self,
        signals: Signals,
        row: Row,
        stats: Stats,
        gap: Cause | None = None,
        linear: np.ndarray | None = None,
    ) -> None:
        """Take the next 100 ms. `gap` says why they have no reference, if so.

        `linear` is the output before the suppressor. Without it, `stats` gives an estimate.
        """
        uncut = 10 ** (row.gain_cut_db / 10)
        powers = np.stack([mean_powers(signals.mic), uncut * mean_powers(signals.out)])
        count, has_sound = len(signals.mic), self._has_sound(*powers.sum(axis=1))
        start_s, linear_energy = row.time_s - count / self._rate, None
        if linear is not None:
            linear_energy = count * mean_powers(linear).sum()
        elif stats.linear_erle_db is not None:
            linear_energy = count * powers[0].sum() / 10 ** (stats.linear_erle_db / 10)
        self._rows.append(
            _Measured(signals, row, stats, gap, start_s, count * powers, linear_energy, has_sound)
        )
        self._last_stats = stats
        if len(self._rows) - self._classified == ROWS_PER_S + _VOICE_MARGIN_ROWS:
            self._classify(ROWS_PER_S)

    def faults(self, known: Sequence[Fault] = ()) -> tuple[Fault, ...]:
        """Those of the run so far. `known` ones replace those that the canceller inferred."""
        found = self._fault_log.faults
        if known:
            found = (*known, *(fault for fault in found if fault in EVENTS))
        # A pause, a mute or a while on a headset is no fault of the whole recording.
        disproved = {
            Fault.NO_ECHO: self._echo_found,
            Fault.SILENT_REFERENCE: self._far_rows > 0,
            Fault.LATE_REFERENCE: self._lined_up,
            Fault.SILENT_MIC: bool(self._energies[0] > 0),
        }
        return tuple(fault for fault in found if not disproved.get(fault))

    def summary(self, known: Sequence[Fault] = ()) -> RunSummary:
        """End the run."""
        self._classify(len(self._rows))
        self._end_unmatched()
        faults, echo = self.faults(known), self._echo
        echo_found = self._echo_found and Fault.SWAPPED not in known
        stretches = sorted(
            s for s in echo.stretches if echo_found and s.duration_s >= _MIN_STRETCH_S
        )
        measured = echo_found and echo.rows >= _MIN_MEASURED_ROWS
        erle_db = _ratio_db(echo.energies) if measured else None
        linear_db = _ratio_db(echo.linear_energies)
        of_stretches = [] if _MISPAIRED.intersection(faults) else stretch_warnings(stretches)
        stats = replace(
            self._last_stats or self._canceller.stats,
            erle_db=erle_db,
            linear_erle_db=None
            if linear_db is None or erle_db is None
            else min(linear_db, erle_db),
            delay_ms=_median(self._delays_ms) if echo_found else None,
            drift_ppm=_median(self._drifts_ppm) if echo_found else None,
            near_end_active=self._voice_rows > 0,
            converged=measured and 2 * echo.converged_rows > echo.rows,
            warnings=(*(fault.text for fault in faults), *of_stretches),
        )
        return RunSummary(
            stats,
            echo_found,
            _ratio_db(self._energies),
            tuple(stretches),
            measured_s=echo.rows / ROWS_PER_S if measured else 0.0,
            far_active_s=self._far_rows / ROWS_PER_S,
        )

    def _has_sound(self, mic_power: float, out_power: float) -> bool:
        if not out_power:
            return False
        mic_dbfs, out_dbfs = (10 * math.log10(p) for p in (mic_power or out_power, out_power))
        self._noise_dbfs = min(mic_dbfs, self._noise_dbfs + _NOISE_RISE_DB_PER_ROW)
        return out_dbfs > min(self._noise_dbfs + _SOUND_OVER_NOISE_DB, _ALWAYS_SOUND_DBFS)

    def _classify(self, count: int) -> None:
        """Count the next `count` rows, which are about a second."""
        first, rows = self._classified, self._rows
        if not (second := rows[first : first + count]):
            return
        self._classified += len(second)
        self._fault_log.add(faults := second[-1].stats.faults)
        expected = [measured for measured in second if measured.row.echo_expected]
        is_left, is_unmatched = self._examine(expected) if expected else (False, False)
        cause = next((_CAUSES[fault] for fault in faults if fault in _CAUSES), Cause.ECHO_LEFT)
        for index, measured in enumerate(second, first):
            around = rows[max(0, index - _VOICE_MARGIN_ROWS) : index + _VOICE_MARGIN_ROWS + 1]
            has_voice = any(other.row.near_end_active for other in around)
            self._note(measured)
            counted = self._count_echo(measured, has_voice, cause if is_left else None)
            if is_unmatched and not measured.gap:
                self._count_unmatched(measured, counted=counted)
        stale = max(0, self._classified - (self._max_delay_s + 1) * ROWS_PER_S)
        self._rows, self._classified = rows[stale:], self._classified - stale

    def _examine(self, expected: list[_Measured]) -> tuple[bool, bool]:
        """Of a second's rows in which echo is expected.

        Returns whether the output still resembles the far end, and whether the mic does not.
        """
        energies = np.sum([measured.energies for measured in expected], axis=0)
        removed = _was_removed(energies.sum(axis=1))
        in_mic = None
        if not any(measured.stats.converged for measured in expected):
            in_mic = self._compare_with_far("mic", int(energies[0].argmax()))
        self._echo_found |= in_mic is None or in_mic.is_clear
        is_left = (
            self._echo_found
            and not removed
            and self._compare_with_far("out", int(energies[1].argmax())).is_clear
        )
        if in_mic is None or in_mic.is_clear or is_left:
            self._end_unmatched()
            return is_left, False
        self._unmatched.agreement = self._unmatched.agreement + np.array(in_mic.last_second)
        return False, True

    def _compare_with_far(self, name: str, channel: int) -> Resemblance:
        rows = [measured.signals for measured in self._rows]
        heard = [getattr(signals, name)[:, channel, None] for signals in rows]
        return compare_with_far(heard, [s.far for s in rows], self._rate, self._max_delay_s)

    def _note(self, measured: _Measured) -> None:
        """Add a row to the figures that do not depend on its class."""
        row = measured.row
        self._energies += measured.energies.sum(axis=1)
        self._voice_rows += row.near_end_active
        self._far_rows += row.echo_expected
        self._echo_found |= measured.stats.converged
        for counter, value in ((self._delays_ms, row.delay_ms), (self._drifts_ppm, row.drift_ppm)):
            if row.echo_expected and value is not None:
                counter[round(value, 1) or 0.0] += 1

    def _count_echo(self, measured: _Measured, has_voice: bool, left: Cause | None) -> bool:
        """Returns whether the row counts as echo. `left` says why its second has some left."""
        energies, expected = measured.energies.sum(axis=1), measured.row.echo_expected
        cause = None
        if measured.gap and measured.is_unremoved_sound:
            cause = measured.gap
        elif left and expected and not _was_removed(energies):
            cause = left
        if cause:
            self._echo.mark(measured, cause)
        uncancelled = cause not in (None, Cause.SILENCE_OMITTED)
        if is_echo := uncancelled or bool(expected and energies[0] and not has_voice):
            self._echo.count(measured, cancelled=not uncancelled)
        return is_echo

    def _count_unmatched(self, measured: _Measured, *, counted: bool) -> None:
        unmatched = self._unmatched
        unmatched.far_rows += measured.row.echo_expected
        if measured.is_unremoved_sound:
            unmatched.overlapping_rows += measured.row.echo_expected
            unmatched.tally.mark(measured, Cause.REFERENCE_UNMATCHED)
            if not counted:
                unmatched.tally.count(measured, cancelled=False)

    def _end_unmatched(self) -> None:
        if self._unmatched.is_wrong_reference:
            self._echo.include(self._unmatched.tally)
        self._unmatched = _Unmatched()


def _was_removed(energies: np.ndarray) -> bool:
    before, after = energies
    return bool(before >= 10 ** (_REMOVED_DB / 10) * after)


def _ratio_db(energies: np.ndarray) -> float | None:
    before, after = energies
    return 10 * math.log10(before / max(after, _MIN_POWER_RATIO * before)) if before else None


def _median(counter: Counter[float]) -> float | None:
    values = sorted(counter)
    below = np.cumsum([counter[value] for value in values])
    return values[np.searchsorted(below, below[-1] / 2)] if values else None
