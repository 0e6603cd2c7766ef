"""Where along the filter the echo is expected: the prior variance of each partition's weights.

An arrival is the direct sound of one loudspeaker, and the room's decay follows it. There is one
arrival, at the start of the filter, until the arrival detector finds another.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.settings import Settings
from aec.stages.path_change import Kind, PathChange, shifted

# After each arrival the prior decays like a room with a reverberation time of 0.55 s, down to a
# floor of -30 dB that lets all partitions adapt.
_DECAY_DB = 1.1  # per partition
_FLOOR = 1e-3
# An arrival starts one partition before its peak (see LEAD_MS), and a first one up to two before.
_USUAL_PEAK_PARTITIONS = 3
# In restored weights, a partition is another arrival if its energy is 6 dB over the decay of those
# before it, and within 20 dB of the strongest. By trial.
_OVER_DECAY, _MIN_RESTORED_LEVEL = 4.0, 0.01
_SPEECH_BINS = 80  # up to 4 kHz: weights above may never have been excited
# An arrival within 6 dB of the first may become the strongest as the far end's spectrum changes.
_RIVAL_LEVEL = 0.25
_MAX_ADDED_LEVEL = 0.99  # so that the first arrival stays the main one


class TapPrior(NamedTuple):
    shape: Array  # (partition,): the result, which sums to 1
    levels: Array  # (partition,): the power of an arrival that starts there, over the main one's
    scalars: Scalars


def make_tap_prior(settings: Settings) -> TapPrior:
    prior = TapPrior(
        zeros(settings.partitions),
        zeros(settings.partitions),
        # The partitions at which the main arrival starts, and the last that is nearly as strong.
        scalars(main_partition=0, last_strong_partition=0),
    )
    _set_arrivals(prior, _single_arrival(prior, 0, 1.0))
    return prior


@routine
def earliest_partition(prior: TapPrior) -> int:
    """The earliest place for a new arrival, which leaves the main one half of the filter."""
    return min(prior.scalars[0].main_partition - len(prior.shape) // 2, 0)


def change_path(prior: TapPrior, change: PathChange, weights: Array) -> None:
    """`weights` are the main filter's after the change."""
    if change.arrival:
        kept = shifted(prior.levels[None], round(change.shift / weights.shape[-1]))[0]
        partition, level = change.arrival.partition, min(change.arrival.level, _MAX_ADDED_LEVEL)
        _set_arrivals(prior, np.maximum(kept, _single_arrival(prior, partition, level)))
    elif change.kind is Kind.RESTORE:
        _set_arrivals(prior, _arrivals_in(prior, weights))
    else:
        _set_arrivals(prior, _single_arrival(prior, 0, 1.0))


def shape_of_arrival(prior: TapPrior, partition: int) -> Array:
    """The part of `shape` that is due to the arrival at `partition`."""
    alone = _envelope(_single_arrival(prior, partition, prior.levels[partition]))
    return alone * prior.shape.max()


def _single_arrival(prior: TapPrior, partition: int, level: float) -> Array:
    levels = np.zeros_like(prior.levels)
    levels[partition] = level
    return levels


def _envelope(levels: Array) -> Array:
    """The highest of the arrivals' decays, at each partition. The result is read-only."""
    return _cached_envelope(levels.astype(np.float32).tobytes())


@lru_cache(maxsize=16)  # it is slow for a frame, and most changes have the same single arrival
def _cached_envelope(level_bytes: bytes) -> Array:
    levels = np.frombuffer(level_bytes, np.float32)
    decay_db = _DECAY_DB * np.arange(len(levels))
    with np.errstate(divide="ignore"):
        start_db = 10 * np.log10(levels) + decay_db
    return constant(10 ** ((np.maximum.accumulate(start_db) - decay_db) / 10))


def _set_arrivals(prior: TapPrior, levels: Array) -> None:
    state, envelope = prior.scalars[0], _envelope(levels) + _FLOOR
    prior.levels[...], prior.shape[...] = levels, envelope / envelope.sum()
    state.main_partition = levels.argmax()
    state.last_strong_partition = np.flatnonzero(levels >= _RIVAL_LEVEL)[-1]


def _arrivals_in(prior: TapPrior, weights: Array) -> Array:
    """Read them from a learned path, so that a backup or a saved state need not hold them."""
    energies = np.square(weights[..., :_SPEECH_BINS], dtype=np.float64).sum(axis=(0, 2, 3))
    peak = int(energies.argmax())
    energies /= energies[peak] + 1e-30
    levels = _single_arrival(prior, 0 if peak < _USUAL_PEAK_PARTITIONS else peak - 1, 1.0)
    while (
        extra := energies > np.maximum(_OVER_DECAY * _envelope(levels), _MIN_RESTORED_LEVEL)
    ).any():
        partition = int(extra.argmax())
        levels[max(partition - 1, 0)] = min(2 * energies[partition], _MAX_ADDED_LEVEL)
    return levels
