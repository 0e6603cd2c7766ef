"""The benchmark's scoring, on cancellers whose results are known."""

import numpy as np
import pytest
import soundfile as sf

from tests.signals import RATE, echo, room, speech
from tools.benchmark.barge_in import measure_barge_in, onsets
from tools.benchmark.cancellers import VARIANTS, Canceller, stream
from tools.benchmark.report import Report, drop_db, erle_db


@pytest.mark.parametrize("takes_int16", [False, True])
def test_a_run_is_lined_up_with_its_mic_and_scored_by_what_it_removed(takes_int16):
    def late_and_halved(rate, stack):
        held = [np.zeros(100)]

        def process(mic, far):
            both = np.r_[held[0], mic / 2]
            held[0] = both[len(mic) :]
            return both[: len(mic)]

        return Canceller(process, 100, takes_int16)

    mic = speech(0.333)
    out = stream(late_and_halved, mic, mic, RATE).out
    np.testing.assert_allclose(out, mic / 2, atol=1e-4)
    assert drop_db(mic, out) == pytest.approx(6.02, abs=0.01)


def test_every_variant_runs_and_differs_from_the_others():
    far = speech(5)
    played = np.tanh(far / 0.1) / 10
    mic = np.clip(echo(played, room(100)) + echo(played, room(60, seed=1)) / 3, -0.08, 0.08)
    outs = {stream(make, mic, far, RATE).out.tobytes() for make in VARIANTS.values()}
    assert len(outs) == len(VARIANTS)


def test_a_muted_clip_cannot_carry_a_mean():
    assert erle_db(speech(1), np.zeros(RATE)) == 60


def test_a_report_gives_means():
    report = Report()
    for value in (1.0, 2.0):
        report.add("aec", {"Far end: echo MOS": value})
    assert "| aec | 1.50 |" in report.markdown()


def test_a_report_gives_confidence_intervals_and_paired_differences():
    report = Report("Canceller", intervals=True)
    for value in (1.0, 2.0, 3.0):
        report.add("aec", {"MOS": value})
        report.add("peer", {"MOS": value - 0.5})
    report.add_difference("aec", "peer")
    header, _, ours, _, difference = report.markdown().splitlines()
    assert header == "| Canceller | MOS |"
    assert ours == "| aec | 2.00 ± 2.48 |"  # t = 4.303 for two degrees of freedom
    assert difference == "| aec minus peer | 0.50 ± 0.00 |"


def test_each_rise_of_the_flag_is_one_onset():
    probabilities = np.repeat([0.0, 1, 0, 1], [10, 30, 60, 30])
    assert onsets(probabilities, 0.5, 2.0).tolist() == [13, 103]


def test_the_barge_in_curve_counts_alarms_on_recordings_of_the_far_end_alone(tmp_path):
    talkers, recordings = tmp_path / "speech", tmp_path / "recordings"
    for folder in (talkers, recordings):
        folder.mkdir()
    for seed in range(2):
        sf.write(talkers / f"{seed}.wav", speech(6, seed=seed), RATE)
    far, voice = speech(4), speech(4, seed=5)
    for name, mic in (("a_farend", 0 * far), ("b_farend", voice), ("c_doubletalk", voice)):
        sf.write(recordings / f"{name}_mic.wav", mic, RATE)
        sf.write(recordings / f"{name}_lpb.wav", 0 * far, RATE)
    header, _, *rows = measure_barge_in(talkers, 1, recordings).markdown().splitlines()
    assert header.endswith("alarm, of 2 |")
    assert {row.split("|")[-2].strip() for row in rows} == {"1"}
