"""Whole recordings, which allow what a stream cannot: an offset search and a warm start."""

import copy
import inspect
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from aec.audio import like, to_float
from aec.canceller import EchoCanceller
from aec.files.source import ArraySource, Cursor, Source, padded
from aec.limits import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from aec.recordings.offset import Alignment, find_alignment
from aec.settings import checked_number
from aec.stats import Stats

Audio = TypeVar("Audio", np.ndarray, bytes)
# Told what is being done, how many seconds of it are done, and of how many if that is known.
Progress = Callable[[str, float, float | None], None]

# Seconds of echo to learn from; a filter gains little after the last.
_WARM_UPS_S = (1, 3, 8, 20)
# Each is judged on this much echo, and on its opening.
_TRIAL_S, _OPENING_S = 6, 2
_MAX_RUN_UP_S = 20  # of what comes before the first echo, only this much is replayed
_SWAPPED = (
    "The mic and the far end look swapped: the far end holds an echo of the mic. "
    "Give the microphone first and the far end second."
)


def cancel(
    mic: Audio, far: np.ndarray | bytes, sample_rate: int, *, causal: bool = False, **options: Any
) -> Audio:
    """Remove the echo of `far` from a whole recording.

    Anything wrong with the input is logged as a warning to the logger "aec".

    Args:
        mic: (n,) or (n, mics): float at full scale ±1, int16, or bytes of int16.
        far: What was played, of any length: (m,) or (m, loudspeakers).
        sample_rate: Of both signals, in Hz.
        causal: Give exactly what streaming gives, less its latency. By default an offset of up
            to 30 s between the signals is found, and the echo path is learned before the start.
        **options: Those of `EchoCanceller`. `far_channels` follows from `far`.

    Returns:
        The cleaned signal, aligned with `mic` and of its type and shape.
    """
    if not isinstance(causal, bool | np.bool_):
        raise TypeError(f"causal must be True or False, not {causal!r}")
    stated = checked_number(
        options.get("far_channels", 1), "far_channels", int, 1, MAX_FAR_CHANNELS
    )
    mic_samples, far_samples = to_float(mic, "mic"), to_float(far, "far", stated)
    channels = far_samples.shape[1]
    if options.pop("far_channels", channels) != channels:
        raise ValueError(f"far has {channels} channel(s), but far_channels is {stated}")
    for name, samples, limit in (
        ("mic", mic_samples, MAX_MIC_CHANNELS),
        ("far", far_samples, MAX_FAR_CHANNELS),
    ):
        if samples.shape[1] > limit:
            raise ValueError(
                f"{name} must be (samples, channels) with at most {limit} channels, "
                f"not {samples.shape}"
            )
    rate = checked_number(sample_rate, "sample_rate", int, MIN_SAMPLE_RATE, MAX_SAMPLE_RATE)
    run = Run(ArraySource(mic_samples, rate), ArraySource(far_samples, rate), options)
    if not causal:
        run.look_ahead()
    out = np.empty(mic_samples.shape, np.float32)
    done = 0
    for _, _, piece in run.pieces():
        out[done : done + len(piece)] = piece
        done += len(piece)
    for warning in run.stats.warnings:
        logging.getLogger("aec").warning(warning)
    return cast(Audio, like(out, mic))


