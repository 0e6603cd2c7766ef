"""examples/voice_agents/assistant.py with a poor loudspeaker, on a simulated clock."""

from itertools import count

import pytest

import aec
from tests.doc_examples import VOICE_AGENTS, example
from tests.io.calls import voice
from tools.agents.assistant import converse_with_assistant
from tools.agents.conversation import USER_TALK_S


def test_the_manual_shows_the_example_as_it_is():
    shown = example("assistant.md", "def converse").removeprefix("import aec")
    assert shown in (VOICE_AGENTS / "assistant.py").read_text(encoding="utf-8")


def converse(seconds):
    starts_s = count()

    def speech(length_s, rate, pause_s):
        return voice("near" if length_s == USER_TALK_S else "far", length_s, rate, next(starts_s))

    return converse_with_assistant(speech, seconds, seed=0)


@pytest.mark.slow
def test_without_the_far_end_it_answers_its_own_echo(monkeypatch):
    process = aec.EchoCanceller.process
    monkeypatch.setattr(aec.EchoCanceller, "process", lambda c, mic, far: process(c, mic, 0 * far))
    assert converse(8).self_interruptions > 0


@pytest.mark.slow
def test_it_stops_for_the_user_and_never_for_itself():
    tally = converse(35)
    assert tally.replies >= 3 and len(tally.reaction_times_s) == tally.barge_ins >= 2
    assert (tally.self_interruptions, tally.missed) == (0, 0)
