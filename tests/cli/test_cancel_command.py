"""`aec cancel` and `aec demo`, as a user runs them."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

import aec
from aec.files import bundled
from aec.report.log import Row
from aec.report.overview import Overview
from tests.folders import load, save, symlink, table
from tests.signals import RATE, echo, noise, ratio_db, room, speech

FAR = np.r_[speech(5, seed=1), np.zeros(RATE, np.float32)]
MIC = echo(FAR, room()) + noise(6, -75)


@pytest.fixture(autouse=True)
def recording(cli):
    save("mic.wav", MIC)
    save("far.wav", FAR)


@pytest.mark.slow
def test_files_give_what_arrays_give_with_a_log_and_a_plot(cli):
    save("path.wav", room())
    Path("mic.wav").rename("$a^{_$.wav")
    line = "cancel $a^{_$.wav far.wav -o o.wav --log l.csv --plot p.png --true-path path.wav --json"
    status, output, errors = cli(line)
    result, rows = json.loads(output), table("l.csv")
    assert (status, result["warnings"], result["offset_ms"]) == (0, [], 0)
    assert "Warning" not in errors
    np.testing.assert_array_equal(load("o.wav"), aec.cancel(MIC, FAR, RATE))
    assert list(rows[0])[:3] == ["time_s", "erle_db", "nmsd_db"]
    assert [float(row["time_s"]) for row in rows] == [step / 10 for step in range(1, 61)]
    assert np.median([float(row["erle_db"] or 0) for row in rows[:50]]) > 25
    assert {row["erle_db"] for row in rows[53:]} == {""}
    assert float(rows[-1]["nmsd_db"]) == pytest.approx(result["nmsd_db"], abs=0.001)
    assert result["nmsd_db"] < -8
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("rate", "subtype"), [(8000, "ULAW"), (11025, "PCM_16"), (44100, "PCM_24")]
)
def test_the_output_keeps_the_mics_rate_length_and_format(cli, rate, subtype):
    save("mic.wav", mic := soxr.resample(MIC, RATE, rate)[:-123], rate, subtype)
    save("far.wav", np.c_[FAR, FAR][: 5 * RATE])
    assert cli("cancel mic.wav far.wav -o o.wav --log l.csv")[0] == 0
    info = soundfile.info("o.wav")
    assert (info.samplerate, info.frames, info.subtype) == (rate, len(mic), subtype)
    assert ratio_db(mic, load("o.wav"), rate=rate) > 20


def test_one_file_can_hold_both(cli):
    save("two.wav", np.c_[MIC, FAR])
    save("three.wav", np.c_[FAR, 0 * FAR, MIC])
    cli("cancel two.wav -o a.wav")
    cli("cancel three.wav --mic-channel 3 --far-channel 1 -o b.wav")
    np.testing.assert_array_equal(load("a.wav"), load("b.wav"))
    assert ratio_db(MIC, load("a.wav")) > 25


def test_the_summary_reports_an_offset(cli):
    save("far.wav", np.r_[np.zeros(2 * RATE), FAR])
    save("path.wav", room())
    _, output, _ = cli("cancel mic.wav far.wav -o o.wav --true-path path.wav")
    assert "moved 2.000 s earlier" in output
    assert float(output.split("Path error:")[1].split()[0]) < -8


@pytest.mark.parametrize(("names", "word"), [("far mic", "swapped"), ("mic mic", "same")])
def test_mixed_up_files_get_a_warning_and_no_offset(cli, names, word):
    status, output, errors = cli("cancel {}.wav {}.wav -o o.wav --json".format(*names.split()))
    assert (status, json.loads(output)["offset_ms"]) == (0, 0)
    assert word in errors


def test_one_sample_gets_a_warning(cli):
    save("mic.wav", MIC[:1])
    status, _, errors = cli("cancel mic.wav far.wav -o o.wav --log l.csv --plot p.png --report r")
    assert (status, len(load("o.wav"))) == (0, 1)
    assert "only 1 sample" in errors


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nope.wav far.wav -o o.wav", "no file nope.wav"),
        ("mic.wav -o o.wav", "one channel"),
        ("mic.wav far.wav", "--output"),
        ("mic.wav far.wav -o ./far.wav", "same file"),
        ("mic.wav far.wav -o o.wav --log mic.wav", "same file"),
        ("mic.wav far.wav -o o.wav --plot o.wav", "same file"),
        ("mic.wav far.wav -o o.wav --plot nope/p.png", "no folder"),
        ("mic.wav far.wav -o o.xyz", ".flac"),
        ("mic.wav far.wav -o o.flac --sample-format float32", "cannot hold"),
        ("mic.wav far.wav -o o.wav --far-channel 2", "no channel 2"),
        ("mic.wav far.wav -o o.wav --tail-ms 99999", "--tail-ms"),
        ("mic.wav far.wav -o o.wav --gamma nan", "gamma"),
        ("mic.wav far.wav -o o.wav --output-format mp3", "for folders"),
        (". -o out --report r.html", "need one pair"),
        (". far.wav -o out", "two of a kind"),
        ("mic.wav far.wav -o o.wav --scheduler unused", "for folders"),
        ("mic.wav far.wav -o o.wav --raw-format f32le", "--raw-rate"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(cli, line, cause):
    status, output, errors = cli(f"cancel {line}")
    assert status != 0
    assert (output, errors.count("aec: ")) == ("", 1)
    assert cause in errors.splitlines()[-1]
    assert sorted(path.name for path in Path().iterdir()) == ["far.wav", "mic.wav"]


def test_a_folder_survives_bad_pairs_and_a_rerun_skips_what_is_done(cli):
    for name in ["=1+1_mic.wav", "sub/é b_MIC.WAV", "alone_mic.wav"]:
        save(f"in/{name}", MIC)
    for name in ["=1+1_lpb.wav", "sub/é b_far.wav", "bad_far.wav"]:
        save(f"in/{name}", FAR)
    Path("in/bad_mic.wav").write_text("not audio")
    assert cli("cancel in -o out")[0] == 1
    first = table("out/summary.csv")
    assert [row["status"] for row in first] == ["done", "failed", "failed", "done"]
    assert first[0]["mic"] == "'=1+1_mic.wav"
    assert "no partner" in first[1]["error"]
    assert ratio_db(MIC, load("out/sub/é b_clean.wav")) > 25

    Path("in/alone_mic.wav").unlink()
    save("in/bad_mic.wav", MIC)
    status, output, _ = cli("cancel in -o out --skip-done --json")
    assert (status, json.loads(output)["done"], json.loads(output)["skipped"]) == (0, 1, 2)
    assert table("out/summary.csv")[0]["erle_db"] == first[0]["erle_db"] != ""


def test_a_folder_run_never_overwrites_another_pairs_input(cli):
    for name, audio in [("a_mic", MIC), ("a_far", FAR), ("b_mic", MIC), ("b_far", FAR)]:
        save(f"in/{name}.wav", audio)
    symlink("in/a_clean.wav", "b_mic.wav")
    assert cli("cancel in -o in")[0] == 1
    np.testing.assert_array_equal(load("in/b_mic.wav"), MIC)


@pytest.mark.slow
def test_memory_does_not_grow_with_length(cli, monkeypatch):
    monkeypatch.setattr("aec.recordings.refine._STRETCH_S", 10)  # so that both span several
    peaks = []
    for repeats in (1, 10, 20):
        save("mic.wav", np.tile(MIC, repeats))
        save("far.wav", np.tile(FAR, repeats))
        tracemalloc.start()
        cli("cancel mic.wav far.wav -o o.wav")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 5 * MIC.nbytes


def test_the_plot_of_a_long_run_keeps_a_short_event_in_place():
    overview, silence = Overview(8000), np.zeros(800, np.float32)
    for index in range(2000):
        mic = np.resize([1, -1], 800) * (index == 700)
        overview.add(mic, silence, silence, Row((index + 1) / 10, *[None] * 7, False))
    assert overview.peaks.shape[1] <= 2400
    assert overview.edges_s[overview.peaks[1].argmax()] == pytest.approx(70, abs=0.2)


@pytest.mark.slow
def test_the_demo_removes_the_echo_and_keeps_the_voice(cli):
    status, output, _ = cli("demo -o shown")
    assert (status, f"{Path('shown/report.html')} in a browser" in output) == (0, True)
    before, after, near = load("shown/before.wav"), load("shown/after.wav"), load(bundled.NEAR)
    assert ratio_db(before, after, 5, 11) > 25
    assert ratio_db(near, after, 11.4, 19) == pytest.approx(0, abs=1.5)
    assert Path("shown/plot.png").stat().st_size > 50_000
    assert Path("shown/report.html").stat().st_size > 4 * len(before)
    assert cli(output.split("Repeat it:    aec ")[1].splitlines()[0])[0] == 0
    np.testing.assert_array_equal(load("shown/again.wav"), after)


def test_the_sample_is_small_and_its_path_is_true():
    assert sum(path.stat().st_size for path in bundled.FOLDER.iterdir()) < 2e6
    mic, far, near, path = map(load, (bundled.MIC, bundled.FAR, bundled.NEAR, bundled.TRUE_PATH))
    assert ratio_db(mic, mic - near - echo(far, path)) > 35
