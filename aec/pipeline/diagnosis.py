"""Decides which faults the input has."""

import numpy as np

from aec.faults import Fault
from aec.kernels.odft import inverse_each
from aec.kernels.state import zeros
from aec.pipeline.chain import Chain
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import DelayEstimator

# Frames of sound that it takes to be sure that something is absent.
_TIMEOUT_FRAMES = 300
_MIN_PLAYING_FRAMES = 30
_SAME_CORRELATION = 0.9995
_CLIPPED_SHARE = 1e-3
_STRONG_DRIFT_PPM = 230
_BACKWARD_SIGNIFICANCE = 6.0
_MIN_LATENESS_MS = 1.0
# With less error than this over mic power, the canceller works, whatever else is found.
_WORKING_ERROR_RATIO = 0.05
# The part of the correlation, either side of its peak, that shows which way the room rings.
_RINGING_MS = (0.5, 60.0)
# A lag holds echo when its mean significance, over four seconds or more, is this far above chance.
_MIN_PROFILES = 20
_CLEAR_OF_CHANCE = 0.7
# Echo beyond the tail matters from this share of the strongest, unless 20 dB is removed anyway.
_LATE_SHARE = 0.012
_DEEP_ERROR_RATIO = 0.01
_RINGING_FRAMES, _RINGING_WEIGHT = 10, 1.8


def diagnose(chain: Chain, settings: Settings) -> tuple[Fault, ...]:
    facts = chain.monitor.scalars[0]
    found = [_fault_in_pairing(chain, settings)]
    if facts["recent_clipped"] > max(_CLIPPED_SHARE * facts["recent_samples"], settings.frame / 8):
        found.append(Fault.CLIPPING)
    if facts["recent_broken"] > 0.3:
        found.append(Fault.BROKEN_SAMPLES)
    if found[0] is None and facts["playing_frames"] >= _TIMEOUT_FRAMES:
        if abs(facts["lasting_ppm"]) > _STRONG_DRIFT_PPM:
            found.append(Fault.STRONG_DRIFT)
        if _outlasts_tail(chain, settings):
            found.append(Fault.LONG_ECHO)
    return tuple(filter(None, found))


def _fault_in_pairing(chain: Chain, settings: Settings) -> Fault | None:
    """The one reason, if there is any, why far cannot explain the mic."""
    facts = chain.monitor.scalars[0]
    if not facts["far_frames"]:
        return Fault.SILENT_REFERENCE if facts["mic_frames"] >= _TIMEOUT_FRAMES / 2 else None
    if facts["playing_frames"] < _MIN_PLAYING_FRAMES:
        return None
    if facts["cross_power"] ** 2 > _SAME_CORRELATION**2 * facts["mic_power"] * facts["far_power"]:
        return Fault.SAME_SIGNAL
    if chain.block.scalars[0]["error_ratio"] < _WORKING_ERROR_RATIO:
        return None
    forward, backward = chain.estimator.scalars[0], chain.monitor.backward.scalars[0]
    # In double talk an echo's significance dips, so its mean counts too.
    rival = max(0.9 * forward["significance"], 0.5 * chain.monitor.profile.max())
    late = backward["lag"] >= settings.samples_in(_MIN_LATENESS_MS)
    if late and backward["significance"] > max(_BACKWARD_SIGNIFICANCE, rival):
        return Fault.SWAPPED if _rings_in_far(chain, settings) else Fault.LATE_REFERENCE
    by_lag = _echo_by_lag(chain)
    unheard = forward["lag"] < 0 or (by_lag is not None and by_lag.max() < _CLEAR_OF_CHANCE)
    unexplained = unheard and not chain.controller.scalars[0]["converged"]
    return Fault.NO_ECHO if unexplained and facts["playing_frames"] >= _TIMEOUT_FRAMES else None


def _rings_in_far(chain: Chain, settings: Settings) -> bool:
    """Far comes after mic. Is it also the one that has been through the room?"""
    nearest, farthest = (settings.samples_in(ms) for ms in _RINGING_MS)
    backward = chain.monitor.backward
    ahead, behind = _correlation(chain, chain.estimator), _correlation(chain, backward)
    powers = np.square(np.r_[ahead[:0:-1], behind], dtype=np.float64)
    peak = len(ahead) - 1 + backward.scalars[0].lag
    after = powers[peak + nearest : peak + farthest].sum()
    return bool(after > powers[max(peak - farthest, 0) + 1 : peak - nearest + 1].sum())


def _correlation(chain: Chain, estimator: DelayEstimator) -> np.ndarray:
    """The estimator's correlation at every lag in samples, from 0 on."""
    lags, _, bins = estimator.cross.shape
    frame = chain.ready.size
    spectra, windows = zeros(lags, 2, frame), zeros(lags, 2 * frame)
    spectra[:, :, :bins] = estimator.cross
    inverse_each(chain.transform, spectra, windows)
    # A window's second half holds the lags before its own, with their sign changed.
    return (windows[:-1, :frame] - windows[1:, frame:]).ravel()


def _echo_by_lag(chain: Chain) -> np.ndarray | None:
    """How far each whole-frame lag stands out from chance, or None if it is too soon to say."""
    if chain.monitor.scalars[0]["profiles"] < _MIN_PROFILES:
        return None
    profile = chain.monitor.profile
    return profile - np.sort(profile)[len(profile) // 4]


def _outlasts_tail(chain: Chain, settings: Settings) -> bool:
    if (by_lag := _echo_by_lag(chain)) is None or chain.block.scalars[0][
        "error_ratio"
    ] < _DEEP_ERROR_RATIO:
        return False
    end = int(chain.line.scalars[0]["delay"]) // settings.frame + settings.partitions
    # Ringing is spread over many lags, so their sum is clear of chance where no one of them is.
    ringing = _RINGING_WEIGHT * by_lag[end : end + _RINGING_FRAMES].sum() / _RINGING_FRAMES
    beyond = max(by_lag[end:].max(initial=0), ringing)
    return bool(max(_CLEAR_OF_CHANCE, _LATE_SHARE * by_lag.max()) < beyond < by_lag.max())
