"""The gains and the deep filter in torch, so that a loss can hear what the canceller puts out."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from aec.stages.postfilter.deep_filter import make_deep_filter
from aec.stages.postfilter.gains import HEADROOM, VOICE_EASING, gain_exponent, make_gains
from aec.stages.postfilter.network import TAP_LIMIT
from aec.stages.stft import analysis_window
from tools.suppressor.examples import USUAL_SETTINGS
from tools.suppressor.model import Outputs

FRAME = USUAL_SETTINGS.frame
_TINY = 1e-9
_HALF_BIN = np.exp(-1j * np.pi * np.arange(2 * FRAME) / (2 * FRAME))
_WINDOW = torch.from_numpy((analysis_window(USUAL_SETTINGS) * _HALF_BIN).astype(np.complex64))
_LAYOUT = make_gains(USUAL_SETTINGS)
_EXPONENT = gain_exponent(USUAL_SETTINGS.strength)
_TAP_PLACES = torch.from_numpy(make_deep_filter(USUAL_SETTINGS).places.astype(int))
_TURNS = 1j * (-1.0) ** torch.arange(len(_TAP_PLACES))


def _spreading() -> Tensor:
    """(place, bin): `spread_gains` is linear in the gains of the bands."""
    bands = torch.eye(len(_LAYOUT.by_band) - 1)
    bands = torch.cat([bands, bands[:, _LAYOUT.top_bands.astype(int)].mean(1, keepdim=True)], 1)
    lower, upper = (bands[:, places] for places in _LAYOUT.neighbours.astype(int))
    return torch.lerp(lower, upper, torch.tensor(_LAYOUT.upper_weights))


_SPREADING = _spreading()
_TAP_SPREADING = torch.eye(len(_SPREADING))[:, _TAP_PLACES]


def spectra(sound: Tensor) -> Tensor:
    """(clip, frame, bin) from (clip, sample), as `aec.stages.stft.analyse` makes them."""
    pairs = functional.pad(sound, (FRAME, 0)).unfold(1, 2 * FRAME, FRAME)
    return torch.fft.fft(pairs * _WINDOW)[..., :FRAME]


def suppressed(error: Tensor, estimate: Tensor, outputs: Outputs, denoised: Tensor) -> Tensor:
    """What the canceller makes of `error` (clip, sample), less comfort noise and the last frame."""
    keeping_noise, removing_noise = outputs.gains.unbind(3)
    logits = torch.where(denoised[:, None, None], removing_noise, keeping_noise)
    exponent = _EXPONENT * (1 - VOICE_EASING * outputs.voice.detach().sigmoid())
    log_gains = functional.logsigmoid(logits.mT.flatten(2)) + math.log(HEADROOM)
    gains = torch.exp(log_gains.clamp(max=0) * exponent[..., None]).transpose(0, 1) @ _SPREADING
    bins, low = spectra(error), len(_TAP_PLACES)

    drives = outputs.taps.permute(1, 0, 3, 4, 2).flatten(3)
    taps = drives * (1 + drives * drives).rsqrt() @ _TAP_SPREADING
    mended = (taps * _sources(bins[..., :low], spectra(estimate)[..., :low])).sum(3)
    mended = functional.pad(mended * (TAP_LIMIT * (1 - gains[..., :low])), (0, FRAME - low))
    bins = torch.complex((bins.real + mended[0]) * gains, (bins.imag + mended[1]) * gains)
    pairs = 2 * (torch.fft.ifft(bins, 2 * FRAME) * _WINDOW.conj()).real
    return (pairs[:, :-1, FRAME:] + pairs[:, 1:, :FRAME]).flatten(1)


def _sources(error: Tensor, estimate: Tensor) -> Tensor:
    """What each tap multiplies: (part, clip, frame, tap, bin)."""
    error_power, estimate_power = (x.real**2 + x.imag**2 for x in (error, estimate))
    estimate = estimate * (error_power / (error_power + estimate_power + _TINY)).sqrt()
    last = functional.pad(error * _TURNS, (0, 0, 1, -1))
    before_last = functional.pad(last * _TURNS, (0, 0, 1, -1))
    sources = [part for x in (estimate, last, before_last) for part in (x, 1j * x)]
    sources += [functional.pad(error, (1, -1)), functional.pad(error, (-1, 1))]
    real, imag = [x.real for x in sources], [x.imag for x in sources]
    return torch.stack([torch.stack(real, 2), torch.stack(imag, 2)])
