"""`aec identify`: estimate an echo path."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aec import limits
from aec.cli import options as shared
from aec.cli import terminal
from aec.cli.folder import refuse_folder_options, run_batch, scheduler_option
from aec.identification.algorithms import ALGORITHMS, BATCH, PLAIN

if TYPE_CHECKING:
    from aec.files.selection import Selection
    from aec.identification.identify_job import IdentifyResult

_DROPOUTS = "The audio dropped out, which can move the echo. Close other programs and probe again."


@click.command("identify")
@click.argument("mic", type=shared.PATH, required=False)
@click.argument("far", type=shared.PATH, required=False)
@click.option(
    "-o",
    "--output",
    type=shared.PATH,
    required=True,
    metavar="PATH.wav",
    help="The path, as a float WAV; or a folder for a folder.",
)
@shared.true_path_option
@click.option("--log", type=shared.PATH, metavar="CSV", help="Write the NMSD curve.")
@click.option(
    "--plot", type=shared.PATH, metavar="PNG", help="Draw the response and the decay curves."
)
@shared.json_option
@shared.selection_options
@click.option(
    "--algorithm",
    type=click.Choice(ALGORITHMS, case_sensitive=False),
    default=BATCH,
    metavar="NAME",
    help=f"{BATCH} (the default) fits TACLDM's cost to all samples at once. These adapt sample by "
    f"sample: {', '.join(ALGORITHMS[1:])}.",
)
@click.option(
    "--epsilon",
    type=float,
    metavar="X",
    help="For a noisy reference: the power of the mic's noise over that of the reference's.",
)
@click.option(
    "--tail-ms",
    type=click.IntRange(limits.MIN_TAIL_MS, limits.MAX_TAIL_MS),
    metavar="MS",
    help="How far past the strongest tap to look; 1000 by default, or 2000 in a long room.",
)
@click.option("--skip-done", is_flag=True, help="In a folder, skip pairs that have their path.")
@scheduler_option
@click.option("--probe", is_flag=True, help="Play 12 s of noise and record it, in place of files.")
@click.option(
    "--sweep", is_flag=True, help="Probe with a sweep, which also measures harmonic distortion."
)
@click.option("--input-device", metavar="D", help="The probe's microphone: index or part of name.")
@click.option("--output-device", metavar="D", help="The probe's speaker: index or part of name.")
@click.option(
    "--rate",
    type=click.IntRange(limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE),
    metavar="HZ",
    help=f"The probe's sample rate; {limits.DEFAULT_PROBE_RATE} by default.",
)
def command(
    mic: Path | None,
    far: Path | None,
    output: Path,
    true_path: Path | None,
    log: Path | None,
    plot: Path | None,
    as_json: bool,
    selection: "Selection",
    algorithm: str,
    epsilon: float | None,
    tail_ms: int | None,
    skip_done: bool,
    scheduler: str | None,
    probe: bool,
    sweep: bool,
    input_device: str | None,
    output_device: str | None,
    rate: int | None,
) -> None:
    """Estimate the echo path from the loudspeaker to the microphone.

    The path is true to scale and includes the delay: convolved with FAR, it gives the echo in MIC.

    \b
      aec identify mic.wav far.wav -o path.wav --plot path.png
      aec identify --probe -o path.wav            measure your own speaker and mic
      aec identify --probe --sweep -o path.wav    and the speaker's distortion
      aec identify calls -o paths                 each pair in a folder
    """
    if probe == bool(mic):
        raise ValueError("give either MIC and FAR, or --probe to play and record")
    if not probe and (sweep or input_device or output_device or rate):
        raise ValueError("--sweep, --input-device, --output-device and --rate belong to --probe")
    if probe and any(vars(selection).values()):
        raise ValueError(
            "the options for channels, tracks and raw PCM are for files; leave them out"
        )
    if not (mic and mic.is_dir()):
        refuse_folder_options(mic, skip_done=skip_done, scheduler=scheduler)

    from aec.files.source import Source
    from aec.identification.estimate import Method
    from aec.identification.identify_job import Files, IdentifyEach, identify_recording
    from aec.recordings.batch import Batch

    method, files = Method(algorithm, epsilon, tail_ms), Files(output, log, plot, true_path)
    if epsilon and algorithm in PLAIN:
        terminal.print_warnings([f"{algorithm} cannot allow for noise in the reference."])
    if mic and mic.is_dir():
        if files != Files(output):
            raise ValueError(f"{mic} is a folder; --log, --plot and --true-path need one pair")
        batch = Batch(mic, far, output, IdentifyEach(method, selection), skip_done=skip_done)
        run_batch(batch, "Identifying", scheduler, as_json=as_json)
        return

    files.check(mic, far)
    sources: tuple[Source, Source]
    recorded = None
    if mic:
        sources = selection.open(mic, far)
    else:
        from aec.identification.probe import PROBE_S, record_probe

        rate = rate or limits.DEFAULT_PROBE_RATE
        files.read_true_path(rate, 1)  # a bad one is reported before anything plays
        played = "a rising tone" if sweep else "noise"
        terminal.say(f"Playing {played} for {PROBE_S} s. Keep quiet and still.", err=True)
        recorded = record_probe(rate, input_device, output_device, sweep=sweep)
        sources = recorded.mic, recorded.far
    with terminal.progress_bar() as show:
        result = identify_recording(sources[0], sources[1], files, method, show)
    if recorded and result.path.delay_ms is not None:
        result = replace(result, distortion=recorded.distortion)
    if recorded and recorded.dropouts:
        warnings = (*result.stats.warnings, _DROPOUTS)
        result = replace(result, stats=replace(result.stats, warnings=warnings))
    written = ", ".join(str(path) for path in (output, log, plot) if path)
    lines = [*_describe(result), terminal.labelled("Wrote", written)]
    terminal.print_result(result.stats, as_json=as_json, lines=lines, **result.as_dict())


def _describe(result: "IdentifyResult") -> Iterator[str]:
    path = result.path
    for label, value, text in (
        ("Return loss", path.echo_return_loss_db, "{:.1f} dB"),
        ("Decay time", path.decay_ms, "{:.0f} ms to fall 60 dB"),
        ("Suggested", path.suggested_tail_ms, "--tail-ms {}"),
        ("Offset", -path.offset_ms or None, "the path is for the far end moved {:.1f} ms earlier"),
        ("Path error", result.nmsd_db, "{:.1f} dB (NMSD)"),
    ):
        if value is not None:
            yield terminal.labelled(label, text.format(value))
    if path.octave_bands:
        yield from _describe_bands(result)


def _describe_bands(result: "IdentifyResult") -> Iterator[str]:
    """A table with a column for each octave band. A dash stands for a figure lost in noise."""
    bands = result.path.octave_bands
    rows = {"Octave (Hz)": [str(band.centre_hz) for band in bands]}
    for label, name, digits in (
        ("T20 (ms)", "t20_ms", 0),
        ("T30 (ms)", "t30_ms", 0),
        ("EDT (ms)", "edt_ms", 0),
        ("C50 (dB)", "c50_db", 1),
    ):
        values = (getattr(band, name) for band in bands)
        rows[label] = ["-" if value is None else f"{value:.{digits}f}" for value in values]
    if result.distortion:
        values = (band.thd_percent for band in result.distortion)
        rows["THD (%)"] = ["-" if value is None else f"{value:.2f}" for value in values]
    for label, cells in rows.items():
        yield terminal.labelled(label, "".join(f"{cell:<8}" for cell in cells).rstrip())
