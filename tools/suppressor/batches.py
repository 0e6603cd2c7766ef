"""Stacks segments into the tensors of one training step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from aec.stages.postfilter import features
from aec.stages.postfilter.bands import GROUP_BANDS
from aec.stages.postfilter.quantisation import STEP
from tools.suppressor.examples import INPUTS, SCALARS, SEGMENT
from tools.suppressor.layers import SIGNED

BATCH_CLIPS = 20
_CLIPS_PER_DENOISED = 4


class Batch(NamedTuple):
    """The fields of `SEGMENT`, each with the clips as its first axis. A clip is one segment."""

    inputs: Tensor
    first: Tensor
    low_latency: Tensor
    near_kind: Tensor
    targets: Tensor
    sounds: Tensor
    error: Tensor
    estimate: Tensor

    @property
    def denoised(self) -> int:
        """The output of this many clips, the first ones, is made with the head for `denoise`."""
        return len(self.sounds) // _CLIPS_PER_DENOISED


def make_batch(segments: Sequence[np.void], octaves: np.ndarray | None = None) -> Batch:
    """`octaves` (clip, mic or far) raises the power that the inputs show. Targets are relative."""
    inputs = np.empty((len(segments), *SEGMENT["inputs"].shape), np.float32)
    for index, (clip, segment) in enumerate(zip(inputs, segments, strict=True)):
        np.multiply(segment["inputs"], np.float32(STEP), out=clip)
        if octaves is not None:
            clip += _level_offsets(*octaves[index])
            np.clip(clip, *SIGNED, out=clip)
    others = (np.stack([segment[name] for segment in segments]) for name in Batch._fields[1:])
    return Batch(*map(torch.from_numpy, (inputs, *others)))


def _level_offsets(mic_octaves: float, far_octaves: float) -> np.ndarray:
    """The other features are ratios, which do not change with the level."""
    offsets = np.zeros(INPUTS, np.float32)
    rows = offsets[:-SCALARS].reshape(features.ROWS, GROUP_BANDS)
    rows[features.ERROR] = mic_octaves * features.LEVEL_SCALE
    rows[features.FAR : features.MIC] = far_octaves * features.LEVEL_SCALE
    offsets[features.COUPLING - SCALARS] = (mic_octaves - far_octaves) * features.SCALAR_SCALE
    return np.rint(offsets / STEP) * STEP
