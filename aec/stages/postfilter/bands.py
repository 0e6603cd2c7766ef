"""The suppressor's 64 bands, and how they lie in memory.

The network treats four neighbouring bands as a group, and a vector holds one value of each of the
16 groups. So a row of bands is stored as (band within its group, group).
"""

from itertools import pairwise

import numpy as np

from aec.kernels.simd import LANES
from aec.settings import Settings

BANDS = 64
GROUP_BANDS = BANDS // LANES
# Up to 8 kHz. Bands are single 50 Hz bins where a voice's harmonics can be told apart.
_WIDTHS_HZ = 50 * np.repeat([1, 2, 3, 4, 6, 8], [28, 14, 8, 6, 4, 4])
EDGES_HZ = np.r_[0, np.cumsum(_WIDTHS_HZ)]
# The index of each band within a row.
PLACES = np.arange(BANDS) % GROUP_BANDS * LANES + np.arange(BANDS) // GROUP_BANDS


def band_members(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Bins up to 8 kHz, and the index in a row of the band that each belongs to.

    Where bins are wider than 50 Hz, one may serve two bands. Bands above Nyquist get none.
    """
    edges = np.round(EDGES_HZ / settings.bin_hz).astype(int)
    spans = [range(low, min(max(high, low + 1), settings.frame)) for low, high in pairwise(edges)]
    return np.array([k for span in spans for k in span]), np.repeat(PLACES, list(map(len, spans)))


def low_bins(settings: Settings) -> int:
    """The bins up to 8 kHz, as whole vectors."""
    return (int(band_members(settings)[0][-1]) // LANES + 1) * LANES
