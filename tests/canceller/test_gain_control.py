"""`agc=True`: the voice reaches a steady level, and echo is never amplified."""

import pickle

import numpy as np
import pytest

import aec
from tests.signals import RATE, at_level, echo, noise, ratio_db, room, run, talker

MODES = [{}, {"suppress": False}, {"suppress": False, "engine": "sample", "tail_ms": 64}]


def voice(seconds, dbfs):
    return at_level(talker("near", seconds), dbfs) + noise(seconds, -85)


def level_dbfs(signal, start_s=0):
    return 20 * np.log10(signal[round(start_s * RATE) :].std())


def alone(mic, canceller=None, **options):
    return run(canceller or aec.EchoCanceller(RATE, **options), mic, np.zeros(len(mic), "f4"))


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("dbfs", [-48, -30, -16])
def test_a_voice_reaches_the_same_level_with_no_more_latency(dbfs, options):
    mic = voice(7, dbfs)
    out, plain = alone(mic, agc=True, **options), alone(mic, **options)
    assert level_dbfs(out, 4) == pytest.approx(-24, abs=3)
    assert np.corrcoef(out[4 * RATE :], plain[4 * RATE :])[0, 1] > 0.97


@pytest.mark.parametrize("options", MODES)
def test_a_shout_after_a_faint_voice_is_not_clipped_and_is_turned_down(options):
    shout = voice(4, -12).clip(-0.98, 0.98)
    out = alone(np.r_[voice(5, -50), shout], agc=True, **options)
    assert np.abs(out).max() < 0.97
    assert level_dbfs(out, 7.5) < -19


def test_noise_alone_is_not_amplified():
    mic = noise(4, -60)
    np.testing.assert_allclose(alone(mic, agc=True), alone(mic), atol=1e-7)


@pytest.mark.parametrize("suppress", [True, False])
def test_echo_is_not_amplified_or_learned_from_and_erle_is_measured_before_the_gain(suppress):
    far = np.r_[np.zeros(5 * RATE, "f4"), talker("far", 5), np.zeros(3 * RATE, "f4")]
    near = np.r_[voice(4, -45), np.zeros(7 * RATE, "f4"), voice(2, -45)]
    mic, split = echo(far, room()) + near + noise(13, -80), 10 * RATE
    on, off = (aec.EchoCanceller(RATE, suppress=suppress, agc=agc) for agc in (True, False))
    out, plain = (canceller.process(mic[:split], far[:split]) for canceller in (on, off))
    for start_s in np.arange(5.24, 9.8, 0.2):  # from the first echo on
        assert ratio_db(out, plain, start_s, start_s + 0.2) < 0.5
    assert on.stats == off.stats
    assert on.stats.erle_db > 10
    assert ratio_db(on.process(mic[split:], far[split:]), mic[split:], 1.5, 2) > 15


@pytest.mark.parametrize("loudspeaker", [1, 0])
def test_a_voice_is_amplified_while_the_far_end_plays(loudspeaker):
    far, near = talker("far", 11), np.r_[np.zeros(4 * RATE, "f4"), voice(7, -40)]
    out = run(
        aec.EchoCanceller(RATE, agc=True),
        loudspeaker * echo(far, room(gain=0.2)) + near + noise(11, -80),
        far,
    )
    assert level_dbfs(out, 8) == pytest.approx(-25, abs=4)


@pytest.mark.parametrize("options", MODES)
def test_it_is_switched_in_mid_stream_without_a_step(options):
    mic, canceller, outs = voice(8, -45), aec.EchoCanceller(RATE, **options), []
    for part, canceller.agc in zip(
        np.split(mic, [4 * RATE, 6 * RATE]), [False, True, False], strict=True
    ):
        outs.append(canceller.process(part, 0 * part))
    out, plain = np.concatenate(outs), aec.EchoCanceller(RATE, **options).process(mic, 0 * mic)
    assert ratio_db(out, plain, 4.5, 6) > 15
    for untouched in (np.s_[: 4 * RATE], np.s_[int(6.3 * RATE) :]):
        np.testing.assert_array_equal(out[untouched], plain[untouched])
    sounding = np.flatnonzero(plain)
    gains = out[sounding] / plain[sounding]
    assert np.abs(np.diff(np.log(gains))).max() < 0.02


def test_microphones_keep_their_balance():
    mic = voice(5, -45)[:, None] * np.float32([1, 0.25])
    out = alone(mic, agc=True)
    assert level_dbfs(out[:, 0], 3) > -30
    assert ratio_db(*out.T, 3) == pytest.approx(12, abs=0.2)


@pytest.mark.parametrize("options", MODES)
def test_chunks_and_pickling_make_no_difference(options):
    mic = np.c_[voice(2, -45), voice(2, -20)]
    whole = aec.EchoCanceller(RATE, agc=True, **options).process(mic)
    canceller, outs = aec.EchoCanceller(RATE, agc=True, **options), []
    cuts = np.sort(np.random.default_rng(0).integers(len(mic), size=40))
    for index, chunk in enumerate(np.split(mic, cuts)):
        canceller = pickle.loads(pickle.dumps(canceller)) if index == 25 else canceller
        outs.append(canceller.process(chunk))
    np.testing.assert_array_equal(np.concatenate(outs), whole)


def test_the_gain_is_saved_also_when_there_was_no_echo(tmp_path):
    canceller, mic = aec.EchoCanceller(RATE, agc=True), voice(5, -45)
    cold = alone(mic, canceller)
    canceller.save(tmp_path / "state")
    warm = alone(mic, aec.EchoCanceller.load(tmp_path / "state"))
    assert ratio_db(warm, mic, 0.2, 0.7) > 15 > ratio_db(cold, mic, 0.2, 0.7)
