"""The accuracy and speed in docs/identify.md: python -m tools.figures.identify --help"""

import time
from pathlib import Path

import click
import numpy as np
from scipy.signal import fftconvolve

from aec import lab
from aec.files.reader import AudioFile
from aec.report.misalignment import misalignment_db

_SECONDS = 12
_FAR_LEVEL = 0.05
_PATH_GAIN = 0.5
_MIC_SNR_DB, _REFERENCE_SNR_DB = 35, 10
_CLEAR_LEAD_DB = 5


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--rate", default=16_000, help="To work at; 16000 by default.")
def main(folder: Path, rate: int) -> None:
    """Identify each echo path in FOLDER from white noise, and print the range of NMSD.

    A path is an audio file, or a .txt file with one tap on each line, at --rate.
    """
    rows = np.array([_measure(_taps(file, rate), rate) for file in sorted(folder.iterdir())])
    titles = ("Clean reference", "Noisy reference", "Noisy reference, NLMS")
    for title, nmsd_db in zip(titles, rows.T, strict=False):
        click.echo(f"{title}: {nmsd_db.max():.1f} to {nmsd_db.min():.1f} dB")
    leads_db = rows[:, 2] - rows[:, 1]
    click.echo(
        f"Batch leads NLMS by {_CLEAR_LEAD_DB} dB or more on {np.sum(leads_db >= _CLEAR_LEAD_DB)} "
        f"of {len(rows)} paths, and by {leads_db.min():.1f} dB on the worst"
    )
    click.echo(f"CPU seconds: median {np.median(rows[:, 3]):.1f}, most {rows[:, 3].max():.1f}")


def _taps(file: Path, rate: int) -> np.ndarray:
    taps = np.loadtxt(file) if file.suffix == ".txt" else AudioFile(file).read(rate)[:, 0]
    return _PATH_GAIN * taps / np.linalg.norm(taps)


def _measure(path: np.ndarray, rate: int) -> list[float]:
    """NMSD for each of the three columns, and the CPU time with the clean reference."""
    far, hiss, hum = _FAR_LEVEL * np.random.default_rng(0).standard_normal((3, _SECONDS * rate))
    hiss *= _PATH_GAIN * 10 ** (-_MIC_SNR_DB / 20)
    hum *= 10 ** (-_REFERENCE_SNR_DB / 20)
    mic = fftconvolve(far, path)[: len(far)] + hiss
    noisy = lab.identify(mic, far + hum, rate, epsilon=hiss.var() / hum.var())
    plain = lab.identify(mic, far + hum, rate, algorithm="NLMS")
    start_s = time.process_time()
    clean = lab.identify(mic, far, rate)
    took_s = time.process_time() - start_s
    return [*(misalignment_db(found.taps, path) for found in (clean, noisy, plain)), took_s]


if __name__ == "__main__":
    main()
