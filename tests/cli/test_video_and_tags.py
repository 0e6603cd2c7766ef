"""What comes back besides the audio: the picture, other tracks, tags and markers."""

import json
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import correlate

from aec.files.chunks import chunks_in, packed_chunk
from aec.files.cleaned import CleanedFile
from aec.files.container import IS_BEFORE_PYAV_16
from aec.files.reader import AudioFile
from aec.files.wav_tags import append_chunks
from tests.folders import ffmpeg, save
from tests.signals import RATE, echo, noise, ratio_db, room, speech

FAR = speech(3, seed=1)
MIC = echo(FAR, room()) + noise(3, -75)
PICTURE = "-f lavfi -i testsrc=s=32x32:d=3:r=10"
CHAPTERS = """;FFMETADATA1
[CHAPTER]
TIMEBASE=1/1000
START=0
END=1500
title=Intro
[CHAPTER]
TIMEBASE=1/1000
START=1500
END=3000
title=Zoë
"""
CODECS = {
    "mkv": "-c:v libx264 -pix_fmt yuv420p -c:a aac",
    "mp4": "-c:v libx264 -pix_fmt yuv420p -c:a aac",
    "mov": "-c:v mpeg4 -c:a pcm_s24le",
    "webm": "-c:v libvpx -c:a libopus",
}


@pytest.fixture(autouse=True)
def recording(cli):
    save("mic.wav", MIC, subtype="PCM_16")
    save("far.wav", FAR)
    Path("chapters.txt").write_text(CHAPTERS, encoding="utf-8")


def rewrite(source, target, **choices):
    """Pass a file's audio through unchanged, so that the two can be compared."""
    with CleanedFile(mic := AudioFile(source, **choices), Path(target)).writing() as write:
        for block in mic.blocks():
            write(block)
    return mic.warnings


def probe(name):
    if not shutil.which("ffprobe"):
        pytest.skip("needs ffmpeg")
    line = f"ffprobe -v error -of json -show_format -show_streams -show_chapters {name}"
    return json.loads(subprocess.check_output(line.split()))


def tags_of(name):
    found = probe(name)
    tags = found["streams"][0].get("tags", {}) | found["format"].get("tags", {})
    return {key.lower(): value for key, value in tags.items()}


def chapters_of(name):
    if IS_BEFORE_PYAV_16:
        pytest.skip("this PyAV has no chapters")
    chapters = probe(name)["chapters"]
    return [(round(float(c["start_time"]), 1), c["tags"]["title"]) for c in chapters]


def digest(name, stream):
    return ffmpeg(f"-i {name} -map 0:{stream} -c copy -f md5 -")


def lag_s(name):
    """From the first picture to the mic's sound, as the ffmpeg program plays the file."""
    timed = f"-af aresample={RATE}:async=1:min_comp=0.0001:min_hard_comp=0.001:first_pts=0"
    heard = np.frombuffer(ffmpeg(f"-copyts -i {name} -map 0:a:0 {timed} -f f32le -"), "<f4")
    lag = correlate(heard, MIC).argmax() - (len(MIC) - 1)
    return lag / RATE - float(probe(name)["streams"][0]["start_time"])


@pytest.mark.slow
def test_a_video_comes_back_with_only_its_mic_track_changed(cli):
    names = "-metadata:s:a:1 title=Mic -metadata:s:a:1 language=deu -disposition:a:1 default"
    ffmpeg(f"{PICTURE} -i far.wav -i mic.wav -map 0 -map 1 -map 2 {CODECS['mkv']} {names} in.mkv")
    assert cli("cancel in.mkv --mic-track 2 -o out.mkv")[::2] == (0, "")
    assert [digest("out.mkv", s) for s in (0, 1)] == [digest("in.mkv", s) for s in (0, 1)]
    assert ratio_db(MIC, AudioFile("out.mkv", track=2).read()) > 20
    mic = probe("out.mkv")["streams"][2]
    assert (mic["tags"]["title"], mic["tags"]["language"]) == ("Mic", "deu")
    assert mic["disposition"]["default"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "timing"),
    [
        *((suffix, suffix, "") for suffix in CODECS),
        ("mp4", "mkv", ""),
        ("mkv", "mp4", ""),
        ("mkv", "mkv", "-output_ts_offset 7"),
    ],
)
def test_the_new_track_is_in_sync_and_the_rest_is_copied(old, new, timing):
    inputs = f"{PICTURE} -itsoffset 0.5 -i mic.wav -i far.wav -i chapters.txt -map 0 -map 1 -map 2"
    ffmpeg(f"{inputs} {CODECS[old]} -metadata title=Demo {timing} in.{old}")
    warnings = rewrite(before := f"in.{old}", after := f"out.{new}")
    assert lag_s(after) == pytest.approx(lag_s(before), abs=0.002)
    assert [digest(after, s) for s in (0, 2)] == [digest(before, s) for s in (0, 2)]
    assert ffmpeg(f"-i {after} -map 0:v -f md5 -") == ffmpeg(f"-i {before} -map 0:v -f md5 -")
    assert tags_of(after)["title"] == "Demo"
    assert chapters_of(after) == chapters_of(before) != []
    assert warnings == []


