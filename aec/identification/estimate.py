"""From two recordings to an echo path and its figures."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aec import limits
from aec.audio import to_float
from aec.checks import checked_number
from aec.faults import Fault
from aec.files.source import ArraySource, Source
from aec.identification import decay
from aec.identification.algorithms import ALGORITHMS, BATCH, DEFAULT_TAILS_MS, PLAIN, FilterFactory
from aec.identification.batch import fit_batch
from aec.identification.custom import fit_custom
from aec.identification.excerpt import Excerpt, read_excerpt
from aec.identification.fit import AdaptiveFit, Snapshot, echo_of
from aec.identification.locate import strongest_lag
from aec.identification.room_acoustics import DecayCurve, OctaveBand, band_figures, decay_curves
from aec.recordings.offset import Alignment, find_alignment
from aec.recordings.path_fit import MIN_SAMPLES_PER_TAP
from aec.recordings.progress import Progress, unshown
from aec.recordings.reference import Reference
from aec.report.misalignment import misalignment_db

_SEARCH_MS = 1000  # a longer delay is found as an offset between the recordings
_EARLY_MS = 40  # taps are fitted from this long before the strongest one
_SHORTEST_S = 1
_ERLE_BLOCK_S = 0.25  # short enough to fall between a near-end talker's phrases
_GOOD_FIT_DB = 6  # of ERLE; with less, the tail is lost in the estimate's own noise
# A converged adaptive filter leaves within 1 or 2 dB of what the batch fit leaves.
_UNCONVERGED_DB = 6
_EXACT_ERLE_DB = 50  # beyond this, a path is good for any use however far it is from the best


class NmsdCurve(NamedTuple):
    """NMSD over the seconds of audio used. Each pass or round of the batch fit counts in full."""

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
        octave_bands: T20, T30, EDT and C50 of each octave band, if the path fits.
        decay_curves: Those bands' backward integrals.
        underfitted: An adaptive `algorithm` left far more echo than the batch fit does.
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
    octave_bands: tuple[OctaveBand, ...] = ()
    decay_curves: tuple[DecayCurve, ...] = field(default=(), repr=False)
    underfitted: bool = False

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

    algorithm: str | FilterFactory = BATCH
    epsilon: float | None = None
    tail_ms: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.algorithm) and self.algorithm not in ALGORITHMS:
            names = ", ".join(ALGORITHMS)
            raise ValueError(
                f"algorithm must be one of {names}, or make a filter when called with the number "
                f"of taps, not {self.algorithm!r}"
            )
        if self.tail_ms is not None:
            checked_number(self.tail_ms, "tail_ms", float, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS)
        if self.epsilon is not None:
            checked_number(self.epsilon, "epsilon", float, limits.MIN_EPSILON, limits.MAX_EPSILON)


def identify(
    mic: np.ndarray | bytes,
    far: np.ndarray | bytes,
    sample_rate: int,
    *,
    algorithm: str | FilterFactory = BATCH,
    epsilon: float | None = None,
    tail_ms: float | None = None,
) -> EchoPath:
    """Estimate the path from `far` to the first channel of `mic`.

    Args:
        algorithm: "batch" minimises TACLDM's cost over the whole excerpt, and takes any
            excitation. "TACLDM" or a competitor's name adapts sample by sample. So does a filter
            of your own: pass its class, or any function from the number of taps to a new filter.
            If one of these fits much worse than "batch", the logger "aec" gets a warning.
        epsilon: For a noisy reference: the mic's noise power over the reference's. LMS, NLMS,
            GMCC and LDM cannot use it, and your own filter is not given it.
        tail_ms: How far past the strongest tap to look: 1000, or 2000 in a room that needs it.
    """
    method = Method(algorithm, epsilon, tail_ms)
    rates = limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE
    rate = checked_number(sample_rate, "sample_rate", int, *rates)
    signals = to_float(mic, "mic"), to_float(far, "far")
    scale = _scale_to_audio_range(*signals)
    sources = [ArraySource(signal * scale, rate) for signal in signals]
    checked_number(sources[1].channels, "far's channel count", int, 1, limits.MAX_FAR_CHANNELS)
    path = estimate(sources[0], sources[1], align(sources[0], sources[1]), method)
    if path.underfitted:
        logging.getLogger("aec").warning(Fault.UNDERFITTED.text)
    return path


def _scale_to_audio_range(mic: np.ndarray, far: np.ndarray) -> float:
    """Simulated signals may have any scale. One power of two for both leaves the path as it is."""
    sounding = (np.abs(x[np.isfinite(x) & (x != 0)]) for x in (mic, far))
    level = max(float(np.percentile(x, 99)) if x.size else 0.0 for x in sounding)
    return 2.0 ** -math.ceil(math.log2(level)) if level > 1 else 1.0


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
    rate, reference = mic.sample_rate, Reference(mic, far, alignment)
    tails_ms = (method.tail_ms,) if method.tail_ms else DEFAULT_TAILS_MS
    tails = [round(tail_ms * rate / 1000) for tail_ms in tails_ms]
    early = _EARLY_MS * rate // 1000
    max_lag = _SEARCH_MS * rate // 1000 + 4 * early
    # Lags in the excerpt count from `origin`, which leaves space for taps before lag 0.
    origin = reference.offset - 2 * early
    excerpt = read_excerpt(mic, reference, origin, max_lag + max(tails) + 1)
    if len(excerpt.mic) < _SHORTEST_S * rate:
        raise _too_short(len(excerpt.mic))
    used = excerpt.start_s, len(excerpt.mic) / rate
    lag = None if alignment.swapped else strongest_lag(excerpt, max_lag)
    if lag is None:
        return EchoPath(_squeezed(np.zeros((1, far.channels), np.float32)), rate, *used)

    def show(fraction: float) -> None:
        progress("Fitting the path", fraction, 1)

    # An echo that comes first is given as if the far end had been moved, by `offset`.
    offset = origin + lag - early if origin + lag < 0 else 0
    max_tail = len(excerpt.mic) // MIN_SAMPLES_PER_TAP
    for tail in sorted({min(tail, max_tail) for tail in tails}):
        lags = range(max(lag - early, offset - origin, 0), lag + tail)
        batch = fit_batch(excerpt, lags, method.epsilon, show)
        _, batch_erle_db = _levels_db(excerpt, batch.history[-1])
        whole = batch.untrimmed.weights
        cut_off = batch_erle_db >= _GOOD_FIT_DB and decay.is_cut_off(whole)
        if not cut_off:
            break

    history = batch.history
    if method.algorithm != BATCH:
        history = _adapted(excerpt, lags, history[-1], method, show)
    loss_db, erle_db = _levels_db(excerpt, history[-1])
    fits = erle_db >= _GOOD_FIT_DB
    curves = decay_curves(whole, rate) if fits else ()
    history = [Snapshot(s.updates, s.first_lag + origin - offset, s.weights) for s in history]
    path = history[-1]
    return EchoPath(
        _squeezed(_with_delay(path)),
        rate,
        *used,
        delay_ms=(path.first_lag + decay.strongest_tap(path.weights)) * 1000 / rate,
        echo_return_loss_db=loss_db,
        decay_ms=decay.decay_ms(whole, rate) if fits else None,
        suggested_tail_ms=decay.suggested_tail_ms(whole, rate) if fits else None,
        erle_db=erle_db,
        drift_ppm=alignment.drift_ppm,
        offset_ms=offset * 1000 / rate,
        fits=fits,
        cut_off=cut_off,
        _history=history,
        octave_bands=tuple(band_figures(curve, rate) for curve in curves),
        decay_curves=curves,
        underfitted=erle_db < min(batch_erle_db, _EXACT_ERLE_DB) - _UNCONVERGED_DB,
    )


def _adapted(
    excerpt: Excerpt,
    lags: range,
    batch: Snapshot,
    method: Method,
    progress: Callable[[float], None],
) -> list[Snapshot]:
    """The method's adaptive filter, from zero, over as many of `lags` as the path needs."""
    span = range(batch.first_lag, batch.first_lag + len(batch.weights))
    if callable(method.algorithm):
        return fit_custom(excerpt, span, method.algorithm, progress)
    epsilon = None if method.algorithm in PLAIN else method.epsilon
    # It drops the taps that its own noise hides, and measures that noise beyond the path's end.
    fit = AdaptiveFit(excerpt, lags[: 2 * (span.stop - lags.start)], method.algorithm, epsilon)
    fit.run(progress)
    return fit.history


