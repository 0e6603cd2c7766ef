"""A run of the virtual microphone: follow the devices, cancel, and pass the result on."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing

import numpy as np

from aec.canceller import EchoCanceller
from aec.io.bypass import Bypass
from aec.io.latency import LatencyCompensator, Signals
from aec.io.virtual_mic.libpulse import RATE, Connection, Recording
from aec.io.virtual_mic.outlets import Write, offering
from aec.io.virtual_mic.pairing import Pairing
from aec.io.virtual_mic.server import Device, DeviceChoice, Devices, Server

FAR_CHANNELS = 2
_FRAGMENT_S = 0.01  # the packet length asked of the server: one frame
_IDLE_WAIT_S = 0.02  # the loop runs this often when no audio arrives
_RETRY_S = 1.0  # for a device that is listed, but whose stream has failed
_MIC_SILENT_S = 0.5  # with no audio for this long, listeners are sent silence


class _Input:
    """A recording of whichever device is wanted now."""

    def __init__(
        self, connection: Connection, name: str, positions: str, on_restart: Callable[[], None]
    ) -> None:
        self._connection, self._name, self._positions = connection, name, positions
        self._on_restart = on_restart
        self._nothing = np.zeros((0, positions.count(",") + 1), np.float32)
        self._device: Device | None = None
        self._recording: Recording | None = None
        self._opened_at_s = -math.inf

    def read(self, device: Device | None, now_s: float) -> np.ndarray:
        failed = self._recording and self._recording.failed
        if device != self._device or (failed and now_s > self._opened_at_s + _RETRY_S):
            self.close()
            self._device, self._opened_at_s = device, now_s
            if device:
                self._recording = Recording(
                    self._connection, self._name, device.source, self._positions, _FRAGMENT_S
                )
            self._on_restart()
        return self._recording.read() if self._recording else self._nothing

    def close(self) -> None:
        if self._recording:
            self._recording.close()
        self._recording = None


class MicRun:
    """Offers the source for as long as `chunks` is iterated.

    Attributes:
        cancelling: Set it to False to pass the raw mic. The canceller keeps adapting meanwhile.
    """

    def __init__(
        self,
        server: Server,
        choice: DeviceChoice,
        canceller: EchoCanceller,
        on_devices: Callable[[Devices], None],
    ) -> None:
        self.canceller = canceller
        self._pairing = Pairing(RATE, canceller.frame_samples, FAR_CHANNELS)
        self.cancelling = True
        self._stopping = False
        self._server, self._choice, self._on_devices = server, choice, on_devices

    @property
    def dropouts(self) -> int:
        return self._pairing.dropouts

    def stop(self) -> None:
        """End the run. A signal handler may call it."""
        self._stopping = True

    def chunks(self) -> Generator[Signals, None, None]:
        """Run, yielding audio once it has been passed on. With no mic, that is silence."""
        with ExitStack() as stack:
            connection = stack.enter_context(closing(Connection("aec mic audio")))
            write = stack.enter_context(offering(self._server, connection))
            stack.enter_context(self._choice.watching())
            mic = _Input(connection, "microphone", "mono", self._pairing.restart_mic)
            far = _Input(connection, "speaker", "front-left,front-right", self._pairing.restart_far)
            stack.callback(mic.close)
            stack.callback(far.close)
            yield from self._cancel_until_stopped(connection, mic, far, write)

    def _cancel_until_stopped(
        self, connection: Connection, mic: _Input, far: _Input, write: Write
    ) -> Iterator[Signals]:
        compensator, devices = LatencyCompensator(self.canceller, mic_channels=1), None
        bypass = Bypass(RATE)
        silence_from_s = time.monotonic() + _MIC_SILENT_S
        while not self._stopping:
            connection.wait(_IDLE_WAIT_S)
            now_s = time.monotonic()
            if devices != self._choice.devices:
                devices = self._choice.devices
                self._on_devices(devices)
            arrived = mic.read(devices.mic, now_s), far.read(devices.speaker, now_s)
            if pair := self._pairing.add(*arrived, now_s):
                if pair.after_jump:
                    self.canceller.expect_delay_jump()
                signals = compensator.process(pair.mic, pair.far)
                silence_from_s = now_s + _MIC_SILENT_S
            elif now_s > silence_from_s + _IDLE_WAIT_S:
                signals = _silence(min(now_s - silence_from_s, _MIC_SILENT_S))
                silence_from_s = now_s
            else:
                continue
            out = bypass.mix(signals.mic, signals.out, cancelling=self.cancelling)
            write(out)
            yield signals._replace(out=out)


def _silence(seconds: float) -> Signals:
    return Signals(
        *(np.zeros((round(seconds * RATE), n), np.float32) for n in (1, FAR_CHANNELS, 1))
    )
