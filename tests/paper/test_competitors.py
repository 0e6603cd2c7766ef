"""Each competitor against its formula, written out plainly."""

import numpy as np
import pytest

import aec
from aec import lab

TAPS, MU, EPSILON = 6, 0.02, 2.0


def kernel(z, alpha):
    return np.exp(-((np.sqrt(2) * 0.8) ** -alpha) * abs(z) ** alpha)


def correntropy(z, alpha):
    return np.sign(z) * abs(z) ** (alpha - 1) * kernel(z, alpha)


def gate(errors):
    variance = 0
    for end in range(14, len(errors) + 1):
        latest = 1.483 * (1 + 5 / 13) * np.median(np.square(errors[end - 14 : end]))
        variance = latest if end == 14 else 0.99 * variance + 0.01 * latest
    return abs(errors[-1]) < 2.576 * np.sqrt(variance)


TOTAL = {"epsilon": EPSILON}
CASES = {
    "LMS": ({}, lambda z, x, errors: z),
    "NLMS": ({}, lambda z, x, errors: z / (1e-6 + x @ x)),
    "GMCC": ({"sigma": 0.8, "alpha": 1.5}, lambda z, x, errors: correntropy(z, 1.5)),
    "LDM": ({"gamma": 0.5}, lambda z, x, errors: np.tanh(z) / np.cosh(z) ** 2),
    "GDTLS": (TOTAL, lambda z, x, errors: z),
    "MTC": (TOTAL | {"sigma": 0.8}, lambda z, x, errors: z * np.exp(-(z**2) / (2 * 0.8**2))),
    "MTGC": (TOTAL | {"sigma": 0.8, "alpha": 3}, lambda z, x, errors: correntropy(z, 3)),
    "GMBZTC": (
        TOTAL | {"sigma": 0.8, "alpha": 2.3, "gamma": 0.4},
        lambda z, x, errors: correntropy(z, 2.3) / (kernel(z, 2.3) + 0.4),
    ),
    "TLMM": (TOTAL, lambda z, x, errors: z * gate(errors)),
}


def trial():
    noise = lab.Noise(impulse_probability=0.05, impulse_variance=9)
    return lab.Scenario(path=lab.decaying_path(TAPS), samples=150, output_noise=noise).simulate()


@pytest.mark.parametrize("name", CASES)
def test_follows_its_formula(name):
    options, score = CASES[name]
    x, d, *_ = trial()
    w, line, errors = np.zeros(TAPS), np.zeros(TAPS), []
    for sample, desired in zip(x, d, strict=True):
        line = np.r_[sample, line[:-1]]
        errors.append(desired - w @ line)
        if "epsilon" in options:
            n = np.sqrt(EPSILON + w @ w)
            t = errors[-1] / n
            w = w + MU * score(t, line, errors) * (line + t * w / n) / n
        else:
            w = w + MU * score(errors[-1], line, errors) * line
    adaptive = getattr(lab, name)(TAPS, mu=MU, **options)
    found = np.r_[adaptive.update(x[:41], d[:41]), adaptive.update(x[41:], d[41:])]
    np.testing.assert_allclose(found, errors, atol=1e-12)
    np.testing.assert_allclose(adaptive.weights, w, atol=1e-12)


@pytest.mark.parametrize("name", ["GMCC", "LDM", "MTC", "MTGC", "GMBZTC", "TLMM"])
def test_a_robust_one_ignores_a_huge_outlier(name):
    adaptive = getattr(lab, name)(TAPS, **CASES[name][0])
    adaptive.update(*trial()[:2])
    before = adaptive.weights
    adaptive.update([1.0], [1e300])
    np.testing.assert_allclose(adaptive.weights, before, rtol=1e-14)


def test_exactly_the_inferred_ones_say_that_they_are_reconstructions():
    labelled = {name for name in CASES if "reconstruction" in getattr(lab, name).__doc__}
    assert labelled == {"LDM", "MTGC", "GMBZTC", "TLMM"}
    assert "reconstruction" not in aec.TACLDM.__doc__
