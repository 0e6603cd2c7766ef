"""A pipecat pipeline with its own voice detector, answering a telephone through Twilio."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, WebSocket
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames.frames import TTSAudioRawFrame, TTSStoppedFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.turns.user_stop import SpeechTimeoutUserTurnStopStrategy
from pipecat.turns.user_turn_processor import UserTurnProcessor
from pipecat.turns.user_turn_strategies import UserTurnStrategies
from pipecat.workers.runner import WorkerRunner

from aec import EchoCanceller
from aec.io.pipecat import with_echo_cancellation
from tools.agents.caller import Caller, to_pcm
from tools.agents.phone import PHONE_RATE, call_app
from tools.simulation.sources import Signal


class PipecatBot:
    rate = PHONE_RATE
    worker: PipelineWorker

    def __init__(self, cancel: bool) -> None:
        self.stopped, self.answered = asyncio.Event(), asyncio.Event()
        self._cancel = cancel

    async def answer(self, websocket: WebSocket) -> None:
        await websocket.accept()
        offline = TwilioFrameSerializer.InputParams(auto_hang_up=False)
        params = FastAPIWebsocketParams(
            audio_in_enabled=True,
            audio_out_enabled=True,
            serializer=TwilioFrameSerializer("stream", params=offline),
        )
        if self._cancel:
            params = with_echo_cancellation(params, EchoCanceller(self.rate))
        transport = FastAPIWebsocketTransport(websocket, params)
        silence_ends_a_turn = SpeechTimeoutUserTurnStopStrategy(wait_for_transcript=False)
        turns = UserTurnProcessor(
            user_turn_strategies=UserTurnStrategies(stop=[silence_ends_a_turn])
        )
        turns.add_event_handler("on_user_turn_started", lambda *_: self.stopped.set())
        detector = VADProcessor(vad_analyzer=SileroVADAnalyzer())
        self.worker = PipelineWorker(
            Pipeline([transport.input(), detector, turns, transport.output()]),
            params=PipelineParams(audio_in_sample_rate=self.rate, audio_out_sample_rate=self.rate),
            enable_rtvi=False,
            cancel_on_idle_timeout=False,
        )
        runner = WorkerRunner(handle_sigint=False)
        await runner.add_workers(self.worker)
        self.answered.set()
        await runner.run()

    async def say(self, speech: Signal) -> None:
        audio = TTSAudioRawFrame(to_pcm(speech).tobytes(), self.rate, 1)
        await self.worker.queue_frames([audio, TTSStoppedFrame()])


@asynccontextmanager
async def pipecat_call(cancel: bool, seed: int) -> AsyncIterator[tuple[PipecatBot, Caller]]:
    bot, caller, app = PipecatBot(cancel), Caller(PHONE_RATE, poor=True, seed=seed), FastAPI()
    app.add_api_websocket_route("/call", bot.answer)
    async with call_app(app, caller, seed):
        await bot.answered.wait()
        try:
            yield bot, caller
        finally:
            await bot.worker.cancel()
