"""Watches the alignment from inside the kernel, and says when `realign` has work to do."""

from typing import NamedTuple

from aec.filters.block import BlockEngine, accept_quieter_far
from aec.kernels.jit import routine
from aec.kernels.maths import copy, slide
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.kernels.vector import flat
from aec.settings import Settings
from aec.stages.delay_finder import DelayFinder
from aec.stages.delay_line import MIN_FRACTIONAL_DELAY

NOTHING, SEARCH, RECENTRE = 0, 1, 2

# The part of the mic in which a known path is looked for.
_EVIDENCE_MS = 130
_SEARCHES = 24
_FRAMES_BETWEEN_SEARCHES = 7
# The old path may come back at any time: when a muted mic is opened, say.
_FRAMES_BETWEEN_IDLE_SEARCHES = 30
# A path is worth keeping while the filter's error is below this share of the mic.
_GOOD_FIT = 0.4
_FRAMES_BETWEEN_KEEPS = 25
# The strongest tap may wander within this part of the filter before the delay is set anew.
_EARLIEST_PEAK_MS = 4
_LATEST_PEAK_MS = 32
# A pause that goes on making this clear an echo, for this much sound, is no pause.
_CLEAR_SIGNIFICANCE = 10.0
_FAINT_FRAMES = 100.0


class Watch(NamedTuple):
    mic: Array  # the latest samples, pre-emphasised
    kept_weights: Array  # the last path that fitted well
    kept_uncertainty: Array
    earliest_peak: int
    latest_peak: int
    scalars: Scalars


def make_watch(settings: Settings, engine: BlockEngine) -> Watch:
    return Watch(
        zeros(settings.frames_in(_EVIDENCE_MS) * settings.frame),
        zeros(*engine.steady.weights.shape),
        zeros(*engine.steady.uncertainty.shape),
        settings.samples_in(_EARLIEST_PEAK_MS),
        settings.samples_in(min(_LATEST_PEAK_MS, _EARLIEST_PEAK_MS + settings.tail_ms)),
        scalars(
            kept_delay=-1.0,  # negative while nothing is kept
            kept_fit=1.0,
            fitting=0,  # set when a path is kept, and cleared when it stops fitting
            good_frames=0,
            searches_left=0,
            wait_frames=0,
            faint_frames=0.0,
            seen_lag=-1,  # the delay finder's lag when it was last considered
            task=NOTHING,
        ),
    )


@routine
def keep_path(watch: Watch, engine: BlockEngine, delay: float) -> None:
    now = watch.scalars[0]
    copy(flat(engine.steady.weights), flat(watch.kept_weights))
    copy(flat(engine.steady.uncertainty), flat(watch.kept_uncertainty))
    now.kept_delay, now.kept_fit = delay, engine.scalars[0].fit
    now.good_frames = now.searches_left = 0
    now.fitting = 1


@routine
def suspect_jump(watch: Watch) -> None:
    if watch.scalars[0].kept_delay >= 0.0:
        watch.scalars[0].searches_left = _SEARCHES


@routine
def watch_alignment(watch: Watch, engine: BlockEngine, delay: float, slid: float, lag: int) -> None:
    """Set `task` after a frame in which drift moved the delay by `slid` samples."""
    now, filters = watch.scalars[0], engine.scalars[0]
    slide(watch.mic, engine.mic)
    if now.kept_delay > 0.0:
        now.kept_delay = max(now.kept_delay + slid, 0.0)
    now.wait_frames = max(now.wait_frames - 1, 0)
    if filters.activity < 0.5:
        if now.wait_frames == 0 and lag != now.seen_lag:
            _check_lag(watch, delay, lag)
        return

    fitting = max(filters.fit, filters.steady_power / filters.mic_power) < _GOOD_FIT
    now.good_frames = now.good_frames + 1 if fitting else 0
    if now.good_frames >= _FRAMES_BETWEEN_KEEPS:
        keep_path(watch, engine, delay)
    if filters.fit > 1.0 or (filters.misfit and filters.agile_power > filters.mic_power):
        now.fitting = 0
    if filters.misfit and now.searches_left == 0 and filters.fit < 2 * _GOOD_FIT:
        suspect_jump(watch)
    if now.wait_frames:
        return
    if lag != now.seen_lag:
        _check_lag(watch, delay, lag)
    if now.task == NOTHING and now.searches_left:
        now.searches_left -= 1
        now.task, now.wait_frames = SEARCH, _FRAMES_BETWEEN_SEARCHES
    elif now.task == NOTHING and not now.fitting and now.kept_delay >= 0.0:
        now.task, now.wait_frames = SEARCH, _FRAMES_BETWEEN_IDLE_SEARCHES


@routine
def watch_level(watch: Watch, engine: BlockEngine, finder: DelayFinder) -> None:
    """Notice a far end that has been turned down for good."""
    now, found = watch.scalars[0], finder.scalars[0]
    if engine.scalars[0].activity > 0.8 or found.significance < _CLEAR_SIGNIFICANCE:
        now.faint_frames = 0.0
    elif engine.scalars[0].activity > 0.0:
        now.faint_frames += finder.far_activity[found.newest]
        if now.faint_frames > _FAINT_FRAMES:
            now.faint_frames = 0.0
            accept_quieter_far(engine)


@routine
def _check_lag(watch: Watch, delay: float, lag: int) -> None:
    now = watch.scalars[0]
    first, now.seen_lag = now.seen_lag < 0, lag
    early = lag - delay < watch.earliest_peak and delay > MIN_FRACTIONAL_DELAY + 1
    if first or early or lag - delay > watch.latest_peak:
        now.task, now.wait_frames = RECENTRE, _FRAMES_BETWEEN_SEARCHES
