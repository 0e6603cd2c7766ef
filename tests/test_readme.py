"""The README's example runs as pasted, and its links and those of docs/ lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest
import soundfile

from tests.doc_examples import example
from tests.signals import ratio_db

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


@pytest.mark.slow
def test_the_python_example_runs_as_pasted(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "audio_samples", tmp_path / "audio_samples")
    monkeypatch.chdir(tmp_path)
    exec(example("../README.md", "EchoCanceller"), names := {})
    assert ratio_db(names["mic"], soundfile.read("clean.wav")[0], 1, 11) > 25
    assert names["canceller"].stats.erle_db > 25


def test_the_table_lists_every_page():
    table = README.read_text(encoding="utf-8").partition("## Documentation")[2]
    assert set(re.findall(r"\(docs/([\w-]+\.md)\)", table)) == {page.name for page in PAGES}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_every_linked_file_exists(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    files = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [file for file in files if not (page.parent / file).exists()] == []
