"""The output for a mic file: its cleaned audio, and all else of it that the format can hold."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from aec.files.raw import SAMPLE_FORMATS
from aec.files.reader import AudioFile
from aec.files.source import Cursor
from aec.files.tags import Tags
from aec.files.wav_tags import is_wav, tag_chunks
from aec.files.writer import VIDEO_CONTAINERS, check_channels, output_format, writing_audio


class CleanedFile:
    """Making one refuses an output that cannot be written, before any work is done.

    A mic that is a track of a container is replaced within it, if `path` names a video format.
    `sample_format` is a key of `SAMPLE_FORMATS`; the mic's by default.
    """

    def __init__(self, mic: AudioFile, path: Path, sample_format: str | None = None) -> None:
        if sample_format not in (None, *SAMPLE_FORMATS):
            names = ", ".join(SAMPLE_FORMATS)
            raise ValueError(f"sample_format must be one of {names}, not {sample_format!r}")
        subtype = SAMPLE_FORMATS[sample_format] if sample_format else None
        self._mic, self._path, self._subtype = mic, path, subtype or mic.subtype
        samples = (mic.frames or 0) * mic.channels
        self._container, held = output_format(path, self._subtype, samples)
        if subtype not in (None, held):
            raise ValueError(
                f"{self._container} cannot hold that --sample-format; write a .wav file"
            )
        self._track = mic.track if self._container in VIDEO_CONTAINERS else None
        self._channels = self._track.channels if self._track else mic.channels
        check_channels(path, mic.sample_rate, self._channels)
        if self._track:
            from aec.files.track_writer import check_streams  # PyAV is slow to import

            for name in check_streams(self._track, self._container, path):
                mic.warn(f"has a stream that {path} cannot hold, which was left out: {name}")

    @contextmanager
    def writing(self) -> Iterator[Callable[[np.ndarray], None]]:
        """Yield a function that appends the cleaned (samples, channels) of the mic."""
        mic = self._mic
        with writing_audio(
            self._path,
            mic.sample_rate,
            self._channels,
            subtype=self._subtype,
            frames=mic.frames or sum(len(block) for block in mic.blocks()),
            read_tags=self._tags,
            replaced=self._track,
        ) as write:
            yield self._into_track(write) if self._track else write

    def _tags(self) -> Tags:
        if is_wav(self._mic.path):
            with self._mic.path.open("rb") as file:
                chunks = tag_chunks(file)
            if not chunks or self._container in ("WAV", "RF64"):
                return Tags(wav_chunks=chunks)
        from aec.files.ffmpeg_tags import read_tags  # PyAV is slow to import

        return read_tags(self._mic.path)

    def _into_track(self, write: Callable[[np.ndarray], None]) -> Callable[[np.ndarray], None]:
        """Keep the track's other channels, and its time line."""
        assert self._track
        track, columns, position = self._track, self._mic.columns, 0
        has_others = columns != list(range(track.channels))
        original = Cursor(track.blocks(lambda: None), track.channels)

        def write_into_track(cleaned: np.ndarray) -> None:
            nonlocal position
            audio = cleaned
            if has_others:
                audio = original.read_padded(len(cleaned)).copy()
                audio[:, columns] = cleaned
            write(audio[track.on_time_line(position, len(audio))])
            position += len(audio)

        return write_into_track
