"""The block engine: a slow main filter, a fast shadow filter, and a backup of the last good path.

The main filter cancels deeply, and the shadow filter tracks changes. When a validated path stops
fitting, the main filter is frozen at the backup while the shadow filter adapts. So an echo that
disappears and returns, as when a headset is plugged in and out, is cancelled again at once.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, dot
from aec.kernels.odft import Transform
from aec.kernels.simd import LANES, flat, load, maximum, splat, store, total
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.linear import path_gain, tap_prior
from aec.stages.linear.data_reuse import (
    PAST_FRAMES,
    DataReuse,
    begin_reuse,
    discard_frames,
    make_data_reuse,
    reuse_frames,
    store_frame,
)
from aec.stages.linear.far_spectra import (
    FarSpectra,
    add_frame,
    make_far_spectra,
    mark_stale,
    weighted_power,
)
from aec.stages.linear.kalman_filter import (
    KalmanFilter,
    adapt,
    constrain,
    inflate_uncertainty,
    inherit_uncertainty,
    load_uncertainty,
    load_weights,
    make_kalman_filter,
    predict_both,
    scale_path,
    scale_uncertainty,
    scale_weights,
    score_error,
    set_taps,
    shift_path,
    subtract_echo,
)
from aec.stages.linear.path_gain import PathGain, far_confidence, note_silence, track_levels
from aec.stages.linear.preemphasis import (
    deemphasis_responses,
    deemphasise,
    emphasis_pole,
    emphasise,
)
from aec.stages.linear.tap_prior import TapPrior, make_tap_prior
from aec.stages.path_change import RESET, RESTORE, PathChange

# The prior variance of all weights together, over the ratio of mic to far-end power. By trial.
_PRIOR_TO_COUPLING = 1.6
_MAX_UNCERTAINTY = 2.0  # times the prior; by trial
# The error fills half of its window, so a full step is 2. A little less misadjusts less in double
# talk.
_STEP = 1.75
# How much an update lowers the uncertainty. Theory gives 0.5, but frames of speech are correlated.
_COVARIANCE_GAIN = 0.35
# Process noise per frame of far-end activity (see `adapt`), by trial. The main filter assumes a
# path that changes over about 14 minutes, and the shadow filter one that changes over 1 s.
_MAIN_PROCESS_NOISE, _MAIN_PROCESS_NOISE_FLOOR = 1.2e-5, 1e-6
_SHADOW_PROCESS_NOISE, _SHADOW_PROCESS_NOISE_FLOOR = 1e-2, 1e-3
# Weights in a band that the far end never excites would grow without bound in a long call. So all
# leak by this fraction per frame of far-end activity (110 s). To save time, the leakage is summed
# and applied when it reaches the second figure: every 8 frames.
_WEIGHT_LEAKAGE = 9e-5
_LEAKAGE_BATCH = 7e-4
# Per frame of far-end activity (100 and 250 ms), by trial. A pause gives no measure of the fit.
_POWER_SMOOTHING, _SLOW_POWER_SMOOTHING = 0.1, 0.04
# A filter's weights are copied to the other when its error power has stayed under this fraction of
# the other's (1 and 2.2 dB lower) for 80 ms. By trial.
_SHADOW_LEAD, _MAIN_LEAD = 0.8, 0.6
_LEAD_FRAMES = 8
# With the shadow filter's weights, the main one takes this fraction of its uncertainty. By trial.
_TAKEOVER_UNCERTAINTY = 0.5
# In double talk the shadow filter lowers its error a little by cancelling the voice. These two
# fractions of the main filter's error power keep such a small gain out of the blend. By trial.
_BLEND_REGULARISATION = 0.2
_BLEND_MARGIN = 0.06
# A filter whose error is 9 dB over the mic has diverged, and is reset. By trial.
_DIVERGENCE_RESET_RATIO = 8.0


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
    prior: TapPrior
    mic: Array  # pre-emphasised
    echo: Array  # the result: this frame's estimate
    taps: Array  # scratch: one channel of the path
    pole: float
    deemphasis: Array  # see `deemphasis_responses`
    scalars: Scalars


def make_dual_filter(settings: Settings) -> DualFilter:
    main, shadow = make_kalman_filter(settings), make_kalman_filter(settings)
    pole = emphasis_pole(settings.sample_rate)
    return DualFilter(
        make_far_spectra(settings, PAST_FRAMES),
        main,
        shadow,
        Backup(
            zeros(*main.weights.shape),
            zeros(*main.uncertainty.shape),
            scalars(exists=0, error_ratio=1.0),
        ),
        make_data_reuse(settings, main, shadow),
        path_gain.make_path_gain(),
        make_tap_prior(settings),
        zeros(settings.frame),
        zeros(settings.frame),
        zeros(settings.partitions * settings.frame),
        pole,
        deemphasis_responses(pole),
        scalars(
            previous_mic=0.0,
            previous_echo=0.0,
            far_power=0.0,  # over the filter's length, weighted by the prior
            learning=0,  # this frame has sound on both sides
            frame_ratio=1.0,  # the main filter's error over mic power, in this frame
            shadow_frame_ratio=1.0,
            mic_power=TINY_POWER,  # these six are smoothed
            main_power=TINY_POWER,
            shadow_power=TINY_POWER,
            echo_power=TINY_POWER,
            blend_gain=0.0,
            blend_spread=0.0,
            blend=0.0,  # the shadow filter's weight in the estimate
            slow_mic_power=0.0,
            slow_error_power=0.0,
            error_ratio=1.0,  # error over mic power, slowly smoothed
            lead_frames=0.0,  # positive while the shadow filter leads
            prior_variance=0.0,  # the prior's sum; 0 before the first frame
            has_converged=0,  # a path has fitted well since the last reset
            main_is_validated=0,  # and the main filter was adapted from that path
            pending_leakage=0.0,
        ),
    )


@routine
def predict_frame(engine: DualFilter, transform: Transform, far: Array, gains: Array) -> None:
    """Run both filters over one frame of the far end. `gains` scale their estimates by bin."""
    add_frame(engine.far, transform, far)
    engine.scalars[0].far_power = weighted_power(engine.far, engine.prior.shape)
    predict_both(engine.main, engine.shadow, engine.far, engine.prior, transform, gains)


@routine
def preview_echo(engine: DualFilter) -> None:
    """Fill `echo` before the mic is known, with the blend of the frame before."""
    _blend_estimates(engine)
    deemphasise(engine.echo, engine.deemphasis, engine.scalars[0].previous_echo)


@routine
def score_frame(engine: DualFilter, transform: Transform, mic: Array, valid: Array) -> None:
    """Measure the errors of the two estimates."""
    state = engine.scalars[0]
    state.previous_mic = emphasise(mic, engine.pole, state.previous_mic, engine.mic)
    # Digital silence on either side (a muted mic, say) says nothing about the path.
    state.learning = state.far_power > TINY_POWER and dot(engine.mic, engine.mic) > TINY_POWER
    for model in (engine.main, engine.shadow):
        subtract_echo(model, engine.mic)
        if state.learning:
            score_error(model, transform, valid)
    if state.learning:
        _measure_errors(engine)
    else:
        note_silence(engine.gain)
        discard_frames(engine.reuse)


@routine
def _measure_errors(engine: DualFilter) -> None:
    """Update the smoothed powers. The robust weights leave impulses out."""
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
    track_levels(engine.gain, state.far_power, total(mic_power))
    state.frame_ratio = total(main_power) / total(mic_power)
    state.shadow_frame_ratio = total(shadow_power) / total(mic_power)
    smoothing = _POWER_SMOOTHING * engine.gain.scalars[0].activity * far_confidence(engine.gain)
    state.mic_power += smoothing * (total(mic_power) - state.mic_power)
    state.main_power += smoothing * (total(main_power) - state.main_power)
    state.shadow_power += smoothing * (total(shadow_power) - state.shadow_power)
    state.echo_power += smoothing * (total(echo_power) - state.echo_power)
    state.blend_gain += smoothing * (total(gain) - state.blend_gain)
    state.blend_spread += smoothing * (total(spread) - state.blend_spread)

    smoothing = _SLOW_POWER_SMOOTHING * engine.gain.scalars[0].activity
    best_power = min(state.main_power, state.shadow_power)
    state.slow_mic_power += smoothing * (state.mic_power - state.slow_mic_power)
    state.slow_error_power += smoothing * (best_power - state.slow_error_power)
    state.error_ratio = (state.slow_error_power + TINY_POWER) / (state.slow_mic_power + TINY_POWER)


@routine
def learn_frame(engine: DualFilter, transform: Transform, freeze_main: bool) -> None:
    """Adapt to the frame that was filtered."""
    state, far, reuse = engine.scalars[0], engine.far, engine.reuse
    newest, activity = far.scalars[0].newest, engine.gain.scalars[0].activity
    state.pending_leakage += activity * _WEIGHT_LEAKAGE
    leakage = state.pending_leakage if state.pending_leakage > _LEAKAGE_BATCH else 0.0
    state.pending_leakage -= leakage
    # Only the main filter's step is scaled by this: the shadow filter would track too slowly.
    confidence = far_confidence(engine.gain)
    for model, frozen, step_scale, noise, floor in (
        (engine.main, freeze_main, confidence, _MAIN_PROCESS_NOISE, _MAIN_PROCESS_NOISE_FLOOR),
        (engine.shadow, False, 1.0, _SHADOW_PROCESS_NOISE, _SHADOW_PROCESS_NOISE_FLOOR),
    ):
        if frozen:
            continue
        noise, floor = activity * noise, activity * floor * state.prior_variance
        ceiling = _MAX_UNCERTAINTY * state.prior_variance
        step, covariance_gain = step_scale * _STEP, step_scale * _COVARIANCE_GAIN
        adapt(model, far, newest, engine.prior, step, covariance_gain, noise, floor, ceiling)
        constrain(model, transform)
        if leakage:
            scale_weights(model, 1.0 - leakage)
    # The uncertainty must not change between `predict` and `adapt`, or the step can be unstable.
    _rescale_prior(engine)
    _transfer_coefficients(engine, freeze_main)
    store_frame(reuse, newest, engine.mic, engine.main)
    shadow_leads = freeze_main or state.shadow_power < state.main_power
    leader = reuse.shadow if shadow_leads else reuse.main
    reuse_frames(reuse, leader, far, engine.prior, transform, activity)


@routine
def _rescale_prior(engine: DualFilter) -> None:
    state = engine.scalars[0]
    before = state.prior_variance
    state.prior_variance = _PRIOR_TO_COUPLING * engine.gain.scalars[0].coupling
    for model in (engine.main, engine.shadow):
        if before == 0.0:
            begin_reuse(engine.reuse)
            inflate_uncertainty(model.uncertainty, engine.prior.shape, state.prior_variance)
        elif not state.has_converged:
            scale_uncertainty(model, state.prior_variance / before)


@routine
def _transfer_coefficients(engine: DualFilter, freeze_main: bool) -> None:
    state, main, shadow = engine.scalars[0], engine.main, engine.shadow
    activity = engine.gain.scalars[0].activity
    # The shadow filter leads only if its error is also below the mic's power. This frame must
    # agree: when an echo stops, the smoothed mic power still holds it.
    lower = state.shadow_power < _SHADOW_LEAD * min(state.main_power, state.mic_power)
    if lower and state.shadow_frame_ratio < _DIVERGENCE_RESET_RATIO:
        state.lead_frames = max(state.lead_frames, 0.0) + activity
    elif state.main_power < _MAIN_LEAD * state.shadow_power:
        state.lead_frames = min(state.lead_frames, 0.0) - activity
    else:
        state.lead_frames = 0.0
    diverged_power = _DIVERGENCE_RESET_RATIO * state.mic_power
    if state.main_power > diverged_power and not state.main_is_validated:
        scale_weights(main, 0.0)
        state.main_power = state.mic_power
    if state.lead_frames > _LEAD_FRAMES - 1:
        load_weights(main, shadow.weights)
        inherit_uncertainty(main, shadow, _TAKEOVER_UNCERTAINTY)
        state.main_power, state.lead_frames = state.shadow_power, 0.0
        state.main_is_validated = state.main_is_validated and not freeze_main
    elif state.lead_frames < 1 - _LEAD_FRAMES or state.shadow_power > max(
        diverged_power, _DIVERGENCE_RESET_RATIO * state.main_power
    ):
        load_weights(shadow, main.weights)
        state.shadow_power, state.lead_frames = state.main_power, 0.0


@routine
def choose_blend(engine: DualFilter) -> None:
    """Set `blend` to the convex mix of the two estimates that minimises the recent error."""
    state = engine.scalars[0]
    gain = state.blend_gain - _BLEND_MARGIN * state.main_power
    spread = state.blend_spread + _BLEND_REGULARISATION * state.main_power
    state.blend = min(max(gain / spread, 0.0), 1.0)


@routine
def finish_echo(engine: DualFilter, correction: Array, mic: Array, restored_mic: Array) -> None:
    """Fill `echo` with the blend plus the band gains' `correction`, clipped as `mic` was."""
    state, echo = engine.scalars[0], engine.echo
    _blend_estimates(engine)
    for i in range(0, echo.size, LANES):
        store(echo, i, load(echo, i) + load(correction, i))
    state.previous_echo = deemphasise(echo, engine.deemphasis, state.previous_echo)
    for i in range(0, echo.size, LANES):
        store(echo, i, load(echo, i) - (load(restored_mic, i) - load(mic, i)))


