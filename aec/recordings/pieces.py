"""Cuts the far end into pieces that each have a constant lag to their echo.

A recorder that pauses, or omits its silences, makes the lag jump. The next piece is moved by
exactly that jump, so that the canceller keeps the path that it has learned.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aec.recordings import narrowband
from aec.recordings.matching import SAME_LAG_S, SPAN_S, Match, agreement
from aec.recordings.narrowband import CHANGE_DELAY_S, HOPS_PER_S, Narrowband
from aec.stages.alignment.correlation import RATE, WINDOW, cross_spectra, path_energy, spectra
from aec.stages.detectors.swap import looks_swapped

_CLEAR_PEAK = 40.0  # over the correlation's mean energy; chance reaches about 30
_MAX_ROUND_TRIP_S = 2.0  # of a voice that the far end sends back
# A cut leaves the path's gain as it was, but a voice comes back far weaker than it left. So a
# match whose path has this many times the echo's power gain is the voice.
_RETURNED_VOICE_GAIN = 5.0
_PATH_BINS = slice(48, 870)  # 190 to 3400 Hz
_SWAP_TEST_MATCHES = 5  # odd, for a majority
_SHORT_SOUND_SCORE = 5.0  # chance passes it, but then shows another path
_MAX_SHORT_SEARCH_S = 120  # bounds the time spent on one omitted silence
_ANCHOR_S = 6  # a piece's path is estimated from this much of it, next to the cut
_OVERSAMPLING = 16  # measures a jump to 8 µs, which is under a sample at 96 kHz
_SAME_PATH_CORRELATION = 0.4  # two estimates of one path correlate better than this
_LOUDSPEAKER_SPREAD_S = 0.2  # the filter's tail covers loudspeakers whose delays differ by this
_CUT_MARGIN_S = 2  # a cut is searched for this far into the matches on both sides
_PHASE_BINS = slice(6, 110)  # 190 to 3400 Hz
_PHASE_FLOOR = 1e-3  # of a bin's usual magnitude: the phase of quieter frames is noise
_SPECTRAL_CHANGE_WEIGHT = 0.2  # makes that cue of a cut about as noisy as the cue from phase
_CUT_ERROR_S = 0.04  # how far those cues can place a cut from its true time
_PATH_REGULARISATION = 1e-4  # of the far end's mean power: a weaker bin says nothing of the path
# A track omits its silences if this many cuts lie in one. Fewer may be pauses between two words.
_MIN_SILENT_CUTS = 3
_MIN_SILENCE_S = 0.05
_SILENCE_POWER_RATIO = 1e-3  # of the far end's power

SameLag = list[Match]  # successive matches at one lag


@dataclass(frozen=True)
class Piece:
    """From `start_s` to `stop_s` of the mic, the reference is the far end `offset_s` later.

    `gap_s` is the span of the mic after it that may have no reference: a cut in a silence of the
    far end could lie anywhere in that silence. `ends_in_silence` tells a track that omits its
    silences from a recorder that was paused.
    """

    offset_s: float
    start_s: float = 0.0
    stop_s: float = math.inf
    gap_s: tuple[float, float] = (math.inf, math.inf)
    ends_in_silence: bool = False


def strongest_tap_s(mic: np.ndarray, far: np.ndarray) -> float | None:
    """How far `mic` lags behind `far`, which it follows within 40 ms. None if that is not clear."""
    energy, peak = path_energy(mic, far)
    return (peak - len(energy) // 2) / RATE if energy[peak] > _CLEAR_PEAK * energy.mean() else None


def at_strongest_tap(mic: Narrowband, far: Narrowband, match: Match) -> Match:
    """The match, with its lag moved to the echo's strongest tap."""
    late_s = strongest_tap_s(*match.excerpts(mic, far)) or 0
    return match._replace(lag_s=round((match.lag_s + late_s) * RATE) / RATE)


def are_swapped(mic: Narrowband, far: Narrowband, matches: list[Match]) -> bool:
    """Whether the far end is the echo in most of the best of `matches`."""
    best = sorted(matches, key=lambda match: -match.score)[:_SWAP_TEST_MATCHES]
    return 2 * sum(looks_swapped(*match.excerpts(mic, far)) for match in best) > len(best)


