"""The sound server's devices and modules, through pulsectl."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from aec.io.virtual_mic.libpulse import SERVER_LOST, Connection

SOURCE_NAME = "aec_mic"
SINK_NAME = "aec_mic_feed"
_CLIENT_NAME = "aec mic"
_OWN_ARGUMENTS = {f"source_name={SOURCE_NAME}", f"sink_name={SINK_NAME}"}
_LISTEN_S = 0.2  # the watching thread checks this often whether it should end


class Device(NamedTuple):
    number: int  # a device that comes back has a new one
    source: str  # what to record: for a speaker, its monitor
    name: str
    description: str


class Devices(NamedTuple):
    mic: Device | None
    speaker: Device | None


class Server:
    """A connection for control. Only one thread at a time may use it."""

    def __init__(self, pulse: Any) -> None:
        self.pulse = pulse
        self.is_pipewire = "PipeWire" in pulse.server_info().server_name

    def ensure_single_instance(self) -> None:
        """Refuse to run twice, and unload any modules that a killed run has left."""
        if sum(client.name == _CLIENT_NAME for client in self.pulse.client_list()) > 1:
            raise OSError(f"`aec mic` is running already; choose the microphone {SOURCE_NAME}")
        self.unload_ours()

    def unload_ours(self) -> None:
        import pulsectl

        for module in sorted(self.pulse.module_list(), key=lambda module: -module.index):
            if _OWN_ARGUMENTS & set((module.argument or "").split()):
                with suppress(pulsectl.PulseOperationFailed):  # unloaded along with another
                    self.pulse.module_unload(module.index)

    def load(self, module: str, arguments: str) -> None:
        import pulsectl

        try:
            self.pulse.module_load(module, arguments)
        except pulsectl.PulseError:
            raise OSError(
                f"the sound server would not load {module}; it must run on this machine, "
                "outside any sandbox, and allow modules to be loaded"
            ) from None

    def sources(self) -> list[Device]:
        return [
            Device(source.index, source.name, source.name, source.description)
            for source in self.pulse.source_list()
            if source.name not in (SOURCE_NAME, f"{SINK_NAME}.monitor")
        ]

    def speakers(self) -> list[Device]:
        return [
            Device(sink.index, sink.monitor_source_name, sink.name, sink.description)
            for sink in self.pulse.sink_list()
            if sink.name != SINK_NAME
        ]


def _connection_errors() -> tuple[type[Exception], ...]:
    import pulsectl

    # A list that is asked for just after the server has gone fails with the last of these.
    return pulsectl.PulseError, pulsectl.PulseDisconnected, pulsectl._pulsectl.LibPulse.CallError


@contextmanager
def connected() -> Iterator[Server]:
    if sys.platform != "linux":
        raise OSError(
            "`aec mic` needs Linux with PulseAudio or PipeWire; here, try `aec live` instead"
        )
    # Given a timeout, pulsectl always waits for all of it. So check with a connection of our own
    # that the server answers, and give pulsectl none.
    Connection("aec mic check").close()
    import pulsectl

    with pulsectl.Pulse(_CLIENT_NAME, connect=False) as pulse:
        try:
            pulse.connect()
            yield Server(pulse)
        except _connection_errors():
            raise OSError(SERVER_LOST) from None


class DeviceChoice:
    """The devices to use now: those that the user named, or else the latest defaults.

    Attributes:
        devices: Kept up to date while `watching`.
    """

    def __init__(self, server: Server, source: str | None, speaker: str | None) -> None:
        self._server = server
        self._source = source and _find(source, "--source", server.sources(), self._mics())
        speakers = server.speakers()
        self._speaker = speaker and _find(speaker, "--speaker", speakers, speakers)
        self._past_defaults: list[str] = []
        self.devices = self._choose()
        if not self.devices.mic:
            raise OSError("the sound server has no microphone; connect one, or name a --source")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """The server is asked in a thread, so that audio never waits for an answer."""
        ending = threading.Event()
        thread = threading.Thread(target=self._watch, args=[ending], daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()

    def _watch(self, ending: threading.Event) -> None:
        import pulsectl

        pulse, changed = self._server.pulse, threading.Event()
        changed.set()
        pulse.event_callback_set(lambda _: changed.set())
        # The streams' connection reports a lost server.
        with suppress(*_connection_errors()):
            pulse.event_mask_set("server", "source", "sink")
            while not ending.is_set():
                if changed.is_set():
                    changed.clear()
                    try:
                        self.devices = self._choose()
                    except pulsectl.PulseOperationFailed:  # a busy server timed out
                        changed.set()
                pulse.event_listen(_LISTEN_S)

    def _mics(self) -> list[Device]:
        monitors = {speaker.source for speaker in self._server.speakers()}
        return [source for source in self._server.sources() if source.name not in monitors]

    def _choose(self) -> Devices:
        info = self._server.pulse.server_info()
        # The default may be our own device. The one before it is then what the user wants.
        defaults = [info.default_source_name, info.default_sink_name]
        self._past_defaults = list(dict.fromkeys(defaults + self._past_defaults))
        mics = self._server.sources() if self._source else self._mics()
        return Devices(
            self._pick(mics, self._source), self._pick(self._server.speakers(), self._speaker)
        )

    def _pick(self, present: list[Device], named: str | None) -> Device | None:
        by_name = {device.name: device for device in present}
        wanted = [named] if named else [*self._past_defaults, *by_name]
        return next((by_name[name] for name in wanted if name in by_name), None)


def _find(text: str, option: str, devices: list[Device], usual: list[Device]) -> str:
    """The name of the device called `text`, or of the one in `usual` that it is a part of."""
    if any(device.name == text for device in devices):
        return text
    matches = [d for d in usual if text.lower() in f"{d.name}\n{d.description}".lower()]
    if len(matches) == 1:
        return matches[0].name
    choices = ", ".join(f"{device.name} ({device.description})" for device in matches or usual)
    problem = "several devices" if matches else "no device that can be used"
    raise ValueError(f"{option} {text!r} matches {problem}; there are: {choices or 'none'}")
