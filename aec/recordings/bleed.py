"""Two microphones that pick up each other's talker, as at one table.

The local talker sits at the mic, and the remote talker at the far end's microphone. The far end
then holds the local voice as bleed, and cancelling that would cancel the local talker. So the
reference is silenced in each band while it holds no more than that bleed.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aec.files.source import Cursor, padded
from aec.recordings.matching import Match
from aec.recordings.narrowband import Narrowband, mono
from aec.recordings.pieces import at_strongest_tap, strongest_tap_s
from aec.stages.alignment.correlation import RATE
from aec.stages.detectors.swap import looks_swapped

_ACTIVE_POWER_RATIO = 0.03  # of a signal's mean power: a quieter second has no talker
_DIGITAL_SILENCE = 1e-14  # in power
_MIN_SEPARATION_DB = 10.0  # of mic over far, between local and remote speech
_MIN_TALK_SPURT_S = 2  # anything shorter may be a knock
# The delays are measured at this many changes of talker, on this much speech from each side.
_TESTED_CHANGES, _TESTED_S = 8, 4
_ROUND_TRIP_S = (0.0005, 0.12)  # the mics are 10 cm to 20 m apart

_HOP_S = 0.016
_BAND_EDGES_HZ = (0, 400, 800, 1400, 2400, 4000, 8000)
_DECAY_DB_PER_S = 80.0  # the bleed dies away with the room: an RT60 of up to 0.75 s
_MARGIN_DB = 12.0  # by which the far end must pass the local talker's usual bleed


class Bleed(NamedTuple):
    """Mic over far is above `threshold_db` in local speech; `remote_matches` hold the echo."""

    threshold_db: float
    round_trip_s: float
    remote_matches: list[Match]


class _TalkSpurt(NamedTuple):
    is_local: bool
    match: Match


def find_bleed(mic: Narrowband, far: Narrowband, matches: list[Match]) -> Bleed | None:
    """There is bleed if the louder signal is also the earlier one, and each is so at times."""
    ratios_db = [_ratios_db(mic, far, match) for match in matches]
    known_db = np.concatenate(ratios_db)
    known_db = known_db[~np.isnan(known_db)]
    if not len(known_db) or np.ptp(known_db) < _MIN_SEPARATION_DB:
        return None
    middle_db = np.mean(np.percentile(known_db, [3, 97]))
    remote_db = np.median(known_db[known_db <= middle_db])
    local_db = np.median(known_db[known_db >= middle_db])
    if local_db - remote_db < _MIN_SEPARATION_DB:
        return None
    spurts = [
        spurt
        for match, by_second_db in zip(matches, ratios_db, strict=True)
        for spurt in _talk_spurts(match, (by_second_db - remote_db) / (local_db - remote_db))
    ]
    clear = (spurt for spurt in spurts if spurt.match.duration_s >= _MIN_TALK_SPURT_S)
    changes = [sorted(pair) for pair in itertools.pairwise(clear) if pair[0][0] != pair[1][0]]
    changes.sort(key=lambda pair: -min(spurt.match.duration_s for spurt in pair))
    tested = [(remote.match, local.match) for remote, local in changes[:_TESTED_CHANGES]]
    trips_s = list(filter(None, (_round_trip_s(mic, far, *pair) for pair in tested)))
    if not trips_s or 2 * len(trips_s) < len(tested):
        return None
    # A single change could also be a switch to a louder and nearer loudspeaker.
    if len(tested) == 1:
        local = tested[0][1]
        mirrored = remote_db < 0 < local_db and at_strongest_tap(mic, far, local).lag_s < 0
        if not (mirrored or looks_swapped(*local.excerpts(mic, far))):
            return None
    return Bleed(
        float(max((remote_db + local_db) / 2, local_db - _MARGIN_DB)),
        float(np.median(trips_s)),
        [spurt.match for spurt in spurts if not spurt.is_local],
    )


def _ratios_db(mic: Narrowband, far: Narrowband, match: Match) -> np.ndarray:
    """Mic over far for each second, or NaN where nobody speaks or one side has no audio."""
    heard, played = (x.reshape(-1, RATE).var(axis=1) + 1e-20 for x in match.excerpts(mic, far))
    active = np.maximum(heard / mic.powers.mean(), played / far.powers.mean()) > _ACTIVE_POWER_RATIO
    recorded = np.minimum(heard, played) > _DIGITAL_SILENCE
    return np.where(active & recorded, 10 * np.log10(heard / played), np.nan)


def _talk_spurts(match: Match, local_fractions: np.ndarray) -> Iterator[_TalkSpurt]:
    """The parts of a match in which clearly one of the two speaks."""
    start_s = match.start_s
    talkers = (local_fractions > 0.75).astype(int) - (local_fractions < 0.25)
    for talker, seconds in itertools.groupby(talkers):
        stop_s = start_s + len(list(seconds))
        if talker:
            score = match.score * ((stop_s - start_s) / match.duration_s) ** 0.5
            yield _TalkSpurt(bool(talker > 0), Match(start_s, stop_s, match.lag_s, score))
        start_s = stop_s


def _round_trip_s(mic: Narrowband, far: Narrowband, remote: Match, local: Match) -> float | None:
    """How much earlier the mic is in local speech than in remote speech, if bleed explains it."""
    remote, local = (
        m._replace(stop_s=min(m.stop_s, m.start_s + _TESTED_S)) for m in (remote, local)
    )
    forward_s, backward_s = (strongest_tap_s(*m.excerpts(mic, far)) for m in (remote, local))
    if forward_s is None or backward_s is None:
        return None
    trip_s = (remote.lag_s + forward_s) - (local.lag_s + backward_s)
    return trip_s if _ROUND_TRIP_S[0] < trip_s < _ROUND_TRIP_S[1] else None


def without_bleed(
    far: Cursor, mic: Cursor, sample_rate: int, threshold_db: float
) -> Iterator[np.ndarray]:
    """The blocks of `far`, silenced in the bands and hops that the local talker dominates."""
    hop = round(_HOP_S * sample_rate)
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    bin_hz = np.fft.rfftfreq(2 * hop, 1 / sample_rate)
    edges = np.searchsorted(bin_hz, [hz for hz in _BAND_EDGES_HZ if hz < sample_rate / 2])
    band_of_bin = np.searchsorted(edges, np.arange(len(bin_hz)), "right") - 1
    count = hop * round(1 / _HOP_S)
    fall_db = _DECAY_DB_PER_S * _HOP_S * np.arange(1, count // hop + 1)[:, None]

    def transform(signal: np.ndarray) -> np.ndarray:  # (frame, channel, bin)
        frames = np.lib.stride_tricks.sliding_window_view(signal, 2 * hop, axis=0)[::hop]
        return np.fft.rfft(frames * window)

    def levels_db(signal: np.ndarray) -> np.ndarray:  # (frame, band)
        power = np.abs(transform(mono(signal))[:, 0]) ** 2
        power[:, :2] = 0  # DC and rumble say nothing of who speaks
        return 10 * np.log10(np.add.reduceat(power, edges, axis=1) + 1e-20)

    played, heard = far.read(0), mic.read(0)
    played, heard = padded(played, hop), padded(heard, hop)
    overlap, decaying_db, skip, pending = (
        np.zeros_like(played),
        np.full(len(edges), -np.inf),
        hop,
        0,
    )
    while len(more := far.read(count)) or pending:
        played = np.concatenate([played[-hop:], padded(more, count)])
        heard = np.concatenate([heard[-hop:], mic.read_padded(count)])
        peaks_db = np.maximum.accumulate(levels_db(heard) + fall_db)
        local_db = np.maximum(peaks_db, decaying_db) - fall_db
        decaying_db = local_db[-1]
        kept = (local_db - levels_db(played) < threshold_db)[:, None, band_of_bin]
        frames = (np.fft.irfft(transform(played) * kept) * window).transpose(0, 2, 1)
        tails = np.concatenate([overlap[None], frames[:-1, hop:]])
        out = (frames[:, :hop] + tails).reshape(count, -1)[skip:][: pending + len(more)]
        overlap, skip, pending = frames[-1, hop:], 0, pending + len(more) - len(out)
        yield out
