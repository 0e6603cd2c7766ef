import numpy as np
import pytest

from aec.io.bypass import Bypass

RATE = 16000


@pytest.mark.parametrize("chunk", [1, 7, 160, 1600])
@pytest.mark.parametrize(("dtype", "level"), [(np.float32, 0.5), (np.int16, 32767)])
def test_a_switch_is_the_same_20_ms_ramp_however_the_audio_is_cut(chunk, dtype, level):
    bypass, mic = Bypass(RATE), np.full((chunk, 2), level, dtype)
    ramp = np.minimum(np.arange(1, 801) / 320, 1)
    for cancelling, expected in [(False, ramp), (True, 1 - ramp)]:
        parts = [bypass.mix(mic, 0 * mic, cancelling=cancelling) for _ in range(800 // chunk + 1)]
        out = np.concatenate(parts)
        assert out.dtype == dtype
        np.testing.assert_allclose(out[:800, 1] / level, expected, atol=1e-4)
