"""Blends the batch fit with the streaming canceller, and suppresses only where echo is left.

Decisions are made for each hop and band. Spectra are (hop, bin), and band powers (hop, band).
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from aec.recordings.residual_echo import Residual, ResidualEcho
from aec.recordings.short_time import TINY_POWER, ShortTime, power, smoothed

_HOP_S = 0.016  # windows of 32 ms, near the suppressor's own 20 ms
_BAND_EDGES_HZ = (0, 150, 350, 600, 900, 1300, 1800, 2500, 3400, 4600, 6200, 8000, 12000, 17000)
_LEVEL_S = 0.08  # band powers are averaged over this time, which is shorter than a syllable

# The values below were chosen by trial, on simulated rooms and on recordings of real devices.
# The streaming filter's weight is estimated over each of these times in turn. Each estimate is
# the prior of the next, and counts as much as this many cells in which the two filters differ.
_WEIGHT_TIMES_S = (2.0, 0.15)
_WEIGHT_PRIOR_CELLS = 30.0
# Weights under the first value are the estimate's own noise, and become 0; over the second, 1.
_WEIGHT_RANGE = (0.15, 0.9)
# An adaptive filter cancels part of a near end's held notes, and so leaves less in a band or two.
# Under a near end, it is taken to follow a change of path only if it leaves less in most of these
# bands: by a mean relative difference of power that passes this range, over this time.
_CHANGE_BANDS, _CHANGE_RANGE, _CHANGE_S = slice(1, 9), (0.05, 0.15), 0.25
# The suppressor acts in full once the streaming filter's weight over all bands passes this range,
# as the path moves; or once the fit's leakage passes this range in dB, as the device distorts.
_MOVING_WEIGHT_RANGE = (0.35, 0.6)
_NONLINEAR_RANGE_DB = (-27.0, -22.0)
# Under a near end, a change of path shows only once the streaming filter has begun to follow it.
_RECONVERGENCE_S = 1.5
_LEAKAGE_MARGIN = 8.0  # leakage is a median, and varies this much from syllable to syllable


class Candidates(NamedTuple):
    """A microphone's samples, and what each method leaves of them."""

    mic: np.ndarray
    streamed: np.ndarray  # by the streaming filter
    suppressed: np.ndarray  # by that filter and the suppressor
    fitted: tuple[np.ndarray, np.ndarray] | None  # by the batch fit, and by its held-out version


class Blended(NamedTuple):
    """Samples before and after suppression."""

    linear: np.ndarray
    out: np.ndarray
    fit_is_better: bool = False  # it removed most of the echo
    fit_is_deep: bool = False  # and it leaves too little for the suppressor to act in full


