"""The adapter in a real pipecat pipeline. Only the sound card is simulated."""

import asyncio
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soxr

pytest.importorskip("pipecat", reason="needs the pipecat extra")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import BaseTransport, TransportParams
from pipecat.workers.runner import WorkerRunner

import aec
from aec.io.pipecat import with_echo_cancellation
from tests.doc_examples import example
from tests.signals import RATE, echo, noise, ratio_db, room, speech
from tools.agents.clock import simulate

OUT_RATE = 24000
FRAME = RATE // 50
PATH = room(delay_ms=5, decay_ms=100)


def pcm(signal):
    return np.round(signal * 32768).astype(np.int16).tobytes()


def floats(audio):
    return np.frombuffer(audio, np.int16).astype(np.float32) / 32768


class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Speaker(BaseOutputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Room(BaseTransport):
    """A sound card with no buffer: a write returns only once the mic has heard all of it."""

    def __init__(self, params):
        super().__init__()
        self.params = params
        self._input, self._output = Microphone(params), Speaker(params)
        self._output.write_audio_frame = self._play
        self.played = np.zeros(OUT_RATE, np.float32)
        self.near = noise(20, -75)
        self.mic_off_s = (0, 0)
        self.mic, self.heard = [], asyncio.Queue()
        self.out, self.on_time = [], None

    def input(self):
        return self._input

    def output(self):
        return self._output

    async def _play(self, frame):
        self.played = np.r_[self.played[len(frame.audio) // 2 :], floats(frame.audio)]
        # The last 5 ms of this conversion lack their future, but the room delays them past the end.
        sound = echo(soxr.resample(self.played[-OUT_RATE // 4 :], OUT_RATE, RATE), PATH)
        for mic in sound[-len(frame.audio) // 2 * RATE // OUT_RATE :].reshape(-1, FRAME):
            time_s = len(self.mic) / 50
            self.mic.append(mic + self.near[len(self.mic) * FRAME % len(self.near) :][:FRAME])
            if self.mic_off_s[0] <= time_s < self.mic_off_s[1]:
                self.out.append(self.mic[-1])
            else:
                recorded = frames.InputAudioRawFrame(pcm(self.mic[-1]), RATE, 1)
                await self._input.push_audio_frame(recorded)
                self.out.append(floats(await self.heard.get()))
            await self.on_time(time_s)
        return True


class Agent(FrameProcessor):
    def __init__(self, hear):
        super().__init__()
        self._hear = hear

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InputAudioRawFrame):
            self._hear(frame.audio)
        else:
            await self.push_frame(frame, direction)


def talk(transport, seconds, script):
    """Run a pipeline, sending each frame of `script` at its time. Returns mic and output."""

    async def main():
        agent = Agent(transport.heard.put_nowait)
        pipeline = Pipeline([transport.input(), agent, transport.output()])
        worker = PipelineWorker(pipeline, enable_rtvi=False, cancel_on_idle_timeout=False)

        async def on_time(time_s):
            if time_s in script:
                await worker.queue_frame(script[time_s])
            if time_s == seconds:
                await worker.cancel()

        transport.on_time = on_time
        runner = WorkerRunner(handle_sigint=False)
        await runner.add_workers(worker)
        await asyncio.wait_for(runner.run(), 120)

    simulate(main())
    return (np.concatenate(s)[: seconds * RATE] for s in (transport.mic, transport.out))


def says(seconds, seed=0):
    return frames.TTSAudioRawFrame(pcm(speech(seconds, seed=seed, rate=OUT_RATE)), OUT_RATE, 1)


def cancelling_room(**params):
    params = TransportParams(audio_in_enabled=True, audio_out_enabled=True, **params)
    return Room(with_echo_cancellation(params, aec.EchoCanceller(RATE)))


def test_the_documented_agent_hears_the_user_and_not_itself(monkeypatch):
    local = SimpleNamespace(LocalAudioTransport=Room, LocalAudioTransportParams=TransportParams)
    monkeypatch.setitem(sys.modules, "pipecat.transports.local.audio", local)
    names = {}
    exec(example("voice-agents.md", "LocalAudioTransport("), names)
    transport, user = names["transport"], speech(2, seed=7)
    transport.near[14 * RATE : 16 * RATE] += user
    script = {0.5: says(5), 6.5: says(4, 1), 8: frames.InterruptionFrame(), 10: says(6, 2)}
    mic, out = talk(transport, 17, script)
    out = out[names["canceller"].latency :]
    assert mic[9 * RATE : 10 * RATE].std() < 1e-3, "the interruption should have cut playback"
    for start_s, stop_s in [(6.5, 8), (10, 10.3), (10, 14)]:
        assert ratio_db(mic, out, start_s, stop_s) >= 30
    assert ratio_db(user, out[14 * RATE : 16 * RATE] - user) >= 10


@pytest.mark.parametrize("mic_off_s", [(0, 1.5), (0, 0.04), (3, 3.3), (3, 3.04)])
def test_a_mic_that_starts_late_or_loses_frames(mic_off_s):
    transport = cancelling_room()
    transport.mic_off_s = mic_off_s
    mic, out = talk(transport, 10, {0.1: says(10)})
    assert ratio_db(mic, out, 8, 10) >= 30


def test_switching_off_passes_the_mic_with_the_same_latency_and_keeps_the_path():
    off, on = frames.FilterEnableFrame(False), frames.FilterEnableFrame(True)
    mic, out = talk(cancelling_room(), 8, {0.1: says(8), 5: off, 6: on})
    latency = aec.EchoCanceller(RATE).latency
    mic, out = mic[:-latency], out[latency:]
    assert ratio_db(mic, out - mic, 5.2, 5.9) > 50
    assert ratio_db(mic, out, 6.2, 7) >= 30


class Idle:
    async def start(self, sample_rate):
        self.sample_rate = sample_rate

    async def stop(self):
        self.stopped = True

    async def process_frame(self, frame):
        pass


class Background(Idle, BaseAudioMixer):
    sound = speech(10, seed=5, rate=OUT_RATE)

    async def mix(self, audio):
        now, self.sound = np.split(self.sound, [len(audio) // 2])
        return pcm(floats(audio) + now)


class Spy(Idle, BaseAudioFilter):
    async def filter(self, audio):
        self.last = audio
        return audio


@pytest.mark.parametrize("as_given", [lambda mixer: mixer, lambda mixer: {None: mixer}])
def test_the_applications_own_filter_and_mixer_still_run(as_given):
    spy, background = Spy(), Background()
    transport = cancelling_room(audio_in_filter=spy, audio_out_mixer=as_given(background))
    mic, out = talk(transport, 6, {})
    assert mic.std() > 0.01
    assert ratio_db(mic, out, 4, 6) >= 30
    assert floats(spy.last).std() < 1e-3
    assert (spy.sample_rate, background.sample_rate) == (RATE, OUT_RATE)
    assert spy.stopped and background.stopped


def test_a_low_latency_canceller_takes_chunks_of_any_length():
    params = with_echo_cancellation(TransportParams(), aec.EchoCanceller(RATE, low_latency=True))
    mic = speech(1)

    async def hear():
        return [await params.audio_in_filter.filter(pcm(part)) for part in np.array_split(mic, 123)]

    out = floats(b"".join(simulate(hear())))
    latency = aec.EchoCanceller(RATE, low_latency=True).latency
    assert len(out) == len(mic)
    assert ratio_db(mic, out[latency:] - mic[:-latency]) > 15


def test_a_canceller_that_does_not_fit_the_transport_is_refused():
    with pytest.raises(ValueError, match=r"EchoCanceller\(8000\)"):
        cancelling_room(audio_in_sample_rate=8000)
    with pytest.raises(ValueError, match="far_channels=2"):
        cancelling_room(audio_out_channels=2)
    with pytest.raises(ValueError, match=r"EchoCanceller\(48000\)"):
        asyncio.run(cancelling_room().params.audio_in_filter.start(48000))
