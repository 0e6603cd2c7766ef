"""Keeps the running figures behind `stats`."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars, zeros

# ERLE spans about two seconds of echo.
_ERLE_RATE = 0.005
# A near-end voice is declared once this much probability has built up over the threshold, and
# held through the gaps between words.
_VOICE_THRESHOLD = 0.4
_VOICE_EVIDENCE = 2.5
_HANGOVER_FRAMES = 25
# A frame counts for ERLE only after this wait, so that the onset of a voice is left out.
_WAITING_FRAMES = 15
# The network can be slow on an odd voice. Behind a filter that removes 20 dB, an error this far
# over its usual power, and this share of the mic, counts as one too: briefly, as it may be a fan.
_DEEP_RATIO = 100.0
_SURPRISE_RATIO = 100.0
_SURPRISE_SHARE = 0.2
_SURPRISE_FRAMES = 40


class Meter(NamedTuple):
    waiting: Array  # (slot, mic or error or out): a ring of powers, 0 for a frame without echo
    scalars: Scalars


def make_meter() -> Meter:
    return Meter(
        zeros(_WAITING_FRAMES, 3),
        scalars(
            frames=0,
            echo_frames=0,
            mic_power=0.0,
            error_power=0.0,
            out_power=0.0,
            voice_evidence=0.0,
            hangover_frames=0,
            surprised_frames=0,
        ),
    )


@routine
def measure(
    meter: Meter, mic: Array, error: Array, out: Array, voice: float, playing: bool, diverged: bool
) -> None:
    """Take in one frame of each signal, and the probability that it holds a near-end voice."""
    state = meter.scalars[0]
    state.frames += 1
    mic_power, error_power = _power(mic), _power(error)
    if error_power < _SURPRISE_RATIO * state.error_power:
        state.surprised_frames = max(state.surprised_frames - 1, 0)
    elif (
        state.surprised_frames < _SURPRISE_FRAMES
        and state.mic_power > _DEEP_RATIO * state.error_power
        and error_power > _SURPRISE_SHARE * mic_power
        and playing
        and not diverged
    ):
        state.surprised_frames += 1
        voice = 1.0
    state.voice_evidence = min(
        max(state.voice_evidence + voice - _VOICE_THRESHOLD, 0.0), _VOICE_EVIDENCE
    )
    if state.voice_evidence >= _VOICE_EVIDENCE:
        state.hangover_frames = _HANGOVER_FRAMES
        for slot in range(_WAITING_FRAMES):
            meter.waiting[slot, 0] = 0.0
    state.hangover_frames = max(state.hangover_frames - 1, 0)
    powers = meter.waiting[state.frames % _WAITING_FRAMES]
    if powers[0] > 0.0:
        state.echo_frames += 1
        state.mic_power += _ERLE_RATE * (powers[0] - state.mic_power)
        state.error_power += _ERLE_RATE * (powers[1] - state.error_power)
        state.out_power += _ERLE_RATE * (powers[2] - state.out_power)
    echo_alone = playing and not state.hangover_frames and voice < 0.5
    powers[0], powers[1], powers[2] = mic_power * echo_alone, error_power, _power(out)


@routine
def _power(samples: Array) -> float:
    return dot(samples, samples) + TINY_POWER
