"""The paper's experiments, at few runs, against values from an independent implementation."""

import csv
import json

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from aec.cli.experiment import command
from aec.lab import decaying_path
from aec.lab.experiments import runner
from aec.lab.experiments import speech as speech_experiment
from aec.lab.experiments.catalogue import EXPERIMENTS
from tests.signals import speech


def results(name, runs):
    return runner.run(name, runner.Job(runs, seed=0)).results


def column(rows, key):
    return [np.nan if row[key] is None else row[key] for row in rows]


def cli(*arguments):
    return CliRunner().invoke(command, [str(a) for a in arguments], catch_exceptions=False).output


@pytest.mark.slow
def test_figs_2_to_4():
    rows = results("surfaces", 1)
    expected = [0.42860, 0.45789, 0.23935, 0.24404, 0.17455, 0.17635, 0.12360, 0.12423]
    np.testing.assert_allclose(column(rows, "at_path"), expected, atol=1e-4)
    np.testing.assert_allclose(column(rows[:2], "at_minus_path"), [0.22519, 0.23571], atol=1e-4)


@pytest.mark.slow
def test_fig_5():
    rows = results("gamma", 200)
    levels = [13.5, -1.6, -8.0, -14.3, -19.9, -22.6, -26.9, -24.1]
    np.testing.assert_allclose(column(rows, "final_nmsd_db"), levels, atol=0.4)
    counts = [np.nan, np.nan, np.nan, 54, 98, 151, 336, 858]
    np.testing.assert_allclose(column(rows, "samples_to_minus_10_db"), counts, rtol=0.1)


@pytest.mark.slow
def test_fig_6():
    rows = results("mu", 100)
    unit = [-25.0, -17.7, -14.3, -10.5, -7.9, -4.6, -3.9, 0.6, 3.1]
    np.testing.assert_allclose(column(rows, "norm_1_nmsd_db"), unit, atol=0.4)
    double = [-29.1, -24.0, -20.8, -17.5, -15.4, -13.0, -12.5, -9.5, -7.9]
    np.testing.assert_allclose(column(rows, "norm_2_nmsd_db"), double, atol=0.4)


# LMS, NLMS, GMCC, LDM, GDTLS, MTC, MTGC, GMBZTC, TLMM, TACLDM
FINAL_DB = {
    "gaussian": [-16.1, -15.3, -18.9, -19.3, -4.8, -25.9, -25.9, -26.7, -28.0, -27.3],
    "laplacian": [-16.2, -15.5, -15.0, -16.4, -18.2, -18.5, -18.3, -18.5, -18.3, -18.4],
    "uniform": [-6.9, -6.4, np.nan, -7.3, -4.1, -14.2, -14.0, -14.4, -18.0, -14.4],
    "binary": [-34.2, -33.5, -28.2, -31.6, -36.7, -30.7, -32.6, -34.3, -37.4, -36.1],
    "tracking": [
        *(-15.0, -14.3, -16.1, -17.2, 9.9, 6.0, 6.0, 5.9, 4.8, 5.9),
        *(-11.1, -10.1, -16.3, -16.4, 11.0, -16.8, -16.8, -17.3, -18.8, -17.9),
    ],
}


@pytest.mark.parametrize("name", FINAL_DB)
@pytest.mark.slow
def test_figs_7_to_11(name):
    np.testing.assert_allclose(
        column(results(name, 200), "final_nmsd_db"), FINAL_DB[name], atol=0.5
    )


@pytest.mark.slow
def test_figs_16_and_17():
    rows = results("theory", 40)
    gaussian = np.array([-29.82, -26.80, -23.75, -19.61, -16.31, -12.67, -8.11])
    laplacian = np.array([-26.16, -23.16, -19.16, -16.09, -12.95, -9.67])
    np.testing.assert_allclose(column(rows[:7], "simulated_db"), gaussian, atol=0.2)
    np.testing.assert_allclose(column(rows[7:], "simulated_db"), laplacian, atol=0.3)
    for key, errors in {
        "printed_db": [-0.21, -0.22, -0.26, -0.40, -0.66, -1.24, -2.68],
        "small_step_db": [-0.01, -0.03, -0.06, -0.20, -0.47, -1.06, -2.51],
        "corrected_db": [0.01, 0.01, 0.02, 0.00, -0.06, -0.20, -0.58],
    }.items():
        np.testing.assert_allclose(column(rows[:7], key), gaussian + errors, atol=0.02)
    np.testing.assert_allclose(column(rows[7:], "corrected_db"), laplacian, atol=0.15)


