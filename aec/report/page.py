"""The report page: one HTML file that plays and shows the result, and needs no network."""

import base64
import html
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from aec.files.atomic import replacing
from aec.report.excerpts import Excerpt
from aec.report.overview import Overview
from aec.report.stretches import Stretch, clock_time

_ASSETS = Path(__file__).parent
_MAX_STRETCHES = 200
_MAX_CHART_POINTS = 400
_MAX_PLAYBACK_GAIN = 30.0  # 30 dB, which makes a quiet recording audible but not its hiss loud
_WINDOW_S, _HOP_S = 0.032, 0.016
_SPECTROGRAM_ROWS = 128
_LOWEST_HZ = 60
_SPECTRUM_RANGE_DB = 80
_QUIETEST_TOP_DB = -100


def write_page(
    path: Path,
    title: str,
    sentences: Sequence[str],
    warnings: Sequence[str],
    stretches: Sequence[Stretch],
    overview: Overview,
    excerpts: Sequence[Excerpt],
) -> None:
    """`sentences` sum the result up. All text is shown as text, whatever characters it has."""
    listed = sorted(sorted(stretches, key=lambda s: -s.duration_s)[:_MAX_STRETCHES])
    data = {
        "duration_s": overview.duration_s,
        "chart": _chart(overview),
        "stretches": [s.as_dict() | {"times": s.times, "text": s.cause.text} for s in listed],
        "unlisted_stretches": len(stretches) - len(listed),
        "excerpts": list(_excerpts(excerpts)),
    }
    page = Template(_asset("page.html")).substitute(
        title=html.escape(title),
        sentences="".join(f"<p>{html.escape(text)}</p>" for text in sentences),
        warnings="".join(f"<li>{html.escape(text)}</li>" for text in warnings),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        style=_asset("page.css"),
        script=_asset("page.js"),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _chart(overview: Overview) -> dict[str, Any]:
    """Mean ERLE and near-end activity, in steps of `step_s`. ERLE is None where undefined."""
    erle_db, _, near_end = overview.figures
    width = math.ceil(len(erle_db) / _MAX_CHART_POINTS)

    def means(values: np.ndarray) -> list[float | None]:
        steps = (values[start : start + width] for start in range(0, len(values), width))
        known = (step[~np.isnan(step)] for step in steps)
        return [round(float(step.mean()), 1) if len(step) else None for step in known]

    step_s = float(width * overview.edges_s[1])
    return {"step_s": step_s, "erle_db": means(erle_db), "voice": means(near_end)}


def _excerpts(excerpts: Sequence[Excerpt]) -> Iterable[dict[str, Any]]:
    """All have one gain and one colour scale, so that they can be compared."""
    signals = [(e.before, e.after, e.before - e.after) for e in excerpts]
    peak = max(np.abs(signal).max(initial=0) for three in signals for signal in three)
    gain = 0.9 / max(peak, 0.9 / _MAX_PLAYBACK_GAIN)
    rate = excerpts[0].sample_rate
    spectra = [[_spectrogram_db(signal, rate) for signal in three] for three in signals]
    top_db = max(_QUIETEST_TOP_DB, *(three[0].max() for three in spectra))
    for excerpt, three in zip(excerpts, spectra, strict=True):
        yield {
            "kind": excerpt.kind,
            "label": f"{excerpt.kind.title()} at {clock_time(excerpt.start_s).removesuffix('.0')}",
            "start_s": excerpt.start_s,
            "stop_s": excerpt.stop_s,
            "sample_rate": rate,
            "lowest_hz": _LOWEST_HZ,
            "before": _pcm(gain * excerpt.before),
            "after": _pcm(gain * excerpt.after),
            "spectrograms": [_picture(spectrum, top_db) for spectrum in three],
        }


def _pcm(signal: np.ndarray) -> str:
    return base64.b64encode(np.rint(signal * 32767).astype("<i2").tobytes()).decode()


def _spectrogram_db(signal: np.ndarray, rate: int) -> np.ndarray:
    """(row, column), on a logarithmic frequency axis with the highest frequency in the top row."""
    window, hop = np.hanning(round(_WINDOW_S * rate)).astype(np.float32), round(_HOP_S * rate)
    padded = np.pad(signal, ((len(window) - hop) // 2, len(window)))
    frames = np.lib.stride_tricks.sliding_window_view(padded, len(window))
    frames = frames[: max(len(signal), 1) : hop] * (2 * window / window.sum())
    power = np.abs(np.fft.rfft(frames)) ** 2
    edges_hz = np.geomspace(_LOWEST_HZ, rate / 2, _SPECTROGRAM_ROWS + 1)[:-1]
    rows = np.maximum.reduceat(power, np.rint(edges_hz * len(window) / rate).astype(int), axis=1)
    return 10 * np.log10(rows.T[::-1] + 1e-20)


def _picture(spectrum_db: np.ndarray, top_db: float) -> str:
    levels = np.clip(1 + (spectrum_db - top_db) / _SPECTRUM_RANGE_DB, 0, 1)
    colours = colormaps["magma"](levels, bytes=True)[:, :, :3]
    Image.fromarray(colours).save(jpeg := io.BytesIO(), "JPEG", quality=70)
    return "data:image/jpeg;base64," + base64.b64encode(jpeg.getvalue()).decode()
