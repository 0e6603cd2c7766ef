"""The log and the plot of a run, fed together, for files and live audio alike."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from aec.report.log import Row, reported_channels, writing_log
from aec.report.misalignment import misalignment_db
from aec.report.overview import Overview
from aec.report.stretches import Stretch


class Report(ExitStack):
    """Collects a run in constant memory. Use it in a `with` block.

    Args:
        log: Gives the file for the log, such as `replacing(path)`.
        for_page: Fill `overview` even if there is no plot.

    Attributes:
        nmsd_db: The latest misalignment from `true_path`, if that was given.
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        log: AbstractContextManager[Path] | None = None,
        plot: Path | None = None,
        true_path: np.ndarray | None = None,
        for_page: bool = False,
    ) -> None:
        super().__init__()
        self.nmsd_db: float | None = None
        self._log, self._plot, self._true_path = log, plot, true_path
        self.overview = Overview(sample_rate)
        self._keeps_overview = for_page or plot is not None

    def __enter__(self) -> Self:
        if self._log:
            with_nmsd = self._true_path is not None
            self._write_row = self.enter_context(writing_log(self._log, with_nmsd=with_nmsd))
        return self

    def add(
        self, signals: Sequence[np.ndarray], row: Row, echo_path: np.ndarray | None = None
    ) -> None:
        """Take mic, far and output of the next row. `echo_path` is needed only with a true path."""
        if echo_path is not None and self._true_path is not None:
            self.nmsd_db = misalignment_db(echo_path, self._true_path)
            row = replace(row, nmsd_db=self.nmsd_db)
        if self._log:
            self._write_row(row)
        if self._keeps_overview:
            self.overview.add(*reported_channels(*signals), row)

    def draw(self, echo_path: np.ndarray, stretches: Sequence[Stretch], title: str) -> None:
        """Write the plot, if one was asked for."""
        if self._plot:
            from aec.report.plot import plot_recording  # matplotlib is slow to import

            plot_recording(self._plot, self.overview, stretches, echo_path, self._true_path, title)
