"""`compare` with any filter, with its default arguments, and on recordings."""

import math
import pickle

import numpy as np
import pytest
import soundfile

import aec
from aec import lab
from tests.signals import echo, noise, ratio_db, room, speech

RATE = 8000
QUIET = lab.Noise(variance=0)
FAR = speech(6, rate=RATE)
PATH = room(delay_ms=120, decay_ms=20, rate=RATE)
MIC = echo(FAR, PATH) + noise(6, -70, rate=RATE)


class OwnRls:
    """As libraries write it, with its forgetting factor named `mu`."""

    def __init__(self, taps, mu=1.0):
        self.mu, self.inverse = mu, 10 * np.eye(taps)
        self.weights, self.line = np.zeros(taps), np.zeros(taps)

    def update(self, x, d):
        errors = []
        for sample, desired in zip(x, d, strict=True):
            self.line = np.r_[sample, self.line[:-1]]
            gain = self.inverse @ self.line / (self.mu + self.line @ self.inverse @ self.line)
            errors.append(desired - self.weights @ self.line)
            self.weights = self.weights + gain * errors[-1]
            self.inverse = (self.inverse - np.outer(gain, self.line @ self.inverse)) / self.mu
        return errors


class SampleLms(lab.SampleFilter):
    def adapt(self, x, error):
        self.weights += self.mu * error * x


@pytest.mark.filterwarnings("error")
def test_a_users_rls_runs_as_it_is_and_equals_ours():
    scenario = lab.Scenario(samples=120, input_noise=QUIET, output_noise=QUIET)
    filters = [OwnRls(9), lab.RLS(9, forgetting=1), lab.NLMS(9)]
    curves = lab.compare(scenario, filters, runs=3)
    assert curves.match == (-5, 200)
    assert math.isnan(curves["OwnRls"].mu)
    np.testing.assert_allclose(curves["OwnRls"].nmsd_db, curves["RLS"].nmsd_db, atol=1e-6)
    np.testing.assert_allclose(curves["OwnRls"].erle_db, curves["RLS"].erle_db, atol=1e-6)
    assert curves["RLS"].final_db < -50


def test_a_sample_filter_gets_the_step_and_the_curves_of_its_compiled_twin():
    own, ours = lab.compare(lab.Scenario(samples=100), [SampleLms(9), lab.LMS(9)], runs=2).values()
    assert own.mu == pytest.approx(ours.mu)
    np.testing.assert_allclose([own.nmsd_db, own.erle_db], [ours.nmsd_db, ours.erle_db], atol=1e-6)


