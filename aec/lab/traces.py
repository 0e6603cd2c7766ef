"""Runs one filter over given signals, and measures its weight error and its residual echo."""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from aec.canceller import EchoCanceller
from aec.filters.adaptive import AdaptiveFilter, BaseFilter
from aec.filters.recursion import GROUP, NO_PROBE, Probe, State, adapt_runs

_CANCELLER_RMS = 0.05  # -26 dBFS, the usual level of speech: signals are scaled to it
_PATH_READS_PER_S = 20  # the canceller's path costs an inverse FFT of all its partitions to read


class UpdatingFilter(Protocol):
    """What an algorithm needs in order to be compared. A step size, if it has one, is `mu`."""

    @property
    def weights(self) -> np.ndarray: ...

    def update(self, x: Any, d: Any) -> Any: ...


Filter = UpdatingFilter | EchoCanceller


@dataclass(frozen=True)
class Batch:
    """Signals with one run in each row, to be measured at every `stride` samples.

    Attributes:
        x: The input. What it has beyond the length of `d` comes first, and is the lead-in.
        echo: The part of `d` that is the path's output, where that is known.
        paths: The true path and those that replace it at the samples `changes`, where known.
        clean_lead_in: The lead-in without its noise.
    """

    x: np.ndarray
    d: np.ndarray
    stride: int
    echo: np.ndarray | None = None
    paths: np.ndarray | None = None
    changes: tuple[int, ...] = ()
    clean_lead_in: np.ndarray | None = None

    @property
    def lead_in_samples(self) -> int:
        return self.x.shape[1] - self.d.shape[1]

    @property
    def points(self) -> np.ndarray:
        return np.arange(0, self.d.shape[1], self.stride)

    @property
    def path_index(self) -> np.ndarray:
        """The row of `paths` that holds at each point."""
        return np.searchsorted(np.array(self.changes, int), self.points, side="right")

    def without_lead_in(self) -> "Batch":
        """The same runs, had the input been zero before the first sample."""
        if self.clean_lead_in is None or self.paths is None:
            return self
        lead_in_echo = np.zeros_like(self.d)
        for row, clean in zip(lead_in_echo, self.clean_lead_in, strict=True):
            tail = np.convolve(clean, self.paths[0])[len(clean) :][: len(row)]
            row[: len(tail)] = tail
        x, d = self.x[:, self.lead_in_samples :], self.d - lead_in_echo
        return replace(self, x=x, d=d, echo=self.echo - lead_in_echo, clean_lead_in=None)


class Trace(NamedTuple):
    """Sums over the runs of a batch, at each point. NaN is unknown, and infinity is divergence."""

    nmsd: np.ndarray  # ‖w - path‖²/‖path‖²
    echo_energy: np.ndarray  # up to the next point; the mic's, where the echo is not known
    residual_energy: np.ndarray  # what the filter leaves of that


def trace(prototype: Filter, batch: Batch) -> Trace:
    """Run a copy of the new filter `prototype` over each run of `batch`."""
    residual: np.ndarray | None
    with np.errstate(all="ignore"):  # a step that is too large overflows
        if isinstance(prototype, EchoCanceller):
            batch = batch.without_lead_in()
            deviation, residual = _run_canceller(prototype, batch)
        else:
            if batch.lead_in_samples and _learns_from_zero_errors(prototype):
                batch = batch.without_lead_in()
            deviation, residual = _run_filter(prototype, batch)
        unknown = np.full(len(batch.points), np.nan)
        nmsd = unknown
        if batch.paths is not None:
            nmsd = _nan_as_infinity(deviation) / np.sum(batch.paths**2, axis=1)[batch.path_index]
        echo_energy = _energy(batch.d if batch.echo is None else batch.echo, batch)
        return Trace(nmsd, echo_energy, unknown if residual is None else _energy(residual, batch))


def _energy(runs: np.ndarray, batch: Batch) -> np.ndarray:
    return _nan_as_infinity(np.add.reduceat(np.einsum("rn,rn->n", runs, runs), batch.points))


def _nan_as_infinity(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)


def _learns_from_zero_errors(prototype: UpdatingFilter) -> bool:
    """Whether it would harm a filter to fill its delay line by input with a desired output of 0.

    A gradient filter at zero weights has no error then, and stays as it is. RLS and affine
    projection would remember that the output was 0.
    """
    if _runs_compiled(prototype):
        return False
    taps = len(prototype.weights)
    earlier, x, d = np.random.default_rng(0).standard_normal((3, taps + 2))
    used, fresh = copy.deepcopy(prototype), copy.deepcopy(prototype)
    used.update(np.r_[earlier, np.zeros(taps)], np.zeros(len(earlier) + taps))
    used.update(x, d)
    fresh.update(x, d)
    difference = np.linalg.norm(np.subtract(used.weights, fresh.weights))
    return bool(difference > 1e-9 * np.linalg.norm(fresh.weights))


