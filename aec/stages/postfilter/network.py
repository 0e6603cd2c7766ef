"""The suppressor's network, one frame at a time. docs/suppressor.md describes it."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import copy, sigmoid, tanh
from aec.kernels.simd import LANES, Vector, flat, load, maximum, minimum, splat, sqrt, store
from aec.kernels.state import Array, zeros
from aec.stages.postfilter.bands import BANDS
from aec.stages.postfilter.features import FEATURE_SET, FEATURES
from aec.stages.postfilter.layers import (
    Codes,
    GroupedLinear,
    Linear,
    grouped_linear,
    linear,
    make_grouped_codes,
    make_grouped_linear,
    make_linear,
    quantise,
    quantise_grouped,
)
from aec.stages.postfilter.quantisation import LSTM_STEP, RELU_ZERO_POINT, SIGNED_ZERO_POINT, STEP

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
# The outputs: a row of gains that keep the background noise, a row that remove it too, and the
# probability of a near-end voice.
ECHO_GAINS, NOISE_GAINS, VOICE = 0, BANDS, 2 * BANDS
# Rows of taps for the deep filter. It scales them by g (1 - g), which is a quarter at most.
TAPS, TAP_LIMIT = 8, 3.0

# The features end in one vector of scalar features. Each vector before it has a value per group.
_BAND_FEATURES = FEATURES // LANES - 1
# Without a limit, an LSTM cell that grew through an hour of silence would take as long to recover.
_CELL_LIMIT = 50.0


class Weights(NamedTuple):
    encode: GroupedLinear
    first_gru: GroupedLinear
    squeeze: GroupedLinear
    mix: GroupedLinear
    second_gru: GroupedLinear
    decode: GroupedLinear
    gains: GroupedLinear
    echo_taps: GroupedLinear
    noise_taps: GroupedLinear
    lstm: Linear  # over its input and then its last output
    expand: Linear


class Network(NamedTuple):
    weights: Weights
    outputs: Array
    taps: Array  # TAPS rows of bands, to go with the gains that are in use
    # The recurrent state, which is not quantised.
    first_state: Array  # (unit, group)
    second_state: Array
    lstm_output: Array
    lstm_cell: Array
    # The inputs of the layers. Where several are joined, they lie in this order.
    feature_codes: Codes  # each scalar feature is repeated for every group
    encoder_codes: Codes  # the encoding, the first GRU's state, and the context from the LSTM
    lstm_codes: Codes  # the squeezed groups, the scalar features, and the LSTM's output
    decoder_codes: Codes  # the mix, and the second GRU's state
    head_codes: Codes
    sums: Array  # (unit, group): the output of the latest layer


def pack_weights(stored: Mapping[str, np.ndarray]) -> Weights:
    """Quantise the float arrays of a weights file, and arrange them for the kernel."""
    if stored["feature_set"] != FEATURE_SET:
        raise ValueError(f"the weights were not trained for feature set {FEATURE_SET}")
    arrays = {name: np.asarray(array, np.float32) for name, array in stored.items()}
    hidden, lstm_units = len(arrays["encode"]), arrays["expand"].shape[1]

    def grouped(name: str, relu_inputs: int) -> GroupedLinear:
        """The inputs that come from a ReLU are the first ones."""
        from_relu = np.arange(arrays[name].shape[1]) < relu_inputs
        zero_points = np.where(from_relu, RELU_ZERO_POINT, SIGNED_ZERO_POINT)
        return make_grouped_linear(arrays[name], arrays[f"{name}_bias"], zero_points)

    def dense(name: str) -> Linear:
        """The inputs that come from the LSTM are the last ones."""
        steps = np.full(arrays[name].shape[1], STEP)
        steps[-lstm_units:] = LSTM_STEP
        return make_linear(arrays[name], arrays[f"{name}_bias"], SIGNED_ZERO_POINT, steps)

    decoded = len(arrays["decode"])
    return Weights(
        encode=grouped("encode", 0),
        first_gru=grouped("first_gru", hidden),
        squeeze=grouped("squeeze", hidden),
        mix=grouped("mix", hidden),
        second_gru=grouped("second_gru", hidden),
        decode=grouped("decode", hidden),
        gains=grouped("gains", decoded),
        echo_taps=grouped("echo_taps", decoded),
        noise_taps=grouped("noise_taps", decoded),
        lstm=dense("lstm"),
        expand=dense("expand"),
    )


@cache
def shipped_weights() -> Weights:
    with np.load(WEIGHTS_FILE) as stored:
        return pack_weights(stored)


def make_network(weights: Weights) -> Network:
    def inputs(layer: GroupedLinear | Linear) -> int:
        return layer.weights.shape[1] * LANES

    hidden, squeezed = len(weights.encode.bias), len(weights.squeeze.bias)
    gru, lstm = len(weights.first_gru.bias) // 2, len(weights.lstm.bias) // 4
    context = inputs(weights.mix) - hidden - gru
    # The kernel checks no bounds, so the layers must fit together.
    assert inputs(weights.encode) == _BAND_FEATURES + LANES and _BAND_FEATURES % LANES == 0
    assert inputs(weights.first_gru) == inputs(weights.second_gru) == hidden
    assert len(weights.mix.bias) == hidden and len(weights.second_gru.bias) == 2 * gru
    assert inputs(weights.squeeze) == inputs(weights.decode) == hidden + gru
    assert inputs(weights.lstm) == (squeezed + 1) * LANES + lstm and inputs(weights.expand) == lstm
    assert len(weights.expand.bias) > context * LANES and weights.gains.bias.size == VOICE
    assert weights.echo_taps.bias.size == weights.noise_taps.bias.size == TAPS * BANDS
    assert inputs(weights.gains) == len(weights.decode.bias)
    return Network(
        weights=weights,
        outputs=zeros(VOICE + LANES),
        taps=zeros(TAPS * BANDS),
        first_state=zeros(gru, LANES),
        second_state=zeros(gru, LANES),
        lstm_output=zeros(lstm),
        lstm_cell=zeros(lstm),
        feature_codes=make_grouped_codes(inputs(weights.encode)),
        encoder_codes=make_grouped_codes(inputs(weights.mix)),
        lstm_codes=zeros(inputs(weights.lstm), dtype=np.uint8),
        decoder_codes=make_grouped_codes(inputs(weights.decode)),
        head_codes=make_grouped_codes(inputs(weights.gains)),
        sums=zeros(max(inputs(weights.encode), *(w.bias.size // LANES for w in weights)), LANES),
    )


@routine
def run_encoder(network: Network, features: Array) -> None:
    """The first half of a frame, which gives the probability of a voice."""
    weights, sums, codes = network.weights, network.sums, network.encoder_codes
    scalar_features = features[_BAND_FEATURES * LANES :]
    copy(features, flat(sums))
    for i in range(LANES):
        store(sums, (_BAND_FEATURES + i, 0), splat(scalar_features[i]))
    quantise_grouped(sums, SIGNED_ZERO_POINT, network.feature_codes)
    grouped_linear(weights.encode, network.feature_codes, sums)
    _relu_and_gru(weights.first_gru, sums, network.first_state, codes)

    # An LSTM takes a few values from every group, and gives each group a context.
    grouped_linear(weights.squeeze, codes, sums)
    squeezed = weights.squeeze.bias.size
    copy(scalar_features, flat(sums)[squeezed:])
    quantise(flat(sums)[: squeezed + LANES], STEP, SIGNED_ZERO_POINT, network.lstm_codes)
    output_codes = network.lstm_codes[squeezed + LANES :]
    quantise(network.lstm_output, LSTM_STEP, SIGNED_ZERO_POINT, output_codes)
    _lstm_step(network, flat(sums))
    quantise(network.lstm_output, LSTM_STEP, SIGNED_ZERO_POINT, output_codes)
    linear(weights.expand, output_codes, flat(sums))
    context = codes[weights.squeeze.weights.shape[1] :]
    quantise_grouped(sums, SIGNED_ZERO_POINT, context)
    store(network.outputs, VOICE, sigmoid(load(flat(sums), context.size)))


@routine
def run_decoder(network: Network, denoise: bool) -> None:
    """The second half of a frame, which gives the gains and the taps."""
    weights, sums = network.weights, network.sums
    grouped_linear(weights.mix, network.encoder_codes, sums)
    _relu_and_gru(weights.second_gru, sums, network.second_state, network.decoder_codes)
    grouped_linear(weights.decode, network.decoder_codes, sums)
    quantise_grouped(sums, RELU_ZERO_POINT, network.head_codes)
    grouped_linear(weights.gains, network.head_codes, sums)
    for i in range(0, VOICE, LANES):
        store(network.outputs, i, sigmoid(load(flat(sums), i)))
    head = weights.noise_taps if denoise else weights.echo_taps
    grouped_linear(head, network.head_codes, sums)
    for i in range(0, network.taps.size, LANES):
        store(network.taps, i, _soft_limit(load(flat(sums), i)) * TAP_LIMIT)


@routine
def _soft_limit(x: Vector) -> Vector:
    """Runs from -1 to 1 as tanh does, and needs no exponential."""
    return x / sqrt(1.0 + x * x)


@routine
def _relu_and_gru(layer: GroupedLinear, sums: Array, state: Array, codes: Codes) -> None:
    """Pass `sums` through a ReLU and into a minimal GRU, whose gate depends on its input alone.

    `codes` gets the ReLU's output, and then the new `state`.
    """
    input_blocks, units = layer.weights.shape[1], len(state)
    quantise_grouped(sums, RELU_ZERO_POINT, codes[:input_blocks])
    grouped_linear(layer, codes, sums)
    for unit in range(units):
        gate, before = 0.5 + 0.5 * _soft_limit(load(sums, (unit, 0))), load(state, (unit, 0))
        store(state, (unit, 0), before + gate * (load(sums, (units + unit, 0)) - before))
    quantise_grouped(state, SIGNED_ZERO_POINT, codes[input_blocks : input_blocks + units // LANES])


@routine
def _lstm_step(network: Network, gates: Array) -> None:
    """`gates` is scratch space. Their order is input, forget, candidate, output."""
    units = network.lstm_cell.size
    linear(network.weights.lstm, network.lstm_codes, gates)
    for i in range(0, units, LANES):
        update = sigmoid(load(gates, i)) * tanh(load(gates, 2 * units + i))
        cell = sigmoid(load(gates, units + i)) * load(network.lstm_cell, i) + update
        cell = minimum(maximum(cell, -_CELL_LIMIT), _CELL_LIMIT)
        store(network.lstm_cell, i, cell)
        store(network.lstm_output, i, sigmoid(load(gates, 3 * units + i)) * tanh(cell))
