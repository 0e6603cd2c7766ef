"""The style of the experiments' figures."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aec.filters.competitors import RECONSTRUCTIONS
from aec.lab.comparison import LearningCurve

_PANEL_INCHES = (7.5, 4.6)
_HIGHEST_DB = 30  # a diverged curve leaves the picture here
# MTGC is dashed because it often lies exactly on MTC. Filters that ignore input noise are dotted.
_STYLES = {
    "LMS": ("tab:gray", ":"),
    "NLMS": ("tab:olive", ":"),
    "GMCC": ("tab:pink", ":"),
    "LDM": ("tab:brown", ":"),
    "GDTLS": ("tab:purple", "-"),
    "MTC": ("tab:cyan", "-"),
    "MTGC": ("tab:blue", "--"),
    "GMBZTC": ("tab:orange", "-"),
    "TLMM": ("tab:green", "-"),
    "TACLDM": ("tab:red", "-"),
}


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with panels side by side."""
    figure = Figure(figsize=(_PANEL_INCHES[0] * count, _PANEL_INCHES[1]), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def draw_filters(panel: Axes, curves: Mapping[str, LearningCurve], title: str) -> None:
    """A learning curve per algorithm, with its final level in the legend."""
    for name, curve in curves.items():
        colour, dashes = _STYLES[name]
        label = f"{name}{'*' if name in RECONSTRUCTIONS else ''}  {curve.final_db:.1f}"
        width = 2.0 if name == "TACLDM" else 1.2
        panel.plot(curve.updates, curve.nmsd_db, dashes, color=colour, lw=width, label=label)
    _finish(panel, title, "final NMSD (dB)\n* reconstruction")


def draw_sweep(panel: Axes, curves: Mapping[str, LearningCurve], title: str, symbol: str) -> None:
    """A learning curve per value of a parameter."""
    colours = colormaps["turbo"](np.linspace(0.03, 0.97, len(curves)))
    for (value, curve), colour in zip(curves.items(), colours, strict=True):
        panel.plot(curve.updates, curve.nmsd_db, color=colour, lw=1.3, label=value)
    _finish(panel, title, symbol)


def _finish(panel: Axes, title: str, legend_title: str) -> None:
    panel.set(title=title, xlabel="Samples", ylabel="NMSD (dB)")
    panel.margins(x=0)
    lowest = min(np.min(line.get_ydata()) for line in panel.lines)
    panel.set_ylim(lowest - 1, min(panel.get_ylim()[1], _HIGHEST_DB))
    panel.grid(alpha=0.3)
    panel.legend(title=legend_title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
