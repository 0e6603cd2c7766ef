"""Seeded properties that hold for every configuration."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import aec
from tests.signals import RATE, echo, noise, ratio_db, room, run, speech


def draw(seed, seconds=3):
    """Random options, and a call for them with double talk and a jump in delay."""
    rng = np.random.default_rng(seed)
    rate = int(rng.choice([8000, 16000, 22050, 44100, 48000]))
    options = {
        "sample_rate": rate,
        "engine": ["block", "sample"][seed % 2],
        "suppress": seed % 4 < 2,
        "tail_ms": rng.choice([10, 64, 130]),
        "far_channels": rng.choice([1, 2]),
        "epsilon": rng.choice([None, None, 1.0]),
    }
    channels = [speech(seconds, seed=seed + i, rate=rate) for i in range(options["far_channels"])]
    heard = sum(echo(far, room(rng.uniform(0, 200), 40, seed, rate)) for far in channels)
    heard[2 * rate :] = heard[2 * rate - 300 : -300].copy()
    return options, heard + speech(seconds, -50, seed + 9, rate), np.stack(channels, axis=1)


@pytest.mark.parametrize("seed", range(12))
def test_any_chunking_gives_identical_output(seed):
    options, mic, far = draw(seed)
    sizes = np.random.default_rng(seed).choice([0, 1, 2, 7, 159, 160, 161, 441, 5000], 400)
    cuts, canceller = np.cumsum(sizes), aec.EchoCanceller(**options)
    pieces = map(canceller.process, np.split(mic, cuts), np.split(far, cuts))
    whole = aec.EchoCanceller(**options)
    np.testing.assert_array_equal(np.concatenate(list(pieces)), whole.process(mic, far))
    assert canceller.stats == whole.stats


def extreme_signal(rng, count):
    kinds = [
        lambda n: rng.standard_normal(n) * 10 ** rng.uniform(-45, 45),
        lambda n: rng.standard_normal(n) * 10 ** rng.uniform(-8, 1),
        lambda n: np.full(n, rng.choice([0, 1, -1, 31, np.nan, np.inf, 1e-42])),
        lambda n: np.sign(np.sin(np.arange(n) * rng.uniform(0, 4))) * rng.uniform(0, 31),
        lambda n: np.sin(np.arange(n) * rng.uniform(0, np.pi)) * 10 ** rng.uniform(-5, 1),
        lambda n: (rng.random(n) < 0.001) * 30.0,
    ]
    return np.concatenate([rng.choice(kinds)(n) for n in rng.multinomial(count, [0.1] * 10)])


@pytest.mark.parametrize("seed", range(24))
def test_any_input_gives_finite_output_and_the_canceller_recovers(seed):
    options, _, far = draw(seed)
    rng, canceller = np.random.default_rng(seed), aec.EchoCanceller(**options)
    extreme_far = np.stack([extreme_signal(rng, len(far)) for _ in far.T], axis=1)
    mic = extreme_far[:, 0] * rng.uniform(-2, 2) if seed % 3 == 0 else extreme_signal(rng, len(far))
    assert np.isfinite(canceller.process(mic, extreme_far)).all()
    figures = [value for value in vars(canceller.stats).values() if isinstance(value, float)]
    assert np.isfinite([*figures, *canceller.echo_path().ravel()]).all()

    rate = options["sample_rate"]
    far = np.tile(speech(20, rate=rate)[:, None], options["far_channels"])
    mic = echo(far[:, 0], room(20, 8, rate=rate))
    assert ratio_db(mic, run(canceller, mic, far), 18, rate=rate) > 10


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("seed", range(3))
def test_a_common_gain_barely_changes_erle(engine, seed):
    far = speech(6, seed=seed)
    mic = echo(far, room(seed=seed)) + noise(6, -60, seed=9)
    figures = [
        ratio_db(gain * mic, run(aec.EchoCanceller(RATE, engine=engine), gain * mic, gain * far), 3)
        for gain in (0.03, 0.3, 1, 2)
    ]
    assert np.ptp(figures) < 1.5


GOOD = np.zeros(160, np.float32)


@pytest.mark.parametrize(
    ("named", "call"),
    [
        ("far", lambda c: c.process(GOOD, GOOD[:-1])),
        ("mic", lambda c: c.process([40000] * 160, GOOD)),
        ("mic", lambda c: c.process(GOOD.astype(np.int64), GOOD)),
        ("mic", lambda c: c.process(b"odd")),
        ("mic", lambda c: c.process(GOOD.reshape(4, 4, 10))),
        ("mic", lambda c: c.process(np.c_[GOOD, GOOD])),
        ("far", lambda c: c.process(GOOD, np.c_[GOOD, GOOD])),
        ("far", lambda c: c.process(GOOD, GOOD.astype(complex))),
        ("far", lambda c: c.feed_far("text")),
        ("sample_rate", lambda c: c.feed_far(GOOD, sample_rate=0)),
    ],
)
def test_a_rejected_call_is_named_and_leaves_the_state_untouched(named, call):
    far = speech(2)
    mic, outs = echo(far, room()), []
    for disturbed in (False, True):
        canceller = aec.EchoCanceller(RATE)
        canceller.feed_far(far)
        canceller.process(mic[:9001])
        if disturbed:
            with pytest.raises((TypeError, ValueError), match=named):
                call(canceller)
        outs.append(canceller.process(mic[9001:]))
    np.testing.assert_array_equal(*outs)


def test_cancellers_in_threads_do_not_affect_each_other():
    def clean(seed):
        options, mic, far = draw(seed)
        canceller = aec.EchoCanceller(**options)
        return np.concatenate(
            list(map(canceller.process, np.array_split(mic, 300), np.array_split(far, 300)))
        )

    seeds = [0, 0, 4, 1, 4, 8]
    with ThreadPoolExecutor(len(seeds)) as pool:
        for seed, out in zip(seeds, list(pool.map(clean, seeds)), strict=True):
            np.testing.assert_array_equal(out, clean(seed))


@pytest.mark.parametrize("seed", range(4))
def test_a_pickle_carries_on_to_the_sample_and_reset_starts_over(seed):
    options, mic, far = draw(seed)
    canceller, cut = aec.EchoCanceller(**options), 12345
    canceller.feed_far(far)
    start = canceller.process(mic[:cut])
    twin = pickle.loads(pickle.dumps(canceller))
    np.testing.assert_array_equal(twin.process(mic[cut:]), canceller.process(mic[cut:]))
    canceller.reset()
    np.testing.assert_array_equal(canceller.process(mic[:cut], far[:cut]), start)
