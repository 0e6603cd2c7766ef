"""The chain as plain Python: in bounds at the corners of the options, and as the compiled code."""

import pickle

import numpy as np
import pytest

import aec
from aec import limits
from aec.kernels import simd
from aec.kernels.interpreter import VARIABLE
from aec.kernels.simd import LANES, load, load_complex, store
from aec.kernels.state import table, zeros
from aec.pipeline.signal_flow import run_chain
from tests.signals import echo, noise, ratio_db, room, speech

SHORTEST = {"tail_ms": limits.MIN_TAIL_MS, "max_delay_ms": 0}
LONGEST = {"tail_ms": limits.MAX_TAIL_MS, "max_delay_ms": limits.MAX_DELAY_MS}
# The rates give the fewest and the most bins, odd numbers of vectors, and the widest bins.
CORNERS = {
    "default": (16000, {}),
    "smallest": (8000, SHORTEST | {"engine": "sample", "suppress": False}),
    "longest": (9599, LONGEST),
    "most loudspeakers": (8000, {"far_channels": limits.MAX_FAR_CHANNELS, "tail_ms": 40}),
    "noisy reference": (12799, {"epsilon": 1, "gamma": limits.MIN_GAMMA, "tail_ms": 100}),
    "denoise": (22050, {"denoise": True, "strength": 1, "engine": "sample", "tail_ms": 30}),
    "low latency": (44100, {"low_latency": True, "far_channels": 2, "tail_ms": 50}),
    "highest rate": (96000, {"tail_ms": limits.MIN_TAIL_MS, "max_delay_ms": 100}),
}


@pytest.mark.slow
@pytest.mark.parametrize("corner", CORNERS)
def test_plain_python_stays_in_bounds_and_agrees_with_the_compiled_chain(corner, monkeypatch):
    rate, options = CORNERS[corner]
    compiled = aec.EchoCanceller(rate, **options)
    channels = options.get("far_channels", 1)
    far = np.stack([speech(1.6, seed=i, rate=rate) for i in range(channels)], axis=1)
    far += noise(1.6, -45, rate=rate)[:, None]
    delay_ms = min(options.get("max_delay_ms", 40), 40)
    mic = echo(far[:, 0], room(delay_ms, 30, rate=rate)) + speech(1.6, -35, seed=9, rate=rate)
    # The compiled code finds the delay and starts to adapt, so that every stage has work to do.
    start, stop = 140 * compiled.frame_samples, 142 * compiled.frame_samples
    compiled.process(mic[:start], far[:start])
    state = pickle.dumps(compiled)
    expected = compiled.process(mic[start:stop], far[start:stop])

    monkeypatch.setenv(VARIABLE, "1")
    monkeypatch.setattr(run_chain, "entries", None)  # so that compiled code cannot be what runs
    plain = pickle.loads(state)
    cut = start + (compiled.frame_samples if options.get("low_latency") else 37)
    out = [plain.process(mic[a:b], far[a:b]) for a, b in [(start, cut), (cut, stop)]]
    # Rounding can move one of the network's 8-bit activations by a step.
    least_db = 45 if options.get("suppress", True) else 90
    assert ratio_db(mic[start:stop], np.concatenate(out) - expected) > least_db
    assert expected.any()


def test_a_new_canceller_runs_with_nothing_compiled(monkeypatch):
    monkeypatch.setenv(VARIABLE, "1")
    monkeypatch.setattr(run_chain, "entries", None)
    canceller, mic = aec.EchoCanceller(8000, suppress=False, **SHORTEST), noise(0.02, rate=8000)
    out = canceller.process(mic, 0 * mic)
    assert np.corrcoef(out[canceller.latency :], mic[: -canceller.latency])[0, 1] > 0.99


@pytest.mark.parametrize("index", [(0, -1), (0, -LANES), (0, LANES + 1), (2, 0), (-1, 0)])
def test_a_vector_must_lie_within_one_row(index):
    rows = zeros(2, 2 * LANES)
    with pytest.raises(IndexError):
        load(rows, index)
    with pytest.raises(IndexError):
        store(rows, index, 1.0)
    assert not rows.any()


def test_a_vector_is_a_value():
    spectrum = table(np.ones((2, LANES)))
    first = second = load_complex(spectrum, 0)
    first += 1.0 * first
    store(spectrum, 0, simd.make_complex(5.0, 5.0))
    assert (simd.total(simd.real(first)), simd.total(simd.real(second))) == (2 * LANES, LANES)
