"""From two recordings to an echo path and its figures."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aec import limits
from aec.audio import to_float
from aec.checks import checked_number
from aec.files.source import ArraySource, Source
from aec.identification import decay
from aec.identification.algorithms import ALGORITHMS, DEFAULT_TAILS_MS, PLAIN
from aec.identification.excerpt import Excerpt, read_excerpt
from aec.identification.fit import Fit, Snapshot, echo_of
from aec.identification.locate import locate, without_drift
from aec.recordings.offset import Alignment, find_alignment
from aec.recordings.progress import Progress, unshown
from aec.recordings.reference import Reference
from aec.report.misalignment import misalignment_db

_SEARCH_MS = 1000  # a longer delay is found as an offset between the recordings
_EARLY_MS = 40  # taps are fitted from this long before the strongest one
_SHORTEST_S = 1
_FRAME_S = 0.25
_GOOD_FIT_DB = 6  # of ERLE; with less, the tail is lost in the estimate's own noise
_SAMPLES_PER_TAP = 4  # the least that gives a path and not a fit to the noise


class NmsdCurve(NamedTuple):
    """NMSD over the seconds of audio adapted to, all passes counted."""

    adapted_s: np.ndarray
    nmsd_db: np.ndarray


@dataclass(frozen=True, eq=False)
class EchoPath:
    """An estimated echo path. A figure that could not be measured is None.

    Attributes:
        taps: (taps,) or (taps, far channels), true to scale and with the delay included:
            echo ≈ convolve(far, taps). A single zero if no echo was found.
        delay_ms: From the far end to the strongest tap.
        echo_return_loss_db: The far end's level over that of its echo.
        decay_ms: The time in which the path's ringing falls by 60 dB.
        suggested_tail_ms: For `EchoCanceller`'s `tail_ms`.
        erle_db: How much quieter the mic is without the estimated echo, where that is heard alone.
        drift_ppm: The clock drift that was allowed for; positive if the mic's clock is faster.
        offset_ms: Negative if the echo comes before the far end, which no path can express:
            `taps` and `delay_ms` then hold for the far end moved this much earlier.
        start_s, duration_s: The part of the mic that was used.
        fits: The path explains most of the echo. If not, it has no decay time or suggested tail.
        cut_off: The path still rings at the end of `tail_ms`.
    """

    taps: np.ndarray
    sample_rate: int
    start_s: float
    duration_s: float
    delay_ms: float | None = None
    echo_return_loss_db: float | None = None
    decay_ms: float | None = None
    suggested_tail_ms: int | None = None
    erle_db: float | None = None
    drift_ppm: float | None = None
    offset_ms: float = 0.0
    fits: bool = False
    cut_off: bool = False
    _history: list[Snapshot] = field(default_factory=list, repr=False)

    def nmsd_curve(self, true_path: np.ndarray) -> NmsdCurve:
        """How the estimate approached `true_path`. The last value is that of `taps`."""
        true_path = np.asarray(true_path, float)
        channels = self.taps.size // len(self.taps)
        if not true_path.any() or true_path.size != channels * len(true_path):
            raise ValueError(f"true_path must have {channels} channel(s) and not be all zeros")
        history = self._history or [Snapshot(0, 0, np.zeros((1, channels)))]
        levels = [misalignment_db(_with_delay(step), true_path) for step in history]
        return NmsdCurve(
            np.array([s.updates for s in history]) / self.sample_rate, np.array(levels)
        )


@dataclass(frozen=True)
class Method:
    """The user's choices, checked."""

    algorithm: str = "TACLDM"
    epsilon: float | None = None
    tail_ms: float | None = None

    def __post_init__(self) -> None:
        if self.algorithm not in ALGORITHMS:
            names = ", ".join(ALGORITHMS)
            raise ValueError(f"algorithm must be one of {names}, not {self.algorithm!r}")
        if self.tail_ms is not None:
            checked_number(self.tail_ms, "tail_ms", float, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS)
        if self.epsilon is not None:
            checked_number(self.epsilon, "epsilon", float, limits.MIN_EPSILON, limits.MAX_EPSILON)


def identify(
    mic: np.ndarray | bytes,
    far: np.ndarray | bytes,
    sample_rate: int,
    *,
    algorithm: str = "TACLDM",
    epsilon: float | None = None,
    tail_ms: float | None = None,
) -> EchoPath:
    """Estimate the path from `far` to the first channel of `mic`.

    `algorithm` names TACLDM or one of its competitors. `epsilon` is for a noisy reference: the
    mic's noise power over the reference's; LMS, NLMS, GMCC and LDM cannot use it. `tail_ms` is
    how far past the strongest tap to look: by default 500, or 1000 in a room that needs it.
    """
    method = Method(algorithm, epsilon, tail_ms)
    rates = limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE
    rate = checked_number(sample_rate, "sample_rate", int, *rates)
    sources = ArraySource(to_float(mic, "mic"), rate), ArraySource(to_float(far, "far"), rate)
    checked_number(sources[1].channels, "far's channel count", int, 1, limits.MAX_FAR_CHANNELS)
    return estimate(*sources, align(*sources), method)


