"""The forms of audio that the API takes, to and from float32 of shape (samples, channels)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Audio = NDArray[Any] | bytes | bytearray | memoryview

# Arrays, since NumPy takes as long to convert a number as to work through a frame.
_INT16_STEP, _INT16_SCALE, _INT16_MIN, _INT16_MAX = (
    np.array(value, np.float32) for value in (1 / 32768, 32768, -32768, 32767)
)
_FLOAT32, _INT16 = np.dtype(np.float32), np.dtype("<i2")
_BYTES = (bytes, bytearray, memoryview)


def to_float(audio: Audio, name: str, channels_in_bytes: int = 1) -> NDArray[np.float32]:
    """Check `audio` and convert it. The result may be a view of it, and must not be changed."""
    if not isinstance(audio, np.ndarray):
        if not isinstance(audio, _BYTES):
            raise TypeError(f"{name} must be a NumPy array or bytes, not {type(audio).__name__}")
        audio = _from_bytes(bytes(audio), name, channels_in_bytes)
    if audio.ndim == 1:
        audio = audio[:, None]
    elif audio.ndim != 2 or audio.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (samples,) or (samples, channels), not {audio.shape}"
        )
    kind = audio.dtype.type
    if kind is np.float32:
        return audio
    if kind is np.int16:
        return audio.astype(_FLOAT32) * _INT16_STEP
    if kind is np.float64:
        return _narrowed(audio)
    raise TypeError(f"{name} must be float32, float64 or int16, not {audio.dtype}")


def like(samples: NDArray[np.float32], original: Audio) -> Any:
    """`samples` in the type and shape of `original`. Integers saturate and never wrap."""
    if not isinstance(original, np.ndarray):
        return _whole_steps(samples).astype(_INT16).tobytes()
    if (dtype := original.dtype) is not samples.dtype:
        samples = (_whole_steps(samples) if dtype.kind == "i" else samples).astype(dtype)
    return samples.ravel() if original.ndim == 1 else samples


@np.errstate(over="ignore")  # infinity is dealt with like any absurd value
def _narrowed(audio: NDArray[np.float64]) -> NDArray[np.float32]:
    return audio.astype(_FLOAT32)


def _whole_steps(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.minimum(np.maximum(np.rint(samples * _INT16_SCALE), _INT16_MIN), _INT16_MAX)


def _from_bytes(data: bytes, name: str, channels: int) -> NDArray[Any]:
    if len(data) % (2 * channels):
        raise ValueError(
            f"{name} must hold whole int16 samples, a multiple of {2 * channels} bytes, "
            f"not {len(data)}"
        )
    return np.frombuffer(data, _INT16).reshape(-1, channels)
