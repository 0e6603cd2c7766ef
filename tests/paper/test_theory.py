"""The theory against finite differences, simulation and independently computed values."""

import math
from dataclasses import replace

import numpy as np
import pytest

import aec
from aec import lab
from aec.filters.score import tacldm_score
from aec.lab import theory

DEFAULT = lab.Scenario()
AWKWARD = [
    lab.Scenario(path=[0.6, -0.5, 0.9], source=0.7, output_noise=noise)
    for noise in (
        lab.Noise(),
        lab.Noise("laplacian", 1),
        lab.Noise("binary", 0.3),
        lab.Noise(0.7, 0.2),
        lab.Noise("uniform", 1, impulse_probability=0.05, impulse_variance=9),
    )
]


def differences(function, at, step=1e-4):
    return np.array([(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(3)])


def simulated_db(scenario, mu, gamma, runs=60):
    paper = aec.TACLDM(scenario.taps, mu=mu, gamma=gamma, epsilon=scenario.epsilon)
    return lab.compare(scenario, [paper], runs=runs, match=None)["TACLDM"].final_db


@pytest.mark.parametrize("scenario", AWKWARD)
def test_gradient_and_hessian_match_finite_differences(scenario):
    w = np.array([0.2, 0.4, -0.3])
    slopes = differences(lambda v: theory.cost(scenario, v, gamma=0.6), w)
    np.testing.assert_allclose(theory.gradient(scenario, w, gamma=0.6), slopes, atol=1e-7)
    bends = differences(lambda v: theory.gradient(scenario, v, gamma=0.6), scenario.path)
    np.testing.assert_allclose(theory.hessian(scenario, gamma=0.6), bends, atol=1e-5)


@pytest.mark.parametrize("scenario", AWKWARD)
def test_cost_and_gradient_match_sample_means(scenario):
    w, gamma = np.array([0.2, 0.4, -0.3]), 0.6
    x, d, *_ = replace(scenario, samples=150_000).simulate()
    lines = np.lib.stride_tricks.sliding_window_view(x, 3)[:, ::-1]
    n = math.sqrt(scenario.epsilon + w @ w)
    t = (d[2:] - lines @ w) / n
    cost = np.mean(np.arctan(1 / (2 * gamma * (np.cosh(t / gamma) + 1))))
    update = np.vectorize(tacldm_score)(t, gamma) @ (lines + np.outer(t, w) / n) / n / len(t)
    assert theory.cost(scenario, w, gamma=gamma) == pytest.approx(cost, rel=0.005)
    np.testing.assert_allclose(theory.gradient(scenario, w, gamma=gamma), update, atol=0.002)


def test_only_gaussian_noise_leaves_the_filter_unbiased():
    np.testing.assert_allclose(theory.gradient(DEFAULT, DEFAULT.path, gamma=1.4), 0, atol=1e-9)
    heavy = lab.Scenario(output_noise=lab.Noise("laplacian", 1))
    pull = theory.gradient(heavy, heavy.path, gamma=1.3)
    np.testing.assert_allclose(pull, -1.91e-5 * heavy.path, rtol=0.01)


@pytest.mark.parametrize(
    ("gamma", "form", "along", "across", "mean", "mean_square"),
    [
        (1.4, "printed", -0.02321, -0.02432, -82.2, 9.29),
        (1.4, "corrected", -0.02105, -0.02105, 95.0, 7.65),
        (0.5, "printed", -0.4536, -0.4752, -4.21, 0.423),
        (0.5, "corrected", -0.3073, -0.3073, 6.51, 0.422),
    ],
)
def test_reference_values(gamma, form, along, across, mean, mean_square):
    options = {"gamma": gamma, "form": form}
    found = [
        *np.linalg.eigvalsh(theory.hessian(DEFAULT, **options))[[-1, 0]],
        theory.mean_step_bound(DEFAULT, **options),
        theory.mean_square_step_bound(DEFAULT, **options),
    ]
    np.testing.assert_allclose(found, [along, across, mean, mean_square], rtol=1e-3)


def test_the_printed_msd_equals_the_kronecker_form():
    scenario, mu, gamma = AWKWARD[0], 0.3, 0.9
    w, n_squared = scenario.path, 1 + scenario.path @ scenario.path
    k = 0.7 ** abs(np.arange(3)[:, None] - np.arange(3)) + 0.1 * (
        np.eye(3) - np.outer(w, w) / n_squared
    )
    m = 0.1 * k / (64 * gamma**6 * n_squared * (1 + 1 / (16 * gamma**2)) ** 2)
    step = np.eye(3) + mu * theory.hessian(scenario, gamma=gamma, form="printed")
    msd = mu**2 * m.ravel() @ np.linalg.solve(np.eye(9) - np.kron(step, step), np.eye(3).ravel())
    found = theory.steady_state_msd(scenario, mu=mu, gamma=gamma, form="printed")
    assert found == pytest.approx(msd, rel=1e-9)


@pytest.mark.parametrize("scenario", AWKWARD)
def test_the_corrected_msd_predicts_simulation(scenario):
    mu = theory.safe_step(scenario, gamma=1) / 8
    msd = theory.steady_state_msd(scenario, mu=mu, gamma=1)
    predicted_db = 10 * math.log10(msd / (scenario.path @ scenario.path))
    longer = replace(scenario, samples=12_000)
    assert simulated_db(longer, mu, 1) == pytest.approx(predicted_db, abs=0.6)


@pytest.mark.parametrize("form", ["printed", "small-step", "corrected"])
def test_a_step_far_too_large_has_no_steady_state(form):
    assert theory.steady_state_msd(DEFAULT, mu=200, gamma=1.4, form=form) == math.inf


def test_the_printed_mean_square_bound_is_not_safe():
    faint = lab.Noise(variance=1e-8)
    scenario = lab.Scenario(input_noise=faint, output_noise=faint)
    corrected = theory.mean_square_step_bound(scenario, gamma=1.4)
    printed = theory.mean_square_step_bound(scenario, gamma=1.4, form="printed")
    assert simulated_db(scenario, 0.6 * corrected, 1.4) < -50
    assert simulated_db(scenario, 0.99 * printed, 1.4) > -25


@pytest.mark.parametrize("seed", range(8))
def test_the_safe_step_converges(seed):
    rng = np.random.default_rng(seed)
    scenario = lab.Scenario(
        path=rng.uniform(0.5, 2) * lab.decaying_path(int(rng.integers(2, 64)), seed=seed),
        samples=12_000,
        source=rng.uniform(0, 0.8),
        input_noise=lab.Noise(variance=rng.uniform(0.01, 0.1)),
        output_noise=lab.Noise(rng.uniform(1, 4), rng.uniform(0.01, 0.1)),
    )
    gamma = rng.uniform(0.7, 3)
    assert simulated_db(scenario, theory.safe_step(scenario, gamma=gamma), gamma, runs=10) < -8
