"""Audio streams on a sound server, through libpulse. All audio is float32 of shape (n, channels).

pulsectl, which does everything else, has no streams, and libpulse's simple API cannot forbid the
server to move one. Nothing here blocks but `Connection.wait`, and there are no callbacks.
"""

import ctypes
import time
from ctypes import byref, c_char_p, c_int, c_int64, c_size_t, c_uint8, c_uint32, c_void_p
from functools import cache
from typing import Any

import numpy as np

RATE = 48000
SERVER_LOST = "the sound server has stopped; run `aec mic` again once it is back"

_NO_SERVER = (
    "no sound server answers; start PulseAudio, or PipeWire with pipewire-pulse, "
    "and run `aec mic` as the user of that desktop"
)
_CONNECT_TIMEOUT_S = 10  # at login, systemd may first have to start the server

# From libpulse's headers
_FLOAT32LE = 5
_CONTEXT_NOAUTOSPAWN, _CONTEXT_READY = 1, 4
_STREAM_READY = 2
_DONT_MOVE, _ADJUST_LATENCY = 0x200, 0x2000
_SERVER_CHOICE = 0xFFFFFFFF


class _SampleSpec(ctypes.Structure):
    _fields_ = (("format", c_int), ("rate", c_uint32), ("channels", c_uint8))


class _ChannelMap(ctypes.Structure):
    _fields_ = (("channels", c_uint8), ("map", c_int * 32))


class _BufferAttr(ctypes.Structure):
    _fields_ = tuple(
        (n, c_uint32) for n in ("maxlength", "tlength", "prebuf", "minreq", "fragsize")
    )


_ANY = c_void_p
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "mainloop_new": (_ANY,),
    "mainloop_get_api": (_ANY, _ANY),
    "mainloop_prepare": (c_int, _ANY, c_int),
    "mainloop_poll": (c_int, _ANY),
    "mainloop_dispatch": (c_int, _ANY),
    "mainloop_iterate": (c_int, _ANY, c_int, _ANY),
    "mainloop_free": (None, _ANY),
    "context_new": (_ANY, _ANY, c_char_p),
    "context_connect": (c_int, _ANY, c_char_p, c_int, _ANY),
    "context_get_state": (c_int, _ANY),
    "context_disconnect": (None, _ANY),
    "context_unref": (None, _ANY),
    "channel_map_parse": (_ANY, _ANY, c_char_p),
    "stream_new": (_ANY, _ANY, c_char_p, _ANY, _ANY),
    "stream_connect_record": (c_int, _ANY, c_char_p, _ANY, c_int),
    "stream_connect_playback": (c_int, _ANY, c_char_p, _ANY, c_int, _ANY, _ANY),
    "stream_get_state": (c_int, _ANY),
    "stream_peek": (c_int, _ANY, _ANY, _ANY),
    "stream_drop": (c_int, _ANY),
    "stream_writable_size": (c_size_t, _ANY),
    "stream_write": (c_int, _ANY, c_char_p, c_size_t, _ANY, c_int64, c_int),
    "stream_flush": (_ANY, _ANY, _ANY, _ANY),
    "operation_unref": (None, _ANY),
    "stream_disconnect": (c_int, _ANY),
    "stream_unref": (None, _ANY),
}


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libpulse.so.0")
    except OSError:
        raise OSError("`aec mic` needs the library libpulse: install libpulse0") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"pa_{name}")
        function.restype, function.argtypes = result, arguments
    return library


