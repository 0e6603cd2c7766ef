"""The example assistant, unchanged, in conversation with a simulated user."""

import contextlib
import io
import math
import runpy
from pathlib import Path

import numpy as np

import aec
from tools.agents import conversation
from tools.agents.caller import Caller
from tools.agents.conversation import Speech, Tally
from tools.agents.sound_card import simulated_sound_card
from tools.simulation.sources import Signal

_EXAMPLE = Path(__file__).parents[2] / "examples" / "voice_agents" / "assistant.py"
_RATE, _REPLY_RATE = 16000, 24000


class _User:
    """Asks a question whenever the assistant is silent, and talks over every second reply."""

    def __init__(self, caller: Caller, speech: Speech, seconds: float, seed: int) -> None:
        self.tally = Tally()
        self._caller, self._speech, self._end_s = caller, speech, seconds
        self._rng = np.random.default_rng(seed)
        self._speaks_at_s = 0.5
        self._spoke_at_s = -math.inf
        self._barging_in = self._was_playing = False

    def answer(self, question: bytes) -> tuple[Signal, int]:
        """The assistant's reply. If the user has not just spoken, it is answering its own echo."""
        self.tally.self_interruptions += not self._has_just_spoken()
        length_s = self._rng.uniform(*conversation.REPLY_S)
        return self._speech(length_s, _REPLY_RATE, conversation.REPLY_PAUSE_S), _REPLY_RATE

    def note_interruption(self) -> None:
        if self._barging_in:
            self.tally.reaction_times_s.append(self._caller.time_s - self._spoke_at_s)
            self._barging_in = False

    def _has_just_spoken(self) -> bool:
        since_s = self._caller.time_s - self._spoke_at_s
        return since_s < conversation.USER_TALK_S + conversation.REACTION_S

    def act(self, audio: aec.Duplex) -> None:
        now_s = self._caller.time_s
        if self._has_just_spoken():
            return
        self.tally.missed += self._barging_in
        self._barging_in = False
        if now_s > self._end_s:
            audio.stop()
        elif audio.playing and not self._was_playing:
            self.tally.replies += 1
            wait_s = self._rng.uniform(*conversation.BARGE_IN_AFTER_S) - conversation.REACTION_S
            self._speaks_at_s = now_s + wait_s if self.tally.replies % 2 else math.inf
        elif not audio.playing and self._speaks_at_s == math.inf:
            self._speaks_at_s = now_s + self._rng.uniform(*conversation.RESPONSE_DELAY_S)
        self._was_playing = audio.playing
        if now_s >= self._speaks_at_s:
            self._barging_in = audio.playing
            self.tally.barge_ins += audio.playing
            self._spoke_at_s, self._speaks_at_s, self._was_playing = now_s, math.inf, False
            talk_s, pause_s = conversation.USER_TALK_S, conversation.USER_PAUSE_S
            self._caller.say(self._speech(talk_s, self._caller.rate, pause_s))


class _Printed(io.StringIO):
    """The example prints a line at each interruption."""

    def __init__(self, user: _User) -> None:
        self._user = user

    def write(self, text: str) -> int:
        if text.startswith("Interrupted"):
            self._user.note_interruption()
        return len(text)


def converse_with_assistant(speech: Speech, seconds: float, seed: int) -> Tally:
    """The assistant plays through a poor loudspeaker."""
    caller = Caller(_RATE, poor=True, seed=seed)
    user = _User(caller, speech, seconds, seed)
    converse = runpy.run_path(str(_EXAMPLE))["converse"]
    with simulated_sound_card(caller, user.act), contextlib.redirect_stdout(_Printed(user)):
        converse(user.answer)
    return user.tally
