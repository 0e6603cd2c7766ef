"""Decides the far end's delay, from the delay estimator, the filters and the echo state.

After each frame `control_delay` may set a task, and `decide_change` turns that into a `PathChange`.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import copy, dot, largest
from aec.kernels.odft import Transform
from aec.kernels.simd import flat
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import LEAD_MS, Settings
from aec.stages.alignment.arrival_detector import ArrivalDetector
from aec.stages.alignment.delay_estimator import SIGNIFICANT, SUGGESTIVE, DelayEstimator
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY, DelayLine, read_history
from aec.stages.alignment.path_search import (
    PathSearch,
    excerpt_samples,
    find_path,
    make_path_search,
)
from aec.stages.detectors.echo_state import BACK_UP, DIVERGED, USEFUL_ERROR_RATIO, EchoState
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.kalman_filter import read_taps
from aec.stages.linear.tap_prior import TapPrior, earliest_partition
from aec.stages.path_change import (
    RESET,
    RESTORE,
    SHIFT,
    PathChange,
    add_arrival,
    request_change,
    request_restore,
)

NOTHING, SEARCH, RECENTRE, ADD_ARRIVAL = range(4)

# A search compares this much of the mic with as much of the path, this far either side of a guess.
# Longer is more reliable, but recovers later and costs more. By trial.
_EVIDENCE_MS = 130
_SEARCH_SPAN_MS = 70
# Searches are costly, so they have a budget (1.7 s at one per 70 ms). It is reset by a backup, a
# new lag, an absent echo or `expect_delay_jump()`.
_SEARCH_BUDGET = 24
_FRAMES_BETWEEN_TASKS = 7
# A search is centred on the present delay, unless the estimator's guess is significant. One in so
# many tries the guess anyway. By trial.
_SEARCHES_PER_WEAK_GUESS = 3
# After a suspected jump, searches go on for this many frames with echo (600 ms). By trial.
_SUSPECT_FRAMES = 60
_MATCH_ERROR_RATIO = 0.5  # a match must remove 3 dB; stricter limits only missed true ones
# The volume may change with a jump, by up to 30 dB. Under 2.5 dB is taken for estimation error.
_MAX_GAIN, _MIN_GAIN_CHANGE = 30.0, 1.33
# The strongest tap may move within this part of the filter, around LEAD_MS, before the delay is
# set anew. A very short lag cannot be placed that late, and only needs a third of it in the filter.
_EARLIEST_PEAK_MS, _LATEST_PEAK_MS = 4, 32
_SHORT_LAG_DIVISOR = 3
# A loudspeaker whose peak is this many times (9.5 dB) under the highest does not set the lag.
_WEAK_PEAK_DIVISOR = 3
# The path's onset is where its cumulative energy reaches this fraction (-25 dB). By trial.
_ONSET_ENERGY_FRACTION = 0.003
_MIN_DRIFT_DELAY = MIN_FRACTIONAL_DELAY + 1  # samples: the shortest at which drift can be tracked
# An arrival is added if it is 5 dB over what the prior expects there, and within 25 dB of the mic.
# A softer one is left to the suppressor. By trial.
_OVER_PRIOR, _MIN_ARRIVAL_LEVEL = 3.0, 0.003


class DelayController(NamedTuple):
    mic: Array  # (slot, sample): a ring of the latest frames, pre-emphasised
    powers: Array  # (mic or the main filter's error, slot)
    search: PathSearch
    taps: Array  # scratch: (channel, tap)
    lead: int
    earliest_peak: int
    latest_peak: int
    scalars: Scalars


def make_delay_controller(settings: Settings) -> DelayController:
    slots = settings.frames_in(_EVIDENCE_MS)
    return DelayController(
        zeros(slots, settings.frame),
        zeros(2, slots),
        make_path_search(settings, slots, settings.samples_in(2 * _SEARCH_SPAN_MS)),
        zeros(settings.far_channels, settings.partitions * settings.frame),
        settings.samples_in(LEAD_MS),
        settings.samples_in(_EARLIEST_PEAK_MS),
        settings.samples_in(min(_LATEST_PEAK_MS, _EARLIEST_PEAK_MS + settings.tail_ms)),
        scalars(
            task=NOTHING,
            oldest=0,
            error_ratio=1.0,  # over the ring
            searches_left=0,
            suspect_frames=0,
            wait_frames=0,
            seen_lag=-1,
            checked_lag=-1,  # the last lag that was compared with a converged filter
            arrival_partition=0,  # for ADD_ARRIVAL; negative if it is ahead of the filter
            arrival_level=0.0,
        ),
    )


@routine
def suspect_jump(controller: DelayController) -> None:
    state = controller.scalars[0]
    state.suspect_frames, state.searches_left = _SUSPECT_FRAMES, _SEARCH_BUDGET


@routine
def control_delay(
    controller: DelayController,
    engine: DualFilter,
    estimator: DelayEstimator,
    arrivals: ArrivalDetector,
    echo_state: EchoState,
    delay: float,
) -> None:
    """Set `task` after a frame."""
    state, found, echo = controller.scalars[0], estimator.scalars[0], echo_state.scalars[0]
    _store_frame(controller, engine)
    moved = abs(found.lag - state.seen_lag) > controller.earliest_peak
    if moved or echo.absent_frames or echo.event == BACK_UP:
        state.seen_lag, state.searches_left = found.lag, _SEARCH_BUDGET
    if echo.event == DIVERGED and engine.scalars[0].has_converged:
        state.suspect_frames = _SUSPECT_FRAMES
    suspected = state.suspect_frames > 0 and echo.echo_expected
    state.suspect_frames -= suspected
    state.task, state.wait_frames = NOTHING, max(state.wait_frames - 1, 0)
    if state.wait_frames or echo.absent_frames:
        return

    # An echo is unexplained if it is coherent with the far end and the filter does not remove it.
    may_have_moved = not echo.converged or _guess_is_a_jump(controller, estimator, echo_state)
    coherent = found.guess_significance > SIGNIFICANT and may_have_moved
    unexplained = coherent and state.error_ratio > USEFUL_ERROR_RATIO
    unchecked = not echo.converged or found.lag != state.checked_lag
    misplaced = _is_misplaced(controller, engine.prior, found.lag, delay, echo.converged)
    if found.lag >= 0 and unchecked and misplaced:
        state.task, state.checked_lag = RECENTRE, found.lag if echo.converged else -1
    elif (suspected or unexplained) and state.searches_left and engine.backup.scalars[0].exists:
        state.task, state.searches_left = SEARCH, state.searches_left - 1
    elif _is_new_arrival(controller, engine.prior, arrivals, delay):
        state.task = ADD_ARRIVAL
    if state.task != NOTHING:
        state.wait_frames = _FRAMES_BETWEEN_TASKS


@routine
def _guess_is_a_jump(
    controller: DelayController, estimator: DelayEstimator, echo_state: EchoState
) -> bool:
    """Not if the same sound has already come by the present path: that is a second device."""
    found, (evidence_frames, frame) = estimator.scalars[0], controller.mic.shape
    later = found.guess_frames * frame - found.lag
    if later > controller.latest_peak:
        return echo_state.scalars[0].unconfirmed_frames > later // frame + evidence_frames
    return later < -controller.latest_peak


@routine
def _store_frame(controller: DelayController, engine: DualFilter) -> None:
    state, powers = controller.scalars[0], controller.powers
    copy(engine.mic, controller.mic[state.oldest])
    powers[0, state.oldest] = dot(engine.mic, engine.mic)
    powers[1, state.oldest] = dot(engine.main.error, engine.main.error)
    state.oldest = (state.oldest + 1) % len(controller.mic)
    mic_power = error_power = 1e-30
    for slot in range(len(controller.mic)):
        mic_power += powers[0, slot]
        error_power += powers[1, slot]
    state.error_ratio = min(error_power / mic_power, 1.0)


@routine
def _is_new_arrival(
    controller: DelayController, prior: TapPrior, arrivals: ArrivalDetector, delay: float
) -> bool:
    """Whether the detector has found more echo than the prior expects there. Notes its place."""
    state, found = controller.scalars[0], arrivals.scalars[0]
    start = found.lag_frames - (controller.lead + delay) / controller.mic.shape[1]
    state.arrival_partition = max(math.floor(start + 0.5), earliest_partition(prior))
    state.arrival_level = found.level
    if state.arrival_partition < 0 and delay >= _MIN_DRIFT_DELAY + 1:
        expected = 0.0
    else:
        peak = min(max(state.arrival_partition + 1, 0), len(prior.shape) - 1)
        expected = prior.shape[peak] / prior.shape[prior.scalars[0].main_partition]
    return found.level > max(_OVER_PRIOR * expected, _MIN_ARRIVAL_LEVEL)


@routine
def _is_misplaced(
    controller: DelayController, prior: TapPrior, lag: int, delay: float, converged: bool
) -> bool:
    if delay < MIN_FRACTIONAL_DELAY:
        # Tracking drift needs a fractional delay. Set one as soon as the lag is known to allow it.
        return lag > _MIN_DRIFT_DELAY + (MIN_FRACTIONAL_DELAY if converged else controller.lead)
    earliest = min(controller.earliest_peak, lag / _SHORT_LAG_DIVISOR)
    last_arrival = prior.scalars[0].last_strong_partition * controller.mic.shape[1]
    return not earliest <= lag - delay <= last_arrival + controller.latest_peak


@routine
def decide_change(
    controller: DelayController,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    line: DelayLine,
    transform: Transform,
    change: PathChange,
) -> None:
    """Carry out the task, and request the change that follows from it, if any."""
    task, echo = controller.scalars[0].task, echo_state.scalars[0]
    delay, lag = line.scalars[0].delay, estimator.scalars[0].lag
    if task == ADD_ARRIVAL:
        _request_arrival(controller, delay, lag, change)
        return
    if task == SEARCH or (
        task == RECENTRE and engine.backup.scalars[0].exists and not echo.converged
    ):
        shortest = _shortest_delay_to_search(controller, engine.prior, estimator, line)
        if _finds_backup(controller, engine, line, transform, shortest):
            _restore_match(controller, engine, transform, delay, shortest, echo.converged, change)
            return
    if task == RECENTRE and echo.converged:
        _recentre_by_taps(controller, engine, line, transform, change)
    elif task == RECENTRE:
        target = min(_delay_for(lag, controller.lead), line.max_delay)
        useful = engine.scalars[0].error_ratio < USEFUL_ERROR_RATIO and not echo.diverged
        if useful and 0 <= lag - delay < controller.taps.shape[1]:
            _request_shift(change, delay, target, lag)
        else:
            request_change(change, RESET, float(target), lag, 0)


@routine
def _shortest_delay_to_search(
    controller: DelayController, prior: TapPrior, estimator: DelayEstimator, line: DelayLine
) -> int:
    state, found = controller.scalars[0], estimator.scalars[0]
    frame, width = controller.mic.shape[1], controller.search.width
    peak_tap = controller.lead + prior.scalars[0].main_partition * frame
    if state.task == RECENTRE:
        centre = found.lag - peak_tap
    elif (
        found.guess_significance > SUGGESTIVE or state.searches_left % _SEARCHES_PER_WEAK_GUESS == 0
    ):
        centre = found.guess_frames * frame - peak_tap
    else:
        centre = round(line.scalars[0].delay)
    return max(min(centre - width // 2, line.max_delay - width), -controller.latest_peak)


@routine
def _finds_backup(
    controller: DelayController,
    engine: DualFilter,
    line: DelayLine,
    transform: Transform,
    shortest: int,
) -> bool:
    """Whether the backup path explains the latest mic audio, at a delay from `shortest` on."""
    state, search, backup = controller.scalars[0], controller.search, engine.backup
    partitions = searched_partitions(controller, engine)
    samples = excerpt_samples(search, partitions)
    for channel in range(len(search.far)):
        read_history(line, channel, shortest - 1, search.far[channel, -samples:])
    find_path(search, transform, backup.weights, controller.mic, partitions, state.oldest)
    match = search.scalars[0]
    fits = match.error_ratio <= min(_MATCH_ERROR_RATIO, USEFUL_ERROR_RATIO * state.error_ratio)
    return fits and 1 / _MAX_GAIN <= abs(match.gain) <= _MAX_GAIN


@routine
def searched_partitions(controller: DelayController, engine: DualFilter) -> int:
    wanted = engine.prior.scalars[0].main_partition + len(controller.mic)
    return min(wanted, engine.backup.weights.shape[1])


@routine
def _restore_match(
    controller: DelayController,
    engine: DualFilter,
    transform: Transform,
    delay: float,
    shortest: int,
    converged: int,
    change: PathChange,
) -> None:
    """Restore the backup where the search found it. The present `delay` keeps its fraction."""
    match = controller.search.scalars[0]
    whole, gain = shortest - 1 + match.delay, match.gain
    if 1 / _MIN_GAIN_CHANGE <= abs(gain) <= _MIN_GAIN_CHANGE:
        gain = math.copysign(1.0, gain)
    # A converged filter is better than its backup, so do not restore that at the same delay.
    if converged and whole == round(delay) and gain == 1.0:
        return
    count = searched_partitions(controller, engine) * controller.mic.shape[1]
    lag = max(whole + _strongest_tap(controller, transform, engine.backup.weights, count), 0)
    request_restore(change, delay + (whole - round(delay)), lag, gain, True)


@routine
def _recentre_by_taps(
    controller: DelayController,
    engine: DualFilter,
    line: DelayLine,
    transform: Transform,
    change: PathChange,
) -> None:
    """The taps of a converged filter locate the echo better than the estimator does."""
    delay, count = line.scalars[0].delay, controller.taps.shape[1]
    lag = round(delay) + _strongest_tap(controller, transform, engine.main.weights, count)
    if not _is_misplaced(controller, engine.prior, lag, delay, True):
        return
    target = _delay_for(lag, controller.lead)
    onset = round(delay) + _onset(controller.taps)
    if not target and onset > _MIN_DRIFT_DELAY + MIN_FRACTIONAL_DELAY:
        target = _MIN_DRIFT_DELAY
    _request_shift(change, delay, min(target, line.max_delay), lag)


@routine
def _request_arrival(
    controller: DelayController, delay: float, lag: int, change: PathChange
) -> None:
    """For an arrival ahead of the filter, start the filter earlier, as far as the delay allows."""
    state, frame = controller.scalars[0], controller.mic.shape[1]
    shift = min(max(state.arrival_partition * frame, _MIN_DRIFT_DELAY - int(delay)), 0)
    request_change(change, SHIFT, delay + shift, lag, shift)
    partition = min(max(state.arrival_partition, 0), controller.taps.shape[1] // frame - 1)
    add_arrival(change, partition, state.arrival_level)


@routine
def _request_shift(change: PathChange, delay: float, target: int, lag: int) -> None:
    shift = target - round(delay)
    if shift:
        request_change(change, SHIFT, delay + shift, lag, shift)


@routine
def _delay_for(lag: int, lead: int) -> int:
    return lag - lead if lag - lead >= _MIN_DRIFT_DELAY else 0


@routine
def _strongest_tap(
    controller: DelayController, transform: Transform, weights: Array, count: int
) -> int:
    """Among the first `count`, which are left in `taps`. Of several channels, the first peak."""
    taps, highest = controller.taps, 0.0
    for channel in range(len(taps)):
        read_taps(transform, weights[channel], taps[channel, :count])
        highest = max(highest, abs(taps[channel, largest(taps[channel, :count])]))
    first = count - 1
    for channel in range(len(taps)):
        peak = largest(taps[channel, :count])
        if abs(taps[channel, peak]) >= highest / _WEAK_PEAK_DIVISOR:
            first = min(first, peak)
    return first


@routine
def _onset(taps: Array) -> int:
    remaining = _ONSET_ENERGY_FRACTION * dot(flat(taps), flat(taps))
    for tap in range(taps.shape[1]):
        for channel in range(len(taps)):
            remaining -= taps[channel, tap] ** 2
        if remaining <= 0.0:
            return tap
    return taps.shape[1]


@routine
def change_path(controller: DelayController, change: PathChange) -> None:
    state = controller.scalars[0]
    state.seen_lag = change.scalars[0].lag
    if change.scalars[0].kind == RESTORE:
        state.suspect_frames, state.wait_frames = 0, len(controller.mic)
