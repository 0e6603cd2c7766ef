"""The pipecat adapter on its network transports: a real websocket, and a simulated LiveKit room."""

import asyncio
from collections import deque

import numpy as np
import pytest
import soundfile

pytest.importorskip(
    "tools.agents.pipecat_bot", reason="needs the agent-tests extra", exc_type=ImportError
)
pytest.importorskip("livekit.api", reason="needs the agent-tests extra")

from fastapi import FastAPI, WebSocket
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.base_transport import TransportParams
from pipecat.transports.livekit.transport import LiveKitParams, LiveKitTransport
from pipecat.transports.websocket import server
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.workers.runner import WorkerRunner

import aec
from aec.io.pipecat import with_echo_cancellation
from tests.doc_examples import voice_agent_example
from tests.io.calls import Heard, dbfs, until, voice
from tests.io.test_pipecat import Agent, Background
from tools.agents.caller import Caller, to_pcm
from tools.agents.clock import LOOPBACK, every, simulate
from tools.agents.livekit_room import open_room
from tools.agents.phone import PHONE_RATE, call_app

DUPLEX = {"audio_in_enabled": True, "audio_out_enabled": True}


async def run_bot(transport, heard, script, in_rate, out_rate):
    """Run a pipeline, sending each frame of `script` at its time, and end at the last time."""
    worker = PipelineWorker(
        Pipeline([transport.input(), Agent(heard.add), transport.output()]),
        params=PipelineParams(audio_in_sample_rate=in_rate, audio_out_sample_rate=out_rate),
        enable_rtvi=False,
    )
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    for time_s, frame in script.items():
        await until(heard.caller, time_s)
        await (worker.queue_frame(frame) if frame else worker.cancel())
    await running


def interrupted_replies(starts_s, rate):
    """A first reply, and then replies that each follow an interruption by 0.7 s."""
    script = {}
    for number, start_s in enumerate([0.5, *starts_s]):
        if number:
            script[start_s - 0.7] = frames.InterruptionFrame()
        speech = to_pcm(voice("far", 7, rate, skip_s=2 * number))
        script[start_s] = frames.TTSAudioRawFrame(speech.tobytes(), rate, 1)
    return script | {starts_s[-1] + 3: None}


def twilio():
    offline = TwilioFrameSerializer.InputParams(auto_hang_up=False)
    return TwilioFrameSerializer("stream", params=offline)


def test_the_example_bot_stops_for_the_caller_and_not_for_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("reply.wav", voice("far", 14, 22050), 22050)
    bot = voice_agent_example("pipecat_twilio_bot", monkeypatch)
    bot.REPLY, caller = "reply.wav", Caller(PHONE_RATE, poor=True)

    async def main():
        async with call_app(bot.app, caller) as phone:
            await until(caller, 8)
            caller.say(voice("near", 1.5, PHONE_RATE))
            await until(caller, 11)
        return phone.clears_s

    [clear_s] = simulate(main(), limit_s=30)
    assert 8 < clear_s < 9
    assert dbfs(caller.played, PHONE_RATE, 7, 8) > -30
    assert dbfs(caller.played, PHONE_RATE, 9, 11) < -80


@pytest.mark.parametrize(
    ("in_rate", "out_rate", "seed"), [(8000, 8000, 0), (8000, 8000, 1), (16000, 24000, 2)]
)
def test_replies_after_interruptions_on_a_telephone_are_clean(in_rate, out_rate, seed):
    caller, app, done = Caller(PHONE_RATE, seed=seed), FastAPI(), asyncio.Event()
    heard, starts_s = Heard(caller), 6 + 3.813 * np.arange(5)

    @app.websocket("/call")
    async def answer(websocket: WebSocket):
        await websocket.accept()
        params = FastAPIWebsocketParams(**DUPLEX, serializer=twilio())
        params = with_echo_cancellation(params, aec.EchoCanceller(in_rate))
        script = interrupted_replies(starts_s, out_rate)
        await run_bot(
            FastAPIWebsocketTransport(websocket, params), heard, script, in_rate, out_rate
        )
        done.set()

    async def main():
        async with call_app(app, caller, seed) as phone:
            await done.wait()
        return phone.clears_s

    assert len(simulate(main(), limit_s=60)) == len(starts_s), "the phone should still be told"
    for start_s in starts_s:
        assert heard.removed_db(start_s, start_s + 1.2) >= 20
        assert heard.removed_db(start_s + 1.2, start_s + 3) >= 25


