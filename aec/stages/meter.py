"""Keeps the running figures behind `stats`."""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars

# ERLE spans about two seconds of echo.
_ERLE_RATE = 0.005
# A near-end voice is declared once this much probability has built up over the threshold, and
# held through the gaps between words.
_VOICE_THRESHOLD = 0.7
_VOICE_EVIDENCE = 1.0
_VOICE_HOLD_FRAMES = 25


class Meter(NamedTuple):
    scalars: Scalars


def make_meter() -> Meter:
    return Meter(
        scalars(
            frames=0,
            echo_frames=0,
            mic_power=0.0,
            error_power=0.0,
            out_power=0.0,
            voice_evidence=0.0,
            voice_hold=0,
        )
    )


@routine
def measure(
    meter: Meter, mic: Array, error: Array, out: Array, voice: float, playing: bool
) -> None:
    """Take in one frame of each signal, and the probability that it holds a near-end voice."""
    now = meter.scalars[0]
    now.frames += 1
    now.voice_evidence = min(
        max(now.voice_evidence + voice - _VOICE_THRESHOLD, 0.0), _VOICE_EVIDENCE
    )
    if now.voice_evidence >= _VOICE_EVIDENCE:
        now.voice_hold = _VOICE_HOLD_FRAMES
    now.voice_hold = max(now.voice_hold - 1, 0)
    if playing and not now.voice_hold and voice < 0.5:
        now.echo_frames += 1
        now.mic_power += _ERLE_RATE * (_power(mic) - now.mic_power)
        now.error_power += _ERLE_RATE * (_power(error) - now.error_power)
        now.out_power += _ERLE_RATE * (_power(out) - now.out_power)


@routine
def _power(samples: Array) -> float:
    return dot(samples, samples) + TINY_POWER
