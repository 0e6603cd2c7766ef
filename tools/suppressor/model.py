"""The suppressor's network in torch, and its export for `aec.stages.postfilter.network`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from aec.kernels.simd import LANES
from aec.stages.postfilter.bands import GROUP_BANDS
from aec.stages.postfilter.features import FEATURE_SET, ROWS
from aec.stages.postfilter.network import TAPS
from tools.suppressor.recurrence import scan

GROUPS = FIGURES = LANES
_HEADS = 2
_TAP_LAYERS = ("echo_taps", "noise_taps")
_SHARED_LAYERS = ("first_gru", "squeeze", "mix", "second_gru", "decode", "gains", *_TAP_LAYERS)


class Sizes(NamedTuple):
    """Units of each layer. All but the LSTM's are for one group of bands."""

    hidden: int = 64
    gru: int = 32
    squeezed: int = 12
    lstm: int = 128
    context: int = 16
    decoded: int = 64


SMALLEST = Sizes(16, 16, 4, 16, 16, 16)


class Outputs(NamedTuple):
    """Each is (frame, clip, ...), and comes before its limiting function."""

    gains: Tensor  # (group, head, band)
    taps: Tensor  # (group, tap, band), for the head that the clip uses
    voice: Tensor


class Model(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes
        hidden, gru, squeezed, lstm, context, decoded = sizes
        self.encode = nn.Linear(ROWS * GROUP_BANDS, hidden, bias=False)
        self.encode_figures = nn.Linear(FIGURES, hidden, bias=False)
        self.group_bias = nn.Parameter(0.1 * torch.randn(GROUPS, hidden))
        self.first_gru = nn.Linear(hidden, 2 * gru)
        self.squeeze = nn.Linear(hidden + gru, squeezed)
        self.lstm = nn.LSTM(squeezed * GROUPS + FIGURES, lstm)
        self.expand = nn.Linear(lstm, context * GROUPS + 1)
        self.mix = nn.Linear(hidden + gru + context, hidden)
        self.second_gru = nn.Linear(hidden, 2 * gru)
        self.decode = nn.Linear(hidden + gru, decoded)
        self.gains = nn.Linear(decoded, _HEADS * GROUP_BANDS)
        self.echo_taps = nn.Linear(decoded, TAPS * GROUP_BANDS)
        self.noise_taps = nn.Linear(decoded, TAPS * GROUP_BANDS)
        with torch.no_grad():  # start by remembering, for times from a frame to a second
            self.lstm.get_parameter("bias_ih_l0")[lstm : 2 * lstm] += torch.linspace(0, 3, lstm)
            for layer in (self.first_gru, self.second_gru):
                layer.bias[:gru] = torch.linspace(-5, 0.5, gru)

    @property
    def state_size(self) -> int:
        return 2 * (GROUPS * self.sizes.gru + self.sizes.lstm)

    def forward(
        self, rows: Tensor, figures: Tensor, state: Tensor, denoised: Tensor
    ) -> tuple[Outputs, Tensor]:
        """The outputs, and the state after the last frame.

        `rows` is (frame, clip, group, row and band) and `figures` (frame, clip, figure).
        `denoised` says which clips take the second head.
        """
        sizes = self.sizes
        first, second, output, cell = state.split([GROUPS * sizes.gru] * 2 + [sizes.lstm] * 2, 1)
        encoded = self.encode(rows).add_(self.encode_figures(figures)[:, :, None] + self.group_bias)
        encoded = encoded.relu_()
        first = scan(self.first_gru(encoded), first.unflatten(1, (GROUPS, -1)))
        local = torch.cat([encoded, first], -1)

        whole = torch.cat([self.squeeze(local).transpose(2, 3).flatten(2), figures], -1)
        before = output[None].contiguous(), cell[None].contiguous()
        whole, (output, cell) = self.lstm(whole, before)
        context, voice = self.expand(whole).split([sizes.context * GROUPS, 1], -1)
        context = context.unflatten(-1, (-1, GROUPS)).transpose(2, 3)

        mixed = _joined(self.mix, local, context).relu_()
        second = scan(self.second_gru(mixed), second.unflatten(1, (GROUPS, -1)))
        decoded = _joined(self.decode, mixed, second).relu_()
        gains = self.gains(decoded).unflatten(-1, (_HEADS, GROUP_BANDS))
        taps = torch.where(
            denoised[:, None, None], self.noise_taps(decoded), self.echo_taps(decoded)
        )
        state = torch.cat([first[-1].flatten(1), second[-1].flatten(1), output[0], cell[0]], 1)
        return Outputs(gains, taps.unflatten(-1, (TAPS, -1)), voice[..., 0]), state.detach()

    def export(self) -> dict[str, np.ndarray]:
        """The arrays of a weights file."""
        named = {name: value.detach() for name, value in self.named_parameters()}
        arrays = {
            "encode": torch.cat([named["encode.weight"], named["encode_figures.weight"]], 1),
            "encode_bias": named["group_bias"].T,
            "lstm_bias": named["lstm.bias_ih_l0"] + named["lstm.bias_hh_l0"],
            "expand_bias": named["expand.bias"],
        }
        for name in _SHARED_LAYERS:
            arrays[name] = named[f"{name}.weight"]
            arrays[f"{name}_bias"] = named[f"{name}.bias"][:, None].expand(-1, GROUPS)
        lstm = torch.cat([named["lstm.weight_ih_l0"], named["lstm.weight_hh_l0"]], 1)
        return {name: array.numpy().copy() for name, array in arrays.items()} | {
            "lstm": lstm.numpy(),
            "expand": named["expand.weight"].numpy().copy(),
            "feature_set": np.array(FEATURE_SET),
        }

    def restore(self, stored: Mapping[str, np.ndarray]) -> None:
        """The reverse of `export`."""
        arrays = {name: torch.from_numpy(array).float() for name, array in stored.items()}
        named = {
            "group_bias": arrays["encode_bias"].T,
            "lstm.bias_ih_l0": arrays["lstm_bias"],
            "lstm.bias_hh_l0": torch.zeros_like(arrays["lstm_bias"]),
            "expand.weight": arrays["expand"],
            "expand.bias": arrays["expand_bias"],
        }
        for name, first, last, width in (
            ("encode", "encode.weight", "encode_figures.weight", FIGURES),
            ("lstm", "lstm.weight_ih_l0", "lstm.weight_hh_l0", self.sizes.lstm),
        ):
            named[first], named[last] = arrays[name].tensor_split([-width], 1)
        for name in _SHARED_LAYERS:
            named[f"{name}.weight"] = arrays[name]
            named[f"{name}.bias"] = arrays[f"{name}_bias"][:, 0]
        self.load_state_dict(named)


def _joined(layer: nn.Linear, first: Tensor, second: Tensor) -> Tensor:
    """`layer` on the two side by side, without copying them together."""
    left, right = layer.weight.split([first.shape[-1], second.shape[-1]], 1)
    summed = torch.addmm(layer.bias, first.flatten(0, -2), left.T)
    return summed.addmm_(second.flatten(0, -2), right.T).unflatten(0, first.shape[:-1])