def align(mic: Source, far: Source, progress: Progress = unshown) -> Alignment:
    """The offset between two recordings, once they are known to be long enough."""
    if mic.frames is not None and mic.frames < _SHORTEST_S * mic.sample_rate:
        raise _too_short(mic.frames)
    return find_alignment(mic, far, _SEARCH_MS, progress)


def estimate(
    mic: Source,
    far: Source,
    alignment: Alignment,
    method: Method,
    progress: Progress = unshown,
) -> EchoPath:
    """The path, from the excerpt in which the far end plays the most."""
    reference = Reference(mic, far, alignment)
    for tail_ms in (method.tail_ms,) if method.tail_ms else DEFAULT_TAILS_MS:
        path = _estimate_within(tail_ms, mic, reference, method, progress)
        if not path.cut_off:
            break
    return path


def _estimate_within(
    tail_ms: float,
    mic: Source,
    far: Reference,
    method: Method,
    progress: Progress,
) -> EchoPath:
    rate = mic.sample_rate
    early, tail = _EARLY_MS * rate // 1000, round(tail_ms * rate / 1000)
    most_lag = _SEARCH_MS * rate // 1000 + 4 * early
    # Lags in the excerpt count from `origin`, which leaves room for taps before lag 0.
    origin = far.offset - 2 * early
    excerpt = read_excerpt(mic, far, origin, most_lag + tail + 1)
    if len(excerpt.mic) < _SHORTEST_S * rate:
        raise _too_short(len(excerpt.mic))
    used = excerpt.start_s, len(excerpt.mic) / rate
    location = None if far.alignment.swapped else locate(excerpt, most_lag)
    if location is None:
        return EchoPath(_squeezed(np.zeros((1, far.channels), np.float32)), rate, *used)

    excerpt = without_drift(excerpt, location.drift_ppm)
    # An echo that comes first is given as if the far end had been moved, by `offset`.
    offset = origin + location.lag - early if origin + location.lag < 0 else 0
    first_lag = max(location.lag - early, offset - origin, 0)
    last_lag = location.lag + min(tail, len(excerpt.mic) // _SAMPLES_PER_TAP)
    epsilon = None if method.algorithm in PLAIN else method.epsilon
    fit = Fit(excerpt, range(first_lag, last_lag), method.algorithm, epsilon)
    fit.run(lambda share: progress("Fitting the path", share, 1))

    history = [Snapshot(s.updates, s.first_lag + origin - offset, s.weights) for s in fit.history]
    path, whole = history[-1], fit.untrimmed.weights
    loss_db, erle_db = _levels_db(excerpt, fit.history[-1])
    fits = erle_db >= _GOOD_FIT_DB
    return EchoPath(
        _squeezed(_with_delay(path)),
        rate,
        *used,
        delay_ms=(path.first_lag + decay.strongest_tap(path.weights)) * 1000 / rate,
        echo_return_loss_db=loss_db,
        decay_ms=decay.decay_ms(whole, rate) if fits else None,
        suggested_tail_ms=decay.suggested_tail_ms(whole, rate) if fits else None,
        erle_db=erle_db,
        drift_ppm=far.alignment.drift_ppm + location.drift_ppm,
        offset_ms=offset * 1000 / rate,
        fits=fits,
        cut_off=fits and decay.is_cut_off(whole),
        _history=history,
    )


def _levels_db(excerpt: Excerpt, path: Snapshot) -> tuple[float, float]:
    """Echo return loss, and its enhancement."""
    echo = echo_of(excerpt, path)
    played = excerpt.far[excerpt.lead_in - path.first_lag :][: len(echo)]
    starts = np.arange(0, len(echo), round(_FRAME_S * excerpt.sample_rate))
    mic, heard, left = (
        np.add.reduceat(signal**2, starts) + 1e-30
        for signal in (excerpt.mic, echo, excerpt.mic - echo)
    )
    loss = (np.vdot(played, played) / played.shape[1] + 1e-30) / heard.sum()
    # The best frames are those without a near-end voice.
    enhancement = np.percentile((mic / left)[heard >= np.median(heard)], 75)
    return 10 * math.log10(loss), 10 * math.log10(enhancement)


def _with_delay(path: Snapshot) -> np.ndarray:
    return np.pad(path.weights, [(path.first_lag, 0), (0, 0)])


def _squeezed(taps: np.ndarray) -> np.ndarray:
    return taps[:, 0] if taps.shape[1] == 1 else taps


def _too_short(frames: int) -> ValueError:
    return ValueError(
        f"the mic has only {frames} sample(s), too few to learn a path from; record a few seconds"
    )
