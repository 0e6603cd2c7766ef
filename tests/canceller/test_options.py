"""Options: their checks, their attributes, and the places that must list each one."""

import dataclasses
import inspect
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import aec
from aec.settings import Settings
from tests.signals import RATE, at_level, echo, noise, ratio_db, room, speech

NAMES = [option.name for option in dataclasses.fields(Settings)]
UNUSUAL = {
    "sample_rate": 8000,
    "tail_ms": 40,
    "max_delay_ms": 70,
    "engine": "sample",
    "strength": 0.2,
    "far_channels": 2,
    "mic_channels": 3,
    "gamma": 5,
    "epsilon": 0.5,
    "denoise": True,
    "agc": True,
    "low_latency": True,
}
ADJUSTABLE = {"strength": 1.0, "denoise": True}
API_PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")


def test_the_signature_has_the_options_and_defaults_of_settings():
    ours, declared = (inspect.signature(c).parameters for c in (aec.EchoCanceller, Settings))
    assert {n: (p.kind, p.default) for n, p in ours.items()} == {
        n: (p.kind, p.default) for n, p in declared.items()
    }


@pytest.mark.parametrize("name", NAMES)
def test_every_option_is_an_attribute_and_is_documented(name):
    assert getattr(aec.EchoCanceller(RATE), name) == getattr(Settings(RATE), name)
    assert f"  {name}: " in aec.EchoCanceller.__doc__
    assert f"\n| `{name}` |" in API_PAGE


@pytest.mark.parametrize("options", [UNUSUAL, {"sample_rate": RATE, "suppress": False}])
def test_options_can_be_read_after_a_load_and_from_a_pickle(options, tmp_path):
    made = aec.EchoCanceller(**options)
    made.save(tmp_path / "state")
    loaded = aec.EchoCanceller.load(tmp_path / "state")
    for canceller in (made, loaded, pickle.loads(pickle.dumps(made))):
        assert {name: getattr(canceller, name) for name in options} == options


@pytest.mark.parametrize("name", sorted(set(NAMES) - {*ADJUSTABLE, "agc"}))
def test_assigning_to_a_fixed_option_raises(name):
    canceller = aec.EchoCanceller(RATE)
    with pytest.raises(AttributeError, match=f"^{name} is fixed"):
        setattr(canceller, name, UNUSUAL.get(name, False))
    assert getattr(canceller, name) == getattr(Settings(RATE), name)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(("name", "value"), ADJUSTABLE.items())
def test_an_option_assigned_in_mid_stream_takes_effect_and_is_kept(name, value, loaded, tmp_path):
    far, half = speech(4), 2 * RATE
    mic = echo(np.tanh(20 * far) / 20, room()) + noise(4, -50) + speech(4, -36, seed=1)
    mic = np.c_[mic, mic]
    changed, unchanged = aec.EchoCanceller(RATE), aec.EchoCanceller(RATE)
    if loaded:
        changed.save(tmp_path / "state")
        changed = aec.EchoCanceller.load(tmp_path / "state")
    changed.process(mic[:half], far[:half])
    setattr(changed, name, value)
    changed = pickle.loads(pickle.dumps(changed))
    assert getattr(changed, name) == value
    out = changed.process(mic[half:], far[half:])
    before = unchanged.process(mic, far)[half:]
    wanted = aec.EchoCanceller(RATE, **{name: value}).process(mic, far)[half:]
    assert ratio_db(before - wanted, out - wanted, 1) > 10
    changed.reset()
    np.testing.assert_array_equal(changed.process(mic, far)[half:], wanted)


@pytest.mark.parametrize("low_latency", [False, True])
def test_switching_options_makes_no_click(low_latency):
    """The input has nothing above 1 kHz, so a step in the output would show there."""
    hum = at_level(sosfilt(butter(12, 400, fs=RATE, output="sos"), noise(3)), -30)
    canceller, outs = aec.EchoCanceller(RATE, low_latency=low_latency), []
    for index, chunk in enumerate(np.split(hum, 30)):
        canceller.denoise, canceller.strength = index % 2 == 1, index % 3 / 2
        outs.append(canceller.process(chunk, 0 * chunk))
    assert ratio_db(outs[-2][800:], outs[-1][800:]) > 15
    treble = sosfilt(butter(8, 2000, "high", fs=RATE, output="sos"), np.concatenate(outs))
    assert np.abs(treble[RATE:]).max() < 0.01 * hum.std()


def test_a_wrong_assignment_is_refused_and_changes_nothing():
    canceller = aec.EchoCanceller(RATE, suppress=False)
    for name, value in [("strength", 2), ("strength", "1"), ("denoise", True)]:
        with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
            setattr(canceller, name, value)
    assert (canceller.strength, canceller.denoise) == (0.5, False)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample_rate", 7999),
        ("sample_rate", 16000.5),
        ("sample_rate", "16000"),
        ("sample_rate", None),
        ("tail_ms", 0),
        ("tail_ms", None),
        ("tail_ms", float("nan")),
        ("tail_ms", 1e9),
        ("max_delay_ms", -1),
        ("engine", "fast"),
        ("suppress", "no"),
        ("strength", 1.5),
        ("far_channels", True),
        ("far_channels", 9),
        ("mic_channels", 0),
        ("mic_channels", 33),
        ("gamma", 0),
        ("epsilon", -1),
    ],
)
def test_a_wrong_option_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        aec.EchoCanceller(**{"sample_rate": RATE, name: value})


@pytest.mark.parametrize("command", ["cancel", "live", "mic", "stream"])
def test_help_lists_the_advanced_options_apart(cli, command):
    everyday, advanced = cli(f"{command} --help")[1].split("Advanced options:")
    assert re.findall(r"^  (--[\w-]+)", advanced, re.M) == ["--engine", "--gamma", "--epsilon"]
    assert "--strength" in everyday
    assert "  --gamma" not in everyday


@pytest.mark.parametrize("name", ["strength", "tail_ms", "max_delay_ms", "gamma", "epsilon"])
def test_help_gives_the_range_that_the_canceller_takes(cli, name):
    text = cli("stream --help")[1].split(f"  --{name.replace('_', '-')} ")[1]
    low, high = map(float, re.search(r"\[(\S+)<=x<=(\S+)\]", text).groups())
    for value in (low, high):
        assert getattr(Settings(RATE, **{name: value}), name) == value
    for value in (0.99 * low - 1e-12, 1.01 * high):
        with pytest.raises(ValueError, match=name):
            Settings(RATE, **{name: value})
