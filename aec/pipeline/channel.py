"""One microphone's canceller: drives the compiled chain, and reads results out of it."""

import zlib
from functools import cache

import numpy as np

from aec.audio import FLOAT32, Audio
from aec.kernels.fingerprint import fingerprint
from aec.kernels.odft import forward_each, inverse_each
from aec.kernels.state import Array, arrays_in, zeros
from aec.pipeline.chain import Chain, configure_chain, make_chain
from aec.pipeline.lost_audio import expect_jump
from aec.pipeline.queue_sync import bind_search
from aec.pipeline.readout import StatsReader, update_readout
from aec.pipeline.signal_flow import analyse_skipped, run_chain
from aec.pipeline.warm_start import Learned, learned_by
from aec.settings import Settings
from aec.stages import gain_control
from aec.stages.alignment.delay_line import delayed, follows_drift
from aec.stages.detectors.numeric_monitor import note_reset
from aec.stages.detectors.order_monitor import classify_order
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.postfilter.network import WEIGHTS_FILE, Weights, shipped_weights


class Channel:
    def __init__(self, settings: Settings, weights: Weights | None = None) -> None:
        self.settings = settings
        self._weights = weights or shipped_weights()
        self.chain = make_chain(settings, self._weights)
        self.stats = StatsReader(self.chain.readout).read
        self._run = run_chain.bind(self.chain)
        self._fit_port(settings.frame)
        _warm_up(self.chain)

    def process(self, mic: Array, far: Array) -> Array:
        """All three have shape (sample, channel)."""
        if (count := len(mic)) != len(self._out):
            if count > len(self.chain.port.out):
                return self._process_in_parts(mic, far)
            self._fit_port(count)
        self._mic[...], self._far[...] = mic, far
        self._finish_port(self._run(0, count))
        return self._out.copy()

    def process_mono(self, mic: Audio, far: Audio) -> Array | None:
        """None unless both are float32 arrays of one dimension, as long as the last chunk."""
        if not (
            type(mic) is type(far) is np.ndarray
            and mic.dtype is far.dtype is FLOAT32
            and mic.shape == far.shape == self._mono_shape
        ):
            return None
        self._mono_mic[...], self._mono_far[...] = mic, far
        if position := self._run(0, len(mic)):
            self._finish_port(position)
        return self._mono_out.copy()

    def _finish_port(self, position: int) -> None:
        """Go on from where the kernel has stopped for a task."""
        while position:
            self._do_tasks(position)
            position = self._run(position, len(self._out))

    def _process_in_parts(self, mic: Array, far: Array) -> Array:
        out, capacity = np.empty((len(mic), 1), np.float32), len(self.chain.port.out)
        for start in range(0, len(mic), capacity):
            part = slice(start, start + capacity)
            out[part] = self.process(mic[part], far[part])
        return out

    def copy_gains(self, first: "Channel") -> None:
        """Use the gain control's gains of the chunk that `first` has just processed."""
        gain_control.link(self.chain.gain_control)
        self.chain.port.gains[...] = first.chain.port.gains

    def _fit_port(self, count: int) -> None:
        """The views are kept, as most callers pass chunks of one length."""
        port = self.chain.port
        self._mic, self._far, self._out = port.mic[:count], port.far[:count], port.out[:count, None]
        self._mono_mic, self._mono_far = self._mic[:, 0], self._far[:, 0]
        self._mono_out = self._out[:, 0]
        self._mono_shape = (count,) if self.settings.far_channels == 1 else None

    def _do_tasks(self, position: int) -> None:
        if self.chain.numeric_monitor.scalars[0]["failed"]:
            self._recover(position)
        if self.chain.order_monitor.scalars[0]["classification_pending"]:
            classify_order(self.chain.order_monitor, self.settings)

    def _recover(self, position: int) -> None:
        """Reset all state after a NaN in the frame that ends at `position` in the port.

        A new chain is given the last frames of the mic and no far end. It passes them through, so
        its output replaces that of the failed frame and joins the next without a gap.
        """
        mic, fresh = self.chain.numeric_monitor.recent_mic, Channel(self.settings, self._weights)
        fresh.chain.port.mic[: len(mic), 0] = mic
        fresh._run(0, len(mic))
        written = self.settings.frame if self.settings.low_latency else 1  # of the failed frame
        self._out[position - written : position, 0] = fresh.chain.port.out[: len(mic)][-written:]
        self.resume(fresh.snapshot())
        note_reset(self.chain.numeric_monitor)
        update_readout(self.chain)

    def gain_cut_db(self) -> float:
        """How far the gain control now lowers all sound, for the sake of a loud voice."""
        return gain_control.cut_db(self.chain.gain_control)

    def was_reset(self) -> bool:
        """Whether `_recover` has run in the last few seconds."""
        return bool(self.chain.numeric_monitor.scalars[0]["reported_frames_left"])

    def configure(self, settings: Settings) -> None:
        """`settings` may differ only in the options that can change in mid-stream."""
        self.settings = settings
        configure_chain(self.chain, settings)

    def learned_at_start(self) -> Learned:
        """What is known now, with the delay wound back by the drift since the first sample."""
        learned = learned_by(self.chain)
        elapsed = self.chain.scalars[0]["frames"] * self.settings.frame
        drifted = 1e-6 * learned.drift_ppm * elapsed if follows_drift(self.chain.line) else 0.0
        return learned._replace(delay_samples=learned.delay_samples - drifted)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self._own_arrays().items()} | _stamp()

    def resume(self, snapshot: dict[str, np.ndarray]) -> None:
        """Take over a snapshot's state, unless it is from another release's signal path."""
        if all(np.array_equal(snapshot.get(name, ()), stamp) for name, stamp in _stamp().items()):
            for name, array in self._own_arrays().items():
                array[...] = snapshot[name]

    def _own_arrays(self) -> dict[str, np.ndarray]:
        arrays = arrays_in(self.chain)
        return {n: a for n, a in arrays if a.flags.writeable and not n.startswith("port.")}

    def expect_delay_jump(self) -> None:
        expect_jump(self.chain)
        update_readout(self.chain)

    def echo_path(self) -> Array:
        """(tap, channel), with the delay included."""
        chain = self.chain
        if self.settings.engine == "sample":
            taps = chain.sample.weights[:, ::-1]
        else:
            taps = taps_of(chain.transform, chain.block.main.weights)
        return np.stack([delayed(chain.line, channel) for channel in taps], axis=1)


