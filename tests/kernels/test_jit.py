"""What a kernel sees of its arguments."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from aec.kernels.jit import kernel, routine
from aec.kernels.state import scalars, table, zeros


class Layer(NamedTuple):
    weights: np.ndarray
    gain: float


class Tree(NamedTuple):
    first: Layer
    others: tuple[Layer, ...]
    enabled: bool
    offset: int
    step: np.float32
    out: np.ndarray
    scalars: np.ndarray


@routine
def corner(layer):
    return layer.weights[1, -1, 2] * layer.gain + layer.weights.size


@kernel
def visit(tree, amount, limit):
    if amount > limit:
        raise ValueError
    state = tree.scalars[0]
    state.calls += tree.enabled
    tree.out[0] = corner(tree.first)
    for index in range(len(tree.others)):
        tree.out[1 + index] = corner(tree.others[index])
    state.level = math.log10(state.level) + math.exp(tree.step) ** state.level
    return amount + tree.offset


@kernel
def allocate(count):
    return np.zeros(count).size


def make_tree():
    rng = np.random.default_rng(0)
    layers = [
        Layer(table(rng.integers(-99, 99, (2, rows, 5)), np.int16), rows / 2) for rows in (3, 4, 7)
    ]
    state = scalars(calls=0, level=3.0)
    return Tree(layers[0], tuple(layers[1:]), True, -(1 << 40), np.float32(0.5), zeros(3), state)


def test_a_kernel_reads_and_writes_a_tree_of_any_types():
    tree = make_tree()
    assert visit.bind(tree)(-5, (1 << 31) - 1) == -5 - (1 << 40)
    assert list(tree.out) == [corner(layer) for layer in (tree.first, *tree.others)]
    assert tree.scalars[0].calls == 1
    assert tree.scalars[0].level == pytest.approx(math.log10(3) + math.exp(1.5))


def test_an_exception_in_a_kernel_reaches_python():
    with pytest.raises(RuntimeError, match="visit raised"):
        visit.bind(make_tree())(2, 1)


def test_a_strided_array_is_refused():
    with pytest.raises(ValueError, match="C-contiguous"):
        visit.bind(make_tree()._replace(out=zeros(6)[::2]))


def test_a_kernel_that_allocates_does_not_compile():
    with pytest.raises(ChildProcessError, match="allocate could not be compiled"):
        allocate(3)
