"""The adapter in a real AgentSession, with its real room input and sink. No server is used."""

import asyncio
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import soundfile

pytest.importorskip("livekit.agents", reason="needs the livekit extra")

from livekit import rtc
from livekit.agents import Agent, AgentSession, room_io
from livekit.agents.voice import io

import aec
from aec.io.livekit import with_echo_cancellation
from tests.doc_examples import voice_agent_example
from tests.io.calls import Heard, dbfs, until, voice
from tools.agents.caller import Caller, from_pcm, to_pcm
from tools.agents.clock import simulate
from tools.agents.livekit_bot import frames_of
from tools.agents.livekit_room import AudioStream, open_room

RATE = 24000


class Listener(io.AudioInput):
    def __init__(self, source, heard):
        super().__init__(label="listener", source=source)
        self.heard, self.formats = heard, set()

    async def __anext__(self):
        frame = await super().__anext__()
        self.heard.add(frame.data)
        self.formats.add((frame.sample_rate, frame.num_channels, frame.samples_per_channel))
        return frame


def session_without_vad():
    return AgentSession(vad=None, turn_handling={"turn_detection": "manual"})


def say(session, seconds, skip_s=0, rate=RATE):
    return session.say("Words.", audio=frames_of(voice("far", seconds, rate, skip_s), rate))


def call(script, *, agent=None, canceller=None, **input_options):
    """Run `script` on a session in a room. Returns what the session heard."""
    caller, canceller = Caller(RATE), canceller or aec.EchoCanceller(RATE)
    audio_input = room_io.AudioInputOptions(**{"auto_gain_control": False} | input_options)

    async def main():
        async with open_room(caller) as room:
            session = session_without_vad()
            options = room_io.RoomOptions(audio_input=audio_input)
            await session.start(agent or Agent(instructions=""), room=room, room_options=options)
            with_echo_cancellation(session, canceller)
            session.input.audio = listener = Listener(session.input.audio, Heard(caller))
            await script(session, room)
            await session.aclose()
            return listener

    listener = simulate(main(), limit_s=60)
    assert len(listener.formats) == 1, "frames should keep their format"
    return listener.heard


def test_the_example_agent_stops_for_the_user_and_not_for_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("reply.wav", voice("far", 14, 22050), 22050)
    agent, caller = voice_agent_example("livekit_agent", monkeypatch), Caller(RATE, poor=True)
    agent.REPLY = "reply.wav"

    async def main():
        async with open_room(caller) as room:
            answering = asyncio.create_task(agent.answer(SimpleNamespace(room=room)))
            await until(caller, 8)
            caller.say(voice("near", 1.5, RATE))
            await asyncio.gather(answering, until(caller, 12))

    simulate(main(), limit_s=25)
    sounding = [dbfs(caller.played, RATE, s, s + 1) > -80 for s in range(11)]
    assert all(sounding[:9]) and not sounding[10]


def test_the_reply_after_an_interruption_is_clean_and_the_user_is_heard():
    async def script(session, room):
        say(session, 10)
        await until(room.caller, 5.013)
        await session.interrupt()
        await until(room.caller, 6.037)
        say(session, 6, skip_s=5)
        await until(room.caller, 9)
        room.caller.say(voice("near", 2, RATE))
        await until(room.caller, 11.5)

    heard = call(script)
    assert dbfs(heard.caller.played, RATE, 5.1, 6) < -80
    assert heard.removed_db(3, 5.3) >= 30
    assert heard.removed_db(6, 7) >= 25
    assert heard.removed_db(7, 9) >= 30
    assert heard.dbfs(9.1, 11.1) == pytest.approx(-20, abs=3)


@pytest.mark.parametrize("pause_s", [0.02, 0.31, 2.02])
def test_pause_and_resume(pause_s):
    async def script(session, room):
        say(session, 12)
        for start_s in (4, 6 + pause_s):  # an error would add up
            await until(room.caller, start_s)
            session.output.audio.pause()
            await asyncio.sleep(pause_s)
            session.output.audio.resume()
        await asyncio.sleep(3)

    heard = call(script)
    assert heard.removed_db(3.5, 6 + pause_s) >= 25
    assert heard.removed_db(6 + 2 * pause_s, 9 + 2 * pause_s) >= 25


def test_a_pause_before_the_speech_begins():
    async def script(session, room):
        await say(session, 4)
        session.output.audio.pause()
        say(session, 4, skip_s=4)
        await until(room.caller, 6)
        session.output.audio.resume()
        await until(room.caller, 9)

    assert call(script).removed_db(6, 9) >= 25


@pytest.mark.parametrize("how", ["switched off", "muted"])
@pytest.mark.parametrize(("start_s", "stop_s"), [(4, 4.4), (4, 7), (0.01, 2)])
def test_the_input_goes_away_and_comes_back(how, start_s, stop_s):
    async def script(session, room):
        say(session, 12)
        for time_s, present in [(start_s, False), (stop_s, True)]:
            await until(room.caller, time_s)
            if how == "muted":
                room.muted = not present
            else:
                session.input.set_audio_enabled(present)
        await until(room.caller, stop_s + 4.5)

    heard = call(script)
    assert heard.removed_db(stop_s + 2.5, stop_s + 4.5) >= 30
    if start_s > 1:
        assert heard.removed_db(stop_s, stop_s + 2.5) >= 25


