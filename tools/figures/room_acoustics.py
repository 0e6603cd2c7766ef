"""Checks the figures by octave band against pyrato: python -m tools.figures.room_acoustics --help

It needs `pip install pyrato`.
"""

from collections import defaultdict
from pathlib import Path

import click
import numpy as np
from scipy.signal import fftconvolve

from aec import lab
from aec.files.reader import AudioFile
from aec.identification.sweep import log_sweep

_SNR_DB = 45
_SILENCE_S = 2
_ONSET_DB = 20


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--rate", default=16_000, help="To work at; 16000 by default.")
def main(folder: Path, rate: int) -> None:
    """Identify each impulse response in FOLDER from a sweep, and compare with pyrato's figures.

    pyrato is given the true response.
    """
    far, differences = np.pad(log_sweep(rate), (0, _SILENCE_S * rate)), defaultdict(list)
    hiss = 10 ** (-_SNR_DB / 20) * np.random.default_rng(0).standard_normal(len(far))
    for file in sorted(folder.iterdir()):
        taps = AudioFile(file).read(rate)[:, 0].astype(np.float64)
        taps /= 2 * np.linalg.norm(taps)
        echo = fftconvolve(far, taps)[: len(far)]
        for band in lab.identify(echo + echo.std() * hiss, far, rate).octave_bands:
            for name, theirs in _reference(taps, rate, band.centre_hz).items():
                if (ours := getattr(band, name)) is not None and np.isfinite(theirs):
                    error = ours - theirs if name == "c50_db" else 100 * (ours / theirs - 1)
                    differences[name].append(abs(error))
    for name, values in differences.items():
        unit, (median, high) = "dB" if name == "c50_db" else "%", np.percentile(values, [50, 90])
        click.echo(
            f"{name}: {len(values)} bands, median {median:.2f}, 90 % under {high:.2f} {unit}"
        )


def _reference(taps: np.ndarray, rate: int, centre_hz: int) -> dict[str, float]:
    """Empty if pyrato finds no decay in the band."""
    import pyfar
    import pyrato

    onset = int(np.argmax(np.abs(taps) >= np.abs(taps).max() * 10 ** (-_ONSET_DB / 20)))
    edges_hz = [centre_hz / 2**0.5, centre_hz * 2**0.5]
    band = pyfar.dsp.filter.butterworth(pyfar.Signal(taps, rate), 3, edges_hz, "bandpass")
    try:
        curve = pyrato.edc.energy_decay_curve_lundeby(
            pyfar.Signal(band.time[..., onset:], rate), time_shift=False
        )
    except (ValueError, IndexError):
        return {}
    time_s = pyrato.parameters.reverberation_time_linear_regression
    figures = {f"{name.lower()}_ms": 1000 * time_s(curve, name) for name in ("T20", "T30", "EDT")}
    figures["c50_db"] = pyrato.parameters.clarity(curve, 50)
    return {name: float(np.squeeze(value)) for name, value in figures.items()}


if __name__ == "__main__":
    main()
