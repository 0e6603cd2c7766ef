"""`aec live` through real PortAudio, on a private PulseAudio server whose mic hears its speaker."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import wave
from ctypes.util import find_library
from pathlib import Path

import pytest
import soundfile

import aec
from tests.doc_examples import VOICE_AGENTS
from tests.signals import RATE, ratio_db

pytestmark = [
    pytest.mark.realtime,
    pytest.mark.skipif(
        not (
            shutil.which("pulseaudio")
            and find_library("portaudio")
            and any(Path("/usr").glob("lib*/**/alsa-lib/libasound_module_pcm_pulse.so"))
        ),
        reason="needs the Debian packages pulseaudio, libportaudio2 and libasound2-plugins",
    ),
]

ALSA_DEVICES = """
pcm.!default { type pulse }
pcm.room { type pulse }
pcm.headphones { type pulse device headphones }
"""
ROOM = ["--input-device", "room", "--output-device", "room"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def server(tmp_path, monkeypatch):
    aec.EchoCanceller(RATE)  # compiles, if no test has yet
    # pytest's own folders can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as home:
        socket = Path(home, "socket")
        Path(home, ".asoundrc").write_text(ALSA_DEVICES)
        for name in ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"):
            monkeypatch.setenv(name, home)
        monkeypatch.setenv("PULSE_SERVER", f"unix:{socket}")
        monkeypatch.chdir(tmp_path)
        process = subprocess.Popen(
            [
                *("pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"),
                "--load=module-null-sink sink_name=room norewinds=1",
                "--load=module-null-sink sink_name=headphones norewinds=1",
                f"--load=module-native-protocol-unix socket={socket} auth-anonymous=1",
            ],
            env=os.environ | {"DBUS_SESSION_BUS_ADDRESS": "disabled:"},
            stderr=subprocess.DEVNULL,
        )
        try:
            wait_for(lambda: socket.exists() or process.poll() is not None)
            yield process
        finally:
            process.kill()
            process.wait()


def start(*arguments):
    command = [sys.executable, "-m", "aec", *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes)


def finish(process):
    try:
        stdout, stderr = process.communicate(timeout=120)
    finally:
        process.kill()
    return process.returncode, stdout, stderr


def largest_file_bytes():
    try:
        return max((file.stat().st_size for file in Path().iterdir()), default=0)
    except FileNotFoundError:  # the check of a destination comes and goes
        return 0


def recording_for_a_second():
    process = start("live", *ROOM, "-o", "out.wav", "--save-mic", "mic.wav", "--duration", "60")
    wait_for(lambda: process.poll() is not None or largest_file_bytes() > 4.5 * RATE)
    return process


def assert_the_recording_survived():
    assert sorted(file.name for file in Path().iterdir()) == ["mic.wav", "out.wav"]
    assert 1 < soundfile.info("out.wav").duration == soundfile.info("mic.wav").duration < 60
    assert soundfile.read("mic.wav")[0].std() > 1e-3


def test_live_removes_at_least_30_db(server):
    files = ["-o", "out.wav", "--save-mic", "mic.wav", "--log", "log.csv"]
    monitor = ["--monitor-device", "headph"]
    arguments = ["live", *ROOM, *files, *monitor, "--duration", "8", "--latency-ms", "200"]
    status, stdout, stderr = finish(start(*arguments, "--json"))
    assert status == 0, stderr
    mic, out = (soundfile.read(name)[0] for name in ("mic.wav", "out.wav"))
    result = json.loads(stdout)
    assert len(mic) == len(out) == 8 * result["sample_rate"]
    assert mic.std() > 0.01
    assert ratio_db(mic, out, 4, rate=result["sample_rate"]) >= 30
    # The summary covers the first seconds too, in which the server's own delay may still jump.
    assert result["erle_db"] >= min(30, ratio_db(mic, out, 0, rate=result["sample_rate"]) - 3)
    assert len(Path("log.csv").read_text().splitlines()) == 81


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_leaves_valid_files(server, name):
    process = recording_for_a_second()
    process.send_signal(getattr(signal, name))
    assert finish(process)[0] == 0
    assert_the_recording_survived()


def test_kill_9_leaves_visible_files_with_correct_headers(server):
    process = recording_for_a_second()
    process.kill()
    finish(process)
    assert sorted(file.name for file in Path().iterdir()) == ["mic.wav", "out.wav"]
    with wave.open("out.wav") as file:
        assert len(file.readframes(10**7)) == 2 * file.getnframes() > 2 * RATE


def test_a_vanished_device_leaves_valid_files_and_one_line(server):
    process = recording_for_a_second()
    server.kill()
    status, _, stderr = finish(process)
    assert status == 1
    assert "stopped responding" in stderr.splitlines()[-1]
    assert "Traceback" not in stderr and "ALSA" not in stderr and "Expression" not in stderr
    assert_the_recording_survived()


def test_a_monitor_that_is_the_speaker_under_another_name_is_refused(server):
    status, _, stderr = finish(start("live", *ROOM, "--monitor-device", "default"))
    assert status == 1
    assert "the microphone hears the monitor" in stderr


def test_the_sounddevice_example_runs(server):
    """A busy machine's dropouts can end it early, so another test checks its audio."""
    command = [sys.executable, VOICE_AGENTS / "sounddevice_callback.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    assert soundfile.info("heard.wav").frames > 0
