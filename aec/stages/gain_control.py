"""Automatic gain control: brings the near-end voice to a steady level, after echo is removed.

Once per frame, `update_gain` measures the voice and sets a target gain. `apply_gain` moves towards
it sample by sample and limits the peaks, without look-ahead, so the stage adds no latency. The
voice is measured also while the stage is off, so that it starts at the right gain when switched on.
"""

import math
from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.state import Array, Scalars, scalars
from aec.settings import Settings

# The RMS level of the louder syllables. Speech with its pauses then lies near -25 dBFS, and only
# its highest peaks reach the limiter.
_TARGET_DBFS = -22.0
MIN_GAIN_DB, MAX_GAIN_DB = -15.0, 30.0  # for voices from -7 down to -52 dBFS
# The level is measured over blocks of this many frames of voice: 200 ms, about a syllable.
_BLOCK_FRAMES = 20
# Per block. A louder voice is followed within about 0.5 s of speech, and a softer one within 2 s,
# so that a soft word does not make the next one too loud. By trial.
_LOUDER_SMOOTHING, _SOFTER_SMOOTHING = 0.3, 0.1
# Time constants of the gain. It rises too slowly to click, and falls within a frame or two, before
# the echo of a new far-end sound is in the output.
_RISE_MS, _FALL_MS = 60.0, 5.0
_SWITCH_MS = 200.0  # of the crossfade when the stage is switched on or off
# The limiter starts at -6 dBFS and never reaches -0.3 dBFS. Its gain recovers over several pitch
# periods, so that it does not distort them.
_KNEE, _CEILING = 0.5, 0.966
_LIMITER_RELEASE_MS = 80.0


class GainControl(NamedTuple):
    rise_smoothing: float  # these four are per sample
    fall_smoothing: float
    switch_step: float
    envelope_decay: float
    scalars: Scalars


def make_gain_control(settings: Settings) -> GainControl:
    return GainControl(
        1 / settings.samples_in(_RISE_MS),
        1 / settings.samples_in(_FALL_MS),
        1 / settings.samples_in(_SWITCH_MS),
        1 - 1 / settings.samples_in(_LIMITER_RELEASE_MS),
        scalars(
            enabled=int(settings.agc),
            linked=0,  # the gains are those of another microphone
            mix=float(settings.agc),  # of the crossfade: 0 is off and 1 is on
            block_frames=0,
            block_energy=0.0,
            blocks=0,
            voice_gain_db=0.0,  # what brings the voice to the target level
            target=1.0,
            gain=1.0,
            envelope=0.0,  # of the amplified signal's peaks
        ),
    )


@routine
def update_gain(control: GainControl, out: Array, voice: bool, may_amplify: bool) -> None:
    """Take in a frame of output from before this stage. `voice` says that it holds a voice."""
    state = control.scalars[0]
    if voice and may_amplify:
        state.block_frames += 1
        state.block_energy += dot(out, out) / out.size
    if state.block_frames == _BLOCK_FRAMES:
        level_db = 10 * math.log10(state.block_energy / _BLOCK_FRAMES + TINY_POWER)
        wanted_db = min(max(_TARGET_DBFS - level_db, MIN_GAIN_DB), MAX_GAIN_DB)
        state.block_frames, state.block_energy, state.blocks = 0, 0.0, state.blocks + 1
        smoothing = _LOUDER_SMOOTHING if wanted_db < state.voice_gain_db else _SOFTER_SMOOTHING
        # The first blocks are averaged, with 0 dB as one of them: a voice may begin softly.
        smoothing = max(smoothing, 1 / (state.blocks + 1))
        state.voice_gain_db += smoothing * (wanted_db - state.voice_gain_db)
    gain_db = state.voice_gain_db if may_amplify else min(state.voice_gain_db, 0.0)
    state.target = 10 ** (gain_db / 20)


@routine
def apply_gain(control: GainControl, samples: Array, gains: Array) -> None:
    """Amplify and limit `samples` in place. Their `gains` are written, or read if `linked`."""
    state = control.scalars[0]
    if not state.enabled and state.mix == 0.0:
        return
    gain, envelope, mix = state.gain, state.envelope, state.mix
    step = control.switch_step if state.enabled else -control.switch_step
    for i in range(samples.size):
        mix = min(max(mix + step, 0.0), 1.0)
        if mix == 0.0:
            gain, envelope = 1.0, 0.0
            break
        if not state.linked:
            smoothing = control.rise_smoothing if state.target > gain else control.fall_smoothing
            gain += smoothing * (state.target - gain)
            gains[i] = gain
        amplified = float(samples[i]) * float(gains[i])
        envelope = max(abs(amplified), envelope * control.envelope_decay, _KNEE)
        # A soft knee: the excess e over the knee becomes e / (1 + e), in units of the headroom.
        excess = (envelope - _KNEE) / (_CEILING - _KNEE)
        peak = _KNEE + (_CEILING - _KNEE) * excess / (1.0 + excess)
        samples[i] = (1.0 - mix) * samples[i] + mix * amplified * peak / envelope
    state.gain, state.envelope, state.mix = gain, envelope, mix


def cut_db(control: GainControl) -> float:
    state = control.scalars[0]
    return float(state.mix * max(-state.voice_gain_db, 0.0))


def configure_gain_control(control: GainControl, settings: Settings) -> None:
    control.scalars["enabled"] = settings.agc


def link(control: GainControl) -> None:
    """From now on the caller supplies the gains, so that several microphones keep their balance."""
    control.scalars["linked"] = 1


def warm_start(control: GainControl, voice_gain_db: float) -> None:
    """A saved gain counts as one block, as the talker may have changed."""
    state = control.scalars[0]
    state.voice_gain_db, state.blocks = voice_gain_db, int(voice_gain_db != 0)
    state.gain = state.target = 10 ** (min(voice_gain_db, 0.0) / 20)
