"""The bundled call as frames, with what makes a canceller's time vary."""

import numpy as np

from aec.files import bundled
from aec.files.reader import AudioFile

FRAMES_PER_S = 100
_JUMP_MS = 90
_SILENCE_S, _IDLE_S = 8, 4
_NOISE_RMS = 1e-3
# In the call's pauses. Digital silence would slow AEC3 down on Intel, and speed aec up.
_FAR_NOISE_RMS = 1e-4

# The frames in which nothing has played for a while, and those of the call itself.
IDLE, BUSY = slice(-_IDLE_S * FRAMES_PER_S, None), slice(0, -_SILENCE_S * FRAMES_PER_S)


def call_frames(sample_rate: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The mic and the far end. The echo's delay jumps near the end, and then nothing plays."""
    mic, far = (AudioFile(path).read(sample_rate).ravel() for path in (bundled.MIC, bundled.FAR))
    frame, jump = sample_rate // FRAMES_PER_S, _JUMP_MS * sample_rate // 1000
    cut = len(mic) * 3 // 4
    mic[cut:] = mic[cut - jump : -jump].copy()
    rng = np.random.default_rng(0)
    far = far + _FAR_NOISE_RMS * rng.standard_normal(len(far))
    noise = _NOISE_RMS * rng.standard_normal(_SILENCE_S * sample_rate)
    both = np.array([np.r_[mic, noise], np.r_[far, 0 * noise]], np.float32)
    return list(zip(*both[:, : both.shape[1] // frame * frame].reshape(2, -1, frame), strict=True))
