"""Devices whose echo is not one fixed linear path: clipping, compression and other arrivals."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

import aec
from aec.lab.scenario import decaying_path
from aec.pipeline.chain import switch_off
from tests.signals import RATE, at_level, echo, nmsd_db, noise, ratio_db, room, run, speech, talker

ENGINES = ["block", "sample"]


def linear(without=(), **options):
    canceller = aec.EchoCanceller(RATE, suppress=False, **options)
    for stage in without:
        switch_off(canceller._channels[0].chain, stage)
    return canceller


def gain_db(stage, mic, far, start_s, near=0, **options):
    """How much less the filter leaves with `stage` than without it."""
    left = [run(linear(without, **options), mic, far) - near for without in ([stage], [])]
    return ratio_db(*left, start_s)


def compress(signal):
    """4:1 above 8 dB under the signal's level, with a time constant of 50 ms."""
    envelope = np.sqrt(lfilter([1 / 800], [1, 1 / 800 - 1], signal**2)) + 1e-9
    return signal * np.minimum(0.4 * signal.std() / envelope, 1) ** 0.75


def two_arrivals(far, second_ms, gain, seconds):
    mic = echo(far, room(160)) + echo(far, gain * room(160 + second_ms, seed=1))
    return mic + noise(seconds, -75, seed=1)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("ceiling", [1.0, 0.05])
def test_the_echo_of_a_clipping_mic_is_removed_at_any_ceiling(engine, ceiling):
    far = talker("far", 8)
    sound = echo(far, room()) + noise(8, -75, seed=1)
    mic = ceiling * np.clip(sound / np.percentile(np.abs(sound), 98), -1, 1)
    assert ratio_db(mic, run(linear(engine=engine), mic, far), 5) > 24


def test_a_voice_survives_the_clipping_of_the_echo_over_it():
    far, near = talker("far", 9), np.r_[np.zeros(5 * RATE), talker("near", 4) / 4]
    sound = echo(far, room())
    ceiling = np.percentile(np.abs(sound), 98)
    mic = np.clip(sound + near, -ceiling, 1.3 * ceiling)
    assert ratio_db(near, run(linear(), mic, far) - near, 5) > 12


@pytest.mark.parametrize(("engine", "least_db"), [("block", 5), ("sample", 1.5)])
def test_band_gains_follow_a_compressor_under_a_voice(engine, least_db):
    far, near = talker("far", 9), np.r_[np.zeros(5 * RATE), talker("near", 4) / 6]
    mic = at_level(echo(compress(far), room()), -28) + near + noise(9, -75, seed=1)
    assert gain_db("track_gains", mic, far, 5, near, engine=engine) > least_db


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("early_ms", [25, 100])
def test_a_softer_loudspeaker_ahead_of_the_main_one_is_cancelled(engine, early_ms):
    far, canceller = talker("far", 9), linear(engine=engine)
    mic = two_arrivals(far, -early_ms, 0.25, 9)
    assert ratio_db(mic, run(canceller, mic, far), 6) > 22
    assert canceller.stats.delay_ms == pytest.approx(160, abs=1)


def test_a_second_device_400_ms_later_is_learned_within_seconds():
    far = talker("far", 9)
    mic = two_arrivals(far, 400, 0.5, 9)
    assert ratio_db(mic, run(linear(tail_ms=800), mic, far), 6) > 18


@pytest.mark.parametrize("source", [speech, partial(talker, "far")])
def test_a_second_device_beyond_the_tail_is_no_jump_of_the_delay(source):
    far, canceller, delays_ms = source(15), linear(), []
    mic = echo(far, room(60, 80)) + echo(far, 0.5 * room(460, 80)) + noise(15, -75, seed=1)
    for chunks in zip(np.split(mic, 150), np.split(far, 150), strict=True):
        canceller.process(*chunks)
        delays_ms.append(canceller.stats.delay_ms)
    assert delays_ms[20:] == pytest.approx([60] * 130, abs=1)
    assert canceller.stats.faults == (aec.Fault.LONG_ECHO,)


@pytest.mark.parametrize("epsilon", [None, 1.0])
@pytest.mark.parametrize("second_ms", [-100, 170])
def test_the_shorter_tail_of_high_frequencies_follows_each_arrival(second_ms, epsilon):
    rate = 48000
    far = noise(8, rate=rate)
    mic = echo(far, room(160, 80, rate=rate))
    mic += echo(far, 0.4 * room(160 + second_ms, 80, seed=1, rate=rate))
    out = run(aec.EchoCanceller(rate, suppress=False, epsilon=epsilon), mic, far)
    assert ratio_db(mic, out, 6, rate=rate) > 25


