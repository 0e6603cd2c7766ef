"""A telephone behind Twilio's media-stream protocol, on a real websocket on loopback."""

import asyncio
import base64
import io
import json
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import numpy as np
import soundfile
import uvicorn
from websockets.asyncio.client import ClientConnection, connect

from tools.agents.caller import Caller
from tools.agents.clock import LOOPBACK, every

PHONE_RATE = 8000
_PACKET_S = 0.02
# Each message is delayed by a random time, in both directions, and none overtakes another.
_MEAN_JITTER_S, _MAX_JITTER_S = 0.008, 0.04

_MU_LAW = soundfile.read(
    io.BytesIO(bytes(range(256))),
    dtype="float32",
    format="RAW",
    subtype="ULAW",
    samplerate=PHONE_RATE,
    channels=1,
)[0]
_CODES = np.argsort(_MU_LAW).astype(np.uint8)
_THRESHOLDS = np.convolve(_MU_LAW[_CODES], [0.5, 0.5], "valid")


class Phone:
    """Plays what it is sent, in order, and discards the rest on `clear`, as Twilio does.

    Attributes:
        clears_s: When each `clear` arrived, by the caller's clock.
    """

    def __init__(self, websocket: ClientConnection, caller: Caller, seed: int) -> None:
        self.clears_s: list[float] = []
        self._websocket, self._caller = websocket, caller
        self._rng = np.random.default_rng(seed)
        self._unplayed = np.zeros(0, np.float32)
        self._up: asyncio.Queue[tuple[float, Any]] = asyncio.Queue()
        self._down: asyncio.Queue[tuple[float, Any]] = asyncio.Queue()

    async def run(self) -> None:
        start = {"streamSid": "stream", "callSid": "call", "customParameters": {}}
        for message in ({"event": "connected"}, {"event": "start", "start": start}):
            await self._websocket.send(json.dumps(message))
        async with asyncio.TaskGroup() as group:
            for job in (
                every(_PACKET_S, self._tick),
                self._send(),
                self._receive(),
                self._handle_messages(),
            ):
                group.create_task(job)

    def _tick(self) -> None:
        count = round(_PACKET_S * PHONE_RATE)
        played, self._unplayed = self._unplayed[:count], self._unplayed[count:]
        mic = self._caller.exchange(np.pad(played, (0, count - len(played))))
        payload = base64.b64encode(_CODES[np.searchsorted(_THRESHOLDS, mic)].tobytes()).decode()
        self._add_jitter(self._up, {"event": "media", "media": {"payload": payload}})

    async def _send(self) -> None:
        while True:
            await self._websocket.send(json.dumps(await self._arrival(self._up)))

    async def _receive(self) -> None:
        async for text in self._websocket:
            self._add_jitter(self._down, json.loads(text))

    async def _handle_messages(self) -> None:
        while True:
            message = await self._arrival(self._down)
            if message.get("event") == "media":
                codes = np.frombuffer(base64.b64decode(message["media"]["payload"]), np.uint8)
                self._unplayed = np.concatenate([self._unplayed, _MU_LAW[codes]])
            elif message.get("event") == "clear":
                self._unplayed = self._unplayed[:0]
                self.clears_s.append(self._caller.time_s)

    def _add_jitter(self, line: asyncio.Queue[tuple[float, Any]], message: Any) -> None:
        jitter_s = min(self._rng.exponential(_MEAN_JITTER_S), _MAX_JITTER_S)
        line.put_nowait((time.monotonic() + jitter_s, message))

    async def _arrival(self, line: asyncio.Queue[tuple[float, Any]]) -> Any:
        due_s, message = await line.get()
        await asyncio.sleep(max(0, due_s - time.monotonic()))
        return message


@asynccontextmanager
async def call_app(app: Any, caller: Caller, seed: int = 0) -> AsyncIterator[Phone]:
    """Serve the ASGI `app`, and stay on a call to its websocket `/call`."""
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="off"))
    with socket.create_server((LOOPBACK, 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address = f"ws://{LOOPBACK}:{listener.getsockname()[1]}/call"
        serving = asyncio.create_task(server.serve([listener]))
        try:
            async with connect(address, proxy=None, compression=None) as websocket:
                phone = Phone(websocket, caller, seed)
                talking = asyncio.create_task(phone.run())
                try:
                    yield phone
                finally:
                    talking.cancel()
        finally:
            server.should_exit = True
            await serving
