"""`aec demo`: cancel the bundled sample."""

from pathlib import Path

import click

from aec.cli import options as shared
from aec.cli import terminal
from aec.cli.cancel import describe, run_job
from aec.io import sample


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
    from aec.io.atomic import check_destinations, make_folder
    from aec.io.job import Job, Settings
    from aec.io.reader import AudioFile
    from aec.io.writer import write_audio

    before, after, plot = output / "before.wav", output / "after.wav", output / "plot.png"
    make_folder(output)
    check_destinations([before, after, plot], [sample.MIC, sample.FAR, sample.TRUE_PATH])
    settings = Settings({}, causal=True)
    job = Job(sample.MIC, sample.FAR, after, settings, plot=plot, true_path=sample.TRUE_PATH)
    terminal.say("Cancelling a synthetic call: text-to-speech in a simulated room.")
    result = run_job(job)
    mic = AudioFile(sample.MIC)
    write_audio(before, mic.read(), mic.sample_rate)
    lines = [
        *describe(result),
        terminal.labelled("Listen to", f"{before}, then {after}"),
        terminal.labelled("Look at", plot),
        terminal.labelled("Your own", "aec cancel MIC FAR -o OUT.wav"),
    ]
    terminal.print_result(result.stats, as_json=False, lines=lines)
