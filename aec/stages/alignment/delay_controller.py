"""Decides where the delay goes. In the kernel it only sets a task; `decide` then does the rest."""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, dot
from aec.kernels.odft import Transform
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import LEAD_MS, Settings
from aec.stages.alignment.delay_estimator import SIGNIFICANT, SUGGESTIVE, DelayEstimator
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY, DelayLine, recall
from aec.stages.alignment.path_search import find_path
from aec.stages.detectors.echo_state import BACK_UP, DIVERGED, USEFUL_ERROR_RATIO, EchoState
from aec.stages.linear.dual_filter import DualFilter
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.linear.preemphasis import emphasised
from aec.stages.path_change import Kind, PathChange

NOTHING, SEARCH, RECENTRE = 0, 1, 2

# A search compares this much of the mic with as much of the path, this far either side of a guess.
_EVIDENCE_MS = 130
_SEARCH_SPAN_MS = 70
# Searches are rationed. Only news renews the ration: a good fit, a new lag, or the caller's word.
_SEARCHES = 24
_FRAMES_BETWEEN_TASKS = 7
# Frames of far-end sound for which a jump is looked for, once there is a reason to suspect one.
_SUSPECT_FRAMES = 60
# A found path must leave at most this share of the mic: a multiple of what it used to leave,
# within bounds.
_MATCH_SLACK = 4.0
_MATCH_RANGE = (0.2, 0.5)
# A volume change may come with a jump; a smaller change of gain than the second is taken for noise.
_MAX_GAIN, _MIN_GAIN_CHANGE = 30.0, 1.33
# The strongest tap may move within this part of the filter before the delay is set anew.
_EARLIEST_PEAK_MS, _LATEST_PEAK_MS = 4, 32
# The path begins where it has gathered this share of its energy.
_ONSET_SHARE = 0.003
_LEAST_DELAY = MIN_FRACTIONAL_DELAY + 1  # at which drift can be followed


class DelayController(NamedTuple):
    mic: Array  # (slot, sample): a ring of the latest frames, pre-emphasised
    powers: Array  # (mic or the main filter's error, slot)
    lead: int
    earliest_peak: int
    latest_peak: int
    scalars: Scalars


def make_delay_controller(settings: Settings) -> DelayController:
    slots = settings.frames_in(_EVIDENCE_MS)
    return DelayController(
        zeros(slots, settings.frame),
        zeros(2, slots),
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
            checked_lag=-1,  # the last lag that was weighed against a converged filter
        ),
    )


@routine
def suspect_jump(controller: DelayController) -> None:
    state = controller.scalars[0]
    state.suspect_frames, state.searches_left = _SUSPECT_FRAMES, _SEARCHES


@routine
def control_delay(
    controller: DelayController,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    delay: float,
) -> None:
    """Set `task` after a frame."""
    state, found, echo = controller.scalars[0], estimator.scalars[0], echo_state.scalars[0]
    _remember(controller, engine)
    moved = abs(found.lag - state.seen_lag) > controller.earliest_peak
    if moved or echo.absent or echo.event == BACK_UP:
        state.seen_lag, state.searches_left = found.lag, _SEARCHES
    if echo.event == DIVERGED and engine.scalars[0].settled:
        state.suspect_frames = _SUSPECT_FRAMES
    suspected = state.suspect_frames > 0 and echo.due
    state.suspect_frames -= suspected
    state.task, state.wait_frames = NOTHING, max(state.wait_frames - 1, 0)
    if state.wait_frames or echo.absent:
        return

    # Sound that the filter leaves, and that is plainly an echo, but not the one that it follows.
    elsewhere = (
        abs(found.guess_frames * controller.mic.shape[1] - found.lag) > controller.latest_peak
    )
    heard = found.guess_significance > SIGNIFICANT and (elsewhere or not echo.converged)
    unexplained = heard and state.error_ratio > USEFUL_ERROR_RATIO
    unchecked = not echo.converged or found.lag != state.checked_lag
    if found.lag >= 0 and unchecked and _is_misplaced(controller, found.lag, delay, echo.converged):
        state.task, state.checked_lag = RECENTRE, found.lag if echo.converged else -1
    elif (suspected or unexplained) and state.searches_left and engine.backup.scalars[0].kept:
        state.task, state.searches_left = SEARCH, state.searches_left - 1
    if state.task != NOTHING:
        state.wait_frames = _FRAMES_BETWEEN_TASKS


@routine
def _remember(controller: DelayController, engine: DualFilter) -> None:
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
def _is_misplaced(controller: DelayController, lag: int, delay: float, converged: bool) -> bool:
    if delay < MIN_FRACTIONAL_DELAY:
        # Room for drift is made as soon as it is known that no echo comes that early.
        return lag > _LEAST_DELAY + (MIN_FRACTIONAL_DELAY if converged else controller.lead)
    return not min(controller.earliest_peak, lag / 3) <= lag - delay <= controller.latest_peak


