"""Lines up two recordings that were started, paused and clocked separately."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from aec.files.source import Source
from aec.recordings.bleed import find_bleed
from aec.recordings.clocks import find_drift_ppm, find_rate_error
from aec.recordings.matching import Match, find_matches
from aec.recordings.narrowband import HOPS_PER_S, Narrowband
from aec.recordings.pieces import (
    Piece,
    are_swapped,
    at_strongest_tap,
    find_pieces,
    with_short_sounds,
    without_returned_voice,
)
from aec.recordings.progress import Progress, unshown

_LEAD_S = 0.04  # the echo is placed this far behind the far end, so that none of it comes early
_MIN_MATCHED_FRACTION = 0.25  # with less of the recording matched, other sample rates are tried


@dataclass(frozen=True)
class Alignment:
    """How the far end relates to the mic. The default leaves it as it is.

    Attributes:
        pieces: Where its parts belong, once it is resampled. An echo that is already within the
            canceller's range of delays gets one piece and no offset.
        echo_start_s: About where in the mic the echo is first heard. None if none was found.
        swapped: The far end is an echo of the mic. No offset is given, as it would hide that.
        rate_error: The far end's stated sample rate over its true one, if the mic's is right.
        drift_ppm: The clock drift that is taken out; positive if the mic's clock is the faster.
        bleed_threshold_db: Set if the far end is a second mic that picks up the local talker.
    """

    pieces: tuple[Piece, ...] = (Piece(0.0),)
    echo_start_s: float | None = None
    swapped: bool = False
    rate_error: float = 1.0
    drift_ppm: float = 0.0
    bleed_threshold_db: float | None = None

    @property
    def offset_s(self) -> float:
        """By how much the far end's start is delayed; negative if it is advanced."""
        return self.pieces[0].offset_s

    @property
    def length_ratio(self) -> float:
        """The factor on the far end's length that puts it on the mic's clock."""
        return self.rate_error * (1 + 1e-6 * self.drift_ppm)


def find_alignment(
    mic: Source, far: Source, max_delay_ms: float, progress: Progress = unshown
) -> Alignment:
    """Search the whole recording, in linear time and constant memory."""
    max_delay_s = max_delay_ms / 1000
    with ExitStack() as stack:

        def read(source: Source, label: str, length_ratio: float = 1.0) -> Narrowband:
            total_s = source.frames and length_ratio * source.frames / source.sample_rate
            return stack.enter_context(
                Narrowband(source, length_ratio, lambda done_s: progress(label, done_s, total_s))
            )

        def show(done_s: float) -> None:
            progress("Finding the echo", done_s, heard.duration_s)

        heard, played = read(mic, "Reading the mic"), read(far, "Reading the far end")
        matches, rate_error = find_matches(heard, played, max_delay_s, show), 1.0
        matched_s = sum(match.duration_s for match in matches)
        if matched_s < _MIN_MATCHED_FRACTION * min(heard.duration_s, played.duration_s):
            rate_error = find_rate_error(heard, played, far.sample_rate / mic.sample_rate)
        if rate_error != 1:
            played.close()
            played = read(far, "Correcting the rate", rate_error)
            matches = find_matches(heard, played, max_delay_s, show)
        if not matches:
            return Alignment()
        if drift_ppm := find_drift_ppm(heard, played, matches):
            played.close()
            played = read(far, "Correcting the drift", rate_error * (1 + 1e-6 * drift_ppm))
            matches = [_without_drift(match, drift_ppm) for match in matches]

        lead_s = min(_LEAD_S, max_delay_s / 2)
        if bleed := find_bleed(heard, played, matches):
            # A longer lead would let the canceller predict the local talker from the bleed.
            matches, lead_s = bleed.remote_matches, min(lead_s, bleed.round_trip_s / 2)
        matches = [at_strongest_tap(heard, played, match) for match in matches]
        matches = with_short_sounds(heard, played, without_returned_voice(heard, played, matches))
        pieces = find_pieces(heard, played, matches, max_delay_s, lead_s)
        if pieces[0].offset_s and not bleed and are_swapped(heard, played, matches):
            return Alignment(swapped=True)
        start_s = _onset_s(heard, played, matches[0])
    threshold_db = bleed.threshold_db if bleed else None
    return Alignment(pieces, start_s, False, rate_error, drift_ppm, threshold_db)


def _without_drift(match: Match, drift_ppm: float) -> Match:
    far_time_s = (match.start_s + match.stop_s) / 2 - match.lag_s
    return match._replace(lag_s=match.lag_s - 1e-6 * drift_ppm * far_time_s)


def _onset_s(mic: Narrowband, far: Narrowband, match: Match) -> float:
    start_s, duration_s = match.start_s - 1, match.duration_s + 1
    products = mic.changes(start_s, duration_s) * far.changes(start_s - match.lag_s, duration_s)
    by_hop = products.sum(axis=1)
    return max(0, start_s + float(np.argmin(np.cumsum(by_hop - by_hop.mean() / 4))) / HOPS_PER_S)
