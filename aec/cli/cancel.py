"""`aec cancel`: remove the echo from recordings."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aec.cli import options as shared
from aec.cli import terminal
from aec.cli.folder import refuse_folder_options, run_batch, scheduler_option
from aec.cli.summary import print_summary

if TYPE_CHECKING:
    from aec.files.selection import Selection
    from aec.recordings.cancel_job import CancelJob, CancelResult

_SUBTYPES = {
    "int16": "PCM_16",
    "int24": "PCM_24",
    "int32": "PCM_32",
    "float32": "FLOAT",
    "float64": "DOUBLE",
    "mulaw": "ULAW",
    "alaw": "ALAW",
}


@click.command("cancel", cls=shared.GroupedCommand)
@click.argument("mic", type=shared.PATH)
@click.argument("far", type=shared.PATH, required=False)
@click.option(
    "-o",
    "--output",
    type=shared.PATH,
    required=True,
    metavar="OUT",
    help="The cleaned file (.wav, .flac, .m4a, .opus, .mp3, ...), or a folder for a folder.",
)
@shared.log_option
@shared.plot_option
@shared.true_path_option
@shared.json_option
@shared.selection_options
@click.option(
    "--sample-format",
    type=click.Choice(list(_SUBTYPES), case_sensitive=False),
    metavar="NAME",
    help=f"One of {', '.join(_SUBTYPES)}; that of MIC by default.",
)
@click.option(
    "--causal", is_flag=True, help="Give what streaming gives: no offset search, no warm start."
)
@click.option("--skip-done", is_flag=True, help="In a folder, skip pairs that are already cleaned.")
@scheduler_option
@shared.canceller_options
def command(
    mic: Path,
    far: Path | None,
    output: Path,
    log: Path | None,
    plot: Path | None,
    true_path: Path | None,
    as_json: bool,
    selection: "Selection",
    sample_format: str | None,
    causal: bool,
    skip_done: bool,
    scheduler: str | None,
    options: dict[str, Any],
) -> None:
    """Remove the echo from a recording, or from a folder of them.

    MIC is what the microphone heard and FAR what the loudspeaker played. They may differ in
    format, rate and length, and may have been started, paused and clocked separately.

    \b
      aec cancel mic.wav far.wav -o clean.wav
      aec cancel both.mkv -o clean.m4a    track or channel 1 is the mic, 2 the far end
      aec cancel calls -o cleaned         each mic with its far, lpb, ref or system
      aec cancel mics fars -o cleaned     files of the same name in two folders
    """
    from aec.recordings.cancel_job import CancelJob, CancelOptions

    subtype = _SUBTYPES[sample_format] if sample_format else None
    settings = CancelOptions(options, causal, selection, subtype)
    if mic.is_dir():
        if log or plot or true_path:
            raise ValueError(f"{mic} is a folder; --log, --plot and --true-path need one pair")
        from aec.recordings.batch import Batch

        batch = Batch(mic, far, output, settings, skip_done=skip_done)
        run_batch(batch, "Cancelling", scheduler, as_json=as_json)
        return
    refuse_folder_options(mic, skip_done=skip_done, scheduler=scheduler)
    result = run_job(CancelJob(mic, far, output, settings, log=log, plot=plot, true_path=true_path))
    written = [str(path) for path in (output, log, plot) if path]
    lines = [*describe(result), terminal.labelled("Wrote", ", ".join(written))]
    print_summary(result.summary, as_json=as_json, lines=lines, **result.as_dict())


def run_job(job: "CancelJob") -> "CancelResult":
    with terminal.progress_bar() as show:
        return job.run(show)


def describe(result: "CancelResult") -> list[str]:
    """The summary's lines beyond the stats."""
    lines = []
    if result.offset_ms:
        direction = "later" if result.offset_ms > 0 else "earlier"
        moved = f"the far end was moved {abs(result.offset_ms) / 1000:.3f} s {direction}"
        lines.append(terminal.labelled("Offset", f"{moved}, to line up with its echo"))
    if (count := len(result.alignment.pieces)) > 1:
        cut = f"the far end was cut into {count}, where its distance from the echo jumps"
        lines.append(terminal.labelled("Pieces", cut))
    if result.alignment.bleed_threshold_db is not None:
        bleed = "the far end is a mic that hears this one's talker, whose voice was kept"
        lines.append(terminal.labelled("Bleed", bleed))
    if result.nmsd_db is not None:
        lines.append(terminal.labelled("Path error", f"{result.nmsd_db:.1f} dB (NMSD)"))
    return lines
