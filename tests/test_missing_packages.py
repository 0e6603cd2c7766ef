"""A feature whose package is missing says which to install."""

import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest

from aec.lazy import PACKAGE_OF_MODULE, explain_missing_package

ROOT = Path(__file__).parents[1]


def run_without(module, code, *arguments):
    hide = f"import sys; sys.modules[{module!r}] = None; "
    command = [sys.executable, "-c", hide + code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


def test_every_dependency_can_be_named():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    assert needed <= set(PACKAGE_OF_MODULE.values())


def test_the_advice_has_the_name_to_install_and_our_bounds(monkeypatch):
    monkeypatch.setitem(sys.modules, "PIL", None)
    monkeypatch.setattr(metadata, "requires", lambda _: ["pillow-x>=1", "pillow<14,>=10; x"])
    with (
        pytest.raises(ModuleNotFoundError, match=r'needs the package pillow.*"pillow<14,>=10"$'),
        explain_missing_package(),
    ):
        import PIL  # noqa: F401


def test_no_advice_is_made_up_for_an_unknown_module():
    with pytest.raises(ModuleNotFoundError, match=r"^No module named"), explain_missing_package():
        import no_such_module  # noqa: F401


@pytest.mark.parametrize(("module", "command"), [("rich", "devices"), ("click", "--help")])
def test_a_command_says_it_in_one_line(module, command):
    done = run_without(module, "from aec.cli.main import main; main()", command)
    assert done.returncode == 1
    assert re.fullmatch(rf'aec: this needs the package {module}, .*"{module}.*"\n', done.stderr)


def test_a_lazy_name_says_it():
    done = run_without("numba", "import aec; aec.TACLDM")
    assert 'pip install "numba' in done.stderr.splitlines()[-1]
