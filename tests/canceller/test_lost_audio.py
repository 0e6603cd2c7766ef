"""The mic loses audio while a whole reply is in the far queue."""

import pickle

import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, speech, talker

PACKET = RATE // 50
FAR = speech(16)


def heard(delay_ms=60, far=FAR, rate=RATE):
    return echo(far, room(delay_ms, rate=rate)) + noise(len(far) / rate, -80, rate=rate)


def without(mic, start_s, lost_s, rate=RATE):
    return np.delete(mic, np.s_[round(start_s * rate) : round((start_s + lost_s) * rate)], axis=0)


def queued(far=FAR, rate=RATE, **options):
    canceller = aec.EchoCanceller(rate, **options)
    canceller.feed_far(far)
    return canceller


def test_far_queued_s_follows_feeds_processing_and_skips():
    canceller = aec.EchoCanceller(RATE)
    assert canceller.far_queued_s == 0
    canceller.feed_far(noise(2, rate=24000), sample_rate=24000)
    canceller.process(noise(0.25))
    canceller.skip(123)
    canceller.skip(0)
    assert canceller.far_queued_s == pytest.approx(1.75 - 123 / RATE)
    canceller.skip(10**10)
    assert canceller.far_queued_s == 0
    assert np.isfinite(canceller.process(noise(0.1))).all()


@pytest.mark.parametrize("samples", [-1, 0.5, "320", None, True])
def test_a_wrong_skip_is_refused_and_changes_nothing(samples):
    canceller = queued()
    with pytest.raises((TypeError, ValueError), match=r"^samples must be a whole number"):
        canceller.skip(samples)
    assert canceller.far_queued_s == 16


@pytest.mark.parametrize("options", [{}, {"engine": "sample", "tail_ms": 200}])
@pytest.mark.parametrize("lost", [1, 333, 3200, 80000])
def test_after_skip_the_filter_fits_at_once(lost, options):
    mic, canceller = heard(), queued(suppress=False, **options)
    canceller.process(mic[: 4 * RATE])
    canceller.skip(lost)
    rest = mic[4 * RATE + lost :][:RATE]
    assert ratio_db(rest, canceller.process(rest), 0.02, 0.4) > 20


def test_skip_within_a_frame_and_over_broken_samples():
    mic, far, cut = heard(), FAR.copy(), 4 * RATE + 77
    far[cut + 100] = np.nan
    canceller = queued(far)
    canceller.process(mic[:cut])
    canceller.skip(8000)
    rest = mic[cut + 8000 :][:RATE]
    assert ratio_db(rest, canceller.process(rest), 0.05) > 30


@pytest.mark.parametrize(
    ("rate", "lost_s"), [(8000, 0.2), (RATE, 0.04), (RATE, 0.2), (RATE, 1.2), (44100, 0.3)]
)
def test_the_queue_finds_its_place_within_1500_ms(rate, lost_s):
    far = talker("far", 3, rate)
    far = np.r_[far, speech(8, rate=rate)]
    mic, canceller = without(heard(60, far, rate), 4, lost_s, rate)[: 7 * rate], queued(far, rate)
    assert ratio_db(mic, canceller.process(mic), 5.5, rate=rate) > 30
    assert canceller.far_queued_s == pytest.approx(11 - 7 - lost_s, abs=0.002)
    assert canceller.stats.warnings == ()


def test_a_pause_of_seconds_is_found_quickly_and_reported_for_a_while():
    mic, canceller = without(heard(), 4, 5), queued()
    assert ratio_db(mic, canceller.process(mic), 5.5) > 30
    assert canceller.stats.faults == (aec.Fault.CAPTURE_PAUSED,)
    canceller.process(noise(30, -80))
    assert canceller.stats.faults == ()


def test_a_mic_that_starts_late_is_followed_without_a_known_path():
    mic, canceller = heard()[RATE // 2 : 6 * RATE], queued()
    assert ratio_db(mic, canceller.process(mic), 3) > 30
    assert canceller.stats.warnings == ()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_2_percent_of_lost_packets(seed):
    arrived = np.random.default_rng(seed).random(len(FAR) // PACKET) > 0.02
    mic = heard(100)[np.repeat(arrived, PACKET)]
    assert ratio_db(mic, queued().process(mic), 5, 14) > 25


@pytest.mark.parametrize("event", ["nothing", "headset", "double talk", "longer delay"])
@pytest.mark.slow
def test_nothing_is_skipped_when_nothing_was_lost(event):
    mic, later = heard()[: 9 * RATE], np.s_[4 * RATE :]
    if event == "headset":
        mic[later] = speech(5, seed=3)
    elif event == "double talk":
        mic[later] += speech(5, -20, seed=3)
    elif event == "longer delay":
        mic[later] = heard(200)[: 9 * RATE][later]
    canceller = queued()
    out = canceller.process(mic)
    assert canceller.far_queued_s == 7
    np.testing.assert_array_equal(out, aec.EchoCanceller(RATE).process(mic, FAR[: len(mic)]))


@pytest.mark.parametrize("seed", range(2))
def test_a_reply_that_repeats_the_users_voice_is_not_taken_for_a_late_one(seed):
    said, canceller = speech(3, seed=seed), aec.EchoCanceller(RATE)
    canceller.process(said + noise(3, -80))
    reply = np.r_[said, FAR[: 6 * RATE]]
    canceller.feed_far(reply)
    canceller.process(heard(60, reply)[: 4 * RATE])
    assert canceller.far_queued_s == 5


@pytest.mark.slow
def test_recovery_serves_all_mics_and_does_not_depend_on_chunks_or_pickling():
    mic = without(without(np.c_[heard(), heard(70)], 3, 0.02), 4, 0.4)[: 7 * RATE]
    whole, canceller, outs = queued().process(mic), queued(), []
    cuts = np.sort(np.r_[np.random.default_rng(0).integers(len(mic), size=60), 4.2 * RATE])
    for start, chunk in zip([0, *cuts], np.split(mic, cuts.astype(int)), strict=True):
        canceller = pickle.loads(pickle.dumps(canceller)) if start == 4.2 * RATE else canceller
        outs.append(canceller.process(chunk))
    np.testing.assert_array_equal(np.concatenate(outs), whole)
    assert min(ratio_db(mic[:, i], whole[:, i], 5.5) for i in range(2)) > 30


def test_a_loss_is_found_also_if_the_wrong_estimate_is_too_faint_to_count_as_diverged():
    far = FAR.copy()
    far[4 * RATE : 5 * RATE] *= 0.1
    mic, canceller = without(heard(60, far), 4, 1)[: round(4.8 * RATE)], queued(far)
    canceller.process(mic)
    assert canceller.far_queued_s == pytest.approx(16 - 5.8, abs=0.002)
