"""Applies a change of path or delay to every stage. Rare work, done in NumPy between frames."""

import numpy as np

from aec.kernels.odft import forward_each, inverse_each
from aec.kernels.state import Array, zeros
from aec.pipeline import delay_controller
from aec.pipeline.chain import Chain, analyse_skipped
from aec.settings import Settings
from aec.stages.alignment import arrival_detector, delay_estimator, delay_line
from aec.stages.detectors import echo_state, path_monitor
from aec.stages.linear import band_gains, dual_filter, time_domain_filter
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.path_change import Kind, PathChange


def realign(chain: Chain, settings: Settings) -> None:
    """Do the task that the delay controller has set."""
    stages = chain.controller, chain.block, chain.estimator, chain.echo_state, chain.line
    apply_changes(chain, delay_controller.decide(*stages, chain.transform, settings))


def apply_changes(chain: Chain, changes: list[PathChange]) -> None:
    for change in changes:
        delay_estimator.change_path(chain.estimator, change)
        delay_controller.change_path(chain.controller, change)
        delay_line.change_path(chain.line, change)
        dual_filter.change_path(chain.block, chain.transform, change)
        if chain.sample.weights.size:
            far = _far_for_sample_engine(chain)
            taps = taps_of(chain.transform, chain.block.main.weights)
            time_domain_filter.change_path(chain.sample, change, taps, chain.block.prior, far)
        band_gains.change_path(chain.band_gains, change)
        arrival_detector.change_path(chain.arrivals)
        echo_state.change_path(chain.echo_state, change)
        path_monitor.change_path(chain.path_monitor, change)


def expect_jump(chain: Chain) -> None:
    delay_estimator.start_fast_tracking(chain.estimator)
    delay_controller.suspect_jump(chain.controller)
    echo_state.mark_unconfirmed(chain.echo_state)


def skip_far(chain: Chain, skipped: Array, *, lengthens_lag: bool = False) -> None:
    """Advance the far end by `skipped` (sample, channel), for which there is no mic audio.

    Either as much mic audio has just been lost, and the lag stays, or the skip `lengthens_lag`.
    """
    samples = skipped[-chain.line.history.shape[1] :].copy()
    analyse_skipped(chain, samples)
    delay_line.insert(chain.line, samples.T, chain.scalars[0].filled)
    delay = chain.line.scalars[0].delay
    if lengthens_lag:
        delay = min(delay + len(skipped), chain.line.max_delay)
        delay_estimator.lengthen_lag(chain.estimator, len(skipped))
    # The taps stay as they are, so only the stages that hold far-end samples are concerned.
    change = PathChange(Kind.SHIFT, delay, int(chain.estimator.scalars[0].lag))
    delay_line.change_path(chain.line, change)
    dual_filter.on_far_skipped(chain.block)
    if chain.sample.weights.size:
        time_domain_filter.replace_far(chain.sample, _far_for_sample_engine(chain))


def _far_for_sample_engine(chain: Chain) -> Array:
    delay, count = round(chain.line.scalars[0].delay), chain.sample.weights.shape[1] + 1
    return delay_line.latest_samples(chain.line, delay, count)


def warm_up(chain: Chain) -> None:
    """Load what `realign` needs, so that its first task is as quick as any other."""
    frame = chain.ready.size
    forward_each(chain.transform, zeros(0, frame), zeros(0, 2, frame))
    inverse_each(chain.transform, zeros(0, 2, frame), zeros(0, frame))
    analyse_skipped(chain, zeros(0, len(chain.far.samples)))
    np.fft.irfft(np.fft.rfft(chain.ready))
