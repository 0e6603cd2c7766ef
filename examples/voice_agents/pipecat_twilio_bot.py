"""A pipecat bot that answers a Twilio call with a recorded reply, until the caller talks over it.

It needs `pipecat-ai[websocket]` and `uvicorn`. In this folder: `uvicorn pipecat_twilio_bot:app`.
"""

from pathlib import Path

import soundfile
from fastapi import FastAPI, WebSocket
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames.frames import TTSAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.turns.user_turn_processor import UserTurnProcessor
from pipecat.workers.runner import WorkerRunner

import aec
from aec.io.pipecat import with_echo_cancellation

REPLY = Path(__file__).parents[2] / "audio_samples" / "synthetic_far.flac"
app = FastAPI()


@app.websocket("/call")
async def answer(websocket: WebSocket):
    await websocket.accept()
    await websocket.receive_json()  # Twilio sends "connected", then "start"
    stream = (await websocket.receive_json())["start"]["streamSid"]
    no_account = TwilioFrameSerializer.InputParams(auto_hang_up=False)
    params = FastAPIWebsocketParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        serializer=TwilioFrameSerializer(stream, params=no_account),
    )
    params = with_echo_cancellation(params, aec.EchoCanceller(8000))
    transport = FastAPIWebsocketTransport(websocket, params)
    listening = [VADProcessor(vad_analyzer=SileroVADAnalyzer()), UserTurnProcessor()]
    worker = PipelineWorker(
        Pipeline([transport.input(), *listening, transport.output()]),  # add stt, llm and tts
        params=PipelineParams(audio_in_sample_rate=8000, audio_out_sample_rate=8000),
    )

    @transport.event_handler("on_client_connected")
    async def greet(*_):
        samples, rate = soundfile.read(REPLY, dtype="int16")
        await worker.queue_frame(TTSAudioRawFrame(samples.tobytes(), rate, 1))

    @transport.event_handler("on_client_disconnected")
    async def hang_up(*_):
        await worker.cancel()

    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    await runner.run()
