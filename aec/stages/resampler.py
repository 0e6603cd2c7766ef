"""Sample-rate conversion without delay, for a live reference.

A symmetric filter needs a few milliseconds of future input. Waiting for it, as resamplers for files
do, would make the reference later than its echo. This one predicts that input, marks the outputs
that depend on the prediction as drafts, and gives them again once the real input has arrived.
"""

from functools import lru_cache
from math import ceil, gcd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aec.limits import ABSURD_LEVEL

# 70 dB of stop band, and a transition of 7% either side of the lower Nyquist frequency.
_ZERO_CROSSINGS = 32
_KAISER_BETA = 7.0
# Rates with no common factor round their timing to this grid, an error below -70 dB.
_MAX_PHASES = 4096
# Windows are gathered this many values at a time, which keeps them in the processor's cache.
_BATCH_VALUES = 1 << 16
# An order that is usual for speech, fitted to this many samples: 16 ms at 16 kHz.
_PREDICTOR_ORDER = 12
_PREDICTOR_HISTORY = 256
_PREDICTOR_WINDOW = np.hanning(_PREDICTOR_HISTORY)
_LAGS = np.abs(np.arange(_PREDICTOR_ORDER) - np.arange(_PREDICTOR_ORDER)[:, None])


class Resampler:
    """Converts one continuous signal. Output k lies exactly at input time k * from / to."""

    def __init__(self, from_rate: int, to_rate: int, channels: int) -> None:
        self.from_rate = from_rate
        common = gcd(from_rate, to_rate)
        self._up, self._down = to_rate // common, from_rate // common
        self._reach = _filter_bank(self._up, self._down).shape[1] // 2
        self._history = np.zeros((channels, max(2 * self._reach, _PREDICTOR_HISTORY)), np.float32)
        self._received = 0
        self._settled = 0

    @property
    def drafts(self) -> int:
        """How many of the latest outputs the next `convert` will begin by giving again."""
        return self._outputs_before(self._received) - self._settled

    def convert(self, samples: np.ndarray) -> np.ndarray:
        """Return the revised drafts, then the output up to the end of `samples` (n, channels)."""
        # NaN or a corrupt value would spread over a whole filter length.
        known = np.hstack([self._history, np.where(np.abs(samples) <= ABSURD_LEVEL, samples, 0).T])
        self._received += len(samples)
        signal = np.hstack([known, [_predict(row, self._reach) for row in known]], dtype=np.float32)
        bank = _filter_bank(self._up, self._down)
        windows = sliding_window_view(signal, bank.shape[1], axis=1)
        first_centre = self._received - known.shape[1] + self._reach - 1

        out = np.empty((self._outputs_before(self._received) - self._settled, len(known)), "f4")
        batch = max(1, _BATCH_VALUES // bank.shape[1])
        for start in range(0, len(out), batch):
            part = out[start : start + batch]
            index = self._settled + start + np.arange(len(part))
            whole, fraction = np.divmod(index * self._down, self._up)
            taps = bank[fraction * len(bank) // self._up]
            for channel, rows in enumerate(windows):
                part[:, channel] = np.einsum("nk,nk->n", rows[whole - first_centre], taps)

        self._settled = self._outputs_before(max(0, self._received - self._reach))
        self._history = known[:, -self._history.shape[1] :].copy()
        return out

    def _outputs_before(self, inputs: int) -> int:
        return -(-inputs * self._up // self._down)


@lru_cache(maxsize=8)
def _filter_bank(up: int, down: int) -> np.ndarray:
    """Kaiser-windowed sinc taps, a row for each fraction of an input sample."""
    cutoff = min(1.0, up / down)
    reach = ceil(_ZERO_CROSSINGS / cutoff)
    phases = min(up, _MAX_PHASES)
    offsets = np.arange(1 - reach, reach + 1) - np.arange(phases)[:, None] / phases
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (offsets / reach) ** 2))
    bank = np.sinc(cutoff * offsets) * window
    return (bank / bank.sum(axis=1, keepdims=True)).astype(np.float32)


def _predict(signal: np.ndarray, count: int) -> np.ndarray:
    """Continue `signal` by linear prediction. The autocorrelation method keeps it stable."""
    order = _PREDICTOR_ORDER
    recent = signal[-_PREDICTOR_HISTORY:] * _PREDICTOR_WINDOW
    correlation = np.correlate(np.concatenate([recent, np.zeros(order)]), recent)
    correlation[0] = correlation[0] * (1 + 1e-6) + 1e-30  # solvable for a tone and for silence
    weights = np.linalg.solve(correlation[_LAGS], correlation[:0:-1])
    future = np.concatenate([signal[-order:], np.zeros(count)])
    for n in range(count):
        future[order + n] = weights.dot(future[n : n + order])
    return future[order:]
