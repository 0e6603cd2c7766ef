"""What the chain is told between two chunks, when audio has been lost."""

from aec.kernels.state import Array
from aec.pipeline.chain import Chain
from aec.pipeline.delay_controller import suspect_jump
from aec.pipeline.signal_flow import analyse_skipped, apply_requested_change
from aec.stages.alignment import delay_estimator, delay_line
from aec.stages.detectors.echo_state import mark_unconfirmed
from aec.stages.path_change import SKIP, request_change


def expect_jump(chain: Chain) -> None:
    delay_estimator.start_fast_tracking(chain.estimator)
    suspect_jump(chain.controller)
    mark_unconfirmed(chain.echo_state)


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
    request_change(chain.change, SKIP, delay, chain.estimator.scalars[0].lag, 0)
    apply_requested_change(chain)
