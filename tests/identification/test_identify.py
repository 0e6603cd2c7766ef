"""Echo-path identification, from Python and from the command line."""

import csv
import json
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import chirp

import aec
from aec import lab
from aec.identification.algorithms import ALGORITHMS
from tests import signals
from tests.doc_examples import example
from tests.fake_portaudio import FakePortAudio
from tests.folders import load, save
from tests.signals import echo, nmsd_db

RATE = 8000
PATH = signals.room(40, 100, rate=RATE)


def noise(seconds, dbfs=-26, seed=0):
    return signals.noise(seconds, dbfs, seed, RATE)


def identify(mic, far, **options):
    return lab.identify(mic, far, RATE, **{"tail_ms": 200} | options)


FAR = noise(4)
MIC = echo(FAR, PATH) + noise(4, -66, 1)


@pytest.mark.slow
def test_a_long_room_gets_a_longer_tail_unasked():
    far, path = noise(12), signals.room(40, 1500, rate=RATE, gain=0.5)
    found = lab.identify(echo(far, path) + noise(12, -26 - 6 - 35, 1), far, RATE)
    assert nmsd_db(found.taps, path) < -35


@pytest.mark.parametrize("delay_ms", [0, 40, 950])
def test_white_noise_gives_the_path_to_scale_with_its_figures(delay_ms):
    far, path = noise(12), signals.room(delay_ms, 250, rate=RATE, gain=0.5)
    found = lab.identify(echo(far, path) + noise(12, -26 - 6 - 35, 1), far, RATE)
    assert nmsd_db(found.taps, path) < -45
    assert found.nmsd_curve(path).nmsd_db[[0, -1]] == pytest.approx([0, nmsd_db(found.taps, path)])
    assert found.delay_ms == delay_ms
    assert found.echo_return_loss_db == pytest.approx(6, abs=0.2)
    assert found.decay_ms == pytest.approx(250, rel=0.1)
    assert found.octave_bands[-1].t20_ms == pytest.approx(250, rel=0.15)
    beyond = path[(delay_ms + found.suggested_tail_ms) * RATE // 1000 :]
    assert -48 < signals.ratio_db(beyond, path) < -39
    assert (found.drift_ppm, found.offset_ms, found.cut_off) == (0, 0, False)


@pytest.mark.parametrize("algorithm", ["batch", "TACLDM"])
def test_epsilon_removes_the_bias_that_a_noisy_reference_gives_nlms(algorithm):
    far, hiss, reference_noise = noise(12), noise(12, -64, 1), noise(12, -36, 2)
    pair = echo(far, PATH) + hiss, far + reference_noise
    total = identify(*pair, algorithm=algorithm, epsilon=hiss.var() / reference_noise.var()).taps
    plain = identify(*pair, algorithm="NLMS").taps
    assert nmsd_db(total, PATH) < nmsd_db(plain, PATH) - 5
    assert nmsd_db(plain, PATH) == pytest.approx(20 * np.log10(1 / 11), abs=1)  # converged


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_every_algorithm_works_untuned_at_any_level(algorithm):
    found = identify(0.01 * MIC, 5 * FAR, algorithm=algorithm)
    assert nmsd_db(found.taps, PATH / 500) < -40


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["batch", "TACLDM"])
def test_speech_with_double_talk_and_clicks(algorithm):
    far, near = signals.speech(10, rate=RATE), signals.speech(3, -29, 5, RATE)
    mic = echo(far, PATH) + noise(10, -70, 1) + 0.01
    mic[5 * RATE : 8 * RATE] += near
    mic[::1500] += 0.5
    robust, plain = (identify(mic, far, algorithm=name) for name in (algorithm, "NLMS"))
    assert nmsd_db(robust.taps, PATH) < nmsd_db(plain.taps, PATH) - 6
    assert nmsd_db(robust.taps, PATH) < -20


@pytest.mark.slow
def test_clock_drift_is_allowed_for():
    far = signals.speech(10, rate=RATE)
    found = identify(soxr.resample(echo(far, PATH), 1e6, 1e6 + 200), far)
    assert found.drift_ppm == pytest.approx(200, abs=2)
    assert found.erle_db > 25


def sweep(method):
    tone = 0.2 * chirp(np.arange(4 * RATE) / RATE, 10, 4, 3990, method, phi=-90)
    far = np.pad(tone, (0, RATE))
    return echo(far, PATH) + noise(5, -75, 1), far


