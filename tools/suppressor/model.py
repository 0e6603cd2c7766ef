"""The network of `aec.stages.postfilter.network` in torch, with the same 8-bit rounding.

Only the LSTM's output is left unrounded where it feeds back, so that torch's fast LSTM can be used.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from aec.stages.postfilter.bands import GROUP_BANDS
from aec.stages.postfilter.features import FEATURE_SET
from aec.stages.postfilter.network import TAPS
from aec.stages.postfilter.quantisation import LSTM_STEP, STEP
from tools.suppressor.examples import GROUPS, INPUTS, SCALARS
from tools.suppressor.layers import (
    RELU,
    SIGNED,
    Range,
    grouped_layer,
    quantised,
    rounded_signed,
)
from tools.suppressor.precision import TRAINING_TYPE
from tools.suppressor.recurrence import scan

_HEADS = 2  # one keeps the background noise, and one removes it


class Sizes(NamedTuple):
    """Units of each layer. All but the LSTM's are for one group of bands."""

    hidden: int = 64
    gru: int = 32
    squeezed: int = 12
    lstm: int = 128
    context: int = 16
    decoded: int = 64


SMALLEST = Sizes(16, 16, 4, 16, 16, 16)  # that the kernel can run


class Outputs(NamedTuple):
    """Each is (clip, frame, ...), and comes before its sigmoid or other limiting function."""

    gains: Tensor  # (group, head, band)
    taps: Tensor  # (group, tap, band), for the head that the clip uses
    voice: Tensor


class Model(nn.Module):
    """The parameters have the names and shapes of the arrays in a weights file."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes
        hidden, gru, squeezed, lstm, context, decoded = sizes
        shapes = {
            "encode": (hidden, INPUTS),
            "first_gru": (2 * gru, hidden),
            "squeeze": (squeezed, hidden + gru),
            "lstm": (4 * lstm, squeezed * GROUPS + SCALARS + lstm),
            "expand": (context * GROUPS + 1, lstm),
            "mix": (hidden, hidden + gru + context),
            "second_gru": (2 * gru, hidden),
            "decode": (decoded, hidden + gru),
            "gains": (_HEADS * GROUP_BANDS, decoded),
            "echo_taps": (TAPS * GROUP_BANDS, decoded),
            "noise_taps": (TAPS * GROUP_BANDS, decoded),
        }
        self.weights, self.biases = nn.ParameterDict(), nn.ParameterDict()
        for name, (outputs, inputs) in shapes.items():
            self.weights[name] = torch.randn(outputs, inputs) * (0.5 / inputs) ** 0.5
            self.biases[name] = torch.zeros(
                outputs if name in ("lstm", "expand") else (outputs, GROUPS)
            )
        with torch.no_grad():
            self.biases["encode"].normal_(0, 0.1)  # tells the groups apart
            # The recurrent units start with time constants from a frame to a second.
            self.biases["lstm"][lstm : 2 * lstm] = torch.linspace(0, 3, lstm)
            for name in ("first_gru", "second_gru"):
                self.biases[name][:gru] = torch.linspace(-5, 0.5, gru)[:, None]

    @property
    def state_size(self) -> int:
        return 2 * (GROUPS * self.sizes.gru + self.sizes.lstm)

    def forward(self, inputs: Tensor, state: Tensor, denoised: int) -> tuple[Outputs, Tensor]:
        """The outputs, and the recurrent state (clip, value) after the last frame.

        `inputs` is (clip, frame, group, input). The first `denoised` clips take the second head.
        """
        sizes = self.sizes
        inputs = inputs.to(TRAINING_TYPE if torch.is_grad_enabled() else torch.float32)
        first, second, output, cell = state.split([GROUPS * sizes.gru] * 2 + [sizes.lstm] * 2, 1)
        encoded = self._layer("encode", RELU, inputs)
        first_states, first = self._gru("first_gru", encoded, first)

        squeezed = self._layer("squeeze", SIGNED, encoded, first_states)
        all_groups = torch.cat([squeezed.mT.flatten(2), inputs[:, :, 0, -SCALARS:]], -1)
        lstm_outputs, output, cell = self._lstm(all_groups.float(), output, cell)
        expand = quantised(self.weights["expand"], LSTM_STEP)
        expanded = nn.functional.linear(lstm_outputs, expand, self.biases["expand"])
        context, voice = expanded.split([sizes.context * GROUPS, 1], -1)
        context = rounded_signed(context).unflatten(-1, (-1, GROUPS)).mT
        context = context.to(inputs.dtype).contiguous()

        mixed = self._layer("mix", RELU, encoded, first_states, context)
        second_states, second = self._gru("second_gru", mixed, second)
        decoded = self._layer("decode", RELU, mixed, second_states)
        removing, keeping = decoded.split([denoised, len(decoded) - denoised])
        heads = torch.cat([self._head("noise_taps", removing), self._head("echo_taps", keeping)])
        gains, taps = heads.float().unflatten(-1, (-1, GROUP_BANDS)).split([_HEADS, TAPS], 3)
        state = torch.cat([first, second, output, cell], 1).detach()
        return Outputs(gains, taps, voice[..., 0]), state

    def _layer(self, name: str, limits: Range | None, *inputs: Tensor) -> Tensor:
        return grouped_layer(self.weights[name], self.biases[name], limits, *inputs)

    def _gru(self, name: str, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        states, last = scan(self._layer(name, None, inputs), state.unflatten(1, (GROUPS, -1)))
        return states, last.flatten(1)

    def _lstm(self, inputs: Tensor, output: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        widths, bias = [inputs.shape[-1], self.sizes.lstm], self.biases["lstm"]
        steps = np.repeat(np.array([STEP, LSTM_STEP], np.float32), widths)
        matrices = [x.contiguous() for x in quantised(self.weights["lstm"], steps).split(widths, 1)]
        outputs, output, cell = torch.lstm(
            inputs,
            (output[None].contiguous(), cell[None].contiguous()),
            [*matrices, bias, torch.zeros_like(bias)],
            has_biases=True,
            num_layers=1,
            dropout=0.0,
            train=torch.is_grad_enabled(),
            bidirectional=False,
            batch_first=True,
        )
        return outputs, output[0], cell[0]

    def _head(self, taps: str, decoded: Tensor) -> Tensor:
        """The gains and then the taps, from one matrix product."""
        weights, bias = (torch.cat([x["gains"], x[taps]]) for x in (self.weights, self.biases))
        return grouped_layer(weights, bias, None, decoded)

    def export(self) -> dict[str, np.ndarray]:
        """The arrays of a weights file."""
        arrays = {"feature_set": np.array(FEATURE_SET)}
        for name, weights in self.weights.items():
            arrays[name] = weights.detach().numpy().astype(np.float16)
            arrays[f"{name}_bias"] = self.biases[name].detach().numpy().copy()
        return arrays

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> "Model":
        """From the arrays of a weights file of the usual sizes."""
        if stored["feature_set"] != FEATURE_SET:
            raise ValueError(f"the weights were not trained for feature set {FEATURE_SET}")
        model = cls(Sizes())
        named = {f"weights.{name}": stored[name] for name in model.weights}
        named |= {f"biases.{name}": stored[f"{name}_bias"] for name in model.weights}
        model.load_state_dict({name: torch.tensor(array) for name, array in named.items()})
        return model
