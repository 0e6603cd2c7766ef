"""examples/voice_agents/realtime_assistant.py with its mock API, on a real loopback websocket."""

import asyncio
import re

import numpy as np
import pytest
import soundfile

pytest.importorskip("websockets", reason="needs the agent-tests extra")

from tests.doc_examples import voice_agent_example
from tests.io.calls import voice
from tools.agents.caller import Caller
from tools.agents.sound_card import simulated_sound_card


@pytest.mark.slow
def test_the_api_is_told_how_much_of_its_reply_the_loudspeaker_played(
    tmp_path, monkeypatch, capsys
):
    api = voice_agent_example("mock_realtime_api", monkeypatch)
    assistant = voice_agent_example("realtime_assistant", monkeypatch)
    api.REPLY, api.PAUSE_S = tmp_path / "reply.wav", 0  # the sound card outruns real time
    soundfile.write(api.REPLY, voice("far", 12, api.RATE) + 1e-3, api.RATE)  # never silent
    caller = Caller(api.RATE, poor=True)
    word = np.hanning(api.RATE // 2) ** 0.2 * voice("near", 0.5, api.RATE, skip_s=0.4)
    starts_s = [0.5, 6]

    def act(audio):
        if starts_s and caller.time_s >= starts_s[0]:
            caller.say(word)
            starts_s.pop(0)
        if caller.time_s >= 8:
            audio.stop()

    with simulated_sound_card(caller, act):
        asyncio.run(assistant.main())

    [heard_ms] = re.findall(r"heard (\d+) ms", capsys.readouterr().out)
    sounding = np.flatnonzero(caller.played)
    start, end = sounding[0], sounding[sounding < 6.5 * api.RATE][-1]
    assert 6 < end / api.RATE < 6.4
    assert int(heard_ms) == pytest.approx(1000 * (end - start) / api.RATE, abs=2)
    assert sounding[-1] > 7.5 * api.RATE, "the next reply should be playing"
