"""Step sizes that give different algorithms the same initial convergence."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

from aec.lab.monte_carlo import Filter, draw_batch, in_parallel, split_runs, summed_nmsd
from aec.lab.scenario import Scenario

_MOST_RUNS = 500
_SCAN_FACTOR = 1.5
_BISECTIONS = 7  # to 0.3 % of the step
_FIRST_STEP = 1e-6
# While the weights have made less than this share of the way, in dB, the scan takes long strides.
_BARELY_MOVED = 0.05
_LONG_STRIDE = _SCAN_FACTOR**4
_STEP_RANGE = (1e-30, 1e9)
_DIVERGED_DB = 20.0


def matched_steps(
    scenario: Scenario,
    filters: Sequence[Filter],
    target_db: float,
    updates: int,
    runs: int,
    seed: int,
) -> list[float | None]:
    """For each filter, the smallest step whose mean NMSD is `target_db` after `updates`.

    Impulses and path changes are left out. None means that no step gets there.
    """
    calm = replace(
        scenario,
        samples=updates + 1,
        changes={},
        input_noise=replace(scenario.input_noise, impulse_probability=0.0),
        output_noise=replace(scenario.output_noise, impulse_probability=0.0),
    )
    runs = min(runs, _MOST_RUNS)
    batches = [draw_batch(calm, numbers, seed) for numbers in split_runs(calm, runs)]

    def match(prototype: Filter) -> float | None:
        def reached_db(mu: float) -> float:
            trial = with_step(prototype, mu)
            total = sum(summed_nmsd(calm, trial, batch, updates)[1] for batch in batches)
            return 10 * math.log10(max(total / runs, 1e-300))

        high = _FIRST_STEP
        while abs(level_db := reached_db(high)) > -_BARELY_MOVED * target_db:  # a loud input
            if (high := high / _LONG_STRIDE) < _STEP_RANGE[0]:
                return None
        low = high
        while level_db > target_db:
            if level_db > _DIVERGED_DB or high > _STEP_RANGE[1]:
                return None
            is_far = abs(level_db) < -_BARELY_MOVED * target_db
            low, high = high, high * (_LONG_STRIDE if is_far else _SCAN_FACTOR)
            level_db = reached_db(high)
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if reached_db(middle) > target_db else (low, middle)
        return math.sqrt(low * high)

    return list(in_parallel(match, filters))


def with_step(prototype: Filter, mu: float) -> Filter:
    """A copy of a filter with another step size."""
    changed = copy.deepcopy(prototype)
    changed.mu = mu
    return changed