def _levels_db(excerpt: Excerpt, path: Snapshot) -> tuple[float, float]:
    """Echo return loss, and its enhancement."""
    echo = echo_of(excerpt, path)
    played = excerpt.far[excerpt.lead_in - path.first_lag :][: len(echo)]
    starts = np.arange(0, len(echo), round(_ERLE_BLOCK_S * excerpt.sample_rate))
    mic, heard, left = (
        np.add.reduceat(signal**2, starts) + 1e-30
        for signal in (excerpt.mic, echo, excerpt.mic - echo)
    )
    loss = (np.vdot(played, played) / played.shape[1] + 1e-30) / heard.sum()
    # The best blocks are those without a near-end voice.
    enhancement = np.percentile((mic / left)[heard >= np.median(heard)], 75)
    return 10 * math.log10(loss), 10 * math.log10(enhancement)


def _with_delay(path: Snapshot) -> np.ndarray:
    return np.pad(path.weights, [(path.first_lag, 0), (0, 0)])


def _squeezed(taps: np.ndarray) -> np.ndarray:
    return taps[:, 0] if taps.shape[1] == 1 else taps


def _too_short(samples: int) -> ValueError:
    return ValueError(
        f"the mic has only {samples} sample(s), too few to learn a path from; record a few seconds"
    )
