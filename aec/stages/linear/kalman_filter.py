"""One partitioned frequency-domain TACLDM filter (overlap-save), with a step for every weight.

The step comes from a diagonal Kalman recursion: it is large where the filter is unsure and the
error could be echo, and small where the error must be something else. So double talk needs no
detector. docs/algorithm.md has the equations and their sources.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER
from aec.kernels.odft import Transform, forward, forward_each, inverse, inverse_each
from aec.kernels.simd import (
    LANES,
    conj,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    store,
)
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.settings import Settings
from aec.stages.linear.robust_weight import Robust, make_robust, measure_scale, robust_weight
from aec.stages.path_change import shifted

# The error's recent power stands in for the noise's.
_NOISE_RATE = 0.3
_NOISE_WEIGHT = 2.5
# The window leaks error into neighbouring bins, so a weak bin must not step as if alone.
_SPECTRAL_LEAKAGE = 0.3
# A round clears the wrap-around half of one of the strong first few partitions, and two others.
_HEAD_PARTITIONS = 4
_ROUND_TURNS = 3
# Each frame takes a round. Longer frames make that so costly that they take one turn of it.
_LONG_FRAME = 320


class FarSpectra(NamedTuple):
    """The recent far end, as the filters see it."""

    spectra: Array  # (channel, slot, part, bin): a ring
    windows: Array  # (channel, sample): the last two frames
    usual_power: Array  # (bin,)
    scalars: Scalars


class KalmanFilter(NamedTuple):
    weights: Array  # (channel, partition, part, bin)
    uncertainty: Array  # (channel, partition, bin): the expected |error of a weight|²
    echo_spectrum: Array
    residual: Array  # (bin,): the echo power that the uncertainty predicts is left, with margins
    echo: Array
    error: Array
    robust_weights: Array  # (sample,): the weight that the score gave each error
    error_spectrum: Array
    noise: Array  # (bin,)
    step: Array  # (part, bin): the error over its expected power
    scratch: Array
    robust: Robust
    epsilon: float  # 0 for a clean reference
    scalars: Scalars


def make_far_spectra(settings: Settings, past_frames: int) -> FarSpectra:
    """The ring is longer than the filter by `past_frames`."""
    channels, frame = settings.far_channels, settings.frame
    return FarSpectra(
        zeros(channels, settings.partitions + past_frames, 2, frame),
        zeros(channels, 2 * frame),
        zeros(frame),
        scalars(newest=0),
    )


def make_kalman_filter(settings: Settings) -> KalmanFilter:
    channels, partitions, frame = settings.far_channels, settings.partitions, settings.frame
    return KalmanFilter(
        weights=zeros(channels, partitions, 2, frame),
        uncertainty=zeros(channels, partitions, frame),
        echo_spectrum=zeros(2, frame),
        residual=zeros(frame + 2 * LANES),
        echo=zeros(frame),
        error=zeros(frame),
        robust_weights=zeros(frame),
        error_spectrum=zeros(2, frame),
        noise=zeros(frame),
        step=zeros(2, frame),
        scratch=zeros(frame),
        robust=make_robust(settings.gamma),
        epsilon=settings.epsilon or 0.0,
        scalars=scalars(turns=_ROUND_TURNS),
    )


@routine
def predict(
    model: KalmanFilter, far: FarSpectra, newest: int, transform: Transform, mic: Array
) -> None:
    """Estimate the echo and the error of the frame in slot `newest`."""
    channels, partitions, bins = model.uncertainty.shape
    spectrum, residual = model.echo_spectrum, model.residual[LANES:]
    for k in range(0, bins, LANES):
        store(spectrum, k, make_complex(0.0, 0.0))
        store(residual, k, TINY_POWER)
    for channel in range(channels):
        slot = newest
        for p in range(partitions):
            x, weights = far.spectra[channel, slot], model.weights[channel, p]
            uncertainty = model.uncertainty[channel, p]
            for k in range(0, bins, LANES):
                bins_x = load_complex(x, k)
                store(spectrum, k, load_complex(spectrum, k) + load_complex(weights, k) * bins_x)
                store(residual, k, load(residual, k) + load(uncertainty, k) * power(bins_x))
            slot = slot + 1 if slot + 1 < far.spectra.shape[1] else 0
    inverse(transform, spectrum, bins, model.echo)
    for i in range(0, bins, LANES):
        store(model.error, i, load(mic, i) - load(model.echo, i))


@routine
def score_error(model: KalmanFilter, transform: Transform, valid: Array) -> None:
    """Pass the error through the TACLDM score in the time domain, where an impulse stands out."""
    measure_scale(model.robust, model.error)
    steps_per_unit = np.float32(model.robust.scalars[0].steps_per_unit)
    for i in range(valid.size):
        model.robust_weights[i] = valid[i] * robust_weight(
            model.robust.weights, steps_per_unit, model.error[i]
        )
    for i in range(0, valid.size, LANES):
        store(model.scratch, i, load(model.robust_weights, i) * load(model.error, i))
    forward(transform, model.scratch, valid.size, model.error_spectrum)
    for k in range(0, valid.size, LANES):
        noise = load(model.noise, k)
        heard = power(load_complex(model.error_spectrum, k)) + TINY_POWER
        store(model.noise, k, noise + (heard - noise) * _NOISE_RATE)


@routine
def adapt(
    model: KalmanFilter,
    far: FarSpectra,
    newest: int,
    prior: Array,
    step: float,
    covariance_gain: float,
    process_noise: float,
    process_noise_floor: float,
    ceiling: float,
) -> None:
    """Update the weights and their uncertainty.

    The uncertainty grows by `process_noise` times a weight's power and `process_noise_floor` times
    its `prior`, up to `ceiling`, without which a filter that goes astray would only grow bolder.
    """
    channels, partitions, bins = model.uncertainty.shape
    inverse_power = model.scratch
    for k in range(0, bins, LANES):
        neighbours = maximum(
            load(model.residual, LANES + k - 1), load(model.residual, LANES + k + 1)
        )
        residual = maximum(load(model.residual, LANES + k), neighbours * _SPECTRAL_LEAKAGE)
        inverse_expected = 1.0 / (residual + load(model.noise, k) * _NOISE_WEIGHT)
        store(inverse_power, k, inverse_expected * covariance_gain)
        store(model.step, k, load_complex(model.error_spectrum, k) * (inverse_expected * step))
    if model.epsilon > 0.0:
        _undo_shrinkage(model, far, step / covariance_gain)
    for channel in range(channels):
        slot = newest
        for p in range(partitions):
            x, weights = far.spectra[channel, slot], model.weights[channel, p]
            uncertainty, fresh = model.uncertainty[channel, p], prior[p] * process_noise_floor
            most = prior[p] * ceiling
            for k in range(0, bins, LANES):
                bins_x, variance = load_complex(x, k), load(uncertainty, k)
                w = load_complex(weights, k) + conj(bins_x) * load_complex(model.step, k) * variance
                store(weights, k, w)
                learned = variance * power(bins_x) * load(inverse_power, k)
                variance = (
                    variance * (1.0 - process_noise - learned) + power(w) * process_noise + fresh
                )
                store(uncertainty, k, minimum(variance, most))
            slot = slot + 1 if slot + 1 < far.spectra.shape[1] else 0


@routine
def _undo_shrinkage(model: KalmanFilter, far: FarSpectra, step: float) -> None:
    """The paper's e²w/(ε + |w|²) term, bin by bin: it offsets the pull of reference noise to 0."""
    channels, partitions, bins = model.uncertainty.shape
    for k in range(0, bins, LANES):
        norm = model.epsilon + 0.0 * load(model.noise, k)
        for channel in range(channels):
            for p in range(partitions):
                norm += power(load_complex(model.weights, (channel, p, k)))
        # This estimates the reference noise, which a near-end voice must not push past the
        # reference itself.
        error_power = power(load_complex(model.error_spectrum, k))
        believable = minimum(1.0, 0.5 * load(far.usual_power, k) * norm / load(model.noise, k))
        growth = error_power * believable / norm * load(model.scratch, k)
        growth *= step
        for channel in range(channels):
            for p in range(partitions):
                factor = 1.0 + growth * load(model.uncertainty, (channel, p, k))
                weights = load_complex(model.weights, (channel, p, k))
                store(model.weights, (channel, p, k), weights * factor)


