"""Finds which part of the far end is heard in each part of the mic, by their spectral changes."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aec.limits import MAX_DELAY_MS, MAX_OFFSET_S
from aec.recordings.narrowband import CHANGE_HOPS, HOPS_PER_S, Narrowband

# A match must pass both scores, which unrelated speech seldom does. A second of echo scores about
# 20, and 20 s in double talk 14 or more. The second score leaves out the match's best syllable.
MATCH_SCORE, LASTING_SCORE = 8.0, 6.5
SPAN_S = 20  # of the mic, searched at once; drift moves the echo by about a hop in this time
SEARCH_RANGE_S = MAX_OFFSET_S + MAX_DELAY_MS // 1000  # either side of the expected position
SAME_LAG_S = 0.04  # a room's reflections can move the best lag this far
MAX_DRIFT_PPM = 3000  # more than the streaming canceller follows; beyond it, a rate is mislabelled

# After a pause of the mic, the far end is further on. That search is slow, so it is made only on
# every third span without a match.
_MAX_MIC_PAUSE_S = 600
_SPANS_PER_LONG_SEARCH = 3
_SYLLABLE_HOPS = 25  # 250 ms
_MIN_VARIANCE = 150.0  # keeps a very short overlap from scoring highest; chosen by trial
_CANDIDATE_LAGS = 64  # of each search, which are scored for every part of the span
# A far end that repeats itself matches at several lags. Those within this ratio of the best score
# are kept as alternatives, and the whole file decides among them.
_ALTERNATIVE_SCORE_RATIO = 0.7
_MAX_ALTERNATIVES = 3
_PEAK_WIDTH_S = 0.1
# In units of score: the cost of a change of lag, and of a first lag outside the canceller's range.
_JUMP_COST = MATCH_SCORE
_OFFSET_COST = MATCH_SCORE / 2
_LOOK_BACK = 60  # matches; a longer run of false ones does not occur
_MAX_OVERLAP_S = 2  # matches end on whole seconds, so neighbours can overlap in the far end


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
    """How similar two signals' changes are, by (second, shift), and its variance by chance."""

    sums: np.ndarray
    variances: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        return self.sums / np.sqrt(self.variances + _MIN_VARIANCE)


def agreement(mic: np.ndarray, far: np.ndarray) -> Agreement:
    """Of `mic` with `far` from each of its hops on. Both are whole seconds of spectral changes."""
    energies = (np.sum(x**2, axis=1, keepdims=True) for x in (mic, far))
    # Overlapping frames are not independent, which raises the variance.
    variances = CHANGE_HOPS * np.abs(_correlate(*energies)) / mic.shape[1]
    return Agreement(_correlate(mic, far), variances)


def sustained_fraction(mic: np.ndarray, far: np.ndarray) -> float:
    """What fraction of the agreement of aligned changes is left without its best syllable.

    Any two voices have a syllable in common now and then.
    """
    products = np.sum(mic * far, axis=1)
    return float(
        1 - np.convolve(products, np.ones(_SYLLABLE_HOPS)).max() / (abs(products.sum()) + 1e-9)
    )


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
    """The best sequence of matches over the whole mic in which the far end only runs forward."""
    found: list[Match] = []
    last, unmatched_spans = Match(0, 0, 0.0, 0.0), 0
    for start_s in range(0, math.ceil(mic.duration_s), SPAN_S):
        changes = mic.changes(start_s, min(SPAN_S, math.ceil(mic.duration_s - start_s)))
        margin_s = SAME_LAG_S if found else max_delay_s
        expected_s = (last.lag_s - SAME_LAG_S, last.lag_s + margin_s)
        # The far end has either run on with the mic, or paused where it was last matched.
        running_s, paused_s = start_s - last.lag_s, last.stop_s - last.lag_s
        positions_s = [running_s] if running_s - paused_s < SPAN_S else [running_s, paused_s]
        groups = list(search(changes, start_s, far, positions_s, expected_s))
        if not groups and unmatched_spans % _SPANS_PER_LONG_SEARCH == 0:
            ahead_s = range(
                2 * SEARCH_RANGE_S, _MAX_MIC_PAUSE_S + SEARCH_RANGE_S, 2 * SEARCH_RANGE_S
            )
            positions_s = [running_s + seconds for seconds in ahead_s]
            groups = list(search(changes, start_s, far, positions_s, expected_s))
        unmatched_spans = 0 if groups else unmatched_spans + 1
        found += [match for alternatives in sorted(groups) for match in alternatives]
        if groups:
            last = _best_sequence(found[-_LOOK_BACK:], max_delay_s)[-1]
        progress(start_s + SPAN_S)
    return _best_sequence(found, max_delay_s) if found else []


