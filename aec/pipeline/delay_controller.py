"""Decides the far end's delay, from the delay estimator, the filters and the echo state.

Inside the kernel, `control_delay` sets a task, and `search_for_backup` does the search that it may
need. `decide` then turns the task into changes, in NumPy between frames.
"""

import math
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, dot
from aec.kernels.odft import Transform
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import LEAD_MS, Settings
from aec.stages.alignment.arrival_detector import ArrivalDetector
from aec.stages.alignment.delay_estimator import SIGNIFICANT, SUGGESTIVE, DelayEstimator
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY, DelayLine
from aec.stages.alignment.path_search import PathSearch, find_path, make_path_search
from aec.stages.detectors.echo_state import BACK_UP, DIVERGED, USEFUL_ERROR_RATIO, EchoState
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.linear.tap_prior import TapPrior, earliest_partition
from aec.stages.path_change import Arrival, Kind, PathChange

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
# A match is accepted if its error ratio is within 6 dB of the backup's own. That limit is kept
# between -7 and -3 dB. By trial.
_MATCH_TOLERANCE = 4.0
_MATCH_RANGE = (0.2, 0.5)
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
    lead: int
    earliest_peak: int
    latest_peak: int
    scalars: Scalars


def make_delay_controller(settings: Settings) -> DelayController:
    slots = settings.frames_in(_EVIDENCE_MS)
    return DelayController(
        zeros(slots, settings.frame),
        zeros(2, slots),
        make_path_search(settings, slots, 2 * _SEARCH_SPAN_MS),
        settings.samples_in(LEAD_MS),
        settings.samples_in(_EARLIEST_PEAK_MS),
        settings.samples_in(min(_LATEST_PEAK_MS, _EARLIEST_PEAK_MS + settings.tail_ms)),
        scalars(
            task=NOTHING,
            backup_found=0,  # by the search for this task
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
    elsewhere = (
        abs(found.guess_frames * controller.mic.shape[1] - found.lag) > controller.latest_peak
    )
    coherent = found.guess_significance > SIGNIFICANT and (elsewhere or not echo.converged)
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
def search_for_backup(
    controller: DelayController,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    line: DelayLine,
    transform: Transform,
) -> None:
    """Set `backup_found`. A SEARCH that finds nothing leaves no task."""
    state, found, backup = controller.scalars[0], estimator.scalars[0], engine.backup.scalars[0]
    frame, width = controller.mic.shape[1], controller.search.width
    peak_tap = controller.lead + engine.prior.scalars[0].main_partition * frame
    state.backup_found = 0
    if state.task == SEARCH:
        guessed = (
            found.guess_significance > SUGGESTIVE
            or state.searches_left % _SEARCHES_PER_WEAK_GUESS == 0
        )
        centre = found.guess_frames * frame - peak_tap if guessed else round(line.scalars[0].delay)
    elif state.task == RECENTRE and backup.exists and not echo_state.scalars[0].converged:
        centre = found.lag - peak_tap
    else:
        return
    shortest = max(min(centre - width // 2, line.max_delay - width), -controller.latest_peak)
    find_path(
        controller.search,
        transform,
        line,
        engine.backup.weights,
        _searched_partitions(controller, engine),
        controller.mic,
        state.oldest,
        shortest,
    )
    match = controller.search.scalars[0]
    limit = min(max(_MATCH_TOLERANCE * backup.error_ratio, _MATCH_RANGE[0]), _MATCH_RANGE[1])
    fits = match.error_ratio <= min(limit, USEFUL_ERROR_RATIO * state.error_ratio)
    state.backup_found = fits and 1 / _MAX_GAIN <= abs(match.gain) <= _MAX_GAIN
    if state.task == SEARCH and not state.backup_found:
        state.task = NOTHING


@routine
def _searched_partitions(controller: DelayController, engine: DualFilter) -> int:
    wanted = engine.prior.scalars[0].main_partition + len(controller.mic)
    return min(wanted, engine.backup.weights.shape[1])


def decide(
    controller: DelayController,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    line: DelayLine,
    transform: Transform,
    settings: Settings,
) -> list[PathChange]:
    """Carry out the kernel's task, and return the changes that follow from it."""
    state, found, echo = controller.scalars[0], estimator.scalars[0], echo_state.scalars[0]
    delay, lag = line.scalars[0].delay, int(found.lag)
    if state.task == ADD_ARRIVAL:
        return [_add_arrival(controller, delay, lag, settings.frame)]
    if state.backup_found:
        changes = _restore_match(controller, engine, transform, delay)
        # A converged filter is better than its backup, so do not restore that at the same delay.
        same = [(change.delay, change.gain) for change in changes] == [(delay, 1)]
        return [] if same and echo.converged else changes
    if echo.converged:  # then the taps locate the echo better than the estimator does
        taps = taps_of(transform, engine.main.weights)
        lag = round(delay) + _strongest_tap(taps)
        if not _is_misplaced(controller, engine.prior, lag, delay, True):
            return []
        target = _delay_for(lag, controller.lead)
        if not target and round(delay) + _onset(taps) > _MIN_DRIFT_DELAY + MIN_FRACTIONAL_DELAY:
            target = _MIN_DRIFT_DELAY
        return _shift(delay, min(target, line.max_delay), lag)
    target = min(_delay_for(lag, controller.lead), line.max_delay)
    useful = engine.scalars[0].error_ratio < USEFUL_ERROR_RATIO and not echo.diverged
    if useful and 0 <= lag - delay < settings.partitions * settings.frame:
        return _shift(delay, target, lag)
    return [PathChange(Kind.RESET, target, lag)]


def restore_at(
    delay: float, lag: int, gain: float = 1.0, *, validated: bool = True
) -> list[PathChange]:
    """The changes that restore the backup. A negative `delay` becomes a shift of the taps."""
    changes = [PathChange(Kind.RESTORE, max(delay, 0), lag, gain=gain, validated=validated)]
    return changes + (_shift(delay, 0, lag) if delay < 0 else [])


def change_path(controller: DelayController, change: PathChange) -> None:
    state = controller.scalars[0]
    state.seen_lag = change.lag
    if change.kind is Kind.RESTORE:
        state.suspect_frames, state.wait_frames = 0, len(controller.mic)


def _restore_match(
    controller: DelayController, engine: DualFilter, transform: Transform, present: float
) -> list[PathChange]:
    """Restore the backup where the search found it. The `present` delay's fraction is kept."""
    match = controller.search.scalars[0]
    whole, gain = int(match["delay"]), float(match["gain"])
    taps = taps_of(transform, engine.backup.weights[:, : _searched_partitions(controller, engine)])
    if 1 / _MIN_GAIN_CHANGE <= abs(gain) <= _MIN_GAIN_CHANGE:
        gain = math.copysign(1.0, gain)
    return restore_at(
        present + (whole - round(present)), max(whole + _strongest_tap(taps), 0), gain
    )


def _add_arrival(controller: DelayController, delay: float, lag: int, frame: int) -> PathChange:
    """For an arrival ahead of the filter, start the filter earlier, as far as the delay allows."""
    state = controller.scalars[0]
    partition = int(state.arrival_partition)
    shift = min(max(partition * frame, _MIN_DRIFT_DELAY - int(delay)), 0)
    arrival = Arrival(max(partition, 0), float(state.arrival_level))
    return PathChange(Kind.SHIFT, delay + shift, lag, shift, arrival=arrival)


def _shift(delay: float, target: int, lag: int) -> list[PathChange]:
    shift = target - round(delay)
    return [PathChange(Kind.SHIFT, max(delay + shift, 0.0), lag, shift)] if shift else []


def _delay_for(lag: int, lead: int) -> int:
    return lag - lead if lag - lead >= _MIN_DRIFT_DELAY else 0


def _strongest_tap(taps: Array) -> int:
    """With several loudspeakers, the first of their peaks."""
    magnitudes = np.abs(taps)
    heights = magnitudes.max(axis=1)
    return int(magnitudes.argmax(axis=1)[heights >= heights.max() / _WEAK_PEAK_DIVISOR].min())


def _onset(taps: Array) -> int:
    cumulative = np.cumsum(np.square(taps).sum(axis=0))
    return int(np.searchsorted(cumulative, _ONSET_ENERGY_FRACTION * cumulative[-1]))
