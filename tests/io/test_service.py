"""`aec stream` as a service: saved state, events, warnings as they arise, and signals."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import aec
from tests.doc_examples import example
from tests.signals import RATE, echo, noise, ratio_db, room, talker

FAR = noise(4)
MIC = echo(FAR, room()) + noise(4, -80, seed=1)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and named pipes")


def pcm(mic, far):
    return np.rint(np.clip(np.c_[mic, far], -1, 1) * 32767).astype("<i2").tobytes()


def read_events(path="events.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@pytest.fixture
def stream(cli, monkeypatch):
    """Runs the command in this process, and gives its status, audio and errors."""

    def run(options, mic, far, rate=RATE):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pcm(mic, far))))
            patch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO()))
            status, _, stderr = cli(f"stream --rate {rate} {options}")
        return status, np.frombuffer(stdout.buffer.getvalue(), "<i2") / 32768, stderr

    return run


def test_the_next_run_starts_converged_and_keeps_its_own_options(stream):
    Path("room.aec").touch()  # as mktemp leaves it
    assert stream("--state room.aec --strength 0.9", MIC, FAR)[::2] == (0, "")
    cold, warm = (
        stream(f"--no-suppress {option}", MIC[:RATE], FAR[:RATE])[1]
        for option in ("", "--state room.aec")
    )
    assert ratio_db(MIC, cold, 0, 0.3) < 10 and ratio_db(MIC, warm, 0, 0.3) > 25
    assert not aec.EchoCanceller.load("room.aec").suppress


def test_a_state_for_another_rate_is_replaced_with_a_warning(stream):
    stream("--state room.aec", MIC, FAR)
    status, _, stderr = stream("--state room.aec", MIC[:800], FAR[:800], rate=8000)
    assert status == 0 and "another sample rate" in stderr
    assert aec.EchoCanceller.load("room.aec").sample_rate == 8000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--state notes.txt", "no saved canceller"),
        ("--state missing/room.aec", "no folder"),
        ("--events missing/events.jsonl", "cannot write"),
        ("--state notes.txt --events ./notes.txt", "both name"),
    ],
)
def test_a_wrong_file_gets_one_line_before_any_audio(stream, options, message):
    Path("notes.txt").write_text("precious")
    status, out, stderr = stream(options, MIC, FAR)
    assert (status, len(out), stderr.count("\n")) == (1, 0, 1) and message in stderr
    assert Path("notes.txt").read_text() == "precious"


@pytest.mark.slow
def test_events_tell_when_a_voice_and_a_fault_start_and_end(stream):
    far = talker("far", 18)
    mic = echo(far, room()) + noise(18, -80)
    mic[4 * RATE : 5 * RATE] += talker("near", 1.4)[-RATE:]
    mic[7 * RATE : 7 * RATE + 2000] *= 1000
    Path("events.jsonl").write_text('{"event": "of an earlier run"}\n')
    _, out, stderr = stream("--events events.jsonl", mic, far)
    earlier, *events = read_events()
    assert earlier["event"] == "of an earlier run"
    assert [event["event"] for event in events[:3]] == ["start", "voice_on", "voice_off"]
    assert 4 < events[1]["time_s"] < 4.4 and 4.7 < events[2]["time_s"] < 5.6
    on, off = (event for event in events if event.get("fault") == "clipping")
    assert (on["event"], off["event"]) == ("fault_on", "fault_off")
    assert 7 < on["time_s"] < 8.2 and on["text"] in stderr
    assert events[-1] == {"time_s": 18, "event": "end"}
    np.testing.assert_array_equal(out, stream("", mic, far)[1])


@posix_only
def test_the_audio_carries_on_when_the_reader_of_the_events_goes(stream, monkeypatch):
    os.mkfifo("events")
    reader = os.open("events", os.O_RDONLY | os.O_NONBLOCK)
    monkeypatch.setattr("aec.canceller.adopt_saved", lambda *_: os.close(reader) or True)
    Path("room.aec").write_text("its loading marks the start")
    status, out, stderr = stream("--events events --state room.aec", MIC, FAR)
    assert (status, len(out)) == (0, len(MIC)) and "No more events" in stderr


@posix_only
@pytest.mark.slow
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 0), ("SIGHUP", 0), ("SIGINT", 130)])
def test_it_reports_at_once_and_a_signal_loses_nothing(tmp_path, name, status):
    command = [sys.executable, "-m", "aec", "stream", "--rate", str(RATE)]
    files = ["--state", tmp_path / "room.aec", "--events", tmp_path / "events.jsonl"]
    with subprocess.Popen(
        [*command, *files],
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # we may be under nohup
    ) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        count = 3 * RATE // 2
        process.stdin.write(pcm(40 * MIC[:count], FAR[:count]))
        process.stdin.flush()
        assert b"clipping" in process.stderr.readline()
        assert "fault_on" in [event["event"] for event in read_events(files[-1])]
        out = process.stdout.read(2 * (count - aec.EchoCanceller(RATE).latency))
        process.send_signal(getattr(signal, name))  # its input is still open
        out += process.stdout.read()
        assert (process.wait(), len(out)) == (status, 2 * count)
        watchdog.cancel()
    assert aec.EchoCanceller.load(files[1]).sample_rate == RATE


@pytest.mark.slow
def test_the_audio_carries_on_when_the_reader_of_the_warnings_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "aec", "stream", "--rate", str(RATE)]
    done = subprocess.run(command, input=pcm(40 * MIC, FAR), stdout=subprocess.PIPE, stderr=writer)
    os.close(writer)
    assert (done.returncode, len(done.stdout)) == (0, 2 * len(MIC))


@posix_only
@pytest.mark.slow
def test_events_and_warnings_can_both_go_to_standard_error(tmp_path):
    command = [sys.executable, "-m", "aec", "stream", "--rate", "16000", "--events", "/dev/stderr"]
    with (tmp_path / "log").open("w") as log:
        subprocess.run(command, input=pcm(40 * MIC, FAR), stdout=subprocess.DEVNULL, stderr=log)
    first, *others, last = (tmp_path / "log").read_text().splitlines()
    assert [json.loads(line)["event"] for line in (first, last)] == ["start", "end"]
    assert any(line.startswith("Warning: The mic is clipping") for line in others)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("arecord"), reason="needs the Debian package alsa-utils")
def test_the_documented_pipe_from_a_card_with_a_loopback_channel(tmp_path):
    """ALSA's file plug-in stands in for the card."""
    (tmp_path / "card.raw").write_bytes(pcm(MIC, FAR))
    (tmp_path / ".asoundrc").write_text(
        'pcm.!default { type file slave.pcm null file "/dev/null" infile "card.raw" }'
    )
    home = f'HOME="$PWD" XDG_CONFIG_HOME="$PWD" command arecord -s {len(MIC)} "$@"'
    script = f'aec() {{ "$0" -m aec "$@"; }}; arecord() {{ {home}; }}; '
    script += example("service.md", "arecord")
    done = subprocess.run(
        ["bash", "-c", script, sys.executable], cwd=tmp_path, stdout=subprocess.PIPE, check=True
    )
    assert ratio_db(MIC, np.frombuffer(done.stdout, "<i2") / 32768, 3) >= 25
    assert read_events(tmp_path / "events.jsonl")[-1] == {"time_s": 4, "event": "end"}
    assert (tmp_path / "room.aec").exists()
