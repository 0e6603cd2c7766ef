"""The forms of audio that the API takes, to and from float32 of shape (samples, channels).

A NumPy array has its channels on the last axis. Any other flat sequence is interleaved.
"""

import array
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A NumPy array, a list, or any buffer. Buffers have no type annotation before Python 3.12.
Audio = Any

# These are arrays because NumPy takes as long to convert a Python number as to process a frame.
_INT16_STEP, _INT16_SCALE, _INT16_MIN, _INT16_MAX = (
    np.array(value, np.float32) for value in (1 / 32768, 32768, -32768, 32767)
)
_INT32_SCALE = 2.0**31
FLOAT32, _INT16 = np.dtype(np.float32), np.dtype("<i2")


def to_float(audio: Audio, name: str, interleaved_channels: int = 1) -> NDArray[np.float32]:
    """Check `audio` and convert it. The result may be a view of it, and must not be changed."""
    if not isinstance(audio, np.ndarray):
        audio = _as_array(audio, name, interleaved_channels)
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
        return audio.astype(FLOAT32) * _INT16_STEP
    if kind is np.float64:
        return _to_float32(audio)
    if audio.dtype.kind == "i" and audio.itemsize == 4:  # two NumPy types on Windows
        return audio.astype(FLOAT32) / _INT32_SCALE
    raise TypeError(f"{name} must be float32, float64, int16 or int32, not {audio.dtype}")


def like(samples: NDArray[np.float32], original: Audio) -> Any:
    """`samples` in the form of `original`, which `to_float` has accepted.

    A buffer that holds int16 or plain bytes gives bytes, and any other buffer a memoryview.
    """
    if isinstance(original, np.ndarray):
        if original.dtype is not samples.dtype:
            samples = _to_sample_type(samples, original.dtype)
        return samples.ravel() if original.ndim == 1 else samples
    if isinstance(original, bytes):
        return _to_sample_type(samples, _INT16).tobytes()
    source = _samples_in(original, "audio")
    result = _to_sample_type(samples, source.dtype).reshape(source.shape)
    if isinstance(original, list | tuple):
        return result.tolist()
    if isinstance(original, array.array):
        return array.array(original.typecode, result.tobytes())
    if hasattr(original, "__array__"):
        return result
    return result.tobytes() if result.dtype == _INT16 else result.data


def _as_array(audio: Audio, name: str, channels: int) -> NDArray[Any]:
    samples = _samples_in(audio, name)
    if samples.ndim != 1 or hasattr(audio, "__array__"):
        return samples
    if len(samples) % channels:
        raise ValueError(
            f"{name} must hold whole samples for each of its {channels} interleaved channels, "
            f"but {len(samples)} is not a multiple of {channels}"
        )
    return samples.reshape(-1, channels)


def _samples_in(audio: Audio, name: str) -> NDArray[Any]:
    """The samples of anything but a NumPy array, in their own type and shape."""
    if isinstance(audio, list | tuple):
        return _from_list(audio, name)
    if hasattr(audio, "__array__"):  # such as a torch tensor
        return np.asarray(audio)
    try:
        view = memoryview(audio)
    except TypeError:
        raise TypeError(
            f"{name} must be a NumPy array, bytes, another buffer or a list, "
            f"not {type(audio).__name__}"
        ) from None
    if view.itemsize > 1:
        return np.asarray(view)
    if view.nbytes % _INT16.itemsize:
        raise ValueError(
            f"{name} must hold whole int16 samples, a multiple of 2 bytes, not {view.nbytes}"
        )
    return np.frombuffer(view if view.c_contiguous else view.tobytes(), _INT16)


def _from_list(values: list[Any] | tuple[Any, ...], name: str) -> NDArray[Any]:
    """Python's integers have no width, so they are read as int16, like bytes."""
    try:
        samples = np.array(values)
    except ValueError:
        raise ValueError(f"{name} must have the same number of channels in every row") from None
    if samples.dtype != np.int64:
        return samples
    if samples.min() < _INT16_MIN or samples.max() > _INT16_MAX:
        raise ValueError(
            f"{name} is a list of integers, which must lie from -32768 to 32767; "
            "pass 32-bit samples as an int32 array"
        )
    return samples.astype(_INT16)


@np.errstate(over="ignore")  # the canceller treats infinity like any other absurd sample
def _to_float32(audio: NDArray[np.float64]) -> NDArray[np.float32]:
    return audio.astype(FLOAT32)


def _to_sample_type(samples: NDArray[np.float32], dtype: np.dtype) -> NDArray[Any]:
    """Integers saturate and never wrap."""
    if dtype.kind != "i":
        return samples.astype(dtype)
    if dtype.itemsize == 2:
        steps = np.minimum(np.maximum(np.rint(samples * _INT16_SCALE), _INT16_MIN), _INT16_MAX)
        return steps.astype(dtype)
    wide_steps = np.rint(samples.astype(np.float64) * _INT32_SCALE)  # float32 lacks 2**31 - 1
    return wide_steps.clip(-_INT32_SCALE, _INT32_SCALE - 1).astype(dtype)
