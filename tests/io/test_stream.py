"""`aec stream`: its formats, its alignment, and the documented pipes."""

import io
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
import soundfile
import soxr

import aec
from aec.files.raw import RawFormat
from aec.io.pcm import PcmRun
from aec.io.pcm_formats import PCM_FORMATS
from tests.doc_examples import example
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech

COMMAND = [sys.executable, "-m", "aec", "stream", "--rate", "16000"]
FAR = noise(4)
MIC = echo(FAR, room())
FRAMES = np.round(np.c_[MIC, FAR] * 32768).astype("<i2")


class Trickle(io.BytesIO):
    """A pipe that splits samples."""

    def read1(self, size):
        return self.read(333)


def clean(data, name="s16le", source=io.BytesIO):
    """The output, and the count of left-over bytes."""
    stream = PcmRun(aec.EchoCanceller(RATE), PCM_FORMATS[name], source(data), sink := io.BytesIO())
    list(stream.steps(0.25))
    return sink.getvalue(), stream.left_over_bytes


def libsndfile_decodes(data, name):
    layout = RawFormat(RATE, name).for_soundfile()
    return soundfile.read(io.BytesIO(data), dtype="float32", **layout)[0]


@pytest.mark.parametrize("count", [0, 1, 100, 8000])
def test_output_is_aligned_and_as_long_as_the_input(count):
    expected = run(aec.EchoCanceller(RATE), *FRAMES[:count].T).tobytes()
    assert clean(FRAMES[:count].tobytes() + b"x", source=Trickle) == (expected, 1)


@pytest.mark.parametrize(("name", "silence"), [("mulaw", 0xFF), ("alaw", 0xD5)])
def test_the_telephone_codes_are_those_of_libsndfile(name, silence):
    codec, codes = PCM_FORMATS[name], np.arange(256, dtype=np.uint8)
    levels = libsndfile_decodes(codes.tobytes(), name)
    np.testing.assert_array_equal(codec.decode(codes), levels)
    assert codec.encode(np.zeros(1)) == silence
    wanted = np.linspace(-1.5, 1.5, 3001)
    nearest = np.abs(wanted[:, None] - levels).min(axis=1)
    np.testing.assert_allclose(abs(codec.decode(codec.encode(wanted)) - wanted), nearest, atol=1e-7)


@pytest.mark.parametrize("name", PCM_FORMATS)
def test_every_format_loses_the_echo_and_keeps_the_voice(cli, monkeypatch, name):
    voice, layout = speech(1), RawFormat(RATE, name, 2).for_soundfile()
    with soundfile.SoundFile(data := io.BytesIO(), "w", **layout) as file:
        file.write(np.c_[np.r_[MIC, voice], np.r_[FAR, 0 * voice]])
    data.seek(0)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(data))
        patch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO()))
        assert cli(f"stream --rate {RATE} --format {name}")[0] == 0
    out = libsndfile_decodes(stdout.buffer.getvalue(), name)
    assert len(out) == 5 * RATE and ratio_db(MIC, out, 3, 4) >= 25
    assert ratio_db(voice, out[4 * RATE :] - voice, 0.4) >= 15


def test_a_wav_file_is_refused():
    with pytest.raises(ValueError, match="not raw PCM"):
        clean(b"RIFF" * 20)


def test_floats_with_two_mics_and_two_speakers():
    options = ["--format", "f32le", "--mic-channels", "2", "--far-channels", "2"]
    frames = np.c_[MIC, -MIC, FAR, FAR].astype("<f4").tobytes()
    done = subprocess.run(COMMAND + options, input=frames, capture_output=True, check=True)
    out = np.frombuffer(done.stdout, "<f4").reshape(len(MIC), 2)
    assert ratio_db(np.c_[MIC, MIC], out, 3) >= 25


def test_each_frame_is_answered_at_once_and_a_closed_reader_ends_it_quietly():
    latency = aec.EchoCanceller(RATE).latency
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(COMMAND, **pipes) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        process.stdin.write(FRAMES[:latency].tobytes())
        answers = []
        for frame in FRAMES[latency:][:1600].reshape(10, -1):
            process.stdin.write(frame.tobytes())
            process.stdin.flush()
            answers.append(len(process.stdout.read(320)))
        watchdog.cancel()
        process.stdout.close()
        process.stdin.close()
        assert answers == [320] * 10
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_fault_that_is_over_is_reported_once():
    mic = np.r_[np.clip(40 * MIC, -1, 1), np.zeros(30 * RATE)]
    frames = np.c_[mic, np.resize(FAR, len(mic))].astype("<f4").tobytes()
    done = subprocess.run([*COMMAND, "--format", "f32le"], input=frames, capture_output=True)
    assert done.stderr.count(b"is clipping") == 1


@pytest.mark.parametrize("tool", ["sox", "ffmpeg"])
def test_the_documented_pipes_take_a_shorter_stereo_far_end_at_another_rate(tool, tmp_path):
    if not (shutil.which(tool) and shutil.which("bash")):
        pytest.skip(f"needs {tool} and bash")
    played = np.r_[speech(5, seed=1), np.zeros(RATE, np.float32)]
    mic, far = echo(played, room()), soxr.resample(played[: 5 * RATE], RATE, 48000)
    soundfile.write(tmp_path / "mic.wav", mic, RATE)
    soundfile.write(tmp_path / "far.wav", np.c_[far, far], 48000)
    script = f'set -o pipefail; aec() {{ "$0" -m aec "$@"; }}; {example("live.md", f"{tool} -")}'
    subprocess.run(["bash", "-c", script, sys.executable], cwd=tmp_path, input=b"", check=True)
    clean = soundfile.read(tmp_path / "clean.wav")[0]
    assert len(clean) == len(mic)
    assert ratio_db(mic, clean, 3) >= 25
