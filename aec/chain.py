"""The signal flow for one microphone: every stage's state, and the kernel that runs them."""

from typing import Any, NamedTuple

from aec.filters.block import BlockEngine, make_block_engine, run_block
from aec.filters.sample import SampleEngine, make_sample_engine, run_samples, steer_samples
from aec.kernels.handle import view_of
from aec.kernels.jit import allocating_kernel, is_cached, routine
from aec.kernels.maths import copy, dot
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.kernels.transform import Transform, make_transform
from aec.kernels.vector import LANES, load, store
from aec.settings import Settings
from aec.stages.delay_finder import DelayFinder, make_delay_finder, track_delay
from aec.stages.delay_line import (
    MIN_FRACTIONAL_DELAY,
    DelayLine,
    delay_far,
    make_delay_line,
    next_frame,
)
from aec.stages.drift import Drift, make_drift, track_drift
from aec.stages.evidence import Evidence, gather, make_evidence
from aec.stages.features import BANDS, Features, extract_features, make_features
from aec.stages.guard import Guard, make_guard, review_frame, subtract_frame, subtract_samples
from aec.stages.intake import Intake, make_intake, take_in
from aec.stages.loudspeaker import Loudspeaker, distort, learn_distortion, make_loudspeaker
from aec.stages.meter import Meter, make_meter, measure
from aec.stages.network import Network, make_network, run_network, shipped_weights
from aec.stages.presence import Presence, is_absent, judge_presence, make_presence
from aec.stages.spectra import Windowed, analyse, make_windowed, synthesise
from aec.stages.suppressor import Suppressor, make_suppressor, suppress
from aec.stages.watch import NOTHING, Watch, make_watch, watch_alignment, watch_level

# Samples that one call of the kernel takes at most.
PORT_SAMPLES = 4096

# A far end below -85 dBFS is a floor: nothing is playing.
_SILENT_POWER = 3e-9
_AGES = 1 << 40  # frames of silence that a stream is taken to begin with
# With an echo this clear behind the reference, there is no need to look for one ahead of it.
_SETTLED_SIGNIFICANCE = 20.0


class Port(NamedTuple):
    """Where Python leaves input for the kernel, and finds its output."""

    mic: Array  # (sample, 1)
    far: Array  # (sample, channel)
    out: Array


class Chain(NamedTuple):
    port: Port
    transform: Transform
    mic: Intake
    far: Intake
    line: DelayLine
    finder: DelayFinder
    watch: Watch
    drift: Drift
    speaker: Loudspeaker
    block: BlockEngine
    sample: SampleEngine
    guard: Guard
    windowed_mic: Windowed
    windowed_far: Windowed
    windowed_error: Windowed
    windowed_out: Windowed
    features: Features
    network: Network
    suppressor: Suppressor
    meter: Meter
    evidence: Evidence
    presence: Presence
    far_mix: Array  # scratch
    ready: Array  # the last finished frame of output
    suppressing: bool
    ringing_frames: int  # how long after the far end stops its echo may still come
    scalars: Scalars


def make_chain(settings: Settings) -> Chain:
    frame, block = settings.frame, make_block_engine(settings)
    ringing_frames = settings.frames_in(settings.max_delay_ms) + 2 * settings.partitions
    features = make_features(settings, block.pole)
    low_bins = features.by_bin.shape[1]
    return Chain(
        Port(
            zeros(PORT_SAMPLES, 1), zeros(PORT_SAMPLES, settings.far_channels), zeros(PORT_SAMPLES)
        ),
        make_transform(frame),
        make_intake(settings, 1),
        make_intake(settings, settings.far_channels),
        make_delay_line(settings),
        make_delay_finder(settings),
        make_watch(settings, block),
        make_drift(settings),
        make_loudspeaker(settings),
        block,
        make_sample_engine(settings),
        make_guard(settings),
        make_windowed(frame, low_bins),
        make_windowed(frame, low_bins),
        make_windowed(frame, frame),
        make_windowed(frame, frame),
        features,
        make_network(shipped_weights()),
        make_suppressor(settings),
        make_meter(),
        make_evidence(settings),
        make_presence(settings),
        zeros(frame),
        zeros(frame),
        settings.suppress,
        ringing_frames,
        # The two switches exist to measure what each stage adds.
        scalars(filled=0, quiet_frames=_AGES, follow_drift=1, model_speaker=1),
    )


def is_compiled() -> bool:
    """Whether the kernels are in the cache, so that a canceller starts without compiling."""
    return is_cached(run_chain)


@allocating_kernel
def run_chain(handle: Any, start: int, stop: int) -> int:
    """Process the port from `start` to `stop`, and return 0.

    If `realign` has work to do first, stop there and return that position in the port.
    """
    return _run(view_of(handle), start, stop)


