"""Switches between the cleaned and the raw microphone without a click."""

import numpy as np

_CROSSFADE_S = 0.02  # too slow to be heard as a click, and too short to be heard as a fade


class Bypass:
    """A crossfade that carries on from one chunk to the next, however the audio is cut."""

    def __init__(self, sample_rate: int) -> None:
        self._step = 1 / (_CROSSFADE_S * sample_rate)
        self._cleaned_gain = 1.0

    def mix(self, mic: np.ndarray, cleaned: np.ndarray, *, cancelling: bool) -> np.ndarray:
        """Both signals are aligned, and are floats or int16 of shape (samples, channels)."""
        if self._cleaned_gain == cancelling or not len(mic):
            return cleaned if cancelling else mic
        steps = self._step * np.arange(1, len(mic) + 1)[:, None]
        gain = np.clip(self._cleaned_gain + (steps if cancelling else -steps), 0, 1)
        self._cleaned_gain = float(gain[-1, 0])
        mixed = gain * cleaned + (1 - gain) * mic
        return (np.rint(mixed) if mic.dtype.kind == "i" else mixed).astype(mic.dtype)
