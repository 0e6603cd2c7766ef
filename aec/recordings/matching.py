"""Finds which part of the far end is heard in each part of the mic, by their spectral changes."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aec.limits import MAX_DELAY_MS, MAX_OFFSET_S
from aec.recordings.narrowband import CHANGE_HOPS, HOPS_PER_S, Narrowband

# Unrelated speech seldom passes both; a second of echo scores about 20, and 20 s in double talk 14
# or more. The second is for the score without the match's best syllable.
MATCH_SCORE, LASTING_SCORE = 8.0, 6.5
SPAN_S = 20  # of the mic, searched at once; drift moves the echo by about a hop in this time
REACH_S = MAX_OFFSET_S + MAX_DELAY_MS // 1000  # either side of where the far end is expected
SAME_LAG_S = 0.04  # a room's reflections can move the best lag this far

# A mic that was paused comes back further on. That search is long, so it is not made every time.
_MAX_MIC_PAUSE_S = 600
_SPANS_PER_LONG_SEARCH = 3
_SYLLABLE_HOPS = 25
_LEAST_VARIANCE = 150.0  # keeps a sliver of overlap from winning
_SHORTLIST = 64  # lags of each search that are looked at closely
# A far end that repeats itself matches at several lags. The whole file decides among them.
_RIVAL_SHARE = 0.7
_MAX_RIVALS = 3
_PEAK_S = 0.1
# In units of score: what a change of lag, and a start out of the canceller's reach, must earn.
_JUMP_COST = MATCH_SCORE
_OFFSET_COST = MATCH_SCORE / 2
_MAX_DRIFT = 3e-3
_LOOK_BACK = 60  # matches; a longer run of false ones does not occur
_EDGE_S = 2  # matches end on whole seconds, so neighbours can overlap in the far end by this


class Match(NamedTuple):
    """From `start_s` to `stop_s`, the mic holds what the far end held `lag_s` earlier."""

    start_s: float
    stop_s: float
    lag_s: float
    score: float  # in standard deviations of chance

    @property
    def duration_s(self) -> int:
        return round(self.stop_s - self.start_s)

    def excerpts(self, mic: Narrowband, far: Narrowband) -> tuple[np.ndarray, np.ndarray]:
        return (
            mic.samples(self.start_s, self.duration_s),
            far.samples(self.start_s - self.lag_s, self.duration_s),
        )


class Agreement(NamedTuple):
    """How alike two signals' changes are, by (second, shift), and its variance by chance."""

    sums: np.ndarray
    variances: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        return self.sums / np.sqrt(self.variances + _LEAST_VARIANCE)


def agreement(mic: np.ndarray, far: np.ndarray) -> Agreement:
    """Of `mic` with `far` from each of its hops on. Both are whole seconds of spectral changes."""
    energies = (np.sum(x**2, axis=1, keepdims=True) for x in (mic, far))
    # Overlapping frames are not independent, which raises the variance.
    variances = CHANGE_HOPS * np.abs(_correlate(*energies)) / mic.shape[1]
    return Agreement(_correlate(mic, far), variances)


def lasting_share(mic: np.ndarray, far: np.ndarray) -> float:
    """How much of the agreement of aligned changes is left without its best syllable.

    Any two voices have a syllable in common now and then.
    """
    alike = np.sum(mic * far, axis=1)
    return float(1 - np.convolve(alike, np.ones(_SYLLABLE_HOPS)).max() / (abs(alike.sum()) + 1e-9))


