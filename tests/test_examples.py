"""Each script at the top of examples/ runs as it is, from any folder."""

import csv
import re
import runpy
import sys
from pathlib import Path

import pytest
import soundfile

from aec.files import bundled
from tests.signals import ratio_db

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def check_stream_with_log(printed):
    tenth_second = list(csv.DictReader(printed.splitlines()))[9]
    assert float(tenth_second["erle_db"]) > 25
    assert float(tenth_second["nmsd_db"]) < -10
    mic, out = soundfile.read(bundled.MIC)[0], soundfile.read("streamed.wav")[0]
    assert ratio_db(mic, out, 5, 11) > 25


def check_paper_filter(printed):
    tacldm_db, nlms_db = map(float, re.findall(r"NMSD (\S+) dB", printed))
    assert tacldm_db < min(-25, nlms_db - 5)


def check_cancel_file(printed):
    assert float(printed.split()[1]) > 25
    assert ratio_db(soundfile.read(bundled.MIC)[0], soundfile.read("clean.flac")[0], 0, 11) > 25


CHECKS = {"stream_with_log": check_stream_with_log, "paper_filter": check_paper_filter}
CHECKS["cancel_file"] = check_cancel_file


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_runs_and_tells_its_result(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    if script.stem in CHECKS:
        CHECKS[script.stem](printed)


def test_no_check_has_lost_its_example():
    assert set(CHECKS) <= {script.stem for script in EXAMPLES}
