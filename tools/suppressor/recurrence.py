"""The recurrence of a minimal GRU, and its gradient. Compiled, as torch would loop in Python."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tools.suppressor.layers import SIGNED, rounded
from tools.suppressor.precision import as_array, compiled, read, write

_HALF, _ONE = np.float32(0.5), np.float32(1)
_LOW, _HIGH = SIGNED


@compiled
def _forward(drives: np.ndarray, state: np.ndarray, earlier: np.ndarray, out: np.ndarray) -> None:
    """`state` runs from the initial one to the last. `earlier` gets it before each frame."""
    clips, frames, groups, units = out.shape
    for clip in range(clips):
        for t in range(frames):
            for group in range(groups):
                for i in range(units):
                    at, old = (clip, t, group, i), state[clip, group, i]
                    drive = read(drives, at)
                    candidate = read(drives, (clip, t, group, np.uintp(units + i)))
                    gate = _HALF + _HALF * drive / math.sqrt(_ONE + drive * drive)
                    state[clip, group, i] = new = old + gate * (candidate - old)
                    write(earlier, at, old)
                    write(out, at, rounded(new, _LOW, _HIGH))


@compiled
def _backward(
    drives: np.ndarray, earlier: np.ndarray, out_grad: np.ndarray, drives_grad: np.ndarray
) -> None:
    clips, frames, groups, units = earlier.shape
    for clip in range(clips):
        state_grad = np.zeros((groups, units), np.float32)
        candidates_grad = np.zeros(units, np.float32)
        for t in range(frames - 1, -1, -1):
            for group in range(groups):
                for i in range(units):
                    at = (clip, t, group, i)
                    drive, old = read(drives, at), read(earlier, at)
                    change = read(drives, (clip, t, group, np.uintp(units + i))) - old
                    root = _ONE / math.sqrt(_ONE + drive * drive)
                    gate = _HALF + _HALF * drive * root
                    new = old + gate * change
                    passed = np.float32((new > _LOW) & (new < _HIGH))
                    grad = state_grad[group, i] + read(out_grad, at) * passed
                    write(drives_grad, at, grad * change * _HALF * root * root * root)
                    candidates_grad[i], state_grad[group, i] = grad * gate, grad - grad * gate
                # In the loop above, a second write to that array would prevent vectorising.
                for i in range(units):
                    write(drives_grad, (clip, t, group, np.uintp(units + i)), candidates_grad[i])


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, drives: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
        earlier, out = (drives.new_empty(*drives.shape[:-1], initial.shape[-1]) for _ in range(2))
        state = initial.clone()
        _forward(*map(as_array, (drives, state, earlier, out)))
        context.save_for_backward(drives, earlier)
        context.mark_non_differentiable(state)
        return out, state

    @staticmethod
    def backward(context: Any, *out_grads: Tensor) -> tuple[Tensor, None]:
        drives_grad = torch.empty_like(context.saved_tensors[0])
        _backward(*map(as_array, (*context.saved_tensors, out_grads[0].contiguous(), drives_grad)))
        return drives_grad, None


def scan(drives: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """The states (clip, frame, group, unit) as 8-bit activations, and the last one unrounded.

    `drives` holds the gates' pre-activations and then the candidates.
    """
    return _Scan.apply(drives.contiguous(), initial.contiguous())
