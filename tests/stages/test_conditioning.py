import numpy as np

from aec.stages.conditioning import condition, initialise_offset, make_conditioner
from tests.signals import noise
from tests.stages.settings import frames, settings


def test_broken_samples_are_marked_and_clipped_ones_counted_for_that_frame_only():
    stage, frame = make_conditioner(settings(), is_mic=False), noise(0.01)
    spoilt = np.r_[np.nan, 1e9, -1, 2, frame[4:]].astype(np.float32)
    condition(stage, spoilt[:, None], 0)
    assert stage.valid[0, :5].tolist() == [0, 0, 1, 1, 1]
    assert stage.scalars[["broken", "clipped"]].item() == (2, 1)
    assert np.abs(stage.samples[0, :2]).max() == 0
    condition(stage, frame[:, None], 0)
    assert stage.scalars[["broken", "clipped"]].item() == (0, 0)


def test_an_offset_is_gone_from_the_first_frame_on():
    stage, sound = make_conditioner(settings(), is_mic=True), noise(0.05, -60)
    for frame in frames(sound):
        condition(stage, frame[:, None] + 0.2, 0)
        initialise_offset(stage)
        np.testing.assert_allclose(stage.samples[0], frame, atol=3e-4)
