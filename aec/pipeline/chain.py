"""The state of every stage for one microphone. `signal_flow` runs them."""

from typing import NamedTuple

from aec.kernels.odft import Transform, make_transform
from aec.kernels.state import Array, Scalars, scalars, zeros
from aec.pipeline.delay_controller import DelayController, make_delay_controller
from aec.pipeline.readout import Readout, make_readout
from aec.settings import Settings
from aec.stages.alignment.arrival_detector import ArrivalDetector, make_arrival_detector
from aec.stages.alignment.delay_estimator import DelayEstimator, make_delay_estimator
from aec.stages.alignment.delay_line import DelayLine, make_delay_line
from aec.stages.alignment.drift import Drift, make_drift
from aec.stages.alignment.whitening import Whitener, make_whitener
from aec.stages.conditioning import Conditioner, make_conditioner
from aec.stages.detectors.echo_state import EchoState, make_echo_state
from aec.stages.detectors.erle import ErleMeter, make_erle_meter
from aec.stages.detectors.far_activity import SILENT_POWER, FarActivity, make_far_activity
from aec.stages.detectors.input_monitor import InputMonitor, make_input_monitor
from aec.stages.detectors.near_end import NearEnd, make_near_end
from aec.stages.detectors.numeric_monitor import NumericMonitor, make_numeric_monitor
from aec.stages.detectors.order_monitor import OrderMonitor, make_order_monitor
from aec.stages.detectors.path_monitor import PathMonitor, make_path_monitor
from aec.stages.gain_control import GainControl, configure_gain_control, make_gain_control
from aec.stages.linear.band_gains import BandGains, make_band_gains
from aec.stages.linear.divergence_guard import DivergenceGuard, make_guard
from aec.stages.linear.dual_filter import DualFilter, make_dual_filter
from aec.stages.linear.loudspeaker import Loudspeaker, make_loudspeaker
from aec.stages.linear.mic_clipping import MicClipping, make_mic_clipping
from aec.stages.linear.time_domain_filter import TimeDomainFilter, make_time_domain_filter
from aec.stages.path_change import PathChange, make_path_change
from aec.stages.postfilter.bands import low_bins
from aec.stages.postfilter.comfort_noise import (
    ComfortNoise,
    configure_comfort_noise,
    make_comfort_noise,
)
from aec.stages.postfilter.deep_filter import DeepFilter, configure_deep_filter, make_deep_filter
from aec.stages.postfilter.features import Features, make_features
from aec.stages.postfilter.gains import Gains, configure_gains, make_gains
from aec.stages.postfilter.high_band import HighBand, make_high_band
from aec.stages.postfilter.key_tones import KeyTones, make_key_tones
from aec.stages.postfilter.network import Network, Weights, make_network
from aec.stages.postfilter.noise_floor import NoiseFloor, make_noise_floor
from aec.stages.stft import InverseStft, Stft, make_inverse_stft, make_stft

# Samples that one call of the kernel takes at most: enough to make the call's own cost negligible.
_PORT_SAMPLES = 4096
OPTIONAL_STAGES = (
    "follow_drift",
    "model_speaker",
    "model_clipping",
    "track_gains",
    "find_arrivals",
)


class Port(NamedTuple):
    """Where Python leaves input for the kernel, and finds its output."""

    mic: Array  # (sample, 1)
    far: Array  # (sample, channel)
    out: Array
    gains: Array  # (sample,): of the gain control


