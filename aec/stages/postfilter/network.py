"""The suppressor's network, one frame at a time. docs/suppressor.md describes it."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import sigmoid, tanh
from aec.kernels.simd import LANES, load, lower_half, maximum, minimum, splat, store, upper_half
from aec.kernels.state import Array, table, zeros
from aec.stages.postfilter.features import BAND_FEATURES, BANDS

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
# The recurrent part gives each band this many values, and then says whether a near end speaks.
CONTEXTS = 2

_BLOCK = 2 * LANES
# A cell that counted up through an hour of silence would take as long to come back.
_CELL_LIMIT = 50.0


class Dense(NamedTuple):
    weights: Array  # (block of outputs, input, lane): two bfloat16 values a lane
    bias: Array


class Weights(NamedTuple):
    embed: Dense
    gates: Dense  # of the LSTM, over its input and then its last output
    head: Dense
    band_in: Array  # (unit, band feature or context)
    band_bias: Array  # (unit, band)
    band_out: Array  # (unit,)


class Network(NamedTuple):
    weights: Weights
    memory: Array  # the embedding, then the LSTM's output
    cell: Array
    gates: Array
    head: Array
    outputs: Array  # a gain for each band, then the probability of a near-end voice


def pack_weights(stored: Mapping[str, np.ndarray]) -> Weights:
    """Arrange the arrays of a weights file for the kernel."""
    embed, gates, head = (
        _pack_dense(stored[name], stored[f"{name}_bias"]) for name in ("embed", "gates", "head")
    )
    band_layers = (table(stored[name]) for name in ("band_in", "band_bias", "band_out"))
    return Weights(embed, gates, head, *band_layers)


def _pack_dense(bfloat16_bits: np.ndarray, bias: np.ndarray) -> Dense:
    padding = -len(bias) % _BLOCK
    bits = np.pad(bfloat16_bits.astype(np.uint32), [(0, padding), (0, 0)])
    halves = bits.reshape(-1, 2, LANES, bits.shape[1]).transpose(1, 0, 3, 2)
    packed = zeros(*halves.shape[1:])
    packed.view(np.uint32)[...] = halves[0] << 16 | halves[1]
    return Dense(packed, table(np.pad(bias, (0, padding))))


@cache
def shipped_weights() -> Weights:
    """Shared by all cancellers, which only read them."""
    with np.load(WEIGHTS_FILE) as stored:
        return pack_weights(stored)


def make_network(weights: Weights) -> Network:
    units = weights.head.weights.shape[1]
    return Network(
        weights,
        zeros(weights.gates.weights.shape[1]),
        zeros(units),
        zeros(4 * units),
        zeros(weights.head.bias.size),
        zeros(BANDS + LANES),
    )


@routine
def _apply(layer: Dense, inputs: Array, out: Array) -> None:
    for block in range(len(layer.weights)):
        weights, at = layer.weights[block], block * _BLOCK
        # Odd and even inputs have their own sums, so that no addition waits for the last.
        upper, lower = load(layer.bias, at), load(layer.bias, at + LANES)
        odd_upper = odd_lower = splat(0.0)
        for i in range(0, len(weights), 2):
            even, odd = load(weights, (i, 0)), load(weights, (i + 1, 0))
            upper += upper_half(even) * inputs[np.uintp(i)]
            lower += lower_half(even) * inputs[np.uintp(i)]
            odd_upper += upper_half(odd) * inputs[np.uintp(i + 1)]
            odd_lower += lower_half(odd) * inputs[np.uintp(i + 1)]
        store(out, at, upper + odd_upper)
        store(out, at + LANES, lower + odd_lower)


@routine
def run_network(network: Network, features: Array) -> None:
    """Advance by one frame and fill `outputs`."""
    weights, gates, head = network.weights, network.gates, network.head
    units, embedded = network.cell.size, weights.embed.bias.size
    _apply(weights.embed, features, network.memory)
    for i in range(0, embedded, LANES):
        store(network.memory, i, tanh(load(network.memory, i)))
    _apply(weights.gates, network.memory, gates)
    for i in range(0, units, LANES):
        admitted = sigmoid(load(gates, i)) * tanh(load(gates, 2 * units + i))
        cell = sigmoid(load(gates, units + i)) * load(network.cell, i) + admitted
        cell = minimum(maximum(cell, -_CELL_LIMIT), _CELL_LIMIT)
        store(network.cell, i, cell)
        store(network.memory, embedded + i, sigmoid(load(gates, 3 * units + i)) * tanh(cell))
    _apply(weights.head, network.memory[embedded:], head)

    # One small network, shared by the bands, weighs each band's own features against its context.
    for band in range(0, BANDS, LANES):
        logit = load(head, band)
        for unit in range(len(weights.band_out)):
            taps, summed = weights.band_in[unit], load(weights.band_bias, (unit, band))
            for row in range(BAND_FEATURES):
                summed += load(features, row * BANDS + band) * taps[row]
            for row in range(CONTEXTS):
                summed += load(head, row * BANDS + band) * taps[BAND_FEATURES + row]
            logit += maximum(summed, 0.0) * weights.band_out[unit]
        store(network.outputs, band, sigmoid(logit))
    store(network.outputs, BANDS, sigmoid(load(head, CONTEXTS * BANDS)))
