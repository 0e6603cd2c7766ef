"""Every option of the canceller has its effect through every entry point.

An option that has no row in `CASES` fails the first test.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import aec
from aec.cli.main import program
from tests import entry_points
from tests.entry_points import COMMANDS, LIBRARY, live, virtual_mic
from tests.signals import echo, noise, ratio_db, room, talker

SECONDS, FAR_SECONDS = 5, 3.5
ECHO_S, PAUSE_S, LAST_S = (2.5, 3.5), (4.5, 5.0), (4.0, 5.0)
EVERYWHERE = (*LIBRARY, *COMMANDS)
FILTER_ALONE = {"suppress": False}


@cache
def scene(name):
    """(mic, far, rate). The far end talks and then pauses; `name` says what else there is."""
    rate = 8000 if name == "8 kHz" else 16000
    speakers = 2 if name == "two speakers" else 1
    played = [talker("far", FAR_SECONDS, rate), talker("near", FAR_SECONDS, rate)][:speakers]
    far = np.pad(np.stack(played, axis=1), [(0, round((SECONDS - FAR_SECONDS) * rate)), (0, 0)])
    sound = np.tanh(far / 0.05) * 0.05 if name == "distortion" else far
    delay_ms = 500 if name == "long delay" else 60
    paths = [room(delay_ms, 150, seed, rate) for seed in range(speakers)]
    mic = sum(echo(sound[:, k], path) for k, path in enumerate(paths))
    mic += noise(SECONDS, -50 if name == "room noise" else -80, 9, rate)
    if name == "clicks":
        mic[rate // 2 : round(2.4 * rate) : 97] += 0.6
    if name == "faint voice":  # on a headset
        mic = 0.08 * talker("near", SECONDS) + noise(SECONDS, -85)
    if name == "two mics":
        return np.stack([mic, echo(far[:, 0], room(90, 150, seed=5))], axis=1), far, rate
    return mic[:, None], far, rate


class Run(NamedTuple):
    mic: np.ndarray
    out: np.ndarray
    rate: int

    def removed_db(self, span_s=ECHO_S, channel=0):
        return ratio_db(self.mic[:, channel], self.out[:, channel], *span_s, rate=self.rate)


class Case(NamedTuple):
    """`effect(changed, usual)` gives dB, which must reach `least_db`.

    `changed` is a run with the options `change`. `usual()` makes one without. Both have `base`.
    """

    scene: str
    change: dict
    effect: Callable
    least_db: float
    base: dict | None = None
    entries: tuple = EVERYWHERE


def less_echo_removed(changed, usual):
    return usual().removed_db() - changed.removed_db()


def less_noise_left(changed, usual):
    return changed.removed_db(PAUSE_S) - usual().removed_db(PAUSE_S)


def voice_raised(changed, usual):
    return usual().removed_db(LAST_S) - changed.removed_db(LAST_S)


def echo_removed(changed, usual):
    return min(changed.removed_db(channel=k) for k in range(changed.mic.shape[1]))


def echo_removed_in_another_way(changed, usual):
    """For an option whose benefit takes longer to show. Without it, runs repeat exactly."""
    assert ratio_db(usual().out, changed.out - usual().out) < 60
    return changed.removed_db()


def but(*entries):
    return tuple(entry for entry in EVERYWHERE if entry not in entries)


CASES = {
    "suppress": Case("distortion", {"suppress": False}, less_echo_removed, 5),
    "strength": Case("distortion", {"strength": 0}, less_echo_removed, 2, {"strength": 1}),
    "denoise": Case("room noise", {"denoise": True}, less_noise_left, 8),
    "agc": Case("faint voice", {"agc": True}, voice_raised, 8),
    "tail_ms": Case("plain", {"tail_ms": 10}, less_echo_removed, 5, FILTER_ALONE),
    # A whole recording is first lined up at any delay, unless it is treated as a stream.
    "max_delay_ms": Case(
        "long delay", {"max_delay_ms": 50}, less_echo_removed, 5, FILTER_ALONE | {"causal": True}
    ),
    "gamma": Case("clicks", {"gamma": 1e9}, less_echo_removed, 2, FILTER_ALONE),
    "engine": Case("plain", {"engine": "sample"}, echo_removed_in_another_way, 10, FILTER_ALONE),
    "epsilon": Case("plain", {"epsilon": 1}, echo_removed_in_another_way, 8, FILTER_ALONE),
    # It has no flag: the commands that gain by it turn it on themselves.
    "low_latency": Case(
        "distortion", {"low_latency": True}, echo_removed_in_another_way, 15, entries=LIBRARY
    ),
    # These three follow from the audio. `mic` always runs at 48 kHz, and devices give one channel.
    "sample_rate": Case("8 kHz", {}, echo_removed, 10, FILTER_ALONE, but(virtual_mic)),
    "far_channels": Case("two speakers", {}, echo_removed, 8, FILTER_ALONE),
    "mic_channels": Case("two mics", {}, echo_removed, 10, FILTER_ALONE, but(live, virtual_mic)),
}


def run(entry, scene_name, options):
    mic, far, rate = scene(scene_name)
    out = entry(mic.copy(), far.copy(), rate, dict(options))
    assert out.shape == mic.shape
    assert np.isfinite(out).all()
    return Run(mic, out, rate)


remembered_run = cache(run)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_option_is_in_the_table():
    assert set(CASES) == set(inspect.signature(aec.EchoCanceller).parameters)


@pytest.mark.parametrize("name", ["cancel", "stream", "live", "mic"])
def test_an_option_that_has_a_flag_is_tested_through_the_commands(name):
    flags = {parameter.name for parameter in program.get_command(None, name).params}
    assert all(entry_points.stream in CASES[option].entries for option in flags & set(CASES))
    assert {"strength", "suppress"} <= flags


@pytest.mark.slow
@pytest.mark.parametrize("entry", EVERYWHERE, ids=lambda entry: entry.__name__)
def test_the_same_options_give_the_same_output(entry):
    first, second = (make(entry, "plain", (("suppress", False),)) for make in (remembered_run, run))
    np.testing.assert_array_equal(first.out, second.out)


@pytest.mark.parametrize(
    ("option", "entry"),
    [
        pytest.param(
            option,
            entry,
            id=f"{option}-{entry.__name__}",
            marks=[]
            if entry in (entry_points.canceller, entry_points.stream)
            else pytest.mark.slow,
        )
        for option, case in CASES.items()
        for entry in case.entries
    ],
)
def test_an_option_has_its_effect(option, entry):
    case = CASES[option]
    base = case.base or {}
    changed = run(entry, case.scene, base | case.change)
    effect_db = case.effect(changed, lambda: remembered_run(entry, case.scene, tuple(base.items())))
    assert effect_db >= case.least_db
