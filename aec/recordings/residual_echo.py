"""Estimates how much echo the batch fit leaves, also where a near-end voice hides it.

Leakage is the residual echo's power over the echo's. It is measured while the echo is alone, and
holds under a voice too, because the fitted filter is the same there. All powers are (hop, band).
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from aec.recordings.short_time import TINY_POWER, ShortTime

# A hop has echo alone if, for this long around it, no voice is detected and the suppressor's
# output stays 20 dB under the echo or within 6 dB of the noise.
_ECHO_ALONE_S = 0.5
_ECHO_ALONE_RATIO, _ECHO_ALONE_NOISE_MARGIN = 0.01, 4.0
_MISSED_ONSET_S = 0.4  # the suppressor can take this much more of a soft first word for echo
_MIN_EVIDENCE_S = 0.3  # of hops, to measure the noise or the leakage from
_PLAYING_RATIO = 1e-4  # of the loudest hop's echo
_STRONG_ECHO_PERCENTILE = 70  # of the hops that play; leakage is measured above it
_PAUSE_RATIO = 0.1  # of that percentile; noise is measured below it
_NOISE_PERCENTILE, _NOISE_PERCENTILE_TO_MEAN = 10, 1.6
_NOISE_SPREAD = 2.0  # pauses that are this much louder than the quietest hops hold a near end
# Until the echo has been alone, the near end's quietest moments give an upper limit of the leakage.
_UPPER_LIMIT_PERCENTILE = 25


class Residual(NamedTuple):
    power: np.ndarray  # what the leakage predicts
    burst: np.ndarray  # with echo alone: all that stands out of the noise, however rare that is
    echo_alone: np.ndarray  # (hop, 1)
    leakage_db: float  # over all bands


class ResidualEcho:
    """For one microphone. It keeps the leakage, for stretches in which none can be measured."""

    def __init__(self, transform: ShortTime, bands: int) -> None:
        self._min_hops = transform.hops_in(_MIN_EVIDENCE_S)
        self._alone_hops = transform.hops_in(_ECHO_ALONE_S) | 1
        self._onset_hops = transform.hops_in(2 * _MISSED_ONSET_S) | 1
        self._leakage = np.full(bands, np.nan, np.float32)

    def estimate(
        self, echo: np.ndarray, left: np.ndarray, suppressed: np.ndarray, voice: np.ndarray
    ) -> Residual:
        """From the echo estimate, what the fit and the suppressor leave, and the voice flags."""
        total = echo.sum(axis=1)
        playing = total >= _PLAYING_RATIO * total.max()
        strong_level = np.percentile(echo[playing], _STRONG_ECHO_PERCENTILE, axis=0)
        noise = self._noise(left, echo < _PAUSE_RATIO * strong_level)
        excess = np.maximum(left - noise, 0)

        allowed = _ECHO_ALONE_RATIO * maximum_filter1d(total, self._alone_hops)
        near_end = suppressed.sum(axis=1) > allowed + _ECHO_ALONE_NOISE_MARGIN * noise.sum()
        echo_alone = ~maximum_filter1d(voice | near_end, self._alone_hops)[:, None]
        leakage, ratios = np.ones_like(self._leakage), excess / (echo + TINY_POWER)
        for band, strong in enumerate((echo > strong_level).T):
            if (alone := strong & echo_alone[:, 0]).sum() >= self._min_hops:
                self._leakage[band] = np.median(ratios[alone, band])
            elif strong.any():
                leakage[band] = np.percentile(ratios[strong, band], _UPPER_LIMIT_PERCENTILE)
                lone_limit = self._limit_from(
                    echo[echo_alone[:, 0], band], left[echo_alone[:, 0], band]
                )
                leakage[band] = min(leakage[band], lone_limit)
        power = np.where(np.isnan(self._leakage), leakage, self._leakage) * echo
        leakage_db = 10 * np.log10((power.sum() + TINY_POWER) / (total.sum() + TINY_POWER))
        clear_of_voice = minimum_filter1d(echo_alone, self._onset_hops, axis=0)
        burst = clear_of_voice * np.clip(excess - noise, 0, echo)
        return Residual(power, burst, echo_alone, float(leakage_db))

    def _limit_from(self, echo: np.ndarray, left: np.ndarray) -> float:
        """An upper limit of a band's leakage, from echo that is alone but not strong.

        Such echo may lie near the noise, so the noise is not taken out.
        """
        if len(echo) < self._min_hops:
            return np.inf
        loudest = np.argsort(echo)[-self._min_hops :]
        return float(np.median(left[loudest] / (echo[loudest] + TINY_POWER)))

    def _noise(self, left: np.ndarray, paused: np.ndarray) -> np.ndarray:
        """Each band's background, from the echo's pauses.

        It is zero, so that all counts as echo, if there are none or if the near end fills them.
        """
        noise = np.zeros(left.shape[1], np.float32)
        for band, chosen in enumerate(paused.T):
            if chosen.sum() >= self._min_hops:
                noise[band] = np.percentile(left[chosen, band], _NOISE_PERCENTILE)
        noise[noise > _NOISE_SPREAD * np.percentile(left, _NOISE_PERCENTILE, axis=0)] = 0
        return _NOISE_PERCENTILE_TO_MEAN * noise