def test_an_early_arrival_is_found_with_two_far_end_channels():
    far = np.c_[talker("far", 10), speech(10, seed=3)]
    mic = two_arrivals(far[:, 0], -40, 0.3, 10) + echo(far[:, 1], room(161, seed=2))
    assert gain_db("find_arrivals", mic, far, 7, far_channels=2) > 5


def test_a_saved_state_keeps_an_early_arrival(tmp_path):
    far, first, file = talker("far", 10), linear(), tmp_path / "state.aec"
    mic = two_arrivals(far, -60, 0.25, 10)
    run(first, mic[: 8 * RATE], far[: 8 * RATE])
    first.save(file)
    later = slice(0, 2 * RATE)
    assert ratio_db(mic[later], run(aec.EchoCanceller.load(file), mic[later], far[later])) > 20


def test_an_early_arrival_is_kept_through_a_jump_of_the_delay():
    far = talker("far", 11)
    mic = two_arrivals(far, -90, 0.25, 11)
    mic[8 * RATE :] = mic[8 * RATE - 700 : -700].copy()
    assert ratio_db(mic, run(linear(), mic, far), 9) > 18


@pytest.mark.parametrize("tail_ms", [10, 40])
def test_a_short_filter_is_not_moved_off_the_main_arrival(tail_ms):
    far = noise(5)
    mic = echo(far, room(160, 5)) + echo(far, 0.3 * room(130, 5, seed=1))
    assert ratio_db(mic, run(linear(tail_ms=tail_ms), mic, far), 3) > 9


@pytest.mark.parametrize("stage", ["model_clipping", "track_gains", "find_arrivals"])
def test_a_clean_device_loses_nothing_in_double_talk(stage):
    far, near = talker("far", 9), np.r_[np.zeros(5 * RATE), talker("near", 4)]
    mic = echo(far, room()) + near + noise(9, -75, seed=1)
    assert gain_db(stage, mic, far, 5, near) > -0.5


def test_the_peaks_of_a_clean_mic_do_not_disturb_the_first_convergence():
    far, path = talker("far", 6, 8000), 0.5 * decaying_path(64)
    canceller = aec.EchoCanceller(8000, suppress=False, tail_ms=10, max_delay_ms=0)
    canceller.process(echo(far, path) + noise(6, -60, 1, 8000), far)
    assert nmsd_db(canceller.echo_path(), path) < -12


class TestAbove8Khz:
    RATE, SECONDS = 48000, 8

    def high(self, signal):
        return sosfilt(butter(12, 8500, "high", fs=self.RATE, output="sos"), signal)

    def cymbals(self):
        time_s = np.arange(self.SECONDS * self.RATE) / self.RATE
        hiss = self.high(noise(self.SECONDS, seed=5, rate=self.RATE))
        return at_level(hiss * np.exp(-25 * (time_s % 0.25)), -36)

    def cancel(self, played, far, near=0):
        mic = echo(played, room(rate=self.RATE)) + near + noise(self.SECONDS, -75, 1, self.RATE)
        return mic, run(aec.EchoCanceller(self.RATE), mic, far)

    def test_echo_that_a_narrow_reference_lacks_is_suppressed(self):
        far = sosfilt(
            butter(12, 7000, fs=self.RATE, output="sos"), noise(self.SECONDS, rate=self.RATE)
        )
        mic, out = self.cancel(far + self.cymbals(), far)
        assert ratio_db(self.high(mic), self.high(out), 4, rate=self.RATE) > 25

    def test_cymbals_stay_out_under_a_voice(self):
        far = talker("far", self.SECONDS, self.RATE) + self.cymbals()
        near = np.r_[np.zeros(5 * self.RATE), talker("near", 3, self.RATE)]
        mic, out = self.cancel(far, far, near)
        assert ratio_db(self.high(mic), self.high(out), 5, rate=self.RATE) > 28

    def test_a_voice_keeps_its_highs_over_an_echo_that_has_none(self):
        far, voice = talker("far", self.SECONDS, self.RATE), talker("near", 3, self.RATE)
        highs = self.high(voice * np.cos(2 * np.pi * 11000 * np.arange(len(voice)) / self.RATE))
        near = np.r_[np.zeros(5 * self.RATE), voice + highs / 10]
        _, out = self.cancel(far, far, near)
        assert ratio_db(self.high(near), self.high(out), 5, rate=self.RATE) < 3
