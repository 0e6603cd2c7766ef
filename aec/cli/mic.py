"""`aec mic`: offer the microphone without its echo to other programs."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aec.cli.live_state import keeping_state, state_option
from aec.cli.options import GroupedCommand, canceller_options, json_option
from aec.cli.stop_signals import stopping_on_signals
from aec.cli.summary import print_summary
from aec.cli.terminal import labelled, say

if TYPE_CHECKING:
    from aec.io.virtual_mic.run import MicRun
    from aec.io.virtual_mic.server import Devices
    from aec.recordings.summary import RunSummary


@click.command("mic", cls=GroupedCommand)
@click.option("--source", metavar="NAME", help="The real microphone; the system's by default.")
@click.option("--speaker", metavar="NAME", help="The loudspeaker; the system's by default.")
@json_option
@state_option
@canceller_options
def command(
    source: str | None,
    speaker: str | None,
    as_json: bool,
    state: Path | None,
    options: dict[str, Any],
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

        server.ensure_single_instance()
        choice = DeviceChoice(server, source, speaker)
        options["low_latency"] = True
        canceller = EchoCanceller(RATE, far_channels=FAR_CHANNELS, **options)
        run = MicRun(server, choice, canceller, _announce)
        with stopping_on_signals(run.stop), keeping_state(canceller, state):
            summary = _run_with_meters(run)
    lines = [labelled("Dropouts", run.dropouts)]
    print_summary(summary, as_json=as_json, lines=lines, dropouts=run.dropouts)


def _run_with_meters(run: "MicRun") -> "RunSummary":
    from aec.canceller import gain_cut_db
    from aec.cli.live_keys import key_presses, obey_keys
    from aec.cli.live_meters import showing_meters
    from aec.io.latency import in_rows
    from aec.recordings.summary import Summariser
    from aec.report.log import ROWS_PER_S, RowMeter

    rate = run.canceller.sample_rate
    meter, summariser = RowMeter(rate), Summariser(run.canceller, run.canceller.max_delay_ms)
    with (
        # Once a second the summary takes several milliseconds, for which the audio cannot wait.
        ThreadPoolExecutor(max_workers=1) as background,
        key_presses() as pressed,
        showing_meters(run, q_does="stop") as show,
        closing(run.chunks()) as chunks,
    ):
        pending: deque[Future[None]] = deque()
        for signals in in_rows(chunks, rate, ROWS_PER_S):
            stats = run.canceller.stats
            row = meter.measure(*signals, stats, gain_cut_db(run.canceller))
            pending.append(background.submit(summariser.add, signals, row, stats))
            while pending and pending[0].done():
                pending.popleft().result()  # raises what the thread raised
            show(row, stats)
            obey_keys(pressed(), run)
    return summariser.summary()


def _announce(devices: "Devices") -> None:
    mic, speaker = devices
    if not mic:
        say("The microphone is gone. aec_mic is silent until it is back.", err=True)
    elif not speaker:
        say(f"aec_mic is {mic.description}. There is no speaker to cancel.", err=True)
    else:
        say(f"aec_mic is {mic.description}, without the echo of {speaker.description}.", err=True)
