"""One partitioned frequency-domain TACLDM filter (overlap-save), with a step size for every weight.

The step is the gain of a diagonal Kalman filter. It is large where the weight's error variance
(`uncertainty`) can explain the error, and small where the error must be near-end sound, so no
double-talk detector is needed. docs/algorithm.md has the equations and their sources.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, copy, shift_left
from aec.kernels.odft import Transform, forward, forward_each, inverse, inverse_each
from aec.kernels.simd import (
    LANES,
    Vector,
    conj,
    flat,
    load,
    load_complex,
    make_complex,
    maximum,
    minimum,
    power,
    splat,
    store,
)
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.settings import Settings
from aec.stages.linear.far_spectra import FarSpectra, is_silent
from aec.stages.linear.robust_weight import (
    Robust,
    make_robust,
    measure_scale,
    reset_scale,
    weigh_errors,
    widen_weights,
)
from aec.stages.linear.tap_prior import TapPrior

# The observation noise is estimated as the error's power, smoothed per frame (30 ms) so that it
# follows the onset of a voice. It is then weighted by 4 dB, by trial.
_NOISE_SMOOTHING = 0.3
_NOISE_WEIGHT = 2.5
# The rectangular window leaks error between bins. So a bin's expected residual is at least this
# fraction (-5 dB, by trial) of its neighbours', which keeps the step of a weak bin small.
_SPECTRAL_LEAKAGE = 0.3
# The gradient constraint costs two transforms per partition, so it is applied round robin. Each
# cycle takes one of the first partitions (40 ms, which hold most of the energy) and two later ones.
_HEAD_PARTITIONS = 4
_CYCLE_PARTITIONS = 3
# One cycle runs per frame. With frames longer than this (above 32 kHz), one partition does.
_LONG_FRAME_SAMPLES = 320


class KalmanFilter(NamedTuple):
    weights: Array  # (channel, partition, part, bin)
    uncertainty: Array  # (channel, partition, bin): the expected |error of a weight|²
    echo_spectrum: Array  # before the band gains
    residual: Array  # (bin,): predicted residual echo power; padded by a vector on each side
    echo: Array
    error: Array
    robust_weights: Array  # (sample,): near 0 for an impulse or a clipped sample, else near 1
    error_spectrum: Array
    noise: Array  # (bin,): the observation noise's power
    step: Array  # (part, bin): the error over its expected power; also scratch for `predict`
    scratch: Array
    robust: Robust
    epsilon: float  # 0 for a clean reference
    scalars: Scalars


def make_kalman_filter(settings: Settings) -> KalmanFilter:
    channels, partitions, frame = settings.far_channels, settings.partitions, settings.frame
    assert frame % LANES == 0 and partitions >= 2  # `constrain` takes a head and a rest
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
        scalars=scalars(constraints=_CYCLE_PARTITIONS),  # counts the round robin
    )


@routine
def predict(
    model: KalmanFilter,
    far: FarSpectra,
    newest: int,
    prior: TapPrior,
    transform: Transform,
    gains: Array,
) -> None:
    """Estimate the echo of the frame in slot `newest`. `gains` scale it: (part, bin)."""
    _filter_far(model, model, far, newest, prior, False)
    _synthesise_echo(model, transform, gains)


@routine
def predict_both(
    first: KalmanFilter,
    second: KalmanFilter,
    far: FarSpectra,
    prior: TapPrior,
    transform: Transform,
    gains: Array,
) -> None:
    """`predict` for the newest frame and two filters, which then share each load of the far end."""
    _filter_far(first, second, far, far.scalars[0].newest, prior, True)
    for model in (first, second):
        _synthesise_echo(model, transform, gains)


@routine
def _synthesise_echo(model: KalmanFilter, transform: Transform, gains: Array) -> None:
    for k in range(0, model.echo.size, LANES):
        store(model.step, k, load_complex(model.echo_spectrum, k) * load_complex(gains, k))
    inverse(transform, model.step, model.echo.size, model.echo)


@routine
def subtract_echo(model: KalmanFilter, mic: Array) -> None:
    for i in range(0, mic.size, LANES):
        store(model.error, i, load(mic, i) - load(model.echo, i))


@routine
def _filter_far(
    first: KalmanFilter,
    second: KalmanFilter,
    far: FarSpectra,
    newest: int,
    prior: TapPrior,
    both: bool,
) -> None:
    """Fill `echo_spectrum` and `residual` of the `first` filter, or of `both`.

    The weights are read in their order in memory, as fetching them takes most of the time.
    """
    channels, partitions, bins = first.uncertainty.shape
    for model in (first, second):
        for k in range(0, bins, LANES):
            store(model.echo_spectrum, k, make_complex(0.0, 0.0))
            store(model.residual, LANES + k, splat(TINY_POWER))
    if is_silent(far, newest, partitions):
        return
    for channel in range(channels):
        slot = newest
        for p in range(partitions):
            for k in range(0, prior.bins[p], LANES):
                x = load_complex(far.spectra, (channel, slot, k))
                _add_partition(first, channel, p, k, x)
                if both:
                    _add_partition(second, channel, p, k, x)
            slot = slot + 1 if slot + 1 < far.spectra.shape[1] else 0


@routine
def _add_partition(model: KalmanFilter, channel: int, p: int, k: int, x: Vector) -> None:
    echo = load_complex(model.echo_spectrum, k) + load_complex(model.weights, (channel, p, k)) * x
    residual = load(model.residual, LANES + k) + load(model.uncertainty, (channel, p, k)) * power(x)
    store(model.echo_spectrum, k, echo)
    store(model.residual, LANES + k, residual)


@routine
def score_error(model: KalmanFilter, transform: Transform, valid: Array) -> None:
    """Pass the error through the TACLDM score in the time domain, where an impulse stands out."""
    measure_scale(model.robust, model.error)
    weigh_errors(model.robust, 1.0, model.error, valid, model.robust_weights)
    for i in range(0, valid.size, LANES):
        store(model.scratch, i, load(model.robust_weights, i) * load(model.error, i))
    widen_weights(model.robust, model.error, valid, model.robust_weights)
    forward(transform, model.scratch, valid.size, model.error_spectrum)
    for k in range(0, valid.size, LANES):
        noise = load(model.noise, k)
        error_power = power(load_complex(model.error_spectrum, k)) + TINY_POWER
        store(model.noise, k, noise + (error_power - noise) * _NOISE_SMOOTHING)


@routine
def rescore_error(model: KalmanFilter, transform: Transform, valid: Array, noise: Array) -> None:
    """`score_error` for a stored frame, with the `noise` estimate of that time."""
    copy(noise, model.noise)
    reset_scale(model.robust)
    score_error(model, transform, valid)


@routine
def adapt(
    model: KalmanFilter,
    far: FarSpectra,
    newest: int,
    prior: TapPrior,
    step: float,
    covariance_gain: float,
    process_noise: float,
    process_noise_floor: float,
    ceiling: float,
) -> None:
    """Update the weights and their uncertainty.

    The uncertainty grows by `process_noise` times a weight's power, plus `process_noise_floor`
    times its `prior`. It is capped at `ceiling` times the prior: otherwise a diverging filter's
    growing weights would keep raising its step.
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
        _compensate_tls_bias(model, far, prior, step / covariance_gain)
    for channel in range(channels):
        slot = newest
        for p in range(partitions):
            x, weights = far.spectra[channel, slot], model.weights[channel, p]
            uncertainty = model.uncertainty[channel, p]
            added, limit = prior.shape[p] * process_noise_floor, prior.shape[p] * ceiling
            for k in range(0, prior.bins[p], LANES):
                bins_x, variance = load_complex(x, k), load(uncertainty, k)
                w = load_complex(weights, k) + conj(bins_x) * load_complex(model.step, k) * variance
                store(weights, k, w)
                reduction = variance * power(bins_x) * load(inverse_power, k)
                variance = (
                    variance * (1.0 - process_noise - reduction) + power(w) * process_noise + added
                )
                store(uncertainty, k, minimum(variance, limit))
            slot = slot + 1 if slot + 1 < far.spectra.shape[1] else 0


