"""What the terminal shows while `aec live` or `aec mic` runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from aec.cli.terminal import error_console
from aec.report.log import ROWS_PER_S, Row
from aec.stats import Stats

_RANGE_DB = 80  # from the noise of a quiet room to full scale
_BAR_WIDTH = 40  # characters


class Run(Protocol):
    cancelling: bool

    @property
    def dropouts(self) -> int: ...


@contextmanager
def showing_meters(
    run: Run, *, q_does: str = "stop and save"
) -> Iterator[Callable[[Row, Stats], None]]:
    """Yield a function that takes the latest 100 ms. Drawing happens in a thread of its own."""
    console = error_console()
    latest: tuple[Row, Stats] | None = None

    def show(row: Row, stats: Stats) -> None:
        nonlocal latest
        latest = row, stats

    with Live(
        console=console,
        get_renderable=lambda: _panel(run, q_does, *latest) if latest else "",
        auto_refresh=console.is_terminal,
        refresh_per_second=ROWS_PER_S,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=True,  # so that a message goes above the meters
    ):
        yield show


def _panel(run: Run, q_does: str, row: Row, stats: Stats) -> RenderableType:
    levels = Table.grid(Column(), Column(), Column(justify="right", width=9), padding=(0, 1))
    signals = {"loudspeaker": row.far_dbfs, "microphone": row.mic_dbfs, "result": row.out_dbfs}
    for name, dbfs in signals.items():
        filled = 0 if dbfs is None else dbfs + _RANGE_DB
        bar = ProgressBar(_RANGE_DB, filled, _BAR_WIDTH, complete_style="green")
        levels.add_row(name, bar, "silent" if dbfs is None else f"{dbfs:.0f} dBFS")
    state = ("ON", "bold green") if run.cancelling else ("OFF", "bold red")
    figures = (
        f"echo removed {_figure(stats.erle_db if run.cancelling else None, '{:.1f} dB')}   "
        f"delay {_figure(stats.delay_ms, '{:.1f} ms')}   "
        f"clock drift {_figure(stats.drift_ppm, '{:+z.0f} ppm')}   dropouts {run.dropouts}"
    )
    return Group(
        Text.assemble(
            f"{row.time_s:.1f} s   cancellation ",
            state,
            ("   voice at the microphone" if stats.near_end_active else "", "cyan"),
        ),
        levels,
        figures,
        *(Text(warning, "yellow") for warning in stats.warnings),
        Text(f"space: cancellation off and on   q: {q_does}", "dim"),
    )


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)
