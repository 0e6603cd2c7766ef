"""Offers audio as a source, on PulseAudio and on PipeWire. Both discard a lasting backlog."""

import fcntl
import os
import struct
import tempfile
import termios
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from aec.io.virtual_mic.libpulse import RATE, Connection, Playback
from aec.io.virtual_mic.server import SINK_NAME, SOURCE_NAME, Server

Write = Callable[[np.ndarray], None]

_SOURCE = (
    f"source_name={SOURCE_NAME} channels=1 channel_map=mono "
    "source_properties=\"device.description='Microphone without echo (aec_mic)'\""
)
_MAX_UNREAD_S = 0.1  # with more than this in the pipe, nobody is reading it
# Any program can play into a sink, and all do if it is the last one left. Stereo goes to the
# front channels, so the mic has a channel of its own.
_FEED_POSITIONS, _FEED_MIC = "front-left,front-right,top-center", "top-center"
# PipeWire's shortest usual processing period, and two of them.
_FEED_STEP_S = 0.005
_FEED_TARGET_S = 0.01
# A feed that stays full for this long has a backlog. A brief excess prevents underruns.
_MAX_FULL_S = 3.0


@contextmanager
def offering(server: Server, connection: Connection) -> Iterator[Write]:
    """Make the source, and yield a function that takes its audio. Whatever happens, remove it."""
    try:
        with _feed(server, connection) if server.is_pipewire else _pipe(server) as write:
            yield write
    finally:
        if server.pulse.connected:
            server.unload_ours()


@contextmanager
def _pipe(server: Server) -> Iterator[Write]:
    """PulseAudio passes on what is written to a pipe at once, with no clock of its own."""
    # The name is needed only until the server has opened it, so a killed run leaves no file.
    with tempfile.TemporaryDirectory(dir=_runtime_folder()) as folder:
        path = Path(folder, SOURCE_NAME)
        server.load("module-pipe-source", f'{_SOURCE} file="{path}" format=float32le rate={RATE}')
        pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)

    def write(samples: np.ndarray) -> None:
        [unread] = struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))
        with suppress(BlockingIOError):
            if unread > _MAX_UNREAD_S * RATE * samples.itemsize:  # nobody is recording
                os.read(pipe, unread)
            os.write(pipe, samples.astype("<f4", copy=False).tobytes())

    try:
        yield write
    finally:
        os.close(pipe)


def _runtime_folder() -> str | None:
    folder = os.environ.get("XDG_RUNTIME_DIR", "")
    return folder if os.access(folder, os.W_OK) else None


@contextmanager
def _feed(server: Server, connection: Connection) -> Iterator[Write]:
    """PipeWire chooses the buffering of a pipe itself. With a stream, we do."""
    server.load(
        "module-null-sink",
        f"sink_name={SINK_NAME} rate={RATE} channels=3 channel_map={_FEED_POSITIONS} "
        "sink_properties=\"device.description='Not a speaker (aec mic)' priority.session=0\"",
    )
    server.load(
        "module-remap-source",
        f"{_SOURCE} master={SINK_NAME}.monitor master_channel_map={_FEED_MIC} remix=no",
    )
    playback = Playback(
        connection,
        "cleaned microphone",
        SINK_NAME,
        _FEED_POSITIONS,
        target_s=_FEED_TARGET_S,
        step_s=_FEED_STEP_S,
    )
    with closing(playback):
        yield _Feed(playback).write


class _Feed:
    """Writes the microphone to its own channel of the sink."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._full_s = 0.0

    def write(self, samples: np.ndarray) -> None:
        if self._playback.failed:
            raise OSError(f"the sink {SINK_NAME} was removed; run `aec mic` again")
        if not (self._playback.ready and len(samples)):
            return
        self._full_s = self._full_s + len(samples) / RATE if self._playback.full else 0
        if self._full_s > _MAX_FULL_S:
            self._playback.discard()
            self._full_s = 0
        channels = np.zeros((len(samples), self._playback.channels), np.float32)
        channels[:, -1:] = samples
        self._playback.write(channels)
