"""Cancelling between two byte streams of raw, interleaved PCM."""

from typing import BinaryIO

import numpy as np

from aec.canceller import EchoCanceller
from aec.io.latency import LatencyCompensator, Signals
from aec.report.fault_log import FaultLog

_MAX_READ_BYTES = 1 << 16
_FILE_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"FORM", b"fLaC", b"OggS")


def cancel_pcm(
    canceller: EchoCanceller,
    source: BinaryIO,
    sink: BinaryIO,
    sample_type: str,
    mic_channels: int,
    fault_log: FaultLog | None = None,
) -> int:
    """Clean frames of (mic..., far...) as they arrive. Returns the count of left-over bytes."""
    wire = np.dtype(sample_type)
    channels = mic_channels + canceller.far_channels
    frame_bytes = channels * wire.itemsize
    native = wire.newbyteorder("=")
    compensator = LatencyCompensator(canceller, mic_channels, native.type)
    written = 0

    def write(signals: Signals) -> None:
        nonlocal written
        sink.write(signals.out.astype(wire, copy=False).tobytes())
        sink.flush()
        before, written = written, written + len(signals.out)
        if fault_log and written // canceller.sample_rate > before // canceller.sample_rate:
            fault_log.add(canceller.stats.faults)

    data = source.read(len(_FILE_SIGNATURES[0]))
    if data in _FILE_SIGNATURES:
        raise ValueError(
            "standard input is an audio file, not raw PCM: use `aec cancel`, "
            "or pipe it through `ffmpeg -i FILE -f s16le -`"
        )
    # `read` would wait for a full buffer; `read1` returns what has come.
    read = getattr(source, "read1", source.read)
    while True:
        more = read(_MAX_READ_BYTES)
        data += more
        whole = len(data) - len(data) % frame_bytes
        frames = np.frombuffer(data[:whole], wire).reshape(-1, channels).astype(native, copy=False)
        write(compensator.process(frames[:, :mic_channels], frames[:, mic_channels:]))
        data = data[whole:]
        if not more:
            write(compensator.flush())
            return len(data)
