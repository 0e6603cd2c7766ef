"""The log and the plot of a run, fed together, for files and live audio alike."""

from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np

from aec.report.log import RowMeter, writing_log
from aec.report.misalignment import misalignment_db
from aec.report.overview import Overview
from aec.stats import Stats


class Report(ExitStack):
    """Collects a run in constant memory. The log gets its name when the `with` block succeeds.

        with Report(rate, log=csv_path, plot=png_path) as report:   # either may be None
            report.add(mic, far, out, canceller.stats)              # once per 100 ms
            report.draw(canceller.echo_path(), title)

    Attributes:
        nmsd_db: The latest misalignment from `true_path`, if that was given.
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        log: Path | None = None,
        plot: Path | None = None,
        true_path: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.nmsd_db: float | None = None
        self._log, self._plot, self._true_path = log, plot, true_path
        self._meter = RowMeter(sample_rate)
        self._overview = Overview(sample_rate)

    def __enter__(self) -> Self:
        if self._log:
            with_nmsd = self._true_path is not None
            self._write_row = self.enter_context(writing_log(self._log, with_nmsd=with_nmsd))
        return self

    def add(
        self,
        mic: np.ndarray,
        far: np.ndarray,
        out: np.ndarray,
        stats: Stats,
        echo_path: np.ndarray | None = None,
    ) -> None:
        """Take the next 100 ms (less at the end) of float audio, `out` aligned with `mic`.

        Of several channels, the first mic and the loudest far one are reported.
        `echo_path` is needed only with a true path.
        """
        if echo_path is not None and self._true_path is not None:
            self.nmsd_db = misalignment_db(echo_path, self._true_path)
        if not (self._log or self._plot) or not len(mic):
            return
        mic, far, out = (signal.reshape(len(signal), -1) for signal in (mic, far, out))
        mic, far, out = mic[:, 0], far[:, np.abs(far).max(axis=0).argmax()], out[:, 0]
        row = self._meter.measure(mic, far, out, stats, self.nmsd_db)
        if self._log:
            self._write_row(row)
        if self._plot:
            self._overview.add(mic, far, out, row)

    def draw(self, echo_path: np.ndarray, title: str) -> None:
        """Write the plot, if one was asked for."""
        if self._plot:
            from aec.report.plot import plot_recording  # matplotlib is slow to import

            plot_recording(self._plot, self._overview, echo_path, self._true_path, title)
