"""What is made from the bundled sample: python -m tools.figures.sample

Run it after a change to the signal path or to the plots.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from aec.files import bundled
from tools.figures import before_after

_FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def main() -> None:
    inputs = [bundled.MIC, bundled.FAR, "--true-path", bundled.TRUE_PATH]
    clean = before_after.CLEAN
    with tempfile.TemporaryDirectory() as folder:
        for arguments in (
            ["cancel", *inputs, "--causal", "-o", clean, "--plot", _FIGURES / "demo.png"],
            ["identify", *inputs, "-o", Path(folder, "p.wav"), "--plot", _FIGURES / "identify.png"],
        ):
            subprocess.run([sys.executable, "-m", "aec", *map(str, arguments)], check=True)
    before_after.main()
    for path in (_FIGURES / "demo.png", _FIGURES / "identify.png", before_after.PICTURE):
        with Image.open(path) as picture:  # a palette makes it small
            reduced = picture.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
        reduced.save(path, optimize=True)


if __name__ == "__main__":
    main()