@pytest.mark.parametrize("kind", [lab.NLMS, lab.APA, lab.RLS, SampleLms])
@pytest.mark.parametrize("taps", [4, 12])
def test_a_filter_may_be_shorter_or_longer_than_the_path(kind, taps):
    scenario = lab.Scenario(samples=1500, input_noise=QUIET, output_noise=lab.Noise(variance=1e-4))
    [curve] = lab.compare(scenario, [kind(taps)], runs=2).values()
    assert curve.nmsd_db[0] == pytest.approx(0)
    if taps > scenario.taps:
        assert curve.final_db < -25
    else:
        unmodelled_db = 10 * np.log10(np.sum(scenario.path[taps:] ** 2))
        assert curve.final_db == pytest.approx(unmodelled_db + 0.3, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_speech_with_512_taps_gives_every_curve():
    source = speech(5, dbfs=0, rate=RATE)
    scenario = lab.Scenario(source=source, samples=len(source), path=lab.decaying_path(512))
    curves = lab.compare(scenario, [aec.TACLDM(512), lab.NLMS(512)], runs=2)
    level_db, updates = curves.match
    assert -5 <= level_db < 0 and updates > 512
    for curve in curves.values():
        assert np.interp(updates, curve.updates, curve.nmsd_db) == pytest.approx(level_db, abs=0.1)
    assert list(curves) == ["TACLDM", "NLMS"]


def test_a_filter_that_learns_nothing_keeps_its_step_with_a_warning():
    scenario = lab.Scenario(path=np.eye(9)[8], samples=300)
    with pytest.warns(UserWarning, match="LMS keeps its own step"):
        assert lab.compare(scenario, [lab.LMS(2, mu=0.004)], runs=5)["LMS"].mu == 0.004


def test_the_default_runs_are_1000_unless_the_work_is_long(monkeypatch):
    assert lab.compare(lab.Scenario(samples=20), [lab.LMS(9)], match=None).runs == 1000
    monkeypatch.setattr("aec.lab.comparison._BUDGET_PER_FILTER", 1e4)
    assert 1 < lab.compare(lab.Scenario(samples=20), [lab.LMS(9)], match=None).runs < 20


def test_erle_counts_the_echo_alone():
    scenario = lab.Scenario(input_noise=QUIET, output_noise=lab.Noise(variance=1))
    curve = lab.compare(scenario, [lab.LMS(9)], runs=40, match=None)["LMS"]
    assert curve.final_erle_db == pytest.approx(-curve.final_db, abs=0.5)  # as the input is white
    assert curve.erle_db[0] == pytest.approx(0)


def test_a_recording_is_lined_up_and_has_erle_but_no_nmsd(tmp_path):
    soundfile.write(tmp_path / "mic.wav", MIC, RATE)
    soundfile.write(tmp_path / "far.flac", np.repeat(FAR[:-100, None], 2, axis=1), RATE)
    recording = lab.Recording(tmp_path / "mic.wav", str(tmp_path / "far.flac"))
    assert recording.delay_ms == pytest.approx(116, abs=0.5)
    curves = lab.compare(recording, [lab.APA(200), lab.LMS(200, mu=50), aec.EchoCanceller(RATE)])
    assert all(math.isnan(curve.final_db) for curve in curves.values())
    assert curves["LMS"].erle_between(RATE, 5 * RATE) > 5  # a stable step was found
    assert curves["EchoCanceller"].erle_between(3 * RATE, 5 * RATE) > 25

    apa = lab.APA(200, mu=curves["APA"].mu)
    errors = apa.update(recording.far, recording.mic)
    measured_db = ratio_db(recording.mic, errors, 3, 5, rate=RATE)
    assert curves["APA"].erle_between(3 * RATE, 5 * RATE) == pytest.approx(measured_db, abs=0.01)
    assert measured_db > 25


@pytest.mark.parametrize("engine", ["block", "sample"])
def test_the_cancellers_filter_is_measured_through_double_talk_at_any_level(engine):
    near = np.r_[np.zeros(4 * RATE), speech(2, dbfs=-20, seed=5, rate=RATE)]
    signals = {"path": 1e4 * PATH, "echo": 1e4 * echo(FAR, PATH)}
    recording = lab.Recording(1e4 * (MIC + near), FAR, RATE, **signals)
    [curve] = lab.compare(recording, [aec.EchoCanceller(RATE, engine=engine, tail_ms=40)]).values()
    assert curve.nmsd_db[0] == pytest.approx(0)
    assert curve.final_db < -10
    assert curve.final_erle_db > 15


def test_the_canceller_joins_a_scenario_and_is_left_as_it_was():
    quiet, canceller = lab.Noise(variance=1e-4), aec.EchoCanceller(RATE, tail_ms=20)
    path = room(delay_ms=15, decay_ms=10, rate=RATE)
    scenario = lab.Scenario(path=path, samples=2 * RATE, input_noise=QUIET, output_noise=quiet)
    assert lab.compare(scenario, [canceller], runs=2)["EchoCanceller"].final_db < -20
    assert not canceller.echo_path().any()


@pytest.mark.slow
def test_curves_print_plot_and_pickle(tmp_path, monkeypatch):
    from matplotlib import pyplot

    filters = {r"_$\wrong$": lab.LMS(9), "diverged": lab.LMS(9, mu=5), "RLS": lab.RLS(9)}
    curves = pickle.loads(pickle.dumps(lab.compare(lab.Scenario(), filters, runs=2, match=None)))
    assert str(curves).splitlines()[-1].split()[:3] == ["RLS", "-", f"{curves['RLS'].final_db:.1f}"]
    figure = curves.figure()
    assert [panel.get_ylabel() for panel in figure.axes] == ["NMSD (dB)", "ERLE (dB)"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(filters)
    curves.plot(tmp_path / "curves.svg")
    assert "<svg" in (tmp_path / "curves.svg").read_text(encoding="utf-8")
    assert curves["RLS"]._repr_png_().startswith(b"\x89PNG")

    shown = []
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    curves.plot()
    pyplot.close("all")
    assert len(shown[0].axes[0].lines) == 3


def recorded():
    return lab.Recording(MIC[:2000], FAR[:2000], RATE, delay_ms=0)


class Silent(SampleLms):
    def update(self, x, d):
        super().update(x, d)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lab.Recording(MIC, FAR), "sample_rate"),
        (lambda: lab.Recording(MIC, 0 * FAR, RATE), "far must not be empty or silent"),
        (lambda: lab.Recording([], FAR, RATE), "mic must not be empty or silent"),
        (lambda: lab.Recording(noise(6, seed=7, rate=RATE), FAR, RATE), "no echo"),
        (lambda: lab.Recording(MIC, FAR, RATE, delay_ms=9000), "delay_ms"),
        (lambda: lab.Recording(MIC, FAR, RATE, echo=MIC[1:]), "echo must be as long"),
        (lambda: lab.compare(recorded(), [lab.LMS(9)], match=(-5, 200)), "match"),
        (lambda: lab.compare(recorded(), [aec.EchoCanceller(16000)]), "8000 Hz"),
        (lambda: lab.compare(recorded(), [aec.EchoCanceller(RATE, far_channels=2)]), "one far"),
        (lambda: lab.compare(recorded(), [Silent(4)]), "must return the errors"),
        (lambda: lab.compare(MIC, [lab.LMS(9)]), "Scenario or a Recording"),
    ],
)
def test_a_wrong_argument_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
