"""Echo cancellation for a LiveKit `AgentSession`. It needs the `livekit` extra.

A session hands speech to its sink faster than real time. The adapter keeps a copy, and plays that
copy to the canceller at the microphone's pace, stopping and skipping where the sink does.
"""

import asyncio
import math
from typing import Any

import numpy as np
import soxr

from aec.canceller import EchoCanceller
from aec.io.playout import MAX_BACKLOG_S, Playout, WholeFrames

try:
    from livekit import rtc
    from livekit.agents import AgentSession
    from livekit.agents.voice import io
except ImportError as error:
    raise ImportError("the LiveKit adapter needs LiveKit: pip install livekit-agents") from error

__all__ = ["with_echo_cancellation"]

# The sink of a LiveKit room moves 50 ms chunks into a 200 ms queue. After a pause it stops at its
# next chunk, and discards the queue.
_ROOM_LABEL = "RoomIO"
_ROOM_CHUNK_S = 0.05
_ROOM_QUEUE_S = 0.2
# A mic frame this much overdue may mean lost frames, as when the user mutes or has yet to join.
_MIC_GAP_S = 0.25
# Of a frame's duration: a frame that follows sooner than this is part of a burst.
_BURST_FRACTION = 0.75
# The event loop's clock gives the playback position only to about one network packet.
_CLOCK_ERROR_S = 0.02


def with_echo_cancellation(session: AgentSession, canceller: EchoCanceller) -> None:
    """Make `session` cancel its own speech from its audio input.

    Call it straight after `await session.start(...)`. Use a canceller for one session only.
    """
    speech = _Speech(canceller)
    source, output = session.input.audio, session.output.audio
    if source is None or output is None:
        raise ValueError(
            f"the session has no audio {'input' if source is None else 'output'}: "
            "call with_echo_cancellation after `await session.start(...)`, with audio enabled"
        )
    sources, sinks = _chain(source, "source"), _chain(output, "next_in_chain")
    if any(isinstance(link, _CleanedInput) for link in sources):
        raise ValueError("the session already has echo cancellation")
    if sinks[-1].captured_playout_segments:
        session.output.audio = _Tap(output, speech)  # a swap at the tail would cut speech short
    else:
        # A greeting from `on_enter` already holds the head of the chain, so go in at the tail.
        session.output.replace_audio_tail(_Tap(sinks[-1], speech))
    session.input.audio = _CleanedInput(source, speech, _take_gain_control(sources[-1]))


def _chain(link: Any, attribute: str) -> list[Any]:
    return [link, *_chain(getattr(link, attribute), attribute)] if link else []


def _take_gain_control(source: Any) -> rtc.AudioProcessingModule | None:
    """Ahead of the canceller, LiveKit's gain control would look like a changing echo path.

    LiveKit has no public way to reach it. Without this attribute, it stays where it is.
    """
    gain_control = getattr(source, "_apm", None)
    if not isinstance(gain_control, rtc.AudioProcessingModule):
        return None
    source._apm = None
    return gain_control


def _now_s() -> float:
    return asyncio.get_running_loop().time()


class _Speech:
    """The speech that the sink has yet to play, tracked both by mic samples and by the clock.

    Counting samples is exact until the mic loses some. The clock then corrects the count.
    """

    def __init__(self, canceller: EchoCanceller) -> None:
        self.playout = Playout(canceller)
        self._playing = True
        self._left_s = 0.0
        self._left_at_s = 0.0

    def add(self, far: np.ndarray, sample_rate: int) -> None:
        self._left_s = self._left_by_clock_s() + len(far) / sample_rate
        self.playout.add(far, sample_rate)

    def skip(self, seconds: float = math.inf) -> None:
        self._left_s = max(0, self._left_by_clock_s() - seconds)
        self.playout.skip(seconds)

    def play(self) -> None:
        self._left_by_clock_s()
        self._playing, self.playout.playable_s = True, math.inf

    def pause(self, after_s: float = 0) -> None:
        self._left_by_clock_s()
        self._playing, self.playout.playable_s = False, after_s

    def finish(self) -> None:
        """The sink has nothing left to play."""
        self._left_s = 0
        if self.playout.queued_s > MAX_BACKLOG_S:
            self.playout.skip()

    def catch_up(self, next_frame: rtc.AudioFrame, age_s: float) -> None:
        """Drop what was played while the mic was off. `next_frame` arrived `age_s` ago."""
        played_s = self.playout.queued_s - self._left_by_clock_s()
        unrecorded_s = played_s - next_frame.duration - age_s
        if unrecorded_s > _CLOCK_ERROR_S:
            self.playout.skip_unrecorded(unrecorded_s, next_frame.num_channels)

    def _left_by_clock_s(self) -> float:
        now_s = _now_s()
        if self._playing:
            self._left_s = max(0, self._left_s - (now_s - self._left_at_s))
        self._left_at_s = now_s
        return self._left_s


