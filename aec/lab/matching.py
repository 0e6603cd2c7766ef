"""Step sizes that make a comparison fair: for the same initial convergence, or each one's best."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aec.lab.monte_carlo import affordable_runs, draw_batch, in_parallel, split_runs
from aec.lab.scenario import Scenario
from aec.lab.traces import Filter, trace

PAPER_TARGET = (-5.0, 200)  # an NMSD in dB, and the updates after which it is reached

_MAX_RUNS = 500
_BUDGET_PER_STEP_TRIED = 1e9  # see `affordable_runs`; a match tries about 25 steps
_SCAN_FACTOR = 1.5
_BISECTIONS = 7  # to 0.3 % of the step
_FIRST_STEP = 1e-6
# While the NMSD is within this fraction of the target, in dB, the scan uses the coarse factor.
_COARSE_SCAN_FRACTION = 0.05
_COARSE_SCAN_FACTOR = _SCAN_FACTOR**4
_MIN_STEP, _MAX_STEP = 1e-30, 1e9
_DIVERGED_DB = 20.0
# Where the paper's target is out of reach, steps are matched after this much of the input's energy.
_MATCHING_ENERGY_FRACTION = 0.25
_MIN_USEFUL_DB = -0.5  # a filter that gets no lower than this does not set the common target
# The search for a best step: its grid, how far it goes, and the least gain that it follows.
_SEARCH_FACTOR = 3.0
_MAX_SEARCH_STEPS = 25
_MIN_GAIN_DB = 0.01


class Match(NamedTuple):
    """A step that reaches the target, or None, and the lowest NMSD that any step tried gave."""

    mu: float | None
    lowest_db: float


def has_step(one: Any) -> bool:
    """Whether `mu` is a step size: a vanishing one then leaves the weights at zero.

    RLS has none, though some libraries call its forgetting factor `mu`.
    """
    if not hasattr(one, "mu"):
        return False
    try:
        with np.errstate(all="ignore"):
            stopped = with_step(one, _MIN_STEP)
            stopped.update(*np.random.default_rng(0).standard_normal((2, 32)))
    except (ArithmeticError, AttributeError, ValueError):  # `mu` is read-only, or has a range
        return False
    return bool(np.all(np.abs(stopped.weights) < math.sqrt(_MIN_STEP)))


def with_step(prototype: Any, mu: float) -> Any:
    """A copy of a filter with another step size."""
    changed = copy.deepcopy(prototype)
    changed.mu = mu
    return changed


def matched_steps(
    scenario: Scenario, filters: Sequence[Filter], target: tuple[float, int], runs: int, seed: int
) -> list[Match]:
    """For each filter, the smallest step whose mean NMSD is at `target`.

    Impulses and path changes are left out.
    """
    target_db, updates = target
    stationary = replace(
        scenario,
        samples=updates + 1,
        changes={},
        input_noise=replace(scenario.input_noise, impulse_probability=0.0),
        output_noise=replace(scenario.output_noise, impulse_probability=0.0),
    )
    runs = min(runs, _MAX_RUNS, affordable_runs(filters, updates, _BUDGET_PER_STEP_TRIED))
    batches = [draw_batch(stationary, some, seed, updates) for some in split_runs(stationary, runs)]

    def match(prototype: Filter) -> Match:
        levels_db = []

        def reached_db(mu: float) -> float:
            try:
                total = sum(trace(with_step(prototype, mu), batch).nmsd[1] for batch in batches)
            except ArithmeticError:  # divergence, in Python's own floats
                total = math.inf
            levels_db.append(10 * math.log10(max(total / runs, 1e-300)))
            return levels_db[-1]

        mu = _smallest_step(reached_db, target_db)
        return Match(mu, min(levels_db))

    return list(in_parallel(match, filters))


def _smallest_step(reached_db: Callable[[float], float], target_db: float) -> float | None:
    coarse_db = -_COARSE_SCAN_FRACTION * target_db
    high = _FIRST_STEP
    while abs(level_db := reached_db(high)) > coarse_db:  # a loud input needs a smaller first step
        if (high := high / _COARSE_SCAN_FACTOR) < _MIN_STEP:
            return None
    low = high
    while level_db > target_db:
        if level_db > _DIVERGED_DB or high > _MAX_STEP:
            return None
        low, high = (
            high,
            high * (_COARSE_SCAN_FACTOR if abs(level_db) < coarse_db else _SCAN_FACTOR),
        )
        level_db = reached_db(high)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if reached_db(middle) > target_db else (low, middle)
    return math.sqrt(low * high)


def reachable_match(
    scenario: Scenario, filters: Sequence[Filter], runs: int, seed: int
) -> tuple[tuple[float, int], list[Match]]:
    """A target that suits the scenario, and the filters' steps for it.

    It is the paper's if all filters reach that. Otherwise they get more updates, and if that is
    not enough, the level becomes half (in dB) of what the weakest filter can reach.
    """
    source = scenario.source if isinstance(scenario.source, np.ndarray) else np.ones(1)
    later = updates_for_matching(np.resize(source, scenario.samples), scenario.taps)
    level_db, updates = PAPER_TARGET
    for target in dict.fromkeys([PAPER_TARGET, (level_db, max(updates, later))]):
        matches = matched_steps(scenario, filters, target, runs, seed)
        if all(match.mu for match in matches):
            return target, matches
    weak_db = [m.lowest_db for m in matches if m.mu is None and m.lowest_db < _MIN_USEFUL_DB]
    if weak_db:
        target = round(max(weak_db) / 2, 2), target[1]
        matches = matched_steps(scenario, filters, target, runs, seed)
    return target, matches


def updates_for_matching(source: np.ndarray, taps: int) -> int:
    """When a fixed fraction of the source's energy has passed through the whole filter."""
    energy = np.cumsum(source**2)
    return int(np.searchsorted(energy, _MATCHING_ENERGY_FRACTION * energy[-1])) + taps


def best_step(cost_db: Callable[[float], float], start: float) -> float:
    """The step of least cost near `start`, to a factor of √3. Zero weights must cost 0 dB."""

    @cache
    def cost_at(exponent: float) -> float:
        try:
            return cost_db(start * _SEARCH_FACTOR**exponent)
        except ArithmeticError:  # divergence, in Python's own floats
            return math.inf

    at = 0
    while cost_at(at) > _MIN_GAIN_DB and at > -_MAX_SEARCH_STEPS:  # worse than no filter
        at -= 1
    for direction in (-1, 1):
        while cost_at(at + direction) < cost_at(at) - _MIN_GAIN_DB and abs(at) < _MAX_SEARCH_STEPS:
            at += direction
    half_way = at + (0.5 if cost_at(at + 1) < cost_at(at - 1) else -0.5)
    return start * _SEARCH_FACTOR ** min(at, half_way, key=cost_at)
