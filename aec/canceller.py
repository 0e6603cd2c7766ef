"""The streaming echo canceller."""

import io
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from aec import limits
from aec.audio import Audio, like, to_float
from aec.checks import checked_number
from aec.faults import Fault
from aec.files.atomic import replacing
from aec.pipeline import checked_pickle, state_file
from aec.pipeline.channel import Channel, process_all
from aec.pipeline.lost_audio import skip_far
from aec.pipeline.queue_sync import QueueSync
from aec.pipeline.warm_start import Learned, learned_by, suits, warm_start, with_tail_of
from aec.settings import Settings
from aec.stages.far_queue import FarQueue
from aec.stats import Stats

Value = TypeVar("Value")

_MAX_SKIP_SAMPLES = 10**12  # months: only a wrong argument is larger


class _Option(Generic[Value]):
    """An attribute of the canceller that reads the option of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, canceller: None, owner: type) -> Self: ...
    @overload
    def __get__(self, canceller: "EchoCanceller", owner: type) -> Value: ...
    def __get__(self, canceller: "EchoCanceller | None", owner: type) -> Self | Value:
        return self if canceller is None else getattr(canceller._settings, self._name)

    def __set__(self, canceller: "EchoCanceller", value: Value) -> None:
        raise AttributeError(
            f"{self._name} is fixed once the canceller is made; "
            f"make a new EchoCanceller with {self._name}={value!r}"
        )


class _AdjustableOption(_Option[Value]):
    """An option that can also be assigned, in mid-stream. `configure_chain` applies it."""

    def __set__(self, canceller: "EchoCanceller", value: Value) -> None:
        change: dict[str, Any] = {self._name: value}
        canceller._settings = replace(canceller._settings, **change)
        for channel in canceller._channels:
            channel.configure(canceller._settings)


class EchoCanceller:
    """Removes the echo of what a loudspeaker plays (`far`) from a microphone (`mic`).

    Audio is float32 or float64 at full scale ±1, int16 or int32. It comes as a NumPy array with
    channels on the last axis, or interleaved in a list or any buffer. Plain bytes hold int16.
    One thread may call `feed_far` and `clear_far` while another does everything else.

    Every option can be read as an attribute. `strength`, `denoise` and `agc` can also be assigned.

    Args:
        sample_rate: Of `mic`, and of `far` unless `feed_far` is told otherwise: 8000 to 96000 Hz.
        tail_ms: How long the echo rings after its first arrival.
        max_delay_ms: The longest delay from `far` to its echo that is searched for.
        engine: "block" adapts once a frame, in the frequency domain. "sample" adapts at every
            sample; it costs more, and has no latency with `suppress=False`.
        suppress: Also remove the echo that the filter leaves.
        strength: Of that suppression: 0 is gentle, for speech recognition; 1 is aggressive.
        far_channels: Loudspeaker channels in `far`.
        mic_channels: Microphones in `mic`. Only interleaved audio needs it: by default, the shape
            of the first chunk decides.
        gamma: Width of the TACLDM score, as a multiple of the error's typical size. Much larger
            errors are ignored as impulses; a very large value turns that off.
        epsilon: For a noisy reference, such as an analogue loopback: the power of the mic's
            noise over that of the reference's. It makes `echo_path()` unbiased.
        denoise: Also remove the room's noise, whether or not anything plays.
        agc: Automatic gain control: also bring the near-end voice to a steady level.
        low_latency: Take only whole frames (`frame_samples`), for a latency of 8 ms or less.
    """

    sample_rate = _Option[int]()
    tail_ms = _Option[float]()
    max_delay_ms = _Option[float]()
    engine = _Option[str]()
    suppress = _Option[bool]()
    strength = _AdjustableOption[float]()
    far_channels = _Option[int]()
    mic_channels = _Option[int | None]()
    gamma = _Option[float]()
    epsilon = _Option[float | None]()
    denoise = _AdjustableOption[bool]()
    agc = _AdjustableOption[bool]()
    low_latency = _Option[bool]()

    def __init__(
        self,
        sample_rate: int,
        *,
        tail_ms: float = limits.DEFAULT_TAIL_MS,
        max_delay_ms: float = limits.DEFAULT_MAX_DELAY_MS,
        engine: str = limits.DEFAULT_ENGINE,
        suppress: bool = True,
        strength: float = limits.DEFAULT_STRENGTH,
        far_channels: int = 1,
        mic_channels: int | None = None,
        gamma: float = limits.DEFAULT_GAMMA,
        epsilon: float | None = None,
        denoise: bool = False,
        agc: bool = False,
        low_latency: bool = False,
    ) -> None:
        arguments = locals()
        options = {option.name: arguments[option.name] for option in fields(Settings)}
        self._start(Settings(**options), [])

    def _start(self, settings: Settings, microphones: list[Learned]) -> None:
        self._settings = settings
        self._queue = FarQueue(settings.sample_rate, settings.far_channels)
        self._restart(microphones)

    def _restart(self, microphones: list[Learned]) -> None:
        count = self.mic_channels or len(microphones) or 1
        channels = [Channel(self._settings) for _ in range(count)]
        for channel, learned in zip(channels, microphones, strict=False):
            warm_start(channel.chain, learned)
        self._channels = channels
        self._mic_count_fixed = count > 1
        self._queue_sync = QueueSync(self._settings)

    @property
    def frame_samples(self) -> int:
        """The length of a frame: 10 ms at 8, 16, 24, 32, 48 and 96 kHz, else a little less."""
        return self._settings.frame

    @property
    def latency(self) -> int:
        """In samples, and constant: `out[n]` belongs to `mic[n - latency]`."""
        return self._settings.latency

    @property
    def stats(self) -> Stats:
        """The figures and warnings of this moment, for the first microphone."""
        stats = self._channels[0].stats()
        if len(self._channels) > 1 and any(channel.was_reset() for channel in self._channels):
            warnings = dict.fromkeys([*stats.warnings, Fault.INTERNAL_ERROR.text])
            return replace(stats, warnings=tuple(warnings))
        return stats

    def process(self, mic: Audio, far: Audio | None = None) -> Any:
        """Clean a chunk of any length. The result has the type and shape of `mic`.

        `far` is what was played meanwhile, as long as `mic`; without it, the queue of `feed_far`
        supplies it. Each channel of `mic` is cleaned; their number cannot change in mid-stream.
        """
        channels = self._channels
        # The commonest call needs none of the checks and conversions below, which cost it 5 %.
        is_one_mic = self._mic_count_fixed and len(channels) == 1
        if is_one_mic and (out := channels[0].process_mono(mic, far)) is not None:
            return out
        mic_samples = to_float(mic, "mic", len(channels))
        count, mic_count = mic_samples.shape
        if self._settings.low_latency and count % self.frame_samples:
            raise ValueError(
                f"mic must be a multiple of frame_samples ({self.frame_samples}) long, as "
                f"low_latency requires, not {count}"
            )
        if mic_count != len(channels):
            channels = self._channels_for(mic_samples)
        if far is not None:
            far_samples = self._far_samples(far)
            if len(far_samples) != count:
                raise ValueError(
                    f"far must be as long as mic ({count} samples), not {len(far_samples)}; "
                    "if they arrive separately, use feed_far"
                )
        if count:
            self._channels, self._mic_count_fixed = channels, True
        if far is None:
            return like(self._process_queued(mic_samples), mic)
        return like(process_all(channels, mic_samples, far_samples), mic)

    def _process_queued(self, mic: NDArray[np.float32]) -> NDArray[np.float32]:
        channels, out, start = self._channels, np.empty(mic.shape, np.float32), 0
        while start < len(mic):
            check = start + self._queue_sync.samples_until_check(channels[0].chain)
            part = mic[start:check]
            out[start:check] = process_all(channels, part, self._queue.take(len(part)))
            if check <= len(mic):
                self._queue_sync.check([channel.chain for channel in channels], self._queue)
            start = check
        return out

    def _channels_for(self, mic: NDArray[np.float32]) -> list[Channel]:
        count = mic.shape[1]
        if self.mic_channels:
            raise ValueError(
                f"mic must have {self.mic_channels} channel(s) on its last axis, as mic_channels "
                f"says, but its shape is {mic.shape}"
            )
        if self._mic_count_fixed:
            raise ValueError(
                f"mic must have {len(self._channels)} channel(s) as before, not {count}; "
                "call reset() to change that"
            )
        if count > limits.MAX_MIC_CHANNELS:
            raise ValueError(
                f"mic must have at most {limits.MAX_MIC_CHANNELS} channels, on its last axis, "
                f"but its shape is {mic.shape}"
            )
        return self._channels + [Channel(self._settings) for _ in range(count - 1)]

    def _far_samples(self, far: Audio) -> NDArray[np.float32]:
        expected = self._settings.far_channels
        samples = to_float(far, "far", expected)
        if samples.shape[1] != expected:
            raise ValueError(
                f"far must have {expected} channel(s) on its last axis, as far_channels says, "
                f"but its shape is {samples.shape}"
            )
        return samples

    def feed_far(self, far: Audio, sample_rate: int | None = None) -> None:
        """Queue audio that is about to be played, in bursts of any size and at any rate."""
        rate = self.sample_rate if sample_rate is None else sample_rate
        self._queue.feed(self._far_samples(far), rate)

    def clear_far(self) -> None:
        """Drop what is still queued, because playback was interrupted."""
        self._queue.clear()

    @property
    def far_queued_s(self) -> float:
        """How much audio from `feed_far` is still in the queue."""
        return self._queue.queued_samples / self.sample_rate

    def skip(self, samples: int) -> None:
        """Say that this many mic samples were lost. The far queue moves on by as many."""
        samples = checked_number(samples, "samples", int, 0, _MAX_SKIP_SAMPLES)
        # Beyond the queue's end there is silence, of which a few seconds outlast any echo.
        longest = self._queue.queued_samples + self._channels[0].chain.line.history.shape[1]
        if samples:
            skipped = self._queue.take(min(samples, longest))
            for channel in self._channels:
                skip_far(channel.chain, skipped)

    def expect_delay_jump(self) -> None:
        """Say that audio was lost or inserted on one side. This speeds up recovery."""
        for channel in self._channels:
            channel.expect_delay_jump()

    def echo_path(self) -> NDArray[np.float32]:
        """The first microphone's path, delay included: echo ≈ convolve(far, taps).

        The shape is (taps,), or (taps, far_channels) for several loudspeakers.
        """
        taps = self._channels[0].echo_path()
        return taps[:, 0] if self.far_channels == 1 else taps

    def reset(self) -> None:
        """Forget everything but the options."""
        self._queue.clear()
        self._restart([])

    def rewind(self) -> None:
        """Go back to the stream's first sample, keeping what was learned: for a second pass."""
        self._queue.clear()
        self._restart([channel.learned_at_start() for channel in self._channels])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and what has been learned, for a warm start. No audio is stored."""
        with replacing(path) as temporary:
            temporary.write_bytes(self._encode())

    def _encode(self) -> bytes:
        return state_file.encode(self._settings, [learned_by(c.chain) for c in self._channels])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A canceller that starts with the options and the echo path in a file from `save`."""
        canceller = cls.__new__(cls)
        with Path(path).open("rb") as file:
            canceller._start(*state_file.decode(file, os.fspath(path)))
        return canceller

    def __getstate__(self) -> bytes:
        state = {
            "saved": self._encode(),
            "snapshots": [channel.snapshot() for channel in self._channels],
            "queue": self._queue,
            "queue_sync": self._queue_sync.snapshot(),
            "mic_count_fixed": self._mic_count_fixed,
        }
        return checked_pickle.dumps(state)

    def __setstate__(self, pickled: bytes | dict[str, Any]) -> None:
        """Carries on to the sample. A pickle from another release gives a warm start instead."""
        # The first releases pickled the dictionary itself. Their snapshots are never used.
        state = pickled if isinstance(pickled, dict) else checked_pickle.loads(pickled)
        self._start(*state_file.decode(io.BytesIO(state["saved"]), "the pickle"))
        self._queue, self._mic_count_fixed = state["queue"], state["mic_count_fixed"]
        if "queue_sync" in state:
            self._queue_sync.resume(state["queue_sync"])
        for channel, snapshot in zip(self._channels, state["snapshots"], strict=True):
            channel.resume(snapshot)


def gain_cut_db(canceller: EchoCanceller) -> float:
    """The attenuation by `agc`, which no figure may count as removed echo. Not public."""
    return canceller._channels[0].gain_cut_db()


def adopt_saved(canceller: EchoCanceller, path: str | os.PathLike[str]) -> bool:
    """Warm-start `canceller` from a file from `save`, and keep its own options. Not public.

    Returns False, and changes nothing, if what was learned does not suit those options. Unless
    `mic_channels` is declared, only the file's first microphone is used.
    """
    with Path(path).open("rb") as file:
        saved, microphones = state_file.decode(file, os.fspath(path))
    settings = canceller._settings
    microphones = microphones[: settings.mic_channels or 1]
    if not all(suits(learned, saved, settings) for learned in microphones):
        return False
    canceller._restart([with_tail_of(settings, learned) for learned in microphones])
    return True
