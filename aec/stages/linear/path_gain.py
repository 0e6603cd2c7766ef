"""Tracks the far end's typical power and the echo path's gain, so that no level needs tuning."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars

_LEVEL_SMOOTHING = 0.005  # per frame of far-end activity, 2 s: several words
_MIN_COUPLING, _MAX_COUPLING = 1e-7, 1e3  # -70 to +30 dB: wider than real devices need
# The activity is 0.5 when the far end is 20 dB under its typical power. By trial.
_PAUSE_POWER_RATIO = 0.01
# From this activity on an echo is expected. Below it, the reference may hold only loopback noise
# that the loudspeaker never plays.
ECHO_ACTIVITY = 0.5
_MIN_CONFIDENCE = 1e-6  # never 0, as `adapt` divides by the covariance gain that it scales
# If the activity stays under the first figure while the delay estimator's significance stays over
# the second, for 1 s of sound, the far end's volume was lowered. By trial.
_FULL_ACTIVITY = 0.8
_CLEAR_SIGNIFICANCE = 10.0
_VOLUME_DROP_FRAMES = 100.0
# A warm start counts as 1 s of sound, in which the means reach this fraction of their final value.
WARM_WEIGHT = 0.4


class PathGain(NamedTuple):
    scalars: Scalars


def make_path_gain() -> PathGain:
    return PathGain(
        scalars(
            activity=0.0,  # of the delayed far end: 0 in a pause, up to 1
            coupling=0.0,  # mic over far-end power; 0 until known
            weight=0.0,  # mean far-end power; the next two are means weighted by that power
            far=0.0,
            mic=0.0,
            low_volume_frames=0.0,
        )
    )


@routine
def track_levels(gain: PathGain, far_power: float, mic_power: float) -> None:
    state = gain.scalars[0]
    state.activity = far_power / (far_power + _PAUSE_POWER_RATIO * usual_far_power(gain))
    smoothing = _LEVEL_SMOOTHING * state.activity
    state.weight += smoothing * (far_power - state.weight)
    state.far += smoothing * (far_power * far_power - state.far)
    state.mic += smoothing * (far_power * mic_power - state.mic)
    state.coupling = min(max(state.mic / state.far, _MIN_COUPLING), _MAX_COUPLING)


@routine
def far_confidence(gain: PathGain) -> float:
    """How informative this frame is: 1 while an echo is expected, and steeply less below that."""
    return max(min(gain.scalars[0].activity / ECHO_ACTIVITY, 1.0) ** 3, _MIN_CONFIDENCE)


@routine
def note_silence(gain: PathGain) -> None:
    gain.scalars[0].activity = 0.0


@routine
def usual_far_power(gain: PathGain) -> float:
    return gain.scalars[0].far / (gain.scalars[0].weight + 1e-30)


@routine
def detect_volume_drop(gain: PathGain, significance: float, sound: float) -> None:
    """Reset the levels if the far end's volume was lowered. `sound` is 0 to 1 for this frame."""
    state = gain.scalars[0]
    if state.activity > _FULL_ACTIVITY or significance < _CLEAR_SIGNIFICANCE:
        state.low_volume_frames = 0.0
    elif state.activity > 0.0:
        state.low_volume_frames += sound
        if state.low_volume_frames > _VOLUME_DROP_FRAMES:
            reset_levels(gain)


@routine
def reset_levels(gain: PathGain) -> None:
    state = gain.scalars[0]
    state.coupling = state.weight = state.far = state.mic = state.low_volume_frames = 0.0


@routine
def scale_echo(gain: PathGain, factor: float) -> None:
    gain.scalars[0].mic *= factor**2


def warm_start(gain: PathGain, far_power: float, coupling: float) -> None:
    state = gain.scalars[0]
    state.coupling, state.weight = coupling, WARM_WEIGHT * far_power
    state.far = state.weight * far_power
    state.mic = state.far * coupling