def test_no_name_lists_them():
    assert [line.split()[0] for line in cli().splitlines()] == [*EXPERIMENTS, "all"]


def test_writes_a_picture_curves_and_settings_that_follow_the_seed(tmp_path):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert "final_nmsd_db" in cli("gamma", "-o", tmp_path / folder, "--runs", 3, "--seed", seed)
    a, b, c = ((tmp_path / folder / "gamma.csv").read_text() for folder in "abc")
    assert a == b != c
    rows = list(csv.DictReader(a.splitlines()))
    assert (len(rows), float(rows[0]["nmsd_db_gamma_1.4"])) == (3000, pytest.approx(0))
    settings = json.loads((tmp_path / "a/gamma.json").read_text())["settings"]
    assert (settings["runs"], settings["seed"], settings["mu"]) == (3, 1, 0.1)
    assert (tmp_path / "a/gamma.png").read_bytes().startswith(b"\x89PNG")


def test_the_bundled_speech_has_a_512_tap_path():
    assert speech_experiment.load_scenario(None, None).taps == 512


@pytest.mark.slow
def test_speech_and_path_of_the_user(tmp_path):
    soundfile.write(tmp_path / "voice.flac", speech(4), 16000)
    soundfile.write(tmp_path / "path.wav", np.r_[np.zeros(99), 0.8 ** np.arange(24)], 8000, "FLOAT")
    files = ("--speech", tmp_path / "voice.flac", "--path", tmp_path / "path.wav")
    cli("speech", "-o", tmp_path, "--runs", 1, *files)
    record = json.loads((tmp_path / "speech.json").read_text())
    final_db = {row["filter"]: row["final_nmsd_db"] for row in record["results"]}
    assert len(record["settings"]["scenario"]["path"]) == 24
    assert final_db["TACLDM"] < min(final_db["GDTLS"], final_db["LMS"]) - 3


def test_bad_speech_is_refused_before_any_work(tmp_path):
    soundfile.write(tmp_path / "quiet.wav", np.zeros(48000), 16000)
    with pytest.raises(ValueError, match="silent or too short"):
        cli("all", "-o", tmp_path / "out", "--speech", tmp_path / "quiet.wav")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_room_experiment_shows_what_each_disturbance_does(tmp_path, monkeypatch):
    monkeypatch.setattr("aec.lab.experiments.long_room._RUN_S", 6)
    monkeypatch.setattr("aec.lab.experiments.long_room._DOUBLE_TALK_S", (3, 5))
    soundfile.write(tmp_path / "path.wav", 0.5 * decaying_path(64), 8000, "FLOAT")
    soundfile.write(tmp_path / "near.wav", speech(3, seed=4), 16000)
    files = ("--path", tmp_path / "path.wav", "--near-speech", tmp_path / "near.wav")
    cli("room", "-o", tmp_path, *files)
    record = json.loads((tmp_path / "room.json").read_text())
    rows = {(row["case"], row["filter"]): row for row in record["results"]}
    nmsd_db = {key: row["final_nmsd_db"] for key, row in rows.items()}
    assert len(rows) == 5 * 8
    assert all(nmsd_db["clean", name] < -10 for name in ("TACLDM", "TLMM", "RLS", "block engine"))
    assert all(row["middle_erle_db"] > 10 for (case, _), row in rows.items() if case == "clean")
    assert nmsd_db["clicks", "RLS"] > nmsd_db["clean", "RLS"] + 6
    assert nmsd_db["clicks", "TACLDM"] < nmsd_db["clean", "TACLDM"] + 2
    assert nmsd_db["noisy reference", "TACLDM"] < nmsd_db["noisy reference", "NLMS"]
    assert rows["double talk", "block engine"]["middle_erle_db"] > 15
    assert rows["clean", "RLS"]["mu"] is None
