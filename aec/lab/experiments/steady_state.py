"""Figs 16 and 17: the steady-state MSD, in theory and in simulation."""

import math
from dataclasses import replace
from typing import Any

from aec.filters.paper import TACLDM
from aec.lab.comparison import compare, mean_db
from aec.lab.experiments.drawing import panels
from aec.lab.experiments.noises import LAPLACIAN
from aec.lab.experiments.runner import Job, Outcome, describe
from aec.lab.scenario import Scenario
from aec.lab.theory import steady_state_msd

_SAMPLES = 30_000  # the second half is averaged; the slowest step has settled long before
_CASES = (
    (16, "Gaussian", Scenario(), 1.4, (0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0)),
    (17, "Laplacian", LAPLACIAN, 1.3, (0.1, 0.2, 0.5, 1.0, 2.0, 4.0)),
)
_FORMS: dict[Any, str] = {"printed": "C1--", "small-step": "C2:", "corrected": "C0-"}


def theory(job: Job) -> Outcome:
    """Both paths have norm 1, so NMSD is MSD."""
    figure, axes = panels(len(_CASES))
    results, settings = [], {}
    for panel, (number, noise, scenario, gamma, steps) in zip(axes, _CASES, strict=True):
        scenario = replace(scenario, samples=_SAMPLES)
        filters = {
            str(mu): TACLDM(scenario.taps, mu=mu, gamma=gamma, epsilon=scenario.epsilon)
            for mu in steps
        }
        curves = compare(scenario, filters, match=None, **job.options(len(_CASES))).values()
        levels = {"simulated": [mean_db(c.nmsd_db[c.updates >= _SAMPLES / 2]) for c in curves]}
        panel.semilogx(steps, levels["simulated"], "ko", label="simulated", zorder=3)
        for form, style in _FORMS.items():
            msds = [steady_state_msd(scenario, mu=mu, gamma=gamma, form=form) for mu in steps]
            levels[form] = [10 * math.log10(msd) for msd in msds]
            panel.semilogx(steps, levels[form], style, label=f"theory, {form}")
        panel.set(title=f"Fig {number}: {noise} output noise, γ = {gamma}")
        panel.set(xlabel="μ", ylabel="Steady-state MSD (dB)")
        panel.set_xticks(steps, [f"{mu:g}" for mu in steps])
        panel.grid(alpha=0.3)
        panel.legend()
        for k, mu in enumerate(steps):
            row = {f"{name.replace('-', '_')}_db": values[k] for name, values in levels.items()}
            results.append({"figure": number, "mu": mu} | row)
        settings[f"figure_{number}"] = describe(scenario) | {"gamma": gamma, "mu": steps}
    table = {key: [row[key] for row in results] for key in results[0]}
    return Outcome(figure, table, settings, results)
