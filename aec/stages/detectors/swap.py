"""Tells a swapped pair from a late reference, by which signal has been through the room."""

import numpy as np

from aec.stages.alignment.correlation import WINDOW, path_energy, spectra

_RING = slice(8, 400)  # 1 to 50 ms from the strongest tap
_RING_FLOOR = 0.02  # of the strongest tap's energy, so that a pure delay measures 0 dB
_LEVEL_WINDOW = np.hanning(256).astype(np.float32)  # 32 ms: resolves the pauses between words
_LEVEL_HOP = 80  # 10 ms
_LEVEL_BINS = slice(6, 110, 2)  # 190 to 3400 Hz, which every device passes
_LEVEL_FLOOR = 1e-5  # of a band's mean power: limits the depth of a pause to 50 dB
# The level contrast has less weight than the reverberation, and a limit, because a noisy reference
# or a gated mic reverses it. By trial.
_CONTRAST_WEIGHT = 0.25
_MAX_CONTRAST_DB = 10.0
_SWAPPED_DB = 1.5  # a margin in favour of the order as given; by trial


def looks_swapped(mic: np.ndarray, far: np.ndarray) -> bool:
    """Whether `far` sounds like an echo of `mic`.

    Both are mono at 8 kHz, equally long, and aligned within 40 ms. Give a few seconds of sound.
    """
    if len(mic) < len(WINDOW) or not far.any():
        return False
    reverberance_db = _ringing_db(mic, far) + _CONTRAST_WEIGHT * _contrast_lost_db(mic, far)
    return reverberance_db < -_SWAPPED_DB


def _ringing_db(mic: np.ndarray, far: np.ndarray) -> float:
    """How much more the path rings after its strongest tap than before, as a room does."""
    energy, peak = path_energy(mic, far)
    floor = _RING_FLOOR * energy[peak] + 1e-20
    after, before = energy[peak:][_RING].sum() + floor, energy[peak::-1][_RING].sum() + floor
    return float(10 * np.log10(after / before))


def _contrast_lost_db(mic: np.ndarray, far: np.ndarray) -> float:
    """How much shallower the mic's pauses are: noise, ringing and the near end fill them."""
    sounding = np.flatnonzero(far)  # the zeros around a shorter file are no pause
    margin = len(_LEVEL_WINDOW)
    overlap = slice(max(0, sounding[0] - margin), sounding[-1] + margin)
    contrasts = []
    for signal in (far[overlap], mic[overlap]):
        power = np.abs(spectra(signal, _LEVEL_WINDOW, _LEVEL_HOP)[:, _LEVEL_BINS]) ** 2
        bands = power.reshape(len(power), -1, 4).mean(axis=2)
        level_db = 10 * np.log10(bands + _LEVEL_FLOOR * bands.mean(axis=0) + 1e-20)
        contrasts.append(np.subtract(*np.percentile(level_db, [90, 10], axis=0)).mean())
    return float(np.clip(contrasts[0] - contrasts[1], -_MAX_CONTRAST_DB, _MAX_CONTRAST_DB))
