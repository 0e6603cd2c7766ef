"""`stats` never looks better than the audio."""

import dataclasses
import pickle

import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech, talker


def stream(canceller, mic, far):
    """The output, and the stats after each 100 ms."""
    outs, history = [], []
    for start in range(0, len(mic), RATE // 10):
        outs.append(canceller.process(*(s[start : start + RATE // 10] for s in (mic, far))))
        history.append(canceller.stats)
    return np.concatenate(outs), history


def test_stats_are_frozen_and_invent_nothing():
    canceller = aec.EchoCanceller(RATE)
    canceller.process(speech(1), 0 * speech(1))
    stats = canceller.stats
    assert (stats.erle_db, stats.linear_erle_db, stats.delay_ms, stats.drift_ppm) == (None,) * 4
    assert stats.converged is False
    with pytest.raises(dataclasses.FrozenInstanceError):
        stats.converged = True


def test_stats_are_a_whole_snapshot_of_plain_values():
    canceller, far = aec.EchoCanceller(RATE), speech(3)
    canceller.process(echo(far, room()), far)
    stats = canceller.stats
    copied = dataclasses.replace(stats)
    assert vars(stats) == vars(copied)
    assert {type(value) for value in vars(stats).values()} == {float, bool, tuple}
    canceller.process(far, 0 * far)
    assert stats == copied != canceller.stats


@pytest.mark.parametrize(("suppress", "field"), [(True, "erle_db"), (False, "linear_erle_db")])
def test_reported_erle_is_the_measured_one(suppress, field):
    far, canceller = speech(20), aec.EchoCanceller(RATE, suppress=suppress)
    mic = echo(far, room()) + noise(20, -60)
    measured_db = ratio_db(mic, run(canceller, mic, far), 16)
    assert getattr(canceller.stats, field) == pytest.approx(measured_db, abs=2)


WRONG_REFERENCES = {
    "another call": lambda far: talker("near", len(far) / RATE),
    "another call, quieter": lambda far: 0.2 * talker("near", len(far) / RATE),
    "late": lambda far: np.roll(far, RATE // 2),
    "noise": lambda far: noise(len(far) / RATE),
    "silence": lambda far: 0 * far,
}


@pytest.mark.parametrize("kind", WRONG_REFERENCES)
def test_erle_falls_when_the_reference_turns_wrong(kind):
    played = talker("far", 14)
    mic = echo(played, room()) + noise(14, -70, seed=3)
    far = np.r_[played[: 5 * RATE], WRONG_REFERENCES[kind](played)[5 * RATE :]]
    out, history = stream(aec.EchoCanceller(RATE), mic, far)
    assert history[49].erle_db > 20
    for second in range(9, 14):
        stats = history[10 * second]
        assert (stats.erle_db or 0) < ratio_db(mic, out, second - 3, second) + 3
        assert (stats.linear_erle_db or 0) < 3


def test_converged_ends_with_a_faint_wrong_reference_but_outlasts_a_pause():
    played = speech(16)
    mic, first = echo(played, room()) + noise(16, -70, seed=3), played[: 5 * RATE]
    _, history = stream(aec.EchoCanceller(RATE), mic, np.r_[first, 0.05 * speech(11, seed=7)])
    assert history[49].converged
    assert not any(stats.converged for stats in history[130:])
    paused = np.r_[first, noise(11, -70)]
    assert stream(aec.EchoCanceller(RATE), mic, paused)[1][-1].converged


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("gamma", [0.1, 0.2, 0.5, 3])
def test_converged_means_that_the_filter_removes_echo(gamma, engine):
    far = speech(6)
    mic = echo(far, room()) + noise(6, -70, seed=3)
    canceller = aec.EchoCanceller(RATE, gamma=gamma, engine=engine, suppress=False)
    out, history = stream(canceller, mic, far)
    removed_db = ratio_db(mic, out, 4)
    assert removed_db > 3 or not any(stats.converged for stats in history)
    assert removed_db < 10 or history[-1].converged


def test_a_path_counts_as_converged_only_once_it_has_fitted(tmp_path):
    canceller, far = aec.EchoCanceller(RATE), speech(4)
    mic = echo(far, room())
    canceller.process(mic, far)
    canceller.save(tmp_path / "state")
    assert pickle.loads(pickle.dumps(canceller)).stats.converged
    canceller.expect_delay_jump()
    assert not canceller.stats.converged

    same, moved = (aec.EchoCanceller.load(tmp_path / "state") for _ in range(2))
    assert not same.stats.converged
    assert same.stats.delay_ms == pytest.approx(40, abs=0.2)
    assert stream(same, mic[: RATE // 2], far[: RATE // 2])[1][-1].converged
    _, history = stream(moved, noise(2, -60), far[: 2 * RATE])
    assert not any(stats.converged for stats in history)
