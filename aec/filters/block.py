"""The block engine: a steady filter for depth and an agile one for change, and their referee."""

from typing import NamedTuple

import numpy as np

from aec.filters.emphasis import deemphasise, emphasis_pole, emphasise
from aec.filters.partitioned import (
    FarSpectra,
    Partitioned,
    adapt,
    constrain,
    make_far_spectra,
    make_partitioned,
    predict,
    score_error,
)
from aec.filters.rehearsal import (
    PAST_FRAMES,
    Rehearsal,
    begin_rehearsal,
    make_rehearsal,
    rehearse,
    remember,
)
from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, dot
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.kernels.transform import Transform, forward
from aec.kernels.vector import LANES, flat, load, load_complex, maximum, power, splat, store, total
from aec.settings import Settings

# The prior: a room's response decays, and its size follows the ratio of mic to far-end power.
_PRIOR_DECAY_DB = 1.1
_PRIOR_FLOOR = 1e-3
_PRIOR_SIZE = 1.6
_MAX_UNCERTAINTY = 2.0  # times the prior
_LEVEL_RATE = 0.005
_MAX_COUPLING = 1e3
_MIN_COUPLING = 1e-7
# The error fills half of its window, so a full step is 2. A little less is calmer in double talk.
_STEP = 1.75
# How much certainty an update earns. Theory says 0.5, but frames of speech are not independent.
_CREDIT = 0.35
# Per frame of far-end sound: how far each filter expects the path to move (see `adapt`).
_STEADY_WANDER = 1.2e-05
_STEADY_RENEWAL = 1e-6
_AGILE_WANDER = 1e-2
_AGILE_RENEWAL = 1e-3
# Nothing corrects the weights of a band that is never played, and in a long call they would grow
# until they spoil the rest. So all fade by this share a frame of sound, a batch at a time.
_FADE = 9e-5
_FADE_BATCH = 7e-4
# A far end this far below its usual power is a pause, in which the path is not forgotten.
_PAUSE_SHARE = 0.01
# The referee compares error powers smoothed at this rate; a lasting lead copies the weights over.
_REFEREE_RATE = 0.1
_AGILE_LEAD = 0.8
_STEADY_LEAD = 0.6
_LEAD_FRAMES = 8
_TAKEOVER_UNCERTAINTY = 0.5
_BLEND_RATE = 0.1
# In double talk the agile filter gains a little by cancelling the voice; a small gain is ignored.
_BLEND_DOUBT = 0.2
_BLEND_MARGIN = 0.06
# Error over mic power: below the first the path is learned, above the second it no longer fits.
_LEARNED_RATIO = 0.25
_MISFIT_RATIO = 1.1
_USELESS_RATIO = 0.9
_HOPELESS_RATIO = 8.0
_FIT_RATE = 0.04
_REOPENED_SHARE = 2.5
_FAR_POWER_RATE = 0.1


class BlockEngine(NamedTuple):
    far: FarSpectra
    steady: Partitioned
    agile: Partitioned
    rehearsal: Rehearsal
    prior: Array  # (partition,): sums to 1
    far_powers: Array  # (slot,): the power of each frame in `far`
    previous_far: Array  # (channel,)
    mic: Array  # pre-emphasised
    echo: Array  # the result: this frame's estimate
    pole: float
    scalars: Scalars


def make_block_engine(settings: Settings) -> BlockEngine:
    decay = 10 ** (-_PRIOR_DECAY_DB / 10 * np.arange(settings.partitions)) + _PRIOR_FLOOR
    steady, agile = make_partitioned(settings), make_partitioned(settings)
    return BlockEngine(
        make_far_spectra(settings, PAST_FRAMES),
        steady,
        agile,
        make_rehearsal(settings, steady, agile),
        table(decay / decay.sum()),
        zeros(settings.partitions + PAST_FRAMES),
        zeros(settings.far_channels),
        zeros(settings.frame),
        zeros(settings.frame),
        emphasis_pole(settings.sample_rate),
        scalars(
            previous_mic=0.0,
            previous_echo=0.0,
            far_power=0.0,  # as the prior would hear it
            activity=0.0,  # 0 in a pause, up to 1
            level_weight=0.0,  # these four are far-weighted sums, from which `coupling` comes
            level_mic=0.0,
            level_far=0.0,
            coupling=0.0,
            mic_power=0.0,  # these four are smoothed for the referee
            steady_power=0.0,
            agile_power=0.0,
            echo_power=0.0,
            lead_frames=0,  # positive while the agile filter leads
            blend_gain=0.0,
            blend_spread=0.0,
            blend=0.0,  # the agile filter's share of the estimate
            fit_mic=0.0,
            fit_error=0.0,
            fit=1.0,  # error over mic power across the last second of far-end sound
            learned=0,
            misfit=0,
            fade_due=0.0,
        ),
    )


