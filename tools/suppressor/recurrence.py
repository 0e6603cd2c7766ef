"""The recurrence of a minimal GRU, and its gradient. Compiled, as torch would loop in Python."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tools.suppressor.layers import SIGNED, compiled, rounded

_HALF, _ONE = np.float32(0.5), np.float32(1)
_LOW, _HIGH = SIGNED


@compiled
def _forward(drives: np.ndarray, initial: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    clips, frames, groups, units = states.shape
    for clip in range(clips):
        for t in range(frames):
            previous = states[clip, t - 1] if t else initial[clip]
            for group in range(groups):
                gates, candidates = drives[clip, t, group, :units], drives[clip, t, group, units:]
                old, new, codes = previous[group], states[clip, t, group], out[clip, t, group]
                for i in range(units):
                    gate = _HALF + _HALF * gates[i] / math.sqrt(_ONE + gates[i] * gates[i])
                    new[i] = old[i] + gate * (candidates[i] - old[i])
                for i in range(units):
                    codes[i] = rounded(new[i], _LOW, _HIGH)


@compiled
def _backward(
    drives: np.ndarray,
    initial: np.ndarray,
    states: np.ndarray,
    out_grad: np.ndarray,
    drives_grad: np.ndarray,
) -> None:
    clips, frames, groups, units = states.shape
    for clip in range(clips):
        state_grad = np.zeros((groups, units), np.float32)
        for t in range(frames - 1, -1, -1):
            previous = states[clip, t - 1] if t else initial[clip]
            for group in range(groups):
                gates, candidates = drives[clip, t, group, :units], drives[clip, t, group, units:]
                gates_grad = drives_grad[clip, t, group, :units]
                candidates_grad = drives_grad[clip, t, group, units:]
                old, new = previous[group], states[clip, t, group]
                grad, incoming = state_grad[group], out_grad[clip, t, group]
                for i in range(units):
                    grad[i] += incoming[i] * np.float32((new[i] > _LOW) & (new[i] < _HIGH))
                for i in range(units):
                    root = _ONE / math.sqrt(_ONE + gates[i] * gates[i])
                    gate, total = _HALF + _HALF * gates[i] * root, grad[i]
                    gates_grad[i] = total * (candidates[i] - old[i]) * _HALF * root * root * root
                    candidates_grad[i] = total * gate
                    grad[i] = total - total * gate


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, drives: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
        states, out = (drives.new_empty(*drives.shape[:-1], initial.shape[-1]) for _ in range(2))
        _forward(drives.detach().numpy(), initial.numpy(), states.numpy(), out.numpy())
        context.save_for_backward(drives, initial, states)
        context.mark_non_differentiable(last := states[:, -1].clone())
        return out, last

    @staticmethod
    def backward(context: Any, *out_grads: Tensor) -> tuple[Tensor, None]:
        drives_grad = torch.empty_like(context.saved_tensors[0])
        arrays = (*context.saved_tensors, out_grads[0].contiguous(), drives_grad)
        _backward(*(array.detach().numpy() for array in arrays))
        return drives_grad, None


def scan(drives: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """The states (clip, frame, group, unit) as 8-bit activations, and the last one unrounded.

    `drives` holds the gates' pre-activations and then the candidates.
    """
    return _Scan.apply(drives.contiguous(), initial.contiguous())
