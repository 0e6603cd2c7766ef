"""Reading and writing audio, and output that never damages an existing file."""

import os
import shlex
import struct

import numpy as np
import pytest
import soundfile

from aec.files import writer
from aec.files.atomic import check_destinations, replacing
from aec.files.reader import AudioFile
from aec.files.source import Cursor
from tests.folders import symlink
from tests.signals import RATE, noise, ratio_db, speech

VOICE = speech(4, dbfs=-22)


def wav_bytes(data, *, rate=RATE, channels=1, width=2, bits=16, size=None):
    layout = struct.pack("<HHIIHH", 1, channels, rate, 0, width * channels % 2**16, bits)
    size = struct.pack("<I", len(data) if size is None else size)
    return b"RIFF" + size + b"WAVEfmt \x10\0\0\0" + layout + b"data" + size + data


@pytest.mark.parametrize(
    ("name", "settings", "least_db"),
    [
        ("a.wav", {"subtype": "PCM_U8"}, 20),
        ("É b.WAV", {"subtype": "PCM_24", "format": "WAVEX"}, 100),
        ("a.wav", {"subtype": "PCM_16", "endian": "BIG"}, 60),
        ("a.wav", {"subtype": "DOUBLE", "format": "RF64"}, 100),
        ("a.wav", {"subtype": "ULAW"}, 30),
        ("a.wav", {"subtype": "ALAW"}, 30),
        ("a.wav", {"subtype": "IMA_ADPCM"}, 6),
        ("a.wav", {"subtype": "MS_ADPCM"}, 6),
        ("a.Flac", {}, 60),
        ("a.aiff", {}, 60),
        ("a.ogg", {}, 12),
        ("a.mp3", {}, 12),
    ],
)
def test_each_format_reads_aligned_and_without_warning(tmp_path, name, settings, least_db):
    soundfile.write(tmp_path / name, VOICE, RATE, **settings)
    file = AudioFile(tmp_path / name)
    assert ratio_db(VOICE, file.read()[: len(VOICE), 0] - VOICE) > least_db
    assert file.warnings == []


@pytest.mark.parametrize("suffix", ["wav", "rf64", "w64", "aiff", "flac", "ogg", "mp3"])
def test_a_truncated_file_is_read_as_far_as_it_goes(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    soundfile.write(path, np.tile(VOICE, 3), RATE)
    whole = AudioFile(path).read()
    os.truncate(path, path.stat().st_size // 2)
    file = AudioFile(path)
    part = file.read()
    assert 0.35 < len(part) / len(whole) < 0.55
    np.testing.assert_allclose(part, whole[: len(part)], atol=1e-6)
    assert "cut short" in file.warnings[0]


def test_an_mp3_without_a_length_tag_is_read_to_its_end(tmp_path):
    path, fading = tmp_path / "a.mp3", np.r_[noise(1), np.zeros(20 * RATE)]
    soundfile.write(path, fading, RATE)
    content = path.read_bytes()
    path.write_bytes(content[content.index(content[:2], 4) :] + b"TAG" + bytes(125))
    file = AudioFile(path)
    assert len(file.read()) >= len(fading)
    assert file.warnings == []


@pytest.mark.parametrize("size", [0, 2**32 - 1, 0x7FFFF000])
def test_a_header_that_was_never_finished_loses_no_audio(tmp_path, size):
    samples = (VOICE * 2**15).astype("<i2")
    (tmp_path / "a.wav").write_bytes(wav_bytes(samples.tobytes(), size=size))
    np.testing.assert_array_equal(AudioFile(tmp_path / "a.wav").read()[:, 0] * 2**15, samples)


@pytest.mark.parametrize("shift", [0, 8])
def test_24_bits_in_4_bytes_are_read_with_either_padding(tmp_path, shift):
    samples = (VOICE * 2**23).astype("<i4")
    (tmp_path / "a.wav").write_bytes(wav_bytes((samples << shift).tobytes(), width=4, bits=24))
    np.testing.assert_array_equal(AudioFile(tmp_path / "a.wav").read()[:, 0] * 2**23, samples)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (wav_bytes(b""), "no audio"),
        (wav_bytes(bytes(8), rate=2**31), "2147483648 Hz"),
        (wav_bytes(bytes(8), channels=60000), "60000 channels"),
        (wav_bytes(bytes(8), channels=0), "0 channels"),
        (wav_bytes(bytes(8))[:30], "damaged"),
        (b"some words", "not WAV"),
    ],
)
def test_a_useless_file_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "a.wav").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        AudioFile(tmp_path / "a.wav")


