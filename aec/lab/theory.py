"""TACLDM's cost, curvature, step bounds and steady state, as printed and as corrected.

Each function takes a `Scenario` for its conditions, with the filter's epsilon equal to the true
ratio. The input and its noise are treated as Gaussian; the output noise may be of any kind.
Numbers in brackets are the paper's equations. R is the input's covariance, σi² the variance of
its noise, n² = ε + ‖w‖², and K = R + σi²(I - ww'/n²).
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aec.checks import positive, vector
from aec.filters.score import tacldm_slope
from aec.lab.expectation import ErrorDistribution
from aec.lab.scenario import Scenario, autocorrelation

__all__ = [
    "cost",
    "gradient",
    "hessian",
    "mean_square_step_bound",
    "mean_step_bound",
    "safe_step",
    "steady_state_msd",
]

Form = Literal["corrected", "printed"]

# With noise there is no sharp divergence, only a rising NMSD; it is near -13 dB at this fraction.
_SAFE_FRACTION = 0.25
_MAX_ITERATIONS = 300
_TOLERANCE = 1e-7  # relative, for the fixed-point iterations


def cost(scenario: Scenario, weights: ArrayLike, *, gamma: float, arctan: bool = True) -> float:
    """J = E[arctan ψ] (5), which the filter maximises; or E[ψ] with `arctan=False`."""

    def objective(t: np.ndarray) -> np.ndarray:
        q = np.exp(-np.abs(t) / gamma)
        psi = q / (gamma * (1 + q) ** 2)
        return np.arctan(psi) if arctan else psi

    return _Point(scenario, weights, gamma).error.mean(objective)


def gradient(scenario: Scenario, weights: ArrayLike, *, gamma: float) -> np.ndarray:
    """The gradient of `cost`: the mean of the update (8). With Gaussian noise, 0 at the path."""
    return _Point(scenario, weights, gamma).gradient()


def hessian(scenario: Scenario, *, gamma: float, form: Form = "corrected") -> np.ndarray:
    """The Hessian of `cost` at the true path.

    As printed (28) it is -hK. Corrected, for Gaussian noise, it is -E[f']·R/n².
    """
    at = _Point(scenario, scenario.path, gamma)
    if _is_printed(form):
        return -at.printed_curvature() * at.noisy_covariance()
    moment, w = at.error.score_moment, at.w
    slope, t_moment = moment(derivative=1), moment(t_power=1)
    # The gradient is (slope·(RΔ - σi²w) + t_moment·w)/n². All that varies with w does so along w.
    along = (
        2 * at.input_variance * (moment(derivative=2, t_power=1) + 2 * slope)
        - at.input_variance**2 * moment(derivative=3)
        - moment(derivative=1, t_power=2)
        - 3 * t_moment
    )
    across = (t_moment - slope * at.input_variance) * np.eye(len(w)) - slope * at.covariance
    return (across + along * np.outer(w, w) / at.n_squared) / at.n_squared


def mean_step_bound(scenario: Scenario, *, gamma: float, form: Form = "corrected") -> float:
    """The step below which the mean weights converge. As printed (35) it is negative."""
    steepest = np.linalg.eigvalsh(hessian(scenario, gamma=gamma, form=form))[0]
    return float(2 / steepest if _is_printed(form) else -2 / steepest)


def mean_square_step_bound(scenario: Scenario, *, gamma: float, form: Form = "corrected") -> float:
    """The step below which the MSD stays small when the noise is.

    As printed it is (46), which can be too high. Corrected, it is 2n²/(f'(0)(tr K + 2λmax(R))).
    Both assume independent regressors; with a delay line the true bound is a little lower.
    """
    at = _Point(scenario, scenario.path, gamma)
    if _is_printed(form):
        noise = scenario.output_noise.variance + (len(at.w) - 1) * at.input_variance * at.w @ at.w
        power = np.trace(at.covariance) * at.n_squared + noise
        return float(16 * gamma**3 * at.n_squared**2 / power)
    power = np.trace(at.noisy_covariance()) + 2 * np.linalg.eigvalsh(at.covariance)[-1]
    return float(2 * at.n_squared / (tacldm_slope(gamma) * power))


def safe_step(scenario: Scenario, *, gamma: float) -> float:
    """A step that converges quickly and stays stable: a quarter of the mean-square bound."""
    return _SAFE_FRACTION * mean_square_step_bound(scenario, gamma=gamma)


def steady_state_msd(
    scenario: Scenario,
    *,
    mu: float,
    gamma: float,
    form: Literal["corrected", "small-step", "printed"] = "corrected",
) -> float:
    """E‖w - path‖² once the filter has settled; infinite if the step is too large for the theory.

    "printed" is (58). "small-step" is (58) with the exact Hessian and gradient noise, plus the bias
    that non-Gaussian noise causes. "corrected" also lets the weight error add to the filter's.
    """
    positive("mu", mu)
    if form != "small-step" and _is_printed(form):
        at = _Point(scenario, scenario.path, gamma)
        mode_steps = mu * at.printed_curvature() * np.linalg.eigvalsh(at.noisy_covariance())
        noise_over_curvature = 2 * gamma * at.input_variance / at.printed_factor()
        return _sum_if_stable(mu * noise_over_curvature / (2 - mode_steps), mode_steps)

    at, leak = _optimum(scenario, gamma)
    powers, modes = np.linalg.eigh(at.covariance)
    noisy_powers = powers + at.input_variance * (1 - (at.w @ modes) ** 2 / at.n_squared)
    bias = float(np.sum((at.w - scenario.path) ** 2))
    excess = 0.0
    for _ in range(_MAX_ITERATIONS):
        error = at.error_with(excess)
        curvatures = error.score_moment(derivative=1) * (powers + leak)
        mode_steps = mu * curvatures / at.n_squared
        mode_noise = mu * error.score_power() * noisy_powers / curvatures
        if form == "small-step":
            return bias + _sum_if_stable(mode_noise / (2 - mode_steps), mode_steps)
        previous, excess = excess, float(powers @ mode_noise) / 2
        if not 0 <= excess < at.n_squared / _TOLERANCE:
            break
        if abs(excess - previous) <= _TOLERANCE * excess:
            return bias + _sum_if_stable(mode_noise / 2, mode_steps)
    return math.inf


class _Point:
    """The statistics of the input and the error at fixed weights `w`."""

    def __init__(self, scenario: Scenario, weights: ArrayLike, gamma: float) -> None:
        self.w, self._gamma = vector("weights", weights), positive("gamma", gamma)
        if len(self.w) != scenario.taps:
            raise ValueError(f"weights must have {scenario.taps} taps, not {len(self.w)}")
        if scenario.input_noise.impulse_probability:
            raise ValueError("the theory does not cover impulses in input_noise; remove them")
        lags = np.arange(scenario.taps)
        self.covariance = autocorrelation(scenario)[np.abs(lags[:, None] - lags)]
        self.input_variance = scenario.input_noise.variance
        self.n_squared = scenario.epsilon + float(self.w @ self.w)
        self._weight_error, self._noise = scenario.path - self.w, scenario.output_noise
        self.error = self.error_with(0.0)

    def error_with(self, extra_variance: float) -> ErrorDistribution:
        variance = (
            self._weight_error @ self.covariance @ self._weight_error
            + self.input_variance * self.w @ self.w
        )
        variance = max(variance, 0.0) + extra_variance
        return ErrorDistribution(self._noise, variance, self.n_squared, self._gamma)

    def gradient(self) -> np.ndarray:
        slope, t_moment = self.error.score_moment(derivative=1), self.error.score_moment(t_power=1)
        correlation = self.covariance @ self._weight_error - self.input_variance * self.w
        return (slope * correlation + t_moment * self.w) / self.n_squared

    def noisy_covariance(self) -> np.ndarray:
        projection = np.eye(len(self.w)) - np.outer(self.w, self.w) / self.n_squared
        return self.covariance + self.input_variance * projection

    def printed_factor(self) -> float:
        return 16 * self._gamma**4 + self._gamma**2 + self.input_variance

    def printed_curvature(self) -> float:
        c0 = 1 + 1 / (16 * self._gamma**2)
        return self.printed_factor() / (128 * self._gamma**7 * self.n_squared * c0**2)


def _optimum(scenario: Scenario, gamma: float) -> tuple[_Point, float]:
    """Where the gradient vanishes: w = (R + leak·I)⁻¹R·path. Gaussian noise has no leak."""
    at = _Point(scenario, scenario.path, gamma)
    powers, modes = np.linalg.eigh(at.covariance)
    for _ in range(_MAX_ITERATIONS):
        slope, t_moment = at.error.score_moment(derivative=1), at.error.score_moment(t_power=1)
        leak = at.input_variance - t_moment / slope
        weights = modes @ (scenario.path @ modes * powers / (powers + leak))
        before, at = at, _Point(scenario, weights, gamma)
        if np.linalg.norm(weights - before.w) <= _TOLERANCE * np.linalg.norm(weights):
            break
    return at, leak


def _sum_if_stable(terms: np.ndarray, mode_steps: np.ndarray) -> float:
    return float(terms.sum()) if 0 < mode_steps.min() <= mode_steps.max() < 2 else math.inf


def _is_printed(form: str) -> bool:
    if form not in ("corrected", "printed"):
        raise ValueError(f'form must be "corrected" or "printed", not {form!r}')
    return form == "printed"
