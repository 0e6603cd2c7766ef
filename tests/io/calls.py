"""What the tests of both frameworks read from a simulated call."""

import asyncio

import numpy as np

from tests.signals import at_level, talker
from tools.agents.caller import SPEECH_DBFS, from_pcm


def voice(side, seconds, rate, skip_s=0):
    return at_level(talker(side, skip_s + seconds, rate)[round(skip_s * rate) :], SPEECH_DBFS)


async def until(caller, time_s):
    await asyncio.sleep(time_s - caller.time_s)


def dbfs(signal, rate, start_s, stop_s):
    part = signal[round(start_s * rate) : round(stop_s * rate)]
    assert len(part)
    return 10 * np.log10(np.mean(np.square(part)) + 1e-12)


class Heard:
    """The audio that reaches the agent, by the time of its arrival."""

    def __init__(self, caller):
        self.caller = caller
        self._times_s, self._chunks = [], []

    def add(self, audio):
        self._times_s.append(self.caller.time_s)
        self._chunks.append(from_pcm(audio))

    def dbfs(self, start_s, stop_s):
        chunks = self._chunks[slice(*np.searchsorted(self._times_s, [start_s, stop_s]))]
        return 10 * np.log10(np.mean(np.square(np.concatenate(chunks))) + 1e-12)

    def removed_db(self, start_s, stop_s):
        mic_dbfs = dbfs(self.caller.mic, self.caller.rate, start_s, stop_s)
        assert mic_dbfs > SPEECH_DBFS - 12, "there should have been sound at the mic"
        return mic_dbfs - self.dbfs(start_s, stop_s)
