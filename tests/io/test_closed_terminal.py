"""`aec live` with simulated devices, on a real pseudo-terminal that is closed while it records."""

import os
import signal
import subprocess
import sys

import pytest
import soundfile

from tests.signals import RATE

pty = pytest.importorskip("pty", reason="needs pseudo-terminals")
pytestmark = pytest.mark.slow

PROGRAM = """
import signal, sys
from tests.fake_portaudio import FakePortAudio
from aec.cli.main import main
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
sys.modules["sounddevice"] = FakePortAudio()
main()
"""


@pytest.mark.parametrize("hang_up", [True, False], ids=["SIGHUP", "disowned"])
def test_the_recording_is_finished_and_the_status_is_0(tmp_path, hang_up):
    out = tmp_path / "out.flac"
    out.write_text("an older recording")
    window, terminal = pty.openpty()
    arguments = ["live", "-o", out, "--duration", "inf" if hang_up else "20"]
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, *arguments],
        **dict.fromkeys(["stdin", "stdout", "stderr"], terminal),
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        while b"dropouts" not in shown:
            shown += os.read(window, 4096)
        os.close(window)
        if hang_up:
            process.send_signal(signal.SIGHUP)
    assert process.returncode == 0
    assert b"loudspeaker" in shown and b"echo removed" in shown
    assert list(tmp_path.iterdir()) == [out]
    assert soundfile.info(out).frames >= (RATE // 10 if hang_up else 20 * RATE)
