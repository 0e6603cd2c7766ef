"""One microphone's canceller: drives the compiled chain, and reads results out of it."""

import math

import numpy as np

from aec.faults import Fault
from aec.kernels.state import Array, arrays_in
from aec.pipeline.chain import make_chain, run_chain
from aec.pipeline.diagnosis import diagnose
from aec.pipeline.realign import realign, taps_of, warm_up
from aec.pipeline.warm_start import Learned, learned_by
from aec.settings import Settings
from aec.stages.alignment.delay_controller import suspect_jump
from aec.stages.alignment.delay_line import MIN_FRACTIONAL_DELAY, delayed
from aec.stats import Stats

# A quarter of a second of echo is the least that gives a figure worth reporting.
_MIN_ECHO_FRAMES = 25
_FAST_FRAMES = 100


class Channel:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.chain = make_chain(settings)
        self._run = run_chain.bind(self.chain)
        port = self.chain.port
        self._mic, self._far, self._out = port.mic, port.far, port.out[:, None]
        # Load or compile every kernel now, so that no frame has to wait for one.
        warm_up(self.chain)

    def process(self, mic: Array, far: Array) -> Array:
        """All three have shape (sample, channel)."""
        count, room = len(mic), len(self._out)
        if count > room:
            out = np.empty((count, 1), np.float32)
            for start in range(0, count, room):
                part = slice(start, start + room)
                out[part] = self.process(mic[part], far[part])
            return out
        self._mic[:count], self._far[:count] = mic, far
        position = 0
        while position := self._run(position, count):
            realign(self.chain, self.settings)
        return self._out[:count].copy()

    def learned_at_start(self) -> Learned:
        """What is known now, with the delay wound back by the drift since the first sample."""
        learned = learned_by(self.chain)
        elapsed = self.chain.meter.scalars[0].frames * self.settings.frame
        slid = 1e-6 * learned.drift_ppm * elapsed if self._follows_drift() else 0.0
        return learned._replace(delay_samples=learned.delay_samples - slid)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self._own_arrays().items()}

    def resume(self, snapshot: dict[str, np.ndarray]) -> None:
        """Take over a snapshot's state, unless it is from a chain that was built otherwise."""
        own = self._own_arrays()
        if _layout(own) == _layout(snapshot):
            for name, array in own.items():
                if array.flags.writeable:
                    array[...] = snapshot[name]

    def _own_arrays(self) -> dict[str, np.ndarray]:
        shared_or_spent = ("network.weights.", "port.")
        return {n: a for n, a in arrays_in(self.chain) if not n.startswith(shared_or_spent)}

    def _follows_drift(self) -> bool:
        return bool(self.chain.line.scalars[0]["delay"] >= MIN_FRACTIONAL_DELAY)

    def expect_delay_jump(self) -> None:
        suspect_jump(self.chain.controller)
        self.chain.estimator.scalars[0].fast_frames = _FAST_FRAMES

    def echo_path(self) -> Array:
        """(tap, channel), with the delay included."""
        chain = self.chain
        if self.settings.engine == "sample":
            taps = chain.sample.weights[:, ::-1]
        else:
            taps = taps_of(chain, chain.block.main.weights)
        return np.stack([delayed(chain.line, channel) for channel in taps], axis=1)

    def stats(self) -> Stats:
        chain = self.chain
        meter = chain.meter.scalars[0]
        lag = int(chain.estimator.scalars[0]["lag"])
        measured = meter["echo_frames"] >= _MIN_ECHO_FRAMES
        controller = chain.controller.scalars[0]
        converged = bool(controller["converged"])
        return Stats(
            erle_db=_db(meter["mic_power"] / meter["out_power"]) if measured else None,
            linear_erle_db=_db(meter["mic_power"] / meter["error_power"]) if measured else None,
            delay_ms=1000 * lag / self.settings.sample_rate if lag >= 0 else None,
            drift_ppm=(
                float(chain.drift.scalars[0]["ppm"])
                if controller["backup_delay"] >= 0 and self._follows_drift()
                else None
            ),
            near_end_active=bool(meter["hangover_frames"]),
            converged=converged,
            warnings=tuple(fault.text for fault in self.faults()),
        )

    def faults(self) -> tuple[Fault, ...]:
        return diagnose(self.chain, self.settings)


def _db(power_ratio: float) -> float:
    return 10 * math.log10(power_ratio)


def _layout(arrays: dict[str, np.ndarray]) -> dict[str, object]:
    return {name: (array.shape, array.dtype.descr) for name, array in arrays.items()}
