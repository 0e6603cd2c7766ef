"""The summary describes the whole file, and is never better than the audio."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import aec
from aec.io.latency import Signals
from aec.recordings.summary import Summariser
from aec.report import figures, plot
from aec.report.log import RowMeter
from tests.folders import ffmpeg, load, save, table
from tests.signals import RATE, echo, noise, ratio_db, room, speech, talker

FAR = speech(16, seed=1)
MIC = echo(FAR, room()) + noise(16, -75)


@pytest.fixture
def summary(cli):
    def run(mic, far, flags=""):
        save("mic.wav", mic)
        save("far.wav", far)
        return json.loads(cli(f"cancel mic.wav far.wav -o o.wav --json {flags}")[1])

    return run


@pytest.fixture
def drawn(monkeypatch):
    saved = []
    monkeypatch.setattr(plot, "save_figure", lambda figure, path: saved.append(figure))
    return lambda: {panel.get_title(): panel for panel in saved[-1].axes}, saved


@pytest.mark.parametrize("flags", ["", "--no-suppress", "--causal"])
def test_the_figure_is_that_of_the_whole_file(summary, flags):
    result = summary(MIC, FAR, flags)
    assert result["level_drop_db"] == pytest.approx(ratio_db(MIC, load("o.wav")), abs=0.1)
    assert result["erle_db"] == pytest.approx(result["level_drop_db"], abs=3)
    assert result["linear_erle_db"] <= result["erle_db"]
    assert (result["warnings"], result["stretches"], result["converged"]) == ([], [], True)
    assert result["delay_ms"] == pytest.approx(40, abs=1)


def test_the_linear_figure_is_that_of_the_output_without_the_suppressor(summary):
    alone = summary(MIC, FAR, "--no-suppress")["erle_db"]
    assert summary(MIC, FAR)["linear_erle_db"] == pytest.approx(alone, abs=1)


@pytest.mark.parametrize("flags", ["", "--causal"])
def test_a_cut_by_the_gain_control_does_not_count_as_removed_echo(summary, flags):
    voice = talker("near", 5)
    mic = np.r_[0.9 * np.tanh(0.35 * voice / voice.std()), MIC]
    far = np.r_[0 * voice, FAR]
    plain, plain_out = summary(mic, far, flags), load("o.wav")
    with_agc = summary(mic, far, f"{flags} --agc")
    assert ratio_db(plain_out, load("o.wav"), 8) > 5
    assert with_agc["erle_db"] == pytest.approx(plain["erle_db"], abs=0.5)


def test_a_near_end_voice_is_not_taken_for_echo_left(summary):
    near = np.r_[np.zeros(6 * RATE), speech(5, seed=2), np.zeros(5 * RATE)]
    result = summary(MIC + near, FAR)
    assert (result["warnings"], result["stretches"], result["near_end_active"]) == ([], [], True)
    assert result["erle_db"] > 25


@pytest.mark.parametrize("flags", ["", "--causal"])
def test_a_far_file_that_ends_early_is_reported_and_lowers_the_figure(summary, cli, flags):
    result = summary(MIC, FAR[: 4 * RATE], flags)
    [stretch] = result["stretches"]
    assert stretch["cause"] == "reference_missing"
    assert (stretch["start_s"], stretch["stop_s"]) == pytest.approx((4, 16), abs=0.3)
    assert result["erle_db"] == pytest.approx(ratio_db(MIC, load("o.wav")), abs=0.3)
    assert "missing" in result["warnings"][-1]
    assert (
        "to 0:16.0  the loudspeaker's signal is missing"
        in cli("cancel mic.wav far.wav -o o.wav")[1]
    )
    cli("cancel . -o out")
    [row] = table("out/summary.csv")
    assert float(row["erle_db"]) < 3
    assert json.loads(row["stretches"])[0]["cause"] == "reference_missing"


@pytest.mark.parametrize(("count", "cause"), [(2, "reference_missing"), (5, "silence_omitted")])
def test_a_voice_in_a_gap_lowers_the_figure_unless_the_track_omits_silences(summary, count, cause):
    pause = np.zeros(3 * RATE, np.float32)
    bursts = [np.r_[speech(3, seed=k), pause[: RATE // 3]] for k in range(count)]
    played = np.concatenate([part for burst in bursts for part in (pause, burst)][1:])
    near = np.zeros_like(played)
    near[round(3.6 * RATE) :][: round(2.5 * RATE)] = speech(2.5, seed=9)
    mic = echo(played, room()) + near + noise(len(played) / RATE, -75)
    result = summary(mic, np.concatenate(bursts))
    assert [stretch["cause"] for stretch in result["stretches"]] == [cause]
    assert (result["erle_db"] > 25) == (not result["warnings"]) == (cause == "silence_omitted")


def test_all_echo_around_a_cut_in_a_silence_is_listed(summary):
    second = np.zeros(RATE, np.float32)
    played = np.r_[FAR[: 6 * RATE], second, speech(3, seed=4), second, FAR[6 * RATE :]]
    far = np.r_[played[: round(6.9 * RATE)], played[round(10.1 * RATE) :]]
    [stretch] = summary(echo(played, room()) + noise(21, -75), far)["stretches"]
    left_s = np.flatnonzero(load("o.wav").reshape(-1, RATE // 10).std(axis=1) > 10**-2.5) / 10
    assert left_s[-1] - left_s[0] > 2
    assert (stretch["start_s"], stretch["stop_s"]) == pytest.approx(left_s[[0, -1]], abs=0.25)


def test_echo_that_was_left_is_found_in_the_output(summary):
    late = echo(FAR, room(700))[8 * RATE :]
    result = summary(np.r_[MIC[: 8 * RATE], late], FAR, "--causal --max-delay-ms 100 --no-suppress")
    assert result["stretches"][-1]["start_s"] == pytest.approx(8.5, abs=1.5)
    assert result["echo_left_s"] > 5
    assert result["erle_db"] < 5
    assert "Echo was left" in result["warnings"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--causal"])
@pytest.mark.parametrize(("start_s", "stop_s"), [(6, 16), (0, 9)])
def test_a_reference_that_is_wrong_for_a_while_is_reported_and_lowers_the_figure(
    summary, flags, start_s, stop_s
):
    far, wrong = FAR.copy(), slice(start_s * RATE, stop_s * RATE)
    far[wrong] = speech(16, seed=5)[wrong]
    result = summary(MIC, far, flags)
    assert result["erle_db"] < ratio_db(MIC, load("o.wav")) + 1.5
    assert "does not match" in " ".join(result["warnings"])
    [stretch] = (s for s in result["stretches"] if s["cause"] == "reference_unmatched")
    assert (stretch["start_s"], stretch["stop_s"]) == pytest.approx((start_s, stop_s), abs=2.5)


def test_a_faint_echo_under_a_voice_is_not_taken_for_a_wrong_reference():
    """The canceller has never converged, so only the audio can tell."""
    canceller, meter = aec.EchoCanceller(RATE), RowMeter(RATE)
    summariser, stats = Summariser(canceller, 1000, lined_up=True), canceller.stats
    mic = speech(16, seed=2) + speech(16, seed=3) + 0.4 * MIC
    for mic_row, far_row in zip(*(x.reshape(160, -1, 1) for x in (mic, FAR)), strict=True):
        signals = Signals(mic_row, far_row, mic_row)
        summariser.add(signals, meter.measure(*signals, stats), stats)
    assert "reference_unmatched" not in [s.cause for s in summariser.summary().stretches]


@pytest.mark.slow
def test_a_conversation_that_moves_to_a_headset_gets_no_warning(summary):
    far_speaks = np.arange(16 * RATE) // (2 * RATE) % 2 == 0
    near = speech(16, seed=2) * ~far_speaks + noise(16, -75)
    result = summary(np.r_[MIC[: 6 * RATE], near], np.r_[FAR[: 6 * RATE], FAR * far_speaks])
    assert (result["warnings"], result["erle_db"] > 20) == ([], True)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--causal"])
def test_a_hole_in_a_containers_far_track_is_reported(cli, flags):
    save("mic.wav", MIC)
    save("far.wav", FAR)
    hole = "-filter:a:1 \"aselect='not(between(t,6,10))'\""
    ffmpeg(f"-i mic.wav -i far.wav -map 0 -map 1 {hole} -c:a pcm_f32le both.mkv")
    result = json.loads(cli(f"cancel both.mkv -o o.wav --json {flags}")[1])
    [stretch] = (s for s in result["stretches"] if s["cause"] == "reference_missing")
    assert (stretch["start_s"], stretch["stop_s"]) == pytest.approx((6, 10), abs=0.5)
    assert result["erle_db"] < ratio_db(MIC, load("o.wav")) + 1
    assert "missing" in result["warnings"][0]


def test_a_second_microphone_that_keeps_its_echo_is_reported_and_lowers_the_figure(summary):
    mics = np.c_[MIC, echo(FAR, room(700))][: 8 * RATE]
    result = summary(mics, FAR, "--causal --max-delay-ms 100 --no-suppress")
    assert result["erle_db"] == pytest.approx(ratio_db(mics, load("o.wav")), abs=1)
    assert "Echo was left" in result["warnings"][-1]


def test_a_figure_from_a_small_part_of_the_playback_says_so(summary, cli):
    result = summary(MIC + np.r_[np.zeros(5 * RATE), speech(11, seed=2)], FAR, "--causal")
    assert result["far_active_s"] > 13 > 8 > result["measured_s"] > 3
    assert "s of playback" in cli("cancel mic.wav far.wav -o o.wav --causal")[1]


def test_a_fault_that_is_over_is_still_reported(summary):
    mic = np.r_[np.clip(30 * MIC[: 2 * RATE], -1, 1), MIC[2 * RATE :], MIC]
    assert "clipping" in summary(mic, np.r_[FAR, FAR])["warnings"][0]


def test_no_echo_gets_no_figure(summary, cli):
    result = summary(speech(16, seed=2) + noise(16, -75), FAR)
    assert (result["echo_found"], result["erle_db"], result["delay_ms"]) == (False, None, None)
    output = cli("cancel mic.wav far.wav -o o.wav")[1]
    assert "no echo" in output
    assert "dB" not in output


@pytest.mark.slow
def test_the_plot_marks_the_stretches_and_shows_a_quiet_mic(summary, drawn):
    panels, _ = drawn
    summary(MIC / 1000 + 0.05, FAR[: 4 * RATE], "--plot p.png")
    assert not any("NMSD" in title for title in panels())
    [erle] = (panel for title, panel in panels().items() if "ERLE" in title)
    assert "no reference" in [text.get_text() for text in erle.get_legend().get_texts()]
    spectrum = panels()["Microphone"].images[0]
    assert np.mean(spectrum.get_array() > spectrum.get_clim()[0]) > 0.5


@pytest.mark.filterwarnings("error")
def test_a_title_has_no_empty_boxes(tmp_path):
    figures.set_title(figure := Figure(), "встреча の $x$ \U0010fffd \udcff")
    figures.save_figure(figure, tmp_path / "p.png")
    assert figure.get_suptitle() == "встреча の $x$ <U+10FFFD> <U+DCFF>"


@pytest.mark.parametrize("kind", ["png", "jpeg", "webp", "tiff", "bmp", "eps", "svg", "pdf"])
def test_a_plot_has_the_format_that_its_name_says(tmp_path, kind):
    figures.save_figure(Figure(), path := Path(tmp_path, f"p.{kind.upper()}"))
    if kind in ("svg", "pdf"):
        assert kind.encode() in path.read_bytes()[:200].lower()
    else:
        with Image.open(path) as image:
            assert image.format.lower() == kind
