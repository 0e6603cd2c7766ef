"""Which audio is the mic and which the far end: two files, one file, or a folder of pairs."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aec import limits
from aec.files.reader import AudioFile, conversion_command

_NAME = re.compile(r"(.*)_(mic|lpb|far)", re.IGNORECASE | re.DOTALL)
# M4A and video are listed so that they get their advice and are not passed over in silence.
_AUDIO_SUFFIX = re.compile(
    r"\.(wave?|bwf|rf64|w64|flac|og[ga]|opus|mp[34]|aif[fc]?|caf|au|m4a|aac|mov|mkv|webm)",
    re.IGNORECASE,
)


def open_pair(
    mic: Path,
    far: Path | None,
    mic_channels: Sequence[int] | None = None,
    far_channels: Sequence[int] | None = None,
) -> tuple[AudioFile, AudioFile]:
    """Open a recording and check it against the canceller's limits. Channels count from 1.

    Without `far`, `mic` holds both. If it has two channels, they are mic and far unless picked
    otherwise. Read the far end with `far.blocks(mic.sample_rate)` or `far.read(mic.sample_rate)`.
    """
    if far is None:
        far = mic
        mic_channels, far_channels = _split_channels(mic, mic_channels, far_channels)
    mic_file, far_file = AudioFile(mic, mic_channels), AudioFile(far, far_channels)
    if not limits.MIN_SAMPLE_RATE <= mic_file.sample_rate <= limits.MAX_SAMPLE_RATE:
        raise ValueError(
            f"{mic} is at {mic_file.sample_rate} Hz, but a mic must be at {limits.MIN_SAMPLE_RATE} "
            f"to {limits.MAX_SAMPLE_RATE}; resample it: {conversion_command(mic, '-ar', '48000')}"
        )
    for name, file, limit in (
        ("mic", mic_file, limits.MAX_MIC_CHANNELS),
        ("far", far_file, limits.MAX_FAR_CHANNELS),
    ):
        if file.channels > limit:
            raise ValueError(
                f"{file.path} gives {file.channels} {name} channels and the limit is {limit}; "
                f"pick some with --{name}-channel"
            )
    return mic_file, far_file


def _split_channels(
    path: Path, mic: Sequence[int] | None, far: Sequence[int] | None
) -> tuple[Sequence[int], Sequence[int]]:
    count = AudioFile(path).channels
    if count == 1:
        raise ValueError(f"{path} has one channel; give the far-end file after it")
    if not mic and not far:
        if count > 2:
            raise ValueError(
                f"{path} has {count} channels; say which is which with --mic-channel and "
                "--far-channel, or give the far-end file after it"
            )
        return [1], [2]
    rest = [channel for channel in range(1, count + 1) if channel not in (mic or far or ())]
    if not rest and not (mic and far):
        raise ValueError(
            f"every channel of {path} is picked for one signal; leave one for the other"
        )
    return mic or rest, far or rest


@dataclass(frozen=True)
class Pair:
    """A `*_mic` file in a folder, and every `*_lpb` or `*_far` file that could be its partner."""

    name: str
    mic: Path
    partners: tuple[Path, ...]

    def far(self) -> Path:
        """The one partner. Among several, one with the mic's suffix wins."""
        alike = [path for path in self.partners if path.suffix.lower() == self.mic.suffix.lower()]
        match alike or self.partners:
            case [partner]:
                return partner
            case []:
                raise ValueError(f"it has no partner; add {self.name}_lpb or {self.name}_far")
            case several:
                names = " and ".join(path.name for path in several)
                raise ValueError(f"both {names} could be its partner; keep one")


def find_pairs(folder: Path) -> list[Pair]:
    """The pairs in `folder` and below it, in order of name. Hidden files are left out."""
    mics, partners = [], defaultdict(list)
    for path in sorted(folder.rglob("*")):
        match = _NAME.fullmatch(path.stem)
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not match or hidden or not _AUDIO_SUFFIX.fullmatch(path.suffix) or path.is_dir():
            continue
        key = path.parent, unicodedata.normalize("NFC", match[1]).casefold()
        if match[2].lower() == "mic":
            mics.append((match[1], path, key))
        else:
            partners[key].append(path)
    return [Pair(name, path, tuple(partners[key])) for name, path, key in mics]
