"""The type of the activations in a training step, and how compiled loops read and write it."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import overload
from torch import Tensor

# bfloat16 holds every 8-bit activation exactly, and halves a step's time where the processor has
# it. Elsewhere it is emulated, and slow.
TRAINING_TYPE = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32

compiled = numba.njit(fastmath=True, error_model="numpy")


def as_array(values: Tensor) -> np.ndarray:
    """A view. NumPy has no bfloat16, so that comes as its bits: use `read` and `write`."""
    values = values.detach()
    return (values.view(torch.uint16) if values.dtype == torch.bfloat16 else values).numpy()


def read(array: np.ndarray, index: Any) -> np.float32:
    raise NotImplementedError("only for compiled code")


def write(array: np.ndarray, index: Any, value: np.float32) -> None:
    raise NotImplementedError("only for compiled code")


@overload(read, strict=False)
def _read(array: Any, index: Any) -> Callable[..., Any]:
    if array.dtype == numba.float32:
        return lambda array, index: array[index]
    return lambda array, index: np.uint32(np.uint32(array[index]) << 16).view(np.float32)


@overload(write, strict=False)
def _write(array: Any, index: Any, value: Any) -> Callable[..., Any]:
    def as_float(array: Any, index: Any, value: Any) -> None:
        array[index] = value

    def as_upper_half(array: Any, index: Any, value: Any) -> None:
        array[index] = np.uint32(np.float32(value).view(np.uint32) + 0x8000) >> 16

    return as_float if array.dtype == numba.float32 else as_upper_half
