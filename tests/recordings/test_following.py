"""A far end whose relation to the mic changes along the file."""

import numpy as np
import pytest
import soxr

import aec
from aec.files.source import ArraySource, Cursor
from aec.recordings.bleed import without_bleed
from aec.recordings.offset import find_alignment
from tests.signals import RATE, echo, noise, ratio_db, room, speech

FAR = speech(30, seed=1)
MIC = echo(FAR, room()) + noise(30, -75)


def at(seconds):
    return round(seconds * RATE)


def silence(seconds):
    return np.zeros(at(seconds), np.float32)


def align(mic, far):
    return find_alignment(*(ArraySource(x.reshape(len(x), -1), RATE) for x in (mic, far)), 1000)


def loudest_dbfs(out):
    """Of any 200 ms. The echo is at about -29."""
    powers = np.square(out[: len(out) // 800 * 800], dtype=float).reshape(-1, 800).mean(axis=1)
    return 10 * np.log10(np.convolve(powers, np.ones(4) / 4).max())


@pytest.mark.parametrize("seed", range(3))
def test_a_track_that_omits_its_silences_is_put_back_to_the_sample(seed):
    rng = np.random.default_rng(seed)
    lengths, pauses = rng.uniform(0.8, 5, 7), rng.uniform(0.3, 4, 7)
    bursts = [speech(seconds, seed=10 * seed + k) for k, seconds in enumerate(lengths)]
    played = np.concatenate(
        [np.r_[burst, silence(s)] for burst, s in zip(bursts, pauses, strict=True)]
    )
    mic = echo(played, room(seed=seed)) + noise(len(played) / RATE, -75)
    far = np.concatenate(bursts)
    offsets = [piece.offset_s * RATE for piece in align(mic, far).pieces]
    assert offsets == pytest.approx(np.cumsum([0, *map(at, pauses[:-1])]), abs=1)
    assert loudest_dbfs(aec.cancel(mic, far, RATE)) < -49


def test_a_far_recorder_that_was_paused_is_followed_and_its_gap_is_reported(caplog):
    out = aec.cancel(MIC, np.r_[FAR[: at(9.3)], FAR[at(15) :]], RATE)
    assert max(loudest_dbfs(out[: at(9.3)]), loudest_dbfs(out[at(15.3) :])) < -49
    assert "missing for 5." in caplog.text


@pytest.mark.parametrize("pause_s", [0.3, 4, 150])
@pytest.mark.slow
def test_a_mic_recorder_that_was_paused_is_followed(pause_s):
    far = np.r_[FAR[: at(12)], noise(pause_s, seed=3), FAR[at(12) :]]
    mic = echo(far, room())
    mic = np.r_[mic[: at(11.5)], mic[at(11.5 + pause_s) :]] + noise(30, -75)
    assert loudest_dbfs(aec.cancel(mic, far, RATE)) < -49


@pytest.mark.parametrize(("cut_s", "channels"), [(11.5, 1), (11.5, 2), (37.95, 1), (55, 1)])
@pytest.mark.slow
def test_the_echo_of_what_was_played_during_a_pause_of_the_mic_is_subtracted(cut_s, channels):
    """The second stretch of the fit begins at 38 s."""
    far = np.stack([noise(cut_s * 1.5 + 14, seed=k) for k in range(channels)], axis=1)
    mic = sum(echo(x, room(decay_ms=400, seed=k)) for k, x in enumerate(far.T))
    mic = np.r_[mic[: at(cut_s)], mic[at(cut_s + 4) :]]
    out = aec.cancel(mic + noise(len(mic) / RATE, -75, seed=9), far, RATE, suppress=False)
    assert ratio_db(mic, out, cut_s + 0.02, cut_s + 0.3) > 40


@pytest.mark.parametrize("seed", range(4))
def test_a_pause_of_the_mic_is_placed_within_a_millisecond(seed):
    far = noise(20, seed=seed) if seed % 2 else speech(20, seed=seed)
    mic = echo(far, room(seed=seed)) + noise(20, -60, seed=9)
    loud = np.convolve(np.abs(mic), np.ones(80), "same") > 80 * np.abs(mic).mean()
    cut = next(n for n in range(at(8) + 53 * seed, at(12)) if loud[n] and loud[n + at(3)])
    first, _ = align(np.r_[mic[:cut], mic[cut + at(3) :]], far).pieces
    assert first.stop_s == pytest.approx(cut / RATE, abs=1e-3)


def test_the_echo_of_what_was_played_before_the_mic_began_is_cancelled():
    far = noise(10, seed=2)
    mic = echo(far, room(decay_ms=240))[at(3) :]
    assert ratio_db(mic, aec.cancel(mic, far, RATE, suppress=False), 0, 0.1) > 20


@pytest.mark.parametrize("drift_ppm", [-2500, -400, 700])
def test_drift_is_taken_out_also_where_it_overtakes_the_lead(drift_ppm):
    mic = soxr.resample(echo(FAR, room(5)), 1e6, 1e6 + drift_ppm)
    assert align(mic, FAR).drift_ppm == pytest.approx(drift_ppm, abs=3)
    assert ratio_db(mic, aec.cancel(mic, FAR, RATE, suppress=False)) > 25


@pytest.mark.parametrize("true_rate", [44100, 52245, 96000])
def test_a_mislabelled_rate_is_corrected_and_named(true_rate, caplog):
    mic = MIC[: at(12)]
    out = aec.cancel(mic, soxr.resample(FAR[: at(15)], 48000, true_rate), RATE)
    assert ratio_db(mic, out) > 20
    assert f"matches the mic as {round(true_rate / 3)} Hz" in caplog.text


def alternating_talkers(seconds=24, spurt_s=6):
    local_talks = (np.arange(at(seconds)) // at(spurt_s) % 2).astype(np.float32)
    return speech(seconds, seed=2) * local_talks, speech(seconds, seed=3) * (1 - local_talks)


@pytest.mark.parametrize(("late_s", "gain"), [(0, 1), (1.5, 0.1)])
def test_two_mics_at_a_table_lose_the_bleed_and_keep_the_local_talker(late_s, gain, caplog):
    local, remote = alternating_talkers()
    mic = local + echo(remote, room(4, gain=0.18)) + noise(24, -75)
    far = remote + echo(local, room(4, seed=1, gain=0.18)) + noise(24, -75, 1)
    out = aec.cancel(mic, gain * np.r_[silence(late_s), far], RATE)
    for start_s in (0, 12):
        assert ratio_db(mic, out, start_s + 0.5, start_s + 6) > 15
        assert ratio_db(local, out - local, start_s + 6.2, start_s + 12) > 15
    assert not caplog.text


@pytest.mark.parametrize("change", [room(40, gain=7), room(10, seed=4, gain=7)])
def test_a_loudspeaker_that_gets_louder_is_not_taken_for_a_second_mic(change):
    mic = np.r_[MIC[: at(15)] / 10, echo(FAR, change)[at(15) :] / 10]
    assert align(mic, FAR).bleed_threshold_db is None


def test_two_loudspeakers_at_different_delays_that_alternate_are_no_cut():
    left, right = alternating_talkers()
    mic = echo(left, room(40)) + echo(right, room(130, seed=1)) + noise(24, -75)
    assert [piece.offset_s for piece in align(mic, np.c_[left, right]).pieces] == [0]


def test_a_voice_that_the_far_end_sends_back_is_not_lined_up():
    near, remote = alternating_talkers()
    far = remote + echo(near, room(300, seed=1, gain=0.15))
    found = align(echo(far, room()) + near + noise(24, -75), far)
    assert [piece.offset_s for piece in found.pieces] == [0]


@pytest.mark.parametrize("length", [1, 255, 256, 15872, 40000])
def test_removing_bleed_leaves_a_far_end_that_has_none_as_it_is(length):
    far = np.c_[noise(3), noise(3, seed=1)][:length]
    blocks = without_bleed(Cursor(iter([far]), 2), Cursor(iter([]), 1), RATE, 0)
    np.testing.assert_allclose(np.concatenate(list(blocks)), far, atol=1e-6)