@routine
def run_block(
    engine: BlockEngine, transform: Transform, mic: Array, trust: Array, far: Array
) -> bool:
    """Estimate the echo in one frame, and return whether the filters learned from it."""
    now = engine.scalars[0]
    _add_far(engine, transform, far)
    now.previous_mic = emphasise(mic, engine.pole, now.previous_mic, engine.mic)
    newest = engine.far.scalars[0].newest
    predict(engine.steady, engine.far, newest, transform, engine.mic)
    predict(engine.agile, engine.far, newest, transform, engine.mic)
    # Digital silence on either side (a muted mic, say) says nothing about the path.
    learning = now.far_power > TINY_POWER and dot(engine.mic, engine.mic) > TINY_POWER
    if learning:
        _learn(engine, transform, trust)
    else:
        now.activity = 0.0
        engine.rehearsal.scalars[0].known = 0
    for i in range(0, mic.size, LANES):
        steady = load(engine.steady.echo, i)
        store(engine.echo, i, steady + (load(engine.agile.echo, i) - steady) * now.blend)
    now.previous_echo = deemphasise(engine.echo, engine.pole, now.previous_echo)
    return learning


@routine
def _learn(engine: BlockEngine, transform: Transform, trust: Array) -> None:
    now, far, rehearsal = engine.scalars[0], engine.far, engine.rehearsal
    newest, size = far.scalars[0].newest, _PRIOR_SIZE * now.coupling
    for model, wander, renewal in (
        (engine.steady, _STEADY_WANDER, _STEADY_RENEWAL),
        (engine.agile, _AGILE_WANDER, _AGILE_RENEWAL),
    ):
        score_error(model, transform, trust)
        growth = now.activity * wander, now.activity * renewal * size, _MAX_UNCERTAINTY * size
        adapt(model, far, newest, engine.prior, _STEP, _CREDIT, growth[0], growth[1], growth[2])
        constrain(model, transform)
    now.fade_due += now.activity * _FADE
    if now.fade_due > _FADE_BATCH:
        for model in (engine.steady, engine.agile):
            _scale(model.weights, 1.0 - now.fade_due, model.weights)
        now.fade_due = 0.0
    # Only now may the uncertainty change: `adapt` is stable with the one that `predict` saw.
    _follow_levels(engine, _compare(engine))
    _referee(engine)
    remember(rehearsal, newest, engine.mic, engine.steady)
    leader = rehearsal.agile if now.agile_power < now.steady_power else rehearsal.steady
    rehearse(rehearsal, leader, far, engine.prior, transform, now.activity)


@routine
def _add_far(engine: BlockEngine, transform: Transform, samples: Array) -> None:
    far, partitions, frame = engine.far, len(engine.prior), samples.shape[1]
    slots = len(engine.far_powers)
    newest = (far.scalars[0].newest - 1) % slots
    far.scalars[0].newest = newest
    engine.far_powers[newest] = 0.0
    for channel in range(len(samples)):
        window = far.windows[channel]
        copy(window[frame:], window)
        engine.previous_far[channel] = emphasise(
            samples[channel], engine.pole, engine.previous_far[channel], window[frame:]
        )
        forward(transform, window, 0, far.spectra[channel, newest])
        engine.far_powers[newest] += 0.5 * dot(window, window)
    for k in range(0, frame, LANES):
        usual = load(far.usual_power, k)
        heard = power(load_complex(far.spectra, (0, newest, k))) + TINY_POWER
        store(far.usual_power, k, usual + (heard - usual) * _FAR_POWER_RATE)
    far_power = 0.0
    for p in range(partitions):
        slot = newest + p
        far_power += engine.prior[p] * engine.far_powers[slot - slots * (slot >= slots)]
    engine.scalars[0].far_power = far_power


@routine
def _compare(engine: BlockEngine) -> float:
    """Update the referee's powers, impulses left out. Returns this frame's mic power."""
    now = engine.scalars[0]
    mic_power = steady_power = agile_power = echo_power = gain = spread = splat(0.0)
    for i in range(0, engine.mic.size, LANES):
        believed = maximum(load(engine.steady.beliefs, i), load(engine.agile.beliefs, i))
        mic = load(engine.mic, i) * believed
        steady = load(engine.steady.error, i) * believed
        agile = load(engine.agile.error, i) * believed
        mic_power += mic * mic
        steady_power += steady * steady
        agile_power += agile * agile
        echo_power += (mic - steady) * (mic - steady)
        gain += steady * (steady - agile)
        spread += (steady - agile) * (steady - agile)
    now.mic_power += _REFEREE_RATE * (total(mic_power) + TINY_POWER - now.mic_power)
    now.steady_power += _REFEREE_RATE * (total(steady_power) + TINY_POWER - now.steady_power)
    now.agile_power += _REFEREE_RATE * (total(agile_power) + TINY_POWER - now.agile_power)
    now.echo_power += _REFEREE_RATE * (total(echo_power) + TINY_POWER - now.echo_power)
    now.blend_gain += _BLEND_RATE * (total(gain) + TINY_POWER - now.blend_gain)
    now.blend_spread += _BLEND_RATE * (total(spread) + 2 * TINY_POWER - now.blend_spread)
    doubt = _BLEND_DOUBT * now.steady_power
    now.blend = min(
        max((now.blend_gain - _BLEND_MARGIN * now.steady_power) / (now.blend_spread + doubt), 0.0),
        1.0,
    )
    return total(mic_power)


