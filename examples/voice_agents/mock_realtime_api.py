"""A stand-in for a realtime speech API, on a loopback websocket. It always gives the same reply.

Like the real ones, it exchanges JSON events with 16-bit audio at 24 kHz in base64, and sends a
reply faster than it can be played.
"""

import asyncio
import itertools
import json
from base64 import b64encode
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import soundfile
import soxr
from websockets import ConnectionClosed
from websockets.asyncio.server import serve

RATE = 24000
REPLY = Path(__file__).parents[2] / "audio_samples" / "synthetic_far.flac"
BURST_S, PAUSE_S = 0.5, 0.02


async def send_reply(client, name, speech):
    length = round(BURST_S * RATE)
    with suppress(ConnectionClosed):
        for start in range(0, len(speech), length):
            delta = b64encode(speech[start : start + length].tobytes()).decode()
            event = {"type": "response.output_audio.delta", "item_id": name, "delta": delta}
            await client.send(json.dumps(event))
            await asyncio.sleep(PAUSE_S)


@asynccontextmanager
async def mock_api():
    """Serve until the block ends, and yield the address."""
    speech = soxr.resample(*soundfile.read(REPLY, dtype="int16"), RATE)

    async def talk_to(client):
        numbers, replying = itertools.count(1), None
        with suppress(ConnectionClosed):
            async for message in client:
                event = json.loads(message)
                if replying and event["type"] in ("response.cancel", "response.create"):
                    replying.cancel()
                if event["type"] == "response.create":
                    name = f"reply-{next(numbers)}"
                    replying = asyncio.create_task(send_reply(client, name, speech))
                elif event["type"] == "conversation.item.truncate":
                    print(f"The user heard {event['audio_end_ms']} ms of {event['item_id']}")

    async with serve(talk_to, "127.0.0.1", 0) as server:
        yield f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
