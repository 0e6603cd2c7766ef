"""The saved-state file: a ZIP of NumPy arrays with a JSON header. docs/api.md defines it."""

import io
import json
import zipfile
from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np

from aec import limits
from aec.pipeline.warm_start import Learned
from aec.settings import Settings

FORMAT = "tacldm-aec state"
# Versions 2 and 3 added options. A file of an earlier version gets their defaults.
VERSION = 3

_HEADER = "header.json"
_MAX_HEADER_BYTES = 1 << 16
_NPY_HEADER_BYTES = 1 << 12
_SPEAKER_CURVES = 3
# No real value comes near this, and products of larger ones would overflow float32.
_LARGEST_VALUE = 1e9
_SIGNED = {"taps", "lag_samples", "drift_ppm", "speaker_mix"}


def encode(settings: Settings, microphones: list[Learned]) -> bytes:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": asdict(settings),
        "microphones": len(microphones),
    }
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for index, learned in enumerate(microphones):
            for field, value in learned._asdict().items():
                with archive.open(f"mic{index}/{field}.npy", "w") as member:
                    np.save(member, value, allow_pickle=False)
    return data.getvalue()


def decode(file: BinaryIO, name: str) -> tuple[Settings, list[Learned]]:
    """Raises ValueError, naming the file as `name`, if it is damaged, foreign or too new.

    Only the archive's index and members of a known size are read, however large the file is.
    """
    try:
        with zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read())) as archive:
            header = json.loads(_read(archive, _HEADER, _MAX_HEADER_BYTES))
            if header["format"] != FORMAT:
                raise ValueError("it has another format")
            version = header["version"]
            if version <= VERSION:
                return _decode_members(archive, header)
    except Exception as error:  # the ZIP, JSON and NumPy readers each have their own
        raise ValueError(
            f"{name} is damaged or is no saved canceller ({error}); start cold and save it again"
        ) from error
    raise ValueError(
        f"{name} has format version {version}, newer than the {VERSION} that this release reads; "
        "upgrade tacldm-aec"
    )


def _decode_members(archive: zipfile.ZipFile, header: Any) -> tuple[Settings, list[Learned]]:
    settings = Settings(**header["settings"])
    count = header["microphones"]
    if not 1 <= count <= limits.MAX_MIC_CHANNELS or settings.mic_channels not in (None, count):
        raise ValueError("its microphone count is impossible")
    shapes = {
        "taps": (settings.far_channels, settings.partitions * settings.frame),
        "uncertainty": (settings.far_channels, settings.partitions, settings.frame),
        "speaker_mix": (_SPEAKER_CURVES,),
    }
    return settings, [
        Learned(*(_field(archive, mic, field, shapes.get(field, ())) for field in Learned._fields))
        for mic in range(count)
    ]


def _field(archive: zipfile.ZipFile, mic: int, field: str, shape: tuple[int, ...]) -> Any:
    limit_bytes = 8 * int(np.prod(shape)) + _NPY_HEADER_BYTES
    value = np.load(io.BytesIO(_read(archive, f"mic{mic}/{field}.npy", limit_bytes)))
    lowest = -_LARGEST_VALUE if field in _SIGNED else 0
    if value.shape != shape or not np.all((value >= lowest) & (value <= _LARGEST_VALUE)):
        raise ValueError(f"its {field} is impossible")
    return value if shape else float(value)


def _read(archive: zipfile.ZipFile, member: str, limit_bytes: int) -> bytes:
    if archive.getinfo(member).file_size > limit_bytes:
        raise ValueError(f"{member} is too large")
    return archive.read(member)
