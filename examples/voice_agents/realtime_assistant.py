"""An asyncio assistant for a realtime speech API. Say something, then talk over its reply.

It talks to mock_realtime_api.py, which it starts on this machine. It needs the package websockets.
"""

import asyncio
import json
from base64 import b64decode, b64encode
from contextlib import suppress

from mock_realtime_api import RATE, mock_api
from websockets.asyncio.client import connect

import aec


async def converse(api, audio):
    reply = None  # the API's name for the reply that is playing

    async def send(kind, **fields):
        await api.send(json.dumps({"type": kind, **fields}))

    async def play_replies():
        nonlocal reply
        async for message in api:
            event = json.loads(message)
            if event["type"] == "response.output_audio.delta":
                reply = event["item_id"]
                audio.play(b64decode(event["delta"]), reply=reply)
        audio.stop()  # the API has hung up

    async def listen():
        was_speaking, interrupted = False, None
        async for frame in audio:
            await send("input_audio_buffer.append", audio=b64encode(frame).decode())
            speaking = audio.stats.near_end_active
            if speaking and audio.playing and reply != interrupted:
                interrupted, heard_ms = reply, int(1000 * audio.interrupt())
                await send("response.cancel")
                # The model must remember having said only what the user has heard.
                await send("conversation.item.truncate", item_id=interrupted, audio_end_ms=heard_ms)
            if was_speaking and not speaking:
                await send("input_audio_buffer.commit")
                await send("response.create")
            was_speaking = speaking
        await api.close()

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(play_replies())
        tasks.create_task(listen())


async def main():
    async with (
        mock_api() as address,
        connect(address, proxy=None) as api,
        aec.Duplex(RATE, frame_ms=20) as audio,
    ):
        await converse(api, audio)


if __name__ == "__main__":
    print(__doc__.splitlines()[0], "Ctrl-C stops.")
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
