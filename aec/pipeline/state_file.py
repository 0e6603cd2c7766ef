"""The saved-state file: a ZIP of NumPy arrays with a JSON header. docs/api.md defines it."""

import io
import json
import zipfile
from dataclasses import asdict
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from aec import limits
from aec.pipeline.warm_start import Learned
from aec.settings import Settings

FORMAT = "tacldm-aec state"
# Versions 2 and 3 added options, and 3 a field. A file of an earlier version gets their defaults.
VERSION = 3

_HEADER = "header.json"
_MAX_HEADER_BYTES = 1 << 16
_NPY_HEADER_BYTES = 1 << 12


class Field(NamedTuple):
    """The shape and the range of one saved array."""

    shape: tuple[int, ...]
    lowest: float
    highest: float
    default: float | None = None  # for a file of an earlier version, which lacks the field


def field_limits(settings: Settings) -> dict[str, Field]:
    """Each field of `Learned`. These belong to the format: a range may grow, but never shrink."""
    channels, partitions, frame = settings.far_channels, settings.partitions, settings.frame
    # Drift and path searches can move the delay beyond `max_delay_ms`, by less than a second.
    longest = settings.samples_in(settings.max_delay_ms + settings.tail_ms + 2000)
    return {
        "taps": Field((channels, partitions * frame), -1e6, 1e6),
        "uncertainty": Field((channels, partitions, frame), 0, 1e9),
        "delay_samples": Field((), 0, longest),
        "lag_samples": Field((), -1, longest),
        "drift_ppm": Field((), -2000, 2000),
        "fit": Field((), 0, 1),
        "coupling": Field((), 0, 1e3),
        "far_power": Field((), 0, 1e9),
        "speaker_level": Field((), 1e-6, 1e3),  # the distortion curves divide by it
        "speaker_mix": Field((3,), -3, 3),
        "voice_gain_db": Field((), -15, 30, default=0.0),
    }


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
            for name, field in field_limits(settings).items():
                # Whatever the input did to the canceller, `decode` must accept what is written.
                value = np.clip(np.nan_to_num(getattr(learned, name)), field.lowest, field.highest)
                with archive.open(f"mic{index}/{name}.npy", "w") as member:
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
    fields = field_limits(settings).items()
    return settings, [
        Learned(**{name: _read_field(archive, mic, name, field) for name, field in fields})
        for mic in range(count)
    ]


def _read_field(archive: zipfile.ZipFile, mic: int, name: str, field: Field) -> Any:
    if field.default is not None and f"mic{mic}/{name}.npy" not in archive.namelist():
        return field.default
    limit_bytes = 8 * int(np.prod(field.shape)) + _NPY_HEADER_BYTES
    value = np.load(io.BytesIO(_read(archive, f"mic{mic}/{name}.npy", limit_bytes)))
    if value.shape != field.shape or value.dtype.kind not in "fiu":
        raise ValueError(f"its {name} is not an array of numbers with shape {field.shape}")
    if not np.all((value >= field.lowest) & (value <= field.highest)):
        raise ValueError(f"its {name} is not from {field.lowest:g} to {field.highest:g}")
    return value if field.shape else float(value)


def _read(archive: zipfile.ZipFile, member: str, limit_bytes: int) -> bytes:
    if archive.getinfo(member).file_size > limit_bytes:
        raise ValueError(f"{member} is too large")
    return archive.read(member)
