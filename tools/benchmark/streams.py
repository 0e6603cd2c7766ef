"""python -m tools.benchmark.streams: the cost of a frame when many calls share one core."""

import time
from contextlib import ExitStack

import click

from aec.files import bundled
from aec.files.reader import AudioFile
from tools.benchmark.cancellers import RIVALS
from tools.benchmark.report import Report

_RATE, _FRAME, _FRAME_US = 16000, 160, 10_000
# Each group runs this long before the next, so that a change in load touches them alike.
_TURN_FRAMES = 100


@click.command()
@click.option("--streams", type=click.IntRange(2), default=100, help="100 by default.")
def main(streams: int) -> None:
    """Run the bundled call at 16 kHz through one canceller, and through many, a frame each in turn.

    With many, each finds its state pushed out of the processor's cache by the others.
    """
    mic, far = (
        AudioFile(path).read(_RATE).reshape(-1, _FRAME) for path in (bundled.MIC, bundled.FAR)
    )
    frames, report = list(zip(mic, far, strict=True)), Report()
    with ExitStack() as stack:
        groups = {
            (name, count): [RIVALS[name](_RATE, stack).process for _ in range(count)]
            for name in ("aec", "WebRTC AEC3")
            for count in (1, streams)
        }
        spent_s = dict.fromkeys(groups, 0.0)
        for first in range(0, len(frames), _TURN_FRAMES):
            for key, group in groups.items():
                start_s = time.thread_time()
                for mic_frame, far_frame in frames[first : first + _TURN_FRAMES]:
                    for process in group:
                        process(mic_frame, far_frame)
                spent_s[key] += time.thread_time() - start_s
    for (name, count), seconds in spent_s.items():
        frame_us = 1e6 * seconds / count / len(frames)
        report.add(name, {"Alone: µs" if count == 1 else f"One of {count}: µs": frame_us})
        if count > 1:
            report.add(name, {"Streams a core": _FRAME_US / frame_us})
    click.echo(report.markdown())


if __name__ == "__main__":
    main()
