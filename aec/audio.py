"""The forms of audio that the API takes, to and from float32 of shape (samples, channels)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Audio = NDArray[Any] | bytes | bytearray | memoryview

_INT16_SCALE = 32768
_BYTES = (bytes, bytearray, memoryview)


def to_float(audio: Audio, name: str, channels_in_bytes: int = 1) -> NDArray[np.float32]:
    """Check `audio` and convert it. The result may be a view of it, and must not be changed."""
    if isinstance(audio, _BYTES):
        audio = _from_bytes(bytes(audio), name, channels_in_bytes)
    if not isinstance(audio, np.ndarray):
        raise TypeError(f"{name} must be a NumPy array or bytes, not {type(audio).__name__}")
    if audio.ndim == 1:
        audio = audio[:, None]
    elif audio.ndim != 2 or audio.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (samples,) or (samples, channels), not {audio.shape}"
        )
    if audio.dtype.type is np.int16:
        return audio * np.float32(1 / _INT16_SCALE)
    if audio.dtype.type is np.float32:
        return audio
    if audio.dtype.type is np.float64:
        with np.errstate(over="ignore"):  # infinity is dealt with like any absurd value
            return audio.astype(np.float32)
    raise TypeError(f"{name} must be float32, float64 or int16, not {audio.dtype}")


def like(samples: NDArray[np.float32], original: Audio) -> Any:
    """`samples` in the type and shape of `original`. Integers saturate and never wrap."""
    if isinstance(original, _BYTES):
        return _to_int16(samples).tobytes()
    converted = _to_int16(samples) if original.dtype.type is np.int16 else samples
    converted = converted.astype(original.dtype, copy=False)
    return converted.reshape(-1) if original.ndim == 1 else converted


def _to_int16(samples: NDArray[np.float32]) -> NDArray[np.int16]:
    scaled = np.rint(samples * np.float32(_INT16_SCALE))
    return np.minimum(np.maximum(scaled, -_INT16_SCALE), _INT16_SCALE - 1).astype("<i2")


def _from_bytes(data: bytes, name: str, channels: int) -> NDArray[np.int16]:
    if len(data) % (2 * channels):
        raise ValueError(
            f"{name} must hold whole int16 samples, a multiple of {2 * channels} bytes, "
            f"not {len(data)}"
        )
    return np.frombuffer(data, "<i2").reshape(-1, channels)
