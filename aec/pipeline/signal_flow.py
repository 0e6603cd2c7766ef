"""The kernel that runs the stages of a `Chain` on each frame, in their order."""

from aec.kernels.jit import kernel, routine
from aec.kernels.maths import copy, dot
from aec.kernels.state import Array
from aec.pipeline.chain import Chain
from aec.pipeline.delay_controller import control_delay, decide_change
from aec.pipeline.readout import update_readout
from aec.pipeline.realign import apply_change, refill_far_spectra
from aec.stages.alignment.arrival_detector import clear_profile, detect_arrival
from aec.stages.alignment.delay_estimator import start_fast_tracking, store_earlier, track_delay
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY, delay_far, next_frame
from aec.stages.alignment.drift import track_drift
from aec.stages.alignment.whitening import whiten
from aec.stages.conditioning import condition, initialise_offset
from aec.stages.detectors.echo_state import (
    BACK_UP,
    DIVERGED,
    RESUMED,
    USEFUL_ERROR_RATIO,
    is_surely_absent,
    update_echo_state,
)
from aec.stages.detectors.erle import OUT, measure_erle
from aec.stages.detectors.far_activity import detect_far_activity
from aec.stages.detectors.input_monitor import monitor_input
from aec.stages.detectors.near_end import detect_near_end, speaks_now, voice_absence
from aec.stages.detectors.numeric_monitor import monitor_numbers, replace_absurd_samples
from aec.stages.detectors.order_monitor import monitor_order
from aec.stages.detectors.path_monitor import monitor_path
from aec.stages.downmix import mix_down
from aec.stages.gain_control import apply_gain, update_gain
from aec.stages.linear.band_gains import clear_gains, update_gains
from aec.stages.linear.divergence_guard import (
    reset_statistics,
    subtract_frame,
    subtract_samples,
    update_gain_limit,
)
from aec.stages.linear.dual_filter import (
    back_up,
    choose_blend,
    finish_echo,
    learn_frame,
    on_divergence,
    predict_frame,
    preview_echo,
    reset_error_powers,
    score_frame,
)
from aec.stages.linear.loudspeaker import distort, learn_distortion
from aec.stages.linear.mic_clipping import restore_frame, track_ceilings
from aec.stages.linear.path_gain import detect_volume_drop, far_confidence
from aec.stages.linear.tap_prior import earliest_partition
from aec.stages.linear.time_domain_filter import run_samples, update_step
from aec.stages.postfilter.comfort_noise import suppress
from aec.stages.postfilter.deep_filter import deep_filter
from aec.stages.postfilter.features import extract_features, store_far
from aec.stages.postfilter.gains import spread_gains
from aec.stages.postfilter.high_band import update_high_band
from aec.stages.postfilter.key_tones import holds_key_tone
from aec.stages.postfilter.network import VOICE, run_decoder, run_encoder
from aec.stages.postfilter.noise_floor import track_noise_floor
from aec.stages.stft import analyse, synthesise

# While nothing plays, the gains are 1. The network's decoder then runs in one of this many frames,
# which keeps its recurrent state close to what it would be when the far end starts again.
_IDLE_DECODER_STRIDE = 4


@kernel
def run_chain(chain: Chain, start: int, stop: int) -> int:
    """Process the port from `start` to `stop`, and return 0.

    If a stage has left a task for NumPy, stop there and return that position in the port.
    """
    state, port, frame = chain.scalars[0], chain.port, chain.ready.size
    per_sample = chain.sample.weights.size > 0
    apply_change(chain)
    while start < stop:
        first = state.filled
        last = min(frame, first + stop - start)
        end = start + last - first
        condition(chain.mic, port.mic[start:end], first)
        condition(chain.far, port.far[start:end], first)
        delay_far(chain.line, chain.far.samples, first, last)
        distort(chain.speaker, chain.line.aligned, first, last)
        if per_sample:
            _filter_samples(chain, first, last)
        # Framed output is delayed by a frame less one sample: the least that suits any chunk size.
        immediate = per_sample and not chain.suppressing
        source = chain.guard.out[first:last] if immediate else chain.ready[first + 1 : last + 1]
        target = port.out[start:end]
        for i in range(source.size):
            target[i] = source[i]
        if immediate:
            replace_absurd_samples(target, chain.mic.samples[0, first:last])
        state.filled, start = last % frame, end
        if last == frame:
            state.frames += 1
            if initialise_offset(chain.mic) and per_sample:
                subtract_samples(chain.guard, chain.mic.samples[0], chain.sample.echo, 0, frame)
            _analyse(chain)
            _filter(chain, per_sample)
            _postfilter(chain)
            _monitor(chain)
            _align(chain)
            _check_numbers(chain)
            update_readout(chain)
            if chain.whole_frames:
                copy(chain.ready, target)
            elif not immediate:
                port.out[end - 1] = chain.ready[0]
        apply_gain(chain.gain_control, target, port.gains[end - target.size : end])
        if last == frame:
            _control_gain(chain)
            if chain.numeric_monitor.scalars[0].failed:
                return end
            apply_change(chain)
            if chain.order_monitor.scalars[0].classification_pending:
                return end
    return 0


