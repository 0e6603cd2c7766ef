"""Moves the delay without losing the learned path. Rare work, done in NumPy between frames."""

import numpy as np

from aec.kernels.odft import forward_each, inverse_each
from aec.kernels.state import Array, table, zeros
from aec.pipeline.chain import Chain
from aec.settings import LEAD_MS, Settings
from aec.stages.alignment.delay_controller import NOTHING, RECENTRE
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY, recall
from aec.stages.linear.kalman_filter import KalmanFilter

# A search covers this much either side of its guess, with this much of the path.
_SEARCH_SPAN_MS = 70
_SEARCH_PATH_MS = 130
# A found path must leave at most this share of the mic: a multiple of what it used to leave,
# within bounds, and clearly less than the filters leave now.
_MATCH_SLACK = 4.0
_MATCH_RANGE = (0.2, 0.5)
_MATCH_LEAD = 0.7
# A volume change may come with a jump; a smaller change of gain than this is taken for noise.
_GAIN_RANGE = (0.1, 10.0)
_STEADY_GAIN_RANGE = (0.75, 1.33)
# Error over mic power below which the filter knows where the echo is better than the estimator.
_TRUSTED_ERROR_RATIO = 0.5
# Below this, what the filter has learned so far is worth carrying to the new delay.
_USEFUL_ERROR_RATIO = 0.7
_FAST_FRAMES = 100
_HEARD_SIGNIFICANCE = 3.0


def realign(chain: Chain, settings: Settings) -> None:
    """Do the task that the kernel's controller has set."""
    controller, lag = chain.controller.scalars[0], chain.estimator.scalars[0].lag
    task, controller.task = controller.task, NOTHING
    delay, fit = chain.line.scalars[0].delay, chain.block.scalars[0].error_ratio
    lead = settings.samples_in(LEAD_MS)
    if task != RECENTRE:
        chain.estimator.scalars[0].fast_frames = _FAST_FRAMES
        far_off = lag >= 0 and abs(lag - lead - controller.backup_delay) > 4 * lead
        at_lag = far_off and controller.searches_left % 2 == 0
        _find_backup(chain, settings, lag - lead if at_lag else controller.backup_delay)
    elif fit < _TRUSTED_ERROR_RATIO and not controller.searches_left:
        peak = strongest_tap(chain)
        if not chain.controller.earliest_peak <= peak <= chain.controller.latest_peak or not delay:
            _move_delay(chain, _delay_for(round(delay) + peak, lead))
    elif not (controller.backup_delay >= 0 and _find_backup(chain, settings, lag - lead)):
        _move_delay(chain, _delay_for(lag, lead))
        if (
            fit > _USEFUL_ERROR_RATIO
            or not 0 <= lag - delay < chain.block.prior.size * settings.frame
        ):
            _start_afresh(chain)


def warm_up(chain: Chain) -> None:
    """Load what `realign` needs, so that its first task is as quick as any other."""
    frame = chain.ready.size
    forward_each(chain.transform, zeros(0, frame), zeros(0, 2, frame))
    inverse_each(chain.transform, zeros(0, 2, frame), zeros(0, frame))
    np.fft.irfft(np.fft.rfft(chain.ready))


def _delay_for(lag: int, lead: int) -> int:
    """Leaves `lead` before the echo, or less if that lets drift be followed."""
    return max(lag - lead, MIN_FRACTIONAL_DELAY + 1 if lag >= 3 * MIN_FRACTIONAL_DELAY else 0)


def taps_of(chain: Chain, weights: Array) -> Array:
    """Partitioned weights as (channel, tap)."""
    channels, partitions, _, frame = weights.shape
    taps = zeros(channels * partitions, frame)
    inverse_each(chain.transform, np.ascontiguousarray(weights).reshape(-1, 2, frame), taps)
    return taps.reshape(channels, -1)


def strongest_tap(chain: Chain) -> int:
    """Where the main filter peaks; with several loudspeakers, the first of their peaks."""
    sizes = np.abs(taps_of(chain, chain.block.main.weights))
    heights = sizes.max(axis=1)
    return int(sizes.argmax(axis=1)[heights >= heights.max() / 3].min())


def _find_backup(chain: Chain, settings: Settings, guess: float) -> bool:
    """Look for the last good path at delays around `guess`; if it is there, go back to it."""
    controller, filters = chain.controller.scalars[0], chain.block.scalars[0]
    span, mic = settings.samples_in(_SEARCH_SPAN_MS), chain.controller.mic
    head = chain.controller.backup_weights[:, : settings.frames_in(_SEARCH_PATH_MS)]
    taps = taps_of(chain, head)
    guess = min(round(guess), chain.line.max_delay - span)
    count = taps.shape[1] + mic.size + 2 * span
    far = _emphasised_history(chain, guess - span, count)
    size = _fast_size(count)
    spectrum = (np.fft.rfft(far, size) * np.fft.rfft(taps, size)).sum(axis=0)
    places = slice(taps.shape[1], taps.shape[1] + 2 * span + 1)
    cross = np.fft.irfft(spectrum * np.fft.rfft(mic, size).conj(), size)[places]
    running = np.cumsum(np.square(np.fft.irfft(spectrum, size)[:count]), dtype=np.float64)
    energy = (running[mic.size - 1 :][places] - np.r_[0, running][places]) + 1e-6 * running[-1]
    explained = np.square(cross, dtype=np.float64) / (energy * float(mic @ mic) + 1e-30)

    best = int(explained.argmax())
    left, gain = 1 - explained[best], cross[best] / (energy[best] + 1e-30)
    left_now = min(filters.main_power, filters.shadow_power) / (filters.mic_power + 1e-30)
    allowed = min(
        np.clip(_MATCH_SLACK * controller.backup_error_ratio, *_MATCH_RANGE), _MATCH_LEAD * left_now
    )
    if left > allowed or not _GAIN_RANGE[0] < abs(gain) < _GAIN_RANGE[1]:
        return False
    if _STEADY_GAIN_RANGE[0] < abs(gain) < _STEADY_GAIN_RANGE[1]:
        gain = np.sign(gain)
    restore_backup(
        chain, controller.backup_delay + guess + span - best - round(controller.backup_delay), gain
    )
    return True


