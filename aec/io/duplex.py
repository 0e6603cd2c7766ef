"""A loudspeaker and a microphone on one stream, with the echo cancelled between them.

Three threads take part. The device's callback only copies samples. A worker runs the canceller and
puts frames in a backlog. The caller takes them from there, and so can be slow without harm.
"""

import atexit
import math
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from threading import Thread
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from aec import limits
from aec.audio import Audio, like, to_float
from aec.canceller import EchoCanceller
from aec.checks import checked_number
from aec.io.devices import Route, find_device, find_route, native_messages_hidden
from aec.io.latency import LatencyCompensator, Signals, in_frames
from aec.io.notifier import Notifier
from aec.io.playback import Playback
from aec.io.streams import BLOCK_S, Block, DuplexStream
from aec.stages.far_queue import MAX_FEED_RATE
from aec.stages.resampler import Resampler
from aec.stats import Stats

_MAX_FRAME_MS = 1000
_MAX_BACKLOG_S = 600
_DTYPES = ("int16", "int32", "float32", "float64")


class Frame(NamedTuple):
    """One frame of all three signals, and the canceller's stats just after it."""

    signals: Signals
    stats: Stats


class Duplex:
    """Plays audio on a loudspeaker, and yields the microphone without its echo.

    Use it in a `with` or `async with` block, and iterate over it with `for` or `async for`.
    `play`, `interrupt` and `stop` return at once, and any thread may call them.

    Args:
        sample_rate: Of the frames that it yields. If the devices refuse it, audio is converted.
        input_device, output_device: An index or part of a name, as `aec devices` lists them.
            By default, the system's default devices.
        canceller: One that was loaded or used before, in place of `sample_rate` and `options`.
        dtype: Makes each frame a NumPy array of this type. By default it is bytes of int16.
        frame_ms: The length of each frame.
        latency_ms: The devices' buffering. Less makes `interrupt` audible sooner, and dropouts
            more likely.
        max_backlog_s: How much audio is kept for a slow consumer. Older frames are dropped.
        **options: Those of `EchoCanceller`.

    Attributes:
        canceller: Its `strength`, `denoise` and `agc` can be set at any time. Use the rest of it,
            such as `save`, only outside the `with` block.
    """

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        input_device: str | int | None = None,
        output_device: str | int | None = None,
        canceller: EchoCanceller | None = None,
        dtype: DTypeLike | None = None,
        frame_ms: float = 10,
        latency_ms: float = limits.DEFAULT_LATENCY_MS,
        max_backlog_s: float = 10,
        **options: Any,
    ) -> None:
        frame_ms = checked_number(frame_ms, "frame_ms", float, 1, _MAX_FRAME_MS)
        latency_ms = checked_number(
            latency_ms, "latency_ms", float, limits.MIN_LATENCY_MS, limits.MAX_LATENCY_MS
        )
        max_backlog_s = checked_number(max_backlog_s, "max_backlog_s", float, 0.01, _MAX_BACKLOG_S)
        self._frame_form = _frame_form(dtype)
        self.canceller = _checked_canceller(canceller, sample_rate, options)
        route = _find_route(input_device, output_device, self.canceller)
        self._playback = Playback(route.sample_rate, self.canceller.far_channels)
        self._stream = DuplexStream(route, self._playback.take, latency_ms, max_backlog_s)
        self._frame_samples = round(frame_ms * self.sample_rate / 1000)
        self._max_backlog = math.ceil(max_backlog_s * 1000 / frame_ms)
        self._backlog: deque[Frame] = deque()
        self._dropped_samples = 0
        self._latest_stats = self.canceller.stats
        self._yielded_stats: Stats | None = None
        self._progress = Notifier()
        self._worker: Thread | None = None
        self._cancelled_samples = 0
        self._stop_at_sample = math.inf  # for a recording of an exact length
        self._stopping = self._ended = False
        self._failure: Exception | None = None

    @property
    def sample_rate(self) -> int:
        return self.canceller.sample_rate

    @property
    def stats(self) -> Stats:
        """Those of the frame that was yielded last. Until one has been, those of the present."""
        return self._yielded_stats or self._latest_stats

    @property
    def playing(self) -> bool:
        """Whether any audio has yet to leave the loudspeaker, from the queue or from the device."""
        return not self._ended and self._playback.idle_s < self._stream.output_latency_s + BLOCK_S

    @property
    def queued_s(self) -> float:
        """How much audio has yet to go to the device."""
        return self._playback.queued_s

    @property
    def dropouts(self) -> int:
        """How often the devices have lost audio."""
        return self._stream.dropouts

    @property
    def dropped_s(self) -> float:
        """How much of the microphone was dropped because it was not read in time."""
        return self._dropped_samples / self.sample_rate

    def play(self, audio: Audio, sample_rate: int | None = None, *, reply: object = None) -> None:
        """Queue `audio` to play after what is queued already.

        Args:
            audio: In any form that `EchoCanceller` takes, and of any length.
            sample_rate: Of `audio`; by default that of the frames.
            reply: Any identifier of the reply that it is a part of. Parts that arrive after their
                reply was interrupted are then dropped. Without it, a new reply starts after
                `interrupt`, after `wait`, or when nothing has been queued for half a second.
        """
        rate = self.sample_rate if sample_rate is None else sample_rate
        rate = checked_number(rate, "sample_rate", int, limits.MIN_SAMPLE_RATE, MAX_FEED_RATE)
        channels = self.canceller.far_channels
        samples = to_float(audio, "audio", channels)
        if samples.shape[1] not in (1, channels):
            raise ValueError(
                f"audio must have {channels} channel(s) on its last axis, as far_channels says, "
                f"but its shape is {samples.shape}"
            )
        self._raise_failure()
        self._playback.add(np.broadcast_to(samples, (len(samples), channels)), rate, reply)

    def interrupt(self) -> float:
        """Fade out within 10 ms, and drop what is queued.

        Returns the seconds of the latest reply that are heard. They include what is in the device's
        buffer, which cannot be taken back. Further calls return 0 until more is played.
        """
        return self._playback.interrupt()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until the loudspeaker has played everything. Returns False if the time ran out."""
        self._require_started()
        if finished := self._progress.wait_for(lambda: not self.playing, timeout_s):
            self._end_reply()
        return finished

    async def wait_async(self) -> None:
        """`wait`, for asyncio."""
        self._require_started()
        await self._progress.wait_for_async(lambda: not self.playing)
        self._end_reply()

    def stop(self) -> None:
        """End the stream. Iteration ends after the frames that have been recorded."""
        self._stopping = True
        self._stream.cancel_read()

    def __enter__(self) -> Self:
        if self._worker:
            raise ValueError("a Duplex runs only once: make another with canceller=audio.canceller")
        with native_messages_hidden():
            self._stream.open()
        self._worker = Thread(target=self._work, name="aec.Duplex", daemon=True)
        self._worker.start()
        atexit.register(self.__exit__)  # must close the stream before sounddevice ends PortAudio
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        if self._worker:
            self._worker.join()
        atexit.unregister(self.__exit__)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.stop()
        try:
            await self._progress.wait_for_async(lambda: self._ended)
        finally:
            self.__exit__()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if frame := self._next_frame():
            return self._formatted(frame)
        self._raise_failure()
        raise StopIteration

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        self._require_started()
        await self._progress.wait_for_async(self._can_read)
        try:
            return next(self)
        except StopIteration:
            raise StopAsyncIteration from None

    # In the caller's thread

    def _next_frame(self) -> Frame | None:
        """None once the stream has ended or failed, and all its frames have been read."""
        self._require_started()
        while not self._ended or self._backlog:
            self._progress.wait_for(self._can_read)
            with suppress(IndexError):
                frame = self._backlog.popleft()
                self._yielded_stats = frame.stats
                return frame
        return None

    def _can_read(self) -> bool:
        return self._ended or bool(self._backlog)

    def _formatted(self, frame: Frame) -> Any:
        out = frame.signals.out
        if missing := self._frame_samples - len(out):  # only in the last frame
            out = np.pad(out, [(0, missing), (0, 0)])
        return like(out, self._frame_form)

    def _end_reply(self) -> None:
        self._raise_failure()
        self._playback.end_reply()

    def _require_started(self) -> None:
        if not self._worker:
            raise ValueError("the devices are not open: use `with aec.Duplex(...) as audio:`")

    def _raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    # In the worker's thread

    def _work(self) -> None:
        try:
            with closing(self._cleaned_chunks()) as chunks:
                for signals in in_frames(chunks, self._frame_samples):
                    self._publish(Frame(signals, self.canceller.stats))
        except Exception as error:
            self._failure = error
        finally:
            self._ended = True
            self._progress.notify()

    def _publish(self, frame: Frame) -> None:
        if len(self._backlog) >= self._max_backlog:
            with suppress(IndexError):  # the caller has just caught up
                self._dropped_samples += len(self._backlog.popleft().signals.out)
        self._backlog.append(frame)
        self._latest_stats = frame.stats
        self._progress.notify()

    def _cleaned_chunks(self) -> Generator[Signals, None, None]:
        compensator = LatencyCompensator(self.canceller, mic_channels=1)
        with closing(self._recorded_blocks()) as recorded:
            for block in _resampled(recorded, self._stream.route.sample_rate, self.sample_rate):
                wanted = self._stop_at_sample - self._cancelled_samples
                count = max(0, math.ceil(min(len(block.mic), wanted)))
                if count and block.after_dropout:
                    self.canceller.expect_delay_jump()
                self._cancelled_samples += count
                yield compensator.process(block.mic[:count], block.far[:count])
                if count >= wanted:
                    break
        yield compensator.flush()

    def _recorded_blocks(self) -> Generator[Block, None, None]:
        """All that the device records, up to `stop` or to a failure of the device."""
        with closing(self._stream):
            try:
                while not self._stopping:
                    yield self._stream.read()
            except InterruptedError:
                pass
            except OSError as error:
                self._failure = error
        yield from self._stream.unread()


def _resampled(blocks: Iterator[Block], from_rate: int, to_rate: int) -> Iterator[Block]:
    """Both signals go through one filter, so the echo path between them stays the same."""
    if from_rate == to_rate:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        both = np.hstack([block.mic, block.far])
        resampler = resampler or Resampler(from_rate, to_rate, both.shape[1])
        both = resampler.convert(both)
        final = both[: len(both) - resampler.drafts]
        yield block._replace(mic=final[:, :1], far=final[:, 1:])


def _frame_form(dtype: DTypeLike | None) -> Audio:
    """An empty frame of the kind that the caller wants."""
    if dtype is None or dtype is bytes:
        return b""
    with suppress(TypeError):
        if np.dtype(dtype).name in _DTYPES:
            return np.zeros(0, dtype)
    raise ValueError(f"dtype must be {', '.join(_DTYPES)}, or None for bytes, not {dtype!r}")


def _checked_canceller(
    canceller: EchoCanceller | None, sample_rate: int | None, options: dict[str, Any]
) -> EchoCanceller:
    if canceller is None:
        if sample_rate is None:
            raise TypeError("Duplex needs a sample_rate, such as Duplex(16000), or a canceller")
        canceller = EchoCanceller(sample_rate, **options)
    elif not isinstance(canceller, EchoCanceller):
        raise TypeError(f"canceller must be an aec.EchoCanceller, not {type(canceller).__name__}")
    elif options:
        raise ValueError(f"the canceller has its own options, so leave out {', '.join(options)}")
    elif sample_rate not in (None, canceller.sample_rate):
        raise ValueError(
            f"the canceller runs at {canceller.sample_rate} Hz, not {sample_rate}: "
            "leave out sample_rate"
        )
    try:  # an empty chunk changes nothing, but its shape is checked
        canceller.process(np.zeros((0, 1)), np.zeros((0, canceller.far_channels)))
    except ValueError:
        raise ValueError("Duplex records one microphone, but the canceller has several") from None
    return canceller


def _find_route(
    input_device: str | int | None, output_device: str | int | None, canceller: EchoCanceller
) -> Route:
    mic, speaker = find_device(input_device, "input"), find_device(output_device, "output")
    route = find_route(mic, speaker, canceller.sample_rate, canceller.far_channels)
    if route.speaker_channels < canceller.far_channels:
        raise ValueError(
            f"output {speaker} cannot play {canceller.far_channels} channels: "
            "lower far_channels, or choose another from `aec devices`"
        )
    return route
