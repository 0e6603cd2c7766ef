"""Figs 7-11: all filters in four kinds of noise, and after a change of path."""

from dataclasses import replace
from typing import Any

from aec.lab.experiments.all_filters import Setup, columns
from aec.lab.experiments.drawing import draw_filters, panels
from aec.lab.experiments.runner import Job, Outcome
from aec.lab.noise import Noise
from aec.lab.scenario import Scenario

IMPULSIVE = Scenario(output_noise=Noise(impulse_probability=0.01))
LAPLACIAN = Scenario(output_noise=Noise("laplacian", 1.0))

_FLIP_AT = 1500
# The cost is at its worst at -ε·path/‖path‖², which is where a flip leaves a path of norm √ε.
_PATH_NORMS = {"trapped": 1.0, "untrapped": 0.5}


def gaussian(job: Job) -> Outcome:
    """Fig 7."""
    return _single(job, Setup(IMPULSIVE, gamma=1.4), "Fig 7: Gaussian noise with impulses")


def laplacian(job: Job) -> Outcome:
    """Fig 8."""
    setup = Setup(LAPLACIAN, gamma=1.3, alpha=1.56, gmbztc_gamma=0.1)
    return _single(job, setup, "Fig 8: Laplacian noise")


def uniform(job: Job) -> Outcome:
    """Fig 9."""
    noise = Noise("uniform", 2 / 3)  # within ±√2
    scenario = Scenario(input_noise=noise, output_noise=replace(noise, impulse_probability=0.01))
    setup = Setup(scenario, gamma=4.0, alpha=6.0, gmbztc_gamma=0.5)
    return _single(job, setup, "Fig 9: uniform noise with impulses")


def binary(job: Job) -> Outcome:
    """Fig 10."""
    noise = Noise("binary", 0.01)  # ±0.1
    scenario = Scenario(input_noise=noise, output_noise=noise)
    setup = Setup(scenario, gamma=0.72, alpha=2.34, gmbztc_gamma=0.91, sigma=0.48)
    return _single(job, setup, "Fig 10: binary noise")


def tracking(job: Job) -> Outcome:
    """Fig 11."""
    figure, axes = panels(len(_PATH_NORMS))
    table: dict[str, Any] = {}
    settings, results = {}, []
    for panel, (case, norm) in zip(axes, _PATH_NORMS.items(), strict=True):
        path = norm * IMPULSIVE.path
        setup = Setup(replace(IMPULSIVE, path=path, changes={_FLIP_AT: -path}), gamma=1.2)
        curves = setup.run(job, len(_PATH_NORMS))
        draw_filters(panel, curves, f"Fig 11: sign flip, path of norm {norm:g} ({case})")
        table |= columns(curves, f"{case}_")
        settings[case] = setup.settings()
        for row in setup.results(curves):
            curve = curves.get(row["filter"])
            recovery = curve.updates_to(-10, after=_FLIP_AT) if curve else None
            results.append({"case": case} | row | {"samples_to_minus_10_db": recovery})
    return Outcome(figure, table, settings, results)


def _single(job: Job, setup: Setup, title: str) -> Outcome:
    curves = setup.run(job)
    results = setup.results(curves)
    if missing := [row["filter"] for row in results if row["mu"] is None]:
        title += f"\n(no step gives {', '.join(missing)} the common initial convergence)"
    figure, [panel] = panels(1)
    draw_filters(panel, curves, title)
    return Outcome(figure, columns(curves), setup.settings(), results)
