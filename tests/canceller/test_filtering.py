"""The linear filter alone (`suppress=False`): both engines, each sample rate, and the score."""

import numpy as np
import pytest

import aec
from aec.pipeline.chain import switch_off
from tests.signals import RATE, echo, nmsd_db, noise, ratio_db, room, run, speech, talker

ENGINES = ["block", "sample"]


def linear(rate=RATE, **options):
    return aec.EchoCanceller(rate, suppress=False, **options)


@pytest.mark.parametrize("engine", ENGINES)
def test_speech_echo_is_removed_and_its_path_is_learned(engine):
    far, path = speech(10), room()
    mic, canceller = echo(far, path) + noise(10, -75, seed=1), linear(engine=engine)
    assert ratio_db(mic, run(canceller, mic, far), 6) > 28
    assert nmsd_db(canceller.echo_path(), path) < -15
    stats = canceller.stats
    assert stats.converged
    assert stats.delay_ms == pytest.approx(40, abs=0.2)
    assert stats.linear_erle_db > 15
    assert stats.warnings == ()


def test_15_db_is_removed_after_one_second():
    figures = []
    for seed in range(4):
        far = speech(2, seed=seed)
        mic = echo(far, room(seed=seed)) + noise(2, -75, seed=9)
        figures.append(ratio_db(mic, run(linear(), mic, far), 1))
    assert np.mean(figures) > 15


@pytest.mark.parametrize("engine", ENGINES)
def test_unrelated_signals_do_not_converge(engine):
    mic, canceller = speech(8, seed=1), linear(engine=engine)
    assert abs(ratio_db(mic, run(canceller, mic, speech(8, seed=2)), 3)) < 1
    assert not canceller.stats.converged


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 32000, 44100, 48000, 96000])
def test_every_sample_rate(rate):
    far = speech(9, rate=rate)
    mic = echo(far, room(90, 120, rate=rate)) + noise(9, -75, seed=1, rate=rate)
    assert ratio_db(mic, run(linear(rate), mic, far), 6, rate=rate) > 25
    full = aec.EchoCanceller(rate)
    assert ratio_db(mic, run(full, mic, far), 6, rate=rate) > 38
    assert full.latency <= 0.02 * rate


@pytest.mark.parametrize("loudspeakers", [3, 8])
def test_more_than_two_loudspeakers(loudspeakers):
    far = np.stack([noise(6, -32, seed) for seed in range(loudspeakers)], axis=1)
    paths = [room(40 + seed, 30, seed) for seed in range(loudspeakers)]
    mic = sum(map(echo, far.T, paths)) + noise(6, -75, seed=9)
    canceller = linear(far_channels=loudspeakers, tail_ms=50)
    assert ratio_db(mic, run(canceller, mic, far), 5) > 25
    assert max(map(nmsd_db, canceller.echo_path().T, paths)) < -20


def test_the_longest_tail_at_the_longest_delay():
    far = speech(13)
    mic = echo(far, room(4990)) + noise(13, -75, seed=9)
    canceller = linear(tail_ms=2000, max_delay_ms=5000)
    assert ratio_db(mic, run(canceller, mic, far), 11) > 20
    assert canceller.stats.delay_ms == pytest.approx(4990, abs=0.2)


def test_a_tail_of_one_second_covers_a_hall():
    far = noise(12)
    mic = echo(far, room(decay_ms=1500))
    short, long = (ratio_db(mic, run(linear(tail_ms=ms), mic, far), 10) for ms in (256, 1000))
    assert long > max(30, short + 10)


def test_the_sample_engine_has_no_latency():
    canceller = linear(engine="sample")
    assert canceller.latency == 0
    assert canceller.process(np.float32([0.5]), np.float32([0])) == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("engine", ENGINES)
def test_double_talk_neither_spoils_the_filter_nor_loses_the_voice(engine):
    far, near = speech(14), np.r_[np.zeros(6 * RATE, np.float32), speech(8, -23, seed=5)]
    heard = echo(far, room())
    out, alone = (
        run(linear(engine=engine), *pair) for pair in [(heard + near, far), (near, 0 * far)]
    )
    assert ratio_db(heard, out - alone, 6) > 20


