"""PortAudio streams whose callbacks only copy samples, and whose failures reach the caller."""

import atexit
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from queue import Empty, SimpleQueue
from threading import Thread
from time import perf_counter, sleep
from typing import Any, NamedTuple

import numpy as np

from aec.io.devices import (
    Device,
    Route,
    accepted_channels,
    find_device,
    find_route,
    host_settings,
    native_messages_hidden,
    portaudio,
)
from aec.io.ring import Ring
from aec.limits import DEFAULT_LATENCY_MS

_BLOCKS_PER_S = 100
BLOCK_S = 1 / _BLOCKS_PER_S
_MIN_UNREAD_S = 10  # recorded blocks are always kept this long for a reader that has stalled
# On some hosts a lost device just stops calling back. Bluetooth can take 2 s to wake.
_SILENT_DEVICE_S = 4.0
_CLOSE_TIMEOUT_S = 2.0  # several times the longest buffering that can be asked for
# On PulseAudio, PortAudio now and then ends a healthy stream as it starts or after an underrun.
_MAX_OPENINGS = 4
_PLAYER_LATENCY_S = 0.04  # low, because a talker hears their own voice through it
_VANISHED = "stopped responding: reconnect it, or choose another from `aec devices`"


class Block(NamedTuple):
    """What one callback recorded and played, both (n, channels)."""

    mic: np.ndarray
    far: np.ndarray
    after_dropout: bool


class DuplexStream:
    """Plays what `source(count)` returns, and gives each block beside what the mic recorded.

    Attributes:
        samples: How many have been exchanged with the devices.
        output_latency_s: From the callback to the loudspeaker, as PortAudio estimates it.
    """

    def __init__(
        self,
        route: Route,
        source: Callable[[int], np.ndarray],
        latency_ms: float = DEFAULT_LATENCY_MS,
        max_unread_s: float = 0,
    ) -> None:
        self.route = route
        self.samples = 0
        self.dropouts = 0
        self.output_latency_s = latency_ms / 1000
        self.worst_callback_ms = 0.0
        self._source, self._latency_ms = source, latency_ms
        self._max_unread_blocks = max(max_unread_s, _MIN_UNREAD_S) * _BLOCKS_PER_S
        # None says that the host has ended the stream.
        self._captured: SimpleQueue[Block | OSError | None] = SimpleQueue()
        self._stream = ExitStack()
        self._in_dropout = True
        self._last_callback_s = math.inf

    def open(self) -> None:
        # Hosts report dropouts while their buffers first fill. Those are not counted.
        route, self._in_dropout = self.route, True
        running = _running(
            portaudio().Stream,
            f"input {route.mic} with output {route.speaker}",
            device=(route.mic.index, route.speaker.index),
            channels=(route.mic_channels, route.speaker_channels),
            samplerate=route.sample_rate,
            blocksize=route.sample_rate // _BLOCKS_PER_S,
            latency=self._latency_ms / 1000,
            callback=self._exchange,
            finished_callback=lambda: self._captured.put(None),
            **host_settings(route.speaker),
        )
        _, self.output_latency_s = self._stream.enter_context(running).latency

    def close(self) -> None:
        self._stream.close()

    def cancel_read(self) -> None:
        """Make a `read` raise InterruptedError in place of waiting. Safe in a signal handler."""
        self._captured.put(InterruptedError())

    def read(self) -> Block:
        """Wait for the next block. A failure is raised only after all blocks before it."""
        for attempt in range(_MAX_OPENINGS):
            try:
                if attempt:
                    self.close()
                    self.dropouts += self.samples > 0 and attempt == 1
                    self.open()
                item = self._captured.get(timeout=_SILENT_DEVICE_S)
            except (Empty, OSError):
                break
            if isinstance(item, OSError):
                raise item
            if item:
                return item._replace(after_dropout=True) if attempt else item
        raise OSError(f"input {self.route.mic} or output {self.route.speaker} {_VANISHED}")

    def unread(self) -> Iterator[Block]:
        """The blocks that are left once the stream has closed."""
        for _ in range(self._captured.qsize()):
            if isinstance(item := self._captured.get(), Block):
                yield item

    def _exchange(self, mic: np.ndarray, out: np.ndarray, count: int, _: Any, status: Any) -> None:
        started_s = perf_counter()
        try:
            far = self._source(count)
            _spread(far, out)
            overflow = self._captured.qsize() >= self._max_unread_blocks
            dropout = bool(status) or overflow or self._missed_deadline(started_s)
            self.dropouts += dropout and not self._in_dropout
            self._in_dropout, self._last_callback_s = dropout, started_s
            self.samples += count
            if not overflow:
                self._captured.put(Block(mic[:, :1].copy(), far, dropout))
        except Exception as error:
            out.fill(0)
            self._captured.put(OSError(f"the audio callback failed: {error!r}"))
            raise portaudio().CallbackAbort from error
        self.worst_callback_ms = max(self.worst_callback_ms, 1000 * (perf_counter() - started_s))

    def _missed_deadline(self, now_s: float) -> bool:
        """WASAPI never reports a dropout. But a callback later than the buffering implies one."""
        waited_s = now_s - self._last_callback_s
        return self.route.speaker.is_wasapi and waited_s > self.output_latency_s + BLOCK_S


