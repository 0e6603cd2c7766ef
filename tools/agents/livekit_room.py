"""A LiveKit room with no server: stand-ins for the classes of `livekit.rtc` that need one."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import soxr
from livekit import rtc

from tools.agents.caller import Caller, from_pcm, to_pcm
from tools.agents.clock import every

_TICK_S = 0.01


class AudioSource:
    """Like LiveKit's, it sends 10 ms at a time, and makes a writer wait while its queue is full."""

    def __init__(self, sample_rate: int, num_channels: int, queue_size_ms: int = 1000) -> None:
        self.sample_rate, self._limit_s = sample_rate, queue_size_ms / 1000
        self._queue = np.zeros(0, np.float32)
        self._shrunk = asyncio.Event()

    @property
    def queued_duration(self) -> float:
        return len(self._queue) / self.sample_rate

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        self._queue = np.r_[self._queue, from_pcm(frame.data)]
        await self._wait_for_level(self._limit_s)

    async def wait_for_playout(self) -> None:
        await self._wait_for_level(0)

    def clear_queue(self) -> None:
        self.take(len(self._queue))

    def take(self, count: int) -> np.ndarray:
        sound, self._queue = self._queue[:count], self._queue[count:]
        self._shrunk.set()
        return np.concatenate([sound, np.zeros(count - len(sound), np.float32)])

    async def aclose(self) -> None:
        self.clear_queue()

    async def _wait_for_level(self, seconds: float) -> None:
        while self.queued_duration > seconds:
            self._shrunk.clear()
            await self._shrunk.wait()


class AudioStream:
    """The caller's microphone, at the rate and in the frames that were asked for."""

    def __init__(self, from_rate: int, sample_rate: int, frame_size_ms: int) -> None:
        self._rate, self._frame = sample_rate, sample_rate * frame_size_ms // 1000
        self._resampler = soxr.ResampleStream(from_rate, sample_rate, 1, quality="LQ")
        self._resampling = from_rate != sample_rate
        self._rest = np.zeros(0, np.int16)
        self._frames: asyncio.Queue[rtc.AudioFrame | None] = asyncio.Queue()

    def send(self, mic: np.ndarray) -> None:
        mic = self._resampler.resample_chunk(mic) if self._resampling else mic
        self._rest = np.concatenate([self._rest, to_pcm(mic)])
        while len(self._rest) >= self._frame:
            data, self._rest = self._rest[: self._frame], self._rest[self._frame :]
            self._frames.put_nowait(rtc.AudioFrame(data.tobytes(), self._rate, 1, self._frame))

    async def __aiter__(self) -> AsyncIterator[rtc.AudioFrameEvent]:
        while frame := await self._frames.get():
            yield rtc.AudioFrameEvent(frame)

    async def aclose(self) -> None:
        self._frames.put_nowait(None)


class Room(rtc.EventEmitter[Any]):
    """A LiveKit room with one caller in it. The agent must send at the caller's rate.

    Attributes:
        muted: While it is true, the caller's frames are lost.
    """

    name = "simulated"

    def __init__(self, caller: Caller) -> None:
        super().__init__()
        self.caller, self.muted = caller, False
        self.source: AudioSource | None = None
        self._streams: list[AudioStream] = []
        self._track = mock.Mock(sid="mic", kind=rtc.TrackKind.KIND_AUDIO)
        self._publication = mock.Mock(
            sid="mic",
            track=self._track,
            source=rtc.TrackSource.SOURCE_MICROPHONE,
            audio_features=[],
        )
        self._user = mock.Mock(
            identity="user",
            sid="user",
            kind=rtc.ParticipantKind.PARTICIPANT_KIND_STANDARD,
            attributes={},
            track_publications={"mic": self._publication},
            _info=SimpleNamespace(client_protocol=0),
        )
        self.remote_participants = {"user": self._user}
        self.local_participant = mock.AsyncMock(identity="agent", track_publications={})
        self.local_participant.add_rpc_interceptor = mock.Mock()
        self.local_participant.publish_track.return_value.sid = "speech"
        self.register_text_stream_handler = self.unregister_text_stream_handler = mock.Mock()
        self.register_byte_stream_handler = self.unregister_byte_stream_handler = mock.Mock()
        self.disconnect = mock.AsyncMock()

    def isconnected(self) -> bool:
        return True

    async def connect(self, *_: Any, **__: Any) -> None:
        self.emit("track_subscribed", self._track, self._publication, self._user)

    def open_source(self, *args: Any, **kwargs: Any) -> AudioSource:
        self.source = AudioSource(*args, **kwargs)
        return self.source

    def open_stream(
        self, track: Any, sample_rate: int = 48000, frame_size_ms: int = 10, **_: Any
    ) -> AudioStream:
        self._streams.append(AudioStream(self.caller.rate, sample_rate, frame_size_ms))
        return self._streams[-1]

    def tick(self) -> None:
        count = round(_TICK_S * self.caller.rate)
        played = self.source.take(count) if self.source else np.zeros(count, np.float32)
        mic = self.caller.exchange(played)
        if not self.muted:
            for stream in self._streams:
                stream.send(mic)


@asynccontextmanager
async def open_room(caller: Caller) -> AsyncIterator[Any]:
    """Yield a `Room`. Until the end, `livekit.rtc` makes its stand-ins."""
    room = Room(caller)
    stand_ins: dict[str, Any] = {
        "Room": lambda **_: room,
        "AudioSource": room.open_source,
        "AudioStream": mock.Mock(side_effect=room.open_stream, from_track=room.open_stream),
        "LocalAudioTrack": mock.Mock(),
    }
    ticking = asyncio.create_task(every(_TICK_S, room.tick))
    try:
        with mock.patch.multiple(rtc, **stand_ins):
            yield room
    finally:
        ticking.cancel()
