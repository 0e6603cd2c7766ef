"""Where along the filter the echo is expected: the prior variance of each partition's weights.

An arrival is the direct sound of one loudspeaker, and the room's decay follows it. There is one
arrival, at the start of the filter, until the arrival detector finds another. High frequencies die
away sooner, so the partitions long after an arrival leave them out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aec.kernels.jit import routine
from aec.kernels.maths import dot, fill, shift_left
from aec.kernels.simd import LANES
from aec.kernels.state import Array, Scalars, constant, scalars, zeros
from aec.limits import DEFAULT_TAIL_MS
from aec.settings import Settings
from aec.stages.path_change import RESTORE, PathChange

# After each arrival the prior decays like a room with a reverberation time of 0.55 s, down to a
# floor of -30 dB that lets all partitions adapt.
_DECAY = 10 ** (-1.1 / 10)  # of power, per partition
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
# Above this frequency, the tail shortens in inverse proportion. In the median measured room, that
# leaves about 10 dB less of the echo there than the whole tail does under 4 kHz.
_WHOLE_TAIL_HZ = 8000


class TapPrior(NamedTuple):
    shape: Array  # (partition,): the result, which sums to 1
    bins: NDArray[np.int64]  # (partition,): how many of its lowest bins the filters use
    levels: Array  # (partition,): the power of an arrival that starts there, over the main one's
    added_shape: Array  # (partition,): the part of `shape` that is due to the latest new arrival
    energies: Array  # scratch
    bins_by_age: NDArray[np.int64]  # `bins`, by the partitions since an arrival
    scalars: Scalars


def make_tap_prior(settings: Settings) -> TapPrior:
    assert settings.frame >= _SPEECH_BINS
    prior = TapPrior(
        shape=zeros(settings.partitions),
        bins=zeros(settings.partitions, dtype=np.int64),
        levels=zeros(settings.partitions),
        added_shape=zeros(settings.partitions),
        energies=zeros(settings.partitions),
        bins_by_age=constant(_bins_by_age(settings), np.int64),
        # The partitions at which the main arrival starts, and the last that is nearly as strong.
        scalars=scalars(main_partition=0, last_strong_partition=0),
    )
    prior.levels[0] = 1.0
    _update_shape(prior)
    return prior


def _bins_by_age(settings: Settings) -> np.ndarray:
    """As whole vectors. A tail under the default is shortened only where the default would be."""
    tail_partitions = max(settings.partitions, settings.frames_in(DEFAULT_TAIL_MS))
    highest_hz = _WHOLE_TAIL_HZ * tail_partitions / np.arange(1, settings.partitions + 1)
    return np.minimum(LANES * np.ceil(highest_hz / settings.bin_hz / LANES), settings.frame)


@routine
def earliest_partition(prior: TapPrior) -> int:
    """The earliest place for a new arrival, which leaves the main one half of the filter."""
    return min(prior.scalars[0].main_partition - len(prior.shape) // 2, 0)


@routine
def change_path(prior: TapPrior, change: PathChange, weights: Array) -> None:
    """`weights` are the main filter's after the change."""
    new, levels = change.scalars[0], prior.levels
    if new.arrival_level:
        shift_left(levels, round(new.shift / weights.shape[-1]))
        level = min(new.arrival_level, _MAX_ADDED_LEVEL)
        levels[new.arrival_partition] = max(levels[new.arrival_partition], level)
    elif new.kind == RESTORE:
        _read_arrivals(prior, weights)
    else:
        fill(levels, 0.0)
        levels[0] = 1.0
    _update_shape(prior)
    if new.arrival_level:
        _update_added_shape(prior, new.arrival_partition)


@routine
def _update_added_shape(prior: TapPrior, partition: int) -> None:
    power = prior.levels[partition] * prior.shape[prior.scalars[0].main_partition]
    fill(prior.added_shape, 0.0)
    for p in range(partition, len(prior.levels)):
        prior.added_shape[p] = power
        power *= _DECAY


@routine
def _update_shape(prior: TapPrior) -> None:
    """At each partition, the prior is the highest of the arrivals' decays."""
    state, levels = prior.scalars[0], prior.levels
    state.main_partition = state.last_strong_partition = 0
    envelope, summed, last_arrival = 0.0, 0.0, 0
    for p in range(len(levels)):
        if levels[p]:
            last_arrival = p
        prior.bins[p] = prior.bins_by_age[p - last_arrival]
        envelope = max(_DECAY * envelope, levels[p])
        prior.shape[p] = envelope + _FLOOR
        summed += envelope + _FLOOR
        if levels[p] > levels[state.main_partition]:
            state.main_partition = p
        if levels[p] >= _RIVAL_LEVEL:
            state.last_strong_partition = p
    for p in range(len(levels)):
        prior.shape[p] /= summed


@routine
def _read_arrivals(prior: TapPrior, weights: Array) -> None:
    """Set `levels` from a learned path, so that a backup or a saved state need not hold them."""
    levels, energies, peak = prior.levels, prior.energies, 0
    for p in range(len(levels)):
        energies[p] = levels[p] = 0.0
        for channel in range(len(weights)):
            for part in range(2):
                bins = weights[channel, p, part, :_SPEECH_BINS]
                energies[p] += dot(bins, bins)
        if energies[p] > energies[peak]:
            peak = p
    levels[0 if peak < _USUAL_PEAK_PARTITIONS else peak - 1] = 1.0
    envelope = 0.0
    for p in range(len(levels)):
        envelope = max(_DECAY * envelope, levels[p])
        energy = energies[p] / (energies[peak] + 1e-30)
        if energy > max(_OVER_DECAY * envelope, _MIN_RESTORED_LEVEL):
            start = max(p - 1, 0)
            levels[start] = min(2 * energy, _MAX_ADDED_LEVEL)
            envelope = max(envelope, levels[start] * _DECAY ** (p - start))
