"""A stand-in for the sounddevice module, for devices and faults that cannot be had on demand."""

import threading
import time
from types import SimpleNamespace

import numpy as np


def device(name, inputs=2, outputs=2, rates=(16000, 48000), counts=(1, 2), host=0):
    return {
        "name": name,
        "hostapi": host,
        "max_input_channels": inputs,
        "max_output_channels": outputs,
        "default_samplerate": float(rates[-1]),
        "rates": rates,
        "counts": counts,
    }


class FakePortAudio:
    """Its first mic channel hears the speaker 30 ms later, plus `near`. It runs ahead of real time.

    Attributes:
        faults: Callback number to a function of (stream, mic), which returns the mic to deliver.
        played: What each finished stream played.
        stepped: If True, a stream runs only when `step` is called.
    """

    class PortAudioError(Exception):
        pass

    class CallbackAbort(Exception):
        pass

    def __init__(self):
        self.devices = [device("Built-in"), device("USB Headset")]
        self.default = SimpleNamespace(device=(0, 0))
        self.faults, self.played, self.open = {}, [], []
        self.near = np.zeros(0, np.float32)
        self.stepped = False

    def step(self, callbacks):
        for _ in range(callbacks):
            self.open[-1].call_back()

    def WasapiSettings(self, auto_convert):
        return SimpleNamespace(auto_convert=auto_convert)

    def query_devices(self):
        return self.devices

    def query_hostapis(self, index):
        return {"name": ["MME", "WASAPI"][index]}

    def check_input_settings(self, device, channels, samplerate, extra_settings=None):
        info = self.devices[device]
        converted = extra_settings and extra_settings.auto_convert
        if not (converted or samplerate in info["rates"]) or channels not in info["counts"]:
            raise self.PortAudioError("Invalid sample rate or number of channels")

    check_output_settings = check_input_settings

    def Stream(self, device, channels, extra_settings=None, **settings):
        for index, count in zip(device, channels, strict=True):
            self.check_input_settings(index, count, settings["samplerate"], extra_settings)
        return _Stream(self, *channels, audible=device[0] == device[1], **settings)

    def OutputStream(self, device, channels, extra_settings=None, **settings):
        self.check_output_settings(device, channels, settings["samplerate"], extra_settings)
        return _Stream(self, 0, channels, audible=False, **settings)


class _Stream:
    latency = (0.01, 0.02)

    def __init__(self, audio, inputs, outputs, audible, samplerate, callback, **settings):
        self.audio, self._inputs, self._outputs = audio, inputs, outputs
        self._gain, self._count = 0.5 * audible, samplerate // 100
        self._callback, self._finished = callback, settings["finished_callback"]
        self._thread = threading.Thread(target=self._run)
        self.status, self.alive, self._played = False, True, []
        self.in_the_air = np.zeros(3 * self._count, np.float32)

    def start(self):
        self.audio.open.append(self)
        self._thread.start()

    def close(self):
        self.alive = False
        self._thread.join()
        self.audio.open.remove(self)

    def _run(self):
        while self.alive:
            if not self.audio.stepped:
                self.call_back()
            time.sleep(0.001)
        self.audio.played.append(np.concatenate(self._played or [np.zeros((0, 1))]))
        self._finished()

    def call_back(self):
        out = np.full((self._count, self._outputs), np.nan, np.float32)
        signals = [self._hear(len(self._played)), out] if self._inputs else [out]
        try:
            self._callback(*signals, self._count, None, self.status)
        except self.audio.CallbackAbort:
            self.alive = False
        self.status = False
        self._played.append(out)
        self.in_the_air = np.r_[self.in_the_air[self._count :], self._gain * out.mean(axis=1)]

    def _hear(self, number):
        mic = np.zeros((self._count, self._inputs), np.float32)
        near = self.audio.near[number * self._count :][: self._count]
        mic[:, 0] = self.in_the_air[: self._count] + np.pad(near, (0, self._count - len(near)))
        return self.audio.faults.get(number, lambda stream, mic: mic)(self, mic)
