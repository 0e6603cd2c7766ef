"""A bot that keeps talking, a user who barges in now and then, and a count of the mistakes."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
import soxr

from tools.agents.caller import SPEECH_DBFS, Caller
from tools.simulation.corpus import talkers
from tools.simulation.sources import RATE, Signal, at_level, talk

# Pairs are the ranges of random times.
REPLY_S = (7, 14)
RESPONSE_DELAY_S = (0.8, 2)
BARGE_IN_AFTER_S = (0.3, 4)  # from the start of a reply
USER_TALK_S = 2.0
REPLY_PAUSE_S, USER_PAUSE_S = 0.3, 0.02
REACTION_S = 0.5  # a stop this soon after the user's last word still counts as caused by them
_BARGE_IN_PERIOD_S = 20
# LiveKit ignores interruptions in the first 3 s of speech, so the user waits at first.
_FIRST_BARGE_IN_S = 10

# Makes speech of a length in seconds, at a sample rate, with pauses of about a length in seconds.
Speech = Callable[[float, int, float], Signal]


class Bot(Protocol):
    """A framework's agent.

    Attributes:
        stopped: Set when the framework stops the bot's speech, because it detects a voice.
    """

    rate: int
    stopped: asyncio.Event

    async def say(self, speech: Signal) -> None:
        """Discard any speech that was stopped, and start this."""


@dataclass
class Tally:
    replies: int = 0
    self_interruptions: int = 0
    barge_ins: int = 0
    missed: int = 0
    reaction_times_s: list[float] = field(default_factory=list)


def speech_from(folder: Path, rng: np.random.Generator) -> Speech:
    def speech(length_s: float, rate: int, pause_s: float) -> Signal:
        voice = talk(rng, talkers(folder, rng), round(length_s * RATE), pause_s, spurt_s=30)
        return soxr.resample(at_level(voice, SPEECH_DBFS), RATE, rate)

    return speech


async def converse(bot: Bot, caller: Caller, folder: Path, seconds: float, seed: int) -> Tally:
    """Both speak with the voices in `folder`."""
    rng, tally, barge_in_due_s = np.random.default_rng(seed), Tally(), float(_FIRST_BARGE_IN_S)
    speech = speech_from(folder, rng)

    async def stops_within(limit_s: float) -> bool:
        try:
            return await asyncio.wait_for(bot.stopped.wait(), limit_s)
        except TimeoutError:
            return False

    while caller.time_s < seconds:
        await asyncio.sleep(rng.uniform(*RESPONSE_DELAY_S))
        reply_s, user_barges_in = rng.uniform(*REPLY_S), caller.time_s >= barge_in_due_s
        alone_s = rng.uniform(*BARGE_IN_AFTER_S) if user_barges_in else reply_s + REACTION_S
        await bot.say(speech(reply_s, bot.rate, REPLY_PAUSE_S))
        bot.stopped.clear()
        tally.replies += 1
        if await stops_within(alone_s):
            tally.self_interruptions += 1
        elif user_barges_in:
            barge_in_due_s += _BARGE_IN_PERIOD_S
            tally.barge_ins += 1
            caller.say(speech(USER_TALK_S, caller.rate, USER_PAUSE_S))
            await asyncio.sleep(USER_TALK_S + REACTION_S)
            if not bot.stopped.is_set():
                tally.missed += 1
                await stops_within(reply_s - alone_s - USER_TALK_S)
    return tally
