"""python -m tools.benchmark --help"""

import logging
from pathlib import Path

import click

from tools.benchmark.barge_in import measure_barge_in
from tools.benchmark.cancellers import MODES, RIVALS, VARIANTS
from tools.benchmark.recordings import measure_recordings
from tools.benchmark.simulated import measure_simulated, measure_speed

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command()
@click.argument("suite", type=click.Choice(["recordings", "simulated", "barge-in", "speed"]))
@click.argument("folder", type=_FOLDER)
@click.option("--modes", is_flag=True, help="Also run low_latency, and noise removal.")
@click.option("--variants", is_flag=True, help="Also run aec with other options, and parts off.")
@click.option("--per-clip", is_flag=True, help="A row for each recording, and no means.")
@click.option("--draws", type=click.IntRange(1), default=10, help="Simulated calls; 10 by default.")
@click.option("--recordings", type=_FOLDER, help="For barge-in: count false alarms on these too.")
def main(
    suite: str,
    folder: Path,
    modes: bool,
    variants: bool,
    per_clip: bool,
    draws: int,
    recordings: Path | None,
) -> None:
    """Measure aec beside WebRTC AEC3 and SpeexDSP, and print a Markdown table.

    For `recordings`, FOLDER holds NAME_mic and NAME_lpb (or NAME_far) files. A NAME with "farend"
    or "nearend" in it is single talk; any other is double talk. For the other suites,
    FOLDER holds clean speech.
    """
    logging.basicConfig(format="%(message)s")
    logging.getLogger("benchmark").setLevel(logging.INFO)
    makers = RIVALS | (MODES if modes else {}) | (VARIANTS if variants else {})
    try:
        if suite == "recordings":
            report = measure_recordings(folder, makers, per_clip)
        elif suite == "barge-in":
            report = measure_barge_in(folder, draws, recordings)
        else:
            report = (measure_speed if suite == "speed" else measure_simulated)(
                folder, makers, draws
            )
    except ImportError as error:
        raise click.ClickException(f'{error}; run: pip install ".[benchmark]"') from error
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error
    click.echo(report.markdown())


if __name__ == "__main__":
    main()
