"""Checks that a monitor cannot cause acoustic feedback.

Comparing device names is not enough, because one loudspeaker often has several.
"""

import numpy as np

from aec.io.devices import Device
from aec.io.streams import play_and_record

# Long and loud enough to stand out of a room's noise, yet not startling on headphones.
_HISS_S = 0.4
_HISS_DBFS = -32
_WAIT_S = 0.8  # for the slowest devices' round trip
# A loop howls from 0 dB at any one frequency, and a room's peaks lie far above its strongest tap.
_MAX_TAP_DB = -30
# Other sounds correlate with the hiss by chance, with peaks of up to about 5 times the RMS.
_MIN_PEAK_OVER_RMS = 8


def refuse_feedback(mic: Device, monitor: Device, sample_rate: int) -> None:
    """Play a short, quiet hiss on `monitor`, and raise ValueError if `mic` hears it."""
    hiss = np.random.default_rng(0).standard_normal(round(_HISS_S * sample_rate))
    hiss = np.pad(hiss * 10 ** (_HISS_DBFS / 20), round(_WAIT_S * sample_rate))
    hiss = hiss[round(0.75 * _WAIT_S * sample_rate) :]  # a device may drop its first samples
    heard, _ = play_and_record(
        hiss, sample_rate, input_device=mic.index, output_device=monitor.index
    )
    taps = np.fft.irfft(np.fft.rfft(heard) * np.fft.rfft(hiss).conj()) / (hiss @ hiss)
    if np.abs(taps).max() > max(10 ** (_MAX_TAP_DB / 20), _MIN_PEAK_OVER_RMS * taps.std()):
        raise ValueError(
            f"the microphone hears the monitor device {monitor}, so it would howl: "
            "use headphones, or listen afterwards with --compare"
        )
