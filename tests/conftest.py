import logging
import os
import signal
import sys

import pytest

import aec
from aec.cli.main import main
from aec.kernels.code_cache import cache_folder

# Tests that give a process another home must not make it compile again.
if folder := cache_folder():
    os.environ.setdefault("XDG_CACHE_HOME", str(folder.parent))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and gives its status, output and errors.

    The line is split at spaces. Further arguments are passed as they are.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(line, *arguments):
        monkeypatch.setattr(sys, "argv", ["aec", *line.split(), *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("realtime"):
            item.add_marker("slow")


def pytest_collection_finish(session):
    """Compile before the first test that needs it, and say so where it can be seen."""
    if session.config.option.collectonly or all(
        item.path.parent.name in ("kernels", "paper", "stages") for item in session.items
    ):
        return
    notices, logger = logging.StreamHandler(sys.stderr), logging.getLogger("aec")
    logger.addHandler(notices)
    try:
        aec.EchoCanceller(16000)
    except ChildProcessError as error:
        pytest.exit(str(error), returncode=1)
    finally:
        logger.removeHandler(notices)