@pytest.mark.parametrize("engine", ENGINES)
def test_the_score_helps_under_impulses(engine):
    rng, far, path = np.random.default_rng(0), speech(6), room()
    clicks = (rng.random(len(far)) < 0.01) * rng.normal(0, 0.3, len(far))
    mic = echo(far, path) + noise(6, -75, seed=1) + clicks.astype(np.float32)
    robust, plain = linear(engine=engine), linear(engine=engine, gamma=1e6)
    for canceller in (robust, plain):
        canceller.process(mic, far)
    assert nmsd_db(robust.echo_path(), path) < nmsd_db(plain.echo_path(), path) - 3


@pytest.mark.parametrize("engine", ENGINES)
def test_the_right_epsilon_lowers_nmsd_with_a_noisy_reference(engine):
    played, path = noise(20), room(20, 30)
    far, mic = played + noise(20, -32, seed=1), echo(played, path) + noise(20, -38, seed=2)
    with_epsilon, without = (linear(engine=engine, tail_ms=40, epsilon=e) for e in (10**-0.6, None))
    for canceller in (with_epsilon, without):
        canceller.process(mic, far)
    assert nmsd_db(with_epsilon.echo_path(), path) < nmsd_db(without.echo_path(), path) - 3


@pytest.mark.parametrize("engine", ENGINES)
def test_epsilon_is_safe_with_speech_and_double_talk(engine):
    played = speech(14)
    near = np.r_[np.zeros(5 * RATE), speech(5, seed=5), np.zeros(4 * RATE)].astype(np.float32)
    mic = echo(played, room()) + near + noise(14, -66, seed=1)
    out = run(linear(engine=engine, epsilon=1.0), mic, played + noise(14, -66, seed=2))
    assert ratio_db(mic, out, 11) > 15


@pytest.mark.parametrize("correlation", [0, 0.9, 1, -1])
def test_stereo_loudspeakers(correlation):
    left = speech(12)
    right = correlation * left + np.float32(np.sqrt(1 - correlation**2)) * speech(12, seed=1)
    mic = echo(left, room(40, 120)) + echo(right, room(43, 120, seed=1)) + noise(12, -75)
    canceller = linear(far_channels=2)
    assert ratio_db(mic, run(canceller, mic, np.c_[left, right]), 8) > 22
    assert canceller.echo_path().shape[1] == 2


def test_each_microphone_is_cleaned_as_if_alone():
    far = speech(4)
    mics = np.stack([echo(far, room(30 + 200 * seed, seed=seed)) for seed in range(3)], axis=1)
    together = aec.EchoCanceller(RATE).process(mics, far)
    for mic, out in zip(mics.T, together.T, strict=True):
        np.testing.assert_array_equal(out, aec.EchoCanceller(RATE).process(mic, far))


@pytest.mark.parametrize(
    ("speaker", "least_gain_db"),
    [(lambda x: np.tanh(x / 0.08) * 0.08, 3), (lambda x: x + 0.2 * abs(x), 3), (lambda x: x, -1)],
    ids=["saturating", "asymmetric", "clean"],
)
def test_the_loudspeaker_model_helps_and_costs_a_clean_speaker_nothing(speaker, least_gain_db):
    far = speech(14)
    mic = echo(speaker(far), room()) + noise(14, -70)
    complete, modelled, plain = linear(), linear(), linear()
    for canceller in (modelled, plain):  # the band gains follow part of a saturation too
        switch_off(canceller._channels[0].chain, "track_gains")
    switch_off(plain._channels[0].chain, "model_speaker")
    left = run(plain, mic, far)
    for canceller in (complete, modelled):
        assert ratio_db(left, run(canceller, mic, far), 9) > least_gain_db


@pytest.mark.slow
def test_a_band_that_is_never_played_does_not_spoil_a_long_call():
    rate = 32000
    far = talker("far", 12, rate) + noise(12, -96, rate=rate)
    mic = echo(np.r_[far, far], room(rate=rate))[len(far) :] + noise(12, -68, 1, rate)
    canceller = aec.EchoCanceller(rate, suppress=False)
    erles_db = [ratio_db(mic, canceller.process(mic, far)) for _ in range(120)]
    assert erles_db[-1] > max(erles_db) - 1
