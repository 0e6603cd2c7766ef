"""Whatever comes in, the voice is kept, nothing gets louder, and the filter survives."""

import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech

MODES = [{"engine": e, "suppress": s} for e in ("block", "sample") for s in (True, False)]
every_mode = pytest.mark.parametrize("mode", MODES, ids=str)


def silence(seconds):
    return np.zeros(round(seconds * RATE), np.float32)


@every_mode
@pytest.mark.parametrize("rate", [8000, 44100])
def test_with_nothing_playing_the_response_is_flat_and_dc_is_removed(mode, rate):
    time_s = np.arange(rate) / rate
    for hz in (60, 250, 3000, 0.48 * rate):
        tone = 0.1 * np.sin(2 * np.pi * hz * time_s)
        out = run(aec.EchoCanceller(rate, **mode), tone + 0.2, 0 * tone)
        assert abs(ratio_db(tone, out, 0.5, 0.9, rate)) < 0.2
        assert abs(out[rate // 2 :].mean()) < 1e-3


@every_mode
def test_no_tenth_of_a_second_is_audibly_louder_than_the_mic(mode):
    floor = noise(3, -90)
    far = np.r_[floor, speech(4), floor, speech(4, seed=1), floor, speech(3, seed=2)]
    heard = np.r_[echo(far, room())[: 12 * RATE], echo(far, room(seed=1, gain=0.05))[12 * RATE :]]
    mic = heard + speech(20, seed=3) * (np.abs(far) < 2e-4).reshape(-1, RATE).all(1).repeat(RATE)
    mic += noise(20, -70, seed=4)
    out = run(aec.EchoCanceller(RATE, **mode), mic, far)
    mic_power, out_power = (np.square(s).reshape(-1, RATE // 10).sum(1) for s in (mic, out))
    # A sound that stops dead spills a little into the next block.
    allowed = 1.6 * mic_power + 0.01 * np.roll(mic_power, 1) + 0.01 * np.roll(mic_power, -1)
    assert np.all(out_power < allowed)
    assert min(ratio_db(mic, out, start_s, start_s + 1) for start_s in range(20)) > -0.5


@every_mode
@pytest.mark.parametrize("side", ["mic", "far"])
@pytest.mark.parametrize("fault", [np.nan, np.inf, -1e30, 1e300, 25.0, 1.0])
def test_a_burst_of_bad_samples_has_no_lasting_effect(mode, side, fault):
    far = speech(9).astype(np.float64)
    signals = {"mic": echo(far, room()) + noise(9, -75, seed=1).astype(np.float64), "far": far}
    clean_mic = signals["mic"].copy()
    signals[side][6 * RATE : 6 * RATE + 400] = fault
    out = run(aec.EchoCanceller(RATE, **mode), signals["mic"], signals["far"])
    assert np.abs(out).max() < (1 if side == "far" or not abs(fault) < 30 else 2 * fault)
    assert ratio_db(clean_mic, out, 7.5) > 20


@pytest.mark.parametrize("engine", ["block", "sample"])
def test_a_clipping_mic_does_not_spoil_the_filter(engine):
    far = np.r_[speech(5), speech(4, -8, seed=1), speech(2, seed=2)]
    mic = np.clip(echo(far, room(gain=2.5)) + noise(11, -70), -1, 1)
    out = run(aec.EchoCanceller(RATE, suppress=False, engine=engine), mic, far)
    assert ratio_db(mic, out, 9.4) > 22


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("pause", [silence(60), noise(60, -90)], ids=["zeros", "faint noise"])
@pytest.mark.slow
def test_a_long_pause_full_of_talk_does_not_erase_the_path(engine, pause):
    far = np.r_[speech(8), pause, speech(1, seed=1)]
    mic = echo(far, room()) + np.r_[silence(9), speech(58, seed=2), silence(2)] + noise(69, -75)
    out = run(aec.EchoCanceller(RATE, suppress=False, engine=engine), mic, far)
    assert ratio_db(mic, out, 68) > 22


@pytest.mark.parametrize("muted", [silence(5), noise(5, -85)], ids=["zeros", "hiss"])
def test_the_path_returns_when_a_muted_mic_is_opened(muted):
    far = speech(16)
    mic = echo(far, room()) + noise(16, -75)
    mic[8 * RATE : 13 * RATE] = muted
    out = run(aec.EchoCanceller(RATE, suppress=False), mic, far)
    assert np.abs(out[9 * RATE : 12 * RATE]).max() < 1e-3
    assert ratio_db(mic, out, 14) > 22