def apply_requested_change(chain: Chain) -> None:
    """For a `PathChange` that was requested from Python."""
    run_chain.bind(chain)(0, 0)


@kernel
def analyse_skipped(chain: Chain, far: Array) -> None:
    """Condition far-end audio that has no mic audio, in place, and store its spectra.

    Those are stored in whole frames: a last part of half a frame or more counts as one.
    """
    frame = chain.ready.size
    for start in range(0, len(far), frame):
        part = far[start : start + frame]
        condition(chain.far, part, 0)
        for i in range(len(part)):
            for channel in range(far.shape[1]):
                part[i, channel] = chain.far.samples[channel, i]
        if 2 * len(part) >= frame:
            _analyse_far(chain)
            store_far(chain.features, chain.far_stft.spectrum)


@routine
def _filter_samples(chain: Chain, first: int, last: int) -> None:
    mic, valid, far = chain.mic.samples[0], chain.mic.valid[0], chain.speaker.played
    gain = chain.band_gains.scalars[0].broadband
    run_samples(chain.sample, mic, valid, far, chain.clipping, gain, first, last)
    subtract_samples(chain.guard, mic, chain.sample.echo, first, last)


@routine
def _analyse(chain: Chain) -> None:
    _analyse_far(chain)
    analyse(chain.mic_stft, chain.transform, chain.mic.samples[0])
    whiten(chain.white_mic, chain.mic_stft.spectrum)
    track_delay(chain.estimator, chain.transform, chain.white_mic)


@routine
def _analyse_far(chain: Chain) -> None:
    detect_far_activity(chain.far_activity, chain.far.samples)
    mix_down(chain.far.samples, chain.far_mix)
    analyse(chain.far_stft, chain.transform, chain.far_mix)
    whiten(chain.white_far, chain.far_stft.spectrum)
    store_earlier(chain.estimator, chain.white_far)


@routine
def _filter(chain: Chain, per_sample: bool) -> None:
    block, mic, echo = chain.block, chain.mic.samples[0], chain.echo_state.scalars[0]
    if block.far.scalars[0].stale:
        refill_far_spectra(chain)
    predict_frame(block, chain.transform, chain.speaker.played, chain.band_gains.by_bin)
    at_ceiling = track_ceilings(chain.clipping, mic)
    # Before convergence the estimate overshoots, and the peaks of a clean mic would look clipped.
    if at_ceiling and echo.converged and chain.scalars[0].model_clipping:
        preview_echo(block)
        restore_frame(chain.clipping, mic, block.echo)
    score_frame(block, chain.transform, chain.clipping.restored, chain.mic.valid[0])
    update_echo_state(chain.echo_state, block, chain.estimator, chain.far_activity)
    if echo.event == RESUMED and echo.converged:
        reset_error_powers(block, min(block.scalars[0].frame_ratio, 1.0))
        reset_statistics(chain.guard)
    if block.scalars[0].learning:
        learn_frame(block, chain.transform, echo.main_frozen > 0)
    choose_blend(block)
    if chain.scalars[0].track_gains and _can_refine(chain):
        blend = block.scalars[0].blend
        update_gains(chain.band_gains, chain.transform, block.main, block.shadow, blend)
    else:
        clear_gains(chain.band_gains)
    finish_echo(block, chain.band_gains.correction, mic, chain.clipping.restored)
    if echo.event == BACK_UP:
        back_up(block)
    elif echo.event == DIVERGED and block.scalars[0].has_converged:
        on_divergence(block)
        start_fast_tracking(chain.estimator)
    found, sound = chain.estimator.scalars[0], chain.white_far.scalars[0].power
    detect_volume_drop(block.gain, found.significance, sound)

    absent = is_surely_absent(chain.echo_state)
    if per_sample:
        update_gain_limit(chain.guard, mic, chain.sample.echo, absent)
        far_floor = chain.far_activity.scalars[0].floor
        update_step(chain.sample, mic, block, far_floor, echo.main_frozen > 0)
    else:
        subtract_frame(chain.guard, mic, block.echo, absent)
    if chain.scalars[0].model_speaker and _can_refine(chain):
        learn_distortion(chain.speaker, chain.transform, block, chain.line.aligned)


@routine
def _can_refine(chain: Chain) -> bool:
    """Whether the path fits well enough to estimate gains, distortion and drift from this frame."""
    echo = chain.echo_state.scalars[0]
    return chain.block.scalars[0].learning > 0 and echo.delay_known > 0 and not echo.diverged


