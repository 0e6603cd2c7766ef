"""Vector operations and elementary functions against NumPy."""

import numpy as np
import pytest

from aec.kernels import maths, simd
from aec.kernels.simd import LANES, load, load_complex, store
from aec.kernels.state import table, zeros
from tests.compiled import compiled as with_numba

RNG = np.random.default_rng(0)
A, B = table(RNG.normal(0, 3, (2, 4 * LANES)))
Z, W = table(RNG.standard_normal((2, 2, LANES)))


@pytest.fixture(params=["plain Python", "compiled"])
def compiled(request):
    """Every test runs both implementations of the vectors."""
    return with_numba if request.param == "compiled" else lambda function: function


def mapped(compiled, operation, values):
    def loop(values, out):
        for i in range(0, values.size, LANES):
            store(out, i, operation(load(values, i)))

    out = zeros(len(values))
    compiled(loop)(table(values), out)
    return out


def test_log2_is_within_its_bound(compiled):
    x = table(np.geomspace(1e-14, 1e14, 4096))
    # Beyond 1e-5, a result near 127 + 46 is rounded to float32 on the way.
    np.testing.assert_allclose(
        mapped(compiled, maths.log2, x), np.log2(x, dtype=float), atol=2e-5, rtol=0
    )


def test_exp2_is_within_its_bound_and_saturates(compiled):
    x = table(np.linspace(-60, 60, 4096))
    np.testing.assert_allclose(mapped(compiled, maths.exp2, x), 2.0 ** x.clip(-40, 40), rtol=1e-5)


def test_sigmoid_and_tanh(compiled):
    x = table(np.linspace(-80, 80, 4096))
    np.testing.assert_allclose(mapped(compiled, maths.sigmoid, x), 1 / (1 + np.exp(-x)), atol=1e-5)
    np.testing.assert_allclose(mapped(compiled, maths.tanh, x), np.tanh(x), atol=1e-5)


def test_real_operations(compiled):
    def run(a, b, out):
        x, y = load(a, 3), load(b, 0)
        store(out, (0, 0), (2 - x) * y / 3.0 + 1.0 / y)
        store(out, (1, 0), simd.maximum(x, y) - simd.minimum(x, 0.5))
        store(out, (2, 0), simd.sqrt(simd.magnitude(x)))
        store(out, (3, 0), simd.reverse(x))
        store(out, (4, 0), simd.truncate(x))
        store(simd.flat(out), 5 * LANES, simd.splat(simd.total(x)))

    out, x, y = zeros(6, LANES), A[3:][:LANES], B[:LANES]
    compiled(run)(A, B, out)
    arithmetic, extremes = (2 - x) * y / 3 + 1 / y, np.maximum(x, y) - np.minimum(x, 0.5)
    expected = [arithmetic, extremes, abs(x) ** 0.5, x[::-1], np.trunc(x), 0 * x + x.sum()]
    np.testing.assert_allclose(out, expected, atol=1e-5)


def test_complex_operations(compiled):
    def run(a, b, out):
        z, w = load_complex(a, 0), load_complex(b, 0)
        store(out, (0, 0), z * w - 2.0 * z + w / simd.real(z))
        store(out, (1, 0), simd.conj(z) + simd.times_j(w) * simd.imag(z))
        store(out, (2, 0), simd.make_complex(simd.power(z), simd.inner(z, w)))

    out, z, w = zeros(3, 2, LANES), Z[0] + 1j * Z[1], W[0] + 1j * W[1]
    compiled(run)(Z, W, out)
    products = abs(z) ** 2 + 1j * (z * w.conj()).real
    expected = [z * w - 2 * z + w / z.real, z.conj() + 1j * w * z.imag, products]
    np.testing.assert_allclose(out[:, 0] + 1j * out[:, 1], expected, rtol=1e-5, atol=1e-5)


def test_integers_pass_as_their_bits(compiled):
    source, target = np.arange(-40, 40, dtype=np.int16), np.zeros(2 * LANES, np.int16)
    compiled(lambda a, b: store(b, 0, load(a, 5)))(source, target)
    np.testing.assert_array_equal(target, source[5:][: 2 * LANES])


def test_shuffles_and_pairs(compiled):
    def run(a, b, places, out):
        x, y = load(a, 0), load(b, 0)
        store(out, (0, 0), simd.look_up(b, load(places, 0)))
        store(out, (1, 0), simd.mirror_lower(x, y))
        store(out, (2, 0), simd.mirror_upper(x, y))
        store(out, (3, 0), simd.interleave_lower(x, y))
        store(out, (4, 0), simd.interleave_upper(x, y))
        store(out, (5, 0), simd.splat_pair(a, 3))
        simd.store_pairs(simd.flat(out), (6 * LANES + 1, 4), x)

    out, x, y = zeros(8, LANES), A[:LANES], B[:LANES]
    places = np.arange(LANES) * 7 % len(B)
    compiled(run)(A, B, table(places + 0.9), out)
    mirrored = np.r_[x[:8], y[7::-1], x[8:], y[:7:-1]]
    spread = np.pad(x.reshape(8, 2), [(0, 0), (1, 1)]).ravel()
    expected = np.r_[B[places], mirrored, np.c_[x, y].ravel(), [*A[3:5]] * 8]
    np.testing.assert_array_equal(out.ravel(), np.r_[expected, spread])


def test_dot(compiled):
    assert compiled(maths.dot)(A, B) == pytest.approx(A @ B, rel=1e-5)


def test_a_float64_array_is_refused(compiled):
    with pytest.raises(Exception, match="cannot reach a vector"):
        compiled(lambda a: simd.total(load(a, 0)))(np.zeros(LANES))