def _correlate(short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """Overlap-save, with every second of `short` against every two seconds of `long`."""
    size = 2 * HOPS_PER_S
    blocks = short.reshape(-1, HOPS_PER_S, short.shape[1]).transpose(1, 0, 2)
    windows = np.lib.stride_tricks.sliding_window_view(long, size, axis=0)[::HOPS_PER_S]
    # Unless it has to scale them, NumPy transforms float32 as float64.
    heard = np.fft.rfft(blocks, size, axis=0, norm="forward").conj() * size**2
    played = np.fft.rfft(windows, norm="forward").transpose(2, 1, 0)
    products = heard @ np.ascontiguousarray(played)
    shifts = np.fft.irfft(products.transpose(1, 2, 0))[:, :, :HOPS_PER_S]
    count = len(windows) - len(shifts) + 1
    return np.stack([row[index : index + count].ravel() for index, row in enumerate(shifts)])


def find_matches(
    mic: Narrowband, far: Narrowband, max_delay_s: float, progress: Callable[[float], None]
) -> list[Match]:
    """The best account of the whole mic in which the far end only runs forward."""
    found: list[Match] = []
    last, lost_spans = Match(0, 0, 0.0, 0.0), 0
    for start_s in range(0, math.ceil(mic.duration_s), SPAN_S):
        changes = mic.changes(start_s, min(SPAN_S, math.ceil(mic.duration_s - start_s)))
        margin_s = SAME_LAG_S if found else max_delay_s
        expected_s = (last.lag_s - SAME_LAG_S, last.lag_s + margin_s)
        # The far end has either run on with the mic, or waited where it was last heard.
        running_s, waiting_s = start_s - last.lag_s, last.stop_s - last.lag_s
        places_s = [running_s] if running_s - waiting_s < SPAN_S else [running_s, waiting_s]
        groups = list(search(changes, start_s, far, places_s, expected_s))
        if not groups and lost_spans % _SPANS_PER_LONG_SEARCH == 0:
            ahead_s = range(2 * REACH_S, _MAX_MIC_PAUSE_S + REACH_S, 2 * REACH_S)
            places_s = [running_s + seconds for seconds in ahead_s]
            groups = list(search(changes, start_s, far, places_s, expected_s))
        lost_spans = 0 if groups else lost_spans + 1
        found += [match for rivals in sorted(groups) for match in rivals]
        if groups:
            last = _best_chain(found[-_LOOK_BACK:], max_delay_s)[-1]
        progress(start_s + SPAN_S)
    return _best_chain(found, max_delay_s) if found else []


def search(
    changes: np.ndarray,
    start_s: int,
    far: Narrowband,
    places_s: list[float],
    expected_s: tuple[float, float],
) -> Iterator[list[Match]]:
    """The parts of a span that match the far end near any of `places_s`, each with its rivals."""
    seconds = len(changes) // HOPS_PER_S
    shortlists = []
    for place_s in places_s:
        first_s = max(round(place_s) - REACH_S, -seconds)
        shifts_s = min(round(place_s) + REACH_S, math.ceil(far.duration_s)) - first_s
        if shifts_s > 0:
            whole = agreement(changes, far.changes(first_s, shifts_s + seconds))
            lags_s = start_s - first_s - np.arange(shifts_s * HOPS_PER_S) / HOPS_PER_S
            promise = np.square(np.maximum(whole.scores, 0)).sum(axis=0)
            kept = (lags_s >= expected_s[0]) & (lags_s <= expected_s[1])
            kept[np.argpartition(promise, -_SHORTLIST)[-_SHORTLIST:]] = True
            shortlists.append((lags_s[kept], whole.sums[:, kept], whole.variances[:, kept]))
    if not shortlists:
        return
    lags_s, *by_second = (np.hstack(part) for part in zip(*shortlists, strict=True))
    starts, stops = np.triu_indices(seconds + 1, 1)
    totals = (np.cumsum(np.pad(x, [(1, 0), (0, 0)]), axis=0) for x in by_second)
    scores = Agreement(*(total[stops] - total[starts] for total in totals)).scores
    best = scores.max(axis=1)
    expected = (lags_s >= expected_s[0]) & (lags_s <= expected_s[1])
    while best[part := int(best.argmax())] > MATCH_SCORE:
        first, last = int(starts[part]), int(stops[part])
        heard, rivals = changes[first * HOPS_PER_S : last * HOPS_PER_S], []
        for peak in _peaks(scores[part], lags_s, expected):
            played = far.changes(start_s + first - lags_s[peak], last - first)
            score = float(scores[part, peak] * lasting_share(heard, played))
            if score > LASTING_SCORE:
                rivals.append(Match(start_s + first, start_s + last, float(lags_s[peak]), score))
        if rivals:
            yield rivals
        best[(starts < stops[part]) & (stops > starts[part])] = 0


def _peaks(scores: np.ndarray, lags_s: np.ndarray, expected: np.ndarray) -> Iterator[int]:
    """The lags that match about as well as the best one, those that were `expected` first."""
    good = scores > max(MATCH_SCORE, _RIVAL_SHARE * scores.max())
    ranks = np.where(good, scores + expected * scores.max(), 0)
    for _ in range(_MAX_RIVALS):
        if not ranks[peak := int(ranks.argmax())]:
            return
        yield peak
        ranks[np.abs(lags_s - lags_s[peak]) < _PEAK_S] = 0


def _best_chain(matches: list[Match], max_delay_s: float) -> list[Match]:
    """The succession of matches with the highest score, less the cost of its jumps."""
    best: list[tuple[float, int]] = []  # of the best chain that ends here: merit, and link
    for index, match in enumerate(matches):
        in_reach = -SAME_LAG_S <= match.lag_s <= max_delay_s
        links = [(0.0 if in_reach else -_OFFSET_COST, -1)]
        for earlier in range(max(0, index - _LOOK_BACK), index):
            links.append((best[earlier][0] - _link_cost(matches[earlier], match), earlier))
        merit, link = max(links)
        best.append((merit + match.score, link))
    chain, index = [], max(range(len(best)), key=best.__getitem__)
    while index >= 0:
        chain.append(matches[index])
        index = best[index][1]
    return chain[::-1]


def _link_cost(before: Match, after: Match) -> float:
    far_step_s = (after.start_s - after.lag_s) - (before.stop_s - before.lag_s)
    if after.start_s < before.stop_s or far_step_s < -_EDGE_S:
        return math.inf
    drifted_s = _MAX_DRIFT * min(after.start_s - before.start_s, SPAN_S)
    return 0.0 if abs(after.lag_s - before.lag_s) <= SAME_LAG_S + drifted_s else _JUMP_COST
