"""How loud the far end usually is, and its echo at most, so that no level needs tuning."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars

_LEVEL_RATE = 0.005
_MIN_COUPLING, _MAX_COUPLING = 1e-7, 1e3
# A far end this far below its usual power is a pause, in which the path is not forgotten.
_PAUSE_SHARE = 0.01
# From this activity on an echo is due. Under it, the far end may be a floor that is never played.
DUE_ACTIVITY = 0.5
_LEAST_TRUST = 1e-6
# A pause that goes on making this clear an echo, for this much sound, is a lower volume.
_CLEAR_SIGNIFICANCE = 10.0
_FAINT_FRAMES = 100.0
_FULLY_ACTIVE = 0.8
# A warm start counts as a second of sound, in which the sums reach this share of their weight.
WARM_WEIGHT = 0.4


class PathGain(NamedTuple):
    scalars: Scalars


def make_path_gain() -> PathGain:
    return PathGain(
        scalars(
            activity=0.0,  # of the delayed far end: 0 in a pause, up to 1
            coupling=0.0,  # mic over far-end power; 0 until known
            weight=0.0,  # these three are sums weighted by the far end's power
            far=0.0,
            mic=0.0,
            faint_frames=0.0,
        )
    )


@routine
def follow_levels(gain: PathGain, far_power: float, mic_power: float) -> None:
    state = gain.scalars[0]
    state.activity = far_power / (far_power + _PAUSE_SHARE * usual_far_power(gain))
    rate = _LEVEL_RATE * state.activity
    state.weight += rate * (far_power - state.weight)
    state.far += rate * (far_power * far_power - state.far)
    state.mic += rate * (far_power * mic_power - state.mic)
    state.coupling = min(max(state.mic / state.far, _MIN_COUPLING), _MAX_COUPLING)


@routine
def far_trust(gain: PathGain) -> float:
    """How much this frame says about the path: 1 while an echo is due, and soon nothing below."""
    return max(min(gain.scalars[0].activity / DUE_ACTIVITY, 1.0) ** 3, _LEAST_TRUST)


@routine
def note_silence(gain: PathGain) -> None:
    gain.scalars[0].activity = 0.0


@routine
def usual_far_power(gain: PathGain) -> float:
    return gain.scalars[0].far / (gain.scalars[0].weight + 1e-30)


@routine
def follow_volume(gain: PathGain, significance: float, sound: float) -> None:
    """Notice a far end that has been turned down for good. `sound` is 0 to 1 for this frame."""
    state = gain.scalars[0]
    if state.activity > _FULLY_ACTIVE or significance < _CLEAR_SIGNIFICANCE:
        state.faint_frames = 0.0
    elif state.activity > 0.0:
        state.faint_frames += sound
        if state.faint_frames > _FAINT_FRAMES:
            forget_levels(gain)


@routine
def forget_levels(gain: PathGain) -> None:
    state = gain.scalars[0]
    state.coupling = state.weight = state.far = state.mic = state.faint_frames = 0.0


def scale_echo(gain: PathGain, factor: float) -> None:
    gain.scalars[0].mic *= factor**2


def warm_start(gain: PathGain, far_power: float, coupling: float) -> None:
    state = gain.scalars[0]
    state.coupling, state.weight = coupling, WARM_WEIGHT * far_power
    state.far = state.weight * far_power
    state.mic = state.far * coupling