def test_a_phones_video_keeps_its_rotation_timecode_and_place():
    ffmpeg(f"{PICTURE} -i mic.wav {CODECS['mov']} plain.mov")
    place = "-movflags use_metadata_tags -metadata com.apple.quicktime.model=Phone"
    ffmpeg(f"-i plain.mov -c copy -metadata:s:v rotate=90 -timecode 01:02:03:04 {place} in.mov")
    assert rewrite("in.mov", "out.mov") == []
    before, after = (probe(name)["streams"][0] for name in ("in.mov", "out.mov"))
    assert after.get("side_data_list") == before.get("side_data_list")
    assert tags_of("out.mov")["timecode"] == "01:02:03:04"
    assert tags_of("out.mov")["com.apple.quicktime.model"] == "Phone"
    np.testing.assert_array_equal(AudioFile("out.mov").read(), AudioFile("mic.wav").read())


@pytest.mark.parametrize(
    ("codec", "tag"), [("libx265 -tag:v hvc1", "hvc1"), ("prores_ks -profile:v 0", "apco")]
)
def test_a_picture_keeps_the_codec_tag_that_apples_players_need(codec, tag):
    ffmpeg(f"{PICTURE} -i mic.wav -t 0.2 -c:v {codec} in.mov")
    rewrite("in.mov", "out.mov")
    assert probe("out.mov")["streams"][0]["codec_tag_string"] == tag


def test_a_broadcast_that_starts_late_gives_an_mp4_that_starts_at_once():
    ffmpeg(f"{PICTURE} -i mic.wav {CODECS['mp4']} -output_ts_offset 100 in.ts")
    rewrite("in.ts", "out.mp4")
    assert float(probe("out.mp4")["format"]["start_time"]) < 0.01
    assert lag_s("out.mp4") == pytest.approx(0, abs=0.002)


def test_a_tag_from_windows_is_read_in_its_code_page():
    append_chunks(
        Path("mic.wav"), packed_chunk(b"LIST", b"INFO" + packed_chunk(b"INAM", b"Zo\xeb"))
    )
    rewrite("mic.wav", "o.flac")
    assert tags_of("o.flac")["title"] == "Zoë"


