"""Make a recording to identify, by playing noise through the live devices."""

import numpy as np

from aec.files.source import ArraySource
from aec.io.streams import play_and_record

PROBE_S = 12
_LEVEL_DBFS = -26  # that of speech: louder would overdrive a small loudspeaker
_FADE_S = 0.25
_SILENCE_S = 1.5  # for the devices' latency and the room's ringing


def record_probe(
    sample_rate: int, input_device: str | None, output_device: str | None
) -> tuple[ArraySource, ArraySource, int]:
    """The mic, the white noise that it heard, and the number of dropouts."""
    count = PROBE_S * sample_rate
    to_edge = np.minimum(np.arange(count), np.arange(count)[::-1])
    gain = 10 ** (_LEVEL_DBFS / 20) * np.minimum(1, to_edge / (_FADE_S * sample_rate))
    noise = gain * np.random.default_rng(0).standard_normal(count)
    far = np.pad(noise, (0, round(_SILENCE_S * sample_rate))).astype(np.float32)
    mic, dropouts = play_and_record(
        far, sample_rate, input_device=input_device, output_device=output_device
    )
    return ArraySource(mic[:, None], sample_rate), ArraySource(far[:, None], sample_rate), dropouts
