"""python -m tools.profiler: each stage's part of a frame, or whole frames beside AEC3's."""

import os
import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from unittest import mock

import click
import numpy as np

import aec
from aec.kernels import interpreter, processor
from aec.pipeline.signal_flow import run_chain
from tools.benchmark.cancellers import RIVALS
from tools.benchmark.report import Report
from tools.profiler.calls import BUSY, IDLE, call_frames

_SAMPLE_RATES = (16000, 48000)
_runs = click.option("--runs", type=click.IntRange(1), default=5, help="5 by default.")


@click.group()
@click.option("--target", help="Run the code for a lower level, such as x86-64-v2.")
def main(target: str | None) -> None:
    """Time the bundled call, with a jump of its delay and silence after it.

    Each frame counts with its least time over the runs, which leaves out the machine's pauses.
    """
    if target:
        processor.best_target = lambda: target  # type: ignore[assignment]


@main.command()
@_runs
@click.option("--routines", is_flag=True, help="A row for each routine, not for each file.")
@click.option("--also", multiple=True, help="A file to time wherever it is called, such as layers.")
def stages(runs: int, routines: bool, also: tuple[str, ...]) -> None:
    """Microseconds a frame by stage. This compiles the kernel with timers, on Linux or macOS."""
    from tools.profiler.timers import OUTSIDE, Timers

    with mock.patch.dict(os.environ, {interpreter.VARIABLE: "1"}):  # no need for the usual kernel
        chain = aec.EchoCanceller(_SAMPLE_RATES[0])._channels[0].chain

    shared = ("odft", *also)  # timed wherever they are called

    def is_timed(caller: str, callee: str) -> bool:
        caller_file, callee_file = caller.split(".")[-2], callee.split(".")[-2]
        return caller_file != callee_file and (
            caller_file == "signal_flow" or callee_file in shared
        )

    timers, report = Timers(run_chain, (chain,), is_timed), Report()
    for sample_rate in _SAMPLE_RATES:
        frames, times_ns = call_frames(sample_rate), []
        for _ in range(runs):
            process = aec.EchoCanceller(sample_rate).process
            times_ns.append([timers.time(partial(process, *frame)) for frame in frames])
        rows_us: dict[str, np.ndarray] = {}
        for name, least_ns in zip(timers.names, np.min(times_ns, axis=0).T, strict=True):
            parts = name.split(".")
            row = name if name == OUTSIDE else ".".join(parts[-2:]) if routines else parts[-2]
            rows_us[row] = rows_us.get(row, 0) + least_ns / 1000
        rows_us["all"] = np.sum(list(rows_us.values()), axis=0)
        column, whole_us = f"{sample_rate // 1000} kHz", rows_us["all"][BUSY].mean()
        for row, frame_us in sorted(rows_us.items(), key=lambda item: -item[1][BUSY].mean()):
            busy_us = frame_us[BUSY].mean()
            report.add(row, {f"{column}: µs": busy_us, f"{column}: %": 100 * busy_us / whole_us})
            report.add(row, {f"{column}: idle µs": frame_us[IDLE].mean()})
    click.echo(report.markdown())


@main.command()
@_runs
def frames(runs: int) -> None:
    """The mean, slowest and idle frame in thread CPU time, beside WebRTC AEC3."""
    report = Report()
    for sample_rate in _SAMPLE_RATES:
        call, times_ns = call_frames(sample_rate), defaultdict(list)
        for name in ("aec", "WebRTC AEC3") * runs:
            with ExitStack() as stack:
                process, ends_ns = RIVALS[name](sample_rate, stack).process, [time.thread_time_ns()]
                for frame in call:
                    process(*frame)
                    ends_ns.append(time.thread_time_ns())
            times_ns[name].append(np.diff(ends_ns))
        for name, each_run_ns in times_ns.items():
            frame_us = np.min(each_run_ns, axis=0) / 1000
            figures = {
                "Mean µs": frame_us[BUSY].mean(),
                "Slowest µs": frame_us[BUSY].max(),
                "Idle µs": frame_us[IDLE].mean(),
            }
            report.add(f"{name}, {sample_rate // 1000} kHz", figures)
    click.echo(report.markdown())


if __name__ == "__main__":
    main()
