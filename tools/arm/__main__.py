"""python -m tools.arm --help"""

import os
import subprocess
from pathlib import Path

import click
import numpy as np

from aec.files import bundled
from aec.files.reader import AudioFile
from tools.arm.cancel import CASES, cancel_all
from tools.arm.emulator import emulated_python
from tools.benchmark.report import Report, drop_db

# Rounding differs between processors, and an adaptive filter carries that along.
_MIN_AGREEMENT_DB = 40.0
_MAX_LEVEL_GAP_DB = 0.1


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, resolve_path=True, path_type=Path))
def main(folder: Path) -> None:
    """Compile the canceller on aarch64 under qemu, clean the bundled call, and compare.

    FOLDER gets the emulated system, 400 MB. It needs Debian with qemu-user-static.
    """
    signals = {
        str(rate): np.stack([AudioFile(p).read(rate)[:, 0] for p in (bundled.MIC, bundled.FAR)])
        for rate in {rate for rate, _ in CASES.values()}
    }
    try:
        python = emulated_python(folder)
        np.savez(folder / "input.npz", allow_pickle=False, **signals)
        subprocess.run(
            [python, "-m", "tools.arm.cancel", folder / "input.npz", folder / "output.npz"],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": ""},
            check=True,
        )
    except (OSError, subprocess.CalledProcessError) as error:
        raise click.ClickException(str(error)) from error

    here, there = cancel_all(signals), np.load(folder / "output.npz")
    report, agree = Report(), True
    for name, (rate, _) in CASES.items():
        mic = signals[str(rate)][0]
        here_db, there_db = drop_db(mic, here[name]), drop_db(mic, there[name])
        agreement_db = drop_db(mic, here[name] - there[name])
        report.add(name, {"Removed here: dB": here_db, f"On {there['machine']}: dB": there_db})
        report.add(name, {"Difference, under the mic: dB": agreement_db})
        agree &= agreement_db > _MIN_AGREEMENT_DB and abs(here_db - there_db) < _MAX_LEVEL_GAP_DB
    click.echo(report.markdown())
    if not agree:
        raise click.ClickException("the outputs differ by more than rounding explains")


if __name__ == "__main__":
    main()