def restore_backup(chain: Chain, delay: float, gain: float) -> None:
    """Give every filter the kept path times `gain`, at `delay`."""
    controller, filters = chain.controller.scalars[0], chain.block.scalars[0]
    for model in (chain.block.main, chain.block.shadow):
        model.weights[...] = gain * chain.controller.backup_weights
        model.uncertainty[...] = gain**2 * chain.controller.backup_uncertainty
    if chain.sample.weights.size:
        chain.sample.weights[...] = taps_of(chain, chain.block.main.weights)[:, ::-1]
    chain.line.scalars[0].delay = delay
    if delay < 0:
        _move_delay(chain, 0)
    else:
        _refill_far(chain)
    filters.main_power = filters.shadow_power = controller.backup_error_ratio * filters.mic_power
    filters.slow_error_power = controller.backup_error_ratio * filters.slow_mic_power
    filters.error_ratio, filters.learned, filters.diverged = controller.backup_error_ratio, 1, 0
    controller.searches_left = controller.good_frames = chain.block.reuse.scalars[0].known = 0
    controller.converged = 1


def _move_delay(chain: Chain, target: int) -> None:
    """Set the delay, and shift the filters the other way so that the path stays what it is."""
    line = chain.line.scalars[0]
    shift = min(target, chain.line.max_delay) - round(line.delay)
    if shift:
        line.delay = max(line.delay + shift, 0.0)
        for model in (chain.block.main, chain.block.shadow):
            _shift_partitions(chain, model, shift)
        chain.sample.weights[...] = _shifted(chain.sample.weights, -shift)
        _refill_far(chain)


def _shift_partitions(chain: Chain, model: KalmanFilter, shift: int) -> None:
    _, partitions, frame = model.uncertainty.shape
    taps = table(_shifted(taps_of(chain, model.weights), shift).reshape(-1, frame))
    forward_each(chain.transform, taps, model.weights.reshape(-1, 2, frame))
    sources = np.clip(np.arange(partitions) + round(shift / frame), 0, partitions - 1)
    model.uncertainty[...] = np.maximum(model.uncertainty, model.uncertainty[:, sources])


def _shifted(taps: Array, shift: int) -> Array:
    """`taps` moved `shift` places towards the start, with zeros let in."""
    moved, kept = np.zeros_like(taps), max(taps.shape[1] - abs(shift), 0)
    moved[:, max(-shift, 0) :][:, :kept] = taps[:, max(shift, 0) :][:, :kept]
    return moved


def _start_afresh(chain: Chain) -> None:
    filters = chain.block.scalars[0]
    for model in (chain.block.main, chain.block.shadow):
        model.weights[...] = model.uncertainty[...] = 0
    chain.sample.weights[...] = 0
    filters.coupling = filters.level_weight = filters.level_far = filters.level_mic = 0.0
    filters.learned = 0
    filters.main_power = filters.shadow_power = filters.mic_power
    filters.error_ratio, filters.slow_error_power = 1.0, filters.slow_mic_power


def _refill_far(chain: Chain) -> None:
    """Rebuild the filters' view of the far end, as if the delay had always been what it is."""
    block, delay = chain.block, round(chain.line.scalars[0].delay)
    channels, slots, _, frame = block.far.spectra.shape
    frames = _emphasised_history(chain, delay, (slots + 1) * frame).reshape(channels, -1, frame)
    windows = table(np.concatenate([frames[:, -2::-1], frames[:, :0:-1]], axis=2))
    forward_each(
        chain.transform, windows.reshape(-1, 2 * frame), block.far.spectra.reshape(-1, 2, frame)
    )
    block.reuse.past[...] = np.roll(block.reuse.past, -block.far.scalars[0].newest, 0)
    block.far.scalars[0].newest = 0
    # An echo at its old lag would look like a long one. A profile with no echo in it still holds.
    if chain.monitor.profile.max() > _HEARD_SIGNIFICANCE:
        chain.monitor.scalars[0].profiles = 0
    block.far.windows[...] = windows[:, 0]
    block.far_powers[...] = 0.5 * np.einsum("cps,cps->p", windows, windows)
    block.previous_far[...] = chain.sample.previous_far[...] = recall(chain.line, delay, 1)[:, 0]
    if taps := chain.sample.weights.shape[1]:
        far = recall(chain.line, delay, taps + 1)
        chain.sample.far[:, :taps] = far[:, 1:] - chain.sample.pole * far[:, :-1]
        chain.sample.scalars[0].step = 0.0


def _emphasised_history(chain: Chain, delay: int, count: int) -> Array:
    far = recall(chain.line, delay, count + 1)
    return far[:, 1:] - np.float32(chain.block.pole) * far[:, :-1]


def _fast_size(count: int) -> int:
    """The first length from `count` up that is 4, 5 or 6 times a power of two."""
    unit = 1 << max((count - 1).bit_length() - 3, 0)
    return next(factor * unit for factor in (4, 5, 6, 8) if factor * unit >= count)
