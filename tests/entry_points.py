"""Every way into the canceller, as a function (mic, far, rate, options) -> the aligned output.

Signals are (samples, channels). The commands run in the current folder, on simulated devices.
"""

import io
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import soxr

import aec
from aec.cli.main import program
from aec.io.virtual_mic.server import Devices
from tests.fake_portaudio import FakePortAudio, device
from tests.folders import save

if sys.platform == "linux":
    from aec.io.virtual_mic import run as mic_run


def canceller(mic, far, rate, options):
    made = aec.EchoCanceller(
        rate, far_channels=far.shape[1], mic_channels=mic.shape[1], **streaming(options)
    )
    padding = made.latency + -(len(mic) + made.latency) % made.frame_samples
    out = made.process(*(np.pad(signal, [(0, padding), (0, 0)]) for signal in (mic, far)))
    return out[made.latency :][: len(mic)]


def cancel(mic, far, rate, options):
    return aec.cancel(mic, far, rate, **options)


def cancel_file(mic, far, rate, options):
    save_pair(".", mic, far, rate)
    aec.cancel_file("call_mic.wav", "call_far.wav", "out.wav", **options)
    return take("out.wav")


def file(mic, far, rate, options):
    save_pair(".", mic, far, rate)
    command("cancel call_mic.wav call_far.wav -o out.wav", options)
    return take("out.wav")


def folder(mic, far, rate, options):
    save_pair("calls", mic, far, rate)
    command("cancel calls -o cleaned", options)
    [cleaned] = Path("cleaned").glob("*.wav")
    return take(cleaned)


def stream(mic, far, rate, options):
    stdin = io.TextIOWrapper(io.BytesIO(np.hstack([mic, far]).astype("<f4").tobytes()))
    stdout = io.TextIOWrapper(written := io.BytesIO())
    layout = f"--rate {rate} --mic-channels {mic.shape[1]} --far-channels {far.shape[1]}"
    with patch.object(sys, "stdin", stdin), patch.object(sys, "stdout", stdout):
        command(f"stream --format f32le {layout}", streaming(options))
    return np.frombuffer(written.getvalue(), "<f4").reshape(mic.shape)


def live(mic, far, rate, options):
    audio = FakePortAudio()
    # A simulated microphone hears no other device's speaker, so it delivers exactly `near`.
    audio.devices = [device(name, rates=(rate,)) for name in ("Microphone", "Speaker")]
    audio.near = mic[:, 0]
    save("far.wav", far, rate)
    line = f"live --play far.wav -o out.wav --rate {rate} --duration {len(mic) / rate}"
    real, sys.modules["sounddevice"] = sys.modules.get("sounddevice"), audio
    try:
        command(f"{line} --input-device 0 --output-device 1", streaming(options))
    finally:
        del sys.modules["sounddevice"]
        if real:
            sys.modules["sounddevice"] = real
    return take("out.wav")


def virtual_mic(mic, far, rate, options):
    if sys.platform != "linux":
        pytest.skip("aec mic runs only on Linux")
    stereo = np.repeat(far, mic_run.FAR_CHANNELS // far.shape[1], axis=1)
    server = FakeSoundServer(*(soxr.resample(s, rate, mic_run.RATE) for s in (mic, stereo)))
    with (
        patch("aec.io.virtual_mic.server.connected", lambda: nullcontext(server)),
        patch("aec.io.virtual_mic.server.DeviceChoice", lambda *_: server),
        patch("aec.cli.live_keys.key_presses", lambda: nullcontext(server.pressed_keys)),
        patch.multiple(
            mic_run,
            Connection=lambda *_: server,
            Recording=server.recording,
            offering=lambda *_: nullcontext(server.offered.append),
            time=SimpleNamespace(monotonic=lambda: server.position / mic_run.RATE),
        ),
    ):
        command("mic", streaming(options))
    return soxr.resample(np.concatenate(server.offered), mic_run.RATE, rate)[: len(mic)]


class FakeSoundServer:
    """The server, its devices and a connection to it. Each wait brings the next 10 ms."""

    def __init__(self, mic, far):
        self._length, self._packet = len(mic), mic_run.RATE // 100
        sources = {"mic": mic, "far": far}
        self._signals = {n: np.pad(s, [(0, mic_run.RATE), (0, 0)]) for n, s in sources.items()}
        self.devices = Devices(*(SimpleNamespace(source=n, description=n) for n in sources))
        self.position, self.offered = 0, []

    def ensure_single_instance(self):
        pass

    def watching(self):
        return nullcontext()

    def wait(self, timeout_s):
        self.position += self._packet

    def recording(self, connection, name, source, *_):
        def read():
            return self._signals[source][self.position - self._packet : self.position]

        return SimpleNamespace(read=read, failed=False, close=self.close)

    def pressed_keys(self):
        return "q" * (self.position > self._length + 10 * self._packet)

    def close(self):
        pass


def command(line, options):
    flags = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            flags += [f"--{flag}", str(value)]
    assert not program.main([*line.split(), *flags], standalone_mode=False)


def streaming(options):
    """Without the option that makes a whole recording behave as a stream."""
    return {name: value for name, value in options.items() if name != "causal"}


def save_pair(where, mic, far, rate):
    save(f"{where}/call_mic.wav", mic, rate)
    save(f"{where}/call_far.wav", far, rate)


def take(name):
    """Read a file and delete it, so that no later run can pass it off as its own."""
    samples = soundfile.read(name, dtype="float32", always_2d=True)[0]
    Path(name).unlink()
    return samples


LIBRARY = (canceller, cancel, cancel_file)
COMMANDS = (file, folder, stream, live, virtual_mic)
