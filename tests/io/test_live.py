"""`aec live` and `aec devices` on simulated devices."""

import json
import sys
import wave
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import soundfile

import aec
from aec.files.recording import Recording
from aec.io.devices import find_device, find_route
from aec.io.ring import Ring
from aec.io.streams import play_and_record
from tests.fake_portaudio import FakePortAudio, device
from tests.signals import RATE, noise, ratio_db, run, speech

SAVING = ["--play", "far.wav", "-o", "out.wav", "--save-mic", "mic.wav", "--save-far", "ref.wav"]


@pytest.fixture
def audio(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    soundfile.write("far.wav", noise(3), RATE, "FLOAT")
    monkeypatch.setitem(sys.modules, "sounddevice", fake := FakePortAudio())
    yield fake
    assert not fake.open


@pytest.fixture
def program(cli):
    return lambda *arguments: cli("", *arguments)


def read(*names):
    return [soundfile.read(f"{name}.wav", dtype="float32")[0] for name in names]


def press(monkeypatch, keys):
    """Press each key after its row of 100 ms."""
    rows = iter(range(1, 10_000))
    pressed = nullcontext(lambda: keys.get(next(rows), ""))
    monkeypatch.setattr("aec.cli.live_session.key_presses", lambda: pressed)


def test_a_run_plays_the_file_once_and_its_saved_signals_replay_exactly(audio, program):
    audio.near = np.r_[np.zeros(3 * RATE), speech(0.9, seed=3)]
    assert program("live", *SAVING, "--log", "log.csv", "--plot", "plot.png")[0] == 0
    far, mic, ref, out = read("far", "mic", "ref", "out")
    np.testing.assert_array_equal(np.trim_zeros(ref, "b"), np.trim_zeros(far, "b"))
    assert len(mic) == len(ref) == len(out) >= 4 * RATE
    np.testing.assert_allclose(out, run(aec.EchoCanceller(RATE), mic, ref), atol=2**-15)
    assert ratio_db(mic, out, 2, 3) >= 30
    assert Path("log.csv").read_text().startswith("time_s,erle_db")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_defaults_play_the_sample_and_replace_no_recording(audio, program):
    Path("aec-live.wav").write_text("precious")
    assert program("live", "--duration", "0.55")[0] == 0
    assert Path("aec-live.wav").read_text() == "precious"
    assert soundfile.info("aec-live-2.wav").duration == 0.55


def test_a_duration_repeats_the_far_end(audio, program):
    soundfile.write("far.wav", speech(0.5), RATE, "FLOAT")
    program("live", *SAVING, "--duration", "1.5")
    far, ref = read("far", "ref")
    np.testing.assert_array_equal(ref, np.tile(far, 3))


@pytest.mark.parametrize(("far_channels", "counts"), [(1, (2,)), (1, (6,)), (2, (1,)), (2, (2,))])
def test_a_device_that_refuses_the_rate_or_the_channels(audio, program, far_channels, counts):
    audio.devices = [device("Strict", *counts, *counts, rates=(44100,), counts=counts)]
    soundfile.write("far.wav", np.tile(noise(3)[:, None], far_channels), RATE)
    status, stdout, stderr = program("live", *SAVING, "--duration", "4", "--json")
    assert (status, json.loads(stdout)["sample_rate"]) == (0, 44100)
    assert "refuse 16000 Hz" in stderr
    assert np.isfinite(audio.played[0]).all()
    assert ratio_db(*read("mic", "out"), 3, rate=44100) >= 30


def test_space_switches_cancellation_and_q_stops(audio, program, monkeypatch):
    press(monkeypatch, {20: " ", 25: " ", 35: "q"})
    assert program("live", *SAVING, "--duration", "inf")[0] == 0
    mic, out = read("mic", "out")
    assert ratio_db(mic, out - mic, 2.05, 2.5) > 50
    assert ratio_db(mic, out, 2.55, 3.5) >= 30
    assert len(mic) == len(audio.played[0]), "all that was captured should be saved"


def test_a_state_file_makes_the_next_run_start_converged(audio, program):
    removed_db = []
    for duration_s in ("3", "0.5"):
        options = ["--state", "room.aec", "--no-suppress", "--duration", duration_s]
        assert program("live", *SAVING, *options)[0] == 0
        removed_db.append(ratio_db(*read("mic", "out"), 0, 0.3))
    assert removed_db[0] < 15 and removed_db[1] > 25


def test_a_dropout_is_counted_and_its_delay_jump_followed(audio, program):
    def gap(stream, mic):
        stream.status, stream.in_the_air = True, np.pad(stream.in_the_air, (437, 0))
        return mic

    audio.faults = {300: gap}
    result = json.loads(program("live", *SAVING, "--duration", "6", "--json")[1])
    assert result["dropouts"] == 1
    assert "--latency-ms" in result["warnings"][-1]
    assert result["delay_ms"] == pytest.approx(30 + 437 / 16, abs=1)
    assert ratio_db(*read("mic", "out"), 5) >= 30


def test_a_dropout_of_one_sample_is_followed_at_once(audio, program):
    """The canceller would not notice so small a jump by itself."""

    def slip(stream, mic):
        stream.status, stream.in_the_air = True, np.pad(stream.in_the_air, (1, 0))
        return mic

    soundfile.write("far.wav", speech(8), RATE, "FLOAT")
    audio.faults = {600: slip}
    program("live", *SAVING, "--no-suppress")
    mic, far, out = read("mic", "ref", "out")
    untold = run(aec.EchoCanceller(RATE, suppress=False), mic, far)
    assert ratio_db(untold, out, 6.2, 6.6) > 6


def end(stream, mic):
    stream.alive = False
    return mic


def unplug(stream, mic):
    stream.audio.devices[0]["rates"] = ()
    return end(stream, mic)


def test_a_stream_that_the_host_ends_is_opened_again(audio, program):
    audio.faults = {105: end}
    status, stdout, _ = program("live", *SAVING, "--duration", "1.5", "--json")
    assert (status, json.loads(stdout)["dropouts"]) == (0, 1)
    far, ref = read("far", "ref")
    np.testing.assert_array_equal(ref, far[: round(1.5 * RATE)])


@pytest.mark.parametrize(
    ("fault", "message", "blocks"),
    [(unplug, "stopped responding", 106), (lambda *_: None, "callback failed: TypeError", 105)],
)
def test_a_failure_reaches_the_user_and_loses_nothing(audio, program, fault, message, blocks):
    audio.faults = {105: fault}
    status, _, stderr = program("live", *SAVING)
    assert status == 1
    assert message in stderr.splitlines()[-1]
    assert [len(signal) for signal in read("mic", "out")] == [blocks * 160] * 2


def test_a_device_that_will_not_open_harms_no_file(audio, program):
    def busy(**_):
        raise audio.PortAudioError("Device unavailable")

    audio.Stream = busy
    Path("out.wav").write_text("precious")
    status, _, stderr = program("live", *SAVING)
    assert status == 1
    assert "Device unavailable" in stderr
    assert Path("out.wav").read_text() == "precious"
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", "out.wav"]


@pytest.mark.parametrize(
    ("name", "older", "kept"),
    [
        ("m.wav", False, "m.wav"),
        ("m.wav", True, "m.recording.wav"),
        ("m.flac", True, "m.recording.wav"),
    ],
)
def test_a_full_disk_keeps_all_that_was_written_and_says_where(audio, program, name, older, kept):
    resource = pytest.importorskip("resource")
    if older:
        Path(name).write_text("precious")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_001, limits[1]))
    try:
        status, _, stderr = program("live", "--play", "far.wav", "--duration", "20", "-o", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert stderr.splitlines()[-1].endswith(f"is in {kept}")
    with wave.open(kept) as file:
        assert len(file.readframes(10**6)) == 2 * file.getnframes() == 100_000 - 80
    assert not older or Path(name).read_text() == "precious"


@pytest.mark.parametrize("name", ["m.wav", "m.flac"])
def test_the_recording_is_visible_and_whole_at_every_moment(audio, program, monkeypatch, name):
    Path(name).write_text("precious")
    seen = []

    def look():
        with wave.open("m.recording.wav") as file:
            seen.append((len(file.readframes(10**6)) // 2, Path(name).read_text()))
        return ""

    monkeypatch.setattr("aec.cli.live_session.key_presses", lambda: nullcontext(look))
    assert program("live", "--play", "far.wav", "--duration", "1", "-o", name)[0] == 0
    assert seen == [(row * RATE // 10, "precious") for row in range(1, 11)]
    assert soundfile.info(name).frames == RATE
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", name]


def test_a_recording_past_4_gib_becomes_rf64(tmp_path):
    with Recording(tmp_path / "long.wav", RATE, 1, "FLOAT") as recording:
        recording.frames = 2**30  # the file is sparse
        recording.write(np.full((10, 1), 0.5, np.float32))
    assert soundfile.info(recording.path).format == "RF64"
    assert soundfile.read(recording.path, start=2**30)[0].tolist() == [0.5] * 10


def test_the_monitor_plays_the_cleaned_signal(audio, program):
    audio.near = np.r_[np.zeros(2 * RATE), speech(1, seed=3)]
    assert program("live", *SAVING, "--monitor-device", "headset")[0] == 0
    [out], monitored = read("out"), audio.played[-1][:, 0]
    assert monitored.any()
    assert np.isin(np.rint(monitored * 32768), np.rint(out * 32768)).mean() > 0.99


@pytest.mark.parametrize("unplugged", [False, True])
def test_a_monitor_that_ends_is_opened_again_or_reported(audio, program, unplugged):
    def end_monitor(_, mic):
        audio.open[0].alive = False
        if unplugged:
            audio.devices[1]["rates"] = ()
        return mic

    audio.faults = {200: end_monitor}
    status, _, stderr = program("live", *SAVING, "--monitor-device", "headset")
    assert (status, "USB Headset" in stderr) == (unplugged, unplugged)
    assert soundfile.info("out.wav").duration >= (2 if unplugged else 4)


def test_compare_plays_before_and_after_once_the_mic_is_closed(audio, program):
    program("live", *SAVING, "--duration", "1", "--compare")
    for played, recorded in zip(audio.played[1:], read("mic", "out"), strict=True):
        np.testing.assert_allclose(played[:RATE, 0], recorded, atol=2**-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--monitor-device", "built"], "would howl"),
        (["--input-device", "nothing"], "`aec devices`"),
        (["--output-device", "7"], "`aec devices`"),
        (["--duration", "nan"], "above 0"),
        (["--play", "far.wav", "-o", "far.wav"], "same file"),
        (["-o", "out.txt"], ".wav"),
        (["--state", "far.wav"], "no saved canceller"),
        (["--state", "out.wav", "-o", "out.wav"], "same file"),
    ],
)
def test_a_mistake_gets_one_line_before_anything_plays(audio, program, arguments, message):
    status, _, stderr = program("live", *arguments)
    assert status and not audio.played
    [line] = stderr.splitlines()
    assert message in line


@pytest.mark.parametrize("command", ["live", "devices"])
def test_no_device_and_no_portaudio_name_their_remedy(audio, program, monkeypatch, command):
    audio.devices = []
    assert "connect a microphone" in program(command)[2]
    Path("sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.delitem(sys.modules, "sounddevice")
    monkeypatch.syspath_prepend(Path.cwd())
    status, _, stderr = program(command)
    assert (status, stderr.count("\n")) == (1, 1)
    assert "libportaudio2" in stderr


def test_devices_are_listed_and_chosen_by_index_or_name(audio, program):
    audio.devices += [device("USB [red]", inputs=0), device("USB Headset", host=1), device("USB")]
    assert "USB [red]" in program("devices")[1]
    assert [find_device(w, "output").index for w in (None, "3", "HEAD", "usb")] == [0, 3, 1, 4]
    with pytest.raises(ValueError, match="several"):
        find_device("us", "output")
    with pytest.raises(ValueError, match="no input device"):
        find_device("red", "input")
    with pytest.raises(ValueError, match="one host API"):
        find_route(find_device(0, "input"), find_device(3, "output"), RATE)


@pytest.mark.parametrize("device_rate", [16000, 48000])
def test_play_and_record_keeps_rate_length_and_scale(audio, device_rate):
    audio.devices = [device("Only", rates=(device_rate,))]
    far = speech(1)
    mic, dropouts = play_and_record(far, RATE)
    assert (len(mic), dropouts) == (len(far), 0)
    assert ratio_db(far, 2 * mic[480:] - far[:-480]) > 15


def test_the_ring_keeps_order_however_it_is_cut():
    rng, ring, written, out = np.random.default_rng(0), Ring(17, 1), 0, []
    for _ in range(300):
        count = rng.integers(25)
        written += count - len(ring.write(np.arange(written + 1, written + 1 + count)[:, None]))
        out.extend(np.trim_zeros(ring.read(rng.integers(25))[:, 0]))
    assert out == list(range(1, written + 1 - len(ring)))
