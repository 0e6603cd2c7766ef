"""Hands a change of path or delay to every stage."""

from aec.kernels.jit import routine
from aec.pipeline import delay_controller
from aec.pipeline.chain import Chain
from aec.stages.alignment import arrival_detector, delay_estimator, delay_line
from aec.stages.detectors import echo_state, path_monitor
from aec.stages.linear import band_gains, dual_filter, far_spectra, time_domain_filter
from aec.stages.path_change import NO_CHANGE, SKIP, finish_change


@routine
def apply_change(chain: Chain) -> None:
    """Apply the change that has been requested, if any."""
    change = chain.change
    if change.scalars[0].kind == NO_CHANGE:
        return
    delay_line.change_path(chain.line, change)
    if change.scalars[0].kind == SKIP:
        dual_filter.on_far_skipped(chain.block)
    else:
        _change_path(chain)
    if chain.sample.weights.size:
        delay = round(chain.line.scalars[0].delay)
        for channel in range(len(chain.past_tail)):
            delay_line.read_history(chain.line, channel, delay, chain.past_tail[channel])
        time_domain_filter.replace_far(chain.sample, chain.past_tail)
    finish_change(change)


@routine
def _change_path(chain: Chain) -> None:
    change = chain.change
    delay_estimator.change_path(chain.estimator, change)
    delay_controller.change_path(chain.controller, change)
    dual_filter.change_path(chain.block, chain.transform, change)
    if chain.sample.weights.size:
        time_domain_filter.change_path(chain.sample, change, chain.block, chain.transform)
    band_gains.change_path(chain.band_gains, change)
    arrival_detector.clear_profile(chain.arrivals)  # it is that of another filter's error
    echo_state.change_path(chain.echo_state, change)
    path_monitor.change_path(chain.path_monitor, change)


@routine
def refill_far_spectra(chain: Chain) -> None:
    """Give the filters the far end as it would have been at the new delay."""
    far, samples = chain.block.far, chain.past_far
    delay = round(chain.line.scalars[0].delay)
    for age in range(far_spectra.begin_refill(far) - 1, -1, -1):
        for channel in range(len(samples)):
            back = delay + age * samples.shape[1]
            delay_line.read_history(chain.line, channel, back, samples[channel])
        far_spectra.add_frame(far, chain.transform, samples)
