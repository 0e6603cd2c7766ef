"""`aec mic` on private PulseAudio and PipeWire servers, with a simulated room.

These run in real time. Each waits for its condition, so a busy machine only makes them slower.
"""

import gc
import json
import shutil
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import aec
from aec.io.virtual_mic import libpulse
from aec.io.virtual_mic.server import connected
from tests.signals import talker
from tools.virtual_mic.desktop import RATE, SERVERS, private_desktop, wait_for
from tools.virtual_mic.room import Recorder, Room, play

PROGRAMS = ("pulseaudio", "pactl", "pipewire", "pipewire-pulse", "wireplumber", "dbus-daemon")
pytestmark = [
    pytest.mark.realtime,
    pytest.mark.skipif(
        not all(map(shutil.which, PROGRAMS)), reason=f"needs the programs {', '.join(PROGRAMS)}"
    ),
]


@pytest.fixture(scope="module")
def stereo():
    return np.stack([talker(side, 100, RATE) for side in ("far", "near")], axis=1)


@pytest.fixture(params=SERVERS)
def desktop(request):
    with private_desktop(request.param) as desktop:
        desktop.speaker_module = desktop.add_speaker("speaker")
        desktop.make_default("sink", "speaker")
        desktop.room = Room(desktop, "speaker")
        desktop.make_default("source", "mic")
        yield desktop


def start(desktop, *arguments):
    process = desktop.start_aec_mic(*arguments)
    line = process.stderr.readline()
    assert line.startswith("aec_mic is"), line
    desktop.wait_for_source("aec_mic")
    return process


def finish(process, number=None):
    if number:
        process.send_signal(number)
    stdout, stderr = process.communicate(timeout=90)
    return process.returncode, stdout, stderr


def last_second_dbfs(recorder):
    audio, _ = recorder.between(time.monotonic() - 1)
    return 10 * np.log10(np.mean(audio**2) + 1e-20) if len(audio) > 0.8 * RATE else np.nan


def assert_it_cancels(desktop, stereo, speaker="speaker", mic="mic"):
    """A muted output must fail, so the room's noise has to come through."""
    raw, cleaned = Recorder(desktop, mic), Recorder(desktop, "aec_mic")
    player = play(desktop, speaker, stereo)

    def cancels():
        return last_second_dbfs(raw) > -26 and -100 < last_second_dbfs(cleaned) < -56

    wait_for(cancels, "the echo to fall by 30 dB")
    for process in (player, raw.process, cleaned.process):
        process.kill()


def assert_the_voice_is_heard(desktop, room):
    cleaned = Recorder(desktop, "aec_mic")
    room.say(talker("near", 100, RATE) * 4)
    wait_for(lambda: last_second_dbfs(cleaned) > -16, "the voice")
    room.say(np.zeros(0))
    cleaned.process.kill()


def test_it_works_through_changes_of_default_and_of_device(desktop, stereo):
    room, process = desktop.room, start(desktop, "--json", "--strength", "0.6")
    assert_it_cancels(desktop, stereo)

    desktop.make_default("source", "aec_mic")
    assert_the_voice_is_heard(desktop, room)

    television = desktop.add_speaker("television")
    desktop.make_default("sink", "television")
    room.change_speaker("television")
    assert_it_cancels(desktop, stereo, "television")

    room.unplug()
    listener = Recorder(desktop, "aec_mic")
    wait_for(lambda: last_second_dbfs(listener) < -150, "silence in place of the mic")
    desktop.pactl("unload-module", television)
    desktop.add_speaker("television")
    desktop.make_default("sink", "television")
    room.plug_in()
    desktop.make_default("source", "aec_mic")
    assert_it_cancels(desktop, stereo, "television")
    assert_the_voice_is_heard(desktop, room)

    status, stdout, stderr = finish(process, signal.SIGINT)
    assert status == 0
    wait_for(lambda: "aec_mic" not in desktop.names("sources"), "the source to go")
    assert "The microphone is gone" in stderr
    assert {"erle_db", "dropouts"} <= json.loads(stdout).keys()


