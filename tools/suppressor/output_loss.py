"""The terms of the loss that are measured on the output signal. Their weights were set by trial."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tools.simulation.calls import NearKind
from tools.suppressor.batches import Batch
from tools.suppressor.examples import COMPRESSION, FRAME, PHASE_WEIGHT
from tools.suppressor.model import Outputs
from tools.suppressor.synthesis import suppressed

SpeechDistance = Callable[[Tensor, Tensor], Tensor]

_SPECTRUM_WEIGHT, _SPEECH_WEIGHT, _ATTENUATION_WEIGHT = 15.0, 1.0, 0.4
_MISSING_EXTRA_COST = 0.3  # a magnitude that is too small costs this much more than one too large
# Where the near end has this many times the power of all that is unwanted, 20 ms of it may be
# attenuated by no more than this natural logarithm of a power ratio (2 dB).
_CLEAR_RATIO, _INAUDIBLE_ATTENUATION = 2.0, 0.46
_SPEECH_CLIPS = 6  # the recogniser is slow, so it gets only the clips with the most double talk
# The recogniser's target keeps the background noise at -6 dB, because speech masks the difference.
_SPEECH_NOISE_GAIN = 0.5
_SKIPPED_FRAMES = 2  # at the start of a segment, the deep filter lacks the frames before
_WINDOW = torch.sin(math.pi * (torch.arange(2 * FRAME) + 0.5) / (2 * FRAME)) / math.sqrt(FRAME)
_TINY = 1e-6


def output_losses(
    outputs: Outputs, batch: Batch, speech_distance: SpeechDistance | None = None
) -> dict[str, Tensor]:
    out = suppressed(outputs, batch)[:, _SKIPPED_FRAMES * FRAME :]
    error, near, noise = batch.sounds[..., _SKIPPED_FRAMES * FRAME : -FRAME].float().unbind(1)
    kept_noise = noise * (torch.arange(len(noise)) >= batch.denoised)[:, None]
    named = {
        "spectrum": _SPECTRUM_WEIGHT * _spectral_distance(out, near + kept_noise),
        "attenuation": _ATTENUATION_WEIGHT * _attenuation(out, near, error - near - kept_noise),
    }
    if speech_distance:
        echo_fraction = ((error - near - noise).var(1) / (error.var(1) + _TINY)).clamp(0, 0.5)
        voice_fraction = (batch.near_kind == NearKind.VOICE).float().mean(1)
        clips = (voice_fraction * echo_fraction**COMPRESSION).topk(_SPEECH_CLIPS).indices
        wanted = near + _SPEECH_NOISE_GAIN * kept_noise
        named["speech"] = _SPEECH_WEIGHT * speech_distance(out[clips], wanted[clips])
    return named


def _spectral_distance(out: Tensor, wanted: Tensor) -> Tensor:
    """The mean squared error of the compressed spectra, with and without their phase."""
    magnitudes, parts = [], []
    for sound in (out, wanted):
        bins = torch.fft.rfft(sound.unfold(1, 2 * FRAME, FRAME) * _WINDOW)
        real_and_imag = torch.view_as_real(bins).movedim(-1, 0).contiguous()
        power = (real_and_imag * real_and_imag).sum(0) + _TINY
        magnitudes.append(torch.exp(power.log() * (COMPRESSION / 2)))
        parts.append(real_and_imag * (magnitudes[-1] * power.rsqrt()))
    with_phase = 2 * torch.nn.functional.mse_loss(parts[0], parts[1])
    missing = magnitudes[1] - magnitudes[0]
    without_phase = (missing * torch.add(missing, missing.relu(), alpha=_MISSING_EXTRA_COST)).mean()
    return torch.lerp(without_phase, with_phase, PHASE_WEIGHT)


def _attenuation(out: Tensor, near: Tensor, unwanted: Tensor) -> Tensor:
    """Short-time attenuation of a clear voice, which the spectral error underrates."""
    out, near, unwanted = map(_short_time_power, (out, near, unwanted))
    floor = near.amax(1, keepdim=True) * 1e-3 + _TINY
    depth = (torch.log((near + floor) / (out + floor)) - _INAUDIBLE_ATTENUATION).relu()
    return (depth * (1 + depth) * (near > _CLEAR_RATIO * unwanted)).mean()


def _short_time_power(sound: Tensor) -> Tensor:
    """Over 20 ms, every 10 ms."""
    powers = (sound * sound).unflatten(1, (-1, FRAME)).mean(2)
    return (powers[:, 1:] + powers[:, :-1]) / 2
