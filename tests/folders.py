"""Files for the tests of commands."""

import csv
from pathlib import Path

import soundfile

from tests.signals import RATE


def save(name, audio, rate=RATE, subtype="FLOAT"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, audio, rate, subtype)


def load(name):
    return soundfile.read(name, dtype="float32")[0]


def table(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8").splitlines()))
