"""Checks that an installed wheel starts with nothing compiled or written. CI runs it.

python check_install.py PATH/TO/first_frame.py
"""

import json
import subprocess
import sys
from pathlib import Path

import aec
from aec.kernels import machine_code, processor

_MAX_PEAK_MB = 120


def main() -> None:
    for case in (["library"], ["stream", "--rate", "48000", "--engine", "sample"]):
        done = subprocess.run(
            [sys.executable, "-P", sys.argv[1], *case], input=bytes(9600), capture_output=True
        )
        print(*case, done.stderr.decode(), end="")
        facts = json.loads(done.stderr.splitlines()[-1])
        if facts["compiled"] or facts["written"] or facts["heavy"]:
            sys.exit("the start was not from prebuilt code alone")
        if facts["peak_mb"] > _MAX_PEAK_MB:
            sys.exit(f"the start took more than {_MAX_PEAK_MB} MB")

    # Code for another processor cannot be run here, but linking it shows a missing symbol.
    folder, here = Path(aec.__file__).parents[1] / machine_code.PREBUILT, processor.best_target()
    names = [path.name for path in folder.glob(f"*-{here}.bin")]
    if not names:
        sys.exit(f"{folder} has no code for {here}")
    for name in names:
        for target in processor.prebuilt_targets():
            code = machine_code.find_prebuilt(name.replace(here, target))
            if not code or not machine_code.load(code):
                sys.exit(f"{name} is missing or damaged for {target}")


if __name__ == "__main__":
    main()
