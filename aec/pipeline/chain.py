"""The signal flow for one microphone: every stage's state, and the kernel that runs them."""

from typing import NamedTuple

from aec.kernels.jit import kernel, routine
from aec.kernels.maths import copy, dot
from aec.kernels.odft import Transform, make_transform
from aec.kernels.simd import LANES, load, store
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_controller import (
    NOTHING,
    DelayController,
    control_delay,
    make_delay_controller,
    watch_level,
)
from aec.stages.alignment.delay_estimator import DelayEstimator, make_delay_estimator, track_delay
from aec.stages.alignment.delay_line import (
    MIN_FRACTIONAL_DELAY,
    DelayLine,
    delay_far,
    make_delay_line,
    next_frame,
)
from aec.stages.alignment.drift import Drift, make_drift, track_drift
from aec.stages.conditioning import Conditioner, condition, make_conditioner
from aec.stages.detectors.echo_presence import Presence, is_absent, judge_presence, make_presence
from aec.stages.detectors.erle import Meter, make_meter, measure
from aec.stages.detectors.input_monitor import InputMonitor, make_input_monitor, monitor_input
from aec.stages.linear.divergence_guard import (
    DivergenceGuard,
    make_guard,
    review_frame,
    subtract_frame,
    subtract_samples,
)
from aec.stages.linear.dual_filter import DualFilter, make_dual_filter, run_dual_filter
from aec.stages.linear.loudspeaker import Loudspeaker, distort, learn_distortion, make_loudspeaker
from aec.stages.linear.time_domain_filter import (
    TimeDomainFilter,
    make_time_domain_filter,
    run_samples,
    steer_samples,
)
from aec.stages.postfilter.features import BANDS, Features, extract_features, make_features
from aec.stages.postfilter.gains import Suppressor, make_suppressor, suppress
from aec.stages.postfilter.network import Network, make_network, run_network, shipped_weights
from aec.stages.stft import InverseStft, Stft, analyse, make_inverse_stft, make_stft, synthesise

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
    mic: Conditioner
    far: Conditioner
    line: DelayLine
    estimator: DelayEstimator
    controller: DelayController
    drift: Drift
    speaker: Loudspeaker
    block: DualFilter
    sample: TimeDomainFilter
    guard: DivergenceGuard
    mic_stft: Stft
    far_stft: Stft
    error_stft: Stft
    out_stft: InverseStft
    features: Features
    network: Network
    suppressor: Suppressor
    meter: Meter
    monitor: InputMonitor
    presence: Presence
    far_mix: Array  # scratch
    ready: Array  # the last finished frame of output
    suppressing: bool
    whole_frames: bool
    ringing_frames: int  # how long after the far end stops its echo may still come
    scalars: Scalars


def make_chain(settings: Settings) -> Chain:
    frame, block = settings.frame, make_dual_filter(settings)
    ringing_frames = settings.frames_in(settings.max_delay_ms) + 2 * settings.partitions
    features = make_features(settings, block.pole)
    low_bins = features.by_bin.shape[1]
    port = PORT_SAMPLES // frame * frame
    return Chain(
        Port(zeros(port, 1), zeros(port, settings.far_channels), zeros(port)),
        make_transform(frame),
        make_conditioner(settings, 1),
        make_conditioner(settings, settings.far_channels),
        make_delay_line(settings),
        make_delay_estimator(settings),
        make_delay_controller(settings, block),
        make_drift(settings),
        make_loudspeaker(settings),
        block,
        make_time_domain_filter(settings),
        make_guard(settings),
        make_stft(settings, low_bins),
        make_stft(settings, low_bins),
        make_stft(settings, frame),
        make_inverse_stft(settings),
        features,
        make_network(shipped_weights()),
        make_suppressor(settings),
        make_meter(),
        make_input_monitor(settings),
        make_presence(settings),
        zeros(frame),
        zeros(frame),
        settings.suppress,
        settings.low_latency,
        ringing_frames,
        # The two switches exist to measure what each stage adds.
        scalars(filled=0, quiet_frames=_AGES, follow_drift=1, model_speaker=1),
    )


