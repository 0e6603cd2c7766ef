"""Says in plain words what is wrong with the input. docs/troubleshooting.md has the same list."""

import numpy as np

from aec.chain import Chain
from aec.kernels.state import zeros
from aec.kernels.transform import inverse_each
from aec.settings import Settings
from aec.stages.delay_finder import DelayFinder

# No message holds a changing figure, so that a live display can show each one once.
SILENT_REFERENCE = (
    "The reference (far) is silent, so nothing is cancelled. If the loudspeaker was playing, "
    "pass the signal that is sent to it."
)
SAME_SIGNAL = (
    "Mic and far are the same signal, so everything is removed. Pass the microphone as mic and "
    "the loudspeaker's signal as far."
)
SWAPPED = (
    "Mic and far seem to be swapped: far holds an echo of mic. Give the microphone first and "
    "the loudspeaker's signal second."
)
LATE_REFERENCE = (
    "The reference (far) arrives after its echo, so the echo cannot be predicted. Take the "
    "reference earlier, before it is played, or delay the mic."
)
NO_ECHO = (
    "No echo found: nothing in mic matches far. With a headset that is normal; otherwise check "
    "that far is what was played, and that the delay is under max_delay_ms."
)
CLIPPING = (
    "The mic is clipping, and clipped echo cannot be subtracted. Lower the microphone gain or "
    "the loudspeaker volume."
)
BROKEN_SAMPLES = (
    "Some samples were NaN, infinite or far beyond full scale, and were taken as silence. Check "
    "the source; float audio should lie within ±1."
)
STRONG_DRIFT = (
    "Strong clock drift between mic and far (see drift_ppm). It is compensated, but check their "
    "sample rates, or use one device for both."
)
LONG_ECHO = (
    "The echo is longer than the filter's tail, so its end is left over. Raise tail_ms "
    "(--tail-ms); `aec identify` suggests a value."
)

# Frames of sound that it takes to be sure that something is absent.
_PATIENCE_FRAMES = 300
_MIN_PLAYING_FRAMES = 30
_SAME_CORRELATION = 0.9995
_CLIPPED_SHARE = 1e-3
_STRONG_DRIFT_PPM = 230
_BACKWARD_SIGNIFICANCE = 6.0
_MIN_LATENESS_MS = 1.0
# With less error than this over mic power, the canceller works, whatever else is found.
_WORKING_FIT = 0.05
# The part of the correlation, either side of its peak, that shows which way the room rings.
_RINGING_MS = (0.5, 60.0)
# A lag holds echo when its mean significance, over four seconds or more, is this far above chance.
_MIN_PROFILES = 20
_CLEAR_OF_CHANCE = 0.7
# Echo beyond the tail matters from this share of the strongest, unless 20 dB is removed anyway.
_LATE_SHARE = 0.012
_DEEP_FIT = 0.01
_RINGING_FRAMES, _RINGING_WEIGHT = 10, 1.8


def diagnose(chain: Chain, settings: Settings) -> tuple[str, ...]:
    facts = chain.evidence.scalars[0]
    found = [_fault_in_pairing(chain, settings)]
    if facts["recent_clipped"] > max(_CLIPPED_SHARE * facts["recent_samples"], settings.frame / 8):
        found.append(CLIPPING)
    if facts["recent_broken"] > 0.3:
        found.append(BROKEN_SAMPLES)
    if found[0] is None and facts["playing_frames"] >= _PATIENCE_FRAMES:
        if abs(facts["lasting_ppm"]) > _STRONG_DRIFT_PPM:
            found.append(STRONG_DRIFT)
        if _outlasts_tail(chain, settings):
            found.append(LONG_ECHO)
    return tuple(filter(None, found))


def _fault_in_pairing(chain: Chain, settings: Settings) -> str | None:
    """The one reason, if there is any, why far cannot explain the mic."""
    facts = chain.evidence.scalars[0]
    if not facts["far_frames"]:
        return SILENT_REFERENCE if facts["mic_frames"] >= _PATIENCE_FRAMES / 2 else None
    if facts["playing_frames"] < _MIN_PLAYING_FRAMES:
        return None
    if facts["cross_power"] ** 2 > _SAME_CORRELATION**2 * facts["mic_power"] * facts["far_power"]:
        return SAME_SIGNAL
    if chain.block.scalars[0]["fit"] < _WORKING_FIT:
        return None
    forward, backward = chain.finder.scalars[0], chain.evidence.backward.scalars[0]
    # In double talk an echo's significance dips, so its mean counts too.
    rival = max(0.9 * forward["significance"], 0.5 * chain.evidence.profile.max())
    late = backward["lag"] >= settings.samples_in(_MIN_LATENESS_MS)
    if late and backward["significance"] > max(_BACKWARD_SIGNIFICANCE, rival):
        return SWAPPED if _rings_in_far(chain, settings) else LATE_REFERENCE
    by_lag = _echo_by_lag(chain)
    unheard = forward["lag"] < 0 or (by_lag is not None and by_lag.max() < _CLEAR_OF_CHANCE)
    unexplained = unheard and not chain.watch.scalars[0]["fitting"]
    return NO_ECHO if unexplained and facts["playing_frames"] >= _PATIENCE_FRAMES else None


def _rings_in_far(chain: Chain, settings: Settings) -> bool:
    """Far comes after mic. Is it also the one that has been through the room?"""
    nearest, farthest = (settings.samples_in(ms) for ms in _RINGING_MS)
    backward = chain.evidence.backward
    ahead, behind = _correlation(chain, chain.finder), _correlation(chain, backward)
    powers = np.square(np.r_[ahead[:0:-1], behind], dtype=np.float64)
    peak = len(ahead) - 1 + backward.scalars[0].lag
    after = powers[peak + nearest : peak + farthest].sum()
    return bool(after > powers[max(peak - farthest, 0) + 1 : peak - nearest + 1].sum())


def _correlation(chain: Chain, finder: DelayFinder) -> np.ndarray:
    """The finder's correlation at every lag in samples, from 0 on."""
    lags, _, bins = finder.cross.shape
    frame = chain.ready.size
    spectra, windows = zeros(lags, 2, frame), zeros(lags, 2 * frame)
    spectra[:, :, :bins] = finder.cross
    inverse_each(chain.transform, spectra, windows)
    # A window's second half holds the lags before its own, with their sign changed.
    return (windows[:-1, :frame] - windows[1:, frame:]).ravel()


def _echo_by_lag(chain: Chain) -> np.ndarray | None:
    """How far each whole-frame lag stands out from chance, or None if it is too soon to say."""
    if chain.evidence.scalars[0]["profiles"] < _MIN_PROFILES:
        return None
    profile = chain.evidence.profile
    return profile - np.sort(profile)[len(profile) // 4]


def _outlasts_tail(chain: Chain, settings: Settings) -> bool:
    if (by_lag := _echo_by_lag(chain)) is None or chain.block.scalars[0]["fit"] < _DEEP_FIT:
        return False
    end = int(chain.line.scalars[0]["delay"]) // settings.frame + settings.partitions
    # Ringing is spread over many lags, so their sum is clear of chance where no one of them is.
    ringing = _RINGING_WEIGHT * by_lag[end : end + _RINGING_FRAMES].sum() / _RINGING_FRAMES
    beyond = max(by_lag[end:].max(initial=0), ringing)
    return bool(max(_CLEAR_OF_CHANCE, _LATE_SHARE * by_lag.max()) < beyond < by_lag.max())
