"""`aec cancel`: remove the echo from recordings."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aec.cli import options as shared
from aec.cli import terminal
from aec.cli.folder import refuse_folder_options, run_batch, scheduler_option
from aec.cli.summary import print_file_summary
from aec.files.raw import SAMPLE_FORMATS

if TYPE_CHECKING:
    from aec.files.selection import Selection


@click.command("cancel", cls=shared.GroupedCommand)
@click.argument("mic", type=shared.PATH)
@click.argument("far", type=shared.PATH, required=False)
@click.option(
    "-o",
    "--output",
    type=shared.PATH,
    required=True,
    metavar="OUT",
    help="The cleaned file (.wav, .flac, .m4a, .mp3, .mkv, .mp4, ...), or a folder for a folder.",
)
@click.option(
    "--report",
    type=shared.PATH,
    metavar="HTML",
    help="Write a page on which to hear and see the result.",
)
@shared.log_option
@shared.plot_option
@shared.true_path_option
@shared.json_option
@shared.selection_options
@click.option(
    "--sample-format",
    type=click.Choice(list(SAMPLE_FORMATS), case_sensitive=False),
    metavar="NAME",
    help=f"One of {', '.join(SAMPLE_FORMATS)}; that of MIC by default.",
)
@click.option(
    "--causal", is_flag=True, help="Give what streaming gives: no lining up, no looking ahead."
)
@click.option(
    "--output-format",
    metavar="NAME",
    help="For a folder: the results' suffix, such as mp3, or `same` to get videos back as videos.",
)
@click.option("--skip-done", is_flag=True, help="In a folder, skip pairs that are already cleaned.")
@scheduler_option
@shared.canceller_options
def command(
    mic: Path,
    far: Path | None,
    output: Path,
    report: Path | None,
    log: Path | None,
    plot: Path | None,
    true_path: Path | None,
    as_json: bool,
    selection: "Selection",
    sample_format: str | None,
    causal: bool,
    output_format: str | None,
    skip_done: bool,
    scheduler: str | None,
    options: dict[str, Any],
) -> None:
    """Remove the echo from a recording, or from a folder of them.

    MIC is what the microphone heard and FAR what the loudspeaker played. They may differ in
    format, rate and length, and may have been started, paused and clocked separately.

    \b
      aec cancel mic.wav far.wav -o clean.wav
      aec cancel both.mkv -o clean.mkv    track 1 is the mic, 2 the loudspeaker
      aec cancel calls -o cleaned         each mic with its speaker, system or far
      aec cancel mics fars -o cleaned     files of the same name in two folders
    """
    from aec.files.atomic import discard_temporaries
    from aec.recordings.cancel_job import CancelEach, cancel_file

    options |= {"causal": causal, "sample_format": sample_format}
    extras = {"report": report, "log": log, "plot": plot}
    if mic.is_dir():
        if any(extras.values()) or true_path:
            raise ValueError(
                f"{mic} is a folder; --report, --log, --plot and --true-path need one pair"
            )
        from aec.recordings.batch import Batch

        job = CancelEach(selection, options, output_format and output_format.lower().lstrip("."))
        batch = Batch(mic, far, output, job, skip_done=skip_done)
        run_batch(batch, "Cancelling", scheduler, as_json=as_json)
        return
    refuse_folder_options(mic, skip_done=skip_done, scheduler=scheduler)
    if output_format:
        raise ValueError(f"--output-format is for folders; the suffix of {output} picks its format")
    options |= asdict(selection) | extras
    with terminal.progress_bar() as show:
        summary = cancel_file(mic, far, output, true_path=true_path, progress=show, **options)
    written = list(filter(None, [output, *extras.values()]))
    discard_temporaries(written)  # of an earlier run that was killed
    lines = [terminal.labelled("Wrote", ", ".join(map(str, written)))]
    print_file_summary(summary, as_json=as_json, lines=lines)
