"""Improves the streaming canceller's output with the batch fit, in overlapping stretches."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from aec.canceller import EchoCanceller
from aec.faults import Fault
from aec.files.source import Cursor, without_faults
from aec.limits import MAX_TAIL_MS
from aec.recordings.blend import Blender, Candidates, with_shared_gains
from aec.recordings.path_fit import MIN_SAMPLES_PER_TAP, Cost, checked_fit
from aec.recordings.pre_rolls import PreRolls, Splice, missed_echo
from aec.recordings.reference import Reference
from aec.recordings.streaming import Cleaned, passed_through
from aec.report.log import ROWS_PER_S
from aec.stages.conditioning import DC_CORNER_HZ
from aec.stages.detectors.far_activity import SILENT_POWER
from aec.stats import Stats

# Twice the length gains 3 dB in a still room, but is twice as likely to hold a change of path.
# The last stretch may be half as long again, so that none is short.
_STRETCH_S = 40
_OVERLAP_ROWS = 2 * ROWS_PER_S
# With many microphones or a high rate, stretches are shorter, so that memory stays bounded.
_MAX_STRETCH_SAMPLES, _MIN_STRETCH_S = 4_000_000, 10

# The fit has no time limit for each frame, and its prior zeroes the taps that the room does not
# need. So it reaches this many times as far as the streaming filter: 1 s by default.
_TAIL_FACTOR = 4
_EARLY_MS = 120  # before the strongest tap, for a softer loudspeaker that sounds first

_NEGLIGIBLE_DC = 1e-4  # -80 dBFS; such an offset is kept, so that the output can equal the mic
_MUTED_SAMPLES = 16  # this many zeros in a row are a muted mic, which has no echo
_RESTORED_CORNER_HZ = 1.0  # an exact inverse of the DC filter, at 0 Hz, would drift without bound


class _Path(NamedTuple):
    first_lag: int
    taps: np.ndarray  # (far channel, tap)

    def at_lags(self, lags: range) -> np.ndarray:
        padded = np.pad(self.taps, [(0, 0), (self.first_lag, lags.stop)])
        return padded[:, lags.start : lags.stop]

    def response(self) -> np.ndarray:
        """As (tap, far channel), from lag 0."""
        return np.pad(self.taps.T, [(self.first_lag, 0), (0, 0)])


def _history_samples(canceller: EchoCanceller) -> int:
    """How much of the far end before a sample can have its echo in that sample."""
    return round((canceller.max_delay_ms + _tail_ms(canceller)) * canceller.sample_rate / 1000)


def _tail_ms(canceller: EchoCanceller) -> float:
    return min(_TAIL_FACTOR * canceller.tail_ms, MAX_TAIL_MS)


class Refiner:
    """Takes the rows of a streaming canceller, and gives better ones up to a minute later.

    Args:
        canceller: The one whose options apply. It is only read.
        reference: The far end of the rows. It also has what was played before them.
    """

    def __init__(self, canceller: EchoCanceller, mics: int, reference: Reference) -> None:
        self._options, self._rate = canceller, canceller.sample_rate
        history = _history_samples(canceller)
        earlier = Cursor(reference.blocks(), reference.channels, reference.offset + history)
        self._earlier_far = earlier.read_padded(history)
        self._pre_rolls = PreRolls(reference.pre_rolls(1, history), history)
        self._start = 0  # the present stretch's first sample
        self._blenders = [Blender(self._rate) for _ in range(mics)]
        self._paths: list[_Path | None] = [None] * mics
        self._fit_is_deep = [False] * mics
        self._delay_ms: float | None = None

    def echo_path(self) -> np.ndarray | None:
        """The first mic's fitted path as (tap, far channel), if the present stretch uses it."""
        path = self._paths[0]
        return path and path.response()

    def refined(
        self, rows: Iterator[Cleaned], progress: Callable[[float], None]
    ) -> Iterator[Cleaned]:
        """`progress` is told the seconds done."""
        affordable_s = _MAX_STRETCH_SAMPLES // (self._rate * len(self._paths))
        count = ROWS_PER_S * max(_MIN_STRETCH_S, min(_STRETCH_S, affordable_s))
        step = count - _OVERLAP_ROWS
        waiting: list[Cleaned] = []
        fading: list[np.ndarray] = []
        for first in itertools.count(0, step):
            waiting += itertools.islice(rows, count + count // 2 + 1 - len(waiting))
            if not waiting:
                return
            is_last = len(waiting) <= count + count // 2
            stretch = waiting if is_last else waiting[:count]
            done = stretch if is_last else stretch[:step]

            def show(fraction: float, first: int = first, length: int = len(done)) -> None:
                progress((first + fraction * length) / ROWS_PER_S)

            signals = self._refine(stretch, show)
            for new, old in zip(signals, fading, strict=False):
                fade = np.linspace(0, 1, len(old), dtype=np.float32)[:, None]
                new[: len(old)] = old + fade * (new[: len(old)] - old)
            ends = np.cumsum([len(row.mic) for row in done])
            fading = [signal[ends[-1] :].copy() for signal in signals]
            for row, end in zip(done, ends, strict=True):
                linear, out = (signal[end - len(row.mic) : end].copy() for signal in signals)
                yield row._replace(linear=linear, out=out, stats=self._after_fit(row.stats))
            played = np.concatenate([self._earlier_far, *(row.far for row in done)])
            self._earlier_far = played[-len(self._earlier_far) :].copy()
            self._start += int(ends[-1])
            del waiting[: len(done)], signals, played, stretch, done

    def _after_fit(self, stats: Stats) -> Stats:
        """The streaming filter's tail does not matter where the longer fit has removed the echo."""
        if not all(self._fit_is_deep):
            return stats
        return replace(
            stats, warnings=tuple(w for w in stats.warnings if w != Fault.LONG_ECHO.text)
        )

    def _refine(
        self, rows: list[Cleaned], progress: Callable[[float], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A stretch before and after suppression, each as (sample, mic)."""
        far = without_faults(np.concatenate([self._earlier_far, *(row.far for row in rows)]))
        splices = self._pre_rolls.splices(self._start, far)
        far = np.stack([_without_dc(channel, _muted(channel)) for channel in far.T])
        length, transform = far.shape[1] - len(self._earlier_far), self._blenders[0].transform
        centres = transform.hop * np.arange(-(-length // transform.hop) + 1)
        echo_possible = self._echo_possible(far, centres)
        row_of_hop = np.minimum(centres * ROWS_PER_S // self._rate, len(rows) - 1)
        voice = np.array([row.stats.near_end_active for row in rows])[row_of_hop]
        lags = self._lags(rows, length)

        linear, out = np.empty((2, length, len(self._paths)), np.float32)
        for index, blender in enumerate(self._blenders):

            def show(fraction: float, index: int = index) -> None:
                progress((index + fraction) / len(self._paths))

            candidates, path = self._candidates(rows, index, far, splices, lags, show)
            blended = blender.blend(candidates, echo_possible, voice)
            linear[:, index], out[:, index] = blended.linear, blended.out
            self._paths[index] = path if blended.fit_is_better else None
            self._fit_is_deep[index] = blended.fit_is_deep
            show(1)
        if not self._options.suppress:
            return linear, linear.copy()
        if self._options.denoise:
            out = self._denoised(out)
        return linear, with_shared_gains(transform, linear, out)

    def _candidates(
        self,
        rows: list[Cleaned],
        index: int,
        far: np.ndarray,
        splices: list[Splice],
        lags: range,
        progress: Callable[[float], None],
    ) -> tuple[Candidates, _Path | None]:
        """For the microphone `index`, with the fitted path if there is one."""
        mic, streamed, suppressed = (
            np.concatenate([getattr(row, name)[:, index] for row in rows])
            for name in ("mic", "linear", "out")
        )
        mic = without_faults(mic)
        muted = _muted(mic)
        mic = _without_dc(mic, muted)
        streamed, suppressed = (
            _undo_dc_filter(x, self._rate) * ~muted for x in (streamed, suppressed)
        )
        candidates = Candidates(mic, streamed, suppressed, None)
        if not lags:
            return candidates, None
        earlier = self._paths[index] or _Path(0, np.zeros((len(far), 0), np.float32))
        delayed = far[:, len(self._earlier_far) - lags[-1] : far.shape[1] - lags.start]
        cost = Cost(self._options.gamma, self._options.epsilon)
        fit = checked_fit(mic, delayed, self._rate, cost, earlier.at_lags(lags), progress)
        if fit is None:
            return candidates, self._paths[index]
        path = _Path(lags.start, fit.taps)
        missed = missed_echo(splices, path.response(), far.shape[1])[len(self._earlier_far) :]
        fitted, held_out = (mic - (x + missed) * ~muted for x in (fit.echo, fit.held_out_echo))
        return candidates._replace(fitted=(fitted, held_out)), path

    def _lags(self, rows: list[Cleaned], length: int) -> range:
        """The lags to fit, around the delay that the streaming canceller has found, if any."""
        if delays_ms := [row.stats.delay_ms for row in rows if row.stats.delay_ms is not None]:
            self._delay_ms = float(np.median(delays_ms))
        if self._delay_ms is None:
            return range(0)
        per_ms = self._rate / 1000
        tail = min(round(_tail_ms(self._options) * per_ms), length // MIN_SAMPLES_PER_TAP)
        last = min(round(self._delay_ms * per_ms) + tail, len(self._earlier_far))
        return range(max(0, round((self._delay_ms - _EARLY_MS) * per_ms)), last)

    def _echo_possible(self, far: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """For each hop, whether the far end has sounded within the longest delay and tail."""
        hop, history = self._blenders[0].transform.hop, len(self._earlier_far)
        starts = np.arange(0, far.shape[1], hop)
        sounding = np.add.reduceat(np.square(far).max(axis=0), starts) > SILENT_POWER * hop
        count = np.r_[0, np.cumsum(sounding)]
        first, last = np.maximum(centres // hop - 1, 0), (centres + history) // hop + 2
        return count[np.minimum(last, len(starts))] > count[np.minimum(first, len(starts))]

    def _denoised(self, signal: np.ndarray) -> np.ndarray:
        """The canceller, with a silent far end, removes noise alone."""
        options = {name: getattr(self._options, name) for name in ("strength", "low_latency")}
        denoiser = EchoCanceller(self._rate, denoise=True, **options)
        blocks = passed_through(denoiser, [signal], signal.shape[1])
        return np.stack([_undo_dc_filter(x, self._rate) for x in np.concatenate([*blocks]).T], 1)


def _muted(signal: np.ndarray) -> np.ndarray:
    zeros = signal == 0
    if zeros.sum() < _MUTED_SAMPLES:
        return np.zeros_like(zeros)
    return maximum_filter1d(minimum_filter1d(zeros, _MUTED_SAMPLES | 1), _MUTED_SAMPLES | 1)


def _without_dc(signal: np.ndarray, muted: np.ndarray) -> np.ndarray:
    offset = float(signal.sum(dtype=np.float64)) / max(1, len(signal) - int(muted.sum()))
    return (signal - offset) * ~muted if abs(offset) > _NEGLIGIBLE_DC else signal


def _undo_dc_filter(signal: np.ndarray, rate: int) -> np.ndarray:
    """Take back the phase shift of the canceller's high-pass, so that outputs can be blended.

    The inverse adds a leaky integral, computed a second at a time as a scaled cumulative sum.
    """
    gain, pole = (
        2 * math.pi * hz / rate for hz in (DC_CORNER_HZ - _RESTORED_CORNER_HZ, _RESTORED_CORNER_HZ)
    )
    decay, restored, state = (1 - pole) ** np.arange(1, rate + 1), signal.copy(), 0.0
    for start in range(0, len(signal) - 1, rate):
        block = signal[start : min(start + rate, len(signal) - 1)]
        integral = (state + np.cumsum(block / decay[: len(block)])) * decay[: len(block)]
        restored[start + 1 : start + 1 + len(block)] += gain * integral
        state = integral[-1]
    return restored
