"""Which audio is the mic and which the far end: in two files, or in one's tracks or channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from aec import limits
from aec.checks import checked_number, whole
from aec.files.raw import RAW_FORMATS, RawFormat
from aec.files.reader import AudioFile


@dataclass(frozen=True)
class Selection:
    """The user's choices, named as the options of `aec cancel`.

    Tracks and channels count from 1, and channels within their track.
    """

    mic_channel: int | Sequence[int] | None = None
    far_channel: int | Sequence[int] | None = None
    mic_track: int | None = None
    far_track: int | None = None
    raw_rate: int | None = None
    raw_format: str | None = None
    raw_channels: int | None = None

    def __post_init__(self) -> None:
        for name in ("mic_track", "far_track"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))
        for name, low, high in (
            ("raw_rate", limits.MIN_FILE_RATE, limits.MAX_FILE_RATE),
            ("raw_channels", 1, limits.MAX_FILE_CHANNELS),
        ):
            if getattr(self, name) is not None:
                checked_number(getattr(self, name), name, int, low, high)
        if self.raw_format not in (None, *RAW_FORMATS):
            raise ValueError(
                f"raw_format must be one of {', '.join(RAW_FORMATS)}, not {self.raw_format!r}"
            )
        if (self.raw_format or self.raw_channels) and not self.raw_rate:
            raise ValueError("--raw-format and --raw-channels need --raw-rate; add that")

    def open(self, mic: Path, far: Path | None) -> tuple[AudioFile, AudioFile]:
        """Open a recording and check it against the limits. Without `far`, `mic` holds both."""
        chosen = self if far else self._within(mic)
        files = (
            AudioFile(mic, chosen._channels("mic"), chosen.mic_track, chosen._raw),
            AudioFile(far or mic, chosen._channels("far"), chosen.far_track, chosen._raw),
        )
        for name, file, track, limit in (
            ("mic", files[0], chosen.mic_track, limits.MAX_MIC_CHANNELS),
            ("far", files[1], chosen.far_track, limits.MAX_FAR_CHANNELS),
        ):
            if file.channels > limit:
                raise ValueError(
                    f"{file.path} gives {file.channels} {name} channels and the limit is {limit}; "
                    f"pick some with --{name}-channel"
                )
            if file.tracks > 1 and not track:
                file.warn(
                    f"has {file.tracks} audio tracks, and the first was used (--{name}-track)"
                )
        return files

    def swapped_options(self, path: Path) -> str:
        """The options that exchange the two signals within one file."""
        chosen = self._within(path)
        if chosen.mic_track != chosen.far_track:
            return f"--mic-track {chosen.far_track} --far-track {chosen.mic_track}"
        mic, far = (",".join(map(str, chosen._channels(name))) for name in ("mic", "far"))
        return f"--mic-channel {far} --far-channel {mic}"

    @property
    def _raw(self) -> RawFormat | None:
        if not self.raw_rate:
            return None
        return RawFormat(
            int(self.raw_rate), self.raw_format or "s16le", int(self.raw_channels or 1)
        )

    def _channels(self, role: str) -> list[int]:
        """Empty for all."""
        name = f"{role}_channel"
        value = getattr(self, name)
        numbers = [] if value is None else value if isinstance(value, Sequence) else [value]
        return [whole(name, number) for number in numbers]

    def _within(self, path: Path) -> "Selection":
        """With every choice filled in that a file with both signals needs."""
        chosen = replace(self, raw_channels=self.raw_channels or 2) if self.raw_rate else self
        file = AudioFile(path, None, self.mic_track or self.far_track, chosen._raw)
        mic, far = self.mic_track or 1, self.far_track or 1
        if file.tracks > 1 and not (self.mic_track and self.far_track):
            if file.tracks > 2:
                raise ValueError(
                    f"{path} has {file.tracks} audio tracks; say which is which with --mic-track "
                    "and --far-track"
                )
            mic, far = (3 - far, far) if self.far_track else (mic, 3 - mic)
        chosen = replace(chosen, mic_track=mic, far_track=far)
        if mic != far:
            return chosen
        channels = _split_channels(file, self._channels("mic"), self._channels("far"))
        return replace(chosen, mic_channel=channels[0], far_channel=channels[1])


def _split_channels(
    file: AudioFile, mic: Sequence[int], far: Sequence[int]
) -> tuple[Sequence[int], Sequence[int]]:
    path, count = file.path, file.channels
    if count == 1:
        raise ValueError(f"{path} has one channel; give the loudspeaker's file after it")
    if not mic and not far:
        if count > 2:
            raise ValueError(
                f"{path} has {count} channels; say which is which with --mic-channel and "
                "--far-channel, or give the loudspeaker's file after it"
            )
        return [1], [2]
    rest = [channel for channel in range(1, count + 1) if channel not in (mic or far)]
    if not rest and not (mic and far):
        raise ValueError(
            f"every channel of {path} is picked for one signal; leave one for the other"
        )
    return mic or rest, far or rest
