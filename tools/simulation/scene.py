"""The random choices that all parts of one call have in common."""

import numpy as np
from numpy.random import Generator

from tools.simulation import acoustics
from tools.simulation.corpus import Corpus
from tools.simulation.sources import RATE, Signal
from tools.simulation.transmission import draw_codec


class Scene:
    def __init__(self, rng: Generator, corpus: Corpus, count: int) -> None:
        self.rng, self.corpus, self.count = rng, corpus, count
        self.decay_s = float(np.clip(rng.lognormal(np.log(0.45), 0.55), 0.1, 2))  # the RT60
        modes = rng.integers(1, 16) if self.chance(0.3) else 0
        self.modes_hz = rng.uniform(150, 500) * 2 ** rng.normal(0, 0.6, modes)
        self.mode_decay_s = rng.uniform(0.5, 2.5)
        self.clean_device = self.chance(0.35)  # a good loudspeaker and an unprocessed microphone
        # The sample at which the delay or the echo path changes, if it does.
        self.change_at = int(rng.integers(count // 4, count * 7 // 8))
        # A canceller on a server has a codec between itself and the device, in both directions.
        on_server = self.chance(0.11)
        self.telephone = on_server and self.chance(0.6)
        self.codec = draw_codec(rng, self.telephone) if on_server else None

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def room(self, direct_db: float) -> Signal:
        """An impulse response between two new places in this call's room."""
        if self.chance(0.5):
            taps = acoustics.room(self.rng, self.decay_s, direct_db)
        else:
            measured = self.corpus.rooms.pick(self.rng)
            taps = acoustics.measured_room(self.rng, measured, self.decay_s, direct_db)
        if not len(self.modes_hz):
            return taps
        return acoustics.with_modes(self.rng, taps, self.modes_hz, self.mode_decay_s)

    def alternating(self, period_s: float) -> Signal:
        """A flag for each sample, which changes about every `period_s`."""
        moments = np.cumsum(self.rng.uniform(0.3, 1.7, 40) * period_s * RATE).astype(int)
        spans = np.diff(np.r_[0, moments[moments < self.count], self.count])
        return np.repeat(np.arange(len(spans)) % 2 == self.chance(0.4), spans)
