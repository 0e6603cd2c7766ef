import pickle
import threading

import numpy as np
import pytest
import soxr

from aec.stages.far_queue import MAX_QUEUED_S, FarQueue
from tests.signals import noise, ratio_db, speech

RATE_PAIRS = [(24000, 16000), (8000, 16000), (44100, 16000), (22050, 48000), (48000, 8000)]


def tones(seconds, rate):
    time = np.arange(round(seconds * rate))[:, None] / rate
    return (0.2 * np.sin(2 * np.pi * time * [210, 1130, 3300]).sum(1, keepdims=True)).astype("f4")


def converted(samples, from_rate, to_rate):
    queue = FarQueue(to_rate, samples.shape[1])
    queue.feed(samples, from_rate)
    return queue.take(len(samples) * to_rate // from_rate)


def test_audio_at_the_same_rate_is_copied_unchanged_and_followed_by_silence():
    samples = noise(0.1).reshape(-1, 2)
    fed = samples.copy()
    queue = FarQueue(16000, 2)
    queue.feed(fed, 16000)
    fed[:] = 0
    np.testing.assert_array_equal(queue.take(900), np.pad(samples, [(0, 100), (0, 0)]))


@pytest.mark.parametrize(("from_rate", "to_rate"), [*RATE_PAIRS, (16001, 16000), (192000, 8000)])
def test_resampling_adds_no_delay_and_keeps_the_end(from_rate, to_rate):
    out, ideal = converted(tones(1, from_rate), from_rate, to_rate), tones(1, to_rate)
    assert ratio_db(ideal, out - ideal, 0.01, 0.99, to_rate) > 60
    assert ratio_db(ideal, out - ideal, 0.998, 1, to_rate) > 25


def test_sound_above_the_new_nyquist_frequency_is_removed():
    tone = np.sin(2 * np.pi * 9000 / 48000 * np.arange(48000), dtype="f8").astype("f4")[:, None]
    assert np.abs(converted(tone, 48000, 16000)[100:-100]).max() < 1e-3


@pytest.mark.parametrize(("from_rate", "to_rate"), RATE_PAIRS)
def test_cuts_make_no_difference(from_rate, to_rate):
    rng = np.random.default_rng(from_rate)
    samples = noise(1, rate=from_rate).reshape(-1, 2)
    whole = converted(samples, from_rate, to_rate)
    queue, parts, fed, taken = FarQueue(to_rate, 2), [], 0, 0
    while fed < len(samples):
        size = rng.choice([0, 1, 2, 7, 100, 900])
        queue.feed(samples[fed : fed + size], from_rate)
        fed = min(fed + size, len(samples))
        settled = max(taken, int((fed / from_rate - 0.0041) * to_rate))
        parts.append(queue.take(rng.integers(settled - taken + 1)))
        taken += len(parts[-1])
    np.testing.assert_array_equal(np.vstack([*parts, queue.take(len(whole) - taken)]), whole)


@pytest.mark.parametrize(("from_rate", "to_rate"), RATE_PAIRS)
def test_feeding_each_frame_just_in_time_leaves_no_seams(from_rate, to_rate):
    samples = soxr.resample(speech(3), 16000, from_rate)[:, None]
    queue, parts = FarQueue(to_rate, 1), []
    for frame in np.split(samples, 150):
        queue.feed(frame, from_rate)
        parts.append(queue.take(to_rate // 50))
    whole = converted(samples, from_rate, to_rate)
    # At 8 kHz speech fills the band, which makes it hard to predict.
    least_db = 33 if 8000 in (from_rate, to_rate) else 55
    assert ratio_db(whole, np.vstack(parts) - whole) > least_db


@pytest.mark.parametrize("end", [FarQueue.clear, lambda queue: queue.take(16000)])
def test_an_utterance_does_not_depend_on_the_one_before(end):
    queue = FarQueue(16000, 1)
    queue.feed(noise(1)[:1001, None], 24000)
    end(queue)
    assert not queue.take(10).any()
    queue.feed(tones(0.1, 24000), 24000)
    np.testing.assert_array_equal(queue.take(1600), converted(tones(0.1, 24000), 24000, 16000))


def test_feeds_may_differ_in_rate():
    queue, rates = FarQueue(16000, 1), [24000, 16000, 24000, 8000]
    for rate in rates:
        queue.feed(tones(0.1, rate), rate)
    expected = np.vstack([converted(tones(0.1, rate), rate, 16000) for rate in rates])
    np.testing.assert_array_equal(queue.take(6400), expected)


def test_broken_samples_do_not_spread():
    samples = tones(0.1, 24000)
    samples[[100, 900, -1], 0] = np.nan, np.inf, 1e38
    assert np.abs(converted(samples, 24000, 16000)).max() < 1


def test_a_refused_feed_leaves_the_queue_as_it_was():
    queue = FarQueue(8000, 1)
    queue.feed(np.ones((8000, 1), np.float32), 8000)
    with pytest.raises(ValueError, match=f"limit of {MAX_QUEUED_S} s"):
        queue.feed(np.ones((MAX_QUEUED_S * 8000, 1), np.float32), 8000)
    with pytest.raises(ValueError, match="sample_rate"):
        queue.feed(np.ones((8, 1), np.float32), 24)
    with pytest.raises(TypeError, match="sample_rate"):
        queue.feed(np.ones((8, 1), np.float32), "24000")
    assert queue.take(9000).sum() == 8000


def test_a_pickled_queue_carries_on():
    samples = tones(0.2, 24000)
    queue = FarQueue(16000, 1)
    queue.feed(samples[:1000], 24000)
    queue = pickle.loads(pickle.dumps(queue))
    queue.feed(samples[1000:], 24000)
    np.testing.assert_array_equal(queue.take(3200), converted(samples, 24000, 16000))


@pytest.mark.parametrize("rate", [16000, 32000])
def test_nothing_is_lost_or_reordered_between_two_threads(rate):
    ramp = np.linspace(0.5, 1, 2 * rate, dtype=np.float32)[:, None]
    queue, parts = FarQueue(16000, 1), []
    feeder = threading.Thread(target=lambda: [queue.feed(c, rate) for c in np.split(ramp, 400)])
    feeder.start()
    while feeder.is_alive():
        parts.append(np.trim_zeros(queue.take(53)[:, 0]))
    out = np.concatenate([*parts, np.trim_zeros(queue.take(32000)[:, 0])])
    assert len(out) == 32000
    assert np.median(np.abs(out - ramp[:: rate // 16000, 0])) < 0.01
