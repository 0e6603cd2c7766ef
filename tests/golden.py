"""Golden vectors of the output and of the network's features: `python -m tests.golden` renews them.

Renew them after an intended change to the signal path or the weights. If the features have changed,
the network may need training again.
"""

from pathlib import Path

import numpy as np

import aec
from aec.files import bundled
from aec.files.reader import AudioFile

FILE = Path(__file__).with_name("data") / "golden.npz"
CASES = {
    "default": (16000, {}),
    "filter": (16000, {"suppress": False}),
    "sample_engine": (16000, {"suppress": False, "engine": "sample"}),
    "denoise_48k": (48000, {"denoise": True, "low_latency": True}),
}
# Of the bundled call: 3 s of the far end alone from a cold start, then 2 s of double talk.
_START_S, _FRAMES = 8.4, 500
_FEATURE_FRAMES = (40, 150, 260, 370, 480)
_OUTPUT_SAMPLES = 4000  # that many are kept, evenly spread


def measure(case, **changed_options):
    rate, options = CASES[case]
    canceller = aec.EchoCanceller(rate, **options | changed_options)
    mic, far = (
        AudioFile(path).read(rate)[round(_START_S * rate) :, 0][: _FRAMES * rate // 100]
        for path in (bundled.MIC, bundled.FAR)
    )
    out, features = [], []
    for frame, pair in enumerate(zip(np.split(mic, _FRAMES), np.split(far, _FRAMES), strict=True)):
        out.append(canceller.process(*pair))
        if frame in _FEATURE_FRAMES:
            features.append(canceller._channels[0].chain.features.values.copy())
    vectors = {f"{case}_output": np.concatenate(out)[:: len(mic) // _OUTPUT_SAMPLES] / mic.std()}
    if options.get("suppress", True):
        vectors[f"{case}_features"] = np.array(features)
    return vectors


if __name__ == "__main__":
    measured = {name: vector for case in CASES for name, vector in measure(case).items()}
    np.savez_compressed(FILE, **{name: v.astype(np.float16) for name, v in measured.items()})
