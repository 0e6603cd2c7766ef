"""Cancelling between two byte streams of raw, interleaved PCM."""

import errno
from collections.abc import Generator
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from aec.canceller import EchoCanceller
from aec.io.latency import LatencyCompensator, Signals
from aec.io.pcm_formats import PcmFormat

_MAX_READ_BYTES = 1 << 16  # what a pipe holds
_FILE_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"FORM", b"fLaC", b"OggS")


class _ReadCancelledError(Exception):
    pass


class PcmRun:
    """Cleans interleaved (mic..., far...) from `source` as it arrives, and writes it to `sink`.

    Attributes:
        left_over_bytes: At the end of the input, too few for one sample of every channel.
    """

    def __init__(
        self, canceller: EchoCanceller, pcm_format: PcmFormat, source: BinaryIO, sink: BinaryIO
    ) -> None:
        self.left_over_bytes = 0
        self._canceller, self._format = canceller, pcm_format
        self._source, self._sink = source, sink
        self._mic_channels = canceller.mic_channels or 1
        self._stopping = self._reading = self._writing = False

    def stop(self) -> None:
        """End as if the input had ended. For a signal handler, which can break into a wait.

        A second call also gives up on a reader that takes no more, with BrokenPipeError.
        """
        repeated, self._stopping = self._stopping, True
        if self._reading:
            self._reading = False
            raise _ReadCancelledError
        if self._writing and repeated:
            raise BrokenPipeError

    def steps(self, step_s: float) -> Generator[float, None, None]:
        """Run, and yield the stream's time at each multiple of `step_s`, and at the end."""
        rate, mics = self._canceller.sample_rate, self._mic_channels
        compensator = LatencyCompensator(self._canceller, mics)
        step, position = round(step_s * rate), 0
        for chunk in self._chunks():
            while len(chunk):
                part, chunk = np.split(chunk, [step - position % step])
                self._write(compensator.process(part[:, :mics], part[:, mics:]))
                position += len(part)
                if not position % step:
                    yield position / rate
        self._write(compensator.flush())
        yield position / rate

    def _chunks(self) -> Generator[np.ndarray, None, None]:
        """Float32 of shape (samples, channels), as soon as it has arrived."""
        channels = self._mic_channels + self._canceller.far_channels
        data = b""
        while len(data) < len(_FILE_SIGNATURES[0]) and (more := self._read()):
            data += more
        if data.startswith(_FILE_SIGNATURES):
            raise ValueError(
                "standard input is an audio file, not raw PCM: use `aec cancel`, "
                "or pipe it through `ffmpeg -i FILE -f s16le -`"
            )
        while True:
            whole = len(data) - len(data) % (channels * self._format.dtype.itemsize)
            stored = np.frombuffer(data[:whole], self._format.dtype).reshape(-1, channels)
            yield self._format.decode(stored)
            if not (more := self._read()):
                self.left_over_bytes = 0 if self._stopping else len(data) - whole
                return
            data = data[whole:] + more

    def _read(self) -> bytes:
        # `read` would wait for a full buffer; `read1` returns what has come.
        read, data = getattr(self._source, "read1", self._source.read), b""
        with suppress(_ReadCancelledError):
            self._reading = True
            try:
                data = b"" if self._stopping else read(_MAX_READ_BYTES)
            finally:
                self._reading = False
        return data

    def _write(self, signals: Signals) -> None:
        self._writing = True
        try:
            self._sink.write(self._format.encode(signals.out).tobytes())
            self._sink.flush()
        except OSError as error:
            if error.errno == errno.EINVAL:  # how Windows reports a closed pipe
                raise BrokenPipeError from error
            raise
        finally:
            self._writing = False
