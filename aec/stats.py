"""What the canceller reports about itself."""

from dataclasses import dataclass

from aec.faults import Fault, fault_of_warning


@dataclass(frozen=True)
class Stats:
    """A snapshot of the canceller. A figure that is not known is None, never a guess.

    Attributes:
        erle_db: Echo return loss enhancement (ERLE): mic power over output power, across the last
            seconds of echo without a near-end voice. None after 3 s without such echo.
        linear_erle_db: The same for the filter alone, before the suppressor.
        delay_ms: From the far end to the strongest part of its echo.
        drift_ppm: How fast that delay grows; positive when the mic's clock is the faster one.
        near_end_active: Someone is speaking at the microphone, echo aside.
        converged: The filter has learned the echo path, and the path still fits.
        warnings: What is wrong with the input and what to do about it, in plain words.
        far_silent_s: How long the far end has been silent; 0 while it has sound.
        voice_probability: Of a near-end voice in the latest frame, echo aside: 0 to 1.
    """

    erle_db: float | None
    linear_erle_db: float | None
    delay_ms: float | None
    drift_ppm: float | None
    near_end_active: bool
    converged: bool
    warnings: tuple[str, ...]
    # A field that is added needs a default, which stats pickled by earlier releases then get.
    far_silent_s: float | None = None
    voice_probability: float | None = None

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The code of each of the `warnings`, in their order."""
        return tuple(filter(None, map(fault_of_warning, self.warnings)))
