"""The README's picture of the bundled call: python -m tools.figures.before_after"""

from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

from aec.files import bundled

PICTURE = Path(__file__).parents[2] / "docs" / "figures" / "before-after.png"
CLEAN = bundled.FOLDER / "synthetic_clean.flac"
# Who talks from when on, as audio_samples/README.md gives it.
_SECTIONS_S = {0.0: "Echo of the far end", 11.4: "Echo and voice", 16.4: "Voice", 19.4: "Echo"}
_COLUMNS = 1200


def main() -> None:
    (mic, rate), (clean, _) = soundfile.read(bundled.MIC), soundfile.read(CLEAN)
    duration_s, peak = len(mic) / rate, np.abs(mic).max()
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    rows = ("Before", mic, "tab:gray"), ("After", clean, "tab:blue")
    for panel, (label, signal, colour) in zip(panels, rows, strict=True):
        columns = signal[: len(signal) // _COLUMNS * _COLUMNS].reshape(_COLUMNS, -1)
        time_s = np.linspace(0, duration_s, _COLUMNS)
        panel.fill_between(time_s, columns.min(1), columns.max(1), color=colour, linewidth=0.5)
        panel.set(xlim=(0, duration_s), ylim=(-peak, peak), yticks=[])
        panel.set_ylabel(label, fontsize=12)
        for start_s in list(_SECTIONS_S)[1:]:
            panel.axvline(start_s, color="black", linewidth=0.6, linestyle=":")
    edges_s = np.array([*_SECTIONS_S, duration_s])
    headings = panels[0].secondary_xaxis("top")
    headings.set_xticks((edges_s[:-1] + edges_s[1:]) / 2, list(_SECTIONS_S.values()))
    headings.tick_params(length=0)
    panels[1].set_xlabel("Time (s)")
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
