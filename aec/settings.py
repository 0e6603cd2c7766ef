"""The canceller's options, checked once, and the sizes that follow from them."""

import math
from dataclasses import dataclass

from aec import limits
from aec.checks import checked_flag, checked_number

# The strongest tap is placed this far into the filter, to leave room for earlier, weaker sound.
LEAD_MS = 12.0

_FRAMES_PER_S = 100
_LOW_LATENCY_MS = 8
_FRAME_MULTIPLE = 16  # kernels work on whole vectors


@dataclass(frozen=True)
class Settings:
    """See `EchoCanceller` for what each option means."""

    sample_rate: int
    tail_ms: float
    max_delay_ms: float
    engine: str
    suppress: bool
    strength: float
    far_channels: int
    gamma: float
    epsilon: float | None
    low_latency: bool = False
    denoise: bool = False

    def __post_init__(self) -> None:
        self._check("sample_rate", int, limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE)
        self._check("tail_ms", float, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS)
        self._check("max_delay_ms", float, 0, limits.MAX_DELAY_MS)
        self._check("strength", float, 0, 1)
        self._check("far_channels", int, 1, limits.MAX_FAR_CHANNELS)
        self._check("gamma", float, limits.MIN_GAMMA, limits.MAX_GAMMA)
        if self.epsilon is not None:
            self._check("epsilon", float, limits.MIN_EPSILON, limits.MAX_EPSILON)
        if not isinstance(self.engine, str) or self.engine not in limits.ENGINES:
            raise ValueError(f"engine must be 'block' or 'sample', not {self.engine!r}")
        for name in ("suppress", "low_latency", "denoise"):
            object.__setattr__(self, name, checked_flag(getattr(self, name), name))
        if self.denoise and not self.suppress:
            raise ValueError("denoise must be off without the suppressor, which does that work")

    def _check(self, name: str, kind: type, low: float, high: float) -> None:
        object.__setattr__(self, name, checked_number(getattr(self, name), name, kind, low, high))

    @property
    def frame(self) -> int:
        """Samples per frame, which is also bins per spectrum: 10 ms or a little less."""
        return self.sample_rate // _FRAMES_PER_S // _FRAME_MULTIPLE * _FRAME_MULTIPLE

    @property
    def partitions(self) -> int:
        """The filter's length in frames."""
        return self.frames_in(self.tail_ms + LEAD_MS)

    @property
    def overlap(self) -> int:
        """Samples in which one frame of the suppressor's output fades into the next."""
        short = min(self.sample_rate * _LOW_LATENCY_MS // 1000, self.frame)
        return short if self.low_latency else self.frame

    @property
    def latency(self) -> int:
        """The wait for a frame to fill, unless it comes whole, and then the overlap."""
        filling = 0 if self.low_latency else self.frame - 1
        if self.suppress:
            return filling + self.overlap
        return 0 if self.engine == "sample" else filling

    @property
    def bin_hz(self) -> float:
        return self.sample_rate / (2 * self.frame)

    def samples_in(self, duration_ms: float) -> int:
        return round(duration_ms * self.sample_rate / 1000)

    def frames_in(self, duration_ms: float) -> int:
        return math.ceil(self.samples_in(duration_ms) / self.frame)
