"""The synthetic recording that comes with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the folder inside the package; a checkout has it at the top level.
_INSTALLED = _PACKAGE / "audio_samples"
FOLDER = _INSTALLED if _INSTALLED.is_dir() else _PACKAGE.parent / "audio_samples"

MIC = FOLDER / "synthetic_mic.flac"
FAR = FOLDER / "synthetic_far.flac"
NEAR = FOLDER / "synthetic_near.flac"
TRUE_PATH = FOLDER / "synthetic_path.wav"
