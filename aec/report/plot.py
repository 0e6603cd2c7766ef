"""The picture of a run: signals, spectrograms, ERLE, NMSD and the learned echo path."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aec.report.figures import save_figure, set_title
from aec.report.overview import Overview
from aec.report.stretches import Cause, Stretch

_SIGNALS = (
    ("Loudspeaker (far end)", "tab:gray"),
    ("Microphone", "tab:orange"),
    ("Output", "tab:blue"),
)
# Fixed, because an automatic layout takes longer than cancelling a minute of audio.
_MARGINS = {"left": 0.08, "right": 0.93, "top": 0.94, "bottom": 0.05, "hspace": 0.5, "wspace": 0.13}
_SPECTRUM_RANGE_DB = 80
_QUIETEST_TOP_DB = -110
_MINUTES_FROM_S = 600
_CLICK_RATIO = 3  # a peak this far over nearly all others is cut off, so that the rest shows
_MARKS = {
    Cause.REFERENCE_MISSING: ("no reference", "tab:purple"),
    Cause.REFERENCE_UNMATCHED: ("wrong reference", "tab:brown"),
    Cause.SILENCE_OMITTED: ("silence omitted", "tab:gray"),
}
_ECHO_LEFT_MARK = ("echo left", "tab:red")
_PATH_ENERGY_SHOWN = 0.9995
_PATH_MARGIN_MS = 10


def plot_recording(
    path: Path,
    overview: Overview,
    stretches: Sequence[Stretch],
    echo_path: np.ndarray,
    true_path: np.ndarray | None,
    title: str,
) -> None:
    """Draw a run and save it as `path`."""
    figure = Figure(figsize=(14, 11))
    set_title(figure, title)
    axes = figure.subplots(5, 2, height_ratios=[1, 1, 1, 1.2, 1.2], gridspec_kw=_MARGINS)
    unit_s, unit = (60, "min") if overview.duration_s > _MINUTES_FROM_S else (1, "s")
    edges = overview.edges_s / unit_s
    _draw_waveforms(axes[:3, 0], overview, edges)
    _draw_spectrograms(axes[:3, 1], overview, edges)
    _draw_erle(axes[3, 0], overview, edges)
    if true_path is None:
        _draw_levels(axes[3, 1], overview, edges)
    else:
        axes[3, 1].plot(edges[1:], overview.figures[1])
        axes[3, 1].set(title="Error of the learned path (NMSD)", ylabel="dB")
    for panel in axes[:4].flat:
        panel.set_xlim(0, (overview.duration_s / unit_s) or 1)
    for panel in axes[2:4, 0]:
        _mark(panel, stretches, unit_s)
    axes[3, 0].legend(loc="upper right", fontsize="small", ncols=4)
    for panel in axes[3]:
        panel.set_xlabel(f"Time ({unit})")
        panel.grid(alpha=0.3)
    _draw_paths(axes[4], echo_path, true_path, overview.sample_rate)
    save_figure(figure, path)


def _mark(panel: Axes, stretches: Sequence[Stretch], unit_s: float) -> None:
    spans = defaultdict(list)
    for stretch in stretches:
        mark = _MARKS.get(stretch.cause, _ECHO_LEFT_MARK)
        spans[mark].append((stretch.start_s / unit_s, stretch.duration_s / unit_s))
    for (label, colour), ranges in spans.items():
        style: dict[str, Any] = {"color": colour, "alpha": 0.25, "label": label}
        panel.broken_barh(ranges, (0, 1), transform=panel.get_xaxis_transform(), **style)


def _draw_waveforms(axes: np.ndarray, overview: Overview, edges: np.ndarray) -> None:
    far_peak, near_peak = overview.peaks[0].max(), overview.peaks[1:].max()
    near_peak = min(near_peak, _CLICK_RATIO * np.percentile(overview.peaks[1], 99) or near_peak)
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
    far_db, near_db = (max(part.max(), _QUIETEST_TOP_DB) for part in spectra[:2])
    tops_db = (far_db, near_db, near_db)  # a quiet mic would be black on the far end's scale
    for panel, spectrum, (name, _), top_db in zip(axes, spectra, _SIGNALS, tops_db, strict=True):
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
        panel.set(title=name, ylabel="kHz")
        panel.figure.colorbar(image, cax=panel.inset_axes((1.02, 0, 0.025, 1)), label="dBFS")


def _draw_erle(panel: Axes, overview: Overview, edges: np.ndarray) -> None:
    erle_db, _, near_end = overview.figures
    panel.set(title="Echo removed (ERLE), where the loudspeaker plays alone", ylabel="dB")
    panel.stairs(
        np.nan_to_num(near_end),
        edges,
        fill=True,
        color="tab:green",
        alpha=0.15,
        transform=panel.get_xaxis_transform(),
        label="voice at the mic",
    )
    known = erle_db[~np.isnan(erle_db)]
    panel.stairs(erle_db, edges, baseline=None, linewidth=1.5, color="tab:blue")
    panel.set_ylim(known.min(initial=0) - 2, 1.25 * known.max(initial=10))


def _draw_levels(panel: Axes, overview: Overview, edges: np.ndarray) -> None:
    """In decibels, which show faint echo that the waveforms do not."""
    levels_db = 20 * np.log10(np.where(overview.peaks > 0, overview.peaks, np.nan))
    for level_db, (name, colour) in zip(levels_db[1:], _SIGNALS[1:], strict=True):
        panel.plot(edges[1:], level_db, color=colour, linewidth=0.8, label=name)
    panel.set(title="Peak level", ylabel="dBFS")
    panel.legend(loc="lower right", fontsize="small", ncols=2)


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
        fractions = np.array([1 - _PATH_ENERGY_SHOWN, _PATH_ENERGY_SHOWN])
        spans_ms += list(time_ms[np.searchsorted(energy, fractions * energy[-1])])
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
