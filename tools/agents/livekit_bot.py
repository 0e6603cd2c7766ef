"""A LiveKit `AgentSession` with its own voice detector, in a simulated LiveKit room."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from livekit import rtc
from livekit.agents import Agent, AgentSession

from aec import EchoCanceller
from aec.io.livekit import with_echo_cancellation
from tools.agents.caller import Caller, to_pcm
from tools.agents.livekit_room import open_room
from tools.simulation.sources import Signal

ROOM_RATE = 24000


async def frames_of(speech: Signal, rate: int) -> AsyncIterator[rtc.AudioFrame]:
    for start in range(0, len(speech), rate // 10):
        samples = to_pcm(speech[start : start + rate // 10])
        yield rtc.AudioFrame(samples.tobytes(), rate, 1, len(samples))


class LiveKitBot:
    rate = ROOM_RATE

    def __init__(self, session: AgentSession) -> None:
        self.stopped = asyncio.Event()
        self._session = session
        output: Any = session.output.audio
        pause = output.pause

        def note_pause() -> None:
            self.stopped.set()
            pause()

        output.pause = note_pause  # the session's first reaction to a voice

    async def say(self, speech: Signal) -> None:
        await self._session.interrupt()  # as a transcript of the user's words would
        self._session.say("A reply.", audio=frames_of(speech, self.rate))


@asynccontextmanager
async def livekit_call(cancel: bool, seed: int) -> AsyncIterator[tuple[LiveKitBot, Caller]]:
    caller = Caller(ROOM_RATE, poor=True, seed=seed)
    async with open_room(caller) as room:
        # Any other turn detection needs LiveKit's servers.
        session: AgentSession = AgentSession(turn_handling={"turn_detection": "vad"})
        await session.start(Agent(instructions=""), room=room)
        if cancel:
            with_echo_cancellation(session, EchoCanceller(ROOM_RATE))
        yield LiveKitBot(session), caller
        await session.aclose()
