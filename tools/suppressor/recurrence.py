"""The scan of a minimal GRU, with its gradient. Compiled, as torch would loop in Python."""

import math
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

_compiled = numba.njit(fastmath=True, error_model="numpy")
_HALF, _ONE = np.float32(0.5), np.float32(1)


@_compiled
def _forward(drives: np.ndarray, first: np.ndarray, states: np.ndarray) -> None:
    frames, rows, units = states.shape
    for t in range(frames):
        before = states[t - 1] if t else first
        for row in range(rows):
            gates, news = drives[t, row, :units], drives[t, row, units:]
            old, new = before[row], states[t, row]
            for i in range(units):
                gate = _HALF + _HALF * gates[i] / math.sqrt(_ONE + gates[i] * gates[i])
                new[i] = old[i] + gate * (news[i] - old[i])


@_compiled
def _backward(
    drives: np.ndarray, first: np.ndarray, states: np.ndarray, pulls: np.ndarray, out: np.ndarray
) -> None:
    frames, rows, units = states.shape
    carried = np.zeros_like(first)
    for t in range(frames - 1, -1, -1):
        before = states[t - 1] if t else first
        for row in range(rows):
            gates, news = drives[t, row, :units], drives[t, row, units:]
            to_gates, to_news = out[t, row, :units], out[t, row, units:]
            old, carry, direct = before[row], carried[row], pulls[t, row]
            for i in range(units):
                root = _ONE / math.sqrt(_ONE + gates[i] * gates[i])
                gate, pull = _HALF + _HALF * gates[i] * root, direct[i] + carry[i]
                to_gates[i] = pull * (news[i] - old[i]) * _HALF * root * root * root
                to_news[i] = pull * gate
                carry[i] = pull - pull * gate


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, drives: Tensor, first: Tensor) -> Tensor:
        states = drives.new_empty(len(drives), *first.shape)
        _forward(drives.detach().numpy(), first.numpy(), states.numpy())
        context.save_for_backward(drives, first, states)
        return states

    @staticmethod
    def backward(context: Any, *pulls: Tensor) -> tuple[Tensor, None]:
        out = torch.empty_like(context.saved_tensors[0])
        arrays = (*context.saved_tensors, pulls[0].contiguous(), out)
        _backward(*(array.detach().numpy() for array in arrays))
        return out, None


def scan(drives: Tensor, first: Tensor) -> Tensor:
    """States (frame, clip, group, unit) from the gates' and then the candidates' drives."""
    states = _Scan.apply(drives.flatten(1, 2), first.flatten(0, 1).contiguous())
    return states.unflatten(1, first.shape[:2])
