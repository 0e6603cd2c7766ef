"""Two microphones that hear each other, as at one table.

The far end then holds the host's own voice, and cancelling it would cancel the host. So the
reference is silenced in each band while it holds no more than that bleed.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aec.files.source import Cursor, padded
from aec.recordings.matching import Match
from aec.recordings.narrowband import Narrowband, mono
from aec.recordings.pieces import sharpened, strongest_tap_s
from aec.stages.alignment.correlation import RATE
from aec.stages.detectors.swap import looks_swapped

_ACTIVE_SHARE = 0.03  # of a signal's mean power
_DIGITAL_SILENCE = 1e-14  # in power
_MIN_SEPARATION_DB = 10.0  # of mic over far, between the host's turns and the guest's
_MIN_TURN_S = 2  # a knock is no turn
_PROBED_CHANGES, _PROBE_S = 8, 4
_ROUND_TRIP_S = (0.0005, 0.12)  # the mics are 10 cm to 20 m apart

_HOP_S = 0.016
_BAND_EDGES_HZ = (0, 400, 800, 1400, 2400, 4000, 8000)
_RINGING_DB_PER_S = 80.0  # the bleed dies away with the room: an RT60 of up to 0.75 s
_MARGIN_DB = 12.0  # by which the far end must pass the host's usual bleed


class Bleed(NamedTuple):
    """Mic over far is above `threshold_db` in the host's turns; `guest_turns` hold the echo."""

    threshold_db: float
    round_trip_s: float
    guest_turns: list[Match]


class _Turn(NamedTuple):
    is_hosts: bool
    match: Match


def find_bleed(mic: Narrowband, far: Narrowband, matches: list[Match]) -> Bleed | None:
    """Where one signal is the louder it is also the earlier, and the two take turns at that."""
    ratios_db = [_ratios_db(mic, far, match) for match in matches]
    known_db = np.concatenate(ratios_db)
    known_db = known_db[~np.isnan(known_db)]
    if not len(known_db) or np.ptp(known_db) < _MIN_SEPARATION_DB:
        return None
    middle_db = np.mean(np.percentile(known_db, [3, 97]))
    guest_db = np.median(known_db[known_db <= middle_db])
    host_db = np.median(known_db[known_db >= middle_db])
    if host_db - guest_db < _MIN_SEPARATION_DB:
        return None
    turns = [
        turn
        for match, by_second_db in zip(matches, ratios_db, strict=True)
        for turn in _turns(match, (by_second_db - guest_db) / (host_db - guest_db))
    ]
    clear = (turn for turn in turns if turn.match.duration_s >= _MIN_TURN_S)
    changes = [sorted(pair) for pair in itertools.pairwise(clear) if pair[0][0] != pair[1][0]]
    changes.sort(key=lambda pair: -min(turn.match.duration_s for turn in pair))
    probed = [(guest.match, host.match) for guest, host in changes[:_PROBED_CHANGES]]
    trips_s = list(filter(None, (_round_trip_s(mic, far, *pair) for pair in probed)))
    if not trips_s or 2 * len(trips_s) < len(probed):
        return None
    # A single change could also be a switch to a louder and nearer loudspeaker.
    if len(probed) == 1:
        host = probed[0][1]
        mirrored = guest_db < 0 < host_db and sharpened(mic, far, host).lag_s < 0
        if not (mirrored or looks_swapped(*host.excerpts(mic, far))):
            return None
    return Bleed(
        float(max((guest_db + host_db) / 2, host_db - _MARGIN_DB)),
        float(np.median(trips_s)),
        [turn.match for turn in turns if not turn.is_hosts],
    )


def _ratios_db(mic: Narrowband, far: Narrowband, match: Match) -> np.ndarray:
    """Mic over far for each second, or NaN where nobody speaks or one side has no audio."""
    heard, played = (x.reshape(-1, RATE).var(axis=1) + 1e-20 for x in match.excerpts(mic, far))
    active = np.maximum(heard / mic.powers.mean(), played / far.powers.mean()) > _ACTIVE_SHARE
    recorded = np.minimum(heard, played) > _DIGITAL_SILENCE
    return np.where(active & recorded, 10 * np.log10(heard / played), np.nan)


