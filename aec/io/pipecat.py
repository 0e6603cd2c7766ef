"""Echo cancellation for a pipecat transport. It needs the `pipecat` extra.

The reference is tapped as the transport's output mixer. That is the one place that sees the audio
both as it will be played and before it is written, so it is never later than its echo. A mixer also
keeps the output running between utterances, so that all of them have the same delay.
"""

import asyncio
import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from aec.canceller import EchoCanceller

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
    from pipecat.frames.frames import FilterControlFrame, FilterEnableFrame, MixerControlFrame
    from pipecat.transports.base_transport import TransportParams
except ImportError as error:
    raise ImportError("the pipecat adapter needs pipecat: pip install pipecat-ai") from error

__all__ = ["with_echo_cancellation"]

Params = TypeVar("Params", bound=TransportParams)

# The queue is judged by its lowest level in each such stretch of mic audio.
_WINDOW_S = 0.5
# Two such levels this close mean that the queue is not draining.
_STEADY_S = 0.1
# A queue that never falls below this is longer than the transport's jitter calls for.
_MAX_STANDING_S = 0.06
# Even a little may put the reference behind its echo. It stays only while the echo is known to
# come this much later.
_SAFE_DELAY_MS = 5
_NEGLIGIBLE_S = 0.005
# With no client connected, a transport mixes as fast as it can and plays none of it.
_MAX_BACKLOG_S = 60
# With a mixer, a write is always under way. Cancelling the local transport closes its stream
# without waiting for that write, which crashes PortAudio.
_LAST_WRITE_S = 0.15


def with_echo_cancellation(params: Params, canceller: EchoCanceller) -> Params:
    """A copy of `params` whose transport cancels its own output from its input.

    An `audio_in_filter` that is already set runs after the canceller, and the sound of an
    `audio_out_mixer` is cancelled too. Use a canceller for one transport only.
    """
    if not isinstance(canceller, EchoCanceller):
        raise TypeError(f"canceller must be an aec.EchoCanceller, not {type(canceller).__name__}")
    if params.audio_out_channels != canceller.far_channels:
        raise ValueError(
            f"the transport plays {params.audio_out_channels} channel(s): "
            f"make the canceller with far_channels={params.audio_out_channels}"
        )
    _check_rate(params.audio_in_sample_rate or canceller.sample_rate, canceller)
    reference = _Reference(canceller)
    mixers = params.audio_out_mixer
    tap: BaseAudioMixer | Mapping[str | None, BaseAudioMixer]
    if isinstance(mixers, Mapping):
        tap = {**mixers, None: _Tap(reference, mixers.get(None))}
    else:
        tap = _Tap(reference, mixers)
    echo_filter = _Filter(reference, params.audio_in_channels, params.audio_in_filter)
    return params.model_copy(update={"audio_in_filter": echo_filter, "audio_out_mixer": tap})


class _Reference:
    """Feeds the canceller's far queue, and empties it of audio that no mic frame will claim.

    If the mic starts late or loses frames, that audio would stay queued and make the reference late
    for good. Dropping it is safe: it can only make the reference earlier.
    """

    def __init__(self, canceller: EchoCanceller) -> None:
        self.canceller = canceller
        self._queued_s = 0.0
        self._window_s = 0.0
        self._lowest_s = self._previous_lowest_s = math.inf

    def play(self, far: np.ndarray, sample_rate: int) -> None:
        if self._queued_s > _MAX_BACKLOG_S:
            self.clear()
        self.canceller.feed_far(far, sample_rate=sample_rate)
        self._queued_s += len(far) / sample_rate

    def cancel(self, mic: np.ndarray) -> np.ndarray:
        out = self.canceller.process(mic)
        seconds = len(mic) / self.canceller.sample_rate
        self._queued_s = max(0, self._queued_s - seconds)
        self._lowest_s = min(self._lowest_s, self._queued_s)
        self._window_s += seconds
        if self._window_s >= _WINDOW_S:
            steady = abs(self._lowest_s - self._previous_lowest_s) < _STEADY_S
            if steady and self._lowest_s > self._allowance_s():
                self.clear()
            self._previous_lowest_s, self._lowest_s, self._window_s = self._lowest_s, math.inf, 0
        return out

    def clear(self) -> None:
        self.canceller.clear_far()
        self.canceller.expect_delay_jump()
        self._queued_s = 0

    def _allowance_s(self) -> float:
        stats = self.canceller.stats
        safe = stats.converged and (stats.delay_ms or 0) >= _SAFE_DELAY_MS
        return _MAX_STANDING_S if safe else _NEGLIGIBLE_S


class _Filter(BaseAudioFilter):
    def __init__(self, reference: _Reference, channels: int, after: BaseAudioFilter | None) -> None:
        self._reference, self._channels, self._after = reference, channels, after
        self._enabled = True

    async def start(self, sample_rate: int) -> None:
        _check_rate(sample_rate, self._reference.canceller)
        if self._after:
            await self._after.start(sample_rate)

    async def stop(self) -> None:
        if self._after:
            await self._after.stop()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable
        if self._after:
            await self._after.process_frame(frame)

    async def filter(self, audio: bytes) -> bytes:
        # Also when switched off, so that the reference stays in step and the path stays learned.
        cleaned = self._reference.cancel(_samples(audio, self._channels))
        audio = cleaned.tobytes() if self._enabled else audio
        return await self._after.filter(audio) if self._after else audio


class _Tap(BaseAudioMixer):
    def __init__(self, reference: _Reference, before: BaseAudioMixer | None) -> None:
        self._reference, self._before = reference, before
        self._sample_rate = 0

    async def start(self, sample_rate: int) -> None:
        self._sample_rate = sample_rate
        if self._before:
            await self._before.start(sample_rate)

    async def stop(self) -> None:
        if self._before:
            await self._before.stop()
        await asyncio.sleep(_LAST_WRITE_S)

    async def process_frame(self, frame: MixerControlFrame) -> None:
        if self._before:
            await self._before.process_frame(frame)

    async def mix(self, audio: bytes) -> bytes:
        if self._before:
            audio = await self._before.mix(audio)
        far = _samples(audio, self._reference.canceller.far_channels)
        self._reference.play(far, self._sample_rate)
        return audio


def _samples(audio: bytes, channels: int) -> np.ndarray:
    return np.frombuffer(audio, np.int16).reshape(-1, channels)


def _check_rate(sample_rate: int, canceller: EchoCanceller) -> None:
    if sample_rate != canceller.sample_rate:
        raise ValueError(
            f"the transport records at {sample_rate} Hz and the canceller runs at "
            f"{canceller.sample_rate} Hz: make it with aec.EchoCanceller({sample_rate})"
        )