def search(
    changes: np.ndarray,
    start_s: int,
    far: Narrowband,
    positions_s: list[float],
    expected_s: tuple[float, float],
) -> Iterator[list[Match]]:
    """The parts of a span that match the far end near `positions_s`, at a few lags each."""
    seconds = len(changes) // HOPS_PER_S
    candidates = []
    for position_s in positions_s:
        first_s = max(round(position_s) - SEARCH_RANGE_S, -seconds)
        shifts_s = min(round(position_s) + SEARCH_RANGE_S, math.ceil(far.duration_s)) - first_s
        if shifts_s > 0:
            whole = agreement(changes, far.changes(first_s, shifts_s + seconds))
            lags_s = start_s - first_s - np.arange(shifts_s * HOPS_PER_S) / HOPS_PER_S
            total_score = np.square(np.maximum(whole.scores, 0)).sum(axis=0)
            kept = (lags_s >= expected_s[0]) & (lags_s <= expected_s[1])
            kept[np.argpartition(total_score, -_CANDIDATE_LAGS)[-_CANDIDATE_LAGS:]] = True
            candidates.append((lags_s[kept], whole.sums[:, kept], whole.variances[:, kept]))
    if not candidates:
        return
    lags_s, *by_second = (np.hstack(part) for part in zip(*candidates, strict=True))
    starts, stops = np.triu_indices(seconds + 1, 1)
    totals = (np.cumsum(np.pad(x, [(1, 0), (0, 0)]), axis=0) for x in by_second)
    scores = Agreement(*(total[stops] - total[starts] for total in totals)).scores
    best = scores.max(axis=1)
    expected = (lags_s >= expected_s[0]) & (lags_s <= expected_s[1])
    while best[part := int(best.argmax())] > MATCH_SCORE:
        first, last = int(starts[part]), int(stops[part])
        heard, alternatives = changes[first * HOPS_PER_S : last * HOPS_PER_S], []
        for peak in _peaks(scores[part], lags_s, expected):
            played = far.changes(start_s + first - lags_s[peak], last - first)
            score = float(scores[part, peak] * sustained_fraction(heard, played))
            if score > LASTING_SCORE:
                alternatives.append(
                    Match(start_s + first, start_s + last, float(lags_s[peak]), score)
                )
        if alternatives:
            yield alternatives
        best[(starts < stops[part]) & (stops > starts[part])] = 0


def _peaks(scores: np.ndarray, lags_s: np.ndarray, expected: np.ndarray) -> Iterator[int]:
    """The lags that match about as well as the best one, those that were `expected` first."""
    good = scores > max(MATCH_SCORE, _ALTERNATIVE_SCORE_RATIO * scores.max())
    ranks = np.where(good, scores + expected * scores.max(), 0)
    for _ in range(_MAX_ALTERNATIVES):
        if not ranks[peak := int(ranks.argmax())]:
            return
        yield peak
        ranks[np.abs(lags_s - lags_s[peak]) < _PEAK_WIDTH_S] = 0


def _best_sequence(matches: list[Match], max_delay_s: float) -> list[Match]:
    """The sequence of matches with the highest score, less the cost of its jumps."""
    best: list[tuple[float, int]] = []  # the best sequence that ends here: score, previous
    for index, match in enumerate(matches):
        in_range = -SAME_LAG_S <= match.lag_s <= max_delay_s
        links = [(0.0 if in_range else -_OFFSET_COST, -1)]
        for earlier in range(max(0, index - _LOOK_BACK), index):
            links.append((best[earlier][0] - _link_cost(matches[earlier], match), earlier))
        score, link = max(links)
        best.append((score + match.score, link))
    sequence, index = [], max(range(len(best)), key=best.__getitem__)
    while index >= 0:
        sequence.append(matches[index])
        index = best[index][1]
    return sequence[::-1]


def _link_cost(before: Match, after: Match) -> float:
    far_step_s = (after.start_s - after.lag_s) - (before.stop_s - before.lag_s)
    if after.start_s < before.stop_s or far_step_s < -_MAX_OVERLAP_S:
        return math.inf
    drifted_s = 1e-6 * MAX_DRIFT_PPM * min(after.start_s - before.start_s, SPAN_S)
    return 0.0 if abs(after.lag_s - before.lag_s) <= SAME_LAG_S + drifted_s else _JUMP_COST
