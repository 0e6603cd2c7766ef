"""`aec.cancel_file`: cancel the echo in one pair of files, and the same as a job for a folder."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aec.checks import checked_flag
from aec.faults import Fault
from aec.files.atomic import check_destinations, replacing
from aec.files.cleaned import CleanedFile
from aec.files.pairs import Pair
from aec.files.reader import AudioFile
from aec.files.selection import Selection
from aec.files.source import WorkingRate
from aec.files.writer import CONTAINERS
from aec.lazy import explain_missing_package
from aec.recordings.file_summary import PieceOffset, Summary, in_plain_words
from aec.recordings.progress import Progress, unshown
from aec.report.excerpts import OutputTape
from aec.report.misalignment import lined_up, read_true_path
from aec.report.report import Report

if TYPE_CHECKING:
    from aec.io.latency import Signals
    from aec.recordings.run import Run
    from aec.report.log import Row

PathName = str | os.PathLike[str]

_MIN_DURATION_S = 0.5
_LOSSLESS_SUFFIXES = (".wav", ".flac", ".aif", ".aiff")


@explain_missing_package()
def cancel_file(
    mic: PathName,
    far: PathName | None,
    output: PathName,
    *,
    causal: bool = False,
    mic_channel: int | Sequence[int] | None = None,
    far_channel: int | Sequence[int] | None = None,
    mic_track: int | None = None,
    far_track: int | None = None,
    raw_rate: int | None = None,
    raw_format: str | None = None,
    raw_channels: int | None = None,
    sample_format: str | None = None,
    log: PathName | None = None,
    plot: PathName | None = None,
    report: PathName | None = None,
    true_path: PathName | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Summary:
    """Remove the echo from a recording, as `aec cancel` does. It prints nothing.

    Args:
        mic: What the microphone heard: any audio or video file.
        far: What the loudspeaker played. None if `mic` holds both, as tracks or channels.
        output: The suffix picks the format. A video's other streams are copied into a video.
        causal: Give what streaming gives, without looking ahead.
        mic_channel, far_channel, mic_track, far_track: What to read, counted from 1.
        raw_rate, raw_format, raw_channels: How to read a file that has no header.
        sample_format: Of the output, such as "int16" or "float32". The mic's by default.
        log, plot, report: Also write a CSV file, a picture, or an HTML page to hear the result.
        true_path: The real echo path as an audio file, to measure `nmsd_db` against.
        progress: Called with what is being done, how much of it is done, and of how much (or
            None). An exception from it stops the work, and leaves `output` as it was.
        **options: Those of `EchoCanceller`, such as `strength` or `denoise`.

    Raises:
        OSError, ValueError: With one line for the user, if a file cannot be read or written.
    """
    causal = checked_flag(causal, "causal")
    for name in {"mic_channels", "far_channels"}.intersection(options):
        raise TypeError(f"{name} follows from the file; pick channels with {name[:-1]}")
    mic, output = Path(mic), Path(output)
    far, log, plot, report, true_path = (
        None if name is None else Path(name) for name in (far, log, plot, report, true_path)
    )
    selection = Selection(
        mic_channel=mic_channel,
        far_channel=far_channel,
        mic_track=mic_track,
        far_track=far_track,
        raw_rate=raw_rate,
        raw_format=raw_format,
        raw_channels=raw_channels,
    )
    mic_file, far_file = selection.open(mic, far)
    check_destinations([output, log, plot, report], [mic, far, true_path])
    cleaned = CleanedFile(mic_file, output, sample_format)
    rate = WorkingRate(mic_file).sample_rate
    taps = read_true_path(true_path, rate, far_file.channels) if true_path else None

    from aec.recordings.run import Run  # a refusal should not wait for the canceller to load

    with ExitStack() as stack:
        write = stack.enter_context(cleaned.writing())
        tape = stack.enter_context(OutputTape(report)) if report else None
        run = Run(mic_file, far_file, options, progress or unshown)
        if not causal:
            run.look_ahead()
        if taps is not None and run.offset_ms:
            taps = lined_up(taps, run.echo_path())
        log_file = replacing(log) if log else None
        figures = Report(rate, log=log_file, plot=plot, true_path=taps, for_page=bool(report))
        stack.enter_context(figures)

        def on_row(signals: "Signals", row: "Row") -> None:
            figures.add(signals, row, None if taps is None else run.echo_path())

        samples = 0
        for out in run.output(on_row):
            write(out)
            samples += len(out)
            if tape:
                tape.append(out)
        swap_options = None if far else selection.swapped_options
        summary = _summary(run, mic_file, far_file, samples, figures.nmsd_db, swap_options)
        figures.draw(run.echo_path(), summary.stretches, mic.name)
        if report and tape:
            from aec.report.page import write_page

            excerpts = tape.excerpts(mic_file, summary.stretches, figures.overview)
            notes = list(in_plain_words(summary)), summary.warnings, summary.stretches
            write_page(report, mic.name, *notes, figures.overview, excerpts)
    return summary


def _summary(
    run: "Run",
    mic: AudioFile,
    far: AudioFile,
    samples: int,
    nmsd_db: float | None,
    swap_options: Callable[[Path], str] | None,
) -> Summary:
    whole = run.summary()
    warnings = [*mic.warnings, *far.warnings, *whole.stats.warnings]
    if swap_options and Fault.SWAPPED in whole.stats.faults:
        warnings.append(f"To exchange the two signals of {mic.path}, add {swap_options(mic.path)}.")
    if samples < _MIN_DURATION_S * mic.sample_rate:
        warnings.append(
            f"{mic.path} has only {samples} sample(s), too few to learn an echo from. "
            "Record a few seconds at least."
        )
    pieces = run.alignment.pieces
    return Summary(
        **asdict(whole.with_warnings(warnings).stats),
        echo_found=whole.echo_found,
        level_drop_db=whole.level_drop_db,
        echo_left_s=round(whole.echo_left_s, 3),
        stretches=tuple(stretch.rounded() for stretch in whole.stretches),
        measured_s=whole.measured_s,
        far_active_s=whole.far_active_s,
        duration_s=samples / mic.sample_rate,
        offset_ms=run.offset_ms,
        pieces=tuple(PieceOffset(round(p.start_s, 3), round(1000 * p.offset_s, 3)) for p in pieces),
        bleed=run.alignment.bleed_threshold_db is not None,
        nmsd_db=nmsd_db,
    )


@dataclass(frozen=True)
class CancelEach:
    """The job of a `Batch`: `cancel_file` for every pair in a folder.

    Attributes:
        options: Its other keyword arguments.
        output_format: A suffix without its dot, or "same" for the mic's. By default, one that
            loses nothing.
    """

    selection: Selection
    options: dict[str, Any]
    output_format: str | None = None

    # Newer columns come last, so that the older keep their places.
    columns = (
        *("duration_s", "erle_db", "linear_erle_db", "delay_ms", "offset_ms", "drift_ppm"),
        *("warnings", "error", "echo_found", "level_drop_db", "echo_left_s", "stretches"),
        "measured_s",
    )

    def __post_init__(self) -> None:
        names = [suffix[1:] for suffix in CONTAINERS]
        if self.output_format not in (None, "same", *names):
            raise ValueError(
                f"there is no output format {self.output_format}; give same or one of "
                + ", ".join(names)
            )

    def output_name(self, pair: Pair) -> str:
        suffix = pair.mic.suffix.lower()
        if self.output_format == "same":
            keep = suffix in CONTAINERS
        elif self.output_format:
            suffix, keep = f".{self.output_format}", True
        else:
            keep = suffix in _LOSSLESS_SUFFIXES and not self.options.get("sample_format")
        return f"{pair.name}_clean{suffix if keep else '.wav'}"

    def run(self, mic: Path, far: Path | None, output: Path, progress: Progress) -> dict[str, Any]:
        options = asdict(self.selection) | self.options
        return cancel_file(mic, far, output, progress=progress, **options).as_dict()