def _turns(match: Match, host_shares: np.ndarray) -> Iterator[_Turn]:
    """The parts of a match in which clearly one of the two speaks."""
    start_s = match.start_s
    speakers = (host_shares > 0.75).astype(int) - (host_shares < 0.25)
    for speaker, seconds in itertools.groupby(speakers):
        stop_s = start_s + len(list(seconds))
        if speaker:
            score = match.score * ((stop_s - start_s) / match.duration_s) ** 0.5
            yield _Turn(bool(speaker > 0), Match(start_s, stop_s, match.lag_s, score))
        start_s = stop_s


def _round_trip_s(mic: Narrowband, far: Narrowband, guest: Match, host: Match) -> float | None:
    """How much earlier the mic is in the host's turn than in the guest's, if bleed explains it."""
    guest, host = (m._replace(stop_s=min(m.stop_s, m.start_s + _PROBE_S)) for m in (guest, host))
    forward_s, backward_s = (strongest_tap_s(*m.excerpts(mic, far)) for m in (guest, host))
    if forward_s is None or backward_s is None:
        return None
    trip_s = (guest.lag_s + forward_s) - (host.lag_s + backward_s)
    return trip_s if _ROUND_TRIP_S[0] < trip_s < _ROUND_TRIP_S[1] else None


def without_bleed(
    far: Cursor, mic: Cursor, sample_rate: int, threshold_db: float
) -> Iterator[np.ndarray]:
    """The blocks of `far`, unchanged but for the bands and moments that the host rules."""
    hop = round(_HOP_S * sample_rate)
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    bin_hz = np.fft.rfftfreq(2 * hop, 1 / sample_rate)
    edges = np.searchsorted(bin_hz, [hz for hz in _BAND_EDGES_HZ if hz < sample_rate / 2])
    band_of_bin = np.searchsorted(edges, np.arange(len(bin_hz)), "right") - 1
    count = hop * round(1 / _HOP_S)
    fall_db = _RINGING_DB_PER_S * _HOP_S * np.arange(1, count // hop + 1)[:, None]

    def transform(signal: np.ndarray) -> np.ndarray:  # (frame, channel, bin)
        frames = np.lib.stride_tricks.sliding_window_view(signal, 2 * hop, axis=0)[::hop]
        return np.fft.rfft(frames * window)

    def levels_db(signal: np.ndarray) -> np.ndarray:  # (frame, band)
        power = np.abs(transform(mono(signal))[:, 0]) ** 2
        power[:, :2] = 0  # DC and rumble say nothing of who speaks
        return 10 * np.log10(np.add.reduceat(power, edges, axis=1) + 1e-20)

    played, heard = far.read(0), mic.read(0)
    played, heard = padded(played, hop), padded(heard, hop)
    overlap, ringing_db, skip, owed = np.zeros_like(played), np.full(len(edges), -np.inf), hop, 0
    while len(more := far.read(count)) or owed:
        played = np.concatenate([played[-hop:], padded(more, count)])
        heard = np.concatenate([heard[-hop:], mic.read_padded(count)])
        peaks_db = np.maximum.accumulate(levels_db(heard) + fall_db)
        host_db = np.maximum(peaks_db, ringing_db) - fall_db
        ringing_db = host_db[-1]
        kept = (host_db - levels_db(played) < threshold_db)[:, None, band_of_bin]
        frames = (np.fft.irfft(transform(played) * kept) * window).transpose(0, 2, 1)
        tails = np.concatenate([overlap[None], frames[:-1, hop:]])
        out = (frames[:, :hop] + tails).reshape(count, -1)[skip:][: owed + len(more)]
        overlap, skip, owed = frames[-1, hop:], 0, owed + len(more) - len(out)
        yield out
