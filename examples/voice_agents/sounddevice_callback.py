"""Cancel echo in a sounddevice callback of your own. aec.Duplex does all this for you.

It plays a reply, stops when you talk over it, and writes what it heard to heard.wav. With one
duplex stream, the callback has both signals and needs no far queue.
"""

import queue
from pathlib import Path

import numpy as np
import sounddevice as sd
import soundfile

import aec

REPLY = Path(__file__).parents[2] / "audio_samples" / "synthetic_far.flac"
reply, rate = soundfile.read(REPLY, dtype="float32", always_2d=True)
canceller = aec.EchoCanceller(rate)  # loads its code, so make it before the stream opens
heard = queue.SimpleQueue()
position = 0


def exchange(mic, speaker, frames, time, status):
    global position
    chunk = reply[position : position + frames]
    position += frames
    speaker[:] = np.pad(chunk, [(0, frames - len(chunk)), (0, 0)])
    if status:  # a dropout
        canceller.expect_delay_jump()
    heard.put((canceller.process(mic, speaker), canceller.stats))


with (
    soundfile.SoundFile("heard.wav", "w", rate, 1) as recording,
    sd.Stream(rate, blocksize=rate // 50, channels=1, latency=0.1, callback=exchange),
):
    while position < len(reply):
        clean, stats = heard.get(timeout=5)
        recording.write(clean)  # or send it to speech recognition
        if stats.near_end_active:
            print("interrupted")
            break
