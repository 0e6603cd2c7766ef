"""`aec stream`: raw PCM from standard input to standard output, for ffmpeg and sox pipes."""

import os
import sys
from typing import Any

import click

from aec import limits
from aec.cli.options import GroupedCommand, canceller_options
from aec.cli.terminal import print_warnings
from aec.faults import Fault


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
    type=click.Choice(["s16le", "f32le"]),
    default="s16le",
    help="The samples, in and out: 16-bit integers (the default) or 32-bit floats.",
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
    help="How many far-end channels follow them; 1 by default.",
)
@canceller_options
def command(
    rate: int, encoding: str, mic_channels: int, far_channels: int, options: dict[str, Any]
) -> None:
    """Cancel echo in a pipe of raw PCM.

    Standard input is interleaved (mic, far). Standard output is the cleaned mic, aligned with it
    and of the same length, written as the input arrives.

    \b
    sox -M mic.wav far.wav -t s16 -r 16000 - | aec stream --rate 16000 > clean.raw
    """
    if sys.stdin.isatty():
        raise ValueError("standard input is a terminal: pipe raw PCM in; see `aec stream --help`")
    if sys.stdout.isatty():
        raise ValueError("standard output is a terminal: send the audio to a file or a pipe")
    from aec.canceller import EchoCanceller
    from aec.io.pcm import cancel_pcm
    from aec.report.fault_log import FaultLog

    canceller = EchoCanceller(rate, far_channels=far_channels, **options)
    sample_type = "<i2" if encoding == "s16le" else "<f4"
    fault_log = FaultLog()
    try:
        left_over = cancel_pcm(
            canceller, sys.stdin.buffer, sys.stdout.buffer, sample_type, mic_channels, fault_log
        )
        if left_over:
            print_warnings(
                [f"The last {left_over} byte(s) were no whole frame. Check --format and channels."]
            )
    except BrokenPipeError:  # the reader has had enough, as `head` does; Python would flush again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        # A pause of the far end, a mute or a while on a headset is no fault once it is over.
        passing = Fault.SILENT_REFERENCE, Fault.SILENT_MIC, Fault.NO_ECHO
        past = [fault for fault in fault_log.faults if fault not in passing]
        print_warnings(fault.text for fault in dict.fromkeys([*past, *canceller.stats.faults]))
