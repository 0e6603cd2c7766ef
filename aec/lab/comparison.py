"""Compare adaptive filters on a simulated scenario or on a recording."""

import io
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from aec.canceller import EchoCanceller
from aec.checks import whole
from aec.lab.matching import best_step, has_step, matched_steps, reachable_match, with_step
from aec.lab.monte_carlo import affordable_runs, in_parallel, mean_traces
from aec.lab.recording import Recording
from aec.lab.scenario import Scenario
from aec.lab.traces import Batch, Filter, trace
from aec.lazy import explain_missing_package
from aec.limits import DEFAULT_RUNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POINTS = 3000
_MAX_RECORDING_POINTS = 600  # fewer, as reading the weights of a long RLS filter is costly
_FINAL_FRACTION = 1 / 6  # the last 500 of the paper's 3000 samples
_ERLE_WINDOW_FRACTION = 1 / 30  # of the run: 1 s in 30 s, which is longer than a speech pause
# See `affordable_runs`. It lets a filter in plain Python have all the runs of the paper's scenario.
_BUDGET_PER_FILTER = 2e10


class UnmatchedStepWarning(UserWarning):
    """No step size gives a filter the requested initial convergence."""


@dataclass(frozen=True, eq=False)
class LearningCurve:
    """One filter's NMSD and ERLE after `updates` samples. A figure that is not known is NaN.

    Powers are averaged over the runs before the logarithm.

    Attributes:
        mu: The step size that was used; NaN for a filter that has none.
        echo_energy: The echo's energy from each point to the next; the mic's, if that is unknown.
        residual_energy: What the filter left of it.
    """

    mu: float
    updates: np.ndarray
    nmsd_db: np.ndarray
    echo_energy: np.ndarray | None = field(default=None, repr=False)
    residual_energy: np.ndarray | None = field(default=None, repr=False)

    @property
    def final_db(self) -> float:
        """The mean NMSD over the last sixth of the run."""
        return mean_db(self.nmsd_db[self._final_point :])

    @property
    def erle_db(self) -> np.ndarray:
        """ERLE at each of `updates`, over the thirtieth of the run that ends there."""
        window = np.ones(math.ceil(len(self.updates) * _ERLE_WINDOW_FRACTION))
        return self._erle_db(lambda energy: np.convolve(energy, window)[: len(energy)])

    @property
    def final_erle_db(self) -> float:
        """ERLE over the last sixth of the run."""
        return self.erle_between(self.updates[self._final_point], math.inf)

    def erle_between(self, start: float, stop: float) -> float:
        """ERLE in dB from update `start` to update `stop`."""
        chosen = (self.updates >= start) & (self.updates < stop)
        return float(self._erle_db(lambda energy: energy[chosen].sum()))

    def updates_to(self, nmsd_db: float, *, after: int = 0) -> int | None:
        """How many updates it takes, from update `after`, to reach a level; None for never."""
        reached = self.updates[(self.updates >= after) & (self.nmsd_db <= nmsd_db)]
        return int(reached[0]) - after if len(reached) else None

    def plot(self, file: str | os.PathLike[str] | None = None) -> None:
        """Show this curve alone, or save it to `file`."""
        Comparison({"filter": self}).plot(file)

    def _repr_png_(self) -> bytes:
        return Comparison({"filter": self})._repr_png_()

    @property
    def _final_point(self) -> int:
        return -math.ceil(len(self.updates) * _FINAL_FRACTION)

    def _erle_db(self, summed: Callable[[np.ndarray], Any]) -> Any:
        unknown = np.full(len(self.updates), np.nan)  # in a pickle from before there was ERLE
        energies = (unknown if e is None else e for e in (self.echo_energy, self.residual_energy))
        with np.errstate(all="ignore"):
            return 10 * np.log10(np.divide(*map(summed, energies)))