@routine
def _compensate_tls_bias(
    model: KalmanFilter, far: FarSpectra, prior: TapPrior, step: float
) -> None:
    """The paper's total-least-squares term e²w/(ε + |w|²), bin by bin.

    Noise in the reference biases the weights towards zero, and this term cancels that bias.
    """
    channels, partitions, bins = model.uncertainty.shape
    for k in range(0, bins, LANES):
        norm = model.epsilon + 0.0 * load(model.noise, k)
        for channel in range(channels):
            for p in range(partitions):
                norm += power(load_complex(model.weights, (channel, p, k)))
        # error_power / norm estimates the reference noise. A near-end voice inflates it, so it is
        # capped at half of the reference's own power.
        error_power = power(load_complex(model.error_spectrum, k))
        noise_cap = minimum(1.0, 0.5 * load(far.mean_power, k) * norm / load(model.noise, k))
        growth = error_power * noise_cap / norm * load(model.scratch, k)
        growth *= step
        for channel in range(channels):
            for p in range(partitions):
                if k < prior.bins[p]:
                    factor = 1.0 + growth * load(model.uncertainty, (channel, p, k))
                    weights = load_complex(model.weights, (channel, p, k))
                    store(model.weights, (channel, p, k), weights * factor)


@routine
def constrain(model: KalmanFilter, transform: Transform) -> None:
    """Apply the gradient constraint (zero the wrap-around half) to the next few partitions."""
    state = model.scalars[0]
    channels, partitions, frame = model.uncertainty.shape
    head = min(_HEAD_PARTITIONS, partitions - 1)
    for _ in range(1 if frame > _LONG_FRAME_SAMPLES else _CYCLE_PARTITIONS):
        cycles, position = divmod(state.constraints, _CYCLE_PARTITIONS)
        p = head + (state.constraints - cycles) % (partitions - head) if position else cycles % head
        state.constraints += 1
        for channel in range(channels):
            inverse(transform, model.weights[channel, p], 0, model.scratch)
            forward(transform, model.scratch, 0, model.weights[channel, p])