def without_returned_voice(mic: Narrowband, far: Narrowband, matches: list[Match]) -> list[Match]:
    """Leave out where the far end repeats the near-end voice, as a remote room or sidetone does.

    That matches a round trip earlier than the echo, through another path. Lined up, the voice
    itself would be cancelled.
    """

    def is_returned(own: Match, echo: Match) -> bool:
        if not 0 < echo.lag_s - own.lag_s < _MAX_ROUND_TRIP_S:
            return False
        if _path_gain(*own.excerpts(mic, far)) > _RETURNED_VOICE_GAIN * _path_gain(
            *echo.excerpts(mic, far)
        ):
            return True
        return _path_shift_s(mic, far, echo, own) is None and looks_swapped(*own.excerpts(mic, far))

    groups = _grouped_by_lag(matches, math.inf)
    best = [max(group, key=lambda match: match.score) for group in groups]
    return [
        match
        for index, group in enumerate(groups)
        if not any(is_returned(best[index], other) for other in best[max(0, index - 1) : index + 2])
        for match in group
    ]


def with_short_sounds(mic: Narrowband, far: Narrowband, matches: list[Match]) -> list[Match]:
    """Add what was played between two omitted silences, and was too short for the main search."""
    found = matches[:1]
    for after in matches[1:]:
        before = found[-1]
        if after.lag_s - before.lag_s > 2 * SAME_LAG_S:
            found += _short_sounds(mic, far, before, after)
        found.append(after)
    return found


def _short_sounds(mic: Narrowband, far: Narrowband, before: Match, after: Match) -> Iterator[Match]:
    known, lag_s = _anchor([before], ending=True), before.lag_s
    first_s, last_s = before.stop_s - before.lag_s, after.start_s - after.lag_s
    for played_s in np.arange(first_s - 0.5, min(last_s, first_s + SPAN_S) - 0.25, 0.5):
        shifts_s = min(after.lag_s - lag_s, _MAX_SHORT_SEARCH_S)
        heard = mic.changes(played_s + lag_s, math.ceil(shifts_s) + 1)
        scores = agreement(far.changes(played_s, 1), heard).scores[0][: int(shifts_s * HOPS_PER_S)]
        if not len(scores) or scores.max() < _SHORT_SOUND_SCORE:
            continue
        start_s = played_s + (new_lag_s := lag_s + int(scores.argmax()) / HOPS_PER_S)
        match = at_strongest_tap(
            mic, far, Match(start_s, start_s + 1, new_lag_s, float(scores.max()))
        )
        between = lag_s + SAME_LAG_S < match.lag_s < after.lag_s - SAME_LAG_S
        if between and _path_shift_s(mic, far, known, match) is not None:
            lag_s = match.lag_s
            yield match