class Comparison(dict[str, LearningCurve]):
    """The curves by name. It prints as a table, and a notebook shows it as a plot.

    Attributes:
        runs: How many runs were averaged.
        match: The NMSD in dB and the updates at which the steps were matched, if they were.
        sample_rate: That of a `Recording`.
    """

    runs: int = 1
    match: tuple[float, int] | None = None
    sample_rate: int | None = None

    def figure(self) -> "Figure":
        """NMSD and ERLE over time, as a matplotlib figure that pyplot does not know of."""
        with explain_missing_package():
            from matplotlib.figure import Figure

            from aec.lab.plot import draw_curves
        return draw_curves(Figure, self, self.sample_rate)

    def plot(self, file: str | os.PathLike[str] | None = None) -> None:
        """Show the figure in a window or a notebook, or save it to `file`."""
        with explain_missing_package():
            from aec.lab.plot import draw_curves
            from aec.report.figures import save_figure
        if file is not None:
            save_figure(self.figure(), Path(file))
        else:
            from matplotlib import pyplot

            draw_curves(pyplot.figure, self, self.sample_rate)
            pyplot.show()

    def _repr_png_(self) -> bytes:
        self.figure().savefig(png := io.BytesIO(), format="png")
        return png.getvalue()

    def __str__(self) -> str:
        width = max(map(len, map(str, ["filter", *self])))
        lines = [f"{'filter':{width}}         mu  final NMSD dB  final ERLE dB"]
        for name, curve in self.items():
            cells = (
                (curve.mu, ".3g", 11),
                (curve.final_db, ".1f", 15),
                (curve.final_erle_db, ".1f", 15),
            )
            texts = [("-" if math.isnan(v) else format(v, spec)).rjust(n) for v, spec, n in cells]
            lines.append(f"{name!s:{width}}{''.join(texts)}")
        return "\n".join(lines)


def compare(
    scenario: Scenario | Recording,
    filters: Sequence[Filter] | Mapping[str, Filter],
    *,
    runs: int | None = None,
    seed: int = 0,
    match: tuple[float, int] | Literal["auto"] | None = "auto",
    progress: Callable[[float], None] | None = None,
) -> Comparison:
    """Run copies of new `filters` on the same signals, and return their curves by name.

    Args:
        scenario: A simulation, or a recording, which is run once.
        filters: Objects with `update` and `weights`, of any length. An `EchoCanceller` stands for
            its linear filter. One without a step size `mu`, such as RLS, runs as it is.
        runs: 1000 by default, or fewer where filters and signals are long.
        match: How the steps are chosen. `(level_db, updates)` gives each filter the smallest step
            that reaches that NMSD after that many updates, with impulses off, and leaves out one
            that cannot, with a warning. "auto" uses (-5, 200), or a target that the filters can
            reach; on a recording it gives each its best step. None keeps their own steps.
        progress: Is given each fraction of the work as it is done.
    """
    if not isinstance(scenario, Scenario | Recording):
        raise TypeError(
            f"scenario must be a Scenario or a Recording, not {type(scenario).__name__}"
        )
    whole("seed", seed, least=0)
    if runs is not None:
        whole("runs", runs)
    named = _by_name(filters)
    if isinstance(scenario, Recording):
        return _compare_on_recording(scenario, named, match, progress)

    result = Comparison()
    affordable = affordable_runs(named.values(), scenario.samples, _BUDGET_PER_FILTER)
    result.runs = runs or min(DEFAULT_RUNS, affordable)
    if match is not None:
        result.match, named = _matched(scenario, named, match, result.runs, seed)
    stride = math.ceil(scenario.samples / _MAX_POINTS)
    traces = mean_traces(scenario, list(named.values()), result.runs, seed, stride, progress)
    updates = np.arange(0, scenario.samples, stride)
    for (name, one), rows in zip(named.items(), traces, strict=True):
        result[name] = _curve(one, updates, *rows)
    return result


def mean_db(levels_db: np.ndarray) -> float:
    """The level of the mean power."""
    with np.errstate(divide="ignore", over="ignore"):
        return float(10 * np.log10(np.mean(10 ** (levels_db / 10))))


def _curve(one: Any, updates: np.ndarray, nmsd: np.ndarray, *energies: np.ndarray) -> LearningCurve:
    with np.errstate(divide="ignore"):
        mu = one.mu if has_step(one) else math.nan
        return LearningCurve(mu, updates, 10 * np.log10(nmsd), *energies)


