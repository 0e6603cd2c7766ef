"""Files that hold more audio than their first header says."""

import struct

import numpy as np
import pytest
import soundfile
import soxr

from aec.files.reader import AudioFile
from tests.signals import RATE, ratio_db, speech

VOICE = speech(4, dbfs=-22)
ID3V2 = b"ID3\3\0\0\0\0\0\x20" + bytes(32)
ID3V1 = b"TAG" + bytes(125)


def encoded(path, audio, rate=RATE, **settings):
    soundfile.write(path, audio, rate, **settings)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.wav", {"subtype": "PCM_16"}),
        ("a.wav", {"subtype": "PCM_24", "endian": "BIG"}),
        ("a.wav", {"subtype": "FLOAT"}),
        ("a.wav", {"subtype": "ULAW"}),
        ("a.wav", {"subtype": "IMA_ADPCM"}),
        ("a.wav", {"subtype": "PCM_16", "format": "RF64"}),
        ("a.aiff", {}),
    ],
)
def test_audio_past_an_early_length_in_the_header_is_read(tmp_path, name, settings):
    path = tmp_path / name
    early, whole = encoded(path, VOICE[:RATE], **settings), encoded(path, VOICE, **settings)
    expected = AudioFile(path).read()
    header_bytes = whole.index(b"SSND" if name == "a.aiff" else b"data") + 8
    path.write_bytes(early[:header_bytes] + whole[header_bytes:])
    np.testing.assert_array_equal((file := AudioFile(path)).read(), expected)
    [warning] = file.warnings
    assert "more audio than its header states" in warning


@pytest.mark.parametrize(
    "trailer",
    [
        b"abcd" + struct.pack("<I", 5001) + bytes(5002) + b"efgh" + bytes(4),
        b"LIST" + struct.pack("<I", 9000) + bytes(5000),
        ID3V2 + bytes(5000),
        bytes(300),
    ],
    ids=["unknown chunks", "a cut tag", "an appended tag", "padding"],
)
@pytest.mark.parametrize("length", [4000, 4001])
def test_what_follows_the_audio_of_a_sound_file_is_not_taken_for_audio(tmp_path, trailer, length):
    path = tmp_path / "a.wav"
    path.write_bytes(encoded(path, VOICE[:length], subtype="PCM_24") + trailer)
    assert (len((file := AudioFile(path)).read()), file.warnings) == (length, [])


@pytest.mark.parametrize(
    ("name", "settings", "between"),
    [
        ("a.ogg", {}, b""),
        ("a.opus", {"format": "OGG", "subtype": "OPUS"}, b""),
        ("a.mp3", {}, b""),
        ("a.mp3", {}, ID3V1 + ID3V2),
        ("a.flac", {}, b""),
        ("a.wav", {}, b""),
        ("a.aiff", {}, b""),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_files_joined_with_cat_are_read_without_a_gap(tmp_path, name, settings, between):
    path = tmp_path / name
    thirds = [encoded(path, part, **settings) for part in np.split(VOICE, [20001, 45000])]
    path.write_bytes(between.join(thirds))
    file = AudioFile(path)
    assert file.frames == len(VOICE)
    assert ratio_db(VOICE, file.read()[:, 0] - VOICE) > 8
    assert file.warnings == []


def test_joined_files_take_the_rate_and_the_channels_of_the_first(tmp_path):
    path, rest = tmp_path / "a.flac", soxr.resample(VOICE[RATE:], RATE, 48000)
    path.write_bytes(encoded(path, VOICE[:RATE]) + encoded(path, np.c_[rest, rest], 48000))
    assert ratio_db(VOICE, (file := AudioFile(path)).read()[:, 0] - VOICE) > 15
    assert "different channels" in file.warnings[0]
