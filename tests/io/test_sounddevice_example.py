"""examples/voice_agents/sounddevice_callback.py with a poor loudspeaker, on a simulated clock."""

import queue
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from tests.doc_examples import voice_agent_example
from tests.io.calls import voice
from tests.signals import RATE, ratio_db
from tools.agents.caller import Caller


@pytest.mark.slow
def test_it_stops_for_the_user_and_not_for_itself(tmp_path, monkeypatch, capsys):
    caller, stream, played = Caller(RATE, poor=True), {}, np.zeros((RATE // 50, 1), np.float32)

    class PacedQueue(queue.Queue):
        """The callback runs whenever the example waits for it."""

        def get(self, timeout):
            if caller.time_s == 8:
                caller.say(voice("near", 1, RATE, skip_s=0.4))
            mic = caller.exchange(played[:, 0].copy())
            stream["callback"](mic[:, None], played, len(mic), None, False)
            return super().get(block=False)

    sounddevice = SimpleNamespace(Stream=lambda _, **settings: nullcontext(stream.update(settings)))
    monkeypatch.setitem(sys.modules, "sounddevice", sounddevice)
    monkeypatch.setattr(queue, "SimpleQueue", PacedQueue)
    monkeypatch.chdir(tmp_path)
    voice_agent_example("sounddevice_callback", monkeypatch)
    heard = soundfile.read("heard.wav")[0]
    assert capsys.readouterr().out == "interrupted\n" and 8 < len(heard) / RATE < 8.5
    assert ratio_db(caller.mic, heard, 4, 8) > 25
