"""Echo cancellation for a pipecat transport. It needs the `pipecat` extra.

The far end is copied by the transport's output mixer. That is the one place that sees the audio
both as it will be played and before it is written, so it is never later than its echo. A mixer also
keeps the output running between utterances, so that all of them have the same delay.
"""

import asyncio
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from aec.canceller import EchoCanceller
from aec.io.bypass import Bypass
from aec.io.playout import MAX_BACKLOG_S, Playout, WholeFrames

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
    from pipecat.frames.frames import FilterControlFrame, FilterEnableFrame, MixerControlFrame
    from pipecat.transports.base_transport import TransportParams
except ImportError as error:
    raise ImportError("the pipecat adapter needs pipecat: pip install pipecat-ai") from error

__all__ = ["with_echo_cancellation"]

Params = TypeVar("Params", bound=TransportParams)

# The far queue's backlog is its minimum length over this much mic audio, which spans many packets.
_WINDOW_S = 0.5
# If the backlogs of two windows differ by less than this, the queue is not draining.
_STEADY_S = 0.05
# A longer backlog is more than a transport's jitter needs: one 40 ms chunk and one 20 ms packet.
_MAX_STEADY_BACKLOG_S = 0.06
# On a sound card, any backlog can make the far end later than its echo. So a backlog over
# _NEGLIGIBLE_S is kept only while the measured echo delay is at least _SAFE_DELAY_MS.
_SAFE_DELAY_MS = 5
_NEGLIGIBLE_S = 0.005
# A network's echo is late enough to keep one packet queued, in case a mic packet is early.
_NETWORK_CUSHION_S = 0.02
# With no client, a write returns at once. The mixer then limits itself to this times real time,
# which never slows a transport that is playing.
_IDLE_SPEED = 2
# A mixer keeps the LiveKit transport's queue full, so its length is added to every reply.
_LIVEKIT_QUEUE_MS = 100
# The SIP transport writes its next chunk when this much is left: its AUDIO_OUT_BUFFER_SECS.
_SIP_BUFFER_S = 0.08
# With a mixer, a write is always under way. Cancelling the local transport closes its stream
# without waiting for that write, which crashes PortAudio.
_LAST_WRITE_S = 0.15


def with_echo_cancellation(params: Params, canceller: EchoCanceller) -> Params:
    """A copy of `params` whose transport cancels its own output from its input.

    An `audio_in_filter` that is already set runs after the canceller, and the sound of an
    `audio_out_mixer` is cancelled too. Use a canceller for one transport only.
    """
    changes: dict[str, Any] = {}
    buffer_s = None
    if hasattr(params, "audio_out_queue_size_ms"):  # LiveKit
        queue_ms = min(params.audio_out_queue_size_ms, _LIVEKIT_QUEUE_MS)
        changes["audio_out_queue_size_ms"], buffer_s = queue_ms, queue_ms / 1000
    elif hasattr(params, "serializer"):  # a websocket, which keeps its client one chunk ahead
        buffer_s = params.audio_out_10ms_chunks / 100
    elif hasattr(params, "trunk"):  # SIP
        buffer_s = _SIP_BUFFER_S + params.audio_out_10ms_chunks / 100
    reference = _Reference(canceller, buffer_s)
    _check_formats(params, canceller)
    changes["audio_in_filter"] = _Filter(
        reference, params.audio_in_channels, params.audio_in_filter
    )
    mixers = params.audio_out_mixer
    if isinstance(mixers, Mapping):
        changes["audio_out_mixer"] = {**mixers, None: _Tap(reference, mixers.get(None))}
    else:
        changes["audio_out_mixer"] = _Tap(reference, mixers)
    return params.model_copy(update=changes)


