"""`aec demo`: cancel the bundled sample."""

from pathlib import Path

import click

from aec.cli import options as shared
from aec.cli import terminal
from aec.cli.cancel import describe, run_job
from aec.cli.summary import print_summary
from aec.files import bundled


@click.command("demo")
@click.option(
    "-o",
    "--output",
    type=shared.PATH,
    default="aec-demo",
    show_default=True,
    metavar="DIR",
    help="The folder for the results.",
)
def command(output: Path) -> None:
    """Cancel the echo in a bundled sample; needs no hardware.

    The sample is a synthetic call with double talk. It is processed as a live stream would be,
    so the plot shows the canceller learning the room.
    """
    from aec.files.atomic import check_destinations, make_folder
    from aec.files.reader import AudioFile
    from aec.files.writer import write_audio
    from aec.recordings.cancel_job import CancelJob, CancelOptions

    before, after, plot = output / "before.wav", output / "after.wav", output / "plot.png"
    make_folder(output)
    check_destinations([before, after, plot], [bundled.MIC, bundled.FAR, bundled.TRUE_PATH])
    settings = CancelOptions({}, causal=True)
    job = CancelJob(
        bundled.MIC, bundled.FAR, after, settings, plot=plot, true_path=bundled.TRUE_PATH
    )
    terminal.say("Cancelling a synthetic call: text-to-speech in a simulated room.")
    result = run_job(job)
    mic = AudioFile(bundled.MIC)
    write_audio(before, mic.read(), mic.sample_rate)
    lines = [
        *describe(result),
        terminal.labelled("Listen to", f"{before}, then {after}"),
        terminal.labelled("Look at", plot),
        terminal.labelled("Your own", "aec cancel MIC FAR -o OUT.wav"),
    ]
    print_summary(result.summary, as_json=False, lines=lines)
