"""examples/satellite, through real PortAudio and ALSA. A sound server stands in for the card."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aec
from tests.io import test_live_portaudio
from tests.io.test_duplex_portaudio import desktop  # noqa: F401
from tests.signals import RATE, talker
from tools.agents.caller import from_pcm, to_pcm
from tools.virtual_mic.desktop import RATE as ROOM_RATE
from tools.virtual_mic.desktop import wait_for
from tools.virtual_mic.room import Recorder

FOLDER = Path(__file__).parents[2] / "examples" / "satellite"
UNIT = (
    (FOLDER / "aec-satellite.service")
    .read_text()
    .replace("/opt/aec/bin/python", sys.executable)
    .replace("/opt/aec", str(FOLDER))
)
pytestmark = test_live_portaudio.pytestmark


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs the Debian package systemd")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    (unit := tmp_path / "aec-satellite.service").write_text(UNIT)
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr


def test_the_units_command_cancels_between_its_pipes_and_saves_its_state(desktop):  # noqa: F811
    home = desktop.home
    desktop.environment |= {"RUNTIME_DIRECTORY": str(home), "STATE_DIRECTORY": str(home)}
    command = re.search(r"^ExecStart=(.*)", UNIT, re.MULTILINE)[1].split()
    service = desktop.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert service.stdout.readline() == "Ready\n", service.stderr.read()

    def last_second_dbfs():
        """A new reader each time, as when the assistant restarts."""
        with (home / "mic").open("rb") as pipe:
            return 20 * np.log10(from_pcm(pipe.read(2 * RATE)).std() + 1e-9)

    def cancels():
        cleaned_dbfs, (raw, _) = last_second_dbfs(), recorder.between(0)
        loud = len(raw) > 8 * ROOM_RATE and raw[-ROOM_RATE:].std() > 10 ** (-32 / 20)
        return loud and -100 < cleaned_dbfs < -60

    recorder = Recorder(desktop, "mic")
    to_pcm(talker("far", 100, 22050)).tofile(home / "reply.raw")
    writer = desktop.start("dd", f"if={home}/reply.raw", f"of={home}/speaker")
    wait_for(cancels, "the echo to fall by 28 dB")
    writer.kill()
    desktop.room.say(talker("near", 100, ROOM_RATE))
    wait_for(lambda: last_second_dbfs() > -30, "the voice")

    service.terminate()
    assert service.wait(120) == 0, service.stderr.read()
    assert aec.EchoCanceller.load(home / "room.aec").echo_path().any()