class Connection:
    """A connection for audio. Raises OSError if no server answers in time."""

    def __init__(self, client_name: str) -> None:
        self._pa = pa = _library()
        self._loop = pa.pa_mainloop_new()
        self.context = pa.pa_context_new(pa.pa_mainloop_get_api(self._loop), client_name.encode())
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        pa, deadline_s = self._pa, time.monotonic() + _CONNECT_TIMEOUT_S
        pa.pa_context_connect(self.context, None, _CONTEXT_NOAUTOSPAWN, None)
        while (state := pa.pa_context_get_state(self.context)) != _CONTEXT_READY:
            if state > _CONTEXT_READY or time.monotonic() > deadline_s:  # later states are failures
                raise OSError(_NO_SERVER)
            self._exchange(0.1)

    def wait(self, timeout_s: float) -> None:
        """Send what was written, and wait for the server. Then take in all that it has sent."""
        self._exchange(timeout_s)
        if self._pa.pa_context_get_state(self.context) > _CONTEXT_READY:
            raise OSError(SERVER_LOST)

    def _exchange(self, timeout_s: float) -> None:
        pa = self._pa
        pa.pa_mainloop_prepare(self._loop, round(timeout_s * 1e6))
        pa.pa_mainloop_poll(self._loop)
        pa.pa_mainloop_dispatch(self._loop)
        while pa.pa_mainloop_iterate(self._loop, 0, None) > 0:
            pass

    def close(self) -> None:
        self._pa.pa_context_disconnect(self.context)
        self._pa.pa_context_unref(self.context)
        self._pa.pa_mainloop_free(self._loop)


class _Stream:
    """Stays on its device, and fails if that is removed. `positions` names its channels."""

    def __init__(self, connection: Connection, name: str, positions: str) -> None:
        self._pa = pa = _library()
        layout = _ChannelMap()
        pa.pa_channel_map_parse(byref(layout), positions.encode())
        self.channels: int = layout.channels
        self._bytes_per_sample = 4 * self.channels
        spec = _SampleSpec(_FLOAT32LE, RATE, self.channels)
        self._stream = pa.pa_stream_new(
            connection.context, name.encode(), byref(spec), byref(layout)
        )
        if not self._stream:
            raise OSError(SERVER_LOST)

    @property
    def ready(self) -> bool:
        return self._pa.pa_stream_get_state(self._stream) == _STREAM_READY

    @property
    def failed(self) -> bool:
        return self._pa.pa_stream_get_state(self._stream) > _STREAM_READY

    def close(self) -> None:
        self._pa.pa_stream_disconnect(self._stream)
        self._pa.pa_stream_unref(self._stream)

    def _buffering(self, **durations_s: float) -> Any:
        sizes = dict.fromkeys((field[0] for field in _BufferAttr._fields_), _SERVER_CHOICE)
        sizes |= {name: round(s * RATE) * self._bytes_per_sample for name, s in durations_s.items()}
        return byref(_BufferAttr(**sizes))


class Recording(_Stream):
    def __init__(
        self, connection: Connection, name: str, source: str, positions: str, fragment_s: float
    ) -> None:
        super().__init__(connection, name, positions)
        buffering, flags = self._buffering(fragsize=fragment_s), _DONT_MOVE | _ADJUST_LATENCY
        self._pa.pa_stream_connect_record(self._stream, source.encode(), buffering, flags)

    def read(self) -> np.ndarray:
        """All that has arrived, which may be nothing."""
        parts, data, size = [], c_void_p(), c_size_t()
        while not self._pa.pa_stream_peek(self._stream, byref(data), byref(size)) and size.value:
            # With no data, the size is that of a hole.
            parts.append(ctypes.string_at(data, size.value) if data else bytes(size.value))
            self._pa.pa_stream_drop(self._stream)
        return np.frombuffer(b"".join(parts), "<f4").reshape(-1, self.channels)


class Playback(_Stream):
    """Starts, and restarts after an underrun, once the server holds `step_s` of audio."""

    def __init__(
        self,
        connection: Connection,
        name: str,
        sink: str,
        positions: str,
        *,
        target_s: float,
        step_s: float,
    ) -> None:
        super().__init__(connection, name, positions)
        buffering = self._buffering(tlength=target_s, prebuf=step_s, minreq=step_s)
        self._pa.pa_stream_connect_playback(
            self._stream, sink.encode(), buffering, _DONT_MOVE, None, None
        )

    @property
    def full(self) -> bool:
        """Whether the server holds `target_s` or more. It still accepts more."""
        return not self._pa.pa_stream_writable_size(self._stream)

    def discard(self) -> None:
        if operation := self._pa.pa_stream_flush(self._stream, None, None):
            self._pa.pa_operation_unref(operation)

    def write(self, samples: np.ndarray) -> None:
        data = samples.astype("<f4", copy=False).tobytes()
        self._pa.pa_stream_write(self._stream, data, len(data), None, 0, 0)
