"""`aec.Duplex` through real PortAudio, on a private PulseAudio server with a simulated room.

These run in real time. Each waits for its condition, so a busy machine only makes them slower.
"""

import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from tests.io import test_live_portaudio
from tests.signals import talker
from tools.virtual_mic.desktop import RATE, private_desktop, wait_for
from tools.virtual_mic.room import Recorder, Room

pytestmark = test_live_portaudio.pytestmark

# PortAudio reads its environment once, so each program has a process of its own.
START = """
import asyncio, collections, json, numpy as np, soundfile, aec
reply, rate = soundfile.read("reply.wav", dtype="float32")
duplex = aec.Duplex(24000, output_device="default", dtype="float32", latency_ms=300)
"""
BARGE_IN = """
with duplex as audio:
    audio.play(reply, rate)
    recent = collections.deque(maxlen=100)
    for frame in audio:
        recent.append(np.nan if audio.stats.near_end_active else np.mean(frame**2))
        if audio.stats.converged and len(recent) == 100 and np.mean(recent) < 1e-6:
            break
    print("the echo is under -60 dBFS", flush=True)
    for frame in audio:
        if audio.stats.near_end_active and np.mean(frame**2) > 1e-2:
            heard_s = audio.interrupt()
            break
    audio.wait()
print(json.dumps({"heard_s": heard_s, "dropouts": audio.dropouts}))
"""
UNTIL_THE_END = """
async def main():
    async with duplex as audio:
        audio.play(reply[:rate], rate)
        await audio.wait_async()
        print("played", flush=True)
        async for frame in audio:
            pass
try:
    asyncio.run(main())
except OSError as error:
    print(error)
"""


@pytest.fixture
def desktop():
    with private_desktop("pulseaudio") as desktop:
        (desktop.home / ".asoundrc").write_text("pcm.!default { type pulse }")
        desktop.add_speaker("speaker")
        desktop.room = Room(desktop, "speaker")
        desktop.make_default("source", "mic")
        # With a small offset, no sample is zero, so that they can be counted at the speaker.
        reply = talker("far", 120, 22050) + 1e-3
        soundfile.write(desktop.home / "reply.wav", reply, 22050, "FLOAT")
        yield desktop


def start(desktop, program):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return desktop.start(sys.executable, "-c", START + program, cwd=desktop.home, **pipes)


def test_the_echo_goes_and_a_barge_in_tells_what_the_speaker_played(desktop):
    speaker, process = Recorder(desktop, "speaker.monitor"), start(desktop, BARGE_IN)
    assert process.stdout.readline().startswith("the echo"), process.stderr.read()
    desktop.room.say(talker("near", 60, RATE) * 4)
    stdout, stderr = process.communicate(timeout=120)
    assert process.returncode == 0, stderr
    result = json.loads(stdout)
    wait_for(lambda: not speaker.between(0)[0][-RATE // 2 :].any(), "the speaker to fall silent")
    played_s = np.count_nonzero(speaker.between(0)[0]) / RATE
    assert 1 < result["heard_s"] < 100
    # A dropout can discard the device's buffer.
    assert played_s == pytest.approx(result["heard_s"], abs=0.03 + 0.4 * result["dropouts"])


def test_asyncio_waits_for_a_reply_and_a_lost_device_is_named(desktop):
    process = start(desktop, UNTIL_THE_END)
    assert process.stdout.readline() == "played\n", process.stderr.read()
    desktop.processes[0].kill()
    stdout, stderr = process.communicate(timeout=120)
    assert process.returncode == 0, stderr
    assert "(default) stopped responding" in stdout
