"""python -m tools.benchmark.start_up: what a new process spends up to its first cleaned frame."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import click

from aec.files import bundled
from tools.benchmark.report import Report

_PROBE = Path(__file__).with_name("first_frame.py")
_CANCEL = ["cancel", str(bundled.MIC), str(bundled.FAR), "-o", "clean.wav"]
CASES = {
    "`EchoCanceller`": ["library"],
    "`aec stream`": ["stream", "--rate", "16000"],
    "`aec demo`": ["demo"],
    "`aec cancel --causal`": [*_CANCEL, "--causal"],
    "`aec cancel`": _CANCEL,
}


def first_frame(arguments: list[str]) -> dict[str, Any]:
    """What first_frame.py reports, of the package that this Python has installed."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", str(_PROBE), *arguments]
        done = subprocess.run(command, input=bytes(6400), capture_output=True, cwd=folder)
    if done.returncode:
        raise click.ClickException(done.stderr.decode())
    return json.loads(done.stderr.splitlines()[-1])


@click.command()
@click.option("--runs", type=click.IntRange(1), default=9, help="Of each case; 9 by default.")
def main(runs: int) -> None:
    """Print the median CPU time and peak memory, Python's own included. Needs Linux."""
    cases = CASES | {"WebRTC AEC3": ["aec3"]}
    rounds = [{name: first_frame(case) for name, case in cases.items()} for _ in range(runs)]
    report = Report()
    for name in cases:
        report.add(name, {"CPU ms": 1000 * median(each[name]["cpu_s"] for each in rounds)})
        report.add(name, {"Peak MB": median(each[name]["peak_mb"] for each in rounds)})
    click.echo(report.markdown())


if __name__ == "__main__":
    main()
