"""Detects a telephone's key tones (DTMF), of which the gains for `denoise` would remove 1 in 20.

A key sounds one tone of a low group and one of a high group, and nothing else (ITU-T Q.23).
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Array
from aec.settings import Settings

_LOW_GROUP_HZ, _HIGH_GROUP_HZ = (697, 941), (1209, 1633)
_TELEPHONE_BAND_HZ = (300, 3400)
# Of that band's power, the two tones together have at least the first share, which allows noise
# 6 dB under them. Each has the second, as lines may tilt their levels by 8 dB.
_MIN_PAIR_SHARE, _MIN_TONE_SHARE = 0.8, 0.08


class KeyTones(NamedTuple):
    """The first and the last bin of each range."""

    low_group: tuple[int, int]
    high_group: tuple[int, int]
    telephone_band: tuple[int, int]


def make_key_tones(settings: Settings) -> KeyTones:
    ranges_hz = _LOW_GROUP_HZ, _HIGH_GROUP_HZ, _TELEPHONE_BAND_HZ
    bin_hz = settings.bin_hz
    return KeyTones(*((int(low / bin_hz), int(high / bin_hz)) for low, high in ranges_hz))


@routine
def holds_key_tone(bins: KeyTones, spectrum: Array) -> bool:
    band = _power_in(spectrum, bins.telephone_band[0], bins.telephone_band[1])
    low, high = _peak_power(spectrum, bins.low_group), _peak_power(spectrum, bins.high_group)
    return low + high > _MIN_PAIR_SHARE * band and min(low, high) > _MIN_TONE_SHARE * band


@routine
def _peak_power(spectrum: Array, group: tuple[int, int]) -> float:
    """The window spreads a tone over three bins."""
    peak = 0.0
    for k in range(group[0], group[1] + 1):
        peak = max(peak, _power_in(spectrum, k - 1, k + 1))
    return peak


@routine
def _power_in(spectrum: Array, first: int, last: int) -> float:
    summed = 0.0
    for k in range(first, last + 1):
        summed += spectrum[0, k] ** 2 + spectrum[1, k] ** 2
    return summed
