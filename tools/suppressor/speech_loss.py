"""The distance from the output to the clean voice, in the features of a speech recogniser."""

import math

import torch
from torch import Tensor
from torch.nn import functional
from transformers import WhisperFeatureExtractor, WhisperModel

_LAYERS = 3  # the rest would double the cost of a step, and need more than a second of context
_LEVEL = 0.05  # the RMS of typical input to the recogniser
_LOG_POWER_RANGE = 6 * math.log(10)  # a soft floor lies 60 dB under a clip's peak
_TINY = 1e-10


class SpeechLoss:
    def __init__(self, whisper: str) -> None:
        """`whisper` names a model on the Hugging Face hub, or its folder."""
        self._encoder = WhisperModel.from_pretrained(whisper).encoder.eval().requires_grad_(False)
        self._mel = WhisperFeatureExtractor(feature_size=self._encoder.config.num_mel_bins)

    def __call__(self, out: Tensor, wanted: Tensor) -> Tensor:
        """Both are (clip, sample)."""
        with torch.no_grad():
            scale = _LEVEL / wanted.std(1, keepdim=True).clamp(min=1e-3)
            powers = self._log_mel(wanted * scale)
            floor = powers.amax((1, 2), keepdim=True) - _LOG_POWER_RANGE
            target = self._features(powers, floor)
        difference = self._features(self._log_mel(out * scale), floor) - target
        return (difference / (target.std((0, 1)) + 1e-3)).abs().mean()

    def _log_mel(self, sound: Tensor) -> Tensor:
        size, hop = self._mel.n_fft, self._mel.hop_length
        bins = torch.stft(sound, size, hop, window=torch.hann_window(size), return_complex=True)
        filters = torch.from_numpy(self._mel.mel_filters.T).float()
        return torch.log(filters @ (bins.real**2 + bins.imag**2) + _TINY)

    def _features(self, powers: Tensor, floor: Tensor) -> Tensor:
        """The encoder's own `forward` takes nothing shorter than 30 s."""
        encoder, scaled = self._encoder, torch.logaddexp(powers, floor) / (4 * math.log(10)) + 1
        hidden = functional.gelu(encoder.conv2(functional.gelu(encoder.conv1(scaled)))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers[:_LAYERS]:
            hidden = layer(hidden, None)
        return hidden
