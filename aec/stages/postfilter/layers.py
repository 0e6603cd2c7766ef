"""The network's two kinds of linear layer, in the number format of `quantisation`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aec.kernels import processor
from aec.kernels.jit import routine
from aec.kernels.simd import (
    BLOCK_ORDER,
    LANES,
    Vector,
    bits_of,
    dot_bytes,
    load,
    load_block,
    maximum,
    minimum,
    pack_codes,
    splat_block,
    store,
    store_codes,
)
from aec.kernels.state import Array, constant, zeros
from aec.stages.postfilter.quantisation import STEP, quantise_weights

Codes = NDArray[np.uint8]

_BLOCK = len(BLOCK_ORDER)  # inputs that one `dot_bytes` takes
_BLOCK_BYTES = _BLOCK * LANES
# Outputs of a grouped layer, and vectors of a dense one, that share each load of the inputs.
_TILE = 4
# Adding this rounds a float32 to a whole number, and leaves that number in its lowest bits.
_ROUNDER = float(1 << 23)


class GroupedLinear(NamedTuple):
    """A layer with the same weights for every group of bands. A vector holds a unit's 16 groups."""

    weights: NDArray[np.int8]  # (tile, block of inputs, output and input)
    bias: NDArray[np.int32]  # (output, group), in units of `scales`
    scales: Array  # (output,)


class Linear(NamedTuple):
    weights: NDArray[np.int8]  # (tile, block of inputs, vector of outputs and its block)
    bias: NDArray[np.int32]  # (output,), in units of `scales`
    scales: Array  # (output,)


def make_grouped_linear(
    weights: np.ndarray, bias: np.ndarray, zero_points: ArrayLike
) -> GroupedLinear:
    """`weights` are (output, input), `bias` is (output, group), and `zero_points` are by input."""
    assert len(weights) % _TILE == 0 and bias.shape == (len(weights), LANES)
    blocks, offsets, scales = _quantised(weights * np.float32(STEP), bias.T, zero_points)
    tiles = blocks.reshape(-1, _TILE, *blocks.shape[1:]).swapaxes(1, 2)
    packed = constant(tiles.reshape(*tiles.shape[:2], -1), np.int8)
    return GroupedLinear(packed, constant(offsets.T, np.int32), constant(scales))