class Player:
    """Plays what is written to `queue` on a device of its own, once `prebuffer_s` has built up."""

    def __init__(self, device: Device, sample_rate: int, prebuffer_s: float) -> None:
        self._device = device
        self._sample_rate = sample_rate
        self._channels = accepted_channels(device, "output", sample_rate, 1)
        if not self._channels:
            raise OSError(
                f"output {device} is busy or refuses {sample_rate} Hz: "
                f"try --rate {device.default_rate}, or another from `aec devices`"
            )
        self._prebuffer = round(prebuffer_s * sample_rate)
        # The two clocks differ. A full ring drops audio and an empty one prebuffers again,
        # so the lag stays bounded.
        self.queue = Ring(4 * self._prebuffer, 1)
        self._flowing = False
        self._stream = ExitStack()
        self._ended = False
        self._openings = 0  # since audio last flowed
        self._failure: Exception | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._stream:
            self._open()
            yield

    def check(self) -> None:
        """Call now and then. Raises a failure, and opens a stream that the host has ended again."""
        if self._failure:
            raise OSError(f"the audio callback failed: {self._failure!r}")
        if self._ended:
            if self._openings >= _MAX_OPENINGS:
                raise OSError(f"output {self._device} {_VANISHED}")
            self._stream.close()
            self._open()

    def _open(self) -> None:
        self._ended = False
        self._openings += 1
        stream = _running(
            portaudio().OutputStream,
            f"output {self._device}",
            device=self._device.index,
            channels=self._channels,
            samplerate=self._sample_rate,
            latency=_PLAYER_LATENCY_S,
            callback=self._fill,
            finished_callback=lambda: setattr(self, "_ended", True),
            **host_settings(self._device),
        )
        self._stream.enter_context(stream)

    def _fill(self, out: np.ndarray, count: int, *_: Any) -> None:
        out.fill(0)
        try:
            self._flowing = len(self.queue) >= (1 if self._flowing else self._prebuffer)
            if self._flowing:
                _spread(self.queue.read(count), out)
                self._openings = 0
        except Exception as error:
            self._failure = error
            raise portaudio().CallbackAbort from error


def play(samples: np.ndarray, sample_rate: int, device: Device) -> None:
    """Play mono `samples` to their end, with no microphone open."""
    samples = np.pad(samples, (0, sample_rate // 4))[:, None]  # pushes the end out of the device
    seconds = len(samples) / sample_rate
    player = Player(device, sample_rate, seconds)
    player.queue.write(samples)
    with native_messages_hidden(), player.running():
        deadline = perf_counter() + seconds + _SILENT_DEVICE_S
        while len(player.queue) and perf_counter() < deadline:
            player.check()
            sleep(BLOCK_S)


def play_and_record(
    far: np.ndarray,
    sample_rate: int,
    *,
    input_device: str | int | None = None,
    output_device: str | int | None = None,
) -> tuple[np.ndarray, int]:
    """Play mono `far`; return the mic, of the same rate and length, and the number of dropouts.

    The mic lags by the devices' latency, so end `far` with a second of silence. If the devices
    refuse the rate, both signals are converted.
    """
    import soxr

    mic, speaker = find_device(input_device, "input"), find_device(output_device, "output")
    route = find_route(mic, speaker, sample_rate)
    device_rate = route.sample_rate
    played = soxr.resample(np.asarray(far, np.float32), sample_rate, device_rate)[:, None]
    queue = Ring(len(played) + 1, 1)
    queue.write(played)
    missing, heard = len(played) + device_rate // _BLOCKS_PER_S, []
    with native_messages_hidden(), closing(DuplexStream(route, queue.read)) as stream:
        stream.open()
        while missing > 0:
            heard.append(stream.read().mic[:, 0])
            missing -= len(heard[-1])
    recorded = soxr.resample(np.concatenate(heard), device_rate, sample_rate)
    return recorded[: len(far)], stream.dropouts


def _spread(samples: np.ndarray, out: np.ndarray) -> None:
    """Fill the first channels of a device, two of them for mono, and silence any others."""
    used = max(2, samples.shape[1])
    out[:, :used] = samples
    out[:, used:] = 0


@contextmanager
def _running(kind: Any, name: str, **settings: Any) -> Iterator[Any]:
    with ExitStack() as stack:
        try:
            stream = kind(dtype="float32", **settings)
            stack.callback(_close, stream)
            stream.start()
        except portaudio().PortAudioError as error:
            raise OSError(
                f"cannot open {name} ({error.args[0]}): "
                "close other audio programs, or choose another from `aec devices`"
            ) from error
        yield stream


def _close(stream: Any) -> None:
    """Close a stream, or abandon it: closing can block for ever once its device has gone."""
    closer = Thread(target=stream.close, daemon=True)
    closer.start()
    closer.join(_CLOSE_TIMEOUT_S)
    if closer.is_alive():
        # At exit sounddevice would try again, and the program would never end.
        atexit.unregister(getattr(portaudio(), "_exit_handler", _close))
