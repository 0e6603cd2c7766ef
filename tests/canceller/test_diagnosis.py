"""Each fault gets its own warning and no other; ordinary calls get none."""

from pathlib import Path

import numpy as np
import pytest
import soxr

import aec
from aec.faults import Fault
from tests.signals import RATE, echo, noise, room, speech


def warnings(mic, far, **options):
    canceller = aec.EchoCanceller(RATE, **options)
    canceller.process(mic[: len(far)], far[: len(mic)])
    return canceller.stats.warnings


def heard(far, path):
    return echo(far, path) + noise(len(far) / RATE, -70, seed=9)


FAULTS = {
    "SILENT_REFERENCE": lambda far, seed: (heard(far, room(seed=seed)), 0 * far),
    "SAME_SIGNAL": lambda far, seed: (0.5 * far, far),
    "SWAPPED": lambda far, seed: (far, heard(far, room(seed=seed))),
    "LATE_REFERENCE": lambda far, seed: (heard(far, room(seed=seed))[RATE // 4 :], far),
    "NO_ECHO": lambda far, seed: (speech(12, seed=seed + 50), far),
    "CLIPPING": lambda far, seed: (np.clip(heard(far, room(seed=seed, gain=9)), -1, 1), far),
    "BROKEN_SAMPLES": lambda far, seed: (np.r_[np.nan, heard(far, room(seed=seed))], far),
    "STRONG_DRIFT": lambda far, seed: (soxr.resample(heard(far, room()), 1000, 1000.45), far),
    "LONG_ECHO": lambda far, seed: (heard(far, room(decay_ms=2000, seed=seed)), far),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gets_its_own_warning(fault, seed):
    assert warnings(*FAULTS[fault](speech(12, seed=seed), seed)) == (Fault[fault].text,)


def test_the_advice_for_a_long_echo_ends_the_warning():
    assert warnings(*FAULTS["LONG_ECHO"](speech(12), 0), tail_ms=1000) == ()


@pytest.mark.parametrize("seed", range(8))
def test_an_ordinary_call_never_gets_a_warning(seed):
    rng, far = np.random.default_rng(seed), speech(12, seed=seed)
    mic = heard(
        far, room(rng.uniform(0, 300), rng.uniform(100, 500), seed, gain=rng.uniform(0.2, 2))
    )
    mic += speech(12, -30, seed + 50) * (np.arange(len(far)) > rng.uniform(0, 14) * RATE)
    canceller = aec.EchoCanceller(RATE)
    for mic_piece, far_piece in zip(np.split(mic, 60), np.split(far, 60), strict=True):
        canceller.process(mic_piece, far_piece)
        assert canceller.stats.warnings == ()


@pytest.mark.parametrize("fault", FAULTS)
def test_the_troubleshooting_page_lists_it(fault):
    page = Path(__file__).parents[2] / "docs" / "troubleshooting.md"
    assert " ".join(Fault[fault].text.split()[:4]).strip(",:") in page.read_text("utf-8")
