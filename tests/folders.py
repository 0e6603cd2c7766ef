"""Files for the tests of commands."""

import csv
import shlex
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import soundfile

from tests.signals import RATE


def save(name, audio, rate=RATE, subtype="FLOAT"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, audio, rate, subtype)


def load(name):
    return soundfile.read(name, dtype="float32")[0]


def ffmpeg(line):
    """Runs the program, and gives its output."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    return subprocess.check_output(["ffmpeg", "-v", "error", "-nostdin", *shlex.split(line)])


def symlink(link, target):
    """Windows allows links only with a privilege, and Wine makes none."""
    with suppress(OSError):
        Path(link).symlink_to(target)
    if not Path(link).is_symlink():
        pytest.skip("needs symbolic links")
    return link


def table(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8").splitlines()))
