"""What a channel has learned about its echo, apart from any signal: enough for a warm start."""

from typing import NamedTuple

import numpy as np

from aec.kernels.state import Array
from aec.pipeline.chain import Chain
from aec.pipeline.readout import update_readout
from aec.pipeline.signal_flow import apply_requested_change
from aec.settings import Settings
from aec.stages import gain_control
from aec.stages.alignment import drift
from aec.stages.detectors.echo_state import GOOD_ERROR_RATIO, USEFUL_ERROR_RATIO
from aec.stages.linear import dual_filter, loudspeaker, path_gain
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.path_change import request_restore

# 90 dB, beyond any real device. The filter divides by its error power, which starts from this.
_BEST_FIT = 1e-9


class Learned(NamedTuple):
    """docs/api.md defines these fields, which are those of a saved file."""

    taps: Array  # (far channel, tap), after the delay
    uncertainty: Array  # (far channel, partition, bin)
    delay_samples: float
    lag_samples: float
    drift_ppm: float
    fit: float  # the error ratio
    coupling: float
    far_power: float
    speaker_level: float
    speaker_mix: Array
    voice_gain_db: float


def suits(learned: Learned, saved: Settings, wanted: Settings) -> bool:
    """Whether what was learned with the `saved` options is of use with the `wanted` ones."""
    if (saved.sample_rate, saved.far_channels) != (wanted.sample_rate, wanted.far_channels):
        return False
    reaches_as_far = wanted.max_delay_ms >= saved.max_delay_ms
    return reaches_as_far or learned.delay_samples <= wanted.samples_in(wanted.max_delay_ms)


def with_tail_of(settings: Settings, learned: Learned) -> Learned:
    """Cut the path to the filter's length, or extend it with zeros as uncertain as its end."""
    partitions = np.minimum(np.arange(settings.partitions), learned.uncertainty.shape[1] - 1)
    length = settings.partitions * settings.frame
    taps = np.pad(learned.taps, [(0, 0), (0, length)])[:, :length]
    return learned._replace(taps=taps, uncertainty=learned.uncertainty[:, partitions])


def learned_by(chain: Chain) -> Learned:
    block, filters = chain.block, chain.block.scalars[0]
    # In double talk, or while the echo is away, the running ratio says little about the path.
    validated_ratio = block.backup.scalars[0].error_ratio if filters.main_is_validated else 1.0
    return Learned(
        taps=taps_of(chain.transform, block.main.weights),
        uncertainty=block.main.uncertainty.copy(),
        delay_samples=float(chain.line.scalars[0].delay),
        lag_samples=float(chain.estimator.scalars[0].lag),
        drift_ppm=float(chain.drift.scalars[0].ppm),
        fit=float(min(filters.error_ratio, validated_ratio)),
        coupling=float(block.gain.scalars[0].coupling),
        far_power=float(path_gain.usual_far_power(block.gain)),
        speaker_level=float(chain.speaker.scalars[0].level),
        speaker_mix=chain.speaker.mix.copy(),
        voice_gain_db=float(chain.gain_control.scalars[0].voice_gain_db),
    )


def warm_start(chain: Chain, learned: Learned) -> None:
    """Give a fresh chain what another has learned. Later audio must confirm the path."""
    gain_control.warm_start(chain.gain_control, learned.voice_gain_db)
    if learned.fit > USEFUL_ERROR_RATIO and learned.lag_samples < 0:
        return
    block = chain.block
    path_gain.warm_start(block.gain, learned.far_power, learned.coupling)
    fit = max(learned.fit, _BEST_FIT)
    dual_filter.warm_start(block, chain.transform, learned.taps, learned.uncertainty, fit)
    drift.warm_start(chain.drift, learned.drift_ppm)
    loudspeaker.warm_start(chain.speaker, learned.speaker_level, learned.speaker_mix)
    delay = min(learned.delay_samples, chain.line.max_delay)
    validated = learned.fit < GOOD_ERROR_RATIO
    request_restore(chain.change, delay, round(learned.lag_samples), 1.0, validated)
    apply_requested_change(chain)
    update_readout(chain)
