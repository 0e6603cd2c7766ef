"""What an estimated path's envelope says: where it ends, and how fast it decays."""

import math

import numpy as np

from aec.limits import MAX_TAIL_MS

_FLOOR_FRACTION = 0.15  # the last taps, whose level is taken as the estimate's own noise
_MARGIN_MS = 2  # kept on both sides of the span, for the ringing of converters' filters
# A path that stands out of that level for this fraction of the taps has not reached a floor.
_UNFINISHED_FRACTION = 0.6
_AUDIBLE_END = 2e-4  # of the energy (-37 dB), in those last taps
_DIRECT_MS = 3  # the direct sound, which is left out of the decay
_DECAY_BLOCKS = 24  # points of the envelope that the line is fitted to
_DECAY_RANGE_DB = (10, 30)  # the least and the most of the decay that is used
_TAIL_REMAINDER_DB = 40  # the suggested tail leaves this little; the suppressor removes it
_TAIL_STEP_MS = 16  # it is rounded up to a multiple of this


def audible_span(weights: np.ndarray, sample_rate: int) -> range:
    """The taps of a (tap, channel) estimate that hold more of the path than of noise."""
    energy = _energy(weights)
    first, last = _above_floor(energy)
    if last > _UNFINISHED_FRACTION * len(energy):
        return range(len(energy))
    margin = _MARGIN_MS * sample_rate // 1000
    return range(max(0, first - margin), min(len(energy), last + margin + (last - first) // 10))


def is_cut_off(weights: np.ndarray) -> bool:
    """Whether the path still rings audibly at its last taps."""
    energy = _energy(weights)
    audible = _floor(energy) * _FLOOR_FRACTION * len(energy) > _AUDIBLE_END * energy.sum()
    return bool(audible) and _above_floor(energy)[1] > _UNFINISHED_FRACTION * len(energy)


def strongest_tap(weights: np.ndarray) -> int:
    return int(np.argmax(_energy(weights)))


def decay_ms(weights: np.ndarray, sample_rate: int) -> float | None:
    """The time to fall 60 dB, from a line through up to 30 dB of the envelope; None under 10."""
    energy = _energy(weights)
    start, stop = strongest_tap(weights) + _DIRECT_MS * sample_rate // 1000, _above_floor(energy)[1]
    tail = energy[start:stop]
    if len(tail) < 2 * _DECAY_BLOCKS:
        return None
    remaining = np.cumsum(tail[::-1])[::-1]
    count = int(np.sum(remaining > remaining[0] * 10 ** (-_DECAY_RANGE_DB[1] / 10)))
    block = max(1, count // _DECAY_BLOCKS)
    levels = tail[: block * _DECAY_BLOCKS].reshape(_DECAY_BLOCKS, block).mean(axis=1)
    fall_db = -np.polyfit(np.arange(_DECAY_BLOCKS), 10 * np.log10(levels + 1e-30), 1)[0]
    if fall_db * _DECAY_BLOCKS < _DECAY_RANGE_DB[0]:
        return None
    return float(60 / fall_db * block * 1000 / sample_rate)


def suggested_tail_ms(weights: np.ndarray, sample_rate: int) -> int:
    """How far past the strongest tap the rest of the path is 40 dB down, or only noise."""
    energy = _energy(weights)
    peak = strongest_tap(weights)
    if is_cut_off(weights):
        decay = decay_ms(weights, sample_rate) or math.inf
        tail_ms = max(decay * _TAIL_REMAINDER_DB / 60, (len(energy) - peak) * 1000 / sample_rate)
    else:
        remaining = np.cumsum(energy[: _above_floor(energy)[1]][::-1])[::-1]
        length = int(np.sum(remaining > energy.sum() * 10 ** (-_TAIL_REMAINDER_DB / 10)))
        tail_ms = max(1, length - peak) * 1000 / sample_rate
    return min(MAX_TAIL_MS, _TAIL_STEP_MS * math.ceil(min(tail_ms, MAX_TAIL_MS) / _TAIL_STEP_MS))


def _energy(weights: np.ndarray) -> np.ndarray:
    return np.sum(np.square(weights, dtype=np.float64), axis=1)


def _floor(energy: np.ndarray) -> float:
    return float(energy[-math.ceil(_FLOOR_FRACTION * len(energy)) :].mean())


def _above_floor(energy: np.ndarray) -> tuple[int, int]:
    """The best span around the peak, given that a tap is worth keeping above twice the noise."""
    peak = int(np.argmax(energy))
    surplus = energy - 2 * _floor(energy)
    before, after = np.cumsum(surplus[peak::-1]), np.cumsum(surplus[peak:])
    return peak - int(np.argmax(before)), peak + int(np.argmax(after)) + 1