def test_damaged_headers_are_read_or_refused_but_never_crash(tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "a.wav", 0
    for _ in range(300):
        content = bytearray(wav_bytes(rng.bytes(400)))
        content[rng.integers(44)] = rng.choice([0, 1, 3, 24, 255])
        path.write_bytes(content)
        try:
            assert np.isfinite(AudioFile(path).read()).all()
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert 0 < refused < 300


def test_floats_at_the_scale_of_integers_get_a_warning(tmp_path):
    for gain, count in [(20, 0), (2**15, 1)]:
        soundfile.write(tmp_path / "a.wav", gain * VOICE, RATE, "FLOAT")
        (file := AudioFile(tmp_path / "a.wav")).read()
        assert len(file.warnings) == count


def test_advice_is_safe_to_paste(tmp_path):
    soundfile.write(path := tmp_path / "it's $HOME.wav", 2**15 * VOICE, RATE, "FLOAT")
    (file := AudioFile(path)).read()
    assert shlex.split(file.warnings[0].split("`")[1])[:3] == ["ffmpeg", "-i", str(path)]


@pytest.mark.parametrize("delay", [-70000, -3, 0, 11])
def test_a_cursor_gives_the_same_audio_in_any_pieces(delay):
    rng = np.random.default_rng(0)
    audio = rng.random((80000, 2), np.float32)
    cursor = Cursor(iter(np.split(audio, np.sort(rng.integers(0, 80000, 9)))), 2, delay)
    pieces = [cursor.read(count) for count in [0, *rng.integers(0, 9000, 8), 10**6]]
    expected = np.pad(audio, [(max(0, delay), 0), (0, 0)])[max(0, -delay) :]
    np.testing.assert_array_equal(np.concatenate(pieces), expected)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "ULAW", "ALAW"])
def test_overload_saturates(tmp_path, subtype):
    writer.write_audio(tmp_path / "a.wav", np.array([1, 1.5, -1, -9, np.nan]), RATE, subtype)
    np.testing.assert_allclose(soundfile.read(tmp_path / "a.wav")[0], [1, 1, -1, -1, 0], atol=0.03)


def test_a_wav_file_that_could_pass_4_gib_is_rf64(tmp_path):
    for frames, container in [(2**29, "WAV"), (2**30, "RF64")]:
        with writer.writing_audio(tmp_path / "a.wav", RATE, 2, frames=frames) as write:
            write(np.zeros((10, 2)))
        assert soundfile.info(tmp_path / "a.wav").format == container


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3", "m4a", "opus"])
@pytest.mark.parametrize("fraction", [0.3, 0.99])
def test_running_out_of_disk_space_leaves_the_old_file(tmp_path, suffix, fraction):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"a.{suffix}"
    writer.write_audio(path, VOICE, RATE)
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(fraction * len(old)), limits[1]))
    try:
        with pytest.raises(OSError, match=f"cannot write .*a.{suffix}"):
            writer.write_audio(path, VOICE, RATE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_links_and_permissions(tmp_path):
    (path := tmp_path / "a.txt").touch(0o600)
    link = symlink(tmp_path / "link.txt", path)
    mode = path.stat().st_mode  # Windows keeps only a part of what was asked for
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode, link.is_symlink()) == ("new", mode, True)


def test_no_spelling_of_an_input_can_be_an_output(tmp_path):
    (source := tmp_path / "in.wav").touch()
    (tmp_path / "sub").mkdir()
    symlink(tmp_path / "soft.wav", source)
    (tmp_path / "hard.wav").hardlink_to(source)
    for name in ["in.wav", "soft.wav", "hard.wav", "sub/../in.wav"]:
        with pytest.raises(ValueError, match="same file as the input"):
            check_destinations([tmp_path / name], [source])
    with pytest.raises(ValueError, match="same file as the output"):
        check_destinations([tmp_path / "new.wav", tmp_path / "sub/../new.wav"])
