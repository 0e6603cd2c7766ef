"""What the suppressor is trained to want."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from aec.stages.postfilter.gains import RUMBLE_BANDS

# Magnitudes are compared after this compression, which is close to how loudness grows.
_COMPRESSION = 0.4
# Leftover echo costs this much more than the same amount of lost voice.
_EXCESS_WEIGHT = 1.5
# Echo is most audible where nobody speaks. There its level over the room's noise counts in dB,
# down to this far under the loudest of the error.
_AUDIBLE_WEIGHT = 0.1
_AUDIBLE_RANGE_DB = 55.0
_VOICE_WEIGHT = 0.02
# A voice counts as present when it is within these many dB of its own peak, and of the rest.
_VOICE_RANGE_DB, _VOICE_UNDER_REST_DB = 30.0, 10.0
# Once a loudspeaker is heard, these shares of the noise in the lowest bands go with the echo.
_RUMBLE_SHARES = torch.tensor([0.99, 0.97, 0.7])

_NEPERS_PER_DB = math.log(10) / 10


def losses(
    gain_logits: Tensor, voice_logits: Tensor, powers_db: Tensor, echo_found: Tensor
) -> dict[str, Tensor]:
    """`powers_db` is (clip, frame, error or voice or noise or echo, band)."""
    with torch.no_grad():
        error, voice, noise, echo = torch.exp(powers_db * _NEPERS_PER_DB).unbind(2)
        rumble = noise[..., :RUMBLE_BANDS] * _RUMBLE_SHARES * echo_found[..., None]
        noise[..., :RUMBLE_BANDS] -= rumble
        echo[..., :RUMBLE_BANDS] += rumble
        wanted = voice + noise
        voice_total = voice.sum(-1)
        speaking = (voice_total > voice_total.amax(1, True) * 10 ** (-_VOICE_RANGE_DB / 10)) & (
            voice_total > (noise + echo).sum(-1) * 10 ** (-_VOICE_UNDER_REST_DB / 10)
        )
        speaking &= voice_total > 1e-7
        near_speech = functional.max_pool1d(speaking.float()[:, None], 7, 1, 3)[:, 0]

        error_size = torch.exp(powers_db[:, :, 0] * (_NEPERS_PER_DB * _COMPRESSION / 2))
        # Echo that drowns the voice also spoils its phase, so less of such a band is worth keeping.
        ideal = (wanted / (wanted + echo)) ** (0.75 * _COMPRESSION)
        scale = error_size.square().mean((1, 2), keepdim=True) + 0.003
        weights = error_size.square() / scale
        floor = wanted + error.mean(-1, True).amax(1, True) * 10 ** (-_AUDIBLE_RANGE_DB / 10)
        echo_over_floor = echo / floor * (1 - near_speech)[..., None]

    log_gains = functional.logsigmoid(gain_logits)
    miss = torch.exp(log_gains * _COMPRESSION) - ideal
    audible = torch.log1p(torch.exp(2 * log_gains) * echo_over_floor)
    return {
        "lost": (weights * miss.clamp(max=0).square()).mean() * 10,
        "left": (weights * miss.clamp(min=0).square()).mean() * (10 * _EXCESS_WEIGHT),
        "audible": audible.mean() * _AUDIBLE_WEIGHT,
        "voice": functional.binary_cross_entropy_with_logits(voice_logits, speaking.float())
        * _VOICE_WEIGHT,
    }