@routine
def _blend_estimates(engine: DualFilter) -> None:
    blend = engine.scalars[0].blend
    for i in range(0, engine.echo.size, LANES):
        main = load(engine.main.echo, i)
        store(engine.echo, i, main + (load(engine.shadow.echo, i) - main) * blend)


@routine
def back_up(engine: DualFilter) -> None:
    state, backup = engine.scalars[0], engine.backup
    copy(flat(engine.main.weights), flat(backup.weights))
    copy(flat(engine.main.uncertainty), flat(backup.uncertainty))
    backup.scalars[0].error_ratio = state.error_ratio
    backup.scalars[0].exists = state.has_converged = state.main_is_validated = 1


@routine
def on_divergence(engine: DualFilter) -> None:
    """Restore the main filter from the backup, and let the shadow filter converge anew."""
    state = engine.scalars[0]
    load_weights(engine.main, engine.backup.weights)
    load_uncertainty(engine.main, engine.backup.uncertainty)
    state.main_is_validated = 1
    inflate_uncertainty(
        engine.shadow.uncertainty, engine.prior.shape, _PRIOR_TO_COUPLING * state.prior_variance
    )
    begin_reuse(engine.reuse)
    discard_frames(engine.reuse)


@routine
def reset_error_powers(engine: DualFilter, error_ratio: float) -> None:
    """Discard the error powers that were measured while the main filter did not fit."""
    state = engine.scalars[0]
    state.main_power = error_ratio * state.mic_power
    state.slow_error_power = error_ratio * state.slow_mic_power
    state.error_ratio, state.blend_gain, state.lead_frames = error_ratio, 0.0, 0.0


