"""`aec mic`: offer the microphone without its echo to other programs."""

from contextlib import closing
from typing import TYPE_CHECKING, Any

import click

from aec.cli.options import GroupedCommand, canceller_options, json_option
from aec.cli.stop_signals import stopping_on_signals
from aec.cli.terminal import labelled, print_result, say

if TYPE_CHECKING:
    from aec.io.virtual_mic.run import MicRun
    from aec.io.virtual_mic.server import Devices


@click.command("mic", cls=GroupedCommand)
@click.option("--source", metavar="NAME", help="The real microphone; the default one by default.")
@click.option(
    "--speaker", metavar="NAME", help="Whose sound to remove; the default one by default."
)
@json_option
@canceller_options
def command(
    source: str | None, speaker: str | None, as_json: bool, options: dict[str, Any]
) -> None:
    """Offer a microphone without echo to other programs.

    On Linux, with PulseAudio or PipeWire. While it runs, choose "Microphone without echo (aec_mic)"
    in a browser or a meeting program. NAME may be part of a device's name or description.
    Space switches cancellation off and on; q or Ctrl-C stops.
    """
    from aec.io.virtual_mic.server import DeviceChoice, connected

    with connected() as server:
        from aec.canceller import EchoCanceller
        from aec.io.virtual_mic.run import FAR_CHANNELS, RATE, MicRun

        server.claim()
        choice = DeviceChoice(server, source, speaker)
        options["low_latency"] = True
        canceller = EchoCanceller(RATE, far_channels=FAR_CHANNELS, **options)
        run = MicRun(server, choice, canceller, _announce)
        _run_with_meters(run)
    dropouts = run.duplex.dropouts
    print_result(
        canceller.stats, as_json=as_json, lines=[labelled("Dropouts", dropouts)], dropouts=dropouts
    )


def _run_with_meters(run: "MicRun") -> None:
    from aec.cli.live_keys import key_presses
    from aec.cli.live_meters import showing_meters
    from aec.io.latency import in_rows
    from aec.report.log import ROWS_PER_S

    with (
        stopping_on_signals(run),
        key_presses() as pressed,
        showing_meters(run, q_does="stop") as show,
        closing(run.stretches()) as stretches,
    ):
        for row in in_rows(stretches, run.canceller.sample_rate, ROWS_PER_S):
            show(row, run.canceller.stats)
            for key in pressed().lower():
                run.cancelling ^= key == " "
                run.stopping |= key == "q"


def _announce(devices: "Devices") -> None:
    mic, speaker = devices
    if not mic:
        say("The microphone is gone. aec_mic is silent until it is back.", err=True)
    elif not speaker:
        say(f"aec_mic is {mic.description}. There is no speaker to cancel.", err=True)
    else:
        say(f"aec_mic is {mic.description}, without the echo of {speaker.description}.", err=True)
