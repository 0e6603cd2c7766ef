"""`aec.Summary`: what `aec.cancel_file` returns and `aec cancel --json` prints."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from aec.report.stretches import Stretch
from aec.stats import Stats


class PieceOffset(NamedTuple):
    """From `start_s` of the mic on, the far end was moved `offset_ms` later."""

    start_s: float
    offset_ms: float


@dataclass(frozen=True, kw_only=True)
class Summary(Stats):
    """The result for a whole file. A figure that could not be measured is None.

    Attributes:
        echo_found: If not, there is no figure of the echo.
        erle_db: Echo return loss enhancement: mic power over output power, across all echo without
            a near-end voice, and across the `stretches`.
        linear_erle_db: The same for the filter alone, before the suppressor.
        measured_s: How much of the file those two figures cover.
        far_active_s: For how long the far end played.
        level_drop_db: Mic power over output power in the whole file, voices included.
        delay_ms, drift_ppm: Medians over the time of echo.
        converged: For most of that time.
        near_end_active: At any time.
        warnings: What was wrong with the input, and what to do about it. `faults` has the codes
            of those that the canceller gave.
        stretches: Where echo may be heard, each with `start_s`, `stop_s` and a `cause`.
        echo_left_s: Their total length, less any that only omit a silence.
        offset_ms: How much later the far end's start was placed, to line it up with its echo.
        pieces: Where the far end was cut because its delay jumps, and each piece's offset.
        bleed: The far end is a second microphone that hears this one's talker.
        nmsd_db: With `true_path`: the normalised mean square deviation of the learned path.
    """

    echo_found: bool
    level_drop_db: float | None
    echo_left_s: float
    stretches: tuple[Stretch, ...]
    measured_s: float
    far_active_s: float
    duration_s: float
    offset_ms: float
    pieces: tuple[PieceOffset, ...]
    bleed: bool
    nmsd_db: float | None

    def as_dict(self) -> dict[str, Any]:
        """As `--json` prints it."""
        result = asdict(self) | {
            "warnings": list(self.warnings),
            "faults": [fault.value for fault in self.faults],
            "stretches": [stretch.as_dict() for stretch in self.stretches],
            "pieces": [piece._asdict() for piece in self.pieces],
        }
        if self.nmsd_db is None:
            del result["nmsd_db"]
        return result


def corrections(summary: Summary) -> Iterator[tuple[str, str]]:
    """A label and a phrase for each thing that was done to make the two recordings fit."""
    if summary.offset_ms:
        direction = "later" if summary.offset_ms > 0 else "earlier"
        moved = f"was moved {abs(summary.offset_ms) / 1000:.3f} s {direction}"
        yield "Offset", f"the loudspeaker's signal {moved}, to line up with its echo"
    if (count := len(summary.pieces)) > 1:
        yield "Pieces", f"the loudspeaker's signal was cut into {count}, where its delay jumps"
    if summary.bleed:
        yield "Bleed", "the second file is a mic that hears this one's talker, whose voice was kept"


def in_plain_words(summary: Summary) -> Iterator[str]:
    """Sentences for a reader who does not know the field's terms."""
    if not summary.echo_found:
        yield "No echo of the loudspeaker was found in the microphone."
    elif summary.erle_db is None:
        yield "Echo was found, but never without a voice over it, so its removal was not measured."
    else:
        yield (
            f"The echo is {summary.erle_db:z.0f} dB quieter. That was measured over the "
            f"{summary.measured_s:.1f} s in which the microphone held only echo, or echo was left. "
            "Each 10 dB sounds about half as loud."
        )
    if summary.level_drop_db is not None:
        yield f"The whole recording, voices included, is {summary.level_drop_db:z.1f} dB quieter."
    if summary.delay_ms is not None:
        yield f"The echo comes {summary.delay_ms:.0f} ms after the loudspeaker's signal."
    for _, phrase in corrections(summary):
        yield f"{phrase[0].upper()}{phrase[1:]}."
