"""The sample engine: the paper's update at every sample, so the output has no latency.

Table I is changed in three ways. The step is normalised by the far end's power and the error by its
scale, so level does not matter. Late taps take smaller steps than early ones. And once per frame
the step is set to the fraction of the error that is residual echo, as estimated by the block engine
that runs alongside. In double talk that fraction is near zero.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, dot, shift_left
from aec.kernels.odft import Transform
from aec.kernels.simd import LANES, flat, load, splat, store, total
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.kalman_filter import read_taps
from aec.stages.linear.mic_clipping import MicClipping, restore_sample
from aec.stages.linear.preemphasis import emphasis_pole, emphasise
from aec.stages.linear.robust_weight import Robust, make_robust, measure_scale, robust_weight
from aec.stages.linear.tap_prior import TapPrior
from aec.stages.path_change import SHIFT, PathChange

_MAX_STEP = 0.7  # normalised: 1 converges fastest, with more misadjustment; by trial
# Along the filter, the step follows the block engine's prior raised to this power, which decays a
# little more slowly. A floor of -17 dB lets all taps adapt. By trial.
_PRIOR_EXPONENT = 0.82
_STEP_FLOOR = 0.02
# Per frame (100 ms). A rise in the error's power counts at once, which errs towards a small step.
_POWER_SMOOTHING = 0.1
# The block engine's uncertainty overstates the residual echo, so it is scaled by -7 dB. By trial.
_PREDICTED_RESIDUAL_SCALE = 0.2
_NEGLIGIBLE_LEVEL = 1e-10  # -200 dBFS: flushed to zero, before it decays into slow denormals


class TimeDomainFilter(NamedTuple):
    weights: Array  # (channel, tap): the oldest tap first
    far: Array  # (channel, sample): a tail of history, then this frame; pre-emphasised
    profile: Array  # (partition,): relative steps, in the order of `weights`
    previous_far: Array  # (channel,)
    errors: Array
    echo: Array  # the result: the frame so far
    robust: Robust
    pole: float
    epsilon: float  # 0 for a clean reference
    scalars: Scalars


def make_time_domain_filter(settings: Settings, prior: TapPrior) -> TimeDomainFilter:
    """For the block engine this has no taps, which lets both share one compiled chain."""
    partitions = settings.partitions if settings.engine == "sample" else 0
    channels, frame = settings.far_channels, settings.frame
    engine = TimeDomainFilter(
        zeros(channels, partitions * frame),
        zeros(channels, (partitions + 1) * frame),
        zeros(partitions),
        zeros(channels),
        zeros(frame),
        zeros(frame),
        make_robust(settings.gamma),
        # The total-least-squares term needs the reference noise to stay white.
        0.0 if settings.epsilon else emphasis_pole(settings.sample_rate),
        settings.epsilon or 0.0,
        scalars(
            previous_mic=0.0,
            previous_echo=0.0,
            step=0.0,
            far_energy=0.0,  # under the profile
            inverse_norm=0.0,  # 1/(ε + |w|²), or 0 for a clean reference
            error_power=0.0,
            residual_power=0.0,
        ),
    )
    _update_profile(engine, prior)
    return engine


@routine
def _update_profile(engine: TimeDomainFilter, prior: TapPrior) -> None:
    highest, partitions = prior.shape[prior.scalars[0].main_partition], len(engine.profile)
    for p in range(partitions):
        relative = prior.shape[partitions - 1 - p] / highest
        engine.profile[p] = relative**_PRIOR_EXPONENT + _STEP_FLOOR


@routine
def run_samples(
    engine: TimeDomainFilter,
    mic: Array,
    valid: Array,
    far: Array,
    clipping: MicClipping,
    gain: float,
    start: int,
    stop: int,
) -> None:
    """Estimate the echo in samples `start` to `stop` of the frame, learning from each.

    `gain` scales the estimate: it is the mean of the band gains.
    """
    state = engine.scalars[0]
    channels, taps = engine.weights.shape
    steps_per_unit = np.float32(engine.robust.scalars[0].steps_per_unit)
    for i in range(start, stop):
        echo = 0.0
        for channel in range(channels):
            newest = far[channel, i] - engine.pole * engine.previous_far[channel]
            engine.previous_far[channel] = far[channel, i]
            engine.far[channel, taps + i] = newest
            state.far_energy += newest * newest
            echo += gain * _long_dot(engine.weights[channel], engine.far[channel, i + 1 :])
        estimate = echo + engine.pole * state.previous_echo
        restored = restore_sample(
            clipping, mic[i], estimate, state.previous_mic - state.previous_echo
        )
        error = np.float32(restored - engine.pole * state.previous_mic - echo)
        state.previous_mic, state.previous_echo = restored, estimate
        engine.errors[i], engine.echo[i] = error, estimate - (restored - mic[i])
        score = error * valid[i] * robust_weight(engine.robust.weights, steps_per_unit, error)
        along_far = state.step * score / (state.far_energy + TINY_POWER)
        if along_far != 0.0:
            _update(engine, i, along_far, along_far * error * state.inverse_norm)


@routine
def _long_dot(a: Array, b: Array) -> float:
    """`dot` with two sums, so that one addition need not wait for the last."""
    first = second = splat(0.0)
    half = a.size // (2 * LANES) * LANES
    for i in range(0, half, LANES):
        first += load(a, i) * load(b, i)
        second += load(a, half + i) * load(b, half + i)
    return total(first + second) + dot(a[2 * half :], b[2 * half :])


@routine
def _update(engine: TimeDomainFilter, sample: int, along_far: float, along_weights: float) -> None:
    """w ← w + c·x + (c·t/n)·w, the last line of Table I."""
    frame = engine.errors.size
    for channel in range(len(engine.weights)):
        weights, far = engine.weights[channel], engine.far[channel, sample + 1 :]
        for p in range(len(engine.profile)):
            gain, growth = splat(along_far * engine.profile[p]), along_weights * engine.profile[p]
            for i in range(p * frame, (p + 1) * frame, LANES):
                w = load(weights, i)
                store(weights, i, w + (load(far, i) * gain + w * growth))


@routine
def update_step(
    engine: TimeDomainFilter, mic: Array, block: DualFilter, far_floor: float, frozen: bool
) -> None:
    """End a frame, and set the step for the next: 0 while the main filter is `frozen`.

    `far_floor` is the far end's noise floor, as a power per sample.
    """
    state = engine.scalars[0]
    frame = mic.size
    measure_scale(engine.robust, engine.errors)
    errors = block_errors = predicted = noise = splat(0.0)
    for i in range(0, frame, LANES):
        samples = load(mic, i)
        error, block_error = samples - load(engine.echo, i), samples - load(block.echo, i)
        errors += error * error
        block_errors += block_error * block_error
        predicted += load(block.main.residual, LANES + i)
        noise += load(block.main.noise, i)
    error_power = total(errors) + TINY_POWER
    echo_fraction = min(
        _PREDICTED_RESIDUAL_SCALE * total(predicted) / (total(noise) + TINY_POWER), 1.0
    )
    # Whatever the block engine removes and this one does not is echo too.
    residual_power = (1.0 + echo_fraction) * error_power - total(block_errors)
    state.error_power += _POWER_SMOOTHING * (error_power - state.error_power)
    state.residual_power += _POWER_SMOOTHING * (residual_power + TINY_POWER - state.residual_power)
    residual_fraction = state.residual_power / max(state.error_power, error_power)
    state.step = (
        _MAX_STEP
        * min(max(residual_fraction, 0.0), 1.0)
        * block.gain.scalars[0].activity
        * (not frozen)
    )

    energy = 0.0
    for channel in range(len(engine.far)):
        far = engine.far[channel]
        copy(far[frame:], far)
        for p in range(len(engine.profile)):
            part = far[p * frame : (p + 1) * frame]
            energy += engine.profile[p] * dot(part, part)
    state.far_energy = energy
    if engine.epsilon > 0.0:
        _cap_reference_noise(engine, far_floor * frame, max(state.error_power, error_power))
    if abs(state.previous_echo) < _NEGLIGIBLE_LEVEL:
        state.previous_echo = 0.0


@routine
def _cap_reference_noise(engine: TimeDomainFilter, far_floor: float, error_power: float) -> None:
    """Cap the paper's estimate of the reference noise, e²/(ε + |w|²).

    A near-end voice inflates it, but that noise cannot exceed the reference's noise floor.
    """
    norm = engine.epsilon + dot(flat(engine.weights), flat(engine.weights))
    engine.scalars[0].inverse_norm = min(1.0 / norm, far_floor / error_power)


@routine
def change_path(
    engine: TimeDomainFilter, change: PathChange, block: DualFilter, transform: Transform
) -> None:
    """Call this once `block` has taken the change."""
    for channel in range(len(engine.weights)):
        weights = engine.weights[channel]
        if change.scalars[0].kind == SHIFT:
            shift_left(weights, -change.scalars[0].shift)
        else:
            read_taps(transform, block.main.weights[channel], weights)
            for i in range(weights.size // 2):
                weights[i], weights[-1 - i] = weights[-1 - i], weights[i]
    _update_profile(engine, block.prior)


@routine
def replace_far(engine: TimeDomainFilter, far: Array) -> None:
    """`far` ends at the present frame, and has one sample more than the filter has taps.

    Adaptation pauses for that frame.
    """
    for channel in range(len(far)):
        samples = far[channel]
        engine.previous_far[channel] = emphasise(
            samples[1:], engine.pole, samples[0], engine.far[channel]
        )
    engine.scalars[0].step = 0.0
