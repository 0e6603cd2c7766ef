"""`aec live`: cancel the echo of a file played through the speaker, as the mic hears it."""

from pathlib import Path
from typing import Any

import click

from aec import limits
from aec.cli.live_state import state_option
from aec.cli.options import (
    PATH,
    GroupedCommand,
    canceller_options,
    json_option,
    log_option,
    plot_option,
)


def _check_duration(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not value > 0:  # a range check would let NaN through
        raise click.BadParameter("give a number of seconds above 0")
    return value


@click.command("live", cls=GroupedCommand)
@click.option("--play", type=PATH, metavar="FILE", help="What to play; bundled speech by default.")
@click.option(
    "-o", "--output", type=PATH, metavar="OUT", help="The result; a new aec-live.wav by default."
)
@click.option(
    "--duration",
    "duration_s",
    type=float,
    metavar="S",
    callback=_check_duration,
    help="Run this long, repeating the file; inf runs until stopped. By default, play it once.",
)
@click.option("--input-device", metavar="D", help="The microphone: an index or part of a name.")
@click.option("--output-device", metavar="D", help="The speaker: an index or part of a name.")
@click.option("--monitor-device", metavar="D", help="Headphones on which to hear the result live.")
@click.option("--compare", is_flag=True, help="Afterwards, play the last 15 s before and after.")
@click.option("--save-mic", type=PATH, metavar="WAV", help="Keep the raw mic, for `aec cancel`.")
@click.option("--save-far", type=PATH, metavar="WAV", help="Keep what the speaker played.")
@log_option
@plot_option
@json_option
@click.option(
    "--rate",
    type=click.IntRange(limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE),
    metavar="HZ",
    help="The sample rate to ask the devices for; the file's by default.",
)
@click.option(
    "--latency-ms",
    type=click.IntRange(limits.MIN_LATENCY_MS, limits.MAX_LATENCY_MS),
    default=limits.DEFAULT_LATENCY_MS,
    metavar="MS",
    help=f"Device buffering; {limits.DEFAULT_LATENCY_MS} by default. Raise it against dropouts.",
)
@state_option
@canceller_options
def command(output: Path | None, **chosen: Any) -> None:
    """Cancel echo live, with a microphone and a speaker.

    Plays a file and records the microphone without its echo. Talk over it to try it.
    Space switches cancellation off and on; q or Ctrl-C stops and saves.
    """
    from aec.cli.live_session import LiveOptions, run_session

    run_session(LiveOptions(output=output or _unused_name(), **chosen))


def _unused_name() -> Path:
    """A recording cannot be made again, so the default name never replaces one."""
    path, number = Path("aec-live.wav"), 1
    while path.exists():
        number += 1
        path = Path(f"aec-live-{number}.wav")
    return path
