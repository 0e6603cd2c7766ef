"""Drives streaming cancellers through a recording, in rows that line up with the mic."""

import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aec.canceller import EchoCanceller
from aec.files.source import Cursor, Source, without_faults
from aec.io.latency import LatencyCompensator, Signals, in_rows
from aec.recordings.pre_rolls import echo_through
from aec.recordings.reference import Reference
from aec.report.log import ROWS_PER_S
from aec.stats import Stats

_WARM_UP_S = 12  # of echo; the streaming filter gains little from more
_MAX_LEAD_IN_S = 20  # of what comes before the first echo, only this much is replayed
_PRE_ROLL_S = 0.4  # of the far end before the mic begins: most of its echo has died after this
_NO_PRE_ROLL = (sys.maxsize, np.zeros(0))


class Cleaned(NamedTuple):
    """100 ms of a run as (sample, channel), and the streaming canceller's stats at their end."""

    mic: np.ndarray
    far: np.ndarray
    linear: np.ndarray  # the mic less the echo estimate
    out: np.ndarray  # that, after suppression
    stats: Stats


class _Chunk(NamedTuple):
    mic: np.ndarray
    far: np.ndarray
    recorded: bool  # false for a pre-roll, which gives no output


def stream_rows(
    cancellers: Sequence[EchoCanceller], mic: Source, reference: Reference, start_s: int = 0
) -> Iterator[Cleaned]:
    """The first canceller gives `out` and `stats`. The last gives `linear`, and may be the same."""
    copies = itertools.tee(_chunks(cancellers[0], mic, reference, start_s), len(cancellers))
    outputs = (_cancelled(*pair, mic.channels) for pair in zip(cancellers, copies, strict=True))
    for rows in zip(*(in_rows(out, mic.sample_rate, ROWS_PER_S) for out in outputs), strict=True):
        yield Cleaned(rows[0].mic, rows[0].far, rows[-1].out, rows[0].out, cancellers[0].stats)


def warm_up(
    cancellers: Sequence[EchoCanceller], mic: Source, reference: Reference, echo_start_s: float
) -> None:
    """Let the cancellers learn the echo path that the recording starts with, and rewind them."""
    start_s = max(0, int(echo_start_s) - _MAX_LEAD_IN_S)
    limit = round((echo_start_s - start_s + _WARM_UP_S) * ROWS_PER_S)
    count, was_converged = 0, False
    for row in itertools.islice(stream_rows(cancellers, mic, reference, start_s), limit):
        converged = row.stats.converged
        if was_converged and not converged:
            # The path has changed, and the new one would spoil the start: stop before the change.
            for canceller in cancellers:
                canceller.reset()
            for _ in itertools.islice(stream_rows(cancellers, mic, reference, start_s), count - 1):
                pass
            break
        count, was_converged = count + 1, converged
    for canceller in cancellers:
        canceller.rewind()


def passed_through(
    canceller: EchoCanceller, blocks: Iterable[np.ndarray], channels: int
) -> Iterator[np.ndarray]:
    """The blocks through a canceller whose far end is silent, for its other stages alone."""
    chunks = (_Chunk(x, np.zeros((len(x), 1), np.float32), recorded=True) for x in blocks)
    return (signals.out for signals in _cancelled(canceller, chunks, channels))


def _cancelled(canceller: EchoCanceller, chunks: Iterator[_Chunk], mics: int) -> Iterator[Signals]:
    compensator = LatencyCompensator(canceller, mics)
    for mic, far, recorded in chunks:
        yield compensator.process(mic, far) if recorded else compensator.process_unheard(mic, far)
    yield compensator.flush()


def _chunks(
    canceller: EchoCanceller, source: Source, reference: Reference, start_s: int
) -> Iterator[_Chunk]:
    rate = source.sample_rate
    position = start = start_s * rate
    mic = Cursor(source.blocks(), source.channels, -start)
    far = Cursor(reference.blocks(), reference.channels, reference.offset - start)
    pre_rolls = reference.pre_rolls(start, round(_PRE_ROLL_S * rate))
    resumes_at, pre_roll = next(pre_rolls, _NO_PRE_ROLL)
    earlier_far = np.zeros((0, reference.channels), np.float32)
    for row in itertools.count(1):
        # Reading `latency` ahead completes a row each time, so the stats are the row's.
        end = start + row * rate // ROWS_PER_S + canceller.latency
        while position < end:
            if position >= resumes_at:
                echo = _expected_echo(canceller, earlier_far, pre_roll, source.channels)
                yield _Chunk(echo, pre_roll, recorded=False)
                resumes_at, pre_roll = next(pre_rolls, _NO_PRE_ROLL)
            elif len(piece := mic.read(min(end, resumes_at) - position)):
                position += len(piece)
                played = far.read_padded(len(piece))
                if resumes_at - position < rate:
                    earlier_far = np.concatenate([earlier_far[-rate:], played])
                yield _Chunk(piece, played, recorded=True)
            else:
                return


def _expected_echo(
    canceller: EchoCanceller, earlier_far: np.ndarray, far: np.ndarray, mic_channels: int
) -> np.ndarray:
    """What the mic would have recorded of `far`. Silence would look like a change of path.

    Only the first microphone's path is known; the others count as muted.
    """
    path = canceller.echo_path().reshape(-1, far.shape[1])
    played = without_faults(np.concatenate([earlier_far, far]))
    echo = np.zeros((len(far), mic_channels), np.float32)
    echo[:, 0] = echo_through(path, played)[len(earlier_far) : len(played)]
    return echo
