"""Sample formats as the user names them: of output, and of files that have no header."""

from pathlib import Path
from typing import Any, NamedTuple

# libsndfile's name for each.
SAMPLE_FORMATS = {
    "int16": "PCM_16",
    "int24": "PCM_24",
    "int32": "PCM_32",
    "float32": "FLOAT",
    "float64": "DOUBLE",
    "mulaw": "ULAW",
    "alaw": "ALAW",
}
# By ffmpeg's names: libsndfile's sample format and byte order.
RAW_FORMATS = {
    "s16le": ("PCM_16", "LITTLE"),
    "s16be": ("PCM_16", "BIG"),
    "s24le": ("PCM_24", "LITTLE"),
    "s32le": ("PCM_32", "LITTLE"),
    "f32le": ("FLOAT", "LITTLE"),
    "f64le": ("DOUBLE", "LITTLE"),
    "u8": ("PCM_U8", "FILE"),
    "mulaw": ("ULAW", "FILE"),
    "alaw": ("ALAW", "FILE"),
}
RAW_SUFFIXES = (".raw", ".pcm", ".s16", ".s16le", ".f32", ".f32le", ".sln", ".ulaw", ".alaw")

_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b"caff", b".snd")
_SIGNATURES_OF_CONTAINERS = (b"ID3\x02", b"ID3\x03", b"ID3\x04", b"\x1aE\xdf\xa3")
_SUFFIXES_WITHOUT_SIGNATURE = (
    ".mp3",
    ".aac",
    ".ac3",
    ".ts",
    ".avi",
    ".wma",
    ".amr",
    ".flv",
    ".mov",
)


class RawFormat(NamedTuple):
    """`encoding` is a key of `RAW_FORMATS`."""

    sample_rate: int
    encoding: str = "s16le"
    channels: int = 1

    def for_soundfile(self) -> dict[str, Any]:
        subtype, endian = RAW_FORMATS[self.encoding]
        layout = {"samplerate": self.sample_rate, "channels": self.channels}
        return layout | {"format": "RAW", "subtype": subtype, "endian": endian}


def has_header(path: Path) -> bool:
    """Any bytes can be raw audio, so only a signature or a format's suffix says otherwise."""
    with path.open("rb") as file:
        head = file.read(8)
    has_signature = head[:4] in _SIGNATURES + _SIGNATURES_OF_CONTAINERS or head[4:] == b"ftyp"
    return has_signature or path.suffix.lower() in _SUFFIXES_WITHOUT_SIGNATURE