@routine
def constrain(model: KalmanFilter, transform: Transform) -> None:
    """Clear the wrap-around half of a few partitions, taking them all in turn."""
    state = model.scalars[0]
    channels, partitions, frame = model.uncertainty.shape
    head = min(_HEAD_PARTITIONS, partitions - 1)
    for _ in range(1 if frame > _LONG_FRAME else _ROUND_TURNS):
        rounds, turn = divmod(state.turns, _ROUND_TURNS)
        p = head + (state.turns - rounds) % (partitions - head) if turn else rounds % head
        state.turns += 1
        for channel in range(channels):
            inverse(transform, model.weights[channel, p], 0, model.scratch)
            forward(transform, model.scratch, 0, model.weights[channel, p])


def taps_of(transform: Transform, weights: Array) -> Array:
    """Partitioned weights as (channel, tap)."""
    channels, partitions, _, frame = weights.shape
    taps = zeros(channels * partitions, frame)
    inverse_each(transform, np.ascontiguousarray(weights).reshape(-1, 2, frame), taps)
    return taps.reshape(channels, -1)


def set_taps(transform: Transform, weights: Array, taps: Array) -> None:
    frame = weights.shape[-1]
    forward_each(transform, table(np.reshape(taps, (-1, frame))), weights.reshape(-1, 2, frame))


def shift_path(transform: Transform, weights: Array, uncertainty: Array, shift: int) -> None:
    """Move the path `shift` taps towards the start."""
    _, partitions, frame = uncertainty.shape
    set_taps(transform, weights, shifted(taps_of(transform, weights), shift))
    sources = np.clip(np.arange(partitions) + round(shift / frame), 0, partitions - 1)
    uncertainty[...] = np.maximum(uncertainty, uncertainty[:, sources])
