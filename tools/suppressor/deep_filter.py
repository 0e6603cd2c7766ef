"""The weighted sum of `aec.stages.postfilter.deep_filter`, and its gradient for the taps."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from aec.stages.postfilter.deep_filter import make_deep_filter
from aec.stages.postfilter.network import TAP_LIMIT, TAPS
from tools.suppressor.examples import DEEP_FILTER_BINS, DEFAULT_SETTINGS, GROUPS
from tools.suppressor.precision import compiled

# For each bin, the band within its group, and the group.
_BAND, _GROUP = np.divmod(make_deep_filter(DEFAULT_SETTINGS).places.astype(np.int64), GROUPS)
_ONE, _TINY, _TAP_LIMIT = np.float32(1), np.float32(1e-9), np.float32(TAP_LIMIT)
_ZERO, _J = np.complex64(0), np.complex64(1j)


@compiled
def _fill_sources(error: np.ndarray, estimate: np.ndarray, t: int, sources: np.ndarray) -> None:
    """What each tap multiplies in frame `t` of one clip: (bin, tap), in the kernel's order."""
    for k in range(DEEP_FILTER_BINS):
        e, y = error[t, k], estimate[t, k]
        error_power, estimate_power = (e * e.conjugate()).real, (y * y.conjugate()).real
        y *= np.float32(math.sqrt(error_power / (error_power + estimate_power + _TINY)))
        # Earlier frames are advanced in phase as a steady tone would be: by ±j a frame.
        last = error[t - 1, k] * (-_J if k % 2 else _J) if t > 0 else _ZERO
        before_last = -error[t - 2, k] if t > 1 else _ZERO
        row = sources[k]
        row[0], row[1], row[2], row[3] = y, _J * y, last, _J * last
        row[4], row[5] = before_last, _J * before_last
        row[6] = error[t, k - 1] if k > 0 else _ZERO
        row[7] = error[t, k + 1] if k + 1 < DEEP_FILTER_BINS else _ZERO


@compiled
def _forward(drives: np.ndarray, error: np.ndarray, estimate: np.ndarray, out: np.ndarray) -> None:
    sources = np.empty((DEEP_FILTER_BINS, TAPS), np.complex64)
    for clip in range(len(out)):
        for t in range(out.shape[1]):
            _fill_sources(error[clip], estimate[clip], t, sources)
            for k in range(DEEP_FILTER_BINS):
                real = imag = np.float32(0)
                for tap in range(TAPS):
                    drive = drives[clip, t, _GROUP[k], tap, _BAND[k]]
                    weight = _TAP_LIMIT * drive / math.sqrt(_ONE + drive * drive)
                    real += sources[k, tap].real * weight
                    imag += sources[k, tap].imag * weight
                out[clip, t, k] = complex(real, imag)


@compiled
def _backward(
    drives: np.ndarray,
    error: np.ndarray,
    estimate: np.ndarray,
    out_grad: np.ndarray,
    drives_grad: np.ndarray,
) -> None:
    sources = np.empty((DEEP_FILTER_BINS, TAPS), np.complex64)
    for clip in range(len(out_grad)):
        for t in range(out_grad.shape[1]):
            _fill_sources(error[clip], estimate[clip], t, sources)
            for k in range(DEEP_FILTER_BINS):
                grad = out_grad[clip, t, k]
                for tap in range(TAPS):
                    index, source = (clip, t, _GROUP[k], tap, _BAND[k]), sources[k, tap]
                    root = _ONE / math.sqrt(_ONE + drives[index] * drives[index])
                    weight_grad = source.real * grad.real + source.imag * grad.imag
                    drives_grad[index] += weight_grad * _TAP_LIMIT * root * root * root


class _WeightedSum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, drives: Tensor, error: Tensor, estimate: Tensor) -> Tensor:
        out = torch.zeros_like(error)
        _forward(drives.detach().numpy(), error.numpy(), estimate.numpy(), out.numpy())
        context.save_for_backward(drives, error, estimate)
        return out

    @staticmethod
    def backward(context: Any, *out_grads: Tensor) -> tuple[Tensor, None, None]:
        drives_grad = torch.zeros(context.saved_tensors[0].shape)
        arrays = (*context.saved_tensors, out_grads[0].resolve_conj().contiguous(), drives_grad)
        _backward(*(array.detach().numpy() for array in arrays))
        return drives_grad, None, None


def weighted_sum(drives: Tensor, error: Tensor, estimate: Tensor) -> Tensor:
    """A spectrum like `error` (clip, frame, bin). `drives` is `Outputs.taps`."""
    return _WeightedSum.apply(drives, error, estimate)