@routine
def _follow_levels(engine: BlockEngine, mic_power: float) -> None:
    """Keep the prior in step with how loud the echo can be, so that no level needs tuning."""
    now = engine.scalars[0]
    usual_far = now.level_far / (now.level_weight + 1e-30)
    now.activity = now.far_power / (now.far_power + _PAUSE_SHARE * usual_far)
    rate = _LEVEL_RATE * now.activity
    now.level_weight += rate * (now.far_power - now.level_weight)
    now.level_far += rate * (now.far_power * now.far_power - now.level_far)
    now.level_mic += rate * (now.far_power * mic_power - now.level_mic)
    coupling = min(max(now.level_mic / now.level_far, _MIN_COUPLING), _MAX_COUPLING)
    before, now.coupling = now.coupling, coupling
    if before == 0.0:
        begin_rehearsal(engine.rehearsal)
        _reopen(engine.steady, engine.prior, _PRIOR_SIZE * coupling)
        _reopen(engine.agile, engine.prior, _PRIOR_SIZE * coupling)
    elif not now.learned:
        _scale(engine.steady.uncertainty, coupling / before, engine.steady.uncertainty)
        _scale(engine.agile.uncertainty, coupling / before, engine.agile.uncertainty)


@routine
def _referee(engine: BlockEngine) -> None:
    now = engine.scalars[0]
    steady, agile = engine.steady, engine.agile
    best_power = min(now.steady_power, now.agile_power)
    rate = _FIT_RATE * now.activity
    now.fit_mic += rate * (now.mic_power - now.fit_mic)
    now.fit_error += rate * (best_power - now.fit_error)
    now.fit = (now.fit_error + TINY_POWER) / (now.fit_mic + TINY_POWER)
    if now.fit < _LEARNED_RATIO:
        now.learned = 1

    # A near-end voice adds as much to the mic as to the error; only a wrong path lifts the error
    # above the mic.
    misfit = now.steady_power > _MISFIT_RATIO * now.mic_power
    if misfit and not now.misfit and now.learned:
        _reopen(agile, engine.prior, _REOPENED_SHARE * now.coupling)
        begin_rehearsal(engine.rehearsal)
        engine.rehearsal.scalars[0].known = 0
    now.misfit = misfit
    if best_power > _HOPELESS_RATIO * now.mic_power and not now.learned:
        forget_path(engine)

    if now.agile_power < _AGILE_LEAD * now.steady_power:
        now.lead_frames = max(now.lead_frames, 0) + 1
    elif now.steady_power < _STEADY_LEAD * now.agile_power:
        now.lead_frames = min(now.lead_frames, 0) - 1
    else:
        now.lead_frames = 0
    if now.lead_frames >= _LEAD_FRAMES:
        _scale(agile.weights, 1.0, steady.weights)
        for i in range(0, steady.uncertainty.size, LANES):
            inherited = load(flat(agile.uncertainty), i) * _TAKEOVER_UNCERTAINTY
            store(
                flat(steady.uncertainty), i, maximum(load(flat(steady.uncertainty), i), inherited)
            )
        now.steady_power, now.lead_frames = now.agile_power, 0
    elif now.lead_frames <= -_LEAD_FRAMES or now.agile_power > _HOPELESS_RATIO * max(
        now.mic_power, now.steady_power
    ):
        _scale(steady.weights, 1.0, agile.weights)
        now.agile_power, now.lead_frames = now.steady_power, 0


@routine
def forget_path(engine: BlockEngine) -> None:
    """Start learning afresh from the next frame."""
    now = engine.scalars[0]
    for model in (engine.steady, engine.agile):
        _scale(model.weights, 0.0, model.weights)
        _scale(model.uncertainty, 0.0, model.uncertainty)
    now.coupling = 0.0
    now.learned = now.lead_frames = 0
    now.steady_power = now.agile_power = now.mic_power
    now.fit_error = now.fit_mic


@routine
def accept_quieter_far(engine: BlockEngine) -> None:
    """Take the far end's present level for its usual one, and no longer for a pause."""
    now = engine.scalars[0]
    if now.steady_power > _USELESS_RATIO * now.mic_power:
        forget_path(engine)
    now.level_weight = _LEVEL_RATE * now.far_power
    now.level_far = now.level_weight * now.far_power
    now.level_mic = now.level_far * now.coupling
    now.fit_mic, now.fit_error = now.mic_power, now.steady_power


@routine
def _reopen(model: Partitioned, prior: Array, size: float) -> None:
    """Make the filter at least as unsure as a prior of `size`."""
    channels, partitions, bins = model.uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            row = model.uncertainty[channel, p]
            for k in range(0, bins, LANES):
                store(row, k, maximum(load(row, k), prior[p] * size))


@routine
def _scale(source: Array, factor: float, target: Array) -> None:
    for i in range(0, source.size, LANES):
        store(flat(target), i, load(flat(source), i) * factor)
