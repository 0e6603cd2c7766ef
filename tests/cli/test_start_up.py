"""Heavy imports stay off the start-up path."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

import aec
from aec.cli.main import main
from tools.benchmark.start_up import CASES, first_frame


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "aec", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in report.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib", "sounddevice"}


@pytest.mark.parametrize("arguments", CASES.values(), ids=CASES)
def test_the_first_frame_needs_no_heavy_library_and_no_compiling(arguments, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(aec.__file__).parents[1]))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    facts = first_frame(arguments)
    assert (facts["heavy"], facts["compiled"]) == ([], 0)
    if arguments[0] in ("library", "stream"):
        assert facts["written"] == []


def test_ctrl_break_stops_a_command_as_ctrl_c_does(monkeypatch):
    handlers = {}
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    monkeypatch.setattr(sys, "argv", ["aec"])
    main()
    assert handlers[21] is signal.default_int_handler