@pytest.mark.parametrize("stop_s", [4.4, 4.41, 4.42, 4.43, 4.44])
def test_frames_that_come_late_are_not_taken_for_lost(stop_s):
    async def script(session, room):
        say(session, 8)
        await until(room.caller, 4)
        held = []
        with mock.patch.object(AudioStream, "send", lambda *sent: held.append(sent)):
            await until(room.caller, stop_s)
        for stream, mic in held:
            stream.send(mic)
        await until(room.caller, 7)

    canceller = aec.EchoCanceller(RATE)
    heard = call(script, canceller=canceller)
    assert heard.removed_db(4, 7) >= 35
    assert canceller.stats.delay_ms == pytest.approx(122, abs=1)


@pytest.mark.parametrize(
    ("input_rate", "speech_rate", "options"),
    [
        (16000, 44100, {"sample_rate": 16000}),
        (48000, 16000, {"sample_rate": 16000}),
        (44100, 48000, {"sample_rate": 44100, "low_latency": True}),
        (8000, 24000, {"sample_rate": 24000, "far_channels": 2}),
    ],
)
def test_other_rates(input_rate, speech_rate, options):
    async def script(session, room):
        await say(session, 5, rate=speech_rate)
        await until(room.caller, 6)
        room.caller.say(voice("near", 1, RATE))
        await until(room.caller, 7.5)

    heard = call(script, canceller=aec.EchoCanceller(**options), sample_rate=input_rate)
    assert heard.removed_db(3, 5) >= 30
    assert abs(heard.removed_db(6, 7.5)) < 1.5


def test_the_rooms_gain_control_runs_after_the_canceller():
    class Watched(aec.EchoCanceller):
        def process(self, mic):
            given.append(mic[:, 0].copy())
            return super().process(mic)

    async def script(session, room):
        room.caller.say(voice("near", 6, RATE) / 8)
        await until(room.caller, 6)

    given = []
    heard = call(script, canceller=Watched(RATE), auto_gain_control=True)
    given = np.concatenate(given)
    assert np.array_equal(given, to_pcm(heard.caller.mic)[: len(given)])
    assert heard.dbfs(4, 6) > dbfs(heard.caller.mic, RATE, 4, 6) + 3


def test_frames_that_the_gain_control_cannot_take_bypass_it():
    heard = call(lambda _, room: until(room.caller, 1), auto_gain_control=True, frame_size_ms=15)
    assert heard.dbfs(0.5, 1) == pytest.approx(dbfs(heard.caller.mic, RATE, 0.5, 1), abs=2)


def test_a_greeting_from_on_enter_is_cancelled():
    class Greeter(Agent):
        async def on_enter(self):
            say(self.session, 5)

    heard = call(lambda _, room: until(room.caller, 5), agent=Greeter(instructions=""))
    assert heard.removed_db(3, 5) >= 30


class Speaker(io.AudioOutput):
    """A sink other than a LiveKit room's: it pauses at once and loses nothing."""

    def __init__(self):
        super().__init__(label="speaker", capabilities=io.AudioOutputCapabilities(pause=True))
        self.unplayed, self.paused = np.zeros(0, np.float32), False

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if not len(self.unplayed):
            self.on_playback_started(created_at=time.time())
        self.unplayed = np.r_[self.unplayed, from_pcm(frame.data)]

    def flush(self):
        super().flush()

    def clear_buffer(self):
        if self._pending_playback_count:
            self.on_playback_finished(playback_position=0, interrupted=True)

    def pause(self):
        self.paused = True

    def resume(self):
        self.paused = False

    def take(self, count):
        sound, self.unplayed = np.split(self.unplayed, [0 if self.paused else count])
        return np.pad(sound, (0, count - len(sound)))


class Microphone(io.AudioInput):
    def __init__(self, caller, speaker, period_s):
        super().__init__(label="microphone")
        self.caller, self.speaker, self.period_s = caller, speaker, period_s

    async def __anext__(self):
        await asyncio.sleep(self.period_s)
        mic = to_pcm(self.caller.exchange(self.speaker.take(RATE // 50)))
        return rtc.AudioFrame(mic.tobytes(), RATE, 1, len(mic))


async def session_with_own_ends(caller, period_s=0.02):
    session = session_without_vad()
    session.output.audio = Speaker()
    session.input.audio = Microphone(caller, session.output.audio, period_s)
    await session.start(Agent(instructions=""))
    return session


@pytest.mark.parametrize("period_s", [0.002, 0.03])
def test_other_audio_ends_set_the_pace_whatever_the_clock_says(period_s):
    caller = Caller(RATE, delay_s=0.02)
    heard = Heard(caller)

    async def main():
        session = await session_with_own_ends(caller, period_s)
        with_echo_cancellation(session, aec.EchoCanceller(RATE))
        session.input.audio = Listener(session.input.audio, heard)
        say(session, 8)
        for frames, action in [
            (200, session.output.audio.pause),
            (50, session.output.audio.resume),
        ]:
            await asyncio.sleep(frames * period_s)
            action()
        await asyncio.sleep(150 * period_s)
        await session.aclose()

    simulate(main(), limit_s=60)
    assert heard.removed_db(3, 5.5) >= 30
    assert heard.removed_db(5, 7.5) >= 30


def test_mistakes_are_named():
    async def main():
        canceller = aec.EchoCanceller(RATE)
        with pytest.raises(ValueError, match=r"after `await session.start"):
            with_echo_cancellation(session_without_vad(), canceller)
        session = await session_with_own_ends(Caller(RATE))
        with pytest.raises(TypeError, match="EchoCanceller"):
            with_echo_cancellation(session, RATE)
        with_echo_cancellation(session, canceller)
        with pytest.raises(ValueError, match="already"):
            with_echo_cancellation(session, canceller)
        await session.aclose()

    simulate(main())
