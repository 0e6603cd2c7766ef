"""PortAudio streams whose callbacks only copy samples, and whose failures reach the caller."""

import atexit
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
    native_messages_hidden,
    portaudio,
)
from aec.io.ring import Ring
from aec.limits import DEFAULT_LATENCY_MS

_BLOCKS_PER_S = 100
# The far end is read this far ahead, which rides out a slow disk.
_AHEAD_S = 4
# On some hosts a lost device just stops calling back. Bluetooth can take 2 s to wake.
_SILENT_DEVICE_S = 4.0
_CLOSE_TIMEOUT_S = 2.0
# On PulseAudio, PortAudio now and then ends a healthy stream as it starts or after an underrun.
_MAX_OPENINGS = 4
_LISTENING_LATENCY_S = 0.04
_VANISHED = "stopped responding: reconnect it, or choose another from `aec devices`"


class Block(NamedTuple):
    """What one callback recorded and played, both (n, channels)."""

    mic: np.ndarray
    far: np.ndarray
    after_dropout: bool


class Duplex:
    """Plays what is written to `playing`, and hands back each block beside what the mic heard."""

    def __init__(self, route: Route, far_channels: int, latency_ms: float = DEFAULT_LATENCY_MS):
        self.route = route
        self.playing = Ring(_AHEAD_S * route.sample_rate, far_channels)
        self.frames = 0
        self.dropouts = 0
        self.worst_callback_ms = 0.0
        self._latency_ms = latency_ms
        # None says that the host has ended the stream.
        self._captured: SimpleQueue[Block | OSError | None] = SimpleQueue()
        self._stream = ExitStack()
        # Hosts raise flags while their buffers first fill, which is no dropout.
        self._flagged = True

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._stream:
            self._open()
            yield

    def read(self) -> Block:
        """Wait for the next block. A failure is raised only after all blocks before it."""
        for attempt in range(_MAX_OPENINGS):
            try:
                if attempt:
                    self._stream.close()
                    self.dropouts += self.frames > 0 and attempt == 1
                    self._open()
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
        started = perf_counter()
        try:
            far = self.playing.read(count)
            _spread(far, out)
            dropout = bool(status) and not self._flagged
            self._flagged = bool(status)
            self.dropouts += dropout
            self.frames += count
            self._captured.put(Block(mic[:, :1].copy(), far, self._flagged))
        except Exception as error:
            out.fill(0)
            self._captured.put(OSError(f"the audio callback failed: {error!r}"))
            raise portaudio().CallbackAbort from error
        self.worst_callback_ms = max(self.worst_callback_ms, 1000 * (perf_counter() - started))

    def _open(self) -> None:
        route, self._flagged = self.route, True
        stream = _running(
            portaudio().Stream,
            f"input {route.mic} with output {route.speaker}",
            device=(route.mic.index, route.speaker.index),
            channels=(route.mic_channels, route.speaker_channels),
            samplerate=route.sample_rate,
            blocksize=route.sample_rate // _BLOCKS_PER_S,
            latency=self._latency_ms / 1000,
            callback=self._exchange,
            finished_callback=lambda: self._captured.put(None),
        )
        self._stream.enter_context(stream)


class Player:
    """Plays mono audio on a device of its own, a little after it is written."""

    def __init__(self, device: Device, sample_rate: int, cushion_s: float) -> None:
        self._device = device
        self._sample_rate = sample_rate
        self._channels = accepted_channels(device, "output", sample_rate, 1)
        if not self._channels:
            raise OSError(
                f"output {device} is busy or refuses {sample_rate} Hz: "
                f"try --rate {device.default_rate}, or another from `aec devices`"
            )
        self._cushion = round(cushion_s * sample_rate)
        # The two clocks differ. A full ring drops audio and an empty one refills its cushion,
        # so the lag stays bounded.
        self.playing = Ring(4 * self._cushion, 1)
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
            latency=_LISTENING_LATENCY_S,
            callback=self._fill,
            finished_callback=lambda: setattr(self, "_ended", True),
        )
        self._stream.enter_context(stream)

    def _fill(self, out: np.ndarray, count: int, *_: Any) -> None:
        out.fill(0)
        try:
            self._flowing = len(self.playing) >= (1 if self._flowing else self._cushion)
            if self._flowing:
                _spread(self.playing.read(count), out)
                self._openings = 0
        except Exception as error:
            self._failure = error
            raise portaudio().CallbackAbort from error


def play(samples: np.ndarray, sample_rate: int, device: Device) -> None:
    """Play mono `samples` to their end, with no microphone open."""
    samples = np.pad(samples, (0, sample_rate // 4))[:, None]  # pushes the end out of the device
    seconds = len(samples) / sample_rate
    listener = Player(device, sample_rate, seconds)
    listener.playing.write(samples)
    with listener.running():
        deadline = perf_counter() + seconds + _SILENT_DEVICE_S
        while len(listener.playing) and perf_counter() < deadline:
            listener.check()
            sleep(1 / _BLOCKS_PER_S)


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
    duplex = Duplex(find_route(mic, speaker, sample_rate), 1)
    device_rate = duplex.route.sample_rate
    unplayed = soxr.resample(np.asarray(far, np.float32), sample_rate, device_rate)[:, None]
    missing, heard = len(unplayed) + device_rate // _BLOCKS_PER_S, []
    unplayed = duplex.playing.write(unplayed)
    with duplex.running():
        while missing > 0:
            heard.append(duplex.read().mic[:, 0])
            missing -= len(heard[-1])
            unplayed = duplex.playing.write(unplayed)
    recorded = soxr.resample(np.concatenate(heard), device_rate, sample_rate)
    return recorded[: len(far)], duplex.dropouts


def _spread(samples: np.ndarray, out: np.ndarray) -> None:
    """Put mono or stereo on the first two channels of a device, and silence on any others."""
    out[:, :2] = samples
    out[:, 2:] = 0


@contextmanager
def _running(kind: Any, name: str, **settings: Any) -> Iterator[None]:
    with native_messages_hidden(), ExitStack() as stack:
        try:
            stream = kind(dtype="float32", **settings)
            stack.callback(_close, stream)
            stream.start()
        except portaudio().PortAudioError as error:
            raise OSError(
                f"cannot open {name} ({error.args[0]}): "
                "close other audio programs, or choose another from `aec devices`"
            ) from error
        yield


def _close(stream: Any) -> None:
    """Close a stream, or abandon it: closing can block for ever once its device has gone."""
    closing = Thread(target=stream.close, daemon=True)
    closing.start()
    closing.join(_CLOSE_TIMEOUT_S)
    if closing.is_alive():
        # At exit sounddevice would try again, and the program would never end.
        atexit.unregister(getattr(portaudio(), "_exit_handler", _close))
