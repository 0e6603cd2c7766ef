"""Folders in the layouts that people have."""

import json
from pathlib import Path

import numpy as np
import pytest

from aec.files.pairs import find_recordings
from tests.folders import ffmpeg, load, save, symlink, table
from tests.signals import echo, noise, ratio_db, room, speech

FAR = speech(3, seed=1)
MIC = echo(FAR, room()) + noise(3, -75)

LAYOUTS = [
    ("a_mic.wav", "a_lpb.wav", "a"),
    ("a-mic.wav", "a - ref.flac", "a"),
    ("Team (Mic).M4A", "team (System Audio).m4a", "Team"),
    ("monday/mic.wav", "monday/system.wav", "monday/mic"),
    ("monday/Microphone.caf", "monday/far.wav", "monday/Microphone"),
    ("mic/a.wav", "far/a.wav", "a"),
    ("set/mic/x/far_field.wav", "set/ref/x/far_field.wav", "set/x/far_field"),
    ("mic/a_mic.wav", "ref/a_ref.wav", "a"),
    ("ref/a_mic.wav", "ref/a_far.wav", "ref/a"),
    ("wed/mic.wav", "wed/speaker.wav", "wed/mic"),
    ("a - Mic.wav", "a - Desktop Audio.wav", "a"),
    ("a_mic.wav", "a_output.wav", "a"),
    ("mic/a.wav", "playback/a.wav", "a"),
    ("mic_01.wav", "render_01.wav", "01"),
    ("mic_01.wav", "ref_01.wav", "01"),
    ("x_farend_singletalk_mic.wav", "x_farend_singletalk_lpb.wav", "x_farend_singletalk"),
    (
        "nearend_mic_signal/nearend_mic_fileid_7.wav",
        "farend_speech/farend_speech_fileid_7.wav",
        "fileid_7",
    ),
]
STRAYS = ["comic.wav", "b_far.wav", "nearend_speech/nearend_speech_fileid_7.wav", "mic/c.webm"]


def touch(folder, *names):
    for path in (folder / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


@pytest.mark.parametrize(("mic", "far", "result"), LAYOUTS)
def test_each_layout_is_paired_and_every_other_audio_file_is_named(tmp_path, mic, far, result):
    touch(tmp_path, mic, far, *STRAYS, "notes.txt", "._a_mic.wav")
    [pair], unused = find_recordings(tmp_path)
    assert (pair.mic, pair.far()) == (tmp_path / mic, tmp_path / far)
    assert pair.place / pair.name == Path(result)
    assert set(unused) == {tmp_path / name for name in STRAYS}


def test_a_partner_that_lost_to_another_is_named_and_links_are_followed_once(tmp_path):
    touch(tmp_path, "store/a_mic.wav", "store/a_far.wav", "store/a_far.mp3", "store/a_ref.wav")
    (folder := tmp_path / "in").mkdir()
    symlink(folder / "linked", tmp_path / "store")
    symlink(folder / "loop", folder)
    [pair], unused = find_recordings(folder)
    assert pair.far().name == "a_far.wav"
    assert [path.name for path in unused] == ["a_far.mp3", "a_ref.wav"]


def test_words_with_other_meanings_name_a_far_end_only_where_no_other_does(tmp_path):
    both = ["Desktop/call.wav", "output/call.wav", "speaker.wav"]
    touch(tmp_path, "a/x_mic.wav", "a/x_ref.wav", "a/x_output.wav", *both)
    pairs, _ = find_recordings(tmp_path, holds_both=lambda path: path.parent.name != "a")
    assert {pair.far() for pair in pairs} == {tmp_path / name for name in ["a/x_ref.wav", *both]}


@pytest.mark.parametrize(
    ("mic", "stereo", "taken"),
    [
        ("mic.wav", ["zoom.wav", "mix.wav"], []),
        ("a_mic.wav", ["zoom.wav"], []),
        ("a-mic.wav", ["A_zoom.wav", "call.wav"], ["call.wav"]),
    ],
)
def test_a_stereo_file_beside_a_lone_mic_is_no_pair_by_itself(tmp_path, mic, stereo, taken):
    touch(tmp_path, mic, *stereo)
    pairs, unused = find_recordings(tmp_path, holds_both=lambda path: True)
    assert [pair.mic.name for pair in pairs if pair.partners] == taken
    assert {path.name for path in unused} - {mic} == set(stereo) - set(taken)


def test_a_folders_results_can_have_another_format_or_their_own(cli):
    save("far.wav", FAR)
    save("mic.wav", MIC)
    Path("in").mkdir()
    ffmpeg("-f lavfi -i color=s=16x16:d=3:r=1 -i mic.wav -i far.wav -map 0 -map 1 -map 2 in/a.mp4")
    assert cli("cancel in -o out --output-format same --causal")[0] == 0
    assert cli("cancel in -o out --output-format .MP3 --causal")[0] == 0
    assert sorted(path.name for path in Path("out").glob("a*")) == ["a_clean.mp3", "a_clean.mp4"]
    assert ffmpeg("-i out/a_clean.mp4 -map v -f md5 -") == ffmpeg("-i in/a.mp4 -map v -f md5 -")
    assert "no output format doc" in cli("cancel in -o out --output-format doc")[2]


def test_two_folders_are_paired_by_name(cli):
    for name in ("left/a.wav", "left/b_mic.wav", "left/c.wav"):
        save(name, MIC)
    for name in ("right/a.wav", "right/b_far.wav"):
        save(name, FAR)
    status, _, errors = cli("cancel left right -o out")
    assert (status, errors) == (0, f"Not used: {Path('left/c.wav')}\n")
    assert [row["far"] for row in table("out/summary.csv")] == ["a.wav", "b_far.wav"]
    assert ratio_db(MIC, load("out/b_clean.wav")) > 25


def test_files_that_hold_both_are_cleaned_and_results_are_no_inputs(cli):
    save("in/call.wav", np.c_[MIC, FAR])
    save("in/memo.wav", MIC)
    for name, audio in (("mic", MIC), ("system", FAR), ("mix", np.c_[MIC, FAR])):
        save(f"in/monday/{name}.wav", audio)
    for _ in range(2):
        result = json.loads(cli("cancel in -o in/out --json")[1])
        assert result["done"] == 2
        assert result["unused"] == [str(Path("in/memo.wav")), str(Path("in/monday/mix.wav"))]
    assert [row["file"] for row in table("in/out/summary-unused.csv")] == result["unused"]
    assert ratio_db(MIC, load("in/out/call_clean.wav")) > 25


def test_a_folder_without_a_pair_names_what_it_holds(cli):
    save("in/memo.wav", MIC)
    status, _, errors = cli("cancel in -o out")
    assert (status, "memo.wav" in errors) == (1, True)
