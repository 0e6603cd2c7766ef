"""examples/voice_agents/assistant.py with a poor loudspeaker, on a simulated clock."""

from itertools import count

import pytest

from tests.doc_examples import VOICE_AGENTS, example
from tests.io.calls import voice
from tools.agents.assistant import converse_with_assistant
from tools.agents.conversation import USER_TALK_S


def test_the_manual_shows_the_example_as_it_is():
    shown = example("assistant.md", "def converse").removeprefix("import aec")
    assert shown in (VOICE_AGENTS / "assistant.py").read_text(encoding="utf-8")


@pytest.mark.slow
def test_it_stops_for_the_user_and_never_for_itself():
    starts_s = count()

    def speech(length_s, rate, pause_s):
        return voice("near" if length_s == USER_TALK_S else "far", length_s, rate, next(starts_s))

    tally = converse_with_assistant(speech, seconds=35, seed=0)
    assert tally.replies >= 3 and len(tally.reaction_times_s) == tally.barge_ins >= 2
    assert (tally.self_interruptions, tally.missed) == (0, 0)
