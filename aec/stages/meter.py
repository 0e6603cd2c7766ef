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
_VOICE_HOLD_FRAMES = 25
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
            voice_hold=0,
            surprised_frames=0,
        ),
    )


@routine
def measure(
    meter: Meter, mic: Array, error: Array, out: Array, voice: float, playing: bool, misfit: bool
) -> None:
    """Take in one frame of each signal, and the probability that it holds a near-end voice."""
    now = meter.scalars[0]
    now.frames += 1
    mic_power, error_power = _power(mic), _power(error)
    if error_power < _SURPRISE_RATIO * now.error_power:
        now.surprised_frames = max(now.surprised_frames - 1, 0)
    elif (
        now.surprised_frames < _SURPRISE_FRAMES
        and now.mic_power > _DEEP_RATIO * now.error_power
        and error_power > _SURPRISE_SHARE * mic_power
        and playing
        and not misfit
    ):
        now.surprised_frames += 1
        voice = 1.0
    now.voice_evidence = min(
        max(now.voice_evidence + voice - _VOICE_THRESHOLD, 0.0), _VOICE_EVIDENCE
    )
    if now.voice_evidence >= _VOICE_EVIDENCE:
        now.voice_hold = _VOICE_HOLD_FRAMES
        for slot in range(_WAITING_FRAMES):
            meter.waiting[slot, 0] = 0.0
    now.voice_hold = max(now.voice_hold - 1, 0)
    powers = meter.waiting[now.frames % _WAITING_FRAMES]
    if powers[0] > 0.0:
        now.echo_frames += 1
        now.mic_power += _ERLE_RATE * (powers[0] - now.mic_power)
        now.error_power += _ERLE_RATE * (powers[1] - now.error_power)
        now.out_power += _ERLE_RATE * (powers[2] - now.out_power)
    echo_alone = playing and not now.voice_hold and voice < 0.5
    powers[0], powers[1], powers[2] = mic_power * echo_alone, error_power, _power(out)


@routine
def _power(samples: Array) -> float:
    return dot(samples, samples) + TINY_POWER
