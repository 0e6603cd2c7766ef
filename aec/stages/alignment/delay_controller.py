"""Watches the alignment from inside the kernel, and says when `realign` has work to do."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import copy, slide
from aec.kernels.simd import flat
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import DelayEstimator
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY
from aec.stages.linear.dual_filter import DualFilter, accept_quieter_far

NOTHING, SEARCH, RECENTRE = 0, 1, 2

# The part of the mic in which a known path is looked for.
_EVIDENCE_MS = 130
_SEARCHES = 24
_FRAMES_BETWEEN_SEARCHES = 7
# The old path may come back at any time: when a muted mic is opened, say.
_FRAMES_BETWEEN_IDLE_SEARCHES = 30
# A path is worth keeping while the filter's error is below this share of the mic.
_GOOD_ERROR_RATIO = 0.4
_FRAMES_BETWEEN_KEEPS = 25
# The strongest tap may wander within this part of the filter before the delay is set anew.
_EARLIEST_PEAK_MS = 4
_LATEST_PEAK_MS = 32
# A pause that goes on making this clear an echo, for this much sound, is no pause.
_CLEAR_SIGNIFICANCE = 10.0
_FAINT_FRAMES = 100.0


class DelayController(NamedTuple):
    mic: Array  # the latest samples, pre-emphasised
    backup_weights: Array  # the last path that fitted well
    backup_uncertainty: Array
    earliest_peak: int
    latest_peak: int
    scalars: Scalars


def make_delay_controller(settings: Settings, engine: DualFilter) -> DelayController:
    return DelayController(
        zeros(settings.frames_in(_EVIDENCE_MS) * settings.frame),
        zeros(*engine.main.weights.shape),
        zeros(*engine.main.uncertainty.shape),
        settings.samples_in(_EARLIEST_PEAK_MS),
        settings.samples_in(min(_LATEST_PEAK_MS, _EARLIEST_PEAK_MS + settings.tail_ms)),
        scalars(
            backup_delay=-1.0,  # negative while nothing is kept
            backup_error_ratio=1.0,
            converged=0,  # set when a path is kept, and cleared when it stops fitting
            good_frames=0,
            searches_left=0,
            wait_frames=0,
            faint_frames=0.0,
            seen_lag=-1,  # the delay estimator's lag when it was last considered
            task=NOTHING,
        ),
    )


@routine
def _back_up(controller: DelayController, engine: DualFilter, delay: float) -> None:
    state = controller.scalars[0]
    copy(flat(engine.main.weights), flat(controller.backup_weights))
    copy(flat(engine.main.uncertainty), flat(controller.backup_uncertainty))
    state.backup_delay, state.backup_error_ratio = delay, engine.scalars[0].error_ratio
    state.good_frames = state.searches_left = 0
    state.converged = 1


@routine
def suspect_jump(controller: DelayController) -> None:
    if controller.scalars[0].backup_delay >= 0.0:
        controller.scalars[0].searches_left = _SEARCHES


@routine
def control_delay(
    controller: DelayController, engine: DualFilter, delay: float, slid: float, lag: int
) -> None:
    """Set `task` after a frame in which drift moved the delay by `slid` samples."""
    state, filters = controller.scalars[0], engine.scalars[0]
    slide(controller.mic, engine.mic)
    if state.backup_delay > 0.0:
        state.backup_delay = max(state.backup_delay + slid, 0.0)
    state.wait_frames = max(state.wait_frames - 1, 0)
    if filters.activity < 0.5:
        if state.wait_frames == 0 and lag != state.seen_lag:
            _check_lag(controller, delay, lag)
        return

    fitting = max(filters.error_ratio, filters.main_power / filters.mic_power) < _GOOD_ERROR_RATIO
    state.good_frames = state.good_frames + 1 if fitting else 0
    if state.good_frames >= _FRAMES_BETWEEN_KEEPS:
        _back_up(controller, engine, delay)
    if filters.error_ratio > 1.0 or (filters.diverged and filters.shadow_power > filters.mic_power):
        state.converged = 0
    if (
        filters.diverged
        and state.searches_left == 0
        and filters.error_ratio < 2 * _GOOD_ERROR_RATIO
    ):
        suspect_jump(controller)
    if state.wait_frames:
        return
    if lag != state.seen_lag:
        _check_lag(controller, delay, lag)
    if state.task == NOTHING and state.searches_left:
        state.searches_left -= 1
        state.task, state.wait_frames = SEARCH, _FRAMES_BETWEEN_SEARCHES
    elif state.task == NOTHING and not state.converged and state.backup_delay >= 0.0:
        state.task, state.wait_frames = SEARCH, _FRAMES_BETWEEN_IDLE_SEARCHES


@routine
def watch_level(controller: DelayController, engine: DualFilter, estimator: DelayEstimator) -> None:
    """Notice a far end that has been turned down for good."""
    state, found = controller.scalars[0], estimator.scalars[0]
    if engine.scalars[0].activity > 0.8 or found.significance < _CLEAR_SIGNIFICANCE:
        state.faint_frames = 0.0
    elif engine.scalars[0].activity > 0.0:
        state.faint_frames += estimator.far_activity[found.newest]
        if state.faint_frames > _FAINT_FRAMES:
            state.faint_frames = 0.0
            accept_quieter_far(engine)


@routine
def _check_lag(controller: DelayController, delay: float, lag: int) -> None:
    state = controller.scalars[0]
    first, state.seen_lag = state.seen_lag < 0, lag
    early = lag - delay < controller.earliest_peak and delay > MIN_FRACTIONAL_DELAY + 1
    if first or early or lag - delay > controller.latest_peak:
        state.task, state.wait_frames = RECENTRE, _FRAMES_BETWEEN_SEARCHES
