"""What the suppressor is trained to want."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from tools.suppressor import examples
from tools.suppressor.examples import COMPRESSION, LOWEST_POWER_DB, POWER_STEP_DB

# Lost near-end sound costs this much more than the same amount of leftover echo or noise.
_LOST_WEIGHT = 1.0
_DENOISE_WEIGHT = 0.6
# Echo is most audible where nobody speaks. There its level over the room's noise counts in dB, down
# to this far under the call's usual error.
_AUDIBLE_WEIGHT = 0.03
_AUDIBLE_RANGE_DB = 30.0
_SPEECH_MARGIN_FRAMES = 3
_VOICE_WEIGHT = 0.08

_NEPERS_PER_STEP = POWER_STEP_DB * math.log(10) / 10


def losses(
    gain_logits: Tensor, voice_logits: Tensor, targets: Tensor, near: Tensor
) -> dict[str, Tensor]:
    """The arguments are laid out as in `Model.forward` and `Batch`."""
    with torch.no_grad():
        values = targets.float()
        levels = (
            values[: examples.KEEPING_NOISE] + LOWEST_POWER_DB / POWER_STEP_DB
        ) * _NEPERS_PER_STEP
        weights = torch.exp(levels[examples.ERROR] * COMPRESSION)
        wanted, noise, echo = torch.exp(levels[examples.NEAR :])
        sounding = (near != examples.SILENT).float().T[:, None]
        margin = _SPEECH_MARGIN_FRAMES
        quiet = 1 - functional.max_pool1d(sounding, 2 * margin + 1, 1, margin)[:, 0].T
        floor = wanted + 10 ** (-_AUDIBLE_RANGE_DB / 10)
        echo *= quiet[..., None, None]
        audible = echo / (floor + noise), (echo + noise * quiet[..., None, None]) / floor

    named = {}
    log_gains = functional.logsigmoid(gain_logits.permute(3, 0, 1, 2, 4).contiguous())
    for head, (name, share) in enumerate((("echo", 1.0), ("noise", _DENOISE_WEIGHT))):
        miss = (
            torch.exp(log_gains[head] * COMPRESSION) - values[examples.KEEPING_NOISE + head] / 255
        )
        costs = weights * (1 + (_LOST_WEIGHT - 1) * (miss.detach() < 0))
        named[name] = (costs * miss.square()).mean() * (10 * share)
        left = torch.log1p(torch.exp(2 * log_gains[head]) * audible[head])
        named[f"audible {name}"] = left.mean() * (_AUDIBLE_WEIGHT * share * (3 - 2 * head))
    is_voice, known = (near == examples.VOICE).float(), (near != examples.OTHER_SOUND).float()
    named["voice"] = functional.binary_cross_entropy_with_logits(voice_logits, is_voice, known)
    named["voice"] *= _VOICE_WEIGHT
    return named
