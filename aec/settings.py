"""The canceller's options, checked once, and the sizes that follow from them."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, MISSING, dataclass, field, fields
from functools import partial
from typing import Any

from aec import limits
from aec.checks import checked_choice, checked_flag, checked_number

# The strongest tap is placed this far into the filter, so that earlier, weaker sound fits too.
LEAD_MS = 12.0

_FRAMES_PER_S = 100
_LOW_LATENCY_MS = 8
_FRAME_MULTIPLE = 16  # kernels work on whole vectors


def _option(default: Any, check: Callable[..., Any]) -> Any:
    """A field of `Settings`. `check(value, name)` returns the plain value, or raises an error."""
    return field(default=default, metadata={"check": check})


def _number(default: Any, low: float, high: float, kind: type = float) -> Any:
    return _option(default, partial(checked_number, kind=kind, low=low, high=high))


@dataclass(frozen=True)
class Settings:
    """Each option with its default and its range. `EchoCanceller` says what they mean.

    A saved state that lacks an option gets the default.
    """

    sample_rate: int = _number(MISSING, limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE, int)
    _: KW_ONLY
    tail_ms: float = _number(limits.DEFAULT_TAIL_MS, limits.MIN_TAIL_MS, limits.MAX_TAIL_MS)
    max_delay_ms: float = _number(limits.DEFAULT_MAX_DELAY_MS, 0, limits.MAX_DELAY_MS)
    engine: str = _option(limits.DEFAULT_ENGINE, partial(checked_choice, choices=limits.ENGINES))
    suppress: bool = _option(True, checked_flag)
    strength: float = _number(limits.DEFAULT_STRENGTH, 0, 1)
    far_channels: int = _number(1, 1, limits.MAX_FAR_CHANNELS, int)
    mic_channels: int | None = _number(None, 1, limits.MAX_MIC_CHANNELS, int)
    gamma: float = _number(limits.DEFAULT_GAMMA, limits.MIN_GAMMA, limits.MAX_GAMMA)
    epsilon: float | None = _number(None, limits.MIN_EPSILON, limits.MAX_EPSILON)
    denoise: bool = _option(False, checked_flag)
    agc: bool = _option(False, checked_flag)
    low_latency: bool = _option(False, checked_flag)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                object.__setattr__(self, option.name, option.metadata["check"](value, option.name))
        if self.denoise and not self.suppress:
            raise ValueError("denoise must be off without the suppressor, which does that work")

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
        """In samples: the wait for a frame to fill, unless it comes whole, plus the overlap."""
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
