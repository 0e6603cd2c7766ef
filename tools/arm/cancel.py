"""The part that runs on both machines, with only NumPy and numba at hand.

python -m tools.arm.cancel INPUT.npz OUTPUT.npz
"""

import platform
import sys
from typing import Any

import numpy as np

import aec

CASES: dict[str, tuple[int, dict[str, Any]]] = {
    "16 kHz": (16000, {}),
    "48 kHz": (48000, {}),
    "16 kHz, filter alone": (16000, {"suppress": False}),
    "16 kHz, sample engine": (16000, {"engine": "sample"}),
}


def cancel_all(signals: Any) -> dict[str, Any]:
    """`signals` has the mic and the far end under each rate."""
    return {
        name: aec.EchoCanceller(rate, **options).process(*signals[str(rate)])
        for name, (rate, options) in CASES.items()
    }


if __name__ == "__main__":
    np.savez(sys.argv[2], machine=platform.machine(), **cancel_all(np.load(sys.argv[1])))
