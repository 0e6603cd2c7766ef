"""The events of a real call leave no audible echo, no false barge-in and no wrong figure."""

import itertools

import numpy as np
import pytest
import soxr

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech, talker

STEP = RATE // 50
AUDIBLE_DBFS = -48  # 20 dB under the echo


def silence(seconds):
    return np.zeros(round(seconds * RATE), np.float32)


def switch_at(seconds, first, second):
    return np.r_[first[: round(seconds * RATE)], second[round(seconds * RATE) :]]


def call(mic, far, canceller=None, **options):
    """The output aligned with the mic, and the stats after every 20 ms."""
    canceller, outs, stats = canceller or aec.EchoCanceller(RATE, **options), [], []
    mic = mic + noise(len(mic) / RATE, -65, seed=9)
    for start in range(0, len(mic), STEP):
        outs.append(canceller.process(mic[start : start + STEP], far[start : start + STEP]))
        stats.append(canceller.stats)
    return np.concatenate(outs)[canceller.latency :], stats


def leak_dbfs(out, start_s=0, stop_s=1000):
    """The loudest 200 ms."""
    part = out[round(start_s * RATE) : round(stop_s * RATE)].astype(float)
    powers = np.square(part[: len(part) // STEP * STEP]).reshape(-1, STEP).mean(axis=1)
    return 10 * np.log10(np.convolve(powers, np.ones(10) / 10, "valid").max())


def barges_in(stats):
    return any(s.converged and s.near_end_active for s in stats)


JUMPS_MS = [(360, 60), (700, 20), (150, 140), (60, 400)]


def with_a_jump(old_ms, new_ms, during_a_pause, seed=0):
    """The mic and the far end. The delay changes at 7.9 s, and each seed has other words there."""
    far = np.roll(talker("far", 11), 2700 * seed)
    far[6 * RATE : 8 * RATE] *= not during_a_pause
    return switch_at(7.9, *(echo(far, room(ms, seed=seed)) for ms in (old_ms, new_ms))), far


@pytest.mark.parametrize("during_a_pause", [True, False])
@pytest.mark.parametrize(("old_ms", "new_ms"), JUMPS_MS)
def test_a_change_of_delay_is_neither_heard_nor_taken_for_a_voice(old_ms, new_ms, during_a_pause):
    mic, far = with_a_jump(old_ms, new_ms, during_a_pause)
    out, stats = call(mic, far)
    # For its first 50 ms, sound at a new lag cannot be told from the start of a voice.
    arrival_s = 7.9 + np.argmax(np.abs(mic[round(7.9 * RATE) :]) > 0.01) / RATE
    assert leak_dbfs(out, arrival_s + 0.05) < AUDIBLE_DBFS
    assert not barges_in(stats)
    assert stats[-1].converged
    assert stats[-1].delay_ms == pytest.approx(new_ms, abs=0.2)


@pytest.mark.slow
def test_the_first_moment_after_a_change_of_delay_is_seldom_heard():
    draws = itertools.product(JUMPS_MS, [True, False], range(5))
    leaks = [leak_dbfs(call(*with_a_jump(*ms, pause, seed))[0], 7.9) for ms, pause, seed in draws]
    assert np.percentile(leaks, 75) < AUDIBLE_DBFS
    assert np.percentile(leaks, 90) < AUDIBLE_DBFS + 6
    assert max(leaks) < AUDIBLE_DBFS + 12


@pytest.mark.parametrize("path", [room(360), room(60), room(30, seed=1), room(600, seed=2)])
def test_a_warm_start_is_as_clean_as_a_cold_one(tmp_path, path):
    used, far = aec.EchoCanceller(RATE), talker("far", 4)
    call(echo(speech(6), room(360)), speech(6), used)
    used.save(tmp_path / "state")
    warm, stats = call(echo(far, path), far, aec.EchoCanceller.load(tmp_path / "state"))
    assert leak_dbfs(warm) < max(AUDIBLE_DBFS, leak_dbfs(call(echo(far, path), far)[0]))
    assert not barges_in(stats)


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("absent_s", [0.5, 3, 20])
def test_the_path_is_kept_while_the_echo_is_absent(absent_s, engine):
    far = talker("far", 8 + absent_s)
    heard = echo(far, room())
    heard[6 * RATE :][: round(absent_s * RATE)] = 0
    back_s = 6 + absent_s
    linear, _ = call(heard, far, suppress=False, engine=engine)
    assert ratio_db(heard, linear, back_s + 0.1, back_s + 1) > 20
    assert leak_dbfs(call(heard, far, engine=engine)[0], back_s) < AUDIBLE_DBFS


def test_while_the_echo_is_absent_the_voice_passes_and_no_search_runs():
    far, near = talker("far", 30), switch_at(7, silence(30), talker("near", 30))
    mic, canceller = switch_at(6, echo(far, room()), near), aec.EchoCanceller(RATE)
    _, stats = call(mic[: 12 * RATE], far[: 12 * RATE], canceller)
    assert (stats[-1].converged, stats[-1].delay_ms) == (False, None)
    outputs, tasks = [], []
    for start in range(12 * RATE, 30 * RATE, 160):
        outputs.append(canceller.process(mic[start : start + 160], far[start : start + 160]))
        tasks.append(canceller._channels[0].chain.controller.scalars[0].task)
    out = np.concatenate(outputs)[canceller.latency :]
    assert abs(ratio_db(near[12 * RATE :], out, 0, 17)) < 0.2
    assert np.count_nonzero(tasks) < 5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lead", [0, 1, 2, 8])
def test_no_lead_is_needed_even_if_a_reflection_is_the_strongest_tap(lead, seed):
    far, path = speech(8, seed=seed), room(0, seed=seed)
    path[60 + 20 * seed] = 1.3 * path[0]

    def erle_db(samples):
        heard = echo(far, np.r_[np.zeros(samples), path])
        return ratio_db(heard, call(heard, far, suppress=False)[0], 5, 7.9)

    assert erle_db(lead) > erle_db(640) - 3


def with_sample_slips(heard):
    """A codec that drops or repeats a sample now and then."""
    return heard[np.arange(len(heard)) - np.arange(len(heard)) // (2 * RATE) % 2 * 3]


@pytest.mark.parametrize(
    "event",
    [
        lambda heard: np.r_[np.delete(heard, np.s_[7 * RATE : 7 * RATE + 160]), silence(0.01)],
        lambda heard: switch_at(7, heard / 2, 2 * heard),
        lambda heard: switch_at(7, heard, heard / 10),
        with_sample_slips,
    ],
    ids=["lost input", "volume up", "volume down", "slips"],
)
def test_a_change_in_the_echo_is_not_taken_for_a_voice(event):
    far = talker("far", 11)
    assert not barges_in(call(event(echo(far, room(150))), far)[1])


def test_expect_delay_jump_finds_a_jump_that_is_too_small_to_detect():
    far = speech(8)
    heard = switch_at(6, echo(far, room(100)), echo(far, room(100.0625)))
    erles_db = []
    for told in (False, True):
        canceller = aec.EchoCanceller(RATE, suppress=False)
        call(heard[: 6 * RATE], far[: 6 * RATE], canceller)
        if told:
            canceller.expect_delay_jump()
        out, _ = call(heard[6 * RATE :], far[6 * RATE :], canceller)
        erles_db.append(ratio_db(heard[6 * RATE :], out, 0.2, 0.5))
    assert erles_db[1] > erles_db[0] + 6


def test_a_ring_tone_gives_no_false_delay_and_neither_it_nor_the_first_words_leak():
    time_s = np.arange(2 * RATE) / RATE
    ring = 0.1 * (np.sin(2 * np.pi * 440 * time_s) + np.sin(2 * np.pi * 480 * time_s))
    far = np.r_[ring, silence(3), ring, silence(1), talker("far", 4)].astype(np.float32)
    out, stats = call(echo(far, room(120)), far)
    assert not any(s.converged and s.delay_ms is None for s in stats)
    assert leak_dbfs(out) < AUDIBLE_DBFS
    assert stats[-1].delay_ms == pytest.approx(120, abs=0.2)


@pytest.mark.parametrize("mode", [{}, {"suppress": False}, {"engine": "sample"}], ids=str)
@pytest.mark.parametrize("offset", [-0.05, 0.3])
def test_a_dc_offset_makes_no_thump_at_the_start_nor_around_a_mute(offset, mode):
    mic = noise(2, -70) + np.float32(offset)
    late, muted = np.r_[silence(0.504), mic], np.r_[mic, silence(1), mic]
    for signal, max_fraction in ((mic, 0.01), (late, 0.01), (muted, 0.04)):
        out = aec.EchoCanceller(RATE, **mode).process(signal, 0 * signal)
        assert leak_dbfs(out) < 20 * np.log10(max_fraction * abs(offset))


def test_bass_is_left_alone_when_the_far_end_pauses():
    far = np.r_[talker("far", 6), silence(4)]
    bass = switch_at(6.5, silence(10), 0.05 * np.sin(2 * np.pi * 70 * np.arange(10 * RATE) / RATE))
    assert abs(ratio_db(bass, call(echo(far, room()) + bass, far)[0], 7, 9.9)) < 0.5


def test_a_reference_that_stops_shows_in_the_stats():
    played = talker("far", 12)
    _, stats = call(echo(played, room()), switch_at(6, played, silence(12)))
    assert stats[5 * 50].erle_db > 20
    assert stats[5 * 50].far_silent_s < 0.5
    assert (stats[-1].erle_db, stats[-1].linear_erle_db) == (None, None)
    assert stats[-1].far_silent_s == pytest.approx(6, abs=0.2)


def test_loopback_noise_that_is_never_played_does_not_degrade_the_filter():
    """Some loopbacks hiss in every pause, and some loudspeakers gate that hiss."""
    played = np.concatenate([np.r_[speech(2, seed=seed), silence(1.5)] for seed in range(5)])
    heard, far = echo(played, room()), played + noise(17.5, -60, seed=3)
    out, stats = call(heard, far, suppress=False)
    assert ratio_db(heard, out, 14, 14.5) > 15
    assert all(s.converged for s in stats[5 * 50 :])


def test_erle_recovers_after_the_clocks_drift_while_the_echo_is_absent():
    far = speech(31)
    heard = soxr.resample(echo(far, room(60)), RATE, RATE * 1.0002)[: 30 * RATE]
    heard[12 * RATE : 24 * RATE] = 0
    out = run(aec.EchoCanceller(RATE, suppress=False), heard + noise(30, -70), far[: 30 * RATE])
    assert ratio_db(heard, out, 26) > 20
