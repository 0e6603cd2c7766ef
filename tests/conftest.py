import signal
import sys

import pytest

from aec.cli.main import main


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