class _Tap(io.AudioOutput):
    """Passes everything to the sink, and tells `speech` what the sink does with it."""

    def __init__(self, sink: io.AudioOutput, speech: _Speech) -> None:
        super().__init__(
            label="EchoReference",
            capabilities=io.AudioOutputCapabilities(pause=True),
            next_in_chain=sink,
        )
        assert self.next_in_chain
        self._sink: io.AudioOutput = self.next_in_chain
        self._speech = speech
        self._paused = False
        self._started = False
        # Positions in the current segment, which is LiveKit's term for one utterance.
        self._captured_s = 0.0
        self._resumes_at_s: float | None = None
        self._finished_segments = 0
        self.on("playback_finished", self._count_finished_segment)

    @property
    def sample_rate(self) -> int | None:
        return self._sink.sample_rate

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await super().capture_frame(frame)
        if not self._started:
            self._speech.pause()  # a LiveKit room's sink waits here until someone listens
        far, channels = _samples(frame), self._speech.playout.canceller.far_channels
        if frame.num_channels != channels:
            far = far.mean(axis=1, keepdims=True).astype(np.int16).repeat(channels, axis=1)
        self._speech.add(far.copy(), frame.sample_rate)
        self._captured_s += frame.duration
        await self._sink.capture_frame(frame)
        self._start()

    def flush(self) -> None:
        super().flush()
        self._sink.flush()

    def clear_buffer(self) -> None:
        self._speech.skip()
        self._sink.clear_buffer()

    def pause(self) -> None:
        if self.can_pause and not self._paused:
            self._paused = True
            self._speech.pause(self._pause_delay_s())
        super().pause()

    def resume(self) -> None:
        if self._resumes_at_s is not None:
            self._speech.skip(max(0, self._resumes_at_s - self._position_s()))
        self._paused, self._resumes_at_s = False, None
        if self._started:
            self._speech.play()
        super().resume()

    def on_playback_started(self, *, created_at: float) -> None:
        self._start()
        super().on_playback_started(created_at=created_at)

    def on_playback_progressed(self, *, started_at: float, offset: float, duration: float) -> None:
        if self._paused and self._is_room_sink():  # the sink has just discarded its queue
            self._speech.pause(after_s=offset + duration - self._position_s())
            self._resumes_at_s = min(offset + duration + _ROOM_QUEUE_S, self._captured_s)
        super().on_playback_progressed(started_at=started_at, offset=offset, duration=duration)

    def on_playback_finished(self, **event: Any) -> None:
        if self.captured_playout_segments - self._finished_segments <= 1:  # none is waiting
            self._started, self._captured_s, self._resumes_at_s = False, 0, None
            self._speech.finish()
        super().on_playback_finished(**event)

    def _count_finished_segment(self, _: object) -> None:
        self._finished_segments += 1

    def _start(self) -> None:
        if not self._started:
            self._started = True
            if not self._paused:
                self._speech.play()

    def _position_s(self) -> float:
        return self._captured_s - self._speech.playout.queued_s

    def _is_room_sink(self) -> bool:
        return _chain(self._sink, "next_in_chain")[-1].label == _ROOM_LABEL

    def _pause_delay_s(self) -> float:
        """How long the sink goes on playing after it is told to pause."""
        if not (self._started and self._is_room_sink()):
            return 0
        left_s = self._speech.playout.queued_s
        return left_s if left_s <= _ROOM_QUEUE_S + _ROOM_CHUNK_S else _ROOM_CHUNK_S


