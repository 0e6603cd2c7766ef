"""The closing summary of `aec mic`, with simulated audio in place of the sound server."""

import numpy as np
import pytest

import aec
from aec.cli.mic import _run_with_meters
from aec.io.latency import LatencyCompensator
from tests.signals import RATE, echo, noise, ratio_db, room, talker

FAR = np.pad(talker("far", 4), (0, 4 * RATE))
MIC = echo(FAR, room()) + noise(8, -80)


class SimulatedRun:
    cancelling, dropouts = True, 0

    def __init__(self):
        self.canceller, self.out = aec.EchoCanceller(RATE, low_latency=True), []

    def chunks(self):
        compensator = LatencyCompensator(self.canceller, mic_channels=1)
        for mic, far in zip(MIC.reshape(-1, 800, 1), FAR.reshape(-1, 800, 1), strict=True):
            signals = compensator.process(mic, far)
            self.out.append(signals.out[:, 0])
            yield signals


def test_it_covers_the_whole_run_also_after_a_pause():
    summary = _run_with_meters(run := SimulatedRun())
    assert run.canceller.stats.erle_db is None, "the canceller's own figure should have expired"
    removed_db = ratio_db(MIC, np.concatenate(run.out), 0, 4)
    assert summary.echo_found and summary.stats.erle_db == pytest.approx(removed_db, abs=3)
