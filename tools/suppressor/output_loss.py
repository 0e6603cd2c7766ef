"""What the suppressor's output should sound like."""

import math

import torch
from torch import Tensor

from tools.suppressor.batches import Batch
from tools.suppressor.examples import COMPRESSION, PHASE_SHARE, VOICE
from tools.suppressor.model import Outputs
from tools.suppressor.speech_loss import SpeechLoss
from tools.suppressor.synthesis import FRAME, spectra, suppressed

_SPECTRUM_WEIGHT, _SPEECH_WEIGHT, _DENT_WEIGHT = 15.0, 1.0, 0.25
_LOST_SHARE = 0.3  # what is missing from the spectrum costs this much more than what is left over
# A frame in which the near end is this many times all that should go must not sink by more than
# this many nepers, which is 2 dB.
_CLEAR_RATIO, _UNHEARD_DENT_NEPERS = 2.0, 0.46
_SPEECH_CLIPS = 6  # the recogniser is slow, so it hears only those with the most double talk
_NOISE_HEARD = 0.5  # a voice hides that the noise under it is halved
_BLIND_FRAMES = 4  # the first of a piece lack their past, and do not count
_TINY = 1e-6


class OutputLoss:
    def __init__(self, whisper: str | None = None) -> None:
        self._speech_loss = SpeechLoss(whisper) if whisper else None

    def __call__(self, outputs: Outputs, batch: Batch) -> dict[str, Tensor]:
        error, near, noise, estimate = batch.sounds.float().unbind(1)
        out = suppressed(error, estimate, outputs, batch.denoised)
        error, near, noise = (sound[:, :-FRAME] for sound in (error, near, noise))
        kept = noise * ~batch.denoised[:, None]
        named = {
            "spectrum": _SPECTRUM_WEIGHT * _spectral_distance(out, near + kept),
            "dents": _DENT_WEIGHT * _dents(out, near, error - near - kept),
        }
        if self._speech_loss:
            echo_share = ((error - near - noise).var(1) / (error.var(1) + _TINY)).clamp(0, 0.5)
            double_talk = (batch.near == VOICE).float().mean(0) * echo_share**COMPRESSION
            heard = double_talk.topk(_SPEECH_CLIPS).indices
            speech = self._speech_loss(out[heard], (near + _NOISE_HEARD * kept)[heard])
            named["speech"] = _SPEECH_WEIGHT * speech
        return named


def _spectral_distance(out: Tensor, wanted: Tensor) -> Tensor:
    """Between compressed spectra."""
    sizes, parts = [], []
    for sound in (out, wanted):
        bins = spectra(sound / math.sqrt(FRAME))[:, _BLIND_FRAMES:]
        both = torch.view_as_real(bins).movedim(-1, 0).contiguous()
        power = both.square().sum(0) + _TINY
        sizes.append(torch.exp(power.log() * (COMPRESSION / 2)))
        parts.append(both * (sizes[-1] * power.rsqrt()))
    with_phase, lost = 2 * (parts[0] - parts[1]).square().mean(), sizes[1] - sizes[0]
    without = lost.square().mean() + _LOST_SHARE * lost.relu().square().mean()
    return torch.lerp(without, with_phase, PHASE_SHARE)


def _dents(out: Tensor, near: Tensor, unwanted: Tensor) -> Tensor:
    """In a mean over spectra, a short hole in a clear voice counts for less than it is heard."""
    out, near, unwanted = (
        sound[:, _BLIND_FRAMES * FRAME :].unfold(1, 2 * FRAME, FRAME).square().mean(2)
        for sound in (out, near, unwanted)
    )
    floor = near.amax(1, keepdim=True) * 1e-3 + _TINY
    depth = (torch.log((near + floor) / (out + floor)) - _UNHEARD_DENT_NEPERS).relu()
    return (depth * (1 + depth) * (near > _CLEAR_RATIO * unwanted)).mean()
