"""The commands behind the figures in docs/."""

import re

import pytest
from click.testing import CliRunner

from tools.figures import identify


@pytest.mark.slow
def test_the_identification_figures_come_from_a_folder_of_paths(tmp_path):
    (tmp_path / "line.txt").write_text("# three taps\n900\n-400\n100\n")
    output = CliRunner().invoke(identify.main, [str(tmp_path), "--rate", "8000"]).output
    clean, noisy, plain = map(float, re.findall(r": (-[\d.]+) to", output))
    assert clean < noisy < plain - 5
    assert -22 < plain < -19  # the bias of 1/11 that a reference at 10 dB SNR gives NLMS
