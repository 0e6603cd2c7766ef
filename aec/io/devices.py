"""Finding sound devices, and a format that they accept."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from aec.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

Direction = Literal["input", "output"]

_COMMON_RATES = (48_000, 44_100, 32_000, 16_000, 96_000, 88_200, 24_000, 22_050, 8_000)
_STDERR_FD = 2


@dataclass(frozen=True)
class Device:
    """A sound device, as PortAudio describes it."""

    index: int
    name: str
    host_api: str
    inputs: int
    outputs: int
    default_rate: int
    default_input: bool
    default_output: bool

    @property
    def is_wasapi(self) -> bool:
        return "WASAPI" in self.host_api

    def channels(self, direction: Direction) -> int:
        return self.inputs if direction == "input" else self.outputs

    def __str__(self) -> str:
        return f"{self.index} ({self.name})"


@dataclass(frozen=True)
class Route:
    """A microphone and a speaker, with a format that both accept."""

    mic: Device
    speaker: Device
    sample_rate: int
    mic_channels: int
    speaker_channels: int


def portaudio() -> Any:
    """The sounddevice module. Importing it starts PortAudio, so only live audio does."""
    try:
        import sounddevice
    except OSError as error:
        raise OSError(
            "live audio needs the PortAudio library: install it with "
            "`sudo apt install libportaudio2` (Debian, Ubuntu) or as your system's `portaudio`"
        ) from error
    except Exception as error:  # PortAudio is there but cannot start, and has its own error type
        raise OSError(f"PortAudio cannot start ({error}): check the sound server") from error
    return sounddevice


def list_devices() -> list[Device]:
    """Every device. Raises OSError if there is none."""
    audio = portaudio()
    default_input, default_output = audio.default.device
    devices = [
        Device(
            index,
            info["name"],
            audio.query_hostapis(info["hostapi"])["name"],
            info["max_input_channels"],
            info["max_output_channels"],
            round(info["default_samplerate"]),
            index == default_input,
            index == default_output,
        )
        for index, info in enumerate(audio.query_devices())
    ]
    if not devices:
        raise OSError(
            "no audio device found: connect a microphone and a speaker, or start the sound server"
        )
    return devices


def find_device(wanted: str | int | None, direction: Direction) -> Device:
    """The device with this index or this part of a name, or the default for None."""
    usable = [device for device in list_devices() if device.channels(direction)]
    if not usable:
        thing = "microphone" if direction == "input" else "speaker"
        raise OSError(f"no {direction} device found: connect a {thing}, then see `aec devices`")
    default = next((d for d in usable if getattr(d, f"default_{direction}")), usable[0])
    if wanted is None:
        return default
    text = str(wanted).strip().casefold()
    if text.isdecimal() and (numbered := [d for d in usable if d.index == int(text)]):
        return numbered[0]
    # A short number that is no index is a mistake, even if some name contains it.
    named = [] if text.isdecimal() and len(text) < 3 else usable
    found = [d for d in named if d.name.casefold() == text]
    found = found or [d for d in named if text in d.name.casefold()]
    # Windows lists each device once for every host API.
    found = [d for d in found if d.host_api == default.host_api] or found
    if not found:
        raise ValueError(f"no {direction} device matches {wanted!r}: `aec devices` lists them")
    if len(found) > 1:
        choices = ", ".join(map(str, found))
        raise ValueError(f"{wanted!r} matches several {direction} devices: choose from {choices}")
    return found[0]


def find_route(mic: Device, speaker: Device, sample_rate: int, far_channels: int = 1) -> Route:
    """The format nearest to the wanted one that both devices accept."""
    if mic.host_api != speaker.host_api:
        raise ValueError(
            f"input {mic} uses {mic.host_api} and output {speaker} uses {speaker.host_api}: "
            "choose two devices of one host API from `aec devices`"
        )
    for rate in dict.fromkeys(
        [sample_rate, mic.default_rate, speaker.default_rate, *_COMMON_RATES]
    ):
        if MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE:
            inputs = accepted_channels(mic, "input", rate, 1)
            outputs = accepted_channels(speaker, "output", rate, far_channels)
            if inputs and outputs:
                return Route(mic, speaker, rate, inputs, outputs)
    raise OSError(
        f"input {mic} and output {speaker} are busy or have no sample rate in common: "
        "close other audio programs, or choose others from `aec devices`"
    )


def host_settings(device: Device) -> dict[str, Any]:
    """Arguments for sounddevice. WASAPI converts sample rates only if it is asked to."""
    if not device.is_wasapi:
        return {}
    return {"extra_settings": portaudio().WasapiSettings(auto_convert=True)}


def accepted_channels(device: Device, direction: Direction, sample_rate: int, wanted: int) -> int:
    """A channel count that `device` accepts at this rate, `wanted` if possible; 0 if none."""
    audio = portaudio()
    check = partial(getattr(audio, f"check_{direction}_settings"), **host_settings(device))
    for channels in dict.fromkeys([wanted, 2, 1, device.channels(direction)]):
        try:
            with native_messages_hidden():
                check(device=device.index, channels=channels, samplerate=sample_rate)
        except audio.PortAudioError:
            continue
        return channels
    return 0


@contextmanager
def native_messages_hidden() -> Iterator[None]:
    """Hide what PortAudio and ALSA print themselves; Python's standard error still shows."""
    with ExitStack() as stack:
        # Windows ties its console to the descriptor, and its drivers are quiet anyway.
        if os.name == "posix" and sys.__stderr__ and sys.stderr is sys.__stderr__:
            sys.__stderr__.flush()
            shown = stack.enter_context(os.fdopen(os.dup(_STDERR_FD), "w", 1, errors="replace"))
            stack.enter_context(redirect_stderr(shown))
            stack.callback(os.dup2, shown.fileno(), _STDERR_FD)
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, _STDERR_FD)
            os.close(nowhere)
        yield