def test_on_the_livekit_transport_the_bot_is_prompt_and_its_echo_is_removed():
    caller, starts_s = Caller(24000), [6.013, 9.827]
    heard = Heard(caller)

    async def main():
        async with open_room(caller):
            params = with_echo_cancellation(LiveKitParams(**DUPLEX), aec.EchoCanceller(16000))
            transport = LiveKitTransport(f"ws://{LOOPBACK}", "token", "room", params)
            await run_bot(transport, heard, interrupted_replies(starts_s, 24000), 16000, 24000)

    simulate(main(), limit_s=60)
    sent, played = (
        np.argmax(abs(s) > 0.05) / 24000 for s in (voice("far", 7, 24000), caller.played)
    )
    assert played - sent - 0.5 < 0.2
    assert heard.removed_db(3, 5) >= 30
    for start_s in starts_s:
        assert heard.removed_db(start_s, start_s + 3) >= 25


def test_audio_that_the_sip_transport_discards_is_skipped():
    """A model of that transport's pacing: it sleeps until 80 ms are left, and then writes 20 ms."""

    class SIPParams(TransportParams):
        trunk: str | None = None
        audio_out_10ms_chunks: int = 2

    params = with_echo_cancellation(SIPParams(**DUPLEX), aec.EchoCanceller(PHONE_RATE))
    caller, packet = Caller(PHONE_RATE, delay_s=0.04), PHONE_RATE // 50
    speech, heard = to_pcm(voice("far", 9, PHONE_RATE)).reshape(-1, packet), Heard(caller)
    unsent, recorded = deque(), asyncio.Queue()

    def send_and_record():
        played = unsent.popleft() / 32768 if unsent else np.zeros(packet)
        recorded.put_nowait(to_pcm(caller.exchange(played)).tobytes())

    async def write():
        await params.audio_out_mixer.start(PHONE_RATE)
        for chunk in speech:
            await params.audio_out_mixer.mix(chunk.tobytes())
            await asyncio.sleep(max(0, len(unsent) - 4) / 50)
            unsent.append(chunk)

    async def main():
        tasks = [asyncio.create_task(job) for job in (every(0.02, send_and_record), write())]
        while caller.time_s < 8:
            heard.add(await params.audio_in_filter.filter(await recorded.get()))
            if caller.time_s == 6:
                unsent.clear()
        for task in tasks:
            task.cancel()

    simulate(main(), limit_s=20)
    assert heard.removed_db(4, 6) >= 25
    assert heard.removed_db(6.3, 7.3) >= 25


def test_with_no_client_the_output_does_not_spin():
    class Counter(Background):
        mixed_s = 0

        async def mix(self, audio):
            self.mixed_s += len(audio) / 2 / PHONE_RATE
            return audio

    counter = Counter()
    params = server.SingleClientWebsocketServerParams(
        **DUPLEX, serializer=twilio(), audio_out_mixer=counter
    )

    async def main():
        cancelling = with_echo_cancellation(params, aec.EchoCanceller(PHONE_RATE))
        transport = server.SingleClientWebsocketServerTransport(cancelling, LOOPBACK, port=0)
        await run_bot(transport, Heard(Caller(PHONE_RATE)), {2: None}, PHONE_RATE, PHONE_RATE)

    simulate(main(), limit_s=10)
    assert 2 <= counter.mixed_s <= 5
