"""The work of `aec live`: open the devices, record the run, and report on it."""

import signal
from collections import deque
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aec import limits
from aec.canceller import EchoCanceller, gain_cut_db
from aec.cli.live_files import LiveFiles
from aec.cli.live_keys import key_presses, obey_keys
from aec.cli.live_meters import showing_meters
from aec.cli.live_state import keeping_state
from aec.cli.stop_signals import stopping_on_signals
from aec.cli.summary import print_summary
from aec.cli.terminal import labelled, say
from aec.files import bundled
from aec.files.atomic import check_destinations
from aec.files.reader import AudioFile
from aec.files.writer import output_format
from aec.io.devices import Route, find_device, find_route, native_messages_hidden
from aec.io.howl_check import refuse_feedback
from aec.io.latency import Signals
from aec.io.live import LiveRun
from aec.io.streams import Player, play
from aec.recordings.summary import RunSummary, Summariser
from aec.report.log import ROWS_PER_S, RowMeter

_COMPARED_S = 15  # a few sentences
_WIDEBAND_RATE = 16_000  # the mic is recorded at this or more, also with a telephone-band far end
_MONITOR_PREBUFFER_S = 0.06  # longer than the recording thread takes to write a row


@dataclass(frozen=True)
class LiveOptions:
    """The command's options."""

    play: Path | None
    output: Path
    duration_s: float | None
    input_device: str | None
    output_device: str | None
    monitor_device: str | None
    compare: bool
    save_mic: Path | None
    save_far: Path | None
    log: Path | None
    plot: Path | None
    as_json: bool
    rate: int | None
    latency_ms: int
    state: Path | None
    options: dict[str, Any]


def run_session(settings: LiveOptions) -> None:
    far = AudioFile(settings.play or bundled.FAR)
    recordings = (settings.output, settings.save_mic, settings.save_far)
    check_destinations([*recordings, settings.log, settings.plot, settings.state], [far.path])
    for path in filter(None, recordings):
        output_format(path, "PCM_16")
    run = _prepare(settings, far)
    last_rows: deque[Signals] = deque(maxlen=_COMPARED_S * ROWS_PER_S if settings.compare else 0)
    files = LiveFiles(run.canceller, *recordings, settings.log, settings.plot)

    with stopping_on_signals(run.stop) as received, keeping_state(run.canceller, settings.state):
        speaker, mic = run.route.speaker, run.route.mic
        doing = f"Playing {far.path.name} on {speaker} and recording {mic}"
        say(f"{doing} at {run.sample_rate} Hz.", err=True)
        summary = _record(run, files, last_rows)
        files.finish(summary.stretches, f"Live: {far.path.name}")
        _summarise(settings, far, run, summary, files)
        if files.failure:
            kept = ", ".join(map(str, files.written))
            raise OSError(f"{files.failure}. What was recorded until then is in {kept}")
    if last_rows and received <= {signal.SIGINT}:
        _compare(last_rows, run.route)


def _prepare(settings: LiveOptions, far: AudioFile) -> LiveRun:
    """Choose the devices and load the canceller's code, before the stream opens."""
    mic = find_device(settings.input_device, "input")
    speaker = find_device(settings.output_device, "output")
    wanted_rate = settings.rate or min(max(far.sample_rate, _WIDEBAND_RATE), limits.MAX_SAMPLE_RATE)
    far_channels = 2 if far.channels == 2 else 1
    route = find_route(mic, speaker, wanted_rate, far_channels)
    rate, far_channels = route.sample_rate, min(far_channels, route.speaker_channels)
    if rate != wanted_rate:
        say(f"The devices refuse {wanted_rate} Hz; using {rate} Hz.", err=True)

    monitor = None
    if settings.monitor_device is not None:
        headphones = find_device(settings.monitor_device, "output")
        if headphones == speaker:
            raise ValueError(
                f"the monitor device {headphones} is the speaker, so it would howl: "
                "use headphones, or listen afterwards with --compare"
            )
        monitor = Player(headphones, rate, _MONITOR_PREBUFFER_S)
        refuse_feedback(mic, headphones, rate)

    options: dict[str, Any] = settings.options | {"low_latency": monitor is not None}
    canceller = EchoCanceller(rate, far_channels=far_channels, **options)
    timing: dict[str, Any] = {"latency_ms": settings.latency_ms, "duration_s": settings.duration_s}
    return LiveRun(route, canceller, far, monitor=monitor, **timing)


def _record(run: LiveRun, files: LiveFiles, last_rows: deque[Signals]) -> RunSummary:
    """Run to the end. A failure is stored in `files`, so that all before it is kept."""
    meter = RowMeter(run.canceller.sample_rate)
    summariser = Summariser(run.canceller, run.canceller.max_delay_ms)
    try:
        with (
            files.opened(),
            native_messages_hidden(),
            key_presses() as pressed,
            showing_meters(run) as show,
            closing(run.rows()) as rows,
        ):
            for signals in rows:
                stats = run.stats
                row = meter.measure(*signals, stats, gain_cut_db(run.canceller))
                files.add(signals, row)
                summariser.add(signals, row, stats)
                last_rows.append(signals)
                show(row, stats)
                obey_keys(pressed(), run)
    except Exception as error:
        if not files.samples:
            raise
        files.failure = error
    return summariser.summary()


def _summarise(
    settings: LiveOptions, far: AudioFile, run: LiveRun, summary: RunSummary, files: LiveFiles
) -> None:
    rate = run.sample_rate
    warnings = [*far.warnings, *summary.stats.warnings]
    if run.dropouts:
        warnings.append("The devices dropped audio. Close other programs, or raise --latency-ms.")
    if run.dropped_s:
        warnings.append(
            f"The disk was too slow, so {run.dropped_s:.1f} s are missing. Record to another."
        )
    if (delay_ms := run.canceller.stats.delay_ms) is not None and summary.echo_found:
        # Each dropout moves the delay, and the last one is what the devices have now.
        summary = replace(summary, stats=replace(summary.stats, delay_ms=delay_ms))
    print_summary(
        summary.with_warnings(warnings),
        as_json=settings.as_json,
        lines=[
            labelled("Recorded", f"{files.samples / rate:.1f} s at {rate} Hz"),
            labelled("Dropouts", run.dropouts),
            *(labelled("Wrote", path) for path in files.written),
        ],
        output=files.written[0],
        sample_rate=rate,
        duration_s=files.samples / rate,
        dropouts=run.dropouts,
        worst_callback_ms=round(run.worst_callback_ms, 3),
    )


def _compare(last_rows: deque[Signals], route: Route) -> None:
    """Play before and after. The mic is closed by now, so nothing can feed back."""
    with suppress(KeyboardInterrupt):
        for name, title in (("mic", "Before: the microphone"), ("out", "After: the result")):
            say(title, err=True)
            audio = np.concatenate([getattr(signals, name)[:, 0] for signals in last_rows])
            play(audio, route.sample_rate, route.speaker)
