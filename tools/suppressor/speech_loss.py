"""How far the output lies from the voice, as the first layers of a speech recogniser hear them."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from transformers import WhisperFeatureExtractor, WhisperModel

from aec.stages.postfilter.gains import HEADROOM, VOICE_EASING, make_gains
from aec.stages.stft import analysis_window
from tools.suppressor import examples
from tools.suppressor.batches import Batch

_WEIGHT = 1.5
_LAYERS = 3  # the rest would double the cost of a step, and need more than a second of context
# Only so many clips of a batch are heard: with the gains that keep the noise, and with the others.
_HEADS = [0, 0, 0, 0, 0, 1, 1]
_NOISE_KEPT = 0.5, 0.0  # by head; a voice hides that the noise under it is halved
_LEVEL = 0.05  # the recogniser's usual RMS
_RANGE_NEPERS = 6 * math.log(10)  # 60 dB under a clip's peak, differences fade out
_TINY = 1e-10


class SpeechLoss:
    def __init__(self, whisper: str) -> None:
        """`whisper` names a model on the Hugging Face hub, or its folder."""
        self._encoder = WhisperModel.from_pretrained(whisper).encoder.eval().requires_grad_(False)
        self._mel = WhisperFeatureExtractor(feature_size=self._encoder.config.num_mel_bins)

    def __call__(self, gain_logits: Tensor, voice_logits: Tensor, batch: Batch) -> Tensor:
        error, near, noise = batch.sounds.float().unbind(1)
        echo_share = (error - near - noise).var(1) / (error.var(1) + _TINY)
        double_talk = (batch.near == examples.VOICE).float().mean(0) * echo_share.clamp(
            0, 0.5
        ) ** 0.3
        heads = torch.tensor(_HEADS)[torch.randperm(len(_HEADS))]
        clips = double_talk.topk(len(heads)).indices
        logits = gain_logits.transpose(2, 3)[:, clips, heads]
        out = suppressed(error[clips], logits, voice_logits[:, clips].detach())
        with torch.no_grad():
            wanted = near[clips] + noise[clips] * torch.tensor(_NOISE_KEPT)[heads, None]
            wanted = wanted[:, : out.shape[1]]
            scale = _LEVEL / wanted.std(1, keepdim=True).clamp(min=1e-3)
            powers = self._log_mel(wanted * scale)
            floor = powers.amax((1, 2), keepdim=True) - _RANGE_NEPERS
            target = self._features(powers, floor)
        miss = self._features(self._log_mel(out * scale), floor) - target
        return _WEIGHT * (miss / (target.std((0, 1)) + 1e-3)).abs().mean()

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


def suppressed(error: Tensor, gain_logits: Tensor, voice_logits: Tensor) -> Tensor:
    """What the canceller makes of `error` (clip, sample), without comfort noise or its last frame.

    The logits are (frame, clip, group, band) and (frame, clip).
    """
    settings = examples.USUAL_SETTINGS
    frame, layout = settings.frame, make_gains(settings)
    exponent = layout.exponent * (1 - VOICE_EASING * voice_logits.sigmoid())
    log_gains = functional.logsigmoid(gain_logits.mT.flatten(2)) + math.log(HEADROOM)
    bands = torch.exp(log_gains.clamp(max=0) * exponent[..., None]).transpose(0, 1)
    bands = torch.cat([bands, bands[..., layout.carried.astype(int)].mean(-1, keepdim=True)], -1)
    lower, upper = (bands[..., places] for places in layout.neighbours.astype(int))
    gains = torch.lerp(lower, upper, torch.tensor(layout.upper_shares))

    turns = np.exp(-1j * np.pi * np.arange(2 * frame) / (2 * frame))
    window = torch.from_numpy((analysis_window(settings) * turns).astype(np.complex64))
    pairs = functional.pad(error, (frame, 0)).unfold(1, 2 * frame, frame)
    spectra = torch.fft.fft(pairs * window)[..., :frame] * gains
    pairs = 2 * (torch.fft.ifft(spectra, 2 * frame) * window.conj()).real
    return (pairs[:, :-1, frame:] + pairs[:, 1:, :frame]).flatten(1)
