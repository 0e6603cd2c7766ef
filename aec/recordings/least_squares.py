"""Weighted least squares for a long filter, by preconditioned conjugate gradients.

It minimises  Σ weight·|STFT(mic - far * taps)|² + Σ |STFT(taps)|² / prior.  A step costs a few FFTs
of the data, whatever the number of taps.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from aec.recordings.short_time import ShortTime, power, smoothed

# A segment is convolved in one FFT with the filter's length of history, so longer ones cost less.
# Cross-validation needs several, each with different sound in it.
_MAX_SEGMENT_S = 2.0
_MIN_SEGMENTS = 12
_IDLE_POWER_RATIO = 1e-6  # a segment whose far end is 60 dB under the loudest one's is left out
# Added to the far end's normalised fine spectrum before it is inverted. Chosen by trial.
_FINE_SPECTRUM_FLOOR = 0.05
# The solver stops when its last steps together lower the cost by less than this. Noise alone
# leaves an excess cost of about 1 for each tap that the prior leaves free.
_TOLERANCE_PER_TAP = 0.005
_WATCHED_STEPS = 3
_TINY = 1e-20


class Segments(NamedTuple):
    """A recording in segments that are convolved separately, so that any subset can be fitted."""

    transform: ShortTime
    tap_count: int
    starts: np.ndarray  # (segment,): the first hop of each
    mic: np.ndarray  # (segment, sample)
    usable: np.ndarray  # (segment, hop, 1): false where the mic is muted or has ended
    far_spectra: np.ndarray  # (segment, channel, FFT bin), with the history that the taps reach
    far_power: np.ndarray  # (segment, channel, hop, bin), likewise

    @classmethod
    def cut(cls, mic: np.ndarray, far: np.ndarray, transform: ShortTime) -> Self:
        """`far` is (channel, sample), and starts one sample less than the filter's length early."""
        hop, tap_count = transform.hop, far.shape[1] - len(mic) + 1
        total = len(mic) // hop + 2
        hops = min(transform.hops_in(_MAX_SEGMENT_S), -(-total // _MIN_SEGMENTS))
        count, history = -(-total // hops), -(-tap_count // hop) * hop

        def split(signal: np.ndarray, before: int, length: int) -> np.ndarray:
            after = (count - 1) * hops * hop + length - before - signal.shape[-1]
            padded = np.pad(signal, [(0, 0), (before, after)])
            views = np.lib.stride_tricks.sliding_window_view(padded, length, axis=-1)
            return views[:, :: hops * hop].swapaxes(0, 1)

        length = (hops + 1) * hop
        mics = split(mic[None], hop, length)[:, 0]
        fars = split(far, history + hop - (tap_count - 1), history + length)
        energies = np.einsum("scn,scn->s", fars, fars)
        kept = np.flatnonzero(energies > _IDLE_POWER_RATIO * energies.max())
        mics, fars = mics[kept], fars[kept]
        # A hop that starts or ends in digital silence is at the edge of a mute or of the recording.
        by_hop = mics.reshape(len(kept), hops + 1, hop)
        live = np.asarray(by_hop[..., :4].any(axis=2) & by_hop[..., -4:].any(axis=2))
        return cls(
            transform,
            tap_count,
            kept * hops,
            mics,
            (live[:, :-1] & live[:, 1:])[..., None],
            fft.rfft(fars, 2 * fft.next_fast_len(-(-fars.shape[2] // 2), real=True)),
            power(transform.analyse_inside(fars)),
        )

    def subset(self, chosen: slice) -> "Segments":
        return Segments(self.transform, self.tap_count, *(rows[chosen] for rows in self[2:]))

    @property
    def fft_size(self) -> int:
        return 2 * (self.far_spectra.shape[2] - 1)

    @property
    def tap_hops(self) -> int:
        """The number of hops in the short-time spectra of the taps."""
        return self.far_power.shape[2] - self.usable.shape[1] + 1

    @property
    def _span(self) -> slice:
        """Where a segment's own samples lie in its FFT."""
        history = (self.tap_hops - 1) * self.transform.hop
        return slice(history, history + self.mic.shape[1])

    def convolve(self, taps: np.ndarray) -> np.ndarray:
        """The echo of (channel, tap) taps, as (segment, sample)."""
        response = fft.rfft(taps, self.fft_size)
        spectra = self.far_spectra[:, 0] * response[0]
        for channel in range(1, len(taps)):
            spectra += self.far_spectra[:, channel] * response[channel]
        return fft.irfft(spectra)[:, self._span]

    def correlate(self, spectra: np.ndarray) -> np.ndarray:
        """The adjoint of `convolve` followed by the short-time transform."""
        padded = np.zeros((len(spectra), self.fft_size), np.float32)
        padded[:, self._span] = self.transform.synthesise_inside(spectra)
        conjugate = fft.rfft(padded)
        np.conjugate(conjugate, out=conjugate)
        summed = (self.far_spectra * conjugate[:, None]).sum(axis=0)
        return fft.irfft(summed.conj())[:, : self.tap_count]


def scale_spectra(transform: ShortTime, taps: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The taps, with each cell of their short-time spectra multiplied by its factor."""
    return transform.synthesise(transform.analyse(taps) * factors, taps.shape[1])


def solve(
    segments: Segments,
    weights: np.ndarray,
    prior: np.ndarray,
    gradient: np.ndarray,
    max_steps: int,
) -> np.ndarray:
    """The change of the taps that minimises the cost, given its downhill `gradient` at present.

    `weights` are (segment, hop, bin), and `prior` is the taps' variance by (channel, hop, bin).
    """
    transform, precision = segments.transform, 1 / prior
    precondition = _preconditioner(segments, weights, precision)
    change, direction, last_norm = np.zeros_like(gradient), np.zeros_like(gradient), np.inf
    decreases, tolerance = [], _TOLERANCE_PER_TAP * gradient.size
    for _ in range(max_steps):
        scaled = precondition(gradient)
        norm = float(np.vdot(gradient, scaled))
        direction = scaled + norm / last_norm * direction
        spectra = transform.analyse_inside(segments.convolve(direction))
        spectra *= weights
        curved = segments.correlate(spectra) + scale_spectra(transform, direction, precision)
        curvature = float(np.vdot(direction, curved))
        if not (norm > 0 and curvature > 0):  # converged to the precision of float32
            break
        step = norm / curvature
        change += step * direction
        gradient, last_norm = gradient - step * curved, norm
        decreases.append(step * norm)
        if len(decreases) >= _WATCHED_STEPS and sum(decreases[-_WATCHED_STEPS:]) < tolerance:
            break
    return change


def _preconditioner(
    segments: Segments, weights: np.ndarray, precision: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """An approximate inverse of the Hessian, in two factors.

    The first is its diagonal by lag and frequency, which holds the weights and the prior. The
    second is the far end's fine spectrum, which holds its tones and its channels' correlation.
    """
    transform, hops = segments.transform, weights.shape[1]
    lagged = np.lib.stride_tricks.sliding_window_view(segments.far_power, hops, axis=2)[:, :, ::-1]
    diagonal = transform.hop * np.einsum("sclbh,shb->clb", lagged, weights)
    scale = (diagonal + precision) ** -0.5

    inverse, size = _inverse_fine_spectrum(segments, weights), segments.fft_size

    def precondition(gradient: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(scale_spectra(transform, gradient, scale), size)
        taps = fft.irfft((inverse * spectrum).sum(axis=1))[:, : segments.tap_count]
        return scale_spectra(transform, taps, scale)

    return precondition


def _inverse_fine_spectrum(segments: Segments, weights: np.ndarray) -> np.ndarray:
    """(channel, channel, FFT bin): of the far end's cross-spectrum, divided by its envelope."""
    spectra, channels = segments.far_spectra, segments.far_spectra.shape[1]
    fine_bins_per_bin = segments.fft_size / (2 * segments.transform.hop)
    bin_of = np.rint(np.arange(spectra.shape[2]) / fine_bins_per_bin).astype(int)
    weighted = spectra.conj() * weights.mean(axis=1)[:, None, bin_of]
    cross = smoothed(np.einsum("sik,sjk->ijk", weighted, spectra), bins=3)
    first_of_bin = np.flatnonzero(np.diff(bin_of, prepend=-1))
    envelope = np.add.reduceat(np.einsum("iik->ik", cross).real, first_of_bin, axis=1)
    envelope = np.sqrt(smoothed(envelope / fine_bins_per_bin, bins=3) + _TINY)[:, bin_of]
    cross /= envelope * envelope[:, None]
    cross += _FINE_SPECTRUM_FLOOR * np.eye(channels)[..., None]
    return 1 / cross if channels == 1 else np.linalg.inv(cross.T).T