def find_pieces(
    mic: Narrowband, far: Narrowband, matches: list[Match], max_delay_s: float, lead_s: float
) -> tuple[Piece, ...]:
    """Place the far end so that each echo is in the canceller's range: `lead_s` late, if moved."""

    def offset_in_range(group: SameLag, offset_s: float, early_s: float) -> float:
        lags_s = [match.lag_s for match in group]
        in_range = min(lags_s) - offset_s >= -early_s and max(lags_s) - offset_s <= max_delay_s
        return offset_s if in_range else min(lags_s) - lead_s

    groups = _grouped_by_lag(matches, max(max_delay_s / 2, SAME_LAG_S))
    # A smaller change is no cut: the best lag moved to a reflection, or to another loudspeaker.
    min_jump_s = _LOUDSPEAKER_SPREAD_S if far.channels > 1 else SAME_LAG_S / 2
    pieces = [Piece(offset_in_range(groups[0], 0.0, 0.0))]
    for before, after in itertools.pairwise(groups):
        last, first = _anchor(before[::-1], ending=True), _anchor(after, ending=False)
        piece = pieces[-1]
        jump_s = first.lag_s - last.lag_s + (_path_shift_s(mic, far, last, first) or 0)
        offset_s = offset_in_range(after, piece.offset_s + jump_s, 1 / RATE)
        in_range = offset_in_range(after, piece.offset_s, 0.0) == piece.offset_s
        if abs(offset_s - piece.offset_s) < (min_jump_s if in_range else SAME_LAG_S / 2):
            continue
        start_s = max(before[-1].stop_s - _CUT_MARGIN_S, before[0].start_s)
        stop_s = min(after[0].start_s + _CUT_MARGIN_S, after[-1].stop_s)
        gap_s = max(0, offset_s - piece.offset_s)
        echo_cut_s = _cut_s(mic, far, last, first, start_s, stop_s)
        far_cut_s = echo_cut_s - last.lag_s
        cut_s = max(far_cut_s + piece.offset_s if gap_s else echo_cut_s, piece.start_s)
        pieces[-1] = replace(piece, stop_s=cut_s)
        if gap_s:
            first_s, last_s = _silence_around(far, far_cut_s, last)
            span_s = first_s + piece.offset_s, last_s + offset_s
            silent = last_s > first_s
            pieces[-1] = replace(pieces[-1], gap_s=span_s, ends_in_silence=silent)
        pieces.append(Piece(offset_s, cut_s + gap_s))
    if sum(piece.ends_in_silence for piece in pieces) < _MIN_SILENT_CUTS:
        return tuple(replace(piece, ends_in_silence=False) for piece in pieces)
    return tuple(pieces)


def _grouped_by_lag(matches: list[Match], max_spread_s: float) -> list[SameLag]:
    groups: list[SameLag] = []
    low_s = high_s = 0.0
    for match in matches:
        low_s, high_s = min(low_s, match.lag_s), max(high_s, match.lag_s)
        steady = groups and abs(match.lag_s - groups[-1][-1].lag_s) <= SAME_LAG_S
        if not steady or high_s - low_s > max_spread_s:
            groups.append([])
            low_s = high_s = match.lag_s
        groups[-1].append(match)
    return groups


def _anchor(from_cut: SameLag, *, ending: bool) -> Match:
    """The few seconds of a group that lie next to a cut."""
    match = next((m for m in from_cut[:2] if m.duration_s >= _ANCHOR_S / 2), from_cut[0])
    if ending:
        return match._replace(start_s=max(match.start_s, match.stop_s - _ANCHOR_S))
    return match._replace(stop_s=min(match.stop_s, match.start_s + _ANCHOR_S))