@routine
def _run(chain: Chain, start: int, stop: int) -> int:
    now, port, frame = chain.scalars[0], chain.port, chain.ready.size
    per_sample = chain.sample.weights.size > 0
    while start < stop:
        first = now.filled
        last = min(frame, first + stop - start)
        end = start + last - first
        take_in(chain.mic, port.mic[start:end], first)
        take_in(chain.far, port.far[start:end], first)
        delay_far(chain.line, chain.far.samples, first, last)
        distort(chain.speaker, chain.line.aligned, first, last)
        if per_sample:
            mic = chain.mic.samples[0]
            run_samples(chain.sample, mic, chain.mic.trust[0], chain.speaker.played, first, last)
            subtract_samples(chain.guard, mic, chain.sample.echo, first, last)
        # Framed output runs one sample short of a frame behind, the least that any chunking allows.
        immediate = per_sample and not chain.suppressing
        source = chain.guard.out[first:last] if immediate else chain.ready[first + 1 : last + 1]
        target = port.out[start:end]
        for i in range(source.size):
            target[i] = source[i]
        now.filled, start = last % frame, end
        if last == frame:
            _finish_frame(chain, per_sample)
            if not immediate:
                port.out[end - 1] = chain.ready[0]
            if chain.watch.scalars[0].task != NOTHING:
                return end
    return 0


@routine
def _finish_frame(chain: Chain, per_sample: bool) -> None:
    now, transform, block, mic = (
        chain.scalars[0],
        chain.transform,
        chain.block,
        chain.mic.samples[0],
    )
    filters, line = block.scalars[0], chain.line.scalars[0]
    learning = run_block(block, transform, mic, chain.mic.trust[0], chain.speaker.played)
    absent = is_absent(chain.presence)
    if per_sample:
        review_frame(chain.guard, mic, chain.sample.echo, absent)
        steer_samples(chain.sample, mic, block)
    else:
        subtract_frame(chain.guard, mic, block.echo, absent)

    _mix_down(chain.far.samples, chain.far_mix)
    silent = dot(chain.far_mix, chain.far_mix) < _SILENT_POWER * mic.size
    now.quiet_frames = now.quiet_frames + 1 if silent else 0
    analyse(chain.windowed_mic, transform, mic)
    analyse(chain.windowed_far, transform, chain.far_mix)
    analyse(chain.windowed_error, transform, chain.guard.out)
    mic_bins, far_bins = chain.windowed_mic.spectrum, chain.windowed_far.spectrum
    error_bins = chain.windowed_error.spectrum
    track_delay(chain.finder, transform, mic_bins, far_bins)
    if chain.finder.scalars[0].significance < _SETTLED_SIGNIFICANCE or line.delay == 0.0:
        track_delay(chain.evidence.backward, transform, far_bins, mic_bins)
    else:
        chain.evidence.backward.scalars[0].lag = -1

    extract_features(chain.features, block, chain.finder.scalars, error_bins, mic_bins, far_bins)
    run_network(chain.network, chain.features.values)
    gains = chain.network.outputs
    if chain.suppressing:
        idle_frames = _AGES if absent else now.quiet_frames - chain.ringing_frames
        suppress(chain.suppressor, gains, idle_frames, error_bins, chain.windowed_out.spectrum)
        synthesise(chain.windowed_out, transform, chain.ready)
    else:
        copy(chain.guard.out, chain.ready)
    playing = filters.activity > 0.5 and now.quiet_frames < chain.ringing_frames
    measure(chain.meter, mic, chain.guard.out, chain.ready, gains[BANDS], playing, filters.misfit)
    played = gather(chain.evidence, chain.mic, chain.far, chain.finder, chain.drift.scalars[0].ppm)
    judge_presence(chain.presence, played, chain.finder.scalars[0].significance, filters.fit)

    correction, before = 0.0, line.delay
    lag = chain.finder.scalars[0].lag
    if learning and lag >= 0:
        if now.model_speaker:
            learn_distortion(chain.speaker, transform, block, chain.line.aligned)
        if now.follow_drift and line.delay >= MIN_FRACTIONAL_DELAY and not filters.misfit:
            correction = track_drift(chain.drift, block.steady) * mic.size
    next_frame(chain.line, correction, chain.drift.scalars[0].ppm * 1e-6)
    watch_level(chain.watch, block, chain.finder)
    watch_alignment(chain.watch, block, line.delay, line.delay - before, lag)


@routine
def _mix_down(channels: Array, mix: Array) -> None:
    """Unequal weights, so that channels in opposite phase do not vanish."""
    copy(channels[0], mix)
    for channel in range(1, len(channels)):
        for i in range(0, mix.size, LANES):
            store(mix, i, load(mix, i) + load(channels, (channel, i)) * (1 / (1 + 0.4 * channel)))
