"""The picture of a run: signals, spectrograms, ERLE, NMSD and the learned echo path."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aec.files.atomic import replacing
from aec.report.overview import Overview

_SIGNALS = (("Far end", "tab:gray"), ("Microphone", "tab:orange"), ("Output", "tab:blue"))
# Fixed, because an automatic layout takes longer than cancelling a minute of audio.
_MARGINS = {"left": 0.06, "right": 0.93, "top": 0.94, "bottom": 0.05, "hspace": 0.5, "wspace": 0.13}
_SPECTRUM_RANGE_DB = 80
_MINUTES_FROM_S = 600
_PATH_ENERGY_SHOWN = 0.9995
_PATH_MARGIN_MS = 10


def plot_recording(
    path: Path, overview: Overview, echo_path: np.ndarray, true_path: np.ndarray | None, title: str
) -> None:
    """Draw a run and save it as `path`."""
    figure = Figure(figsize=(14, 11))
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False, y=0.99)
    axes = figure.subplots(5, 2, height_ratios=[1, 1, 1, 1.2, 1.2], gridspec_kw=_MARGINS)
    unit_s, unit = (60, "min") if overview.duration_s > _MINUTES_FROM_S else (1, "s")
    edges = overview.edges_s / unit_s
    _draw_waveforms(axes[:3, 0], overview, edges)
    _draw_spectrograms(axes[:3, 1], overview, edges)
    _draw_erle(axes[3, 0], overview, edges)
    _draw_nmsd(axes[3, 1], overview, edges)
    for panel in axes[:4].flat:
        panel.set_xlim(0, (overview.duration_s / unit_s) or 1)
    for panel in axes[3]:
        panel.set_xlabel(f"Time ({unit})")
    _draw_paths(axes[4], echo_path, true_path, overview.sample_rate)
    save_figure(figure, path)


def save_figure(figure: Figure, path: Path) -> None:
    """Save atomically: as SVG or PDF if the suffix says so, otherwise as PNG."""
    suffix = path.suffix.lower()
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in another script
        figure.savefig(
            temporary, dpi=100, format=suffix[1:] if suffix in (".svg", ".pdf") else "png"
        )


def _draw_waveforms(axes: np.ndarray, overview: Overview, edges: np.ndarray) -> None:
    far_peak, near_peak = overview.peaks[0].max(), overview.peaks[1:].max()
    limits = (far_peak, near_peak, near_peak)  # mic and output on one scale, to be compared
    for panel, peaks, (name, colour), limit in zip(
        axes, overview.peaks, _SIGNALS, limits, strict=True
    ):
        panel.stairs(peaks, edges, baseline=-peaks, fill=True, color=colour)
        panel.axhline(0, color=colour, linewidth=0.5)
        limit = 1.05 * limit or 1
        panel.set(title=name, ylabel="Amplitude", ylim=(-limit, limit))


def _draw_spectrograms(axes: np.ndarray, overview: Overview, edges: np.ndarray) -> None:
    spectra = overview.spectra_db
    top_db = max(spectra.max(), -_SPECTRUM_RANGE_DB)
    for panel, spectrum, (name, _) in zip(axes, spectra, _SIGNALS, strict=True):
        image = panel.imshow(
            spectrum,
            origin="lower",
            aspect="auto",
            extent=(0, edges[-1], 0, overview.sample_rate / 2000),
            cmap="magma",
            vmin=top_db - _SPECTRUM_RANGE_DB,
            vmax=top_db,
            interpolation_stage="data",
        )
        panel.set_title(name, y=1)  # left to itself, a title rises over the tall colour bar
        panel.set_ylabel("kHz")
    panel.figure.colorbar(image, cax=axes[1].inset_axes((1.02, -0.5, 0.025, 2)), label="dBFS")


def _draw_erle(panel: Axes, overview: Overview, edges: np.ndarray) -> None:
    erle_db, _, near_end = overview.figures
    panel.set(title="Echo removed (ERLE), where the far end plays alone", ylabel="dB")
    panel.stairs(
        np.nan_to_num(near_end),
        edges,
        fill=True,
        color="tab:green",
        alpha=0.15,
        transform=panel.get_xaxis_transform(),
        label="near-end voice",
    )
    known = erle_db[~np.isnan(erle_db)]
    panel.stairs(erle_db, edges, baseline=None, linewidth=1.5, color="tab:blue")
    panel.set_ylim(known.min(initial=0) - 2, 1.25 * known.max(initial=10))
    panel.legend(loc="upper right", fontsize="small")
    panel.grid(alpha=0.3)


def _draw_nmsd(panel: Axes, overview: Overview, edges: np.ndarray) -> None:
    nmsd_db = overview.figures[1]
    panel.set(title="Error of the learned path (NMSD)", ylabel="dB")
    if np.isnan(nmsd_db).all():
        note = "Unknown without the true path"
        panel.text(0.5, 0.5, note, ha="center", color="gray", transform=panel.transAxes)
        panel.set_yticks([])
    else:
        panel.plot(edges[1:], nmsd_db)
        panel.grid(alpha=0.3)


def _draw_paths(
    axes: np.ndarray, echo_path: np.ndarray, true_path: np.ndarray | None, sample_rate: int
) -> None:
    spans_ms = []
    for name, path, colour, width in (
        ("true", true_path, "tab:orange", 2.0),
        ("learned", echo_path, "tab:blue", 0.7),
    ):
        if path is None or not path.any():
            continue
        taps = path.reshape(len(path), -1)[:, 0].astype(np.float64)
        time_ms = np.arange(len(taps)) * 1000 / sample_rate
        energy = np.cumsum(taps**2)
        shares = np.array([1 - _PATH_ENERGY_SHOWN, _PATH_ENERGY_SHOWN])
        spans_ms += list(time_ms[np.searchsorted(energy, shares * energy[-1])])
        style = {"label": name, "color": colour, "linewidth": width}
        axes[0].plot(time_ms, taps, **style)
        length = max(len(taps), sample_rate // 4)
        gain_db = 20 * np.log10(np.abs(np.fft.rfft(taps, length)) + 1e-5)
        axes[1].plot(np.fft.rfftfreq(length, 1000 / sample_rate), gain_db, **style)
    axes[0].set(title="Echo path", xlabel="Delay (ms)", ylabel="Gain")
    axes[1].set(title="Echo path: frequency response", xlabel="kHz", ylabel="dB")
    axes[1].set_xlim(0, sample_rate / 2000)
    if spans_ms:
        axes[0].set_xlim(max(0, min(spans_ms) - _PATH_MARGIN_MS), max(spans_ms) + _PATH_MARGIN_MS)
        axes[0].legend(loc="upper right", fontsize="small")
