"""The suppressor's network, one frame at a time. docs/suppressor.md describes it."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, sigmoid, tanh
from aec.kernels.simd import (
    LANES,
    flat,
    load,
    lower_half,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    upper_half,
)
from aec.kernels.state import Array, constant, zeros
from aec.stages.postfilter.bands import BANDS
from aec.stages.postfilter.features import FEATURE_SET, FEATURES

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
# The outputs: a row of gains that keep the room's noise, a row that remove it too, and the
# probability of a near-end voice.
ECHO_GAINS, NOISE_GAINS, VOICE = 0, BANDS, 2 * BANDS
# Rows of taps for the deep filter. It scales them by g (1 - g), which is a quarter at most.
TAPS, TAP_LIMIT = 8, 3.0

_BLOCK = 2 * LANES  # outputs of a dense layer that are summed together
_UNITS = 4  # the same for a shared layer
_FEATURE_ROWS = FEATURES // LANES - 1
# A cell that counted up through an hour of silence would take as long to come back.
_CELL_LIMIT = 50.0


class Shared(NamedTuple):
    """A layer with the same weights for every group of bands. A vector holds a unit's 16 groups."""

    weights: Array  # (block of outputs, input, output)
    bias: Array  # (output, group)


class Dense(NamedTuple):
    weights: Array  # (block of outputs, input, lane): two bfloat16 values a lane
    bias: Array


class Weights(NamedTuple):
    encode: Shared
    first_gru: Shared
    squeeze: Shared
    mix: Shared
    second_gru: Shared
    decode: Shared
    gains: Shared
    echo_taps: Shared
    noise_taps: Shared
    lstm: Dense  # over its input and then its last output
    expand: Dense


class Network(NamedTuple):
    weights: Weights
    inputs: Array  # (row, group): the features, with each single figure repeated along a row
    first: Array  # the encoding, the first GRU's state, and the context from the LSTM
    second: Array  # their mix, and the second GRU's state
    scratch: Array
    memory: Array  # the LSTM's input, then its output
    cell: Array
    gates: Array
    outputs: Array
    taps: Array  # TAPS rows of bands, to go with the gains that are in use
    denoise: bool


def pack_weights(stored: Mapping[str, np.ndarray]) -> Weights:
    """Arrange the arrays of a weights file for the kernel."""
    if stored["feature_set"] != FEATURE_SET:
        raise ValueError(f"the weights were not trained for feature set {FEATURE_SET}")
    shared, dense = Weights._fields[:-2], Weights._fields[-2:]
    layers = {name: _pack_shared(stored[name], stored[f"{name}_bias"]) for name in shared}
    whole = {name: _pack_dense(stored[name], stored[f"{name}_bias"]) for name in dense}
    return Weights(**layers, **whole)  # type: ignore[arg-type]


def _pack_shared(weights: np.ndarray, bias: np.ndarray) -> Shared:
    blocks = weights.reshape(-1, _UNITS, weights.shape[1]).transpose(0, 2, 1)
    return Shared(constant(blocks), constant(bias))


def _pack_dense(bfloat16_bits: np.ndarray, bias: np.ndarray) -> Dense:
    padding = -len(bias) % _BLOCK
    bits = np.pad(bfloat16_bits.astype(np.uint32), [(0, padding), (0, 0)])
    halves = bits.reshape(-1, 2, LANES, bits.shape[1]).transpose(1, 0, 3, 2)
    packed = constant(halves[0] << 16 | halves[1], np.uint32).view(np.float32)
    return Dense(packed, constant(np.pad(bias, (0, padding))))


@cache
def shipped_weights() -> Weights:
    with np.load(WEIGHTS_FILE) as stored:
        return pack_weights(stored)