def test_chosen_devices_are_kept_and_an_echo_with_no_delay_is_cancelled(desktop, stereo):
    desktop.add_speaker("television")
    wire = ("source_name=wire", "master=television.monitor")
    desktop.pactl("load-module", "module-remap-source", *wire)
    desktop.wait_for_source("wire")
    start(desktop, "--source", "wire", "--speaker", "TELEV")
    assert_it_cancels(desktop, 2 * stereo, "television", mic="wire")


def test_the_state_is_saved_with_the_commands_options(desktop):
    process = start(desktop, "--state", desktop.home / "room.aec", "--tail-ms", "200")
    assert finish(process, signal.SIGTERM)[0] == 0
    assert aec.EchoCanceller.load(desktop.home / "room.aec").tail_ms == 200


def test_nothing_is_left_behind(desktop):
    def loaded():
        return [desktop.names(kind) for kind in ("modules", "sources", "sinks")]

    before = loaded()
    killed = start(desktop)
    status, _, stderr = finish(desktop.start_aec_mic())
    assert (status, stderr.count("\n")) == (1, 1) and "running already" in stderr
    finish(killed, signal.SIGKILL)
    assert "aec_mic" in desktop.names("sources")
    for number in (signal.SIGTERM, signal.SIGHUP):
        process = start(desktop)
        wait_for(lambda: desktop.names("sources").count("aec_mic") == 1, "the old source to go")
        assert finish(process, number)[0] == 0
        wait_for(lambda: loaded() == before, "the modules to go")
    assert not list(desktop.home.rglob("aec_mic"))


def test_a_wrong_name_and_a_lost_server_get_one_line_each(desktop):
    for option, name, listed in [
        ("--source", "aec_mic", "mic (mic)"),
        ("--speaker", "x", "speaker"),
    ]:
        status, _, stderr = finish(desktop.start_aec_mic(option, name))
        assert (status, stderr.count("\n")) == (1, 1) and listed in stderr
    process = start(desktop)
    for server in desktop.processes:
        if server.args[0] in ("pulseaudio", "pipewire-pulse"):
            server.kill()
    status, _, stderr = finish(process)
    assert (status, stderr.count("\n")) == (1, 1) and "server has stopped" in stderr


def test_with_no_server_it_says_what_to_start():
    with private_desktop(None) as desktop:
        status, _, stderr = finish(desktop.start_aec_mic())
    assert (status, stderr.count("\n")) == (1, 1) and "start PulseAudio" in stderr


def test_a_server_that_never_answers_is_given_up_and_nothing_stays_open(monkeypatch):
    monkeypatch.setattr(libpulse, "_CONNECT_TIMEOUT_S", 0.2)
    with private_desktop(None) as desktop, socket.socket(socket.AF_UNIX) as mute:
        mute.bind(str(desktop.home / "mute"))
        mute.listen()
        monkeypatch.setenv("PULSE_SERVER", f"unix:{desktop.home}/mute")
        monkeypatch.setenv("HOME", str(desktop.home))
        open_files = []
        for _ in range(2):
            with pytest.raises(OSError, match="no sound server answers"):
                libpulse.Connection("test")
            gc.collect()  # or files of earlier tests may close between the two counts
            open_files.append(len(list(Path("/proc/self/fd").iterdir())))
    assert open_files[0] == open_files[1]


def test_connecting_does_not_wait_for_the_timeout(monkeypatch):
    monkeypatch.setattr(libpulse, "_CONNECT_TIMEOUT_S", 3600)
    with private_desktop("pulseaudio") as desktop:
        for name in ("PULSE_SERVER", "HOME", "XDG_RUNTIME_DIR"):
            monkeypatch.setenv(name, desktop.environment[name])
        with connected() as server:
            assert not server.is_pipewire


def test_on_another_system_it_names_the_alternatives(cli, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    status, _, stderr = cli("mic")
    assert (status, stderr.count("\n")) == (1, 1) and "needs Linux" in stderr