def process_all(channels: list[Channel], mic: Array, far: Array) -> Array:
    """Clean each channel of `mic`. The first sets the gain of all, which keeps their balance."""
    first = channels[0]
    if len(channels) == 1:
        return first.process(mic, far)
    out, capacity = np.empty(mic.shape, np.float32), len(first.chain.port.out)
    for start in range(0, len(mic), capacity):
        part = slice(start, start + capacity)
        for index, channel in enumerate(channels):
            if index:
                channel.copy_gains(first)
            out[part, index : index + 1] = channel.process(mic[part, index : index + 1], far[part])
    return out


def _warm_up(chain: Chain) -> None:
    """Load or compile every other kernel, so that no frame has to wait for one."""
    frame = chain.ready.size
    forward_each(chain.transform, zeros(0, frame), zeros(0, 2, frame))
    inverse_each(chain.transform, zeros(0, 2, frame), zeros(0, frame))
    analyse_skipped(chain, zeros(0, len(chain.far.samples)))
    bind_search(chain, chain.controller.search)
    np.fft.irfft(np.fft.rfft(chain.ready))  # for the order monitor


@cache
def _stamp() -> dict[str, np.ndarray]:
    weights = zlib.crc32(WEIGHTS_FILE.read_bytes())
    return {"release": np.array(f"{fingerprint(run_chain.function.__module__)} {weights}")}
