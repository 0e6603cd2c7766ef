import numpy as np
import pytest

from aec.kernels.odft import make_transform
from aec.kernels.state import zeros
from aec.stages.stft import analyse, make_inverse_stft, make_stft, synthesise
from tests.compiled import compiled
from tests.signals import speech
from tests.stages.settings import frames, settings


@pytest.mark.parametrize("low_latency", [False, True])
@pytest.mark.slow
def test_synthesis_undoes_analysis_after_the_overlap(low_latency):
    chosen, signal, out, outs = settings(low_latency=low_latency), speech(0.3), zeros(160), []
    stft, inverse, transform = (
        make_stft(chosen, 160),
        make_inverse_stft(chosen),
        make_transform(160),
    )
    for frame in frames(signal):
        compiled(analyse)(stft, transform, frame)
        inverse.spectrum[...] = stft.spectrum
        compiled(synthesise)(inverse, transform, out)
        outs.append(out.copy())
    late = np.concatenate(outs)[chosen.overlap :]
    np.testing.assert_allclose(late, signal[: len(late)], atol=1e-6)
