"""Runs up to the first cleaned frame, and prints what that took as JSON on standard error.

    python first_frame.py library | aec3 | COMMAND OF aec ...

It is run as a file, and imports as little as it can, since it measures its own process.
"""

import os
import sys
import time

_HEAVY = {"av", "dask", "matplotlib", "numba", "scipy"}
_FRAME = 160

written: list[str] = []
compilers: list[str] = []


def _watch(event: str, arguments: tuple) -> None:
    if (
        event == "open"
        and isinstance(arguments[0], str)
        and arguments[0] != os.devnull
        and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    ):
        written.append(arguments[0])
    elif event == "subprocess.Popen" and "aec.kernels.compiler" in arguments[1]:
        compilers.append(arguments[0])


def _report() -> None:
    cpu_s = time.process_time()
    import json
    from pathlib import Path

    # Unlike getrusage, this does not count the process that started this one.
    status, peak_mb = Path("/proc/self/status"), None
    if status.exists():
        peak_mb = int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    heavy = sorted(_HEAVY & set(sys.modules))
    facts = {"heavy": heavy, "written": written, "compiled": len(compilers)}
    print(json.dumps({"cpu_s": cpu_s, "peak_mb": peak_mb, **facts}), file=sys.stderr, flush=True)
    os._exit(0)


def main() -> None:
    sys.addaudithook(_watch)
    if sys.argv[1] not in ("library", "aec3"):
        import click

        from aec.cli.main import program

        # As in a real start, the command gets to prepare for NumPy before that is imported.
        program.get_command(click.Context(program), sys.argv[1])
    import numpy as np

    frame = np.full(_FRAME, 0.1, np.float32)
    if sys.argv[1] == "aec3":
        import pywebrtc_audio

        pywebrtc_audio.AudioProcessor(16000, echo_cancellation=True).process(frame, frame)
        _report()
    from aec import EchoCanceller

    process = EchoCanceller.process

    def process_and_report(*arguments: object) -> None:
        if len(process(*arguments)):  # type: ignore[arg-type]
            _report()

    EchoCanceller.process = process_and_report  # type: ignore[assignment, method-assign]
    if sys.argv[1] == "library":
        EchoCanceller(16000).process(frame, frame)
    else:
        from aec.cli.main import main

        main()
    sys.exit("no frame was processed")


if __name__ == "__main__":
    main()