@routine
def scale_weights(model: KalmanFilter, factor: float) -> None:
    _scale(model.weights, factor)


@routine
def scale_uncertainty(model: KalmanFilter, factor: float) -> None:
    _scale(model.uncertainty, factor)


@routine
def _scale(values: Array, factor: float) -> None:
    for i in range(0, values.size, LANES):
        store(flat(values), i, load(flat(values), i) * factor)


@routine
def load_weights(model: KalmanFilter, weights: Array) -> None:
    copy(flat(weights), flat(model.weights))


@routine
def load_uncertainty(model: KalmanFilter, uncertainty: Array) -> None:
    copy(flat(uncertainty), flat(model.uncertainty))


@routine
def inherit_uncertainty(model: KalmanFilter, source: KalmanFilter, factor: float) -> None:
    """Raise the uncertainty to at least `factor` times that of `source`."""
    for i in range(0, model.uncertainty.size, LANES):
        inherited = load(flat(source.uncertainty), i) * factor
        store(flat(model.uncertainty), i, maximum(load(flat(model.uncertainty), i), inherited))


@routine
def inflate_uncertainty(uncertainty: Array, prior: Array, variance: float) -> None:
    """Raise `uncertainty` to at least `variance`, spread over the partitions by `prior`."""
    channels, partitions, bins = uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            row = uncertainty[channel, p]
            for k in range(0, bins, LANES):
                store(row, k, maximum(load(row, k), prior[p] * variance))


@routine
def scale_path(weights: Array, uncertainty: Array, gain: float) -> None:
    _scale(weights, gain)
    _scale(uncertainty, gain * gain)


@routine
def shift_path(
    transform: Transform, weights: Array, uncertainty: Array, shift: int, taps: Array
) -> None:
    """Move the path `shift` taps towards the start. `taps` is scratch for one channel."""
    channels, partitions, frame = uncertainty.shape
    for channel in range(channels):
        read_taps(transform, weights[channel], taps)
        shift_left(taps, shift)
        for step in range(partitions):
            p = step if shift > 0 else partitions - 1 - step
            forward(transform, taps[p * frame : (p + 1) * frame], 0, weights[channel, p])
            source = uncertainty[channel, min(max(p + round(shift / frame), 0), partitions - 1)]
            row = uncertainty[channel, p]
            for k in range(0, frame, LANES):
                store(row, k, maximum(load(row, k), load(source, k)))


@routine
def read_taps(transform: Transform, weights: Array, taps: Array) -> None:
    """Fill the row `taps` from one channel's `weights`."""
    frame = weights.shape[-1]
    for p in range(taps.size // frame):
        inverse(transform, weights[p], 0, taps[p * frame : (p + 1) * frame])


def taps_of(transform: Transform, weights: Array) -> Array:
    """For Python: partitioned weights as (channel, tap)."""
    channels, partitions, _, frame = weights.shape
    taps = zeros(channels * partitions, frame)
    inverse_each(transform, np.ascontiguousarray(weights).reshape(-1, 2, frame), taps)
    return taps.reshape(channels, -1)


def set_taps(transform: Transform, weights: Array, taps: Array) -> None:
    frame = weights.shape[-1]
    forward_each(transform, table(np.reshape(taps, (-1, frame))), weights.reshape(-1, 2, frame))
