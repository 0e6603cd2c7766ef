"""The arrays that stages are made of."""

import numpy as np
import pytest

from aec.kernels.state import constant, scalars, zeros


def test_arrays_are_aligned_zeroed_and_apart():
    rng, arrays = np.random.default_rng(0), []
    for index, size in enumerate(rng.integers(1, 1500, 300), 1):
        array = zeros(int(size), dtype=(np.int16, np.float32)[index % 2])
        assert array.ctypes.data % 64 == 0 and not array.any()
        array[...] = index
        arrays.append(array)
    assert all((array == index).all() for index, array in enumerate(arrays, 1))


def test_scalars_are_attributes_of_their_first_value_s_type():
    state = scalars(count=3, level=0.5)[0]
    state.count, state.level = state.count + 1.9, state.level + 1
    assert (state.count, state.level) == (4, 1.5)


def test_equal_constants_are_one_array_that_cannot_be_written():
    ramp = constant(np.arange(6))
    assert constant([0, 1, 2, 3, 4, 5]) is ramp
    assert constant(np.arange(6).reshape(2, 3)).shape == (2, 3)
    assert constant(np.ones(6)).sum() == 6
    with pytest.raises(ValueError, match="read-only"):
        ramp[0] = 1
