"""Makes a recording to identify, by playing noise or a sweep through the live devices."""

from typing import NamedTuple

import numpy as np

from aec.files.source import ArraySource
from aec.identification.sweep import SWEEP_S, Distortion, harmonic_distortion, log_sweep
from aec.io.streams import play_and_record

PROBE_S = SWEEP_S
_NOISE_DBFS = -26  # that of speech: louder would overdrive a small loudspeaker
_FADE_S = 0.25
_SILENCE_S = 1.5  # for the devices' latency and the room's reverberation


class Probe(NamedTuple):
    mic: ArraySource
    far: ArraySource
    dropouts: int
    distortion: tuple[Distortion, ...]  # only from a sweep


def record_probe(
    sample_rate: int, input_device: str | None, output_device: str | None, *, sweep: bool = False
) -> Probe:
    signal = log_sweep(sample_rate) if sweep else _white_noise(sample_rate)
    far = np.pad(signal, (0, round(_SILENCE_S * sample_rate))).astype(np.float32)
    mic, dropouts = play_and_record(
        far, sample_rate, input_device=input_device, output_device=output_device
    )
    distortion = harmonic_distortion(mic, far, sample_rate) if sweep else ()
    heard, played = (ArraySource(x[:, None], sample_rate) for x in (mic, far))
    return Probe(heard, played, dropouts, distortion)


def _white_noise(sample_rate: int) -> np.ndarray:
    count = PROBE_S * sample_rate
    to_edge = np.minimum(np.arange(count), np.arange(count)[::-1])
    gain = 10 ** (_NOISE_DBFS / 20) * np.minimum(1, to_edge / (_FADE_S * sample_rate))
    return gain * np.random.default_rng(0).standard_normal(count)
