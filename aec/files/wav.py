"""WAV files that libsndfile misreads or refuses: unfinished headers and padded samples."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_MAX_CHUNKS = 1000  # real files have a handful ahead of the audio
# Programs that write to a pipe cannot go back to the header, and put a size near these there.
_PLACEHOLDER_SIZES = (2**31, 2**32)
_PLACEHOLDER_SLACK = 2**13


@dataclass(frozen=True)
class WavLayout:
    """Where a WAV file's samples are and how they are stored."""

    path: Path
    little_endian: bool
    encoding: int
    channels: int
    sample_rate: int
    frame_bytes: int
    bits: int
    data_start: int
    stated_bytes: int | None  # None if the header was never filled in
    present_bytes: int

    @property
    def sample_bytes(self) -> int:
        return self.frame_bytes // self.channels

    @property
    def frames(self) -> int:
        return min(self.stated_bytes or self.present_bytes, self.present_bytes) // self.frame_bytes

    @property
    def truncated(self) -> bool:
        return (self.stated_bytes or 0) > self.present_bytes

    @property
    def subtype(self) -> str:
        """The nearest of libsndfile's sample formats."""
        if self.encoding == _FLOAT:
            return "FLOAT" if self.sample_bytes == 4 else "DOUBLE"
        return {1: "PCM_U8", 2: "PCM_16", 3: "PCM_24"}.get((self.bits + 7) // 8, "PCM_32")

    @property
    def needs_own_decoder(self) -> bool:
        if self.channels == 0 or self.frame_bytes % self.channels:
            return False
        if self.encoding == _FLOAT:
            return self.stated_bytes is None and self.sample_bytes in (4, 8)
        if self.encoding != _PCM or not 0 < self.bits <= 8 * self.sample_bytes <= 64:
            return False
        return self.stated_bytes is None or self.sample_bytes > 4 or self._is_24_in_32

    @property
    def _is_24_in_32(self) -> bool:
        return (self.bits, self.sample_bytes) == (24, 4)

    def blocks(self, block_frames: int) -> Iterator[np.ndarray]:
        """Decode to float32 blocks of (frames, channels)."""
        with self.path.open("rb") as file:
            file.seek(self.data_start)
            for start in range(0, self.frames, block_frames):
                data = file.read(min(block_frames, self.frames - start) * self.frame_bytes)
                samples = np.frombuffer(data, np.uint8).reshape(-1, self.sample_bytes)
                samples = samples if self.little_endian else samples[:, ::-1].copy()
                yield self._decode(samples).astype(np.float32).reshape(-1, self.channels)

    def _decode(self, samples: np.ndarray) -> np.ndarray:
        """Scale rows of little-endian bytes to ±1."""
        if self.encoding == _FLOAT:
            return samples.view(f"<f{self.sample_bytes}")
        if self.sample_bytes == 1:
            return samples / 128 - 1
        # The standard pads the low byte; ALSA's S24_LE pads the high one with zeros or the sign.
        if self._is_24_in_32 and np.isin(samples[:, 3], (0, 255)).all() and samples[:, 0].any():
            samples = samples[:, :3]
        words = np.zeros((len(samples), 4), np.uint8)
        words[:, -min(4, samples.shape[1]) :] = samples[:, -4:]
        return words.view("<i4") / 2**31


def wav_layout(path: Path) -> WavLayout | None:
    """Read the header of a RIFF, RIFX or RF64 file. None for anything else, or if it is damaged."""
    try:
        return _parse(path)
    except struct.error:
        return None


def _parse(path: Path) -> WavLayout | None:
    with path.open("rb") as file:
        magic, _, form = struct.unpack("4s4s4s", file.read(12))
        if magic not in (b"RIFF", b"RIFX", b"RF64") or form != b"WAVE":
            return None
        order = ">" if magic == b"RIFX" else "<"
        chunks: dict[bytes, bytes] = {}
        for _ in range(_MAX_CHUNKS):
            name, size = struct.unpack(f"{order}4sI", file.read(8))
            start = file.tell()
            chunks[name] = file.read(40)
            if name == b"data":
                break
            file.seek(start + size + size % 2)
        else:
            return None
    description = chunks.get(b"fmt ", b"")
    encoding, channels, rate, _, frame, bits = struct.unpack_from(f"{order}HHIIHH", description)
    if encoding == _EXTENSIBLE:
        valid_bits, _, encoding = struct.unpack_from(f"{order}HII", description, 18)
        bits = valid_bits or bits

    present = path.stat().st_size - start
    if size == 2**32 - 1 and b"ds64" in chunks:
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
    elif present >= 2**32 or any(abs(size - s) <= _PLACEHOLDER_SLACK for s in _PLACEHOLDER_SIZES):
        size = None
    if size == 0 and chunks[b"data"][:4] not in (b"LIST", b"id3 ", b"ID3 "):
        size = None  # the recorder stopped before it could go back to the header
    return WavLayout(
        path, order == "<", encoding, channels, rate, frame, bits, start, size, present
    )
