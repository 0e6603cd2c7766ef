"""The forms of audio and the options that `EchoCanceller` takes, and what it reports."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

import aec
from tests.doc_examples import example
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech

FAR = speech(1)
MIC = echo(FAR, room())


def as_int16(signal):
    return np.rint(signal * 32768).astype(np.int16)


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s.astype(np.float64),
        lambda s: s.astype(">f4"),
        lambda s: s[:, None],
        lambda s: np.c_[s, s][:, 0],
        lambda s: np.frombuffer(s.tobytes(), np.float32),
    ],
    ids=["float64", "big-endian", "column", "strided", "read-only"],
)
def test_the_output_has_the_form_of_the_mic_and_inputs_are_unchanged(form):
    mic, far = form(MIC), form(FAR)
    out = aec.EchoCanceller(RATE).process(mic, far)
    assert (out.dtype, out.shape) == (mic.dtype, mic.shape)
    np.testing.assert_array_equal(out.ravel(), aec.EchoCanceller(RATE).process(MIC, FAR))
    np.testing.assert_array_equal([mic.ravel(), far.ravel()], [MIC, FAR])


def test_int16_and_bytes_agree_with_float():
    mic, far = as_int16(MIC), as_int16(FAR)
    expected = as_int16(aec.EchoCanceller(RATE).process(mic / 32768, far / 32768))
    np.testing.assert_array_equal(aec.EchoCanceller(RATE).process(mic, far), expected, strict=True)
    assert aec.EchoCanceller(RATE).process(mic.tobytes(), far.tobytes()) == expected.tobytes()


def test_int16_saturates_and_never_wraps():
    step = np.repeat(np.int16([-32768, 32767]), RATE)
    out = run(aec.EchoCanceller(RATE, suppress=False), step, 0 * step)
    assert np.all(out[RATE : RATE + 100] == 32767)


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("suppress", [True, False])
@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_latency_is_as_stated(engine, suppress, rate):
    canceller = aec.EchoCanceller(rate, engine=engine, suppress=suppress)
    click = 0.5 * (np.arange(4000) == 1234)
    assert canceller.process(click, 0 * click).argmax() == 1234 + canceller.latency


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample_rate", 7999),
        ("sample_rate", 16000.5),
        ("sample_rate", "16000"),
        ("tail_ms", 0),
        ("tail_ms", float("nan")),
        ("tail_ms", 1e9),
        ("max_delay_ms", -1),
        ("engine", "fast"),
        ("suppress", "no"),
        ("strength", 1.5),
        ("far_channels", True),
        ("far_channels", 9),
        ("gamma", 0),
        ("epsilon", -1),
    ],
)
def test_a_wrong_option_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        aec.EchoCanceller(**{"sample_rate": RATE, name: value})


def test_stats_are_frozen_and_invent_nothing():
    canceller = aec.EchoCanceller(RATE)
    canceller.process(MIC, 0 * FAR)
    stats = canceller.stats
    assert (stats.erle_db, stats.linear_erle_db, stats.delay_ms, stats.drift_ppm) == (None,) * 4
    assert not stats.converged
    with pytest.raises(dataclasses.FrozenInstanceError):
        stats.converged = True


def test_reported_erle_is_the_measured_one():
    far = speech(20)
    mic = echo(far, room()) + noise(20, -60)
    for suppress, field in [(True, "erle_db"), (False, "linear_erle_db")]:
        canceller = aec.EchoCanceller(RATE, suppress=suppress)
        measured_db = ratio_db(mic, run(canceller, mic, far), 16)
        assert getattr(canceller.stats, field) == pytest.approx(measured_db, abs=2)


def test_the_readme_example():
    names = {"frames": zip(np.split(MIC, 100), np.split(FAR, 100), strict=True)}
    exec(example("../README.md", "EchoCanceller"), names)
    assert ratio_db(MIC[-160:], names["clean"]) > 10


def test_help_loads_nothing_heavy():
    code = "import sys, aec.cli.main; print({'numba', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
