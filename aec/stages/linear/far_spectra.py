"""The recent far end as the block filters use it: a ring of pre-emphasised overlap-save spectra."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.odft import Transform, forward_sliding
from aec.kernels.simd import LANES, load, load_complex, power, store
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.linear.preemphasis import emphasis_pole, emphasise

_POWER_SMOOTHING = 0.1  # per frame, 100 ms: as for the filters' error powers


class FarSpectra(NamedTuple):
    spectra: Array  # (channel, slot, part, bin): older frames follow slot `newest`
    frame_powers: Array  # (slot,)
    earlier: Array  # (channel, part, bin): for `forward_sliding`
    emphasised: Array  # scratch
    previous: Array  # (channel,): the last sample, before pre-emphasis
    mean_power: Array  # (bin,): of the first channel
    pole: float
    scalars: Scalars


def make_far_spectra(settings: Settings, past_frames: int) -> FarSpectra:
    """The ring is longer than the filter by `past_frames`."""
    channels, frame = settings.far_channels, settings.frame
    slots = settings.partitions + past_frames
    return FarSpectra(
        zeros(channels, slots, 2, frame),
        zeros(slots),
        zeros(channels, 2, frame),
        zeros(frame),
        zeros(channels),
        zeros(frame),
        emphasis_pole(settings.sample_rate),
        scalars(newest=0, stale=0, last_energy=0.0),
    )


@routine
def add_frame(far: FarSpectra, transform: Transform, samples: Array) -> None:
    """`samples` has the shape (channel, sample)."""
    state, frame, energy = far.scalars[0], far.emphasised, 0.0
    state.newest = newest = (state.newest - 1) % len(far.frame_powers)
    for channel in range(len(samples)):
        far.previous[channel] = emphasise(samples[channel], far.pole, far.previous[channel], frame)
        forward_sliding(transform, frame, far.earlier[channel], far.spectra[channel, newest])
        energy += dot(frame, frame)
    far.frame_powers[newest], state.last_energy = 0.5 * (state.last_energy + energy), energy
    for k in range(0, frame.size, LANES):
        mean = load(far.mean_power, k)
        latest = power(load_complex(far.spectra, (0, newest, k))) + TINY_POWER
        store(far.mean_power, k, mean + (latest - mean) * _POWER_SMOOTHING)


@routine
def weighted_power(far: FarSpectra, weights: Array) -> float:
    """The sum of the latest frames' powers times `weights`, newest first."""
    newest, slots, summed = far.scalars[0].newest, len(far.frame_powers), 0.0
    for age in range(len(weights)):
        slot = newest + age
        summed += weights[age] * far.frame_powers[slot - slots * (slot >= slots)]
    return summed


@routine
def is_silent(far: FarSpectra, newest: int, frames: int) -> bool:
    """Whether all is zero in that many frames, from slot `newest` back."""
    for age in range(frames):
        if far.frame_powers[(newest + age) % len(far.frame_powers)] > 0.0:
            return False
    return True


@routine
def mark_stale(far: FarSpectra) -> None:
    """The delay has changed, so the ring must be rebuilt before the next frame is added."""
    far.scalars[0].stale = 1


@routine
def begin_refill(far: FarSpectra) -> int:
    """Gives how many past frames to add again, oldest first. Each then keeps its slot."""
    state, slots = far.scalars[0], len(far.frame_powers)
    state.stale, state.newest = 0, (state.newest + 1) % slots
    return slots + 1  # the first only fills `earlier`