def _path_shift_s(mic: Narrowband, far: Narrowband, before: Match, after: Match) -> float | None:
    """How far the whole path has moved beyond the change of lag. None if it is another path."""
    old, new = (cross_spectra(*match.excerpts(mic, far)).sum(axis=0) for match in (before, after))
    size = _OVERSAMPLING * len(WINDOW)
    correlation = np.fft.fftshift(np.fft.irfft(new * old.conj(), size)) * size / 2
    peak = int(correlation.argmax())
    same_path = correlation[peak] > _SAME_PATH_CORRELATION * np.linalg.norm(old) * np.linalg.norm(
        new
    )
    return (peak - size // 2) / _OVERSAMPLING / RATE if same_path else None


def _path_gain(mic: np.ndarray, far: np.ndarray) -> float:
    """The power of the part of `mic` that `far` explains, over that of `far`."""
    heard, played = (spectra(x, WINDOW, len(WINDOW) // 2)[:, _PATH_BINS] for x in (mic, far))
    power = np.sum(np.abs(played) ** 2, axis=0) + 1e-20
    return float(np.sum(np.abs(np.sum(heard * played.conj(), axis=0)) ** 2 / power) / power.sum())


def _cut_s(
    mic: Narrowband, far: Narrowband, before: Match, after: Match, start_s: float, stop_s: float
) -> float:
    """When, in the mic, the echo at the lag of `before` ends.

    If the lag grows, each sound of the far end has its echo at one lag or the other. If it shrinks,
    each sound of the mic has its source at one or the other. The cut is the best split of them.
    """
    gap_s = max(0, after.lag_s - before.lag_s)
    duration_s = max(1, math.ceil(stop_s - gap_s - start_s))
    old = _echo_evidence(mic, far, before, start_s, duration_s)
    new = _echo_evidence(mic, far, after, start_s + gap_s, duration_s)
    cut_s = start_s + float(np.argmax(np.cumsum(old - new))) / HOPS_PER_S + CHANGE_DELAY_S
    if gap_s:
        return cut_s
    # Echo lies on both sides of this cut, and all that falls on the wrong one would be heard.
    first_s = cut_s - _CUT_ERROR_S
    old, new = (_residual(mic, far, match, first_s) for match in (before, after))
    return first_s + (int(np.argmin(np.cumsum(old**2 - new**2))) + 1) / RATE


def _residual(mic: Narrowband, far: Narrowband, anchor: Match, start_s: float) -> np.ndarray:
    """The mic around a cut, less the echo that the path of `anchor` would make there."""
    heard, played = (spectra(x, WINDOW, len(WINDOW) // 2) for x in anchor.excerpts(mic, far))
    power = np.sum(np.abs(played) ** 2, axis=0)
    path = np.sum(heard * played.conj(), axis=0) / (
        power + _PATH_REGULARISATION * power.mean() + 1e-20
    )
    taps = np.fft.fftshift(np.fft.irfft(path))
    half_s, duration_s = len(taps) / 2 / RATE, 2 * _CUT_ERROR_S
    source = far.samples(start_s - anchor.lag_s - half_s, duration_s + 2 * half_s)
    return mic.samples(start_s, duration_s) - np.convolve(source, taps, "valid")[1:]


def _echo_evidence(
    mic: Narrowband, far: Narrowband, anchor: Match, start_s: float, duration_s: int
) -> np.ndarray:
    """For each hop, how clearly the mic holds the echo that it holds in `anchor`."""

    def cross(first_s: float, seconds: int) -> np.ndarray:
        first_s += CHANGE_DELAY_S - len(narrowband.WINDOW) / 2 / RATE
        heard, played = (
            spectra(signal.samples(at_s, seconds + 1), narrowband.WINDOW, narrowband.HOP)
            for signal, at_s in ((mic, first_s), (far, first_s - anchor.lag_s))
        )
        return (heard * played.conj())[: seconds * HOPS_PER_S, _PHASE_BINS]

    known = cross(anchor.start_s, anchor.duration_s)
    floor = _PHASE_FLOOR * np.abs(known).mean(axis=0) + 1e-30
    phases = np.sum(known / (np.abs(known) + floor), axis=0)
    phases /= np.linalg.norm(phases) + 1e-30
    parts = []
    for skipped in range(0, duration_s, SPAN_S):
        first_s, seconds = start_s + skipped, min(SPAN_S, duration_s - skipped)
        now = cross(first_s, seconds)
        # Phase is the more precise cue; spectral changes also work where the path varies.
        products = mic.changes(first_s, seconds) * far.changes(first_s - anchor.lag_s, seconds)
        parts.append(
            (now / (np.abs(now) + floor) @ phases.conj()).real
            + _SPECTRAL_CHANGE_WEIGHT * products.sum(axis=1)
        )
    return np.concatenate(parts)


def _silence_around(far: Narrowband, cut_s: float, anchor: Match) -> tuple[float, float]:
    """The start and end of the far end's silence at a cut. Both are the cut if there is none."""
    usual = far.samples(anchor.start_s - anchor.lag_s, anchor.duration_s).var()
    hops = far.samples(cut_s - SPAN_S, 2 * SPAN_S).reshape(-1, narrowband.HOP)
    sounding = (
        np.flatnonzero(hops.var(axis=1) >= _SILENCE_POWER_RATIO * usual) / HOPS_PER_S - SPAN_S
    )
    # The cut itself is only known to a few hops, so sound that close to it is ignored.
    before_s = sounding[sounding < -_CUT_ERROR_S].max(initial=-SPAN_S) + 1 / HOPS_PER_S
    after_s = sounding[sounding >= _CUT_ERROR_S].min(initial=SPAN_S)
    if after_s - before_s < 2 * _CUT_ERROR_S + _MIN_SILENCE_S:
        return cut_s, cut_s
    return cut_s + float(before_s), cut_s + float(after_s)