class _CleanedInput(io.AudioInput):
    """Gives the frames of `source` without their echo, in the same format."""

    def __init__(
        self, source: io.AudioInput, speech: _Speech, gain_control: rtc.AudioProcessingModule | None
    ) -> None:
        super().__init__(label="EchoCanceller", source=source)
        self._speech, self._gain_control = speech, gain_control
        self._converter: _Converter | None = None
        self._last_frame_at_s = _now_s()
        self._reattached = False
        self._after_gap = False
        self._read_ahead: asyncio.Future[rtc.AudioFrame] | None = None

    def on_attached(self) -> None:
        self._reattached = True
        super().on_attached()

    async def __anext__(self) -> rtc.AudioFrame:
        read_ahead, self._read_ahead = self._read_ahead, None
        frame = await (read_ahead or super().__anext__())
        if not frame.samples_per_channel:
            return frame
        await self._check_for_gap(frame)
        shape = frame.sample_rate, frame.num_channels
        if self._converter is None or self._converter.shape != shape:
            self._converter = _Converter(self._speech.playout, *shape)
        out = self._converter.cancel(_samples(frame))
        cleaned = rtc.AudioFrame(out.tobytes(), *shape, len(out), userdata=frame.userdata)
        # It takes whole 10 ms only. Audio from before the user connected may come in any length.
        if self._gain_control and not len(out) % (frame.sample_rate // 100):
            self._gain_control.process_stream(cleaned)
        return cleaned

    async def _check_for_gap(self, frame: rtc.AudioFrame) -> None:
        arrived_s = _now_s()
        self._after_gap |= arrived_s - self._last_frame_at_s > frame.duration + _MIC_GAP_S
        self._last_frame_at_s = arrived_s
        # Frames that were delayed, not lost, follow in a burst. So measure the loss only at a
        # frame that no other follows at once. If the input was switched off, loss is certain.
        if self._reattached or (self._after_gap and not await self._another_follows(frame)):
            self._speech.catch_up(frame, age_s=_now_s() - arrived_s)
            self._reattached = self._after_gap = False

    async def _another_follows(self, frame: rtc.AudioFrame) -> bool:
        self._read_ahead = task = asyncio.ensure_future(super().__anext__())
        # If the session closes first, nobody awaits it, and asyncio would log the input's end.
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([task], timeout=_BURST_FRACTION * frame.duration)
        return task.done()


class _Converter:
    """Takes mic frames of one format to the canceller's rate and back, keeping their lengths."""

    def __init__(self, playout: Playout, sample_rate: int, channels: int) -> None:
        self.shape = sample_rate, channels
        self._playout, self._frames = playout, WholeFrames(playout.canceller)
        rates = sample_rate, playout.canceller.sample_rate
        # Of soxr's filtering qualities, this one holds the least audio back.
        self._resamplers = [
            soxr.ResampleStream(*pair, channels, "int16", "LQ")
            for pair in (rates, rates[::-1])
            if pair[0] != pair[1]
        ]
        self._ready = np.zeros((0, channels), np.int16)

    def cancel(self, mic: np.ndarray) -> np.ndarray:
        count = len(mic)
        if self._resamplers:
            mic = self._resamplers[0].resample_chunk(mic)
        mic = self._frames.cut(mic)
        out = self._playout.cancel(mic) if len(mic) else mic
        if self._resamplers:
            out = self._resamplers[1].resample_chunk(out)
        # Silence fills in for what is held back. That happens in the first frames only.
        missing = max(0, count - len(self._ready) - len(out))
        ready = np.concatenate([np.zeros((missing, out.shape[1]), np.int16), self._ready, out])
        self._ready = ready[count:]
        return ready[:count]


def _samples(frame: rtc.AudioFrame) -> np.ndarray:
    count = frame.samples_per_channel * frame.num_channels
    return np.frombuffer(frame.data, np.int16, count).reshape(-1, frame.num_channels)
