"""The block engine: a main filter for depth and an shadow one for change, and their referee."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, dot
from aec.kernels.odft import Transform, forward
from aec.kernels.simd import LANES, flat, load, load_complex, maximum, power, splat, store, total
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.settings import Settings
from aec.stages.linear.data_reuse import (
    PAST_FRAMES,
    DataReuse,
    begin_reuse,
    make_data_reuse,
    remember,
    reuse_frames,
)
from aec.stages.linear.kalman_filter import (
    FarSpectra,
    KalmanFilter,
    adapt,
    constrain,
    make_far_spectra,
    make_kalman_filter,
    predict,
    score_error,
)
from aec.stages.linear.preemphasis import deemphasise, emphasis_pole, emphasise

# The prior: a room's response decays, and its size follows the ratio of mic to far-end power.
_PRIOR_DECAY_DB = 1.1
_PRIOR_FLOOR = 1e-3
_PRIOR_SIZE = 1.6
_MAX_UNCERTAINTY = 2.0  # times the prior
_LEVEL_RATE = 0.005
_MAX_COUPLING = 1e3
_MIN_COUPLING = 1e-7
# The error fills half of its window, so a full step is 2. A little less is calmer in double talk.
_STEP = 1.75
# How much certainty an update earns. Theory says 0.5, but frames of speech are not independent.
_COVARIANCE_GAIN = 0.35
# Per frame of far-end sound: how far each filter expects the path to move (see `adapt`).
_MAIN_PROCESS_NOISE = 1.2e-05
_MAIN_PROCESS_NOISE_FLOOR = 1e-6
_SHADOW_PROCESS_NOISE = 1e-2
_SHADOW_PROCESS_NOISE_FLOOR = 1e-3
# Nothing corrects the weights of a band that is never played, and in a long call they would grow
# until they spoil the rest. So all fade by this share a frame of sound, a batch at a time.
_WEIGHT_LEAKAGE = 9e-5
_LEAKAGE_BATCH = 7e-4
# A far end this far below its usual power is a pause, in which the path is not forgotten.
_PAUSE_SHARE = 0.01
# The referee compares error powers smoothed at this rate; a lasting lead copies the weights over.
_POWER_RATE = 0.1
_SHADOW_LEAD = 0.8
_MAIN_LEAD = 0.6
_LEAD_FRAMES = 8
_TAKEOVER_UNCERTAINTY = 0.5
_BLEND_RATE = 0.1
# In double talk the shadow filter gains a little by cancelling the voice; a small gain is ignored.
_BLEND_DOUBT = 0.2
_BLEND_MARGIN = 0.06
# Error over mic power: below the first the path is learned, above the second it no longer fits.
_LEARNED_RATIO = 0.25
_DIVERGED_RATIO = 1.1
_USELESS_RATIO = 0.9
_HOPELESS_RATIO = 8.0
_SLOW_POWER_RATE = 0.04
_REOPENED_SHARE = 2.5
_FAR_POWER_RATE = 0.1


class DualFilter(NamedTuple):
    far: FarSpectra
    main: KalmanFilter
    shadow: KalmanFilter
    reuse: DataReuse
    prior: Array  # (partition,): sums to 1
    far_powers: Array  # (slot,): the power of each frame in `far`
    previous_far: Array  # (channel,)
    mic: Array  # pre-emphasised
    echo: Array  # the result: this frame's estimate
    pole: float
    scalars: Scalars


def make_dual_filter(settings: Settings) -> DualFilter:
    decay = 10 ** (-_PRIOR_DECAY_DB / 10 * np.arange(settings.partitions)) + _PRIOR_FLOOR
    main, shadow = make_kalman_filter(settings), make_kalman_filter(settings)
    return DualFilter(
        make_far_spectra(settings, PAST_FRAMES),
        main,
        shadow,
        make_data_reuse(settings, main, shadow),
        table(decay / decay.sum()),
        zeros(settings.partitions + PAST_FRAMES),
        zeros(settings.far_channels),
        zeros(settings.frame),
        zeros(settings.frame),
        emphasis_pole(settings.sample_rate),
        scalars(
            previous_mic=0.0,
            previous_echo=0.0,
            far_power=0.0,  # as the prior would hear it
            activity=0.0,  # 0 in a pause, up to 1
            level_weight=0.0,  # these four are far-weighted sums, from which `coupling` comes
            level_mic=0.0,
            level_far=0.0,
            coupling=0.0,
            mic_power=0.0,  # these four are smoothed for the referee
            main_power=0.0,
            shadow_power=0.0,
            echo_power=0.0,
            lead_frames=0,  # positive while the shadow filter leads
            blend_gain=0.0,
            blend_spread=0.0,
            blend=0.0,  # the shadow filter's share of the estimate
            slow_mic_power=0.0,
            slow_error_power=0.0,
            error_ratio=1.0,  # error over mic power across the last second of far-end sound
            learned=0,
            diverged=0,
            leakage_due=0.0,
        ),
    )


@routine
def run_dual_filter(
    engine: DualFilter, transform: Transform, mic: Array, valid: Array, far: Array
) -> bool:
    """Estimate the echo in one frame, and return whether the filters learned from it."""
    state = engine.scalars[0]
    _add_far(engine, transform, far)
    state.previous_mic = emphasise(mic, engine.pole, state.previous_mic, engine.mic)
    newest = engine.far.scalars[0].newest
    predict(engine.main, engine.far, newest, transform, engine.mic)
    predict(engine.shadow, engine.far, newest, transform, engine.mic)
    # Digital silence on either side (a muted mic, say) says nothing about the path.
    learning = state.far_power > TINY_POWER and dot(engine.mic, engine.mic) > TINY_POWER
    if learning:
        _learn(engine, transform, valid)
    else:
        state.activity = 0.0
        engine.reuse.scalars[0].known = 0
    for i in range(0, mic.size, LANES):
        main = load(engine.main.echo, i)
        store(engine.echo, i, main + (load(engine.shadow.echo, i) - main) * state.blend)
    state.previous_echo = deemphasise(engine.echo, engine.pole, state.previous_echo)
    return learning


@routine
def _learn(engine: DualFilter, transform: Transform, valid: Array) -> None:
    state, far, reuse = engine.scalars[0], engine.far, engine.reuse
    newest, size = far.scalars[0].newest, _PRIOR_SIZE * state.coupling
    for model, process_noise, process_noise_floor in (
        (engine.main, _MAIN_PROCESS_NOISE, _MAIN_PROCESS_NOISE_FLOOR),
        (engine.shadow, _SHADOW_PROCESS_NOISE, _SHADOW_PROCESS_NOISE_FLOOR),
    ):
        score_error(model, transform, valid)
        growth = (
            state.activity * process_noise,
            state.activity * process_noise_floor * size,
            _MAX_UNCERTAINTY * size,
        )
        adapt(
            model,
            far,
            newest,
            engine.prior,
            _STEP,
            _COVARIANCE_GAIN,
            growth[0],
            growth[1],
            growth[2],
        )
        constrain(model, transform)
    state.leakage_due += state.activity * _WEIGHT_LEAKAGE
    if state.leakage_due > _LEAKAGE_BATCH:
        for model in (engine.main, engine.shadow):
            _scale(model.weights, 1.0 - state.leakage_due, model.weights)
        state.leakage_due = 0.0
    # Only now may the uncertainty change: `adapt` is stable with the one that `predict` saw.
    _follow_levels(engine, _compare(engine))
    _transfer_coefficients(engine)
    remember(reuse, newest, engine.mic, engine.main)
    leader = reuse.shadow if state.shadow_power < state.main_power else reuse.main
    reuse_frames(reuse, leader, far, engine.prior, transform, state.activity)


@routine
def _add_far(engine: DualFilter, transform: Transform, samples: Array) -> None:
    far, partitions, frame = engine.far, len(engine.prior), samples.shape[1]
    slots = len(engine.far_powers)
    newest = (far.scalars[0].newest - 1) % slots
    far.scalars[0].newest = newest
    engine.far_powers[newest] = 0.0
    for channel in range(len(samples)):
        window = far.windows[channel]
        copy(window[frame:], window)
        engine.previous_far[channel] = emphasise(
            samples[channel], engine.pole, engine.previous_far[channel], window[frame:]
        )
        forward(transform, window, 0, far.spectra[channel, newest])
        engine.far_powers[newest] += 0.5 * dot(window, window)
    for k in range(0, frame, LANES):
        usual = load(far.usual_power, k)
        heard = power(load_complex(far.spectra, (0, newest, k))) + TINY_POWER
        store(far.usual_power, k, usual + (heard - usual) * _FAR_POWER_RATE)
    far_power = 0.0
    for p in range(partitions):
        slot = newest + p
        far_power += engine.prior[p] * engine.far_powers[slot - slots * (slot >= slots)]
    engine.scalars[0].far_power = far_power


@routine
def _compare(engine: DualFilter) -> float:
    """Update the referee's powers, impulses left out. Returns this frame's mic power."""
    state = engine.scalars[0]
    mic_power = main_power = shadow_power = echo_power = gain = spread = splat(0.0)
    for i in range(0, engine.mic.size, LANES):
        weight = maximum(load(engine.main.robust_weights, i), load(engine.shadow.robust_weights, i))
        mic = load(engine.mic, i) * weight
        main = load(engine.main.error, i) * weight
        shadow = load(engine.shadow.error, i) * weight
        mic_power += mic * mic
        main_power += main * main
        shadow_power += shadow * shadow
        echo_power += (mic - main) * (mic - main)
        gain += main * (main - shadow)
        spread += (main - shadow) * (main - shadow)
    state.mic_power += _POWER_RATE * (total(mic_power) + TINY_POWER - state.mic_power)
    state.main_power += _POWER_RATE * (total(main_power) + TINY_POWER - state.main_power)
    state.shadow_power += _POWER_RATE * (total(shadow_power) + TINY_POWER - state.shadow_power)
    state.echo_power += _POWER_RATE * (total(echo_power) + TINY_POWER - state.echo_power)
    state.blend_gain += _BLEND_RATE * (total(gain) + TINY_POWER - state.blend_gain)
    state.blend_spread += _BLEND_RATE * (total(spread) + 2 * TINY_POWER - state.blend_spread)
    doubt = _BLEND_DOUBT * state.main_power
    state.blend = min(
        max(
            (state.blend_gain - _BLEND_MARGIN * state.main_power) / (state.blend_spread + doubt),
            0.0,
        ),
        1.0,
    )
    return total(mic_power)


@routine
def _follow_levels(engine: DualFilter, mic_power: float) -> None:
    """Keep the prior in step with how loud the echo can be, so that no level needs tuning."""
    state = engine.scalars[0]
    usual_far = state.level_far / (state.level_weight + 1e-30)
    state.activity = state.far_power / (state.far_power + _PAUSE_SHARE * usual_far)
    rate = _LEVEL_RATE * state.activity
    state.level_weight += rate * (state.far_power - state.level_weight)
    state.level_far += rate * (state.far_power * state.far_power - state.level_far)
    state.level_mic += rate * (state.far_power * mic_power - state.level_mic)
    coupling = min(max(state.level_mic / state.level_far, _MIN_COUPLING), _MAX_COUPLING)
    before, state.coupling = state.coupling, coupling
    if before == 0.0:
        begin_reuse(engine.reuse)
        _reopen(engine.main, engine.prior, _PRIOR_SIZE * coupling)
        _reopen(engine.shadow, engine.prior, _PRIOR_SIZE * coupling)
    elif not state.learned:
        _scale(engine.main.uncertainty, coupling / before, engine.main.uncertainty)
        _scale(engine.shadow.uncertainty, coupling / before, engine.shadow.uncertainty)


@routine
def _transfer_coefficients(engine: DualFilter) -> None:
    state = engine.scalars[0]
    main, shadow = engine.main, engine.shadow
    best_power = min(state.main_power, state.shadow_power)
    rate = _SLOW_POWER_RATE * state.activity
    state.slow_mic_power += rate * (state.mic_power - state.slow_mic_power)
    state.slow_error_power += rate * (best_power - state.slow_error_power)
    state.error_ratio = (state.slow_error_power + TINY_POWER) / (state.slow_mic_power + TINY_POWER)
    if state.error_ratio < _LEARNED_RATIO:
        state.learned = 1

    # A near-end voice adds as much to the mic as to the error; only a wrong path lifts the error
    # above the mic.
    diverged = state.main_power > _DIVERGED_RATIO * state.mic_power
    if diverged and not state.diverged and state.learned:
        _reopen(shadow, engine.prior, _REOPENED_SHARE * state.coupling)
        begin_reuse(engine.reuse)
        engine.reuse.scalars[0].known = 0
    state.diverged = diverged
    if best_power > _HOPELESS_RATIO * state.mic_power and not state.learned:
        forget_path(engine)

    if state.shadow_power < _SHADOW_LEAD * state.main_power:
        state.lead_frames = max(state.lead_frames, 0) + 1
    elif state.main_power < _MAIN_LEAD * state.shadow_power:
        state.lead_frames = min(state.lead_frames, 0) - 1
    else:
        state.lead_frames = 0
    if state.lead_frames >= _LEAD_FRAMES:
        _scale(shadow.weights, 1.0, main.weights)
        for i in range(0, main.uncertainty.size, LANES):
            inherited = load(flat(shadow.uncertainty), i) * _TAKEOVER_UNCERTAINTY
            store(flat(main.uncertainty), i, maximum(load(flat(main.uncertainty), i), inherited))
        state.main_power, state.lead_frames = state.shadow_power, 0
    elif state.lead_frames <= -_LEAD_FRAMES or state.shadow_power > _HOPELESS_RATIO * max(
        state.mic_power, state.main_power
    ):
        _scale(main.weights, 1.0, shadow.weights)
        state.shadow_power, state.lead_frames = state.main_power, 0


@routine
def forget_path(engine: DualFilter) -> None:
    """Start learning afresh from the next frame."""
    state = engine.scalars[0]
    for model in (engine.main, engine.shadow):
        _scale(model.weights, 0.0, model.weights)
        _scale(model.uncertainty, 0.0, model.uncertainty)
    state.coupling = 0.0
    state.learned = state.lead_frames = 0
    state.main_power = state.shadow_power = state.mic_power
    state.slow_error_power = state.slow_mic_power


@routine
def accept_quieter_far(engine: DualFilter) -> None:
    """Take the far end's present level for its usual one, and no longer for a pause."""
    state = engine.scalars[0]
    if state.main_power > _USELESS_RATIO * state.mic_power:
        forget_path(engine)
    state.level_weight = _LEVEL_RATE * state.far_power
    state.level_far = state.level_weight * state.far_power
    state.level_mic = state.level_far * state.coupling
    state.slow_mic_power, state.slow_error_power = state.mic_power, state.main_power


@routine
def _reopen(model: KalmanFilter, prior: Array, size: float) -> None:
    """Make the filter at least as unsure as a prior of `size`."""
    channels, partitions, bins = model.uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            row = model.uncertainty[channel, p]
            for k in range(0, bins, LANES):
                store(row, k, maximum(load(row, k), prior[p] * size))


@routine
def _scale(source: Array, factor: float, target: Array) -> None:
    for i in range(0, source.size, LANES):
        store(flat(target), i, load(flat(source), i) * factor)
