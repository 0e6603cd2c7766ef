"""Draws the learning curves of a comparison."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANEL_INCHES = (9.0, 3.2)
# A diverged curve leaves the picture here, so that the others stay readable.
_LIMITS_DB = {"NMSD": (-np.inf, 20.0), "ERLE": (-20.0, np.inf)}


def draw_curves(
    new_figure: Callable[..., Figure], curves: Mapping[str, Any], sample_rate: int | None
) -> Figure:
    """A panel for NMSD and one for ERLE, each if some `LearningCurve` of `curves` has it."""
    measures = [
        measure
        for measure in _LIMITS_DB
        if any(not np.isnan(_levels(curve, measure)).all() for curve in curves.values())
    ] or ["NMSD"]
    width, height = _PANEL_INCHES
    figure = new_figure(figsize=(width, height * len(measures)), layout="constrained")
    panels = figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0]
    for panel, measure in zip(panels, measures, strict=True):
        draw_measure(panel, curves, measure, sample_rate)
    panels[-1].set_xlabel("Time (s)" if sample_rate else "Samples")
    add_legend(figure, panels[0], curves)
    return figure


def draw_measure(
    panel: Axes, curves: Mapping[str, Any], measure: str, sample_rate: int | None
) -> None:
    """Draw "NMSD" or "ERLE" for each curve."""
    for number, curve in enumerate(curves.values()):
        dashes = ("-", "--", ":")[number // 10 % 3]  # there are ten colours
        time = curve.updates / (sample_rate or 1)
        panel.plot(time, _levels(curve, measure), dashes, color=f"C{number % 10}", linewidth=1.2)
    panel.set_ylabel(f"{measure} (dB)")
    panel.margins(x=0)
    low, high = np.clip(panel.get_ylim(), *_LIMITS_DB[measure])
    if low < high:
        panel.set_ylim(low, high)
    panel.grid(alpha=0.3)


def add_legend(figure: Figure, panel: Axes, curves: Mapping[str, Any]) -> None:
    """Name the lines of `panel` beside the figure. The names are a user's, and stay plain text."""
    lines = panel.lines[: len(curves)]
    legend = figure.legend(lines, ["-"] * len(lines), loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), curves, strict=True):
        text.set(text=str(name), parse_math=False)


def _levels(curve: Any, measure: str) -> np.ndarray:
    return curve.nmsd_db if measure == "NMSD" else curve.erle_db
