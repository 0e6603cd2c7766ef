"""aec.TACLDM against Table I, written out literally."""

import pickle

import numpy as np
import pytest

import aec


def table_one(x, d, taps, mu, gamma, epsilon):
    w, line, errors = np.zeros(taps), np.zeros(taps), []
    for sample, desired in zip(x, d, strict=True):
        line = np.r_[sample, line[:-1]]
        e = desired - w @ line
        n = np.sqrt(epsilon + w @ w)
        eta = e / (gamma * n)
        psi = 1 / (2 * gamma * (np.cosh(eta) + 1))
        below = 2 * gamma**2 * n**2 * (np.cosh(eta) + 1) ** 2 * (1 + psi**2)
        w = w + mu * np.sinh(eta) * (n * line + e * w / n) / below
        errors.append(e)
    return np.array(errors), w


def signals(taps, seed=0, length=400):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(length)
    d = np.convolve(x, rng.standard_normal(taps) / np.sqrt(taps))[:length]
    d[::50] += 20
    return x + 0.1 * rng.standard_normal(length), d


@pytest.mark.parametrize(
    ("taps", "mu", "gamma", "epsilon"),
    [(1, 0.1, 1.4, 1), (4, 0.3, 0.625, 2), (9, 0.1, 1.4, 1), (131, 0.05, 1.1, 10)],
)
def test_matches_the_literal_recursion(taps, mu, gamma, epsilon):
    x, d = signals(taps)
    paper = aec.TACLDM(taps, mu=mu, gamma=gamma, epsilon=epsilon)
    errors, weights = table_one(x, d, taps, mu, gamma, epsilon)
    np.testing.assert_allclose(paper.update(x, d), errors, rtol=0, atol=1e-12)
    np.testing.assert_allclose(paper.weights, weights, rtol=0, atol=1e-12)


@pytest.mark.parametrize("outlier", [1e6, -1e200, 1.7e308])
def test_a_huge_outlier_leaves_the_weights_unchanged(outlier):
    paper = aec.TACLDM(4, epsilon=0.01)
    paper.update(*signals(4, length=5))
    before = paper.weights
    paper.update([0.5], [outlier])
    np.testing.assert_array_equal(paper.weights, before)


@pytest.mark.parametrize("seed", range(3))
def test_any_chunking_and_pickling_give_identical_results(seed):
    x, d = signals(37, seed)
    whole, pieces, errors = aec.TACLDM(37), aec.TACLDM(37), []
    cuts = np.sort(np.r_[0, 1, np.random.default_rng(seed).integers(len(x), size=30)])
    for chunk in zip(np.split(x, cuts), np.split(d, cuts), strict=True):
        errors.append(pieces.update(*chunk))
        pieces = pickle.loads(pickle.dumps(pieces))
    np.testing.assert_array_equal(np.concatenate(errors), whole.update(x, d))
    np.testing.assert_array_equal(pieces.weights, whole.weights)


def test_assigned_weights_are_used():
    paper = aec.TACLDM(2)
    paper.update([1], [5])
    paper.weights = [2, 3]
    assert paper.update([10], [0]) == [-23]


@pytest.mark.parametrize(
    ("x", "d", "words"),
    [
        ([1, 2], [1], "same length"),
        ([1, np.nan], [1, 2], "x must be finite"),
        ([1], [np.inf], "d must be finite"),
        ([[1]], [[1]], "one dimension"),
        ([1j], [1], "real numbers"),
    ],
)
def test_a_rejected_block_leaves_the_state_untouched(x, d, words):
    paper, twin = aec.TACLDM(4), aec.TACLDM(4)
    with pytest.raises((ValueError, TypeError), match=words):
        paper.update(x, d)
    np.testing.assert_array_equal(paper.update(*signals(4)), twin.update(*signals(4)))


@pytest.mark.parametrize("name", ["taps", "mu", "gamma", "epsilon"])
@pytest.mark.parametrize("value", [0, -1, np.nan, "1", None])
def test_a_wrong_setting_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        aec.TACLDM(**{"taps": 4, name: value})


@pytest.mark.parametrize("spike", [1e3, 1e9, 1e200])
def test_a_spike_in_the_input_leaves_no_trace_once_it_has_passed(spike):
    x, d = signals(5)
    plain, hit = aec.TACLDM(5), aec.TACLDM(5)
    hit.update([spike, 0, 0, 0, 0, 0], np.zeros(6))
    np.testing.assert_allclose(hit.update(x, d), plain.update(x, d), rtol=0, atol=1e-11)


def test_rounding_does_not_build_up_over_a_long_block():
    x, d = signals(9, length=9000)
    errors, _ = table_one(x, d, 9, 0.1, 1.4, 1)
    np.testing.assert_allclose(aec.TACLDM(9).update(x, d), errors, rtol=0, atol=1e-12)