@pytest.mark.parametrize("method", ["log", "linear"])
def test_a_sweep_gives_the_path(method):
    found = identify(*sweep(method))
    assert nmsd_db(found.taps, PATH) < -25  # all of the error lies outside the sweep's range
    error = np.fft.rfft(found.taps, RATE) - np.fft.rfft(PATH, RATE)
    assert signals.ratio_db(np.abs(error[100:3500]), np.abs(np.fft.rfft(PATH, RATE))) < -45
    assert not found.underfitted


@pytest.mark.parametrize("seed", [0, 3])
def test_a_slow_sweep_finds_the_delay_of_a_weak_direct_sound(seed):
    tone = 0.2 * chirp(np.arange(10 * RATE) / RATE, 20, 10, 3950, "log", phi=-90)
    far, path = np.pad(tone, (RATE // 2, RATE)), signals.room(30, 400, seed, RATE)
    path[30 * RATE // 1000] *= 0.3
    found = identify(echo(far, path) + noise(11.5, -70), far, tail_ms=300)
    assert found.delay_ms == pytest.approx(30, abs=0.2)


def test_an_adaptive_filter_that_fits_a_sweep_badly_says_so(caplog):
    assert identify(*sweep("log"), algorithm="NLMS").underfitted
    assert "fits much worse" in caplog.text


class PlainNlms:
    def __init__(self, taps, mu=0.5):
        self.weights, self.line, self.mu = np.zeros(taps), np.zeros(taps), mu

    def update(self, x, d):
        errors = []
        for sample, desired in zip(x, d, strict=True):
            self.line[1:], self.line[0] = self.line[:-1], sample
            errors.append(desired - self.weights @ self.line)
            self.weights += self.mu * errors[-1] * self.line / (self.line @ self.line + 1)
        return errors


def test_a_filter_in_plain_python_can_identify():
    found = identify(MIC, FAR, algorithm=PlainNlms)
    curve = found.nmsd_curve(PATH)
    assert curve.nmsd_db[-1] < -35 < curve.nmsd_db[5] < curve.nmsd_db[0]
    assert curve.adapted_s[-1] == 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("make", "words"), [(lambda taps: PlainNlms(taps, mu=50), "diverged"), (np.zeros, "update")]
)
def test_a_faulty_filter_is_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        identify(MIC, FAR, algorithm=make)


def test_signals_at_the_scale_of_int16_give_the_same_path():
    assert nmsd_db(identify(2**15 * MIC, 2**15 * FAR).taps, PATH) < -40


def test_two_loudspeakers_get_a_path_each():
    other, second = noise(4, seed=7), signals.room(45, 100, 3, RATE)
    found = identify(MIC + echo(other, second), np.c_[FAR, other]).taps
    assert max(nmsd_db(found[:, 0], PATH), nmsd_db(found[:, 1], second)) < -30
    same = identify(MIC, np.c_[FAR, FAR, 0 * FAR]).taps
    assert nmsd_db(same.sum(axis=1), PATH) < -30


@pytest.mark.slow
def test_files_started_apart():
    far = signals.speech(12, rate=RATE)
    mic = echo(far, PATH)
    late = identify(np.r_[np.zeros(7 * RATE, np.float32), mic], far)
    assert (late.delay_ms, late.offset_ms) == (7040, 0)
    assert nmsd_db(late.taps[7 * RATE :], PATH) < -20
    early = identify(mic[3 * RATE :], far)
    assert early.delay_ms + early.offset_ms == 40 - 3000
    assert early.erle_db > 30


@pytest.mark.slow
def test_a_long_recording_is_read_where_the_far_end_plays():
    far = np.r_[np.zeros(50 * RATE, np.float32), FAR, np.zeros(20 * RATE, np.float32)]
    found = identify(echo(far, PATH) + noise(74, -70, 1), far, tail_ms=120)
    assert found.duration_s == 30
    assert nmsd_db(found.taps, PATH) < -30


@pytest.mark.parametrize(
    ("mic", "far"), [(MIC, 0 * FAR), (0 * MIC, FAR), (noise(4, seed=9), FAR), (MIC, FAR[:1])]
)
def test_no_echo_gives_no_figures(mic, far):
    found = identify(mic, far)
    assert not found.taps.any()
    assert found.delay_ms is found.echo_return_loss_db is found.suggested_tail_ms is None


def test_absurd_samples_do_not_spoil_the_path():
    mic, far = MIC.copy(), FAR.copy()
    mic[[100, 9000, 20000]] = np.nan, np.inf, 1e30
    far[500] = np.nan
    assert nmsd_db(identify(mic, far).taps, PATH) < -30


@pytest.mark.parametrize("wrong", [{"algorithm": "RLS"}, {"epsilon": 0}, {"tail_ms": 1e6}])
def test_a_wrong_option_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        identify(MIC, FAR, **wrong)


def test_the_documented_example_runs():
    names = {"mic": MIC, "far": FAR, "sample_rate": RATE}
    exec(example("identify.md", "lab.identify"), names)
    assert nmsd_db(names["path"].taps, PATH) < -40


@pytest.fixture
def run(cli):
    save("mic.wav", MIC, RATE)
    save("far.wav", FAR, RATE)
    save("true.wav", PATH, RATE)
    return lambda line: cli(f"identify {line}")


@pytest.mark.slow
def test_command_writes_the_path_curve_plot_and_json(run):
    line = "mic.wav far.wav -o p.wav --true-path true.wav --log c.csv --plot p.png --json"
    status, out, _ = run(f"{line} --algorithm mtc")
    result = json.loads(out)
    assert (status, result["warnings"], result["delay_ms"]) == (0, [], 40)
    assert {field.name for field in fields(aec.Stats)} < set(result)
    assert soundfile.info("p.wav").subtype == "FLOAT"
    assert result["nmsd_db"] == pytest.approx(nmsd_db(load("p.wav"), PATH), abs=0.01)
    *_, last = csv.DictReader(Path("c.csv").read_text().splitlines())
    assert float(last["nmsd_db"]) == pytest.approx(result["nmsd_db"], abs=0.01)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_one_file_may_hold_both(run):
    save("both.flac", np.c_[FAR, MIC], RATE, "PCM_24")
    assert "--tail-ms 64" in run("both.flac --mic-channel 2 -o p.wav --tail-ms 200")[1]
    assert nmsd_db(load("p.wav"), PATH) < -40


@pytest.mark.parametrize(
    ("mic", "words"), [(noise(4, seed=9), "no echo"), (echo(FAR, PATH), "--tail-ms")]
)
def test_command_says_what_is_wrong(run, mic, words):
    save("mic.wav", mic, RATE)
    status, _, errors = run("mic.wav far.wav -o p.wav --tail-ms 20 --plot p.png")
    assert status == 0
    assert words in errors.lower()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-o p.wav", "--probe"),
        ("mic.wav far.wav --probe -o p.wav", "--probe"),
        ("mic.wav far.wav --sweep -o p.wav", "--probe"),
        ("mic.wav far.wav -o far.wav", "same file"),
        ("mic.wav far.wav -o true.wav --true-path true.wav", "same file"),
        ("mic.wav far.wav -o p.flac", ".wav"),
        ("mic.wav far.wav -o no/p.wav", "no folder"),
        ("mic.wav far.wav -o p.wav --log c.csv", "--true-path"),
        ("mic.wav far.wav -o p.wav --epsilon nan", "epsilon"),
        ("true.wav far.wav -o p.wav", "too few"),
    ],
)
def test_command_refuses_in_one_line_and_writes_nothing(run, line, words):
    before = {file: file.read_bytes() for file in Path().iterdir()}
    status, _, errors = run(line)
    assert status != 0
    assert errors.count("\n") == 1
    assert words in errors
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_a_folder_goes_on_past_a_bad_pair_and_skips_what_is_done(run):
    for name, audio in {"=a_mic": MIC, "=a_far": FAR, "b_mic": MIC}.items():
        save(f"calls/{name}.wav", audio, RATE)
    for flag, status in (("", "done"), ("--skip-done", "skipped")):
        assert run(f"calls -o paths --tail-ms 200 {flag}")[0] == 1
        good, bad = csv.DictReader(Path("paths/summary.csv").read_text().splitlines())
        assert (good["mic"], good["status"], bad["status"]) == ("'=a_mic.wav", status, "failed")
        assert float(good["echo_return_loss_db"]) == pytest.approx(3.1, abs=0.2)
    assert nmsd_db(load("paths/=a_path.wav"), PATH) < -40


def test_probe_measures_the_devices(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", FakePortAudio())
    result = json.loads(run("--probe -o p.wav --tail-ms 50 --json")[1])
    assert (result["delay_ms"], result["warnings"]) == (30, [])
    assert nmsd_db(load("p.wav"), np.r_[np.zeros(480), 0.5]) < -40


@pytest.mark.slow
def test_a_sweep_as_the_probe_also_reports_distortion(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", FakePortAudio())
    result = json.loads(run("--probe --sweep -o p.wav --tail-ms 50 --json")[1])
    assert (result["delay_ms"], result["warnings"]) == (30, [])
    assert result["echo_return_loss_db"] == pytest.approx(6, abs=0.1)
    assert [band["centre_hz"] for band in result["distortion"]] == [125, 250, 500, 1000, 2000]
    assert all((band["thd_percent"] or 0) < 0.05 for band in result["distortion"])
