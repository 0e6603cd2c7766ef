"""What the suppressor is trained to want."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from aec.stages.postfilter.bands import EDGES_HZ, GROUP_BANDS
from tools.suppressor import examples
from tools.suppressor.examples import COMPRESSION, LOWEST_POWER_DB, POWER_STEP_DB

# The loss on the output asks much the same, but of one head in each clip, and not of a gain that is
# held at 1.
_BANDS_WEIGHT = 3.0
_DENOISE_WEIGHT = 0.6
# Echo is most audible where nobody speaks. There its level over the room's noise counts in dB, down
# to this far under the call's usual error.
_AUDIBLE_WEIGHT = 0.09
_LOUD_LEAK_NEPERS = 2.3  # 10 dB. A leak this loud counts double, as a listener recalls the worst
_AUDIBLE_RANGE_DB = 30.0
_SPEECH_MARGIN_FRAMES = 3
_VOICE_WEIGHT = 0.3
# A voice that is fainter than the rest is hard to tell from leftover echo; barge-in needs none.
_FAINT_VOICE_COST = 0.15
# A false voice stops an agent, unless a true one is within this many frames.
_FALSE_ALARM_COST, _ALARM_MARGIN_FRAMES = 6.0, 30

_NEPERS_PER_STEP = POWER_STEP_DB * math.log(10) / 10
_WIDTHS = torch.tensor(EDGES_HZ).diff().reshape(-1, GROUP_BANDS) / EDGES_HZ[-1]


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
        quiet, lonely = (
            1 - functional.max_pool1d(sounding, 2 * margin + 1, 1, margin)[:, 0].T
            for margin in (_SPEECH_MARGIN_FRAMES, _ALARM_MARGIN_FRAMES)
        )
        is_voice = near == examples.VOICE
        faint = is_voice & (wanted.sum((2, 3)) < (noise + echo).sum((2, 3)))
        costs = torch.where(faint, _FAINT_VOICE_COST, near != examples.OTHER_SOUND)
        costs += (_FALSE_ALARM_COST - 1) * lonely
        floor = wanted + 10 ** (-_AUDIBLE_RANGE_DB / 10)
        echo *= quiet[..., None, None]
        unwanted = echo, echo + noise * quiet[..., None, None]
        masking = floor + noise, floor

    named = {}
    log_gains = functional.logsigmoid(gain_logits.permute(3, 0, 1, 2, 4).contiguous())
    for head, (name, share) in enumerate((("echo", 1.0), ("noise", _DENOISE_WEIGHT))):
        miss = (
            torch.exp(log_gains[head] * COMPRESSION) - values[examples.KEEPING_NOISE + head] / 255
        )
        named[name] = (weights * miss.square()).mean() * (_BANDS_WEIGHT * share)
        audible = _audibility(torch.exp(2 * log_gains[head]) * unwanted[head], masking[head])
        named[f"audible {name}"] = audible * (_AUDIBLE_WEIGHT * share * (3 - 2 * head))
    wrong = functional.binary_cross_entropy_with_logits(voice_logits, is_voice.float(), costs)
    named["voice"] = wrong * _VOICE_WEIGHT
    return named


def _audibility(leak: Tensor, masking: Tensor) -> Tensor:
    """Band by band, and as a whole: in a mean over bands, one loud tone counts for too little."""
    whole = (leak * _WIDTHS).sum((2, 3)) / (masking * _WIDTHS).sum((2, 3))
    bands, whole = (torch.log1p(ratio) for ratio in (leak / masking, whole))
    return torch.stack([(x * (1 + x / _LOUD_LEAK_NEPERS)).mean() for x in (bands, whole)]).sum()
