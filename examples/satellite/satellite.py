"""A service that owns the sound card, and offers it to a voice assistant as two named pipes.

Raw 16-bit mono audio that is written to `speaker` is played. `mic` gives the microphone without
the echo. docs/service.md explains how to install it.
"""

import fcntl
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import aec

MIC_RATE, SPEAKER_RATE = 16000, 22050
# Little is read ahead, so the speech stops soon after the assistant stops writing.
READ_AHEAD_S, SPEAKER_PIPE_BYTES = 0.2, 4096


class SpeakerPipe:
    def __init__(self, path):
        self._pipe, self._unplayed = os.open(path, os.O_RDONLY | os.O_NONBLOCK), b""
        fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, SPEAKER_PIPE_BYTES)

    def read(self):
        """The whole samples that have arrived, if any."""
        try:
            more = os.read(self._pipe, SPEAKER_PIPE_BYTES)
        except BlockingIOError:
            return b""
        data = self._unplayed + more if more else b""  # a killed writer may leave half a sample
        whole = len(data) // 2 * 2
        self._unplayed = data[whole:]
        return data[:whole]


class MicPipe:
    """It is open only while someone reads it, so that a new reader gets no old audio."""

    def __init__(self, path):
        self._path, self._pipe = path, None

    def write(self, frame):
        try:
            self._pipe = self._pipe or os.open(self._path, os.O_WRONLY | os.O_NONBLOCK)
            with suppress(BlockingIOError):  # the reader is 2 s behind
                os.write(self._pipe, frame)
        except OSError:  # there is no reader
            if self._pipe:
                os.close(self._pipe)
            self._pipe = None


def serve(pipes, canceller):
    for name in ("speaker", "mic"):
        with suppress(FileExistsError):
            os.mkfifo(pipes / name)
    speaker, mic, warned = SpeakerPipe(pipes / "speaker"), MicPipe(pipes / "mic"), set()
    devices = {
        f"{kind}_device": os.getenv(f"{kind.upper()}_DEVICE") for kind in ("input", "output")
    }
    with aec.Duplex(canceller=canceller, **devices) as audio:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: audio.stop())
        print("Ready", flush=True)
        for frame in audio:
            mic.write(frame)
            if audio.queued_s < READ_AHEAD_S:
                audio.play(speaker.read(), SPEAKER_RATE)
            for fault in set(audio.stats.faults) - warned:
                print(fault.text, file=sys.stderr)
                warned.add(fault)


def main():
    pipes = Path(os.getenv("RUNTIME_DIRECTORY", "."))  # systemd sets both
    state = Path(os.getenv("STATE_DIRECTORY", "."), "room.aec")
    canceller = aec.EchoCanceller.load(state) if state.exists() else aec.EchoCanceller(MIC_RATE)
    try:
        serve(pipes, canceller)
    except (OSError, ValueError) as error:  # a missing or lost device
        sys.exit(str(error))
    finally:
        canceller.save(state)


if __name__ == "__main__":
    main()
