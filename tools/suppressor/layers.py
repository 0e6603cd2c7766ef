"""Layers that round their weights and outputs as `aec.stages.postfilter.quantisation` does.

The gradient passes straight through rounding, and stops where a value is clipped. The element-wise
work of a layer is one compiled pass each way, where torch would make five over main memory.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from aec.stages.postfilter.quantisation import (
    RELU_ZERO_POINT,
    SIGNED_ZERO_POINT,
    STEP,
    quantise_weights,
)
from tools.suppressor.precision import as_array, compiled, read, write

_STEP, _CODES_PER_UNIT = np.float32(STEP), np.float32(1 / STEP)


class Range(NamedTuple):
    """The values that an 8-bit activation can take."""

    low: np.float32
    high: np.float32


RELU, SIGNED = (
    Range(np.float32(-zero_point * STEP), np.float32((255 - zero_point) * STEP))
    for zero_point in (RELU_ZERO_POINT, SIGNED_ZERO_POINT)
)


def quantised(weights: Tensor, input_steps: np.ndarray | float = STEP) -> Tensor:
    """`weights` as the kernel holds them. `input_steps` is the step of each input's codes."""
    codes, scales = quantise_weights(weights.detach().numpy() * input_steps)
    rounded = torch.from_numpy((codes * scales[:, None] / input_steps).astype(np.float32))
    return weights + (rounded - weights.detach())


def grouped_layer(weights: Tensor, bias: Tensor, limits: Range | None, *inputs: Tensor) -> Tensor:
    """A linear layer on the concatenation of `inputs`, each (clip, frame, group, unit).

    `bias` is (output, group). With `limits`, the output is an 8-bit activation in that range.
    """
    return _GroupedLayer.apply(
        quantised(weights).to(inputs[0].dtype), bias.T.contiguous(), limits, *inputs
    )


def rounded_signed(values: Tensor) -> Tensor:
    clipped = values.clamp(*map(float, SIGNED))
    return clipped + ((clipped / STEP).round() * STEP - clipped).detach()


@compiled
def rounded(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    return np.rint(min(max(value, low), high) * _CODES_PER_UNIT) * _STEP


@compiled
def _activate(sums: np.ndarray, bias: np.ndarray, low: np.float32, high: np.float32) -> None:
    for frame in range(len(sums)):
        row = sums[frame]
        for i in range(len(bias)):
            write(row, i, rounded(read(row, i) + bias[i], low, high))


@compiled
def _activation_gradient(
    out: np.ndarray, out_grad: np.ndarray, low: np.float32, high: np.float32, sums_grad: np.ndarray
) -> np.ndarray:
    """Fill `sums_grad`, and return the gradient of the bias."""
    bias_grad = np.zeros(out.shape[1], np.float32)
    for frame in range(len(out)):
        values, incoming, passed = out[frame], out_grad[frame], sums_grad[frame]
        for i in range(len(bias_grad)):
            value = read(values, i)
            grad = read(incoming, i) * np.float32((value > low) & (value < high))
            write(passed, i, grad)
            bias_grad[i] += grad
    return bias_grad


class _GroupedLayer(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, weights: Tensor, bias: Tensor, limits: Range | None, *inputs: Tensor
    ) -> Tensor:
        out = weights.new_empty(*inputs[0].shape[:-1], len(weights))
        blocks = weights.split([x.shape[-1] for x in inputs], 1)
        for index, (x, block) in enumerate(zip(inputs, blocks, strict=True)):
            out.flatten(0, 2).addmm_(x.flatten(0, 2), block.T, beta=min(index, 1))
        if limits:
            _activate(_by_frame(out), bias.detach().flatten().numpy(), *limits)
        else:
            out += bias.to(out.dtype)
        context.limits = limits
        context.save_for_backward(weights, out, *inputs)
        return out

    @staticmethod
    def backward(context: Any, *out_grads: Tensor) -> tuple[Tensor | None, ...]:
        weights, out, *inputs = context.saved_tensors
        grad = out_grads[0].contiguous()
        if context.limits:
            (low, high), incoming, grad = context.limits, _by_frame(grad), torch.empty_like(grad)
            summed = _activation_gradient(_by_frame(out), incoming, low, high, _by_frame(grad))
            bias_grad = torch.from_numpy(summed).view(out.shape[2:])
        else:
            frames = grad.flatten(0, 1).flatten(1)
            bias_grad = (frames.new_ones(len(frames)) @ frames).view(out.shape[2:]).float()
        weights_grad = torch.cat([grad.flatten(0, 2).T @ x.flatten(0, 2) for x in inputs], 1)
        blocks = weights.split([x.shape[-1] for x in inputs], 1)
        needed = context.needs_input_grad[3:]
        input_grads = [grad @ w if need else None for w, need in zip(blocks, needed, strict=True)]
        return weights_grad, bias_grad, None, *input_grads


def _by_frame(values: Tensor) -> np.ndarray:
    """A view with one row for each frame of each clip."""
    return as_array(values.view(values.shape[:2].numel(), -1))
