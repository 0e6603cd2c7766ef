"""What a channel has learned about its echo, apart from any signal: enough for a warm start."""

from typing import NamedTuple

import numpy as np

from aec.kernels.odft import forward_each
from aec.kernels.state import Array, table
from aec.pipeline.chain import Chain
from aec.pipeline.realign import restore_backup, taps_of


class Learned(NamedTuple):
    """docs/api.md defines these fields, which are those of a saved file."""

    taps: Array  # (far channel, tap), after the delay
    uncertainty: Array  # (far channel, partition, bin)
    delay_samples: float
    lag_samples: float
    drift_ppm: float
    fit: float
    coupling: float
    far_power: float
    speaker_level: float
    speaker_mix: Array


def learned_by(chain: Chain) -> Learned:
    filters, controller = chain.block.scalars[0], chain.controller.scalars[0]
    # In double talk the running fit says little about the path.
    fit = (
        min(filters.error_ratio, controller.backup_error_ratio)
        if controller.converged
        else filters.error_ratio
    )
    return Learned(
        taps=taps_of(chain, chain.block.main.weights),
        uncertainty=chain.block.main.uncertainty.copy(),
        delay_samples=float(chain.line.scalars[0].delay),
        lag_samples=float(chain.estimator.scalars[0].lag),
        drift_ppm=float(chain.drift.scalars[0].ppm),
        fit=float(fit),
        coupling=float(filters.coupling),
        far_power=float(filters.level_far / (filters.level_weight + 1e-30)),
        speaker_level=float(chain.speaker.scalars[0].level),
        speaker_mix=chain.speaker.mix.copy(),
    )


# As if the levels had been heard for a second, with this fraction of the weight that they reach.
_LEVEL_WEIGHT = 0.4
# A filter with more error than this over mic power has found no echo, and starts cold.
_USEFUL_ERROR_RATIO = 0.9


def warm_start(chain: Chain, learned: Learned) -> None:
    """Give a fresh chain what another has learned."""
    if learned.fit > _USEFUL_ERROR_RATIO and learned.lag_samples < 0:
        return
    controller, filters = chain.controller.scalars[0], chain.block.scalars[0]
    frame = chain.ready.size
    blocks = table(np.reshape(learned.taps, (-1, frame)))
    forward_each(chain.transform, blocks, chain.controller.backup_weights.reshape(-1, 2, frame))
    chain.controller.backup_uncertainty[...] = learned.uncertainty
    controller.backup_delay = min(max(learned.delay_samples, 0), chain.line.max_delay)
    controller.backup_error_ratio = min(learned.fit, 1.0)
    controller.seen_lag = chain.estimator.scalars[0].lag = round(learned.lag_samples)
    restore_backup(chain, min(learned.delay_samples, chain.line.max_delay), 1.0)

    filters.coupling = learned.coupling
    filters.level_weight = _LEVEL_WEIGHT * learned.far_power
    filters.level_far = filters.level_weight * learned.far_power
    filters.level_mic = filters.level_far * learned.coupling
    filters.slow_mic_power = _LEVEL_WEIGHT * learned.far_power * learned.coupling
    filters.slow_error_power = filters.slow_mic_power * controller.backup_error_ratio
    chain.drift.scalars[0].ppm = learned.drift_ppm
    speaker = chain.speaker.scalars[0]
    speaker.level = learned.speaker_level
    speaker.power_sum = _LEVEL_WEIGHT * speaker.level
    speaker.square_sum = speaker.power_sum * speaker.level
    chain.speaker.mix[...] = learned.speaker_mix
