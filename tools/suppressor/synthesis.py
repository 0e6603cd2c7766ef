"""The gains, the deep filter and the inverse STFT in torch, for a loss on the output signal."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from aec.stages.postfilter.gains import HEADROOM, gain_exponent, make_gains
from aec.stages.stft import make_inverse_stft
from tools.suppressor.batches import Batch
from tools.suppressor.deep_filter import weighted_sum
from tools.suppressor.examples import DEFAULT_SETTINGS, FRAME
from tools.suppressor.model import Outputs

_LAYOUT = make_gains(DEFAULT_SETTINGS)
_EXPONENT = gain_exponent(DEFAULT_SETTINGS.strength)
# Under a voice, training lowers the exponent by this fraction, and the canceller does not. So it
# attenuates a little more than the loss asks, as real devices leave more echo than simulated ones.
_VOICE_EASING = 0.3


def _band_to_bin_matrix() -> Tensor:
    """(band, bin): `spread_gains` is linear in the gains of the bands."""
    bands = torch.eye(len(_LAYOUT.by_band) - 1)
    bands = torch.cat([bands, bands[:, _LAYOUT.top_bands.astype(int)].mean(1, keepdim=True)], 1)
    lower, upper = (bands[:, places] for places in _LAYOUT.neighbours.astype(int))
    return torch.lerp(lower, upper, torch.tensor(_LAYOUT.upper_weights))


def _synthesis_window(low_latency: bool) -> Tensor:
    """Over the whole analysis window. It also undoes the spectra's shift by half a bin."""
    stft = make_inverse_stft(replace(DEFAULT_SETTINGS, low_latency=low_latency))
    shift = np.exp(1j * np.pi * np.arange(2 * FRAME) / (2 * FRAME))
    return torch.from_numpy((2 * np.roll(stft.window, stft.start) * shift).astype(np.complex64))


_BAND_TO_BIN = _band_to_bin_matrix()
_WINDOWS = torch.stack([_synthesis_window(False), _synthesis_window(True)])


def suppressed(outputs: Outputs, batch: Batch) -> Tensor:
    """The output (clip, sample) without comfort noise, up to the last frame but one."""
    split = batch.denoised
    logits = torch.cat([outputs.gains[:split, :, :, 1], outputs.gains[split:, :, :, 0]])
    exponent = _EXPONENT * (1 - _VOICE_EASING * outputs.voice.detach().sigmoid())
    log_gains = functional.logsigmoid(logits.mT.flatten(2)) + math.log(HEADROOM)
    gains = torch.exp(log_gains.clamp(max=0) * exponent[..., None]) @ _BAND_TO_BIN
    correction = weighted_sum(outputs.taps, batch.error, batch.estimate)
    bins = (batch.error + correction * (1 - gains)) * gains
    pairs = (torch.fft.ifft(bins, 2 * FRAME) * _WINDOWS[batch.low_latency.long(), None]).real
    first_halves, second_halves = pairs.chunk(2, -1)
    return (second_halves[:, :-1] + first_halves[:, 1:]).flatten(1)
