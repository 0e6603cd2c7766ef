"""RLS, affine projection and a user's filter, against their textbook formulas."""

import pickle

import numpy as np
import pytest

from aec import lab
from tests.signals import nmsd_db, speech

TAPS = 6
TRIAL = lab.Scenario(path=lab.decaying_path(TAPS), samples=200, source=0.9).simulate()


class Lms(lab.SampleFilter):
    def adapt(self, x, error):
        self.weights += self.mu * error * x


def delay_lines(x, taps):
    return np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(taps - 1), x], taps)[:, ::-1]


def in_uneven_blocks(adaptive):
    blocks = zip(*(np.split(signal, [0, 1, 3, 77]) for signal in TRIAL[:2]), strict=True)
    return np.concatenate([adaptive.update(x, d) for x, d in blocks])


@pytest.mark.parametrize("taps", [1, TAPS])
@pytest.mark.parametrize("forgetting", [0.95, 1])
def test_rls_is_the_textbook_recursion(taps, forgetting):
    w, inverse, errors = np.zeros(taps), np.diag(forgetting ** np.arange(taps) / 0.3), []
    for line, desired in zip(delay_lines(TRIAL.x, taps), TRIAL.d, strict=True):
        gain = inverse @ line / (forgetting + line @ inverse @ line)
        errors.append(desired - w @ line)
        w, inverse = w + gain * errors[-1], (inverse - np.outer(gain, line @ inverse)) / forgetting
    rls = lab.RLS(taps, forgetting=forgetting, delta=0.3)
    np.testing.assert_allclose(in_uneven_blocks(rls), errors, atol=1e-9)
    np.testing.assert_allclose(rls.weights, w, atol=1e-9)


@pytest.mark.parametrize(("taps", "order"), [(1, 1), (TAPS, 1), (TAPS, 3), (2, 4)])
def test_apa_follows_its_formula(taps, order):
    lines = np.pad(delay_lines(TRIAL.x, taps), [(order - 1, 0), (0, 0)])
    w, desired, errors = np.zeros(taps), np.r_[np.zeros(order - 1), TRIAL.d], []
    for n in range(len(TRIAL.d)):
        rows, delta = lines[n : n + order], 0.05 * taps * np.mean(TRIAL.x[: n + 1] ** 2)
        error = desired[n : n + order] - rows @ w
        w = w + 0.4 * rows.T @ np.linalg.solve(rows @ rows.T + delta * np.eye(order), error)
        errors.append(error[-1])
    apa = lab.APA(taps, order=order, mu=0.4, regularisation=0.05)
    np.testing.assert_allclose(in_uneven_blocks(apa), errors, atol=1e-9)
    np.testing.assert_allclose(apa.weights, w, atol=1e-9)


def test_a_filter_in_plain_python_equals_the_compiled_one():
    own, compiled = Lms(TAPS, mu=0.02), lab.LMS(TAPS, mu=0.02)
    np.testing.assert_allclose(in_uneven_blocks(own), in_uneven_blocks(compiled), atol=1e-12)
    np.testing.assert_allclose(own.weights, compiled.weights, atol=1e-12)


@pytest.mark.parametrize("kind", [lab.RLS, lab.APA])
def test_the_defaults_learn_from_speech_and_survive_long_silences(kind):
    path, silence = lab.decaying_path(32), np.zeros(3_000_000 if kind is lab.RLS else 8000)
    x = np.r_[silence, speech(1, dbfs=0, rate=8000), silence[:8000], speech(2, dbfs=0, rate=8000)]
    adaptive = kind(32)
    assert np.isfinite(adaptive.update(x, np.convolve(x, path)[: len(x)])).all()
    assert nmsd_db(adaptive.weights, path) < -20


@pytest.mark.parametrize("kind", [lab.RLS, lab.APA])
def test_assigned_weights_are_the_start_and_a_pickle_carries_on(kind):
    path, adaptive = lab.decaying_path(TAPS), kind(TAPS)
    adaptive.weights = path
    first = adaptive.update(TRIAL.clean_x[:50], TRIAL.clean_d[:50])
    adaptive = pickle.loads(pickle.dumps(adaptive))
    second = adaptive.update(TRIAL.clean_x[50:], TRIAL.clean_d[50:])
    np.testing.assert_allclose(np.r_[first, second], 0, atol=1e-9)
    np.testing.assert_allclose(adaptive.weights, path, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lab.RLS(0), "taps"),
        (lambda: lab.RLS(4, forgetting=1.1), "forgetting"),
        (lambda: lab.RLS(4096, forgetting=0.5), "forgetting"),
        (lambda: lab.RLS(4, delta=0), "delta"),
        (lambda: lab.APA(4, order=0), "order"),
        (lambda: lab.APA(4, mu=-1), "mu"),
        (lambda: lab.APA(4).update([1, 2], [1]), "same length"),
        (lambda: Lms(4).update([np.nan], [1]), "finite"),
    ],
)
def test_a_wrong_argument_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
