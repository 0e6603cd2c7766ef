"""A NaN inside the canceller costs a restart, and never the mic's sound."""

import numpy as np
import pytest

import aec
from aec.kernels.state import arrays_in
from tests.signals import RATE, echo, noise, ratio_db, room, speech

MODES = [
    {},
    {"low_latency": True},
    {"suppress": False},
    {"engine": "sample"},
    {"engine": "sample", "suppress": False},
]
FAR = speech(8)
MIC = echo(FAR, room()) + noise(8, -70)


def spoil_filters(canceller, value=np.nan):
    chain = canceller._channels[-1].chain
    chain.block.main.weights[...] = chain.sample.weights[...] = value
    chain.block.scalars["previous_echo"] = value  # the weights are not used while far is silent


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e38])
@pytest.mark.parametrize("mode", [*MODES, {"agc": True}], ids=str)
def test_it_raises_a_fault_and_learns_again(mode, value):
    canceller = aec.EchoCanceller(RATE, **mode)
    canceller.process(MIC[: 2 * RATE], FAR[: 2 * RATE])
    spoil_filters(canceller, value)
    out = canceller.process(MIC[2 * RATE : 3 * RATE], FAR[2 * RATE : 3 * RATE])
    assert np.abs(out).max() < 2 * np.abs(MIC).max()
    assert canceller.stats.faults == (aec.Fault.INTERNAL_ERROR,)
    out = canceller.process(MIC[3 * RATE :], FAR[3 * RATE :])
    assert ratio_db(MIC[3 * RATE :], out, 4) > 15
    assert canceller.stats.faults == ()


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_the_voice_passes_through_the_reset_without_a_gap(mode):
    voice, outs = 0.1 * np.sin(2 * np.pi * 500 / RATE * np.arange(RATE)), []
    for spoilt in (False, True):
        canceller = aec.EchoCanceller(RATE, **mode)
        cut = 8000 if canceller.low_latency else 8077
        canceller.process(voice[:cut], 0 * voice[:cut])
        if spoilt:
            spoil_filters(canceller)
        outs.append(canceller.process(voice[cut:], 0 * voice[cut:]))
    assert canceller.stats.faults == (aec.Fault.INTERNAL_ERROR,)
    np.testing.assert_allclose(*outs, atol=0.005)


def test_a_reset_of_any_microphone_is_reported():
    canceller = aec.EchoCanceller(RATE, mic_channels=2)
    spoil_filters(canceller)
    assert np.isfinite(canceller.process(np.c_[MIC, MIC][:800], FAR[:800])).all()
    assert canceller.stats.faults == (aec.Fault.INTERNAL_ERROR,)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [{}, {"engine": "sample", "suppress": False}], ids=str)
def test_a_nan_in_any_array_never_reaches_the_output_or_the_stats(mode):
    canceller = aec.EchoCanceller(RATE, tail_ms=40, max_delay_ms=100, **mode)
    canceller.process(MIC[: 2 * RATE], FAR[: 2 * RATE])
    channel, part = canceller._channels[0], slice(2 * RATE, 2 * RATE + 4000)
    healthy = channel.snapshot()
    for name, array in arrays_in(channel.chain):
        if name in healthy and array.dtype == np.float32 and name != "ready":  # that is output
            channel.resume(healthy)
            array[...] = np.nan
            assert np.isfinite(canceller.process(MIC[part], FAR[part])).all(), name
            figures = [v for v in vars(canceller.stats).values() if isinstance(v, float)]
            assert np.isfinite(figures).all(), name


@pytest.mark.parametrize("ppm", [1e9, -1e9, np.nan])
def test_an_absurd_drift_cannot_move_the_delay_line_out_of_its_history(ppm):
    canceller = aec.EchoCanceller(RATE)
    canceller.process(MIC[:RATE], FAR[:RATE])
    chain = canceller._channels[0].chain
    chain.drift.scalars["ppm"] = ppm
    chain.scalars["follow_drift"] = 0  # or tracking would clamp the drift first
    assert np.isfinite(canceller.process(MIC[RATE:][:800], FAR[RATE:][:800])).all()
    assert abs(chain.line.scalars[0].slope) <= 0.005