def make_linear(
    weights: np.ndarray, bias: np.ndarray, zero_points: ArrayLike, steps: ArrayLike
) -> Linear:
    """`weights` are (output, input). The outputs are padded with zeros to whole tiles."""
    padding = -len(bias) % (_TILE * LANES)
    padded = np.pad(weights * np.asarray(steps, np.float32), [(0, padding), (0, 0)])
    blocks, offsets, scales = _quantised(padded, np.pad(bias, (0, padding)), zero_points)
    words = blocks.view(np.int32).reshape(-1, _TILE, LANES, blocks.shape[1], _BLOCK // 4)
    tiles = np.ascontiguousarray(words.transpose(0, 3, 1, 4, 2)).view(np.int8)
    packed = constant(tiles.reshape(*tiles.shape[:2], -1), np.int8)
    return Linear(packed, constant(offsets, np.int32), constant(scales))


def _quantised(
    weights: np.ndarray, bias: np.ndarray, zero_points: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights as (output, block, input), the bias with the zero points folded in, and scales."""
    if weights.shape[1] % _BLOCK:
        raise ValueError(f"a layer needs a multiple of {_BLOCK} inputs, not {weights.shape[1]}")
    integers, scales = quantise_weights(weights)
    stored_zeros = np.asarray(zero_points, np.int32) - 128 * processor.signed_codes()
    offsets = np.rint(bias / scales).astype(np.int32) - (integers * stored_zeros).sum(axis=1)
    blocks = integers.reshape(len(weights), -1, _BLOCK)
    return np.ascontiguousarray(blocks[..., BLOCK_ORDER]), offsets, scales


def make_grouped_codes(units: int) -> Codes:
    """Space for the inputs of a grouped layer."""
    assert units % _BLOCK == 0
    return zeros(units // _BLOCK, _BLOCK_BYTES, dtype=np.uint8)


@routine
def _rounded(values: Vector, step: float, zero_point: int) -> Vector:
    """The codes of `values`, in the lowest byte of each lane. Clipping at code 0 is the ReLU."""
    shifted = values * (1.0 / step) + (_ROUNDER + zero_point)
    return minimum(maximum(shifted, _ROUNDER), _ROUNDER + 255)


@routine
def quantise_grouped(values: Array, zero_point: int, codes: Codes) -> None:
    """Fill `codes` from the first rows of `values`, which are (unit, group)."""
    for block in range(len(codes)):
        for word in range(_BLOCK // 4):
            unit = block * _BLOCK + 2 * word  # see BLOCK_ORDER
            packed = pack_codes(
                _rounded(load(values, (unit, 0)), STEP, zero_point),
                _rounded(load(values, (unit + 1, 0)), STEP, zero_point),
                _rounded(load(values, (unit + 8, 0)), STEP, zero_point),
                _rounded(load(values, (unit + 9, 0)), STEP, zero_point),
            )
            store(codes, (block, 4 * LANES * word), packed)


@routine
def quantise(values: Array, step: float, zero_point: int, codes: Codes) -> None:
    """Put all `values` at the start of `codes`, the inputs of a `Linear`."""
    for i in range(0, values.size, LANES):
        store_codes(codes, i, _rounded(load(values, i), step, zero_point))


@routine
def grouped_linear(layer: GroupedLinear, codes: Codes, out: Array) -> None:
    """Apply `layer` to the first blocks of `codes`, and fill the first rows of `out`."""
    weights, bias, scales = layer.weights, layer.bias, layer.scales
    for tile in range(len(weights)):
        unit = tile * _TILE
        a, b = load(bias, (unit, 0)), load(bias, (unit + 1, 0))
        c, d = load(bias, (unit + 2, 0)), load(bias, (unit + 3, 0))
        for block in range(weights.shape[1]):
            inputs = load_block(codes, (block, 0))
            a = dot_bytes(a, inputs, splat_block(weights, (tile, block, 0)))
            b = dot_bytes(b, inputs, splat_block(weights, (tile, block, _BLOCK)))
            c = dot_bytes(c, inputs, splat_block(weights, (tile, block, 2 * _BLOCK)))
            d = dot_bytes(d, inputs, splat_block(weights, (tile, block, 3 * _BLOCK)))
        store(out, (unit, 0), bits_of(a) * scales[unit])
        store(out, (unit + 1, 0), bits_of(b) * scales[unit + 1])
        store(out, (unit + 2, 0), bits_of(c) * scales[unit + 2])
        store(out, (unit + 3, 0), bits_of(d) * scales[unit + 3])


@routine
def linear(layer: Linear, codes: Codes, out: Array) -> None:
    weights, bias, scales = layer.weights, layer.bias, layer.scales
    for tile in range(len(weights)):
        unit = tile * _TILE * LANES
        a, b = load(bias, unit), load(bias, unit + LANES)
        c, d = load(bias, unit + 2 * LANES), load(bias, unit + 3 * LANES)
        for block in range(weights.shape[1]):
            inputs = splat_block(codes, block * _BLOCK)
            a = dot_bytes(a, inputs, load_block(weights, (tile, block, 0)))
            b = dot_bytes(b, inputs, load_block(weights, (tile, block, _BLOCK_BYTES)))
            c = dot_bytes(c, inputs, load_block(weights, (tile, block, 2 * _BLOCK_BYTES)))
            d = dot_bytes(d, inputs, load_block(weights, (tile, block, 3 * _BLOCK_BYTES)))
        for sums in (a, b, c, d):
            store(out, unit, bits_of(sums) * load(scales, unit))
            unit += LANES
