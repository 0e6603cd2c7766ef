"""The suppressor's network in torch, and its export for `aec.stages.postfilter.network`."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from aec.stages.postfilter.features import BAND_FEATURES, BANDS, FEATURES
from aec.stages.postfilter.network import CONTEXTS

EMBEDDING = 128
UNITS = 160
BAND_UNITS = 16


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(FEATURES, EMBEDDING)
        self.lstm = nn.LSTM(EMBEDDING, UNITS, batch_first=True)
        self.head = nn.Linear(UNITS, CONTEXTS * BANDS + 1)
        self.band_in = nn.Linear(BAND_FEATURES + CONTEXTS, BAND_UNITS, bias=False)
        self.band_bias = nn.Parameter(torch.zeros(BANDS, BAND_UNITS))
        self.band_out = nn.Linear(BAND_UNITS, 1, bias=False)
        with torch.no_grad():
            self.lstm.get_parameter("bias_ih_l0")[UNITS : 2 * UNITS] += 1  # start by remembering

    def forward(
        self, features: Tensor, state: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """From (clip, frame, feature): logits of the gains and of a near-end voice, and state."""
        recurrent, state = self.lstm(torch.tanh(self.embed(features)), state)
        head = self.head(recurrent)
        rows = torch.cat(
            [features[..., : BAND_FEATURES * BANDS].to(head.dtype), head[..., :-1]], -1
        )
        by_band = rows.unflatten(-1, (-1, BANDS)).transpose(-1, -2).contiguous()
        hidden = torch.relu_(self.band_in(by_band) + self.band_bias.to(head.dtype))
        gains = head[..., :BANDS] + self.band_out(hidden).squeeze(-1)
        assert state is not None
        return gains.float(), head[..., -1].float(), state

    def export(self, path: Path) -> None:
        named = {name: value.detach() for name, value in self.named_parameters()}
        gates = torch.cat([named["lstm.weight_ih_l0"], named["lstm.weight_hh_l0"]], 1)
        np.savez(
            path,
            embed=_bfloat16_bits(named["embed.weight"]),
            embed_bias=named["embed.bias"].numpy(),
            gates=_bfloat16_bits(gates),
            gates_bias=(named["lstm.bias_ih_l0"] + named["lstm.bias_hh_l0"]).numpy(),
            head=_bfloat16_bits(named["head.weight"]),
            head_bias=named["head.bias"].numpy(),
            band_in=named["band_in.weight"].numpy(),
            band_bias=named["band_bias"].T.numpy(),
            band_out=named["band_out.weight"][0].numpy(),
        )


def _bfloat16_bits(weights: Tensor) -> np.ndarray:
    return weights.bfloat16().view(torch.int16).numpy().view(np.uint16)
