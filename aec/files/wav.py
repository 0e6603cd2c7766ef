"""WAV files that libsndfile misreads or refuses: unfinished headers and padded samples."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from aec.files.chunks import chunks_in, is_chunk_at
from aec.files.parts import Part

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_BLOCK_SAMPLES = 1 << 14
_FORMAT_CHUNK_BYTES = 40
# Programs that write to a pipe cannot go back to the header, and put a size near these there.
_PLACEHOLDER_SIZES = (2**31, 2**32)
_PLACEHOLDER_SLACK = 2**13


@dataclass(frozen=True)
class WavLayout:
    """Where a WAV file's samples are and how they are stored. It is also a `Decoder`."""

    part: Part
    little_endian: bool
    encoding: int
    channels: int
    sample_rate: int
    block_align: int  # bytes for one sample of every channel
    bits: int
    data_start: int
    stated_bytes: int | None  # None if the header was never filled in
    present_bytes: int

    @property
    def sample_bytes(self) -> int:
        return self.block_align // self.channels

    @property
    def frames(self) -> int:
        stated = self.present_bytes if self.stated_bytes is None else self.stated_bytes
        return min(stated, self.present_bytes) // self.block_align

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
        if self.channels == 0 or self.block_align % self.channels:
            return False
        if self.encoding == _FLOAT:
            return self.stated_bytes is None and self.sample_bytes in (4, 8)
        if self.encoding != _PCM or not 0 < self.bits <= 8 * self.sample_bytes <= 64:
            return False
        return self.stated_bytes is None or self.sample_bytes > 4 or self._is_24_in_32

    @property
    def _is_24_in_32(self) -> bool:
        return (self.bits, self.sample_bytes) == (24, 4)

    def blocks(self, on_damage: Callable[[], None]) -> Iterator[np.ndarray]:
        with self.part.open() as file:
            file.seek(self.data_start)
            for start in range(0, self.frames, _BLOCK_SAMPLES):
                data = file.read(min(_BLOCK_SAMPLES, self.frames - start) * self.block_align)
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


def wav_layout(part: Part) -> WavLayout | None:
    """Read the header of a RIFF, RIFX or RF64 file. None for anything else, or if it is damaged."""
    with part.open() as file:
        chunks = {chunk.name: chunk for chunk in reversed(list(chunks_in(file)))}
        if b"fmt " not in chunks or not (data := chunks.get(b"data")):
            return None
        order, description = data.order, chunks[b"fmt "].read(file, _FORMAT_CHUNK_BYTES)
        only_tags_follow = is_chunk_at(file, data.start, order)
    try:
        encoding, channels, rate, _, align, bits = struct.unpack_from(f"{order}HHIIHH", description)
        if encoding == _EXTENSIBLE:
            valid_bits, _, encoding = struct.unpack_from(f"{order}HII", description, 18)
            bits = valid_bits or bits
    except struct.error:
        return None

    present = part.size - data.start
    is_placeholder = data.long_size_at is None and (
        present >= 2**32
        or any(abs(data.size - size) <= _PLACEHOLDER_SLACK for size in _PLACEHOLDER_SIZES)
    )
    is_unset = data.size == 0 and not only_tags_follow  # the recorder never returned to the header
    stated = None if is_placeholder or is_unset else data.size
    return WavLayout(
        part, order == "<", encoding, channels, rate, align, bits, data.start, stated, present
    )
