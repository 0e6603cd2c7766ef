"""`aec stream`: raw PCM from standard input to standard output, for ffmpeg and sox pipes."""

import itertools
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

from aec import limits
from aec.cli.live_state import keeping_state, state_option
from aec.cli.options import PATH, GroupedCommand, canceller_options
from aec.cli.stop_signals import stopping_on_signals
from aec.cli.stream_events import reporting
from aec.cli.terminal import discard_output, is_open_as, print_warnings

# How often the stats are read. A barge-in cannot wait; a warning lasts for seconds.
_EVENT_STEP_S, _WARNING_STEP_S = 0.01, 0.25


@click.command("stream", cls=GroupedCommand)
@click.option(
    "--rate",
    type=click.IntRange(limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE),
    required=True,
    metavar="HZ",
    help="The sample rate.",
)
@click.option(
    "--format",
    "encoding",
    type=click.Choice(["s16le", "s32le", "f32le", "mulaw", "alaw"]),
    default="s16le",
    help="The samples, in and out, by ffmpeg's names; s16le by default.",
)
@click.option(
    "--mic-channels",
    type=click.IntRange(1, limits.MAX_MIC_CHANNELS),
    default=1,
    metavar="N",
    help="How many microphone channels come first; 1 by default.",
)
@click.option(
    "--far-channels",
    type=click.IntRange(1, limits.MAX_FAR_CHANNELS),
    default=1,
    metavar="N",
    help="How many loudspeaker channels follow them; 1 by default.",
)
@click.option(
    "--events",
    type=PATH,
    metavar="FILE",
    help="Append a line of JSON whenever a voice or a fault starts or ends.",
)
@state_option
@canceller_options
def command(
    rate: int,
    encoding: str,
    mic_channels: int,
    far_channels: int,
    events: Path | None,
    state: Path | None,
    options: dict[str, Any],
) -> None:
    """Cancel echo in a pipe of raw PCM.

    Standard input interleaves the microphone with what the loudspeaker plays. Standard output is
    the cleaned microphone, aligned and of the same length, written as the input arrives.

    \b
    sox -M mic.wav speaker.wav -t s16 -r 16000 - | aec stream --rate 16000 > clean.raw
    """
    if sys.stdin.isatty():
        raise ValueError("standard input is a terminal: pipe raw PCM in; see `aec stream --help`")
    if sys.stdout.isatty():
        raise ValueError("standard output is a terminal: send the audio to a file or a pipe")
    _check_files(events, state)
    from aec.canceller import EchoCanceller
    from aec.io.pcm import PcmRun
    from aec.io.pcm_formats import PCM_FORMATS

    canceller = EchoCanceller(rate, mic_channels=mic_channels, far_channels=far_channels, **options)
    run = PcmRun(canceller, PCM_FORMATS[encoding], sys.stdin.buffer, sys.stdout.buffer)
    with (
        reporting(events) as reporter,
        stopping_on_signals(run.stop) as received,
        keeping_state(canceller, state),
    ):
        try:
            for time_s in run.steps(_EVENT_STEP_S if events else _WARNING_STEP_S):
                reporter.update(time_s, canceller.stats)
        except BrokenPipeError:  # the reader wants no more, as with `head`
            discard_output(sys.stdout)
    if count := run.left_over_bytes:
        print_warnings(
            [
                f"The input ends with {count} byte(s), too few for a sample of every channel. "
                "Check --format and the channel counts."
            ]
        )
    if signal.SIGINT in received:  # a script must not take the shortened output for the whole
        raise click.Abort


def _check_files(events: Path | None, state: Path | None) -> None:
    """Refuse to write into the audio, or both to one file."""
    if events and state and os.path.realpath(events) == os.path.realpath(state):
        raise ValueError(f"--events and --state both name {state}; choose another name for one")
    for path, stream in itertools.product(filter(None, (events, state)), (sys.stdin, sys.stdout)):
        if is_open_as(path, stream) and not path.is_char_device():  # such as /dev/null
            raise ValueError(f"{path} carries the audio; choose another name")
