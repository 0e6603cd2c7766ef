"""The terms of the loss that are measured on the gains and the voice probability.

They train both heads on every clip. Their weights were set by trial.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from aec.stages.postfilter.bands import EDGES_HZ, GROUP_BANDS
from tools.simulation.calls import NearKind
from tools.suppressor import examples
from tools.suppressor.examples import COMPRESSION, LOWEST_POWER_DB, POWER_STEP_DB

# For each head: its name, and the weights of its gains' error, of audible residual and of removing
# a clear band. Unlike the loss on the output, the first has a gradient at a gain clipped at 1.
_HEADS = (("echo", 3.0, 0.33, 0.25), ("noise", 1.8, 0.065, 0.03))
# Residual is most audible where nobody speaks. There it counts in dB over the background noise, or
# over a floor this far under the call's typical error.
_AUDIBLE_RANGE_DB = 30.0
_SPEECH_MARGIN_FRAMES = 3  # 30 ms on either side of speech are masked by it
# A residual of this natural logarithm (10 dB) counts double, as listeners judge by the worst leak.
_LOUD_RESIDUAL = 2.3
# A band in which the near end has this many times the power of all else (6 dB) should keep at least
# this logarithm of a gain (-3 dB). Unlike the other terms, this one still pulls at a gain near 0.
_CLEAR_RATIO, _LEAST_CLEAR_LOG_GAIN = 4.0, -0.35
_VOICE_WEIGHT = 0.3
# A voice under the echo and the noise is hard to tell from residual echo, so missing it costs less.
_FAINT_VOICE_COST = 0.15
# A false alarm interrupts a voice agent, unless there is a true voice within 300 ms.
_FALSE_ALARM_COST, _ALARM_MARGIN_FRAMES = 3.0, 30

_LOG_POWER_PER_STEP = POWER_STEP_DB * math.log(10) / 10
_BAND_WIDTHS = torch.tensor(EDGES_HZ).diff().reshape(-1, GROUP_BANDS) / EDGES_HZ[-1]


def band_losses(
    gain_logits: Tensor, voice_logits: Tensor, targets: Tensor, near_kind: Tensor
) -> dict[str, Tensor]:
    """The arguments are laid out as in `Outputs` and `Batch`."""
    stored_powers, ideal_gains = targets.movedim(1, 0).float().split(examples.KEEPING_NOISE)
    log_powers = (stored_powers + LOWEST_POWER_DB / POWER_STEP_DB) * _LOG_POWER_PER_STEP
    loudness = torch.exp(log_powers[examples.ERROR] * COMPRESSION)
    near, noise, echo = torch.exp(log_powers[examples.NEAR :])
    faint = near.sum((2, 3)) < (noise + echo).sum((2, 3))
    named = {"voice": _VOICE_WEIGHT * _voice_loss(voice_logits, near_kind, faint)}

    pause = _far_from_near_end(near_kind, _SPEECH_MARGIN_FRAMES)[..., None, None]
    floor = near + 10 ** (-_AUDIBLE_RANGE_DB / 10)
    unwanted, masking = (echo * pause, (echo + noise) * pause), (floor + noise, floor)
    log_gains = functional.logsigmoid(gain_logits.movedim(3, 0).contiguous()).unbind()
    clear = _clear_shares(near, noise + echo) * (near_kind != NearKind.SILENT)[..., None, None]
    for head, (name, gain_weight, audible_weight, clear_weight) in enumerate(_HEADS):
        error = torch.exp(log_gains[head] * COMPRESSION) - ideal_gains[head] / 255
        named[f"{name} gains"] = gain_weight * (loudness * error.square()).mean()
        residual = torch.exp(2 * log_gains[head]) * unwanted[head]
        named[f"audible {name}"] = audible_weight * _audibility(residual, masking[head])
        removed = (_LEAST_CLEAR_LOG_GAIN - log_gains[head]).relu()
        named[f"clear bands, {name}"] = clear_weight * (clear * removed).sum((2, 3)).mean()
    return named


def _clear_shares(near: Tensor, other: Tensor) -> Tensor:
    """Each band's share of its frame's power, or 0 unless the near end is clear in it."""
    powers = (near + other) * _BAND_WIDTHS
    return powers / powers.sum((2, 3), keepdim=True) * (near > _CLEAR_RATIO * other)


def _voice_loss(logits: Tensor, near_kind: Tensor, faint: Tensor) -> Tensor:
    """Music has no label, because some of it is sung."""
    is_voice = near_kind == NearKind.VOICE
    costs = torch.where(is_voice & faint, _FAINT_VOICE_COST, near_kind != NearKind.MUSIC)
    costs += (_FALSE_ALARM_COST - 1) * _far_from_near_end(near_kind, _ALARM_MARGIN_FRAMES)
    return functional.binary_cross_entropy_with_logits(logits, is_voice.float(), costs)


def _far_from_near_end(near_kind: Tensor, margin: int) -> Tensor:
    """1 for each frame with no near-end sound within `margin` frames, and 0 for the others."""
    active = (near_kind != NearKind.SILENT).float()
    return 1 - functional.max_pool1d(active, 2 * margin + 1, 1, margin)


def _audibility(residual: Tensor, masking: Tensor) -> Tensor:
    """Band by band, and in total: in a mean over bands, one loud tone counts for too little."""
    total = (residual * _BAND_WIDTHS).sum((2, 3)) / (masking * _BAND_WIDTHS).sum((2, 3))
    levels = torch.log1p(residual / masking), torch.log1p(total)
    return torch.stack([(x * (1 + x / _LOUD_RESIDUAL)).mean() for x in levels]).sum()
