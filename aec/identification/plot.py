"""The picture of an identified path."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from aec.identification.estimate import EchoPath, NmsdCurve
from aec.report.figures import save_figure

_ENVELOPE_MS = 4
_ENVELOPE_RANGE_DB = 90
_DECAY_RANGE_DB = 70
_LOWEST_HZ = 50
_SMOOTHING_OCTAVES = 1 / 6


def plot_path(
    file: Path,
    path: EchoPath,
    true_path: np.ndarray | None,
    curve: NmsdCurve | None,
    algorithm: str,
) -> None:
    """Draw the impulse response, its envelope, the frequency response, the decay and the NMSD."""
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    figure.suptitle(f"Echo path ({algorithm}): {_caption(path)}")
    axes = figure.subplot_mosaic("IIIEEE;FFDDNN" if curve else "IE;FD")
    estimate = path.taps.reshape(len(path.taps), -1)
    start = int(np.argmax(estimate.any(axis=1)))
    named = {"estimate": (estimate, 0.8)}
    if true_path is not None:
        named = {"true": (true_path, 2.0)} | named
    for name, (taps, width) in named.items():
        for channel, column in enumerate(taps.T.astype(np.float64)):
            label = f"{name}, far channel {channel + 1}" if taps.shape[1] > 1 else name
            _draw(axes, column, start, path.sample_rate, label=label, linewidth=width)
    span_ms = np.array([start, len(estimate)]) * 1000 / path.sample_rate
    for key in "IE":
        axes[key].set(xlabel="Delay (ms)", xlim=span_ms if path.delay_ms is not None else None)
    top_db = axes["E"].dataLim.y1 + 5
    axes["I"].set(title="Impulse response", ylabel="Gain")
    axes["E"].set(title="Envelope", ylabel="dB", ylim=(top_db - _ENVELOPE_RANGE_DB, top_db))
    axes["F"].set(title="Frequency response, in sixths of an octave", xlabel="Hz", ylabel="dB")
    axes["F"].set(xscale="log", xlim=(_LOWEST_HZ, path.sample_rate / 2))
    axes["F"].xaxis.set_major_formatter("{x:g}")
    axes["I"].legend(loc="upper right")
    _draw_decay(axes["D"], path)
    if curve:
        axes["N"].plot(*curve, color="black")
        axes["N"].set(title=f"NMSD: {curve.nmsd_db[-1]:.1f} dB at the end", ylabel="dB")
        axes["N"].set_xlabel("Audio used, over all passes (s)")
    for panel in axes.values():
        panel.grid(alpha=0.3, which="both")
    save_figure(figure, file)


def _draw(
    axes: dict[str, Axes], taps: np.ndarray, start: int, rate: int, label: str, linewidth: float
) -> None:
    shown = taps[start:]
    time_ms = (start + np.arange(len(shown))) * 1000 / rate
    axes["I"].plot(time_ms, shown, label=label, linewidth=linewidth)
    envelope = uniform_filter1d(shown**2, _ENVELOPE_MS * rate // 1000)
    axes["E"].plot(time_ms, _db(envelope), linewidth=linewidth)

    size = max(len(taps), rate)
    summed = np.cumsum(np.abs(np.fft.rfft(taps, size)) ** 2)
    centres_hz = np.geomspace(_LOWEST_HZ, rate / 2, 400)
    edges = np.outer(2 ** (np.array([-0.5, 0.5]) * _SMOOTHING_OCTAVES), centres_hz * size / rate)
    low, high = np.minimum(edges.astype(int), len(summed) - 1)
    axes["F"].plot(centres_hz, _db((summed[high] - summed[low]) / (high - low)), lw=linewidth)


def _draw_decay(axes: Axes, path: EchoPath) -> None:
    for curve, band in zip(path.decay_curves, path.octave_bands, strict=True):
        label = f"{band.centre_hz} Hz"
        if band.t30_ms or band.t20_ms:
            label += f", T30 {band.t30_ms:.0f} ms" if band.t30_ms else f", T20 {band.t20_ms:.0f} ms"
        time_ms = np.arange(len(curve.level_db)) * 1000 / path.sample_rate
        axes.plot(time_ms, curve.level_db, label=label, linewidth=1.0)
    axes.set(title="Energy decay by octave band", xlabel="Time from the onset (ms)", ylabel="dB")
    axes.set(xlim=(0, None), ylim=(-_DECAY_RANGE_DB, 0))
    if path.decay_curves:
        axes.legend(loc="upper right", fontsize="small")


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-20))


def _caption(path: EchoPath) -> str:
    if path.delay_ms is None:
        return "no echo found"
    text = f"delay {path.delay_ms:.1f} ms, echo return loss {path.echo_return_loss_db:.1f} dB"
    return text if path.decay_ms is None else f"{text}, decay time {path.decay_ms:.0f} ms"