def make_network(weights: Weights, denoise: bool) -> Network:
    gates = len(weights.lstm.bias)
    return Network(
        weights,
        zeros(_FEATURE_ROWS + LANES, LANES),
        zeros(weights.mix.weights.shape[1], LANES),
        zeros(weights.decode.weights.shape[1], LANES),
        zeros(max(len(layer.bias) for layer in weights[:-2]), LANES),
        zeros(weights.lstm.weights.shape[1]),
        zeros(gates // 4),
        zeros(max(gates, len(weights.expand.bias))),
        zeros(VOICE + LANES),
        zeros(TAPS * BANDS),
        denoise,
    )


@routine
def run_network(network: Network, features: Array) -> None:
    """Advance by one frame and fill `outputs` and `taps`."""
    weights, first, second, scratch = (
        network.weights,
        network.first,
        network.second,
        network.scratch,
    )
    figures = features[_FEATURE_ROWS * LANES :]
    copy(features, flat(network.inputs))
    for figure in range(LANES):
        store(network.inputs, (_FEATURE_ROWS + figure, 0), splat(figures[figure]))
    _share(weights.encode, network.inputs, first, 0.0)
    _recur(weights.first_gru, first, scratch)

    # The groups meet in an LSTM, which gives each a context back.
    _share(weights.squeeze, first, scratch, -np.inf)
    squeezed = len(weights.squeeze.bias)
    copy(flat(scratch[:squeezed]), network.memory)
    copy(figures, network.memory[squeezed * LANES :])
    _step_lstm(network)
    _apply(weights.expand, network.memory[-network.cell.size :], network.gates)
    context = flat(first[weights.squeeze.weights.shape[1] :])
    copy(network.gates[: context.size], context)
    store(network.outputs, VOICE, sigmoid(load(network.gates, context.size)))

    _share(weights.mix, first, second, 0.0)
    _recur(weights.second_gru, second, scratch)
    _share(weights.decode, second, scratch, 0.0)
    _share(weights.gains, scratch, network.inputs, -np.inf)
    for i in range(0, VOICE, LANES):
        store(network.outputs, i, sigmoid(load(flat(network.inputs), i)))
    if network.denoise:
        _share(weights.noise_taps, scratch, network.inputs, -np.inf)
    else:
        _share(weights.echo_taps, scratch, network.inputs, -np.inf)
    for i in range(0, network.taps.size, LANES):
        drive = load(flat(network.inputs), i)
        store(network.taps, i, drive * TAP_LIMIT / sqrt(1.0 + drive * drive))


@routine
def _share(layer: Shared, inputs: Array, out: Array, lowest: float) -> None:
    """Apply a shared layer to the first rows of `inputs`. A `lowest` of 0 makes it a ReLU."""
    for block in range(len(layer.weights)):
        weights, at = layer.weights[block], block * _UNITS
        a, b = load(layer.bias, (at, 0)), load(layer.bias, (at + 1, 0))
        c, d = load(layer.bias, (at + 2, 0)), load(layer.bias, (at + 3, 0))
        for i in range(len(weights)):
            x = load(inputs, (i, 0))
            a += x * weights[np.uintp(i), 0]
            b += x * weights[np.uintp(i), 1]
            c += x * weights[np.uintp(i), 2]
            d += x * weights[np.uintp(i), 3]
        store(out, (at, 0), maximum(a, lowest))
        store(out, (at + 1, 0), maximum(b, lowest))
        store(out, (at + 2, 0), maximum(c, lowest))
        store(out, (at + 3, 0), maximum(d, lowest))


@routine
def _recur(layer: Shared, rows: Array, scratch: Array) -> None:
    """A minimal GRU, whose gate depends on its input alone. Its state follows that in `rows`."""
    _share(layer, rows, scratch, -np.inf)
    inputs, units = layer.weights.shape[1], len(layer.bias) // 2
    for unit in range(units):
        drive, state = load(scratch, (unit, 0)), load(rows, (inputs + unit, 0))
        gate = 0.5 + 0.5 * drive / sqrt(1.0 + drive * drive)
        store(rows, (inputs + unit, 0), state + gate * (load(scratch, (units + unit, 0)) - state))


@routine
def _step_lstm(network: Network) -> None:
    gates, units = network.gates, network.cell.size
    _apply(network.weights.lstm, network.memory, gates)
    output = network.memory[-units:]
    for i in range(0, units, LANES):
        admitted = sigmoid(load(gates, i)) * tanh(load(gates, 2 * units + i))
        cell = sigmoid(load(gates, units + i)) * load(network.cell, i) + admitted
        cell = minimum(maximum(cell, -_CELL_LIMIT), _CELL_LIMIT)
        store(network.cell, i, cell)
        store(output, i, sigmoid(load(gates, 3 * units + i)) * tanh(cell))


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
