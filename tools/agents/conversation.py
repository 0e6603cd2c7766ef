"""A bot that talks on and on, a user who cuts in now and then, and the count of who stopped it."""

import asyncio
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import soxr

from tools.agents.caller import SPEECH_DBFS, Caller
from tools.simulation.corpus import talkers
from tools.simulation.sources import RATE, Signal, at_level, talk

_TURN_S = (7, 14)
_REPLY_DELAY_S = (0.8, 2)
_USER_PERIOD_S = 20
_USER_START_S = (0.3, 4)  # into a turn
_USER_TALK_S = 2.0
_REACTION_S = 0.5  # after the user's last word, a stop still counts as theirs
# LiveKit ignores interruptions in the first 3 s of speech, so the user waits at first.
_FIRST_USER_S = 10


class Bot(Protocol):
    """A framework's agent.

    Attributes:
        stopped: Set when the framework stops the bot's speech, because it hears someone.
    """

    rate: int
    stopped: asyncio.Event

    async def say(self, speech: Signal) -> None:
        """Give up any speech that was stopped, and start this."""


@dataclass
class Tally:
    turns: int = 0
    self_interruptions: int = 0
    interruptions: int = 0
    missed: int = 0


async def converse(bot: Bot, caller: Caller, folder: Path, seconds: float, seed: int) -> Tally:
    """Both speak with the voices in `folder`."""
    rng, tally, user_due_s = np.random.default_rng(seed), Tally(), float(_FIRST_USER_S)

    def speech(length_s: float, rate: int, pause_s: float) -> Signal:
        voice = talk(rng, talkers(folder, rng), round(length_s * RATE), pause_s, spurt_s=30)
        return soxr.resample(at_level(voice, SPEECH_DBFS), RATE, rate)

    async def stops_within(limit_s: float) -> bool:
        try:
            return await asyncio.wait_for(bot.stopped.wait(), limit_s)
        except TimeoutError:
            return False

    while caller.time_s < seconds:
        await asyncio.sleep(rng.uniform(*_REPLY_DELAY_S))
        turn_s, user_cuts_in = rng.uniform(*_TURN_S), caller.time_s >= user_due_s
        alone_s = rng.uniform(*_USER_START_S) if user_cuts_in else turn_s + _REACTION_S
        await bot.say(speech(turn_s, bot.rate, pause_s=0.3))
        bot.stopped.clear()
        tally.turns += 1
        if await stops_within(alone_s):
            tally.self_interruptions += 1
        elif user_cuts_in:
            user_due_s += _USER_PERIOD_S
            tally.interruptions += 1
            caller.say(speech(_USER_TALK_S, caller.rate, pause_s=0.02))
            await asyncio.sleep(_USER_TALK_S + _REACTION_S)
            if not bot.stopped.is_set():
                tally.missed += 1
                await stops_within(turn_s - alone_s - _USER_TALK_S)
    return tally
