"""Collects figures, and prints their means as a Markdown table."""

from collections import defaultdict

import numpy as np

_MAX_ERLE_DB = 60.0  # or one clip that is muted would carry a mean


def drop_db(before: np.ndarray, after: np.ndarray) -> float:
    before_power, after_power = (np.square(s, dtype=np.float64).sum() for s in (before, after))
    return float(10 * np.log10((before_power + 1e-20) / (after_power + 1e-20)))


def erle_db(mic: np.ndarray, out: np.ndarray) -> float:
    return min(drop_db(mic, out), _MAX_ERLE_DB)


class Report:
    """`heading` names the rows. With `intervals`, each mean gets its 95 % confidence interval."""

    def __init__(self, heading: str = "", *, intervals: bool = False) -> None:
        self._heading, self._intervals = heading, intervals
        self._rows: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, row: str, figures: dict[str, float]) -> None:
        for column, value in figures.items():
            self._rows[row][column].append(value)

    def add_difference(self, row: str, other: str) -> None:
        """Add a row for `row` minus `other`, clip by clip, which has a narrower interval."""
        for column, values in self._rows[row].items():
            differences = np.subtract(values, self._rows[other][column])
            self._rows[f"{row} minus {other}"][column] = list(differences)

    def markdown(self) -> str:
        columns = list(dict.fromkeys(column for row in self._rows.values() for column in row))
        lines = [[self._heading, *columns], ["---"] * (len(columns) + 1)]
        for name, row in self._rows.items():
            lines.append([name, *(self._cell(row[column], column) for column in columns)])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def _cell(self, values: list[float], column: str) -> str:
        if not values:
            return ""
        if len(values) == 1 and isinstance(values[0], int):
            return str(values[0])
        digits = 2 if "MOS" in column or "PESQ" in column else 1
        mean = f"{np.mean(values):.{digits}f}"
        if not self._intervals or len(values) == 1:
            return mean
        return f"{mean} ± {confidence_half_width(values):.{digits}f}"


def confidence_half_width(values: list[float]) -> float:
    """Of the 95 % interval around their mean, by Student's t."""
    from scipy import stats

    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