@kernel
def run_chain(chain: Chain, start: int, stop: int) -> int:
    """Process the port from `start` to `stop`, and return 0.

    If `realign` has work to do first, stop there and return that position in the port.
    """
    state, port, frame = chain.scalars[0], chain.port, chain.ready.size
    per_sample = chain.sample.weights.size > 0
    while start < stop:
        first = state.filled
        last = min(frame, first + stop - start)
        end = start + last - first
        condition(chain.mic, port.mic[start:end], first)
        condition(chain.far, port.far[start:end], first)
        delay_far(chain.line, chain.far.samples, first, last)
        distort(chain.speaker, chain.line.aligned, first, last)
        if per_sample:
            mic = chain.mic.samples[0]
            run_samples(chain.sample, mic, chain.mic.valid[0], chain.speaker.played, first, last)
            subtract_samples(chain.guard, mic, chain.sample.echo, first, last)
        # Framed output runs one sample short of a frame behind, the least that any chunking allows.
        immediate = per_sample and not chain.suppressing
        source = chain.guard.out[first:last] if immediate else chain.ready[first + 1 : last + 1]
        target = port.out[start:end]
        for i in range(source.size):
            target[i] = source[i]
        state.filled, start = last % frame, end
        if last == frame:
            _finish_frame(chain, per_sample)
            if chain.whole_frames:
                copy(chain.ready, target)
            elif not immediate:
                port.out[end - 1] = chain.ready[0]
            if chain.controller.scalars[0].task != NOTHING:
                return end
    return 0


@routine
def _finish_frame(chain: Chain, per_sample: bool) -> None:
    state, transform, block, mic = (
        chain.scalars[0],
        chain.transform,
        chain.block,
        chain.mic.samples[0],
    )
    filters, line = block.scalars[0], chain.line.scalars[0]
    learning = run_dual_filter(block, transform, mic, chain.mic.valid[0], chain.speaker.played)
    absent = is_absent(chain.presence)
    if per_sample:
        review_frame(chain.guard, mic, chain.sample.echo, absent)
        steer_samples(chain.sample, mic, block)
    else:
        subtract_frame(chain.guard, mic, block.echo, absent)

    _mix_down(chain.far.samples, chain.far_mix)
    silent = dot(chain.far_mix, chain.far_mix) < _SILENT_POWER * mic.size
    state.quiet_frames = state.quiet_frames + 1 if silent else 0
    analyse(chain.mic_stft, transform, mic)
    analyse(chain.far_stft, transform, chain.far_mix)
    analyse(chain.error_stft, transform, chain.guard.out)
    mic_bins, far_bins = chain.mic_stft.spectrum, chain.far_stft.spectrum
    error_bins = chain.error_stft.spectrum
    track_delay(chain.estimator, transform, mic_bins, far_bins)
    if chain.estimator.scalars[0].significance < _SETTLED_SIGNIFICANCE or line.delay == 0.0:
        track_delay(chain.monitor.backward, transform, far_bins, mic_bins)
    else:
        chain.monitor.backward.scalars[0].lag = -1

    extract_features(chain.features, block, chain.estimator.scalars, error_bins, mic_bins, far_bins)
    run_network(chain.network, chain.features.values)
    gains = chain.network.outputs
    if chain.suppressing:
        idle_frames = _AGES if absent else state.quiet_frames - chain.ringing_frames
        suppress(chain.suppressor, gains, idle_frames, error_bins, chain.out_stft.spectrum)
        synthesise(chain.out_stft, transform, chain.ready)
    else:
        copy(chain.guard.out, chain.ready)
    playing = filters.activity > 0.5 and state.quiet_frames < chain.ringing_frames
    measure(chain.meter, mic, chain.guard.out, chain.ready, gains[BANDS], playing, filters.diverged)
    played = monitor_input(
        chain.monitor, chain.mic, chain.far, chain.estimator, chain.drift.scalars[0].ppm
    )
    judge_presence(
        chain.presence, played, chain.estimator.scalars[0].significance, filters.error_ratio
    )

    correction, before = 0.0, line.delay
    lag = chain.estimator.scalars[0].lag
    if learning and lag >= 0:
        if state.model_speaker:
            learn_distortion(chain.speaker, transform, block, chain.line.aligned)
        if state.follow_drift and line.delay >= MIN_FRACTIONAL_DELAY and not filters.diverged:
            correction = track_drift(chain.drift, block.main) * mic.size
    next_frame(chain.line, correction, chain.drift.scalars[0].ppm * 1e-6)
    watch_level(chain.controller, block, chain.estimator)
    control_delay(chain.controller, block, line.delay, line.delay - before, lag)


@routine
def _mix_down(channels: Array, mix: Array) -> None:
    """Unequal weights, so that channels in opposite phase do not vanish."""
    copy(channels[0], mix)
    for channel in range(1, len(channels)):
        for i in range(0, mix.size, LANES):
            store(mix, i, load(mix, i) + load(channels, (channel, i)) * (1 / (1 + 0.4 * channel)))