class Blender:
    """Blends the successive stretches of one microphone."""

    def __init__(self, sample_rate: int) -> None:
        self.transform = ShortTime(sample_rate, _HOP_S)
        bins_hz = self.transform.bins_hz
        edges_hz = [hz for hz in _BAND_EDGES_HZ if hz < 0.9 * bins_hz[-1]]
        self._edges = np.searchsorted(bins_hz, edges_hz)
        self._band_of_bin = np.searchsorted(self._edges, np.arange(len(bins_hz)), "right") - 1
        self._residual_echo = ResidualEcho(self.transform, len(self._edges))

    def blend(self, given: Candidates, echo_possible: np.ndarray, voice: np.ndarray) -> Blended:
        """The two flags are for each hop. Where no echo is possible, the mic is not changed."""
        mic, streamed, suppressed = map(self.transform.analyse, given[:3])

        def samples(spectra: np.ndarray) -> np.ndarray:
            removed = (mic - spectra) * echo_possible[:, None]
            return given.mic - self.transform.synthesise(removed, len(given.mic))

        if given.fitted is None:
            return Blended(samples(streamed), samples(suppressed))
        fitted, held_out = map(self.transform.analyse, given.fitted)
        echo = np.maximum(self._level(mic - fitted), self._level(mic - streamed))
        # The fit leaves too little of its own samples, and the half-size held-out fits too much.
        left = np.sqrt(self._level(fitted) * self._level(held_out))
        residual = self._residual_echo.estimate(echo, left, self._level(suppressed), voice)
        nonlinear = _ramp(residual.leakage_db, *_NONLINEAR_RANGE_DB)

        # While the path holds still, the streaming filter can gain no more than the fit leaves.
        changed = self._path_changed(left, self._level(streamed))
        limit = residual.power / (self._level(fitted - streamed) + TINY_POWER)
        limit = np.clip(limit, np.maximum(residual.echo_alone, np.maximum(changed, nonlinear)), 1)
        by_band, by_hop = self._streaming_weights(held_out, streamed, limit)
        moving = _ramp(by_hop, *_MOVING_WEIGHT_RANGE)
        hops = self.transform.hops_in(_RECONVERGENCE_S) | 1
        reconverging = maximum_filter1d(
            moving * changed * ~residual.echo_alone, hops, 0, origin=-(hops // 2)
        )
        by_band = np.maximum(by_band, reconverging)
        linear = fitted + self._by_bin(by_band) * (streamed - fitted)

        # What the blend gained over the streaming filter passes the suppressor's gain too.
        # That gain is found by regression and squared, so that comfort noise does not count.
        passed = smoothed((suppressed * streamed.conj()).real, bins=3)
        gain = np.clip(passed / (smoothed(power(streamed), bins=3) + TINY_POWER), 0, 1) ** 2
        change = suppressed + gain * (linear - streamed) - linear
        least = np.maximum(np.maximum(moving, reconverging), nonlinear)
        depth = np.maximum(_echo_fraction(self._level(change), residual), least)
        fit_is_better = bool(np.sum(by_band * echo) < echo.sum() / 2)
        out = samples(linear + self._by_bin(depth) * change)
        return Blended(samples(linear), out, fit_is_better, fit_is_better and not nonlinear)

    def _path_changed(self, fitted: np.ndarray, streamed: np.ndarray) -> np.ndarray:
        """From 0 to 1 for each hop, given the band powers that the two filters leave."""
        lead = ((fitted - streamed) / (fitted + streamed + TINY_POWER))[:, _CHANGE_BANDS]
        hops = self.transform.hops_in(_CHANGE_S) | 1
        return _ramp(smoothed(lead.mean(axis=1, keepdims=True), hops), *_CHANGE_RANGE)

    def _streaming_weights(
        self, held_out: np.ndarray, streamed: np.ndarray, limit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weight of the streaming filter that leaves the least: by band, and over all bands.

        This is a regression in which each cell counts by the inverse of its local power, so that
        it rests on the cells that a near-end voice leaves free.
        """
        difference = held_out - streamed
        variance = smoothed(power(held_out) + power(streamed), 3, 3) / 2 + TINY_POWER
        cross = self._band_sums((held_out * difference.conj()).real / variance)
        information = self._band_sums(power(difference) / variance)
        overall = _shrunk(cross.sum(), information.sum(), 1.0)

        def estimate(cross: np.ndarray, information: np.ndarray) -> np.ndarray:
            weight = _shrunk(cross.sum(axis=0), information.sum(axis=0), overall)
            for time_s in _WEIGHT_TIMES_S:
                hops = self.transform.hops_in(time_s) | 1
                sums = [hops * smoothed(x, hops) for x in (cross, information)]
                weight = _shrunk(sums[0], sums[1], weight)
            return weight

        by_band = _ramp(np.minimum(estimate(cross, information), limit), *_WEIGHT_RANGE)
        by_hop = estimate(*(x.sum(axis=1, keepdims=True) for x in (cross, information)))
        return by_band, np.minimum(by_hop, limit.mean(axis=1, keepdims=True))

    def _level(self, spectra: np.ndarray) -> np.ndarray:
        return smoothed(self._band_sums(power(spectra)), self.transform.hops_in(_LEVEL_S) | 1)

    def _band_sums(self, cells: np.ndarray) -> np.ndarray:
        return np.add.reduceat(cells, self._edges, axis=1)

    def _by_bin(self, by_band: np.ndarray) -> np.ndarray:
        return by_band.astype(np.float32)[:, self._band_of_bin]


def with_shared_gains(transform: ShortTime, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`before`, as (sample, mic), with one gain for all mics that gives the power of `after`.

    A gain for each microphone would move the stereo image whenever they differ.
    """
    if before.shape[1] == 1:
        return after
    given, kept = (sum(power(transform.analyse(x)) for x in mics.T) for mics in (before, after))
    loss = 1 - np.minimum(np.sqrt((kept + TINY_POWER) / (given + TINY_POWER)), 1)
    removed = [transform.synthesise(loss * transform.analyse(x), len(x)) for x in before.T]
    return before - np.stack(removed, axis=1)


def _echo_fraction(removed: np.ndarray, residual: Residual) -> np.ndarray:
    """How much of the power that the suppressor would remove may be echo, from 0 to 1."""
    echo = _LEAKAGE_MARGIN * np.maximum(residual.power, residual.burst)
    return np.minimum(echo / (removed + TINY_POWER), 1)


def _shrunk(cross: np.ndarray, information: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    return (cross + _WEIGHT_PRIOR_CELLS * prior) / (information + _WEIGHT_PRIOR_CELLS)


def _ramp(value: np.ndarray | float, low: float, high: float) -> np.ndarray:
    return np.clip((value - low) / (high - low), 0, 1)
