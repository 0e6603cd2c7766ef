"""What the suppressor is tuned to want: the right sound, after its gains have been applied."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from aec.stages.postfilter.gains import HEADROOM, VOICE_EASING, make_gains
from aec.stages.stft import analysis_window
from tools.suppressor.batches import Batch
from tools.suppressor.examples import COMPRESSION, PHASE_SHARE, USUAL_SETTINGS, VOICE
from tools.suppressor.speech_loss import SpeechLoss

_SPECTRUM_WEIGHT, _SPEECH_WEIGHT = 15.0, 1.0
_DENOISED_EVERY = 4  # of a batch's clips; the others take the gains that keep the noise
_SPEECH_CLIPS = 6  # the recogniser is slow, so it hears only those with the most double talk
_NOISE_HEARD = 0.5  # a voice hides that the noise under it is halved
_TINY = 1e-6

_FRAME = USUAL_SETTINGS.frame
_TURNS = np.exp(-1j * np.pi * np.arange(2 * _FRAME) / (2 * _FRAME))
_WINDOW = torch.from_numpy((analysis_window(USUAL_SETTINGS) * _TURNS).astype(np.complex64))
_LAYOUT = make_gains(USUAL_SETTINGS)


class OutputLoss:
    def __init__(self, whisper: str) -> None:
        self._speech_loss = SpeechLoss(whisper)

    def __call__(
        self, gain_logits: Tensor, voice_logits: Tensor, batch: Batch
    ) -> dict[str, Tensor]:
        clips = torch.arange(len(batch.sounds))
        denoised = clips % _DENOISED_EVERY == 0
        logits = gain_logits.transpose(2, 3)[:, clips, denoised.long()]
        out = suppressed(batch.sounds[:, 0].float(), logits, voice_logits.detach())
        error, near, noise = batch.sounds[..., :-_FRAME].float().unbind(1)
        echo_share = ((error - near - noise).var(1) / (error.var(1) + _TINY)).clamp(0, 0.5)
        double_talk = (batch.near == VOICE).float().mean(0) * echo_share**COMPRESSION
        heard, kept = double_talk.topk(_SPEECH_CLIPS).indices, noise * ~denoised[:, None]
        speech = self._speech_loss(out[heard], (near + _NOISE_HEARD * kept)[heard])
        spectrum = _spectral_distance(out, near + kept)
        return {"spectrum": _SPECTRUM_WEIGHT * spectrum, "speech": _SPEECH_WEIGHT * speech}


def suppressed(error: Tensor, gain_logits: Tensor, voice_logits: Tensor) -> Tensor:
    """What the canceller makes of `error` (clip, sample), without comfort noise or its last frame.

    The logits are (frame, clip, group, band) and (frame, clip).
    """
    exponent = _LAYOUT.exponent * (1 - VOICE_EASING * voice_logits.sigmoid())
    log_gains = functional.logsigmoid(gain_logits.mT.flatten(2)) + math.log(HEADROOM)
    bands = torch.exp(log_gains.clamp(max=0) * exponent[..., None]).transpose(0, 1)
    bands = torch.cat([bands, bands[..., _LAYOUT.carried.astype(int)].mean(-1, keepdim=True)], -1)
    lower, upper = (bands[..., places] for places in _LAYOUT.neighbours.astype(int))
    gains = torch.lerp(lower, upper, torch.tensor(_LAYOUT.upper_shares))
    pairs = 2 * (torch.fft.ifft(_spectra(error) * gains, 2 * _FRAME) * _WINDOW.conj()).real
    return (pairs[:, :-1, _FRAME:] + pairs[:, 1:, :_FRAME]).flatten(1)


def _spectra(sound: Tensor) -> Tensor:
    pairs = functional.pad(sound, (_FRAME, 0)).unfold(1, 2 * _FRAME, _FRAME)
    return torch.fft.fft(pairs * _WINDOW)[..., :_FRAME]


def _spectral_distance(out: Tensor, wanted: Tensor) -> Tensor:
    """Between compressed spectra. The first frames lack their past, and do not count."""
    sizes, spectra = [], []
    for sound in (out, wanted):
        bins = _spectra(sound / math.sqrt(_FRAME))[:, 2:]
        power = bins.real**2 + bins.imag**2 + _TINY
        sizes.append(power ** (COMPRESSION / 2))
        spectra.append(bins * (sizes[-1] * power.rsqrt()))
    miss = spectra[0] - spectra[1]
    with_phase, without = miss.real**2 + miss.imag**2, (sizes[0] - sizes[1]) ** 2
    return torch.lerp(without.mean(), with_phase.mean(), PHASE_SHARE)
