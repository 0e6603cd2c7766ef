"""The part of a recording that is identified. Its bounded length keeps memory flat."""

from typing import NamedTuple

import numpy as np

from aec.files.source import Cursor, Source, without_faults

# A real path rarely holds still for longer, and twice the time would gain only 3 dB.
EXCERPT_S = 30


class Excerpt(NamedTuple):
    """Float64 audio without DC. `far` is (sample, channel) and starts `lead_in` samples early."""

    mic: np.ndarray
    far: np.ndarray
    sample_rate: int
    start_s: int

    @property
    def lead_in(self) -> int:
        return len(self.far) - len(self.mic)


def read_excerpt(mic: Source, far: Source, offset: int, lead_in: int) -> Excerpt:
    """The first mic channel and the far end `offset` samples late, where that plays the most."""
    rate = mic.sample_rate
    start_s = _busiest_start_s(mic, far, offset)
    near = Cursor(mic.blocks(), mic.channels, -start_s * rate).read(EXCERPT_S * rate)[:, 0]
    cursor = Cursor(far.blocks(rate), far.channels, offset + lead_in - start_s * rate)
    return Excerpt(
        _without_faults_and_dc(near),
        _without_faults_and_dc(cursor.read_padded(lead_in + len(near))),
        rate,
        start_s,
    )


def _busiest_start_s(mic: Source, far: Source, offset: int) -> int:
    rate = mic.sample_rate
    mic_cursor = Cursor(mic.blocks(), mic.channels)
    far_cursor = Cursor(far.blocks(rate), far.channels, offset)
    levels = []
    while len(near := mic_cursor.read(rate)):
        level = _without_faults_and_dc(far_cursor.read_padded(len(near))).std()
        levels.append(level if near[:, 0].any() else 0.0)  # a muted mic says nothing of the path
    if len(levels) <= EXCERPT_S:
        return 0
    return int(np.argmax(np.convolve(levels, np.ones(EXCERPT_S), "valid")))


def _without_faults_and_dc(samples: np.ndarray) -> np.ndarray:
    samples = without_faults(samples).astype(np.float64)
    return samples - samples.sum(axis=0) / max(len(samples), 1)
