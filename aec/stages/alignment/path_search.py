"""Looks for a known echo path at other delays.

An excerpt of the far end is filtered by the path, and the result is cross-correlated with the
latest frames of the mic. Both steps are partitioned overlap-save, as in the filter.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import dot, fill
from aec.kernels.odft import Transform, forward, inverse
from aec.kernels.simd import LANES, conj, flat, load_complex, store
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.linear.preemphasis import emphasis_pole, emphasise

# Added to each candidate's energy, so that silence cannot fit: -60 dB of the filtered excerpt's.
_ENERGY_FLOOR = 1e-6
_TINY = 1e-30


class PathSearch(NamedTuple):
    far: Array  # (channel, sample): the excerpt, of which the caller fills the last samples
    emphasised: Array  # scratch from here on: two frames of the far end
    spectrum: Array  # (part, bin)
    spectra: Array  # (frame, part, bin): of `echo`
    echo: Array  # the filtered excerpt, oldest sample first
    sums: Array  # (frame of offsets, part, bin)
    correlation: Array  # (offset,): where the mic would begin in `echo`
    width: int  # samples from the shortest delay that is tried to the longest
    pole: float
    scalars: Scalars


def make_path_search(settings: Settings, mic_frames: int, width: int) -> PathSearch:
    frame, offset_frames = settings.frame, -(-width // settings.frame)
    frames = mic_frames + offset_frames
    return PathSearch(
        far=zeros(settings.far_channels, (frames + settings.partitions) * frame + 1),
        emphasised=zeros(2 * frame),
        spectrum=zeros(2, frame),
        spectra=zeros(frames, 2, frame),
        echo=zeros(frames * frame),
        sums=zeros(offset_frames, 2, frame),
        correlation=zeros(offset_frames * frame),
        width=width,
        pole=emphasis_pole(settings.sample_rate),
        # The best match: how many samples before the excerpt's end it ends (1 to `width`), the
        # path's gain, and its error over the mic's power.
        scalars=scalars(delay=0, gain=0.0, error_ratio=1.0),
    )


@routine
def excerpt_samples(search: PathSearch, partitions: int) -> int:
    """How much of `far` a search with a path of that many partitions reads, from its end."""
    frames, _, frame = search.spectra.shape
    return (frames + partitions) * frame + 1


@routine
def find_path(
    search: PathSearch,
    transform: Transform,
    weights: Array,
    mic: Array,
    partitions: int,
    oldest: int,
) -> None:
    """Find where the excerpt, filtered by the first `partitions` of `weights`, matches `mic`.

    `mic` is a ring of pre-emphasised frames that starts at `oldest`.
    """
    _filter_excerpt(search, transform, weights, partitions)
    _correlate(search, transform, mic, oldest)
    state, echo, offsets = search.scalars[0], search.echo, search.correlation.size
    floor = _ENERGY_FLOOR * dot(echo, echo) + _TINY
    energy, best = floor, -1.0
    for i in range(mic.size):
        energy += np.float64(echo[i]) ** 2
    for offset in range(offsets):
        cross = np.float64(search.correlation[offset])
        if offsets - offset <= search.width and cross * cross > best * energy:
            best = cross * cross / energy
            state.delay, state.gain = offsets - offset, cross / energy
        energy += np.float64(echo[offset + mic.size]) ** 2 - np.float64(echo[offset]) ** 2
    state.error_ratio = 1.0 - best / (dot(flat(mic), flat(mic)) + _TINY)


@routine
def _filter_excerpt(
    search: PathSearch, transform: Transform, weights: Array, partitions: int
) -> None:
    """Fill `echo` with the last frames that the path makes of the excerpt."""
    frames, _, frame = search.spectra.shape
    fill(search.spectra, 0.0)
    for channel in range(len(weights)):
        far = search.far[channel, -excerpt_samples(search, partitions) :]
        for source in range(1 - partitions, frames):
            start = (source + partitions - 1) * frame + 1
            emphasise(
                far[start : start + 2 * frame], search.pole, far[start - 1], search.emphasised
            )
            forward(transform, search.emphasised, 0, search.spectrum)
            for p in range(max(-source, 0), min(partitions, frames - source)):
                _multiply_add(weights[channel, p], search.spectrum, search.spectra[source + p])
    for i in range(frames):
        inverse(transform, search.spectra[i], frame, search.echo[i * frame : (i + 1) * frame])


@routine
def _correlate(search: PathSearch, transform: Transform, mic: Array, oldest: int) -> None:
    frames, _, frame = search.spectra.shape
    for i in range(frames - 1):
        forward(transform, search.echo[i * frame : (i + 2) * frame], 0, search.spectra[i])
    fill(search.sums, 0.0)
    for i in range(len(mic)):
        forward(transform, mic[(oldest + i) % len(mic)], 0, search.spectrum)
        for k in range(0, frame, LANES):
            store(search.spectrum, k, conj(load_complex(search.spectrum, k)))
        for j in range(len(search.sums)):
            _multiply_add(search.spectrum, search.spectra[i + j], search.sums[j])
    for j in range(len(search.sums)):
        inverse(transform, search.sums[j], 0, search.correlation[j * frame : (j + 1) * frame])


@routine
def _multiply_add(a: Array, b: Array, sums: Array) -> None:
    for k in range(0, sums.shape[1], LANES):
        store(sums, k, load_complex(sums, k) + load_complex(a, k) * load_complex(b, k))
