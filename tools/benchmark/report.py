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
    def __init__(self) -> None:
        self._rows: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, row: str, figures: dict[str, float]) -> None:
        for column, value in figures.items():
            self._rows[row][column].append(value)

    def markdown(self) -> str:
        columns = list(dict.fromkeys(column for row in self._rows.values() for column in row))
        lines = [["", *columns], ["---"] * (len(columns) + 1)]
        for name, row in self._rows.items():
            lines.append([name, *(_mean(row[column], column) for column in columns)])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _mean(values: list[float], column: str) -> str:
    digits = 2 if "MOS" in column or "PESQ" in column else 1
    return f"{np.mean(values):.{digits}f}" if values else ""
