"""Every canceller behind one interface, and a timed run of one in 10 ms frames."""

import ctypes.util
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import aec
from aec.pipeline.chain import switch_off

_FRAMES_PER_S = 100
_AEC3_LATENCY_S, _WEBRTC_DENOISER_LATENCY_S = 0.008, 0.006
_SPEEX_TAIL_S = 0.256  # as aec's default
_SPEEX_ECHO_SET_SAMPLING_RATE = _SPEEX_PREPROCESS_SET_ECHO_STATE = 24


class Canceller(NamedTuple):
    process: Callable[[np.ndarray, np.ndarray], np.ndarray]
    latency: int
    takes_int16: bool = False


# Given the rate, and a stack on which to leave any clean-up.
Maker = Callable[[int, ExitStack], Canceller]


class Result(NamedTuple):
    out: np.ndarray  # aligned with the mic
    frame_us: np.ndarray  # this thread's CPU time for each frame


def ours(rate: int, _: ExitStack, without: str = "", **options: Any) -> Canceller:
    canceller = aec.EchoCanceller(rate, **options)
    if without:
        switch_off(canceller._channels[0].chain, without)
    return Canceller(canceller.process, canceller.latency)


def aec3(rate: int, _: ExitStack, denoise: bool = False) -> Canceller:
    import pywebrtc_audio

    processor = pywebrtc_audio.AudioProcessor(
        sample_rate=rate, echo_cancellation=True, noise_suppression=denoise
    )
    latency_s = _AEC3_LATENCY_S + _WEBRTC_DENOISER_LATENCY_S * denoise
    return Canceller(processor.process, round(latency_s * rate))


def speex(rate: int, stack: ExitStack) -> Canceller:
    """The echo canceller, then the preprocessor as its residual suppressor."""
    if not (name := ctypes.util.find_library("speexdsp")):
        raise OSError("SpeexDSP is missing; on Debian, install libspeexdsp1")
    library, frame = ctypes.CDLL(name), rate // _FRAMES_PER_S

    def create(kind: str, *arguments: int) -> ctypes.c_void_p:
        initialise = getattr(library, f"speex_{kind}_state_init")
        initialise.restype = ctypes.c_void_p
        state = ctypes.c_void_p(initialise(*arguments))
        stack.callback(getattr(library, f"speex_{kind}_state_destroy"), state)
        return state

    filtering = create("echo", frame, round(_SPEEX_TAIL_S * rate))
    suppressing = create("preprocess", frame, rate)
    library.speex_echo_ctl(filtering, _SPEEX_ECHO_SET_SAMPLING_RATE, (ctypes.c_int * 1)(rate))
    library.speex_preprocess_ctl(suppressing, _SPEEX_PREPROCESS_SET_ECHO_STATE, filtering)
    buffers = [(ctypes.c_int16 * frame)() for _ in range(3)]
    mic_view, far_view, out_view = (np.ctypeslib.as_array(buffer) for buffer in buffers)

    def process(mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        mic_view[:], far_view[:] = mic, far
        library.speex_echo_cancellation(filtering, *buffers)
        library.speex_preprocess_run(suppressing, buffers[-1])
        return out_view.copy()

    return Canceller(process, frame, takes_int16=True)


PEERS: dict[str, Maker] = {"WebRTC AEC3": aec3, "SpeexDSP": speex}
RIVALS: dict[str, Maker] = {"aec": ours} | PEERS
MODES: dict[str, Maker] = {
    "aec, low latency": partial(ours, low_latency=True),
    "aec, denoise": partial(ours, denoise=True),
    "WebRTC AEC3 with noise suppression": partial(aec3, denoise=True),
}
VARIANTS: dict[str, Maker] = {
    "aec, strength 0": partial(ours, strength=0),
    "aec, strength 1": partial(ours, strength=1),
    "aec, sample engine": partial(ours, engine="sample"),
    "filter alone": partial(ours, suppress=False),
    "filter, no TACLDM score": partial(ours, suppress=False, gamma=1e6),
    "filter, no drift compensation": partial(ours, suppress=False, without="follow_drift"),
    "filter, no loudspeaker model": partial(ours, suppress=False, without="model_speaker"),
    "filter, no clipping model": partial(ours, suppress=False, without="model_clipping"),
    "filter, no band gains": partial(ours, suppress=False, without="track_gains"),
    "filter, no other arrivals": partial(ours, suppress=False, without="find_arrivals"),
}


def stream(make: Maker, mic: np.ndarray, far: np.ndarray, rate: int) -> Result:
    """Run a cold canceller over mono signals of one length."""
    with ExitStack() as stack:
        canceller, frame = make(rate, stack), rate // _FRAMES_PER_S
        padding = canceller.latency + -(len(mic) + canceller.latency) % frame
        both = np.pad(np.array([mic, far], np.float32), [(0, 0), (0, padding)])
        scale = 32767 if canceller.takes_int16 else 1
        if canceller.takes_int16:
            both = np.rint(np.clip(both, -1, 1) * scale).astype(np.int16)
        outs, times_ns = [], [time.thread_time_ns()]
        for mic_frame, far_frame in zip(*both.reshape(2, -1, frame), strict=True):
            outs.append(canceller.process(mic_frame, far_frame))
            times_ns.append(time.thread_time_ns())
    out = np.concatenate(outs)[canceller.latency :][: len(mic)].astype(np.float32) / scale
    return Result(out, np.diff(times_ns) / 1000)
