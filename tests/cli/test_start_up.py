"""Heavy imports stay off the start-up path."""

import subprocess
import sys


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "aec", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in report.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib", "sounddevice"}
