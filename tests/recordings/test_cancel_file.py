"""`aec.cancel_file` and its summary."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import soundfile

import aec
from aec.cli.cancel import command
from aec.settings import Settings
from tests.folders import load, save
from tests.signals import RATE, echo, noise, ratio_db, room, speech

FAR = speech(5, seed=1)
MIC = echo(FAR, room()) + noise(5, -75)


@pytest.fixture(autouse=True)
def recording(cli):
    save("mic.wav", MIC)
    save("far.wav", FAR[: 2 * RATE])


def test_python_gets_what_the_command_gets_and_prints_nothing(cli, capsys):
    printed = json.loads(cli("cancel mic.wav far.wav -o command.wav --json --strength 0.3")[1])
    summary = aec.cancel_file("mic.wav", Path("far.wav"), "python.wav", strength=0.3)
    assert capsys.readouterr() == ("", "")
    np.testing.assert_array_equal(load("python.wav"), load("command.wav"))
    assert isinstance(summary, aec.Summary)
    assert summary.as_dict() == printed
    assert all(hasattr(summary, key) for key in printed)
    assert summary.stretches[-1].cause == "reference_missing"
    assert pickle.loads(pickle.dumps(summary)) == summary


def test_every_option_of_the_command_has_its_python_name():
    known = {
        *inspect.signature(aec.cancel_file).parameters,
        *inspect.signature(Settings).parameters,
    }
    for_the_terminal_or_folders = {"as_json", "skip_done", "scheduler", "output_format"}
    assert {parameter.name for parameter in command.params} - known == for_the_terminal_or_folders


def test_one_raw_file_can_hold_both():
    np.c_[FAR, MIC].astype("<f4").tofile("both.pcm")
    choices = {"raw_rate": RATE, "raw_format": "f32le", "mic_channel": 2, "far_channel": [1]}
    summary = aec.cancel_file("both.pcm", None, "o.wav", sample_format="int24", **choices)
    assert min(summary.erle_db, ratio_db(MIC, load("o.wav"))) > 25
    assert soundfile.info("o.wav").subtype == "PCM_24"


def test_an_exception_from_progress_stops_the_work_and_leaves_nothing():
    def stop(label, done, total):
        if label == "Cancelling":
            raise InterruptedError

    with pytest.raises(InterruptedError):
        aec.cancel_file("mic.wav", "far.wav", "o.wav", log="l.csv", report="r.html", progress=stop)
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", "mic.wav"]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"strenght": 1}, TypeError, "strenght"),
        ({"strength": 2}, ValueError, "strength"),
        ({"causal": "no"}, TypeError, "causal"),
        ({"far_channels": 2}, TypeError, "with far_channel$"),
        ({"mic_channel": "1"}, TypeError, "mic_channel"),
        ({"mic_track": 0}, ValueError, "mic_track"),
        ({"raw_rate": 5}, ValueError, "raw_rate"),
        ({"raw_rate": RATE, "raw_format": "int16"}, ValueError, "s16le"),
        ({"sample_format": "s16le"}, ValueError, "int16"),
        ({"report": "mic.wav"}, ValueError, "same file"),
    ],
)
def test_a_bad_argument_is_named_and_nothing_is_written(options, error, cause):
    with pytest.raises(error, match=cause):
        aec.cancel_file("mic.wav", "far.wav", "o.wav", **options)
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", "mic.wav"]
