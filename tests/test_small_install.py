"""The small install of docs/install.md: the library, `aec stream` and `aec live`.

Each test runs a process from which all other packages are hidden. CI also runs this file in a real
small install, so it may import nothing that is missing there.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import soundfile

import aec
from aec.lazy import PACKAGE_OF_MODULE
from tests.doc_examples import example

ROOT = Path(__file__).parents[1]
RATE = 16000
LIBRARY = {"llvmlite", "numpy"}
STREAM = LIBRARY | {"click"}
LIVE = STREAM | {"rich", "sounddevice", "soundfile", "soxr"}
COMMAND_LINE = "from aec.cli.main import main; main()"
FAKE_DEVICES = """
from tests.fake_portaudio import FakePortAudio
sys.modules["sounddevice"] = FakePortAudio()
"""

FAR = (1500 * np.random.default_rng(0).standard_normal(3 * RATE)).astype(np.int16)
MIC = np.r_[np.zeros(480, np.int16), FAR[:-480] // 2]


@pytest.fixture
def run_with(tmp_path):
    aec.EchoCanceller(RATE)  # a checkout may have to compile first, which does need numba

    def run(packages, code, *arguments, stdin=b""):
        hidden = [module for module, name in PACKAGE_OF_MODULE.items() if name not in packages]
        prelude = (
            f"import sys; sys.path.insert(0, {str(ROOT)!r}); "
            f"sys.modules.update(dict.fromkeys({hidden}))\n"
        )
        command = [sys.executable, "-c", prelude + code, *arguments]
        return subprocess.run(command, input=stdin, capture_output=True, cwd=tmp_path)

    return run


def last_second_erle_db(mic, out):
    mic_power, out_power = (np.mean(np.square(s[-RATE:], dtype=float)) for s in (mic, out))
    return 10 * np.log10(mic_power / (out_power + 1e-12))


def test_the_documented_packages_are_these_with_the_projects_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    documented = re.findall(r'"([\w-]+)([<>=][^"]*)"', example("install.md", "--no-deps"))
    assert {name for name, _ in documented} == LIVE
    assert {name + bounds for name, bounds in documented} <= set(project["dependencies"])


def test_the_library_needs_only_numpy_and_llvmlite(run_with):
    code = """
import aec, pickle
audio = sys.stdin.buffer.read()
mic, far = audio[: len(audio) // 2], audio[len(audio) // 2 :]
aec.EchoCanceller(16000).save("room.aec")
canceller = pickle.loads(pickle.dumps(aec.EchoCanceller.load("room.aec")))
canceller.feed_far(far)
sys.stdout.buffer.write(canceller.process(mic))
canceller.feed_far(far, 24000)
assert canceller.stats.converged and canceller.echo_path().any()
"""
    done = run_with(LIBRARY, code, stdin=MIC.tobytes() + FAR.tobytes())
    assert done.returncode == 0, done.stderr
    assert last_second_erle_db(MIC, np.frombuffer(done.stdout, np.int16)) > 20


def test_duplex_also_needs_sounddevice(run_with):
    code = """
import aec
with aec.Duplex(24000) as audio:
    audio.play(bytes(3200), sample_rate=16000)
    assert audio.wait() and len(next(audio)) == 480
"""
    done = run_with(LIBRARY | {"sounddevice"}, FAKE_DEVICES + code)
    assert done.returncode == 0, done.stderr


def test_stream_also_needs_click(run_with):
    pcm = np.stack([MIC, FAR], axis=1).tobytes()
    done = run_with(STREAM, COMMAND_LINE, "stream", "--rate", str(RATE), stdin=pcm)
    assert done.returncode == 0, done.stderr
    out = np.frombuffer(done.stdout, np.int16)
    assert len(out) == len(MIC)
    assert last_second_erle_db(MIC, out) > 20


@pytest.mark.slow
def test_live_runs_and_saves(run_with, tmp_path):
    soundfile.write(tmp_path / "far.wav", FAR, RATE)
    files = ["--play", "far.wav", "-o", "out.wav", "--save-mic", "mic.wav", "--log", "log.csv"]
    done = run_with(LIVE, FAKE_DEVICES + COMMAND_LINE, "live", "--duration", "3", *files)
    assert done.returncode == 0, done.stderr
    mic, out = (soundfile.read(tmp_path / name)[0] for name in ("mic.wav", "out.wav"))
    assert mic.any()
    assert last_second_erle_db(mic, out) > 20


def test_help_lists_every_command(run_with):
    done = run_with(STREAM, COMMAND_LINE, "--help")
    assert done.returncode == 0, done.stderr
    assert b"experiment" in done.stdout


@pytest.mark.parametrize("command", ["demo", "experiment gamma"])
def test_another_feature_says_what_to_install(run_with, command):
    done = run_with(LIVE, COMMAND_LINE, *command.split())
    assert done.returncode == 1
    last_line = done.stderr.decode().splitlines()[-1]
    assert re.fullmatch(r'aec: .*needs the package \w+, .*pip install ".+"', last_line)
