"""The simulator and the comparison of filters."""

import math
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy import stats

import aec
from aec import lab
from tests.doc_examples import example
from tests.signals import speech

QUIET = lab.Noise(variance=0)


def kurtosis_of(shape):
    return math.gamma(5 / shape) * math.gamma(1 / shape) / math.gamma(3 / shape) ** 2


@pytest.mark.parametrize(
    ("shape", "kurtosis"),
    [("gaussian", 3), ("laplacian", 6), ("uniform", 1.8), ("binary", 1)]
    + [(shape, kurtosis_of(shape)) for shape in (0.8, 1.5, 6, 1000)],
)
def test_noise_has_its_variance_and_shape(shape, kurtosis):
    samples = lab.Noise(shape, 0.3).sample(400_000, seed=1)
    assert samples.mean() == pytest.approx(0, abs=0.005)
    assert samples.var() == pytest.approx(0.3, rel=0.02)
    assert stats.kurtosis(samples, fisher=False) == pytest.approx(kurtosis, rel=0.06)


def test_impulses_have_their_rate_and_size():
    samples = lab.Noise(variance=0, impulse_probability=0.05, impulse_variance=9).sample(200_000)
    assert np.mean(samples != 0) == pytest.approx(0.05, rel=0.05)
    assert samples[samples != 0].var() == pytest.approx(9, rel=0.05)


def test_a_trial_is_the_model_and_follows_its_seed():
    second = lab.decaying_path(9, seed=3)
    noises = {"input_noise": lab.Noise("binary", 0.04), "output_noise": lab.Noise("binary", 0.25)}
    scenario = lab.Scenario(samples=100, changes={60: second}, **noises)
    x, d, clean_x, clean_d = scenario.simulate(seed=5)
    np.testing.assert_allclose(clean_d[:60], np.convolve(clean_x, scenario.path)[:60])
    np.testing.assert_allclose(clean_d[60:], np.convolve(clean_x, second)[60:100])
    np.testing.assert_allclose([abs(x - clean_x), abs(d - clean_d)], [[0.2] * 100, [0.5] * 100])
    assert scenario.epsilon == 6.25
    np.testing.assert_array_equal(scenario.simulate(seed=5).d, d)
    assert not np.array_equal(scenario.simulate(seed=6).d, d)


def test_sources():
    coloured = lab.Scenario(source=0.8, samples=200_000).simulate().clean_x
    assert coloured.var() == pytest.approx(1, rel=0.03)
    assert np.mean(coloured[1:] * coloured[:-1]) == pytest.approx(0.8, rel=0.03)
    voice = speech(0.1)
    recorded = lab.Scenario(source=voice, samples=2 * len(voice)).simulate().clean_x
    np.testing.assert_array_equal(recorded, np.tile(voice, 2))


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    curves = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        curves.append(lab.compare(lab.Scenario(), [aec.TACLDM(9), lab.TLMM(9)], runs=170, seed=4))
    for name, curve in curves[0].items():
        assert curve.mu == curves[1][name].mu
        np.testing.assert_array_equal(curve.nmsd_db, curves[1][name].nmsd_db)


@pytest.mark.parametrize("level", [1e-3, 1, 3e4])
def test_matched_filters_start_alike_at_any_signal_level(level):
    source = level * np.random.default_rng(0).standard_normal(400)
    scenario = lab.Scenario(source=source, samples=400, input_noise=QUIET, output_noise=QUIET)
    for curve in lab.compare(scenario, [lab.LMS(9), lab.NLMS(9)], runs=1, match=(-8, 100)).values():
        assert curve.nmsd_db[100] == pytest.approx(-8, abs=0.05)


def test_a_filter_that_cannot_be_matched_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="LMS is left out"):
        assert lab.compare(lab.Scenario(), [lab.LMS(9)], runs=5, match=(-60, 50)) == {}


def test_divergence_reads_as_infinite():
    [curve] = lab.compare(lab.Scenario(), [lab.LMS(9, mu=5)], runs=2, match=None).values()
    assert curve.final_db == math.inf
    assert curve.updates_to(-10) is None


class OwnLms:
    def __init__(self, taps, mu):
        self.mu, self.weights, self.line = mu, np.zeros(taps), np.zeros(taps)

    def update(self, x, d):
        for sample, desired in zip(x, d, strict=True):
            self.line = np.r_[sample, self.line[:-1]]
            self.weights += self.mu * (desired - self.weights @ self.line) * self.line


def test_a_users_own_filter_gets_the_same_runs():
    scenario = lab.Scenario(samples=150, changes={70: lab.decaying_path(9)})
    curves = lab.compare(scenario, [OwnLms(9, 1), lab.LMS(9)], runs=2, match=(-3, 30))
    np.testing.assert_allclose(curves["OwnLms"].nmsd_db, curves["LMS"].nmsd_db, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lab.Noise("pink"), "shape"),
        (lambda: lab.Noise(0), "shape"),
        (lambda: lab.Noise(variance=-1), "variance"),
        (lambda: lab.Noise(impulse_probability=2), "impulse_probability"),
        (lambda: lab.Scenario(source=1), "source"),
        (lambda: lab.Scenario(path=[]), "path"),
        (lambda: lab.Scenario(output_noise=0.1), "output_noise"),
        (lambda: lab.Scenario(changes={5: [1, 2]}), "changes"),
        (lambda: lab.Scenario(input_noise=QUIET).epsilon, "input_noise"),
        (lambda: lab.compare(lab.Scenario(), [lab.LMS]), "objects"),
        (lambda: lab.compare(lab.Scenario(), [lab.LMS(9), lab.LMS(9)]), "dict"),
        (lambda: lab.compare(lab.Scenario(), [lab.LMS(9)], runs=0), "runs"),
        (lambda: lab.compare(lab.Scenario(), [lab.LMS(9)], match=(5, 200)), "match"),
    ],
)
def test_a_wrong_argument_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
def test_the_documented_simulation_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(example("lab.md", "lab.Scenario"), names := {})
    assert names["curves"]["TACLDM"].final_db < names["curves"]["NLMS"].final_db - 5
    assert (tmp_path / "curves.png").exists()


@pytest.mark.slow
def test_the_documented_recording_runs(monkeypatch, capsys):
    monkeypatch.chdir(Path(__file__).parents[2])
    exec(example("lab.md", "lab.Recording"), {})
    erle_db = dict(line.split() for line in capsys.readouterr().out.splitlines())
    assert float(erle_db["EchoCanceller"]) > 20
    assert float(erle_db["APA"]) > 10
