"""One microphone's canceller: drives the compiled chain, and reads results out of it."""

import zlib
from functools import cache

import numpy as np

from aec.faults import Fault
from aec.kernels.fingerprint import fingerprint
from aec.kernels.state import Array, arrays_in
from aec.pipeline.chain import make_chain, run_chain
from aec.pipeline.diagnosis import diagnose
from aec.pipeline.realign import expect_jump, realign, warm_up
from aec.pipeline.warm_start import Learned, learned_by
from aec.settings import Settings
from aec.stages.alignment.delay_line import delayed, follows_drift
from aec.stages.detectors.erle import erle_db
from aec.stages.detectors.order_monitor import classify_order
from aec.stages.linear.kalman_filter import taps_of
from aec.stages.postfilter.network import WEIGHTS_FILE, Weights, shipped_weights
from aec.stats import Stats


class Channel:
    def __init__(self, settings: Settings, weights: Weights | None = None) -> None:
        self.settings = settings
        self.chain = make_chain(settings, weights or shipped_weights())
        self._run = run_chain.bind(self.chain)
        self._fit_port(settings.frame)
        # Load or compile every kernel now, so that no frame has to wait for one.
        warm_up(self.chain)

    def process(self, mic: Array, far: Array) -> Array:
        """All three have shape (sample, channel)."""
        if (count := len(mic)) > (room := len(self.chain.port.out)):
            out = np.empty((count, 1), np.float32)
            for start in range(0, count, room):
                part = slice(start, start + room)
                out[part] = self.process(mic[part], far[part])
            return out
        if count != len(self._out):
            self._fit_port(count)
        self._mic[...], self._far[...] = mic, far
        position = 0
        while position := self._run(position, count):
            self._do_tasks()
        return self._out.copy()

    def _fit_port(self, count: int) -> None:
        """The views are kept, as most callers pass chunks of one length."""
        port = self.chain.port
        self._mic, self._far, self._out = port.mic[:count], port.far[:count], port.out[:count, None]

    def _do_tasks(self) -> None:
        if self.chain.controller.scalars[0]["task"]:
            realign(self.chain, self.settings)
        if self.chain.order_monitor.scalars[0]["classification_pending"]:
            classify_order(self.chain.order_monitor, self.settings)

    def learned_at_start(self) -> Learned:
        """What is known now, with the delay wound back by the drift since the first sample."""
        learned = learned_by(self.chain)
        elapsed = self.chain.scalars[0]["frames"] * self.settings.frame
        slid = 1e-6 * learned.drift_ppm * elapsed if follows_drift(self.chain.line) else 0.0
        return learned._replace(delay_samples=learned.delay_samples - slid)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self._own_arrays().items()} | _stamp()

    def resume(self, snapshot: dict[str, np.ndarray]) -> None:
        """Take over a snapshot's state, unless another release's signal path made it."""
        if all(np.array_equal(snapshot.get(name, ()), stamp) for name, stamp in _stamp().items()):
            for name, array in self._own_arrays().items():
                array[...] = snapshot[name]

    def _own_arrays(self) -> dict[str, np.ndarray]:
        arrays = arrays_in(self.chain)
        return {n: a for n, a in arrays if a.flags.writeable and not n.startswith("port.")}

    def expect_delay_jump(self) -> None:
        expect_jump(self.chain)

    def echo_path(self) -> Array:
        """(tap, channel), with the delay included."""
        chain = self.chain
        if self.settings.engine == "sample":
            taps = chain.sample.weights[:, ::-1]
        else:
            taps = taps_of(chain.transform, chain.block.main.weights)
        return np.stack([delayed(chain.line, channel) for channel in taps], axis=1)

    def stats(self) -> Stats:
        chain, rate = self.chain, self.settings.sample_rate
        echo = chain.echo_state.scalars[0]
        drift_known = chain.block.scalars[0]["has_converged"] and follows_drift(chain.line)
        lag = int(chain.estimator.scalars[0]["lag"])
        silent_frames = int(chain.far_activity.scalars[0]["silent_frames"])
        whole_db, linear_db = erle_db(chain.erle)
        return Stats(
            erle_db=whole_db,
            linear_erle_db=linear_db,
            delay_ms=1000 * lag / rate if echo["delay_known"] else None,
            drift_ppm=float(chain.drift.scalars[0]["ppm"]) if drift_known else None,
            near_end_active=bool(chain.near_end.scalars[0]["hangover_frames"]),
            converged=bool(echo["converged"]),
            warnings=tuple(fault.text for fault in self.faults()),
            far_silent_s=silent_frames * self.settings.frame / rate,
        )

    def faults(self) -> tuple[Fault, ...]:
        return diagnose(self.chain, self.settings)


@cache
def _stamp() -> dict[str, np.ndarray]:
    weights = zlib.crc32(WEIGHTS_FILE.read_bytes())
    return {"release": np.array(f"{fingerprint(make_chain.__module__)} {weights}")}
