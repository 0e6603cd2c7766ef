"""The integer layers against NumPy's exact sums, for every level that this processor can run."""

import numpy as np
import pytest
from llvmlite import binding as llvm

from aec.kernels import processor
from aec.kernels.jit import Kernel, kernel
from aec.kernels.simd import LANES
from aec.kernels.state import table, zeros
from aec.stages.postfilter import layers
from aec.stages.postfilter.quantisation import STEP, quantise_weights

INPUTS, OUTPUTS, ZERO_POINT = 48, 32, 128


@kernel
def both_layers(grouped, dense, rows, grouped_codes, dense_codes, column, out, dense_out):
    layers.quantise_grouped(rows, ZERO_POINT, grouped_codes)
    layers.grouped_linear(grouped, grouped_codes, out)
    layers.quantise(column, STEP, ZERO_POINT, dense_codes)
    layers.linear(dense, dense_codes, dense_out)


def hard_case():
    """Random weights and inputs, and those that make the partial sums largest."""
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((OUTPUTS, INPUTS)).astype(np.float32)
    weights[:5] = [[1], [-1], [0], [0], [0]]
    weights[3, 7], weights[4] = -3, (-1) ** np.arange(INPUTS)
    rows = table(rng.normal(0, 2, (INPUTS, LANES)))
    rows[:, 1], rows[:, 2], rows[:, 3] = 99, -99, 99 * weights[4]
    return weights, rng.standard_normal((OUTPUTS, LANES)).astype(np.float32), rows


def runnable_targets():
    targets = dict.fromkeys(["generic", *processor.prebuilt_targets()])
    return list(targets)[: list(targets).index(processor.best_target()) + 1]


@pytest.mark.parametrize(
    "target", [None, *(pytest.param(t, marks=pytest.mark.slow) for t in runnable_targets())]
)
def test_every_level_and_plain_python_give_the_exact_sums(target, monkeypatch):
    monkeypatch.setenv("AEC_INTERPRET", "0" if target else "1")
    monkeypatch.setattr(processor, "best_target", lambda: target)
    weights, bias, rows = hard_case()
    integers, scales = quantise_weights(weights * np.float32(STEP))
    codes = np.clip(np.rint(rows / STEP), -128, 127).astype(int)
    sums = integers @ codes + np.rint(bias / scales[:, None]).astype(int)
    expected = sums.astype(np.float32) * scales[:, None]

    grouped = layers.make_grouped_linear(weights, bias, ZERO_POINT)
    run, out = Kernel(both_layers.function), zeros(2, OUTPUTS, LANES)
    for group in range(4):
        dense = layers.make_linear(weights, bias[:, group], ZERO_POINT, STEP)
        space = layers.make_grouped_codes(INPUTS), zeros(INPUTS, dtype=np.uint8)
        run(grouped, dense, rows, *space, table(rows[:, group]), out[0], out[1].ravel())
        np.testing.assert_array_equal(out[0], expected)
        np.testing.assert_array_equal(out[1].ravel()[:OUTPUTS], expected[:, group])


def test_quantised_weights_are_close_and_cannot_overflow_a_partial_sum():
    weights = np.random.default_rng(1).laplace(size=(200, 96)).astype(np.float32)
    integers, scales = quantise_weights(weights)
    assert (integers * scales[:, None] - weights).std() < 0.03 * weights.std()
    runs = integers.reshape(-1, 8).astype(int)
    assert max(runs.clip(min=0).sum(axis=1).max(), (-runs).clip(min=0).sum(axis=1).max()) <= 128


@pytest.mark.parametrize(
    ("triple", "target", "instruction"),
    [
        ("x86_64-unknown-linux-gnu", "x86-64-v2", "pmaddubsw"),
        ("x86_64-unknown-linux-gnu", "x86-64-v3", "vpmaddubsw"),
        ("x86_64-unknown-linux-gnu", "x86-64-v4", "vpmaddubsw"),
        ("x86_64-unknown-linux-gnu", "avx512vnni", "vpdpbusd"),
        ("aarch64-unknown-linux-gnu", "generic", "smlal"),
        ("aarch64-unknown-linux-gnu", "dotprod", "sdot"),
    ],
)
def test_each_level_uses_its_own_instruction(triple, target, instruction, monkeypatch):
    from aec.kernels.compiler.dot_products import dot_bytes_source

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    try:
        machine = processor.target_machine(target)
    except RuntimeError:
        pytest.skip("this LLVM cannot compile for that architecture")
    assert instruction in machine.emit_assembly(llvm.parse_assembly(dot_bytes_source(target)))
