"""Which audio is the mic and which the far end: in two files, or in one's tracks or channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from aec import limits
from aec.files.raw import RawFormat
from aec.files.reader import AudioFile


@dataclass(frozen=True)
class Selection:
    """The user's choices. Tracks and channels count from 1, and channels within their track."""

    mic_channels: Sequence[int] | None = None
    far_channels: Sequence[int] | None = None
    mic_track: int | None = None
    far_track: int | None = None
    raw: RawFormat | None = None

    def open(self, mic: Path, far: Path | None) -> tuple[AudioFile, AudioFile]:
        """Open a recording and check it against the limits. Without `far`, `mic` holds both."""
        chosen = self if far else self._within(mic)
        files = (
            AudioFile(mic, chosen.mic_channels, chosen.mic_track, chosen.raw),
            AudioFile(far or mic, chosen.far_channels, chosen.far_track, chosen.raw),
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

    def _within(self, path: Path) -> "Selection":
        """With every choice filled in that one file needs."""
        raw = self.raw and self.raw._replace(channels=self.raw.channels or 2)
        file = AudioFile(path, None, self.mic_track or self.far_track, raw)
        mic, far = self.mic_track or 1, self.far_track or 1
        if file.tracks > 1 and not (self.mic_track and self.far_track):
            if file.tracks > 2:
                raise ValueError(
                    f"{path} has {file.tracks} audio tracks; say which is which with --mic-track "
                    "and --far-track"
                )
            mic, far = (3 - far, far) if self.far_track else (mic, 3 - mic)
        chosen = replace(self, mic_track=mic, far_track=far, raw=raw)
        if mic != far:
            return chosen
        mic_channels, far_channels = _split_channels(file, self.mic_channels, self.far_channels)
        return replace(chosen, mic_channels=mic_channels, far_channels=far_channels)


def _split_channels(
    file: AudioFile, mic: Sequence[int] | None, far: Sequence[int] | None
) -> tuple[Sequence[int], Sequence[int]]:
    path, count = file.path, file.channels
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