def _by_name(filters: Sequence[Filter] | Mapping[str, Filter]) -> dict[str, Filter]:
    if not isinstance(filters, Mapping | Sequence):
        raise TypeError(f"filters must be a list or a dict, not {type(filters).__name__}")
    named = {type(f).__name__: f for f in filters} if isinstance(filters, Sequence) else filters
    if len(named) != len(filters):
        raise ValueError("filters holds two of one class; pass a dict that names each")
    for name, one in named.items():
        if isinstance(one, EchoCanceller):
            if one.far_channels != 1 or one.mic_channels not in (None, 1):
                raise ValueError(f"{name} must have one far channel and one mic channel")
        elif isinstance(one, type) or not (hasattr(one, "update") and hasattr(one, "weights")):
            raise TypeError(f"filters must be objects with update and weights, not {one!r}")
        elif np.any(one.weights):
            raise ValueError(f"{name} must be a new filter, with zero weights")
    return dict(named)


def _matched(
    scenario: Scenario, named: dict[str, Filter], match: Any, runs: int, seed: int
) -> tuple[tuple[float, int] | None, dict[str, Filter]]:
    """The target, and the filters with their steps for it."""
    is_auto = isinstance(match, str) and match == "auto"
    if not is_auto and not (isinstance(match, tuple | list) and len(match) == 2 and match[0] < 0):
        raise ValueError(
            f'match must be "auto", None or (an NMSD below 0 dB, updates), not {match!r}'
        )
    stepped = {name: one for name, one in named.items() if has_step(one)}
    if not stepped:
        return None, named
    if is_auto:
        target, matches = reachable_match(scenario, list(stepped.values()), runs, seed)
    else:
        target = match[0], whole("the updates in match", match[1])
        matches = matched_steps(scenario, list(stepped.values()), target, runs, seed)
    matched = dict(named)
    for name, (mu, lowest_db) in zip(stepped, matches, strict=True):
        if mu is not None:
            matched[name] = with_step(named[name], mu)
            continue
        if not is_auto:
            del matched[name]
        message = (
            f"{name} {'keeps its own step' if is_auto else 'is left out'}: no step reaches "
            f"{target[0]:g} dB in {target[1]} updates, and the best gives {lowest_db:.1f} dB"
        )
        warnings.warn(message, UnmatchedStepWarning, stacklevel=3)
    return target, matched


def _compare_on_recording(
    recording: Recording,
    named: dict[str, Filter],
    match: Any,
    progress: Callable[[float], None] | None,
) -> Comparison:
    if match not in ("auto", None):
        raise ValueError(f'match must be "auto" or None for a Recording, not {match!r}')
    for name, one in named.items():
        if isinstance(one, EchoCanceller) and one.sample_rate != recording.sample_rate:
            raise ValueError(f"{name} must have the recording's rate, {recording.sample_rate} Hz")
    stride = math.ceil(recording.samples / _MAX_RECORDING_POINTS)
    echo, paths = (None if row is None else row[None] for row in (recording.echo, recording.path))
    batch = Batch(recording.far[None], recording.mic[None], stride, echo, paths)

    def run(name: str) -> LearningCurve:
        curves: dict[float, LearningCurve] = {}

        def cost_db(mu: float) -> float:
            curves[mu] = curve_of(with_step(one, mu))
            return recording_cost_db(curves[mu])

        def curve_of(adjusted: Filter) -> LearningCurve:
            curve = _curve(adjusted, batch.points, *trace(adjusted, batch))
            if math.isnan(recording_cost_db(curve)):
                raise TypeError(f"{name}.update must return the errors, one for each sample")
            return curve

        one: Any = named[name]
        return curves[best_step(cost_db, one.mu)] if match and has_step(one) else curve_of(one)

    result = Comparison()
    result.sample_rate = recording.sample_rate
    for name, curve in zip(named, in_parallel(run, named), strict=True):
        result[name] = curve
        if progress:
            progress(1 / len(named))
    return result


def recording_cost_db(curve: LearningCurve) -> float:
    """What a best step minimises: the mean NMSD, or with no true path, minus the mean ERLE.

    The mean is of decibels. A mean of powers would be decided by the double talk alone.
    """
    levels_db = -curve.erle_db if np.isnan(curve.nmsd_db).all() else curve.nmsd_db
    known_db = levels_db[~np.isnan(levels_db)]
    return float(np.mean(known_db)) if len(known_db) else math.nan