class Run:
    """One recording on its way through a canceller, in constant memory."""

    def __init__(
        self,
        mic: Source,
        far: Source,
        options: dict[str, Any],
        progress: Progress = lambda label, done, total: None,
    ) -> None:
        self.canceller = EchoCanceller(mic.sample_rate, far_channels=far.channels, **options)
        self.alignment = Alignment()
        self._mic, self._far, self._options, self._progress = mic, far, options, progress

    @property
    def stats(self) -> Stats:
        """The canceller's, with a swap that is too far apart for it to see."""
        stats = self.canceller.stats
        if self.alignment.swapped and not any("swapped" in text for text in stats.warnings):
            return replace(stats, warnings=(_SWAPPED,))
        return stats

    def look_ahead(self) -> None:
        """Find the offset, and learn the echo path that the recording starts with."""
        default_ms = inspect.signature(EchoCanceller).parameters["max_delay_ms"].default
        self.alignment = find_alignment(
            self._mic,
            self._far,
            self._options.get("max_delay_ms", default_ms),
            lambda seconds: self._show("Finding the echo", seconds),
        )
        if self.alignment.echo_start_s is not None:
            self._warm_up(self.alignment.echo_start_s)

    def pieces(self, per_second: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Cancel from the start, and yield mic, far and output, aligned, as (frames, channels)."""
        for index, piece in enumerate(self._stream(self.canceller, per_second)):
            self._show("Cancelling", index / per_second)
            yield piece

    def _warm_up(self, echo_start_s: float) -> None:
        start_s = max(0, int(echo_start_s) - _MAX_RUN_UP_S)
        if seconds := self._best_warm_up_s(start_s, round(echo_start_s) - start_s):
            for _ in itertools.islice(self._stream(self.canceller, 1, start_s), seconds):
                pass
            self.canceller.rewind()

    def _best_warm_up_s(self, start_s: int, run_up_s: int) -> int:
        """Try several lengths, and none: a path learned after a change would spoil the start."""

        def echo_left(canceller: EchoCanceller) -> float:
            trial = itertools.islice(self._stream(canceller, 1, start_s), run_up_s + _TRIAL_S)
            energies = [np.square(out, dtype=np.float64).sum() + 1e-20 for _, _, out in trial]
            # The opening counts by itself too, or the burst at a later change would drown it.
            return float(sum(energies[: run_up_s + _OPENING_S]) * sum(energies))

        # Without the suppressor, less output can only mean less echo, never less voice.
        options: dict[str, Any] = self._options | {"suppress": False}
        learner = EchoCanceller(self._mic.sample_rate, far_channels=self._far.channels, **options)
        left = {0: echo_left(copy.deepcopy(learner))}
        lesson = itertools.islice(self._stream(learner, 1, start_s), run_up_s + max(_WARM_UPS_S))
        heard_s = 0
        for heard_s, _ in enumerate(lesson, 1):
            self._progress("Learning the echo path", heard_s, run_up_s + max(_WARM_UPS_S))
            if heard_s - run_up_s in _WARM_UPS_S:
                (warm := copy.deepcopy(learner)).rewind()
                left[heard_s] = echo_left(warm)
        if heard_s not in left:  # the recording ended first
            learner.rewind()
            left[heard_s] = echo_left(learner)
        return min(left, key=left.__getitem__)

    def _stream(
        self, canceller: EchoCanceller, per_second: int, start_s: int = 0
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        rate = self._mic.sample_rate
        skip = start_s * rate
        mic = Cursor(self._mic.blocks(), self._mic.channels, -skip)
        far = Cursor(self._far.blocks(rate), self._far.channels, self.alignment.offset - skip)

        def read(frames: int) -> tuple[np.ndarray, np.ndarray]:
            return (piece := mic.read(frames)), far.read_padded(len(piece))

        def process(inputs: tuple[np.ndarray, np.ndarray], frames: int) -> np.ndarray:
            # Past the end of the mic, silence flushes out what the canceller still holds.
            return canceller.process(padded(inputs[0], frames), padded(inputs[1], frames))

        # The inputs run `latency` ahead of the output, and are held here until it comes.
        mic_held, far_held = inputs = read(canceller.latency)
        process(inputs, canceller.latency)
        for index in itertools.count():
            frames = (index + 1) * rate // per_second - index * rate // per_second
            inputs = read(frames)
            mic_held = np.concatenate([mic_held, inputs[0]])
            far_held = np.concatenate([far_held, inputs[1]])
            frames = min(frames, len(mic_held))
            if not frames:
                return
            yield mic_held[:frames], far_held[:frames], process(inputs, frames)
            mic_held, far_held = mic_held[frames:], far_held[frames:]

    def _show(self, label: str, seconds: float) -> None:
        frames = self._mic.frames
        self._progress(label, seconds, frames and frames / self._mic.sample_rate)
