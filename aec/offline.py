"""`aec.cancel`: a whole recording in arrays."""

import logging
from typing import Any, TypeVar, cast

import numpy as np

from aec.audio import like, to_float
from aec.checks import checked_flag, checked_number
from aec.files.source import ArraySource
from aec.limits import MAX_FAR_CHANNELS, MAX_FILE_RATE, MAX_MIC_CHANNELS, MIN_SAMPLE_RATE
from aec.recordings.run import Run

Audio = TypeVar("Audio", np.ndarray, bytes)


def cancel(
    mic: Audio,
    far: np.ndarray | bytes,
    sample_rate: int,
    *,
    far_sample_rate: int | None = None,
    causal: bool = False,
    **options: Any,
) -> Audio:
    """Remove the echo of `far` from a whole recording.

    Anything wrong with the input is logged as a warning to the logger "aec".

    Args:
        mic: (n,) or (n, mics): float at full scale ±1, int16, int32, or bytes of int16.
        far: What was played, of any length: (m,) or (m, loudspeakers).
        sample_rate: Of `mic`, in Hz.
        far_sample_rate: Of `far`, if that differs.
        causal: Give exactly what streaming gives, less its latency. By default the far end is
            lined up with its echo all along the mic, and the path is also fitted to the
            recording in batch, which leaves far less echo in a still room.
        **options: Those of `EchoCanceller`. `far_channels` follows from `far`.

    Returns:
        The cleaned signal, aligned with `mic` and of its type and shape.
    """
    causal = checked_flag(causal, "causal")
    stated = checked_number(
        options.get("far_channels", 1), "far_channels", int, 1, MAX_FAR_CHANNELS
    )
    mics = checked_number(
        options.get("mic_channels") or 1, "mic_channels", int, 1, MAX_MIC_CHANNELS
    )
    mic_samples, far_samples = to_float(mic, "mic", mics), to_float(far, "far", stated)
    channels = far_samples.shape[1]
    if options.pop("far_channels", channels) != channels:
        raise ValueError(f"far has {channels} channel(s), but far_channels is {stated}")
    for name, samples, limit in (
        ("mic", mic_samples, MAX_MIC_CHANNELS),
        ("far", far_samples, MAX_FAR_CHANNELS),
    ):
        if samples.shape[1] > limit:
            raise ValueError(
                f"{name} must be (samples, channels) with at most {limit} channels, "
                f"not {samples.shape}"
            )
    rate = checked_number(sample_rate, "sample_rate", int, MIN_SAMPLE_RATE, MAX_FILE_RATE)
    far_rate = rate if far_sample_rate is None else far_sample_rate
    far_rate = checked_number(far_rate, "far_sample_rate", int, MIN_SAMPLE_RATE, MAX_FILE_RATE)
    run = Run(ArraySource(mic_samples, rate), ArraySource(far_samples, far_rate), options)
    if not causal:
        run.look_ahead()
    out = np.empty(mic_samples.shape, np.float32)
    done = 0
    for piece in run.output():
        out[done : done + len(piece)] = piece
        done += len(piece)
    for warning in run.summary().stats.warnings:
        logging.getLogger("aec").warning(warning)
    return cast(Audio, like(out, mic))
