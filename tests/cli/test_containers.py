"""What phones, browsers and screen recorders save; raw PCM; and very high rates."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from aec.files.reader import AudioFile
from aec.files.writer import write_audio
from tests.folders import ffmpeg, load, save
from tests.signals import RATE, echo, noise, ratio_db, room, speech

FAR = speech(5, seed=1)
MIC = echo(FAR, room()) + noise(5, -75)


@pytest.fixture(autouse=True)
def recording(cli):
    save("mic.wav", MIC)
    save("far.wav", FAR)


def heard(name, **options):
    return AudioFile(name, **options).read(RATE)[:, 0]


@pytest.mark.parametrize(
    ("name", "codec", "priming"),
    [
        ("a.m4a", "aac", 0),
        ("a.M4A", "alac", 0),
        ("a.aac", "aac", 1024),
        ("a.mp4", "aac", 0),
        ("a.mov", "pcm_s24le", 0),
        ("a.mkv", "flac", 0),
        ("a.webm", "libopus -ar 48000", 0),
        ("a.caf", "alac", 0),
    ],
)
def test_each_container_is_read_in_time(name, codec, priming):
    ffmpeg(f"-i far.wav -c:a {codec} -b:a 96k {name}")
    Path(name).rename(name := f"12:30 é{name}")
    audio = heard(name)[priming:]
    assert ratio_db(FAR, audio[: len(FAR)] - FAR) > 12
    assert 0 <= len(audio) - len(FAR) <= (1024 if priming else 2)


@pytest.mark.parametrize("name", ["both.mkv", "both.mp4", "both.ogg"])
def test_two_tracks_are_the_mic_and_the_far_end(cli, name):
    video = "-f lavfi -i color=s=16x16:d=5:r=1 -map 2 -c:v mpeg4" if name == "both.mp4" else ""
    ffmpeg(f"-i mic.wav -i far.wav {video} -map 0 -map 1 -c:a flac -strict -2 {name}")
    assert cli(f"cancel {name} -o o.wav")[::2] == (0, "")
    assert ratio_db(MIC, load("o.wav")) > 25
    warnings = cli(f"cancel {name} --far-track 1 -o o.wav")[2]
    assert "swapped" in warnings
    assert "add --mic-track 1 --far-track 2" in warnings
    assert "has 2 audio tracks" in cli(f"cancel {name} far.wav -o o.wav")[2]


def test_more_tracks_need_a_choice(cli):
    ffmpeg("-i far.wav -i mic.wav -map 0 -map 0 -map 1 -c:a flac three.mkv")
    assert "--mic-track" in cli("cancel three.mkv -o o.wav")[2]
    assert "no audio track 4" in cli("cancel three.mkv --mic-track 4 --far-track 1 -o o.wav")[2]
    assert "no track 2" in cli("cancel mic.wav far.wav --far-track 2 -o o.wav")[2]
    assert cli("cancel three.mkv --mic-track 3 --far-track 2 -o o.wav")[0] == 0
    assert ratio_db(MIC, load("o.wav")) > 25


def test_a_late_start_and_a_hole_keep_their_time():
    inputs = "-i mic.wav -itsoffset 0.5 -i far.wav -map 0 -map 1"
    ffmpeg(f"{inputs} -filter:a:0 \"aselect='not(between(t,2,3))'\" -c:a pcm_f32le a.mkv")
    mic, far = heard("a.mkv"), heard("a.mkv", track=2)
    np.testing.assert_array_equal(far, np.r_[np.zeros(RATE // 2), FAR])
    assert not mic[round(2.1 * RATE) : 3 * RATE].any()
    assert len(mic) == pytest.approx(len(MIC), abs=RATE / 1000)


def test_a_cut_file_is_read_as_far_as_it_goes_or_explained():
    for name in ("a.webm", "a.m4a"):
        ffmpeg(f"-i far.wav {name}")
        Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    (file := AudioFile("a.webm")).read()
    assert 1.5 < file.frames / file.sample_rate < 3
    assert "cut short" in file.warnings[0]
    with pytest.raises(ValueError, match="before it wrote the index"):
        AudioFile("a.m4a")


def test_a_playlist_is_not_followed():
    Path("list.m4a").write_text("ffconcat version 1.0\nfile far.wav\n")
    with pytest.raises(ValueError, match="not WAV"):
        AudioFile("list.m4a")


@pytest.mark.parametrize("suffix", ["m4a", "opus", "mp3"])
@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (44100, 2), (192000, 1)])
def test_compressed_output_keeps_its_time(suffix, rate, channels):
    audio = np.tile(soxr.resample(FAR[: 2 * RATE], RATE, rate)[:, None], channels)
    write_audio(Path(f"o.{suffix}"), audio, rate)
    back = heard(f"o.{suffix}")
    assert AudioFile(f"o.{suffix}").channels == channels
    assert len(back) == pytest.approx(2 * RATE, abs=2)
    assert ratio_db(FAR[: len(back)], back - FAR[: len(back)]) > 8


@pytest.mark.parametrize("suffix", ["m4a", "opus", "ogg", "webm", "mkv"])
@pytest.mark.parametrize("channels", [3, 4, 5, 6, 7, 8, 9])
def test_every_microphone_is_coded_in_full_or_the_format_is_refused(suffix, channels):
    audio = np.stack([noise(0.3, seed=seed) for seed in range(channels)], axis=1)
    audio = soxr.resample(np.diff(audio, axis=0), RATE, 48000)
    if (suffix, channels) == ("ogg", 6) or (suffix == "m4a" and channels > 6):
        with pytest.raises(ValueError, match=r"use \.wav"):
            write_audio(Path(f"o.{suffix}"), audio, 48000)
        return
    write_audio(Path(f"o.{suffix}"), audio, 48000)
    error = AudioFile(f"o.{suffix}").read()[: len(audio)] - audio
    assert min(map(ratio_db, audio.T, error.T)) > 6


def test_raw_pcm_is_read_when_its_rate_is_given(cli):
    for name, audio in (("mic.raw", MIC), ("far.bin", np.r_[-1 / 2**15, FAR[1:]])):
        np.rint(audio * 2**15).astype("<i2").tofile(name)
    np.c_[MIC, FAR].astype("<f4").tofile("both.pcm")
    assert "--raw-rate" in cli("cancel mic.raw far.wav -o o.wav")[2]
    for inputs in ("mic.raw far.bin", "mic.raw far.wav", "both.pcm --raw-format f32le"):
        assert cli(f"cancel {inputs} --raw-rate 16000 -o o.wav")[::2] == (0, "")
        assert ratio_db(MIC, load("o.wav")) > 25
    assert cli("cancel mic.raw far.wav --raw-rate 16000 -o o.raw")[0] == 0
    assert Path("o.raw").stat().st_size == 2 * len(MIC)


def test_a_wav_file_is_read_whatever_its_name():
    np.testing.assert_array_equal(heard(Path("far.wav").rename("far.raw")), FAR)


@pytest.mark.parametrize("rate", [6000, 176400, 192000])
def test_a_mic_outside_the_cancellers_rates_keeps_its_rate_and_length(cli, rate):
    near = np.r_[np.zeros(4 * RATE), speech(1, seed=2)]
    far = np.r_[FAR[: 3 * RATE], np.zeros(2 * RATE)]
    mic, near = (soxr.resample(x, RATE, rate)[:-1] for x in (echo(far, room()) + near, near))
    save("mic.wav", mic, rate)
    save("far.wav", far)
    assert cli("cancel mic.wav far.wav -o o.wav --log l.csv")[0] == 0
    out, out_rate = soundfile.read("o.wav")
    assert (out_rate, len(out)) == (rate, len(mic))
    assert ratio_db(mic, out, 0, 3, rate) > 20
    assert ratio_db(near, out - near, 4, rate=rate) > 10
