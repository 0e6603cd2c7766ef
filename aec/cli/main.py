"""The `aec` program: finds the command, and turns a failure into one line."""

import os
import signal
import sys
from importlib import import_module

from aec.lazy import DISTRIBUTION, explain_missing_package

try:
    with explain_missing_package():
        import click
except ModuleNotFoundError as error:  # an install of the library alone
    sys.exit(f"aec: {error}")

# Each is a module of this package that holds a click command named `command`.
_COMMANDS = ("demo", "cancel", "live", "mic", "devices", "stream", "identify", "experiment")
_WITH_LARGE_MATRICES = ("identify", "experiment")
_INTERRUPTED_STATUS = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _WITH_LARGE_MATRICES:
            # NumPy would start a thread on each core, and each would spin for a while.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        return import_module(f"aec.cli.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name=DISTRIBUTION)
def program() -> None:
    """Remove loudspeaker echo from a microphone signal. Start with `aec demo`."""


def main() -> None:
    """Run the command line and exit with its status."""
    # Stop as for Ctrl-C, so that no temporary file is left behind.
    for name in ("SIGTERM", "SIGBREAK"):  # the second is Ctrl-Break, on Windows
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, _on_hangup)
    try:
        with explain_missing_package():
            sys.exit(program.main(prog_name="aec", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        hint = f" See `{error.ctx.command_path} --help`." if error.ctx else ""
        _fail(error.format_message() + hint, error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", _INTERRUPTED_STATUS)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory; close other programs or ask for less", 1)


def _on_hangup(number: int, _: object) -> None:
    """A closed terminal sends this twice, and the second must not interrupt the cleaning up."""
    signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _fail(message: str, status: int) -> None:
    click.echo(f"aec: {' '.join(message.splitlines())}", err=True)
    sys.exit(status)
