"""The far end as the canceller needs it: on the mic's clock, spliced, and without bleed."""

import bisect
import math
from collections.abc import Iterator

import numpy as np

from aec.files.source import Cursor, Source, resampled, silence
from aec.recordings.bleed import without_bleed
from aec.recordings.offset import Alignment
from aec.report.stretches import Cause, cause_of_hole


class Reference:
    """A `Source` at the mic's rate. Delayed by `offset` samples, it keeps step with the mic."""

    def __init__(self, mic: Source, far: Source, alignment: Alignment) -> None:
        self.sample_rate, self.channels = mic.sample_rate, far.channels
        self.frames: int | None = None
        self.alignment = alignment
        self.offset = round(alignment.offset_s * mic.sample_rate)
        self._mic, self._far = mic, far
        self._far_samples = math.inf  # until its end has been read
        self._starts_s = [piece.start_s for piece in alignment.pieces]

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        blocks = self._spliced()
        if (threshold_db := self.alignment.bleed_threshold_db) is not None:
            mic = Cursor(self._mic.blocks(), self._mic.channels, -self.offset)
            far = Cursor(blocks, self.channels)
            blocks = without_bleed(far, mic, self.sample_rate, threshold_db)
        return resampled(blocks, self.channels, self.sample_rate, sample_rate)

    def pre_rolls(self, start: int, samples: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each position from `start` on at which the mic begins or resumes while the far end plays.

        With it come the `samples` that were played just before, whose echo is still to come.
        """
        rate, far = self.sample_rate, Cursor(self._resampled(), self.channels)
        read, offset_before = 0, 0
        for piece in self.alignment.pieces:
            position, offset = round(piece.start_s * rate), round(piece.offset_s * rate)
            if offset < offset_before and position >= start:
                far.skip(skipped := max(0, position - offset - samples - read))
                played = far.read(max(0, position - offset - read - skipped))
                read += skipped + len(played)
                yield position, played
            offset_before = offset

    def gap_at(self, time_s: float) -> Cause | None:
        """Why there is no reference at a time of the mic up to which it has been read, if so."""
        index = max(0, bisect.bisect(self._starts_s, time_s) - 1)
        for piece in self.alignment.pieces[max(0, index - 1) : index + 1]:
            if piece.gap_s[0] < time_s < piece.gap_s[1]:
                return Cause.SILENCE_OMITTED if piece.ends_in_silence else Cause.REFERENCE_MISSING
        within = 0 <= (time_s - piece.offset_s) * self.sample_rate <= self._far_samples
        if not within:
            return Cause.REFERENCE_MISSING
        holes = getattr(self._far, "holes", ())  # of a container's track
        return cause_of_hole(holes, (time_s - piece.offset_s) / self.alignment.length_ratio)

    def _resampled(self) -> Iterator[np.ndarray]:
        count, rate = 0, self.sample_rate * self.alignment.length_ratio
        for block in resampled(self._far.blocks(), self.channels, self._far.sample_rate, rate):
            count += len(block)
            yield block
        self._far_samples = count

    def _spliced(self) -> Iterator[np.ndarray]:
        rate, far = self.sample_rate, Cursor(self._resampled(), self.channels)
        read = written = 0
        for index, piece in enumerate(self.alignment.pieces):
            offset = round(piece.offset_s * rate)
            first = max(read, round(piece.start_s * rate) - offset) if index else 0
            far.skip(first - read)
            yield from silence(first + offset - self.offset - written, self.channels)
            if piece.stop_s == math.inf:
                yield from far.blocks(math.inf)
                return
            read = max(first, round(piece.stop_s * rate) - offset)
            yield from far.blocks(read - first)
            written = read + offset - self.offset
