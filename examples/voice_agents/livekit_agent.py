"""A LiveKit agent that plays a recorded reply, and stops when the user talks over it.

It needs the `livekit` extra and a LiveKit server. Run it like any agent: `livekit_agent.py dev`.
"""

from pathlib import Path

import soundfile
from livekit import rtc
from livekit.agents import Agent, AgentServer, AgentSession, cli

import aec
from aec.io.livekit import with_echo_cancellation

REPLY = Path(__file__).parents[2] / "audio_samples" / "synthetic_far.flac"
server = AgentServer()


async def recorded_reply():
    samples, rate = soundfile.read(REPLY, dtype="int16")
    yield rtc.AudioFrame(samples.tobytes(), rate, 1, len(samples))


@server.rtc_session()
async def answer(job):
    canceller = aec.EchoCanceller(24000)  # the rate of a room's input
    session = AgentSession(turn_handling={"turn_detection": "vad"})  # add stt, llm and tts
    await session.start(Agent(instructions="Be brief."), room=job.room)
    with_echo_cancellation(session, canceller)
    await session.say("A recorded reply.", audio=recorded_reply())


if __name__ == "__main__":
    cli.run_app(server)