class Chain(NamedTuple):
    port: Port
    transform: Transform
    # conditioning and STFT
    mic: Conditioner
    far: Conditioner
    far_mix: Array
    mic_stft: Stft
    far_stft: Stft
    # alignment
    white_mic: Whitener
    white_far: Whitener
    estimator: DelayEstimator
    arrivals: ArrivalDetector
    controller: DelayController
    drift: Drift
    line: DelayLine
    change: PathChange
    past_far: Array  # scratch: (channel, sample), a frame
    past_tail: Array  # the same, as long as the sample engine's filter and one sample more
    # linear
    speaker: Loudspeaker
    block: DualFilter
    sample: TimeDomainFilter
    band_gains: BandGains
    clipping: MicClipping
    guard: DivergenceGuard
    # postfilter
    error_stft: Stft
    noise_floor: NoiseFloor
    features: Features
    network: Network
    key_tones: KeyTones
    high_band: HighBand
    gains: Gains
    comfort: ComfortNoise
    deep_filter: DeepFilter
    out_stft: InverseStft
    ready: Array  # the last finished frame of output
    gain_control: GainControl
    # detectors
    far_activity: FarActivity
    echo_state: EchoState
    near_end: NearEnd
    erle: ErleMeter
    input_monitor: InputMonitor
    order_monitor: OrderMonitor
    path_monitor: PathMonitor
    numeric_monitor: NumericMonitor
    readout: Readout

    suppressing: bool
    whole_frames: bool
    scalars: Scalars


def make_chain(settings: Settings, weights: Weights) -> Chain:
    frame, block = settings.frame, make_dual_filter(settings)
    sample = make_time_domain_filter(settings, block.prior)
    estimator = make_delay_estimator(settings)
    port = _PORT_SAMPLES // frame * frame
    return Chain(
        port=Port(zeros(port, 1), zeros(port, settings.far_channels), zeros(port), zeros(port)),
        transform=make_transform(frame),
        mic=make_conditioner(settings, is_mic=True),
        far=make_conditioner(settings, is_mic=False),
        far_mix=zeros(frame),
        mic_stft=make_stft(settings, low_bins(settings)),
        far_stft=make_stft(settings, low_bins(settings)),
        white_mic=make_whitener(settings, 0.0),
        white_far=make_whitener(settings, SILENT_POWER),
        estimator=estimator,
        arrivals=make_arrival_detector(settings, estimator),
        controller=make_delay_controller(settings),
        drift=make_drift(settings),
        line=make_delay_line(settings),
        change=make_path_change(),
        past_far=zeros(settings.far_channels, frame),
        past_tail=zeros(settings.far_channels, sample.weights.shape[1] + 1),
        speaker=make_loudspeaker(settings),
        block=block,
        sample=sample,
        band_gains=make_band_gains(settings),
        clipping=make_mic_clipping(settings),
        guard=make_guard(settings),
        error_stft=make_stft(settings, frame),
        noise_floor=make_noise_floor(settings),
        features=make_features(settings, block.pole, estimator.near_lags),
        network=make_network(weights),
        key_tones=make_key_tones(settings),
        high_band=make_high_band(settings),
        gains=make_gains(settings),
        comfort=make_comfort_noise(settings),
        deep_filter=make_deep_filter(settings),
        out_stft=make_inverse_stft(settings),
        ready=zeros(frame),
        gain_control=make_gain_control(settings),
        far_activity=make_far_activity(settings),
        echo_state=make_echo_state(settings),
        near_end=make_near_end(),
        erle=make_erle_meter(),
        input_monitor=make_input_monitor(settings),
        order_monitor=make_order_monitor(settings),
        path_monitor=make_path_monitor(settings),
        numeric_monitor=make_numeric_monitor(settings),
        readout=make_readout(settings),
        suppressing=settings.suppress,
        whole_frames=settings.low_latency,
        scalars=scalars(
            filled=0, frames=0, denoise=int(settings.denoise), **dict.fromkeys(OPTIONAL_STAGES, 1)
        ),
    )


def configure_chain(chain: Chain, settings: Settings) -> None:
    """Apply the options that can change in mid-stream.

    They act from the next frame on. Its window fades in over the last one, so there is no click.
    """
    chain.scalars["denoise"] = settings.denoise
    configure_gains(chain.gains, settings)
    configure_comfort_noise(chain.comfort, settings)
    configure_deep_filter(chain.deep_filter, settings)
    configure_gain_control(chain.gain_control, settings)


def switch_off(chain: Chain, stage: str) -> None:
    """Turn off one of `OPTIONAL_STAGES`, to measure what it adds."""
    chain.scalars[stage] = 0
