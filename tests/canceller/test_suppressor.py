"""The learned suppressor: what it removes and keeps."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import aec
from aec.faults import Fault
from tests.signals import RATE, at_level, echo, noise, ratio_db, room, run, speech, talker


@pytest.mark.parametrize("engine", ["block", "sample"])
def test_echo_from_a_distorting_speaker_is_removed_from_the_start(engine):
    far = talker("far", 10)
    mic = echo(np.tanh(far / 0.1) * 0.1, room(decay_ms=500)) + noise(10, -80)
    out = run(aec.EchoCanceller(RATE, engine=engine), mic, far)
    assert ratio_db(mic, out, 0, 2) > 28
    assert ratio_db(mic, out, 5) > 40


def test_music_is_removed():
    time_s, rng = np.arange(RATE // 4) / RATE, np.random.default_rng(0)
    chords = [
        np.sin(np.outer(110 * 2 ** (rng.integers(40, size=5) / 12), 2 * np.pi * time_s)).sum(0)
        for _ in range(40)
    ]
    far = at_level(np.concatenate(chords * np.hanning(len(time_s)) ** 0.3), -24)
    mic = echo(far, room(decay_ms=500)) + noise(10, -80)
    assert ratio_db(mic, run(aec.EchoCanceller(RATE), mic, far), 5) > 35


@pytest.mark.parametrize("engine", ["block", "sample"])
def test_the_voice_survives_double_talk(engine):
    far, near = talker("far", 14), np.r_[np.zeros(6 * RATE, np.float32), talker("near", 8)]
    out = run(aec.EchoCanceller(RATE, engine=engine), echo(far, room()) + near, far)
    assert abs(ratio_db(near, out, 6)) < 1
    assert ratio_db(near, out - near, 6) > 14


@pytest.mark.parametrize("mode", [{}, {"suppress": False}, {"engine": "sample"}], ids=str)
def test_the_mic_passes_untouched_with_a_headset(mode):
    near = talker("near", 12) + noise(12, -70)
    out = run(aec.EchoCanceller(RATE, **mode), near, talker("far", 12))
    assert ratio_db(near, out - run(aec.EchoCanceller(RATE, **mode), near, 0 * near), 5) > 80


def test_echo_is_removed_again_soon_after_the_headset_is_pulled_out():
    far = talker("far", 12)
    mic = echo(far, room()) * (np.arange(len(far)) > 8 * RATE) + noise(12, -80)
    assert ratio_db(mic, run(aec.EchoCanceller(RATE), mic, far), 8.7) > 30


@pytest.mark.parametrize("plugged_in_s", [5.0, 5.3, 5.6, 5.9])
def test_a_learned_echo_does_not_leak_when_it_returns_after_a_time_on_a_headset(plugged_in_s):
    far = talker("far", 20)
    time_s = np.arange(len(far)) / RATE
    mic = echo(far, room()) * ((time_s < plugged_in_s) | (time_s > 18)) + noise(20, -80)
    assert ratio_db(mic, run(aec.EchoCanceller(RATE), mic, far), 18) > 30


def test_no_echo_of_a_faint_far_end_does_not_rule_out_echo_of_a_loud_one():
    canceller = aec.EchoCanceller(RATE)
    canceller.process(noise(6, -50), speech(6, -54))
    assert canceller.stats.warnings == (Fault.NO_ECHO.text,)
    canceller.process(noise(0.5, -50), speech(0.5))
    assert canceller.stats.warnings == ()


def test_unbroken_speech_is_not_taken_for_the_noise_of_the_room():
    far = talker("far", 14)
    mic = echo(far, room()) + np.r_[talker("near", 10), np.zeros(4 * RATE)] + noise(14, -80)
    assert ratio_db(mic, run(aec.EchoCanceller(RATE), mic, far), 10.5) > 42


@pytest.mark.parametrize("noise_dbfs", [-60, -45])
def test_steady_room_noise_neither_pumps_nor_has_holes(noise_dbfs):
    far = talker("far", 16) * (np.arange(16 * RATE) // RATE % 4 > 0)
    hiss = noise(16, noise_dbfs)
    out = run(aec.EchoCanceller(RATE), echo(np.tanh(far / 0.2) * 0.2, room()) + hiss, far)
    levels_db = [-ratio_db(hiss, out, start_s, start_s + 0.2) for start_s in np.arange(3, 15, 0.2)]
    assert min(levels_db) > -4
    assert np.percentile(levels_db, 95) < 1  # allows a rare trace of distorted echo


def test_rumble_stays_by_default_and_goes_with_denoise():
    far = np.r_[talker("far", 6), np.zeros(6 * RATE, np.float32)]
    rumble = at_level(sosfilt(butter(4, (30, 80), "band", fs=RATE, output="sos"), noise(12)), -45)
    mic = echo(far, room()) + rumble + noise(12, -70, seed=1)
    assert abs(ratio_db(rumble, run(aec.EchoCanceller(RATE), mic, far), 7)) < 1
    assert ratio_db(rumble, run(aec.EchoCanceller(RATE, denoise=True), mic, far), 2) > 20


@pytest.mark.parametrize("plays", [True, False])
@pytest.mark.parametrize("rate", [16000, 48000])
def test_denoise_removes_the_noise_and_keeps_the_voice(rate, plays):
    far, hiss = talker("far", 10, rate) * plays, noise(10, -45, rate=rate)
    near = talker("near", 10, rate) * (np.arange(10 * rate) > 5 * rate)
    out = run(aec.EchoCanceller(rate, denoise=True), echo(far, room(rate=rate)) + near + hiss, far)
    assert ratio_db(hiss, out, 2, 5, rate) > 20
    assert abs(ratio_db(near, out, 5, rate=rate)) < 1
    assert ratio_db(near, out - near, 5, rate=rate) > 14


@pytest.mark.parametrize("plays", [True, False])
@pytest.mark.parametrize(("rate", "low_latency"), [(8000, False), (16000, True), (44100, False)])
def test_denoise_takes_nothing_from_key_tones(rate, low_latency, plays):
    far, time_s = talker("far", 10, rate) * plays, np.arange(rate // 10) / rate
    keys = [(low, high) for low in (697, 770, 852, 941) for high in (1209, 1336, 1477)]
    starts_s, near = 3 + np.arange(len(keys)) / 2, np.zeros(10 * rate, np.float32)
    for key, start_s in zip(keys, starts_s, strict=True):
        tones = np.sin(2 * np.pi * np.outer(key, time_s)).sum(axis=0)
        near[int(start_s * rate) :][: len(tones)] = at_level(tones, -24)
    mic = echo(far, room(rate=rate)) + near + noise(10, -65, rate=rate)

    def losses_db(denoise):
        canceller = aec.EchoCanceller(rate, denoise=denoise, low_latency=low_latency)
        out = canceller.process(mic, far)[canceller.latency :]
        return np.array([ratio_db(near, out, t, t + 0.1, rate) for t in starts_s])

    assert np.median(losses_db(True)) < 1
    assert max(losses_db(True) - losses_db(False)) < 1


def test_denoise_is_saved_and_needs_the_suppressor(tmp_path):
    aec.EchoCanceller(RATE, denoise=True).save(tmp_path / "state")
    hiss = noise(2, -45)
    assert ratio_db(hiss, run(aec.EchoCanceller.load(tmp_path / "state"), hiss, 0 * hiss), 1) > 20
    assert ratio_db(hiss, aec.cancel(hiss, 0 * hiss, RATE, denoise=True), 1) > 20
    with pytest.raises(ValueError, match=r"^denoise must be off"):
        aec.EchoCanceller(RATE, denoise=True, suppress=False)


def test_the_voice_above_8_khz_is_kept_in_double_talk():
    rate = 48000
    far, near = (
        talker("far", 12, rate),
        talker("near", 12, rate) * (np.arange(12 * rate) > 5 * rate),
    )
    treble = butter(8, 8500, "high", fs=rate, output="sos")
    # The sample ends at 8 kHz, so its sibilants are mirrored above that.
    mirrored = near * np.cos(2 * np.pi * 16000 / rate * np.arange(len(near)))
    band = butter(8, (8000, 11000), "band", fs=rate, output="sos")
    near += sosfilt(band, mirrored).astype(np.float32)
    out = run(aec.EchoCanceller(rate), echo(far, room(rate=rate)) + near, far)
    assert abs(ratio_db(sosfilt(treble, near), sosfilt(treble, out), 6, rate=rate)) < 2


def test_strength_trades_echo_for_voice():
    far, near = talker("far", 12), np.r_[np.zeros(6 * RATE, np.float32), 0.3 * talker("near", 6)]
    mic = echo(np.clip(far, -0.05, 0.05), room(decay_ms=900)) + near
    outs = [run(aec.EchoCanceller(RATE, strength=s), mic, far) for s in (0, 0.5, 1)]
    assert np.all(np.diff([ratio_db(mic, out, 0, 6) for out in outs]) > 0)
    assert np.all(np.diff([out[6 * RATE :] @ near[6 * RATE :] for out in outs]) < 0)
