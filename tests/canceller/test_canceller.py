"""The latency, the fault codes, the version, and the example on the API page."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import aec
from tests.doc_examples import example
from tests.signals import RATE, speech


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("suppress", [True, False])
@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_latency_is_as_stated(engine, suppress, rate):
    canceller = aec.EchoCanceller(rate, engine=engine, suppress=suppress)
    click = 0.5 * (np.arange(4000) == 1234)
    assert canceller.process(click, 0 * click).argmax() == 1234 + canceller.latency


def test_faults_are_the_codes_of_the_warnings():
    canceller, mic = aec.EchoCanceller(RATE), speech(3)
    assert canceller.stats.faults == ()
    mic[-100] = np.nan
    canceller.process(mic, 0 * speech(3))
    stats = pickle.loads(pickle.dumps(canceller.stats))
    assert stats.faults == (aec.Fault.SILENT_REFERENCE, aec.Fault.BROKEN_SAMPLES)
    assert stats.warnings == tuple(fault.text for fault in stats.faults)
    assert json.dumps(stats.faults) == '["silent_reference", "broken_samples"]'


@pytest.mark.parametrize("fault", aec.Fault)
def test_a_fault_is_found_by_its_code_and_by_its_warning_with_any_advice(fault):
    reworded = fault.text.split(". ")[0] + ". Other advice."
    assert aec.Fault(fault.name.lower()) is aec.Fault(fault.text) is aec.Fault(reworded) is fault


def test_the_version_is_that_of_the_command_line(cli):
    assert cli("--version")[1].split()[-1] == aec.__version__


def test_help_loads_nothing_heavy():
    code = "import sys, aec.cli.main; print({'numba', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_example_on_the_api_page_runs_as_pasted(capsys):
    exec(example("api.md", "far_channels=2"), {})
    assert capsys.readouterr().out == "50.0 ()\n"
