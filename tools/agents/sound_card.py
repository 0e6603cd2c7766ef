"""A sound card for `aec.Duplex` in a `Caller`'s room. Its clock runs as fast as frames are read."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, Self
from unittest import mock

import numpy as np

import aec
from tools.agents.caller import Caller

_BLOCKS_PER_S = 100
_DEVICE = {"name": "Simulated", "hostapi": 0, "max_input_channels": 1, "max_output_channels": 1}


class _SoundCard:
    """Stands in for the sounddevice module, and for its one stream."""

    PortAudioError = CallbackAbort = RuntimeError
    default = SimpleNamespace(device=(0, 0))

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._played = np.zeros((caller.rate // _BLOCKS_PER_S, 1), np.float32)

    def query_devices(self) -> list[dict[str, Any]]:
        return [_DEVICE | {"default_samplerate": self._caller.rate}]

    def query_hostapis(self, index: int) -> dict[str, str]:
        return {"name": "Simulated"}

    def check_input_settings(self, samplerate: int, **_: Any) -> None:
        if samplerate != self._caller.rate:
            raise self.PortAudioError("Invalid sample rate")

    check_output_settings = check_input_settings

    def Stream(self, callback: Callable[..., None], latency: float, **_: Any) -> Any:
        self._callback = callback
        return mock.Mock(latency=(0, latency))

    def exchange_block(self) -> None:
        mic = self._caller.exchange(self._played[:, 0])
        self._played = np.empty_like(self._played)
        self._callback(mic[:, None], self._played, len(mic), None, False)


@contextmanager
def simulated_sound_card(caller: Caller, on_frame: Callable[[aec.Duplex], None]) -> Iterator[None]:
    """Connect `aec.Duplex`, at the caller's rate, to `caller`. `on_frame` runs before each read.

    The caller's delay stands for the device's buffering too.
    """
    card = _SoundCard(caller)

    class PacedDuplex(aec.Duplex):
        def __enter__(self) -> Self:
            super().__enter__()
            self._read_samples = 0
            self._record_next_frame()
            return self

        def __next__(self) -> Any:
            on_frame(self)
            frame = super().__next__()
            self._read_samples += self._frame_samples
            if not self._stopping:
                self._record_next_frame()
            return frame

        def _record_next_frame(self) -> None:
            needed = self._read_samples + self._frame_samples + self.canceller.latency
            while self._stream.samples < needed:
                card.exchange_block()

    with (
        mock.patch.object(aec, "Duplex", PacedDuplex),
        mock.patch("aec.io.streams._SILENT_DEVICE_S", None),  # real time does not count here
        _module_replaced("sounddevice", card),
    ):
        yield


@contextmanager
def _module_replaced(name: str, stand_in: Any) -> Iterator[None]:
    """`mock.patch.dict` would also unload every module that is imported meanwhile."""
    original = sys.modules.get(name)
    sys.modules[name] = stand_in
    try:
        yield
    finally:
        del sys.modules[name]
        if original:
            sys.modules[name] = original
