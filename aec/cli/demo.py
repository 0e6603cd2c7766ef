"""`aec demo`: cancel the bundled sample."""

from pathlib import Path

import click

from aec.cli import options as shared
from aec.cli import terminal
from aec.cli.summary import print_file_summary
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
    from aec.files.reader import AudioFile, shell_command
    from aec.files.writer import write_audio
    from aec.recordings.cancel_job import cancel_file

    before, far, after = (output / f"{name}.wav" for name in ("before", "far", "after"))
    plot, page = output / "plot.png", output / "report.html"
    make_folder(output)
    inputs = [bundled.MIC, bundled.FAR, bundled.TRUE_PATH]
    check_destinations([before, far, after, plot, page], inputs)
    terminal.say("Cancelling a synthetic call: text-to-speech in a simulated room.")
    for source, copy in ((AudioFile(bundled.MIC), before), (AudioFile(bundled.FAR), far)):
        write_audio(copy, source.read(), source.sample_rate, source.subtype)
    with terminal.progress_bar() as show:
        summary = cancel_file(
            before,
            far,
            after,
            causal=True,
            plot=plot,
            report=page,
            true_path=bundled.TRUE_PATH,
            progress=show,
        )
    again = shell_command("aec", "cancel", before, far, "-o", output / "again.wav", "--causal")
    lines = [
        terminal.labelled("Wrote", f"{before}, {far}, {after}, {plot}"),
        terminal.labelled("Repeat it", again),
        terminal.labelled("Now open", f"{page} in a browser, to hear before and after"),
    ]
    print_file_summary(summary, as_json=False, lines=lines)