def _runs_compiled(prototype: UpdatingFilter) -> bool:
    return isinstance(prototype, AdaptiveFilter) and _takes_probe(prototype)


def _takes_probe(prototype: UpdatingFilter) -> bool:
    return type(prototype).update is BaseFilter.update


def _run_filter(prototype: Any, batch: Batch) -> tuple[np.ndarray, np.ndarray | None]:
    """The summed ‖w - path‖², and each run's residual echo if `update` returns the errors."""
    taps, deviation, probe = len(prototype.weights), np.zeros(len(batch.points)), NO_PROBE
    if batch.paths is not None:
        paths = np.pad(batch.paths, [(0, 0), (0, max(0, taps - batch.paths.shape[1]))])
        # The taps beyond a short filter's end are an error in each run.
        deviation += len(batch.d) * np.sum(paths[:, taps:] ** 2, axis=1)[batch.path_index]
        probe = Probe(paths[:, :taps][:, ::-1].copy(), batch.path_index, batch.stride, deviation)

    errors, lead_in = np.empty_like(batch.d), batch.lead_in_samples
    if _runs_compiled(prototype):
        x = np.pad(batch.x, [(0, 0), (taps + GROUP, GROUP)])[:, lead_in:].copy()
        adapt_runs(prototype._rule, State.zero(taps), x, batch.d, errors, probe)
        return deviation, _residual(errors, batch)
    has_errors = True
    for x, d, row in zip(batch.x, batch.d, errors, strict=True):
        fresh = copy.deepcopy(prototype)
        if lead_in:
            fresh.update(x[:lead_in], np.zeros(lead_in))
        if _takes_probe(fresh):
            row[:] = fresh._run(x[lead_in:], d, probe)
        else:
            has_errors &= _run_by_updates(fresh, x[lead_in:], d, row, probe)
    return deviation, _residual(errors, batch) if has_errors else None


def _residual(errors: np.ndarray, batch: Batch) -> np.ndarray:
    return errors if batch.echo is None else errors - (batch.d - batch.echo)


def _run_by_updates(
    fresh: UpdatingFilter, x: np.ndarray, d: np.ndarray, errors: np.ndarray, probe: Probe
) -> bool:
    """Run through the public interface alone. False if `update` does not return the errors."""
    stride, has_errors = probe.stride or len(d), True
    for point, start in enumerate(range(0, len(d), stride)):
        if probe.stride:
            deviation = fresh.weights - probe.paths[probe.path_index[point], ::-1]
            probe.total[point] += deviation @ deviation
        part = slice(start, start + stride)
        returned = fresh.update(x[part], d[part])
        if isinstance(returned, np.ndarray | list) and np.shape(returned) == d[part].shape:
            errors[part] = returned
        else:
            has_errors = False
    return has_errors


def _run_canceller(prototype: EchoCanceller, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """As `_run_filter`, for the linear filter of a new canceller with the options of this one."""
    linear_only = {"suppress": False, "denoise": False, "agc": False, "low_latency": False}
    options: dict[str, Any] = asdict(prototype._settings) | linear_only
    step = max(1, prototype.sample_rate // _PATH_READS_PER_S // batch.stride)  # in points
    gain = _CANCELLER_RMS / max(batch.x.std(), batch.d.std())
    deviation, residual, index = np.zeros(len(batch.points)), [], batch.path_index
    for run, (x, d) in enumerate(zip(gain * batch.x, gain * batch.d, strict=True)):
        canceller, chunks = EchoCanceller(**options), []
        for point in range(0, len(index), step):
            if batch.paths is not None:
                distances = _distances(canceller.echo_path(), batch.paths)
                deviation[point : point + step] += distances[index[point : point + step]]
            part = slice(point * batch.stride, (point + step) * batch.stride)
            chunks.append(canceller.process(d[part], x[part]))
        out = _flushed(canceller, chunks)
        if batch.echo is not None:
            # The canceller's DC blocker shifts the phase of the near end, which is no echo.
            idle, near = EchoCanceller(**options), d - gain * batch.echo[run]
            out -= _flushed(idle, [idle.process(near, np.zeros(len(near)))])
        residual.append(out / gain)
    return deviation, np.array(residual)


def _distances(weights: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """‖weights - path‖² for each row of `paths`, which may be shorter or longer."""
    difference = np.pad(paths, [(0, 0), (0, max(0, len(weights) - paths.shape[1]))])
    difference[:, : len(weights)] -= weights
    return np.sum(difference**2, axis=1)


def _flushed(canceller: EchoCanceller, chunks: list[np.ndarray]) -> np.ndarray:
    """The whole output, aligned with the input."""
    silence = np.zeros(canceller.latency)
    return np.concatenate([*chunks, canceller.process(silence, silence)])[canceller.latency :]