class _Reference:
    """Keeps the far queue in step with the mic, by dropping audio whose echo is not recorded.

    If the mic loses frames or the player discards some, that audio would stay queued and make the
    far end late from then on. Dropping it is safe: it can only make the far end earlier.

    Args:
        buffer_s: For a network transport, how far it writes ahead of what is being played.
    """

    def __init__(self, canceller: EchoCanceller, buffer_s: float | None) -> None:
        self.canceller = canceller
        self._playout = Playout(canceller)
        self._buffer_s = buffer_s
        self._cushion_s = 0.0 if buffer_s is None else _NETWORK_CUSHION_S
        self._played_by_s = -math.inf  # when all that has been written will have been played
        self._mic_running = False
        self._window_s = 0.0
        self._lowest_s = self._previous_lowest_s = math.inf

    @property
    def idle(self) -> bool:
        """True if the mic has stopped or fallen behind, as when no client is connected."""
        return not self._mic_running or self._playout.queued_s > MAX_BACKLOG_S / 2

    def play(self, far: np.ndarray, sample_rate: int, now_s: float) -> None:
        playout = self._playout
        if playout.queued_s > MAX_BACKLOG_S:
            self._mic_running = False
        if not self._mic_running:
            playout.skip(playout.queued_s - self._cushion_s)
        elif playout.underrun and not playout.queued_s:
            cushion = np.zeros((round(self._cushion_s * sample_rate), far.shape[1]), far.dtype)
            playout.add(cushion, sample_rate)
        playout.add(far, sample_rate)
        if self._buffer_s is not None:
            self._follow_buffer(self._buffer_s, len(far) / sample_rate, now_s)

    def _follow_buffer(self, buffer_s: float, chunk_s: float, now_s: float) -> None:
        """Skip what the transport discarded from its buffer at an interruption.

        A mixer gets no event for that. But the buffer is refilled at once, so more audio is written
        than it can hold. If the far queue is shorter than this excess, nothing was discarded: the
        transport is simply running faster than real time.
        """
        self._played_by_s = max(self._played_by_s, now_s)
        discarded_s = self._played_by_s - now_s - buffer_s
        if not self._mic_running:
            self._played_by_s -= max(0, discarded_s)
        elif _NEGLIGIBLE_S < discarded_s <= self._playout.queued_s:
            self._playout.skip(discarded_s)
            self._played_by_s -= discarded_s
        self._played_by_s += chunk_s

    def cancel(self, mic: np.ndarray) -> np.ndarray:
        self._mic_running = True
        out = self._playout.cancel(mic)
        self._lowest_s = min(self._lowest_s, self._playout.queued_s)
        self._window_s += len(mic) / self.canceller.sample_rate
        if self._window_s >= _WINDOW_S:
            low_s, high_s = sorted([self._lowest_s, self._previous_lowest_s])
            if high_s - low_s < _STEADY_S and low_s > self._max_backlog_s():
                self._playout.skip(low_s - self._cushion_s)
                self._lowest_s = math.inf
            self._previous_lowest_s, self._lowest_s, self._window_s = self._lowest_s, math.inf, 0
        return out

    def _max_backlog_s(self) -> float:
        if self._buffer_s is not None:
            return self._cushion_s + _MAX_STEADY_BACKLOG_S
        stats = self.canceller.stats
        safe = stats.converged and (stats.delay_ms or 0) >= _SAFE_DELAY_MS
        return _MAX_STEADY_BACKLOG_S if safe else _NEGLIGIBLE_S


class _Filter(BaseAudioFilter):
    """Cancels the echo in the transport's input, and then runs the application's filter."""

    def __init__(self, reference: _Reference, channels: int, after: BaseAudioFilter | None) -> None:
        self._reference, self._channels, self._after = reference, channels, after
        self._frames = WholeFrames(reference.canceller)
        self._enabled = True
        self._bypass = Bypass(reference.canceller.sample_rate)
        # The raw mic gets the canceller's latency too, or a switch would skip or repeat that much.
        self._delayed_mic = np.zeros((reference.canceller.latency, channels), np.int16)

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
        mic = self._frames.cut(_samples(audio, self._channels))
        if not len(mic):
            return b""  # pipecat skips such a frame
        # Also when switched off, so that the far end stays in step and the filter keeps adapting.
        cleaned = self._reference.cancel(mic)
        raw, self._delayed_mic = np.split(np.concatenate([self._delayed_mic, mic]), [len(mic)])
        audio = self._bypass.mix(raw, cleaned, cancelling=self._enabled).tobytes()
        return await self._after.filter(audio) if self._after else audio


class _Tap(BaseAudioMixer):
    """Runs the application's mixer, and copies the transport's output as the far end."""

    def __init__(self, reference: _Reference, before: BaseAudioMixer | None) -> None:
        self._reference, self._before = reference, before
        self._sample_rate = 0
        self._mixed_at_s = -math.inf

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
        now = asyncio.get_running_loop().time
        if self._reference.idle:
            spacing_s = len(far) / self._sample_rate / _IDLE_SPEED
            await asyncio.sleep(max(0, self._mixed_at_s + spacing_s - now()))
        self._mixed_at_s = now()
        self._reference.play(far, self._sample_rate, self._mixed_at_s)
        return audio


def _samples(audio: bytes, channels: int) -> np.ndarray:
    return np.frombuffer(audio, np.int16).reshape(-1, channels)


def _check_formats(params: TransportParams, canceller: EchoCanceller) -> None:
    if params.audio_out_channels != canceller.far_channels:
        raise ValueError(
            f"the transport plays {params.audio_out_channels} channel(s): "
            f"make the canceller with far_channels={params.audio_out_channels}"
        )
    if getattr(params, "audio_out_skip_pacing", False):
        raise ValueError(
            "with audio_out_skip_pacing it cannot be known when the audio plays: turn it off"
        )
    _check_rate(params.audio_in_sample_rate or canceller.sample_rate, canceller)


def _check_rate(sample_rate: int, canceller: EchoCanceller) -> None:
    if sample_rate != canceller.sample_rate:
        raise ValueError(
            f"the transport records at {sample_rate} Hz and the canceller runs at "
            f"{canceller.sample_rate} Hz: make it with aec.EchoCanceller({sample_rate})"
        )
