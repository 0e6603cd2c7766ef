"""What a file says about its audio: title and artist, a Broadcast WAV's time, markers, a cover."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

TIME_REFERENCE = "time_reference"


class Marker(NamedTuple):
    """A WAV file's cue point or region, or another file's chapter."""

    start_s: float
    stop_s: float
    title: str


class Picture(NamedTuple):
    codec: str
    width: int
    height: int
    content: bytes


@dataclass(frozen=True)
class Tags:
    """Tags in a form that any format can take its part of.

    Attributes:
        text: By FFmpeg's names. `time_reference` counts samples since midnight.
        wav_chunks: From one WAV file to another, the tags go as they are, in place of the above.
    """

    text: dict[str, str] = field(default_factory=dict)
    markers: tuple[Marker, ...] = ()
    pictures: tuple[Picture, ...] = ()
    wav_chunks: bytes = b""

    @property
    def need_translation(self) -> bool:
        return bool(self.text or self.markers or self.pictures)

    def resampled(self, from_rate: int, to_rate: int) -> Self:
        """For the same audio at another rate."""
        samples = self.text.get(TIME_REFERENCE, "")
        if not samples.isdecimal():
            return self
        moved = str(int(samples) * to_rate // from_rate)
        return replace(self, text=self.text | {TIME_REFERENCE: moved})