def decide(
    controller: DelayController,
    engine: DualFilter,
    estimator: DelayEstimator,
    echo_state: EchoState,
    line: DelayLine,
    transform: Transform,
    settings: Settings,
) -> list[PathChange]:
    """What the kernel's task comes to."""
    state, found, echo = controller.scalars[0], estimator.scalars[0], echo_state.scalars[0]
    delay, lag = line.scalars[0].delay, int(found.lag)

    def search(guess: float) -> list[PathChange]:
        changes = _search(controller, engine, line, transform, settings, round(guess))
        # A converged filter is ahead of its own backup.
        same = [(change.delay, change.gain) for change in changes] == [(delay, 1)]
        return [] if same and echo.converged else changes

    if state.task == SEARCH:
        guessed = found.guess_significance > SUGGESTIVE or state.searches_left % 3 == 0
        return search(found.guess_frames * settings.frame - controller.lead if guessed else delay)
    if echo.converged:  # then the filter knows where the echo is better than the estimator
        taps = taps_of(transform, engine.main.weights)
        lag = round(delay) + _strongest_tap(taps)
        if not _is_misplaced(controller, lag, delay, True):
            return []
        target = _delay_for(lag, controller.lead)
        if not target and round(delay) + _onset(taps) > _LEAST_DELAY + MIN_FRACTIONAL_DELAY:
            target = _LEAST_DELAY
        return _shift(delay, min(target, line.max_delay), lag)
    if engine.backup.scalars[0].kept and (restored := search(lag - controller.lead)):
        return restored
    target = min(_delay_for(lag, controller.lead), line.max_delay)
    useful = engine.scalars[0].error_ratio < USEFUL_ERROR_RATIO and not echo.diverged
    if useful and 0 <= lag - delay < settings.partitions * settings.frame:
        return _shift(delay, target, lag)
    return [PathChange(Kind.RESET, target, lag)]


def restore_at(
    delay: float, lag: int, gain: float = 1.0, *, proven: bool = True
) -> list[PathChange]:
    """A delay cannot be negative: the taps take up that part."""
    changes = [PathChange(Kind.RESTORE, max(delay, 0), lag, gain=gain, proven=proven)]
    return changes + (_shift(delay, 0, lag) if delay < 0 else [])


def change_path(controller: DelayController, change: PathChange) -> None:
    state = controller.scalars[0]
    state.seen_lag = change.lag
    if change.kind is Kind.RESTORE:
        state.suspect_frames, state.wait_frames = 0, len(controller.mic)


def _search(
    controller: DelayController,
    engine: DualFilter,
    line: DelayLine,
    transform: Transform,
    settings: Settings,
    guess: int,
) -> list[PathChange]:
    """Look for the backup path at delays around `guess`."""
    state, span = controller.scalars[0], settings.samples_in(_SEARCH_SPAN_MS)
    mic = np.roll(controller.mic, -state.oldest, axis=0).ravel()
    taps = taps_of(transform, engine.backup.weights[:, : len(controller.mic)])
    shortest = max(min(guess - span, line.max_delay - 2 * span), -controller.latest_peak)
    far = recall(line, shortest, taps.shape[1] + mic.size + 2 * span + 1)
    match = find_path(taps, emphasised(far, engine.pole), mic)

    usual = np.clip(_MATCH_SLACK * engine.backup.scalars[0].error_ratio, *_MATCH_RANGE)
    size = max(abs(match.gain), 1 / (abs(match.gain) + 1e-30))
    if match.error_ratio > min(usual, USEFUL_ERROR_RATIO * state.error_ratio) or size > _MAX_GAIN:
        return []
    whole, present = shortest + taps.shape[1] + 2 * span - match.start, line.scalars[0].delay
    gain = match.gain if size > _MIN_GAIN_CHANGE else np.sign(match.gain)
    return restore_at(
        present + (whole - round(present)), max(whole + _strongest_tap(taps), 0), gain
    )


def _shift(delay: float, target: int, lag: int) -> list[PathChange]:
    shift = target - round(delay)
    return [PathChange(Kind.SHIFT, max(delay + shift, 0.0), lag, shift)] if shift else []


def _delay_for(lag: int, lead: int) -> int:
    return lag - lead if lag - lead >= _LEAST_DELAY else 0


def _strongest_tap(taps: Array) -> int:
    """With several loudspeakers, the first of their peaks."""
    sizes = np.abs(taps)
    heights = sizes.max(axis=1)
    return int(sizes.argmax(axis=1)[heights >= heights.max() / 3].min())


def _onset(taps: Array) -> int:
    gathered = np.cumsum(np.square(taps).sum(axis=0))
    return int(np.searchsorted(gathered, _ONSET_SHARE * gathered[-1]))