@routine
def change_path(engine: DualFilter, transform: Transform, change: PathChange) -> None:
    new, main, shadow, backup = change.scalars[0], engine.main, engine.shadow, engine.backup
    if new.kind == RESET:
        _reset(engine)
    elif new.kind == RESTORE:
        _restore(engine, new.gain, new.validated)
    paths = (
        (main.weights, main.uncertainty),
        (shadow.weights, shadow.uncertainty),
        (backup.weights, backup.uncertainty),
    )
    if new.shift:
        for weights, uncertainty in paths:
            shift_path(transform, weights, uncertainty, new.shift, engine.taps)
    tap_prior.change_path(engine.prior, change, main.weights)
    if new.arrival_level:
        shape = engine.prior.added_shape
        for _, uncertainty in paths:
            inflate_uncertainty(uncertainty, shape, engine.scalars[0].prior_variance)
        begin_reuse(engine.reuse)
    mark_stale(engine.far)


@routine
def _reset(engine: DualFilter) -> None:
    state = engine.scalars[0]
    for model in (engine.main, engine.shadow):
        scale_path(model.weights, model.uncertainty, 0.0)
    path_gain.reset_levels(engine.gain)
    reset_error_powers(engine, 1.0)
    state.shadow_power, state.prior_variance = state.main_power, 0.0
    state.has_converged = state.main_is_validated = 0