@routine
def _postfilter(chain: Chain) -> None:
    error, outputs = chain.error_stft.spectrum, chain.network.outputs
    analyse(chain.error_stft, chain.transform, chain.guard.out)
    track_noise_floor(chain.noise_floor, error)
    extract_features(
        chain.features,
        chain.block,
        chain.estimator,
        chain.echo_state,
        chain.guard.scalars[0].gain,
        chain.noise_floor.floor,
        error,
        chain.mic_stft.spectrum,
        chain.far_stft.spectrum,
    )
    run_encoder(chain.network, chain.features.values)
    detect_near_end(chain.near_end, outputs[VOICE])
    if chain.suppressing:
        may_echo = chain.far_activity.scalars[0].may_echo > 0
        denoise = chain.scalars[0].denoise > 0
        gains_in_use = may_echo or denoise
        denoise = denoise and not holds_key_tone(chain.key_tones, error)
        if gains_in_use or chain.scalars[0].frames % _IDLE_DECODER_STRIDE == 0:
            run_decoder(chain.network, denoise)
        may_echo = may_echo and not is_surely_absent(chain.echo_state)
        echo, activity = chain.block.main.echo_spectrum, far_confidence(chain.block.gain)
        absence = voice_absence(chain.near_end)
        update_high_band(chain.high_band, error, echo, outputs[VOICE], absence, activity)
        spread_gains(chain.gains, outputs, chain.high_band, may_echo, denoise)
        gains, mic, out = chain.gains.by_bin, chain.mic_stft.spectrum, chain.out_stft.spectrum
        suppress(chain.comfort, chain.noise_floor, gains, absence, error, out)
        deep_filter(chain.deep_filter, chain.network.taps, gains, error, mic, out)
        synthesise(chain.out_stft, chain.transform, chain.ready)
    else:
        copy(chain.guard.out, chain.ready)


@routine
def _monitor(chain: Chain) -> None:
    mic, echo = chain.mic.samples[0], chain.echo_state.scalars[0]
    expected, fits = echo.echo_expected > 0, echo.delay_known > 0 and not echo.diverged
    measure_erle(chain.erle, mic, chain.guard.out, chain.ready, expected, fits, chain.near_end)
    monitor_input(chain.input_monitor, chain.mic, chain.far, chain.far_activity)
    monitor_order(
        chain.order_monitor,
        chain.transform,
        mic,
        chain.far_mix,
        chain.white_mic,
        chain.white_far,
        chain.estimator,
        echo.converged > 0,
    )
    monitor_path(chain.path_monitor, chain.block, chain.echo_state, chain.drift.scalars[0].ppm)


@routine
def _control_gain(chain: Chain) -> None:
    """While an echo may be heard, amplify only a voice, and only once the echo is removed."""
    echo, near = chain.echo_state.scalars[0], chain.near_end.scalars[0]
    separable = echo.converged > 0 or is_surely_absent(chain.echo_state)
    may_amplify = echo.audible_frames == 0 or (near.hangover_frames > 0 and separable)
    update_gain(chain.gain_control, chain.ready, speaks_now(chain.near_end), may_amplify)


@routine
def _align(chain: Chain) -> None:
    line, correction = chain.line.scalars[0], 0.0
    if chain.scalars[0].follow_drift and line.delay >= MIN_FRACTIONAL_DELAY and _can_refine(chain):
        correction = track_drift(chain.drift, chain.block.main) * chain.ready.size
    next_frame(chain.line, correction, chain.drift.scalars[0].ppm * 1e-6)
    if chain.scalars[0].find_arrivals:
        _find_arrivals(chain)
    control_delay(
        chain.controller, chain.block, chain.estimator, chain.arrivals, chain.echo_state, line.delay
    )
    decide_change(
        chain.controller,
        chain.block,
        chain.estimator,
        chain.echo_state,
        chain.line,
        chain.transform,
        chain.change,
    )


@routine
def _find_arrivals(chain: Chain) -> None:
    """Look along the filter and ahead of it, once its error is no longer just the mic."""
    prior, error_ratio = chain.block.prior, chain.block.scalars[0].error_ratio
    if chain.echo_state.scalars[0].event == DIVERGED:
        clear_profile(chain.arrivals)
    elif _can_refine(chain) and error_ratio < USEFUL_ERROR_RATIO:
        start = int(chain.line.scalars[0].delay) // chain.ready.size
        first, stop = start + earliest_partition(prior), start + len(prior.shape) - 1
        error = chain.error_stft.spectrum
        detect_arrival(chain.arrivals, chain.estimator, error, error_ratio, first, stop)


@routine
def _check_numbers(chain: Chain) -> None:
    """The guard and the suppressor can hide a NaN, so the output alone is not enough to check."""
    filters = chain.block.scalars[0]
    summed = dot(chain.ready, chain.ready) + chain.network.outputs[VOICE]
    summed += filters.main_power + filters.shadow_power + chain.guard.scalars[0].gain
    summed += chain.estimator.scalars[0].significance + chain.drift.scalars[0].ppm
    summed += chain.erle.echo_alone.powers[OUT]
    monitor_numbers(chain.numeric_monitor, chain.mic.samples[0], summed)
