"""The sample formats of raw PCM, by ffmpeg's names, with no audio library."""

import numpy as np

from aec.audio import like, to_float


class Linear:
    """Integers or floats, which the canceller takes as they are."""

    def __init__(self, dtype: str) -> None:
        self.dtype = np.dtype(dtype)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Both have shape (samples, channels); the result is float32."""
        return to_float(stored.astype(self.dtype.newbyteorder("="), copy=False), "the input")

    def encode(self, samples: np.ndarray) -> np.ndarray:
        return like(samples, np.zeros((0, 1), self.dtype))


class Companded:
    """One byte for each sample, as on telephone lines (ITU-T G.711)."""

    dtype = np.dtype(np.uint8)

    def __init__(self, int16_levels: np.ndarray) -> None:
        self._levels = (int16_levels / 32768).astype(np.float32)
        self._codes = np.argsort(self._levels, kind="stable").astype(np.uint8)
        ascending = self._levels[self._codes]
        self._midpoints = (ascending[:-1] + ascending[1:]) / 2

    def decode(self, stored: np.ndarray) -> np.ndarray:
        return self._levels[stored]

    def encode(self, samples: np.ndarray) -> np.ndarray:
        """The nearest level. A tie goes up, so that silence gets the usual idle code."""
        return self._codes[np.searchsorted(self._midpoints, samples, side="right")]


def _mu_law_levels() -> np.ndarray:
    sign_bit, exponent, mantissa = _fields(inverted_bits=0xFF)
    return (1 - 2 * sign_bit) * (((8 * mantissa + 132) << exponent) - 132)


def _a_law_levels() -> np.ndarray:
    sign_bit, exponent, mantissa = _fields(inverted_bits=0x55)
    magnitude = np.where(exponent, ((16 * mantissa + 264) << exponent) // 2, 16 * mantissa + 8)
    return (2 * sign_bit - 1) * magnitude


def _fields(inverted_bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of the 256 codes holds 1 bit of sign, 3 of exponent and 4 of mantissa."""
    codes = np.arange(256) ^ inverted_bits
    return codes >> 7, (codes >> 4) & 7, codes & 15


PcmFormat = Linear | Companded
PCM_FORMATS: dict[str, PcmFormat] = {
    "s16le": Linear("<i2"),
    "s32le": Linear("<i4"),
    "f32le": Linear("<f4"),
    "mulaw": Companded(_mu_law_levels()),
    "alaw": Companded(_a_law_levels()),
}
