"""Figs 2-4: the cost over two weights."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aec.lab import theory
from aec.lab.experiments.runner import Job, Outcome, describe
from aec.lab.scenario import Scenario

_GAMMAS = (0.5, 1.0, 1.4, 2.0)
_AXIS = np.linspace(-2, 2, 41)


def surfaces(job: Job) -> Outcome:
    """Evaluated by quadrature, so the runs and the seed play no part."""
    scenario = Scenario(path=[-0.6, 0.8])
    grid = np.stack(np.meshgrid(_AXIS, _AXIS), axis=-1).reshape(-1, 2)
    curves = {"w0": grid[:, 0], "w1": grid[:, 1]}
    landmarks = {"at_path": scenario.path, "at_zero": [0, 0], "at_minus_path": -scenario.path}
    results = []
    for gamma in _GAMMAS:
        for arctan in (True, False):
            options: dict[str, Any] = {"gamma": gamma, "arctan": arctan}
            costs = [theory.cost(scenario, w, **options) for w in grid]
            curves[_column(gamma, arctan)] = np.array(costs)
            marks = {name: theory.cost(scenario, w, **options) for name, w in landmarks.items()}
            results.append(options | marks)
        job.advance(1 / len(_GAMMAS))
    return Outcome(_draw(curves), curves, describe(scenario) | {"gamma": _GAMMAS}, results)


def _column(gamma: float, arctan: bool) -> str:
    return f"{'arctan' if arctan else 'plain'}_gamma_{gamma:g}"


def _draw(curves: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(14, 8.5), layout="constrained")
    figure.suptitle("The cost that TACLDM maximises; the true path is (-0.6, 0.8)")
    layout = figure.add_gridspec(2, 3)
    first, *others = _GAMMAS
    plots = [("Fig 2: E[arctan ψ]", first, True, 0, 0), ("Fig 3: E[ψ]", first, False, 0, 1)]
    plots += [("Fig 4: E[arctan ψ]", gamma, True, 1, k) for k, gamma in enumerate(others)]
    square = {name: column.reshape(len(_AXIS), -1) for name, column in curves.items()}
    for title, gamma, arctan, row, column in plots:
        panel: Any = figure.add_subplot(layout[row, column], projection="3d")
        surface = square[_column(gamma, arctan)]
        panel.plot_surface(square["w0"], square["w1"], surface, cmap="viridis")
        panel.set(title=f"{title}, γ = {gamma:g}", xlabel="w[0]", ylabel="w[1]")
        panel.locator_params(nbins=4)
    panel = figure.add_subplot(layout[0, 2])
    row = int(np.argmin(np.abs(_AXIS - 0.8)))
    for k, gamma in enumerate(_GAMMAS):
        panel.plot(_AXIS, square[_column(gamma, True)][row], f"C{k}", label=f"γ = {gamma:g}")
        panel.plot(_AXIS, square[_column(gamma, False)][row], f"C{k}--")
    panel.set(title="Cut at w[1] = 0.8; dashed: no arctangent", xlabel="w[0]", ylabel="Cost")
    panel.grid(alpha=0.3)
    panel.legend()
    return figure