def test_subtitles_are_copied_or_named_and_a_picture_is_never_dropped():
    Path("s.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    ffmpeg(f"{PICTURE} -i mic.wav -i s.srt {CODECS['mkv']} -c:s srt in.mkv")
    assert rewrite("in.mkv", "out.mkv") == []
    assert b"Hello" in ffmpeg("-i out.mkv -f srt -")
    assert "left out: subtitle" in rewrite("in.mkv", "out.mp4")[0]
    with pytest.raises(ValueError, match=r"cannot hold the video stream \(h264\).*write a .mkv"):
        rewrite("in.mkv", "out.webm")
    assert not list(Path().glob("*.webm"))


def test_channels_that_are_not_the_mic_stay_in_the_track(cli):
    save("both.wav", np.c_[MIC, FAR], subtype="PCM_16")
    ffmpeg(f"{PICTURE} -i both.wav {CODECS['mov']} in.mov")
    assert cli("cancel in.mov -o out.mov")[0] == 0
    before, after = AudioFile("in.mov").read(), AudioFile("out.mov").read()
    np.testing.assert_array_equal(after[:, 1], before[:, 1])
    assert ratio_db(MIC, after[:, 0]) > 20


def test_a_track_whose_clock_runs_fast_ends_with_its_picture():
    ffmpeg(f"{PICTURE} -i mic.wav -af asetpts=0.9*PTS -c:v mpeg4 -c:a pcm_s16le in.mkv")
    rewrite("in.mkv", "out.mkv")
    assert len(AudioFile("in.mkv").read()) == len(MIC)
    assert len(AudioFile("out.mkv").read()) / RATE == pytest.approx(2.7, abs=0.06)


@pytest.mark.parametrize("form", ["WAV", "RF64"])
def test_a_broadcast_wav_keeps_its_chunks_but_not_its_old_loudness(form):
    soundfile.write("take.wav", MIC[:-1], RATE, "PCM_24", format=form)
    bext = b"Scene 4".ljust(338, b"\0") + struct.pack("<QH64x5h180x", 57_600_000, 2, *[-2300] * 5)
    chunks = {
        b"bext": bext,
        b"iXML": b"<BWFXML/>",
        b"cue ": struct.pack("<III4sIII", 1, 7, 8000, b"data", 0, 0, 8000),
        b"LIST": b"adtl" + packed_chunk(b"labl", b"\7\0\0\0Cough\0"),
        b"MD5 ": bytes(16),
    }
    append_chunks(Path("take.wav"), b"".join(packed_chunk(*item) for item in chunks.items()))
    for name in ("o.wav", "o.rf64"):
        rewrite("take.wav", name)
        with Path(name).open("rb") as file:
            kept = {chunk.name: chunk.read(file) for chunk in list(chunks_in(file))}
        assert kept[b"bext"] == bext.replace(struct.pack("<h", -2300), b"\xff\x7f")
        assert all(kept[key] == chunks[key] for key in (b"iXML", b"cue ", b"LIST"))
        assert b"MD5 " not in kept
        np.testing.assert_array_equal(soundfile.read(name)[0], soundfile.read("take.wav")[0])
    rewrite("take.wav", "o.flac")
    rewrite("o.flac", "back.wav")
    for name in ("o.wav", "o.flac", "back.wav"):
        assert tags_of(name)["time_reference"] == "57600000"
        assert chapters_of(name) == [(0.5, "Cough")]


def test_a_time_reference_follows_a_change_of_rate():
    ffmpeg("-i mic.wav -ar 44100 -write_bext 1 -metadata time_reference=441000 take.wav")
    rewrite("take.wav", "o.opus")
    assert tags_of("o.opus")["time_reference"] == "480000"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((suffix, suffix) for suffix in ("flac", "mp3", "m4a", "ogg", "opus")),
        *(("flac", suffix) for suffix in ("wav", "aiff", "caf", "mka")),
        ("ogg", "mp3"),
    ],
)
def test_tags_are_kept_and_the_audio_is_as_without_them(old, new):
    tags = "-metadata title='Take 3' -metadata artist=Zoë -metadata REPLAYGAIN_TRACK_GAIN=1"
    ffmpeg(f"-i mic.wav -i chapters.txt {tags} -metadata mood=calm in.{old}")
    ffmpeg(f"-i mic.wav bare.{old}")
    rewrite(f"in.{old}", out := f"out.{new}")
    rewrite(f"bare.{old}", f"untagged.{new}")
    np.testing.assert_array_equal(AudioFile(out).read(), AudioFile(f"untagged.{new}").read())
    kept = tags_of(out)
    assert (kept["title"], kept["artist"]) == ("Take 3", "Zoë")
    assert "replaygain_track_gain" not in kept
    assert kept.get("mood") == (None if new in ("m4a", "wav") else "calm")
    assert chapters_of(out) == chapters_of(f"in.{old}")


@pytest.mark.parametrize("new", ["mp3", "m4a", "flac"])
def test_a_cover_is_kept(new):
    ffmpeg(f"{PICTURE} -frames 1 cover.jpg")
    ffmpeg("-i mic.wav -i cover.jpg -map 0 -map 1 -c:v copy in.mp3")
    rewrite("in.mp3", f"out.{new}")
    assert (
        ffmpeg(f"-i out.{new} -map 0:v -c copy -f image2pipe -") == Path("cover.jpg").read_bytes()
    )
    assert len(AudioFile(f"out.{new}").read()) == pytest.approx(len(MIC), abs=2)
