"""Figs 5 and 6: TACLDM over its two parameters."""

from aec.filters.paper import TACLDM
from aec.lab import theory
from aec.lab.comparison import compare
from aec.lab.experiments.drawing import draw_sweep, panels
from aec.lab.experiments.runner import Job, Outcome, describe
from aec.lab.scenario import Scenario

_GAMMAS = (0.1, 0.2, 0.3, 0.5, 0.8, 1.0, 1.4, 2.0)
_MU_OF_GAMMA_SWEEP = 0.1
_MUS = (0.01, 0.05, 0.1, 0.2, 0.3, 0.46, 0.5, 0.8, 1.0)
_GAMMA_OF_MU_SWEEP = 0.5
# At 1.086 the printed bound (46) is 0.46, the step that the paper calls critical.
_PATH_NORMS = (0.5, 1.0, 1.086, 2.0)


def gamma(job: Job) -> Outcome:
    """Fig 5."""
    scenario, step = Scenario(), _MU_OF_GAMMA_SWEEP
    filters = {f"{g:g}": TACLDM(scenario.taps, mu=step, gamma=g) for g in _GAMMAS}
    curves = compare(scenario, filters, match=None, **job.options())
    figure, [panel] = panels(1)
    draw_sweep(panel, curves, f"Fig 5: TACLDM over γ, at μ = {step}", "γ")
    results = [
        {"gamma": g, "final_nmsd_db": c.final_db, "samples_to_minus_10_db": c.updates_to(-10)}
        for g, c in zip(_GAMMAS, curves.values(), strict=True)
    ]
    columns = {f"nmsd_db_gamma_{name}": curve.nmsd_db for name, curve in curves.items()}
    settings = describe(scenario) | {"mu": step, "gamma": _GAMMAS}
    return Outcome(figure, {"samples": range(scenario.samples)} | columns, settings, results)


def mu(job: Job) -> Outcome:
    """Fig 6, for several sizes of path, because the paper does not state its own."""
    unit, width = Scenario(), _GAMMA_OF_MU_SWEEP
    filters = {f"{m:g}": TACLDM(unit.taps, mu=m, gamma=width) for m in _MUS}
    figure, [left, right] = panels(2)
    columns, bounds = {}, {}
    results = [{"mu": m} for m in _MUS]
    for norm in _PATH_NORMS:
        scenario = Scenario(path=norm * unit.path)
        curves = compare(scenario, filters, match=None, **job.options(len(_PATH_NORMS)))
        for row, (name, curve) in zip(results, curves.items(), strict=True):
            row[f"norm_{norm:g}_nmsd_db"] = curve.final_db
            columns[f"nmsd_db_norm_{norm:g}_mu_{name}"] = curve.nmsd_db
        if norm == 1:
            draw_sweep(left, curves, f"Fig 6: TACLDM over μ, at γ = {width}", "μ")
        bounds[norm] = theory.mean_square_step_bound(scenario, gamma=width, form="printed")
        [line] = right.semilogx(_MUS, [c.final_db for c in curves.values()], "o-", label=norm)
        right.axvline(bounds[norm], color=line.get_color(), linestyle=":")
    right.set(title="Final NMSD; dotted: the printed bound (46)", xlabel="μ", ylabel="NMSD (dB)")
    right.grid(alpha=0.3)
    right.legend(title="norm of the path")
    settings = describe(unit) | {"mu": _MUS, "gamma": width, "printed_bound_by_path_norm": bounds}
    return Outcome(figure, {"samples": range(unit.samples)} | columns, settings, results)
