"""The block engine: a main filter for depth, a shadow filter for change, and a backup of the best.

While the main filter holds a proven path that does not fit, it stands still and the shadow
explores. So an echo that goes and comes back finds its path waiting.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, dot
from aec.kernels.odft import Transform, forward, forward_each
from aec.kernels.simd import LANES, flat, load, load_complex, maximum, power, splat, store, total
from aec.kernels.state import Array, Scalars, constant, scalars, table, zeros
from aec.settings import Settings
from aec.stages.linear import path_gain
from aec.stages.linear.data_reuse import (
    PAST_FRAMES,
    DataReuse,
    begin_reuse,
    forget_frames,
    make_data_reuse,
    remember,
    renumber_slots,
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
    set_taps,
    shift_path,
)
from aec.stages.linear.path_gain import PathGain, far_trust, follow_levels, note_silence
from aec.stages.linear.preemphasis import deemphasise, emphasis_pole, emphasise, emphasised
from aec.stages.path_change import Kind, PathChange

# The prior: a room's response decays, and its size follows the ratio of mic to far-end power.
_PRIOR_DECAY_DB = 1.1
_PRIOR_FLOOR = 1e-3
_PRIOR_SIZE = 1.6
_MAX_UNCERTAINTY = 2.0  # times the prior
# The error fills half of its window, so a full step is 2. A little less is calmer in double talk.
_STEP = 1.75
# How much certainty an update earns. Theory says 0.5, but frames of speech are not independent.
_COVARIANCE_GAIN = 0.35
# Per frame of far-end sound: how far each filter expects the path to move (see `adapt`).
_MAIN_PROCESS_NOISE, _MAIN_PROCESS_NOISE_FLOOR = 1.2e-5, 1e-6
_SHADOW_PROCESS_NOISE, _SHADOW_PROCESS_NOISE_FLOOR = 1e-2, 1e-3
# Nothing corrects the weights of a band that is never played, and in a long call they would grow
# until they spoil the rest. So all fade by this share a frame of sound, a batch at a time.
_WEIGHT_LEAKAGE = 9e-5
_LEAKAGE_BATCH = 7e-4
# Powers are smoothed at these rates per frame of far-end sound. A pause says nothing of a filter.
_POWER_RATE, _SLOW_POWER_RATE = 0.1, 0.04
# A filter whose error stays under this share of the other's, for this long, gives it its weights.
_SHADOW_LEAD, _MAIN_LEAD = 0.8, 0.6
_LEAD_FRAMES = 8
_TAKEOVER_UNCERTAINTY = 0.5
# In double talk the shadow filter gains a little by cancelling the voice; a small gain is ignored.
_BLEND_DOUBT = 0.2
_BLEND_MARGIN = 0.06
# A filter with this much more error than there is sound has run away.
_HOPELESS_RATIO = 8.0


class Backup(NamedTuple):
    """The last path that fitted well."""

    weights: Array
    uncertainty: Array
    scalars: Scalars


class DualFilter(NamedTuple):
    far: FarSpectra
    main: KalmanFilter
    shadow: KalmanFilter
    backup: Backup
    reuse: DataReuse
    gain: PathGain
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
        Backup(
            zeros(*main.weights.shape),
            zeros(*main.uncertainty.shape),
            scalars(kept=0, error_ratio=1.0),
        ),
        make_data_reuse(settings, main, shadow),
        path_gain.make_path_gain(),
        constant(decay / decay.sum()),
        zeros(settings.partitions + PAST_FRAMES),
        zeros(settings.far_channels),
        zeros(settings.frame),
        zeros(settings.frame),
        emphasis_pole(settings.sample_rate),
        scalars(
            previous_mic=0.0,
            previous_echo=0.0,
            far_power=0.0,  # as the prior would hear it
            learning=0,  # this frame has sound on both sides
            frame_ratio=1.0,  # the main filter's error over mic power, in this frame
            mic_power=TINY_POWER,  # these six are smoothed
            main_power=TINY_POWER,
            shadow_power=TINY_POWER,
            echo_power=TINY_POWER,
            blend_gain=0.0,
            blend_spread=0.0,
            blend=0.0,  # the shadow filter's share of the estimate
            slow_mic_power=0.0,
            slow_error_power=0.0,
            error_ratio=1.0,  # error over mic power across the last second of far-end sound
            lead_frames=0.0,  # positive while the shadow filter leads
            prior_size=0.0,  # to which the uncertainty is scaled; 0 before the first frame
            settled=0,  # a path has fitted well since the last reset
            proven=0,  # and the main filter still descends from it
            leakage_due=0.0,
        ),
    )


@routine
def filter_frame(
    engine: DualFilter, transform: Transform, mic: Array, valid: Array, far: Array
) -> None:
    """Run both filters over one frame, and measure how they do."""
    state = engine.scalars[0]
    _add_far(engine, transform, far)
    state.previous_mic = emphasise(mic, engine.pole, state.previous_mic, engine.mic)
    # Digital silence on either side (a muted mic, say) says nothing about the path.
    state.learning = state.far_power > TINY_POWER and dot(engine.mic, engine.mic) > TINY_POWER
    for model in (engine.main, engine.shadow):
        predict(model, engine.far, engine.far.scalars[0].newest, transform, engine.mic)
        if state.learning:
            score_error(model, transform, valid)
    if state.learning:
        _compare(engine)
    else:
        note_silence(engine.gain)
        forget_frames(engine.reuse)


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
        store(far.usual_power, k, usual + (heard - usual) * _POWER_RATE)
    far_power = 0.0
    for p in range(partitions):
        slot = newest + p
        far_power += engine.prior[p] * engine.far_powers[slot - slots * (slot >= slots)]
    engine.scalars[0].far_power = far_power


@routine
def _compare(engine: DualFilter) -> None:
    """Update the powers, impulses left out."""
    state = engine.scalars[0]
    mic_power = main_power = shadow_power = echo_power = gain = spread = splat(TINY_POWER)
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
    follow_levels(engine.gain, state.far_power, total(mic_power))
    state.frame_ratio = total(main_power) / total(mic_power)
    rate = _POWER_RATE * engine.gain.scalars[0].activity * far_trust(engine.gain)
    state.mic_power += rate * (total(mic_power) - state.mic_power)
    state.main_power += rate * (total(main_power) - state.main_power)
    state.shadow_power += rate * (total(shadow_power) - state.shadow_power)
    state.echo_power += rate * (total(echo_power) - state.echo_power)
    state.blend_gain += rate * (total(gain) - state.blend_gain)
    state.blend_spread += rate * (total(spread) - state.blend_spread)

    rate = _SLOW_POWER_RATE * engine.gain.scalars[0].activity
    best_power = min(state.main_power, state.shadow_power)
    state.slow_mic_power += rate * (state.mic_power - state.slow_mic_power)
    state.slow_error_power += rate * (best_power - state.slow_error_power)
    state.error_ratio = (state.slow_error_power + TINY_POWER) / (state.slow_mic_power + TINY_POWER)


@routine
def learn_frame(engine: DualFilter, transform: Transform, hold_main: bool) -> None:
    """Adapt to the frame that was filtered."""
    state, far, reuse = engine.scalars[0], engine.far, engine.reuse
    newest, activity = far.scalars[0].newest, engine.gain.scalars[0].activity
    state.leakage_due += activity * _WEIGHT_LEAKAGE
    leakage = state.leakage_due if state.leakage_due > _LEAKAGE_BATCH else 0.0
    state.leakage_due -= leakage
    trust = far_trust(engine.gain)  # the shadow learns from any sound, or it is slow after a change
    for model, held, share, noise, floor in (
        (engine.main, hold_main, trust, _MAIN_PROCESS_NOISE, _MAIN_PROCESS_NOISE_FLOOR),
        (engine.shadow, False, 1.0, _SHADOW_PROCESS_NOISE, _SHADOW_PROCESS_NOISE_FLOOR),
    ):
        if held:
            continue
        noise, floor = activity * noise, activity * floor * state.prior_size
        ceiling = _MAX_UNCERTAINTY * state.prior_size
        step, covariance_gain = share * _STEP, share * _COVARIANCE_GAIN
        adapt(model, far, newest, engine.prior, step, covariance_gain, noise, floor, ceiling)
        constrain(model, transform)
        if leakage:
            _scale(model.weights, 1.0 - leakage, model.weights)
    # Only now may the uncertainty change: `adapt` is stable with the one that `predict` saw.
    _follow_prior(engine)
    _transfer_coefficients(engine, hold_main)
    remember(reuse, newest, engine.mic, engine.main)
    shadow_leads = hold_main or state.shadow_power < state.main_power
    leader = reuse.shadow if shadow_leads else reuse.main
    reuse_frames(reuse, leader, far, engine.prior, transform, activity)


@routine
def _follow_prior(engine: DualFilter) -> None:
    state = engine.scalars[0]
    before, state.prior_size = state.prior_size, _PRIOR_SIZE * engine.gain.scalars[0].coupling
    for model in (engine.main, engine.shadow):
        if before == 0.0:
            begin_reuse(engine.reuse)
            _reopen(model, engine.prior, state.prior_size)
        elif not state.settled:
            _scale(model.uncertainty, state.prior_size / before, model.uncertainty)


@routine
def _transfer_coefficients(engine: DualFilter, hold_main: bool) -> None:
    state, main, shadow = engine.scalars[0], engine.main, engine.shadow
    activity = engine.gain.scalars[0].activity
    # A shadow that is no better than no filter at all has nothing to hand over.
    if state.shadow_power < _SHADOW_LEAD * min(state.main_power, state.mic_power):
        state.lead_frames = max(state.lead_frames, 0.0) + activity
    elif state.main_power < _MAIN_LEAD * state.shadow_power:
        state.lead_frames = min(state.lead_frames, 0.0) - activity
    else:
        state.lead_frames = 0.0
    runaway_power = _HOPELESS_RATIO * state.mic_power
    if state.main_power > runaway_power and not state.proven:
        _scale(main.weights, 0.0, main.weights)
        state.main_power = state.mic_power
    if state.lead_frames > _LEAD_FRAMES - 1:
        _scale(shadow.weights, 1.0, main.weights)
        for i in range(0, main.uncertainty.size, LANES):
            inherited = load(flat(shadow.uncertainty), i) * _TAKEOVER_UNCERTAINTY
            store(flat(main.uncertainty), i, maximum(load(flat(main.uncertainty), i), inherited))
        state.main_power, state.lead_frames = state.shadow_power, 0.0
        state.proven = state.proven and not hold_main
    elif state.lead_frames < 1 - _LEAD_FRAMES or state.shadow_power > max(
        runaway_power, _HOPELESS_RATIO * state.main_power
    ):
        _scale(main.weights, 1.0, shadow.weights)
        state.shadow_power, state.lead_frames = state.main_power, 0.0


@routine
def blend_estimates(engine: DualFilter) -> None:
    """Fill `echo` with the mix of the two estimates that has lately left the least error."""
    state = engine.scalars[0]
    gain = state.blend_gain - _BLEND_MARGIN * state.main_power
    state.blend = min(max(gain / (state.blend_spread + _BLEND_DOUBT * state.main_power), 0.0), 1.0)
    for i in range(0, engine.echo.size, LANES):
        main = load(engine.main.echo, i)
        store(engine.echo, i, main + (load(engine.shadow.echo, i) - main) * state.blend)
    state.previous_echo = deemphasise(engine.echo, engine.pole, state.previous_echo)


@routine
def back_up(engine: DualFilter) -> None:
    state, backup = engine.scalars[0], engine.backup
    _scale(engine.main.weights, 1.0, backup.weights)
    _scale(engine.main.uncertainty, 1.0, backup.uncertainty)
    backup.scalars[0].error_ratio = state.error_ratio
    backup.scalars[0].kept = state.settled = state.proven = 1


@routine
def explore(engine: DualFilter) -> None:
    """The path has stopped fitting: the main filter waits with the backup, the shadow looks on."""
    state = engine.scalars[0]
    _scale(engine.backup.weights, 1.0, engine.main.weights)
    _scale(engine.backup.uncertainty, 1.0, engine.main.uncertainty)
    state.proven = 1
    _reopen(engine.shadow, engine.prior, _PRIOR_SIZE * state.prior_size)
    begin_reuse(engine.reuse)
    forget_frames(engine.reuse)


@routine
def resume(engine: DualFilter, error_ratio: float) -> None:
    """The main filter fits again, so what was measured while it did not no longer counts."""
    state = engine.scalars[0]
    state.main_power = error_ratio * state.mic_power
    state.slow_error_power = error_ratio * state.slow_mic_power
    state.error_ratio, state.blend_gain, state.lead_frames = error_ratio, 0.0, 0.0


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


def far_samples_needed(engine: DualFilter) -> int:
    return (len(engine.far_powers) + 1) * engine.mic.size + 1


def change_path(engine: DualFilter, transform: Transform, change: PathChange, far: Array) -> None:
    """`far` is the latest `far_samples_needed` at the new delay."""
    state, backup = engine.scalars[0], engine.backup
    if change.kind is Kind.SHIFT:
        for model in (engine.main, engine.shadow, backup):
            shift_path(transform, model.weights, model.uncertainty, change.shift)
    elif change.kind is Kind.RESET:
        for model in (engine.main, engine.shadow):
            model.weights[...] = model.uncertainty[...] = 0
        path_gain.forget_levels(engine.gain)
        resume(engine, 1.0)
        state.shadow_power, state.prior_size = state.main_power, 0.0
        state.settled = state.proven = 0
    else:
        backup.weights[...] *= change.gain
        backup.uncertainty[...] *= change.gain**2
        for model in (engine.main, engine.shadow):
            model.weights[...], model.uncertainty[...] = backup.weights, backup.uncertainty
        path_gain.scale_echo(engine.gain, change.gain)
        resume(engine, backup.scalars[0].error_ratio)
        state.shadow_power = state.main_power
        backup.scalars[0].kept = state.settled = state.proven = change.proven
        forget_frames(engine.reuse)
    _refill_far(engine, transform, far)


def _refill_far(engine: DualFilter, transform: Transform, far: Array) -> None:
    """Rebuild the view of the far end, as if the delay had always been what it is."""
    frame = engine.mic.size
    frames = emphasised(far, engine.pole).reshape(len(far), -1, frame)
    windows = table(np.concatenate([frames[:, -2::-1], frames[:, :0:-1]], axis=2))
    spectra = engine.far.spectra.reshape(-1, 2, frame)
    forward_each(transform, windows.reshape(-1, 2 * frame), spectra)
    renumber_slots(engine.reuse, engine.far.scalars[0].newest)
    engine.far.scalars[0].newest = 0
    engine.far.windows[...] = windows[:, 0]
    engine.far_powers[...] = 0.5 * np.einsum("cps,cps->p", windows, windows)
    engine.previous_far[...] = far[:, -1]


def warm_start(
    engine: DualFilter, transform: Transform, taps: Array, uncertainty: Array, error_ratio: float
) -> None:
    """Take a saved path as the backup, for a RESTORE. `engine.gain` is warm already."""
    state, backup, levels = engine.scalars[0], engine.backup, engine.gain.scalars[0]
    set_taps(transform, backup.weights, taps)
    backup.uncertainty[...] = uncertainty
    backup.scalars[0].error_ratio = min(error_ratio, 1.0)
    state.prior_size = _PRIOR_SIZE * levels.coupling
    state.slow_mic_power = levels.weight * levels.coupling