@routine
def _restore(engine: DualFilter, gain: float, validated: int) -> None:
    """Give both filters the backup, times `gain`."""
    state, backup = engine.scalars[0], engine.backup
    scale_path(backup.weights, backup.uncertainty, gain)
    for model in (engine.main, engine.shadow):
        load_weights(model, backup.weights)
        load_uncertainty(model, backup.uncertainty)
    path_gain.scale_echo(engine.gain, gain)
    reset_error_powers(engine, backup.scalars[0].error_ratio)
    state.shadow_power = state.main_power
    backup.scalars[0].exists = state.has_converged = state.main_is_validated = validated
    discard_frames(engine.reuse)


@routine
def on_far_skipped(engine: DualFilter) -> None:
    """The far end has skipped ahead, so the stored mic frames no longer belong to it."""
    discard_frames(engine.reuse)
    mark_stale(engine.far)


def warm_start(
    engine: DualFilter, transform: Transform, taps: Array, uncertainty: Array, error_ratio: float
) -> None:
    """Load a saved path as the backup, for a RESTORE. Call `path_gain.warm_start` first."""
    state, backup, levels = engine.scalars[0], engine.backup, engine.gain.scalars[0]
    set_taps(transform, backup.weights, taps)
    backup.uncertainty[...] = uncertainty
    backup.scalars[0].error_ratio = min(error_ratio, 1.0)
    state.prior_variance = _PRIOR_TO_COUPLING * levels.coupling
    state.slow_mic_power = levels.weight * levels.coupling
