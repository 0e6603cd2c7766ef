"""Looks for a known echo path at other delays.

The far end's history is filtered by the path, and the result is cross-correlated with the latest
frames of the mic. Both steps are partitioned overlap-save, as in the filter.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import dot
from aec.kernels.odft import Transform, forward, inverse
from aec.kernels.simd import LANES, conj, flat, load_complex, store
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_line import DelayLine, read_history
from aec.stages.linear.preemphasis import emphasis_pole, emphasise

# Added to each candidate's energy, so that silence cannot fit: -60 dB of the filtered history's.
_ENERGY_FLOOR = 1e-6
_TINY = 1e-30


class PathSearch(NamedTuple):
    window: Array  # scratch, like the other arrays: two frames of the far end and a sample before
    emphasised: Array
    spectrum: Array  # (part, bin)
    spectra: Array  # (frame, part, bin): of `echo`
    echo: Array  # the filtered history, oldest sample first
    sums: Array  # (frame of offsets, part, bin)
    correlation: Array  # (offset,): where the mic would begin in `echo`
    width: int  # samples from the shortest delay that is tried to the longest
    pole: float
    scalars: Scalars


def make_path_search(settings: Settings, mic_frames: int, width_ms: float) -> PathSearch:
    frame, offset_frames = settings.frame, settings.frames_in(width_ms)
    return PathSearch(
        window=zeros(2 * frame + 1),
        emphasised=zeros(2 * frame),
        spectrum=zeros(2, frame),
        spectra=zeros(mic_frames + offset_frames, 2, frame),
        echo=zeros((mic_frames + offset_frames) * frame),
        sums=zeros(offset_frames, 2, frame),
        correlation=zeros(offset_frames * frame),
        width=settings.samples_in(width_ms),
        pole=emphasis_pole(settings.sample_rate),
        # The best match: its delay in samples, the path's gain, and its error over the mic's power.
        scalars=scalars(delay=0, gain=0.0, error_ratio=1.0),
    )


@routine
def find_path(
    search: PathSearch,
    transform: Transform,
    line: DelayLine,
    weights: Array,
    partitions: int,
    mic: Array,
    oldest: int,
    shortest: int,
) -> None:
    """Match the first `partitions` of a filter's `weights` at delays from `shortest` on.

    `mic` is a ring of pre-emphasised frames that starts at `oldest`. Call this between frames.
    """
    _filter_history(search, transform, line, weights, partitions, shortest - 1)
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
            state.delay, state.gain = shortest - 1 + offsets - offset, cross / energy
        energy += np.float64(echo[offset + mic.size]) ** 2 - np.float64(echo[offset]) ** 2
    state.error_ratio = 1.0 - best / (dot(flat(mic), flat(mic)) + _TINY)


@routine
def _filter_history(
    search: PathSearch,
    transform: Transform,
    line: DelayLine,
    weights: Array,
    partitions: int,
    delay: int,
) -> None:
    """Fill `echo` with the latest frames that the path would give at `delay`."""
    frames, _, frame = search.spectra.shape
    _clear(search.spectra)
    for channel in range(len(weights)):
        for source in range(1 - partitions, frames):
            read_history(line, channel, delay + (frames - 1 - source) * frame, search.window)
            emphasise(search.window[1:], search.pole, search.window[0], search.emphasised)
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
    _clear(search.sums)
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


@routine
def _clear(spectra: Array) -> None:
    for i in range(0, spectra.size, LANES):
        store(flat(spectra), i, 0.0)
