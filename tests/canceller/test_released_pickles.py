"""What releases stored loads and works: commits 9799926 and a597641. Never write the files anew."""

import dataclasses
import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

import aec
from aec import lab
from tests.signals import echo, nmsd_db, ratio_db, room, run, speech

DATA = Path(__file__).parents[1] / "data"
PATH = room(25, 30, rate=8000)
TAPS = np.array([1, -0.5, 0.25])
FILTERS = ["TACLDM", "LMS", "NLMS", "GMCC", "LDM", "GDTLS", "MTC", "MTGC", "GMBZTC", "TLMM"]


def unpickle(release):
    return pickle.loads(gzip.decompress((DATA / f"objects-{release}.pickle.gz").read_bytes()))


@pytest.fixture(params=["0.1.0", "a597641"])
def released(request):
    return unpickle(request.param)


def test_a_state_of_version_2_keeps_its_path():
    canceller, far = aec.EchoCanceller.load(DATA / "state-version-2.aec"), speech(1, rate=8000)
    assert nmsd_db(canceller.echo_path(), PATH) < -30
    assert ratio_db(echo(far, PATH), run(canceller, echo(far, PATH), far)) > 20


def test_a_canceller_that_heard_nothing_keeps_its_options():
    canceller, far = unpickle("a597641")["unused EchoCanceller"], speech(1, rate=8000)
    fresh = aec.EchoCanceller(8000, tail_ms=60, max_delay_ms=100, engine="sample", suppress=False)
    mic = echo(far, PATH)
    np.testing.assert_array_equal(canceller.process(mic, far), fresh.process(mic, far))


def test_a_canceller_keeps_its_path(released):
    canceller, far = released["EchoCanceller"], speech(1, rate=8000)
    assert nmsd_db(canceller.echo_path(), PATH) < -30
    assert ratio_db(echo(far, PATH), run(canceller, echo(far, PATH), far)) > 20


def test_a_canceller_keeps_its_far_queue(released):
    """It held 100 ms of 24 kHz speech."""
    canceller, fresh = released["EchoCanceller"], aec.EchoCanceller(8000)
    fresh.feed_far(speech(0.1, rate=24000), 24000)
    np.testing.assert_allclose(canceller._queue.take(900), fresh._queue.take(900), atol=1e-6)


def test_stats_are_whole(released):
    stats = released["Stats"]
    assert stats.converged
    assert stats.delay_ms == pytest.approx(25, abs=0.2)
    assert stats.linear_erle_db > 20
    assert (stats.near_end_active, stats.warnings, stats.faults) == (False, (), ())
    assert dataclasses.replace(stats) == stats  # reads every field, also those added since


def test_a_warning_in_its_released_wording_has_a_code(released):
    warning = (
        "No echo found: nothing in mic matches far. With a headset that is normal; otherwise check "
        "that far is what was played, and that the delay is under max_delay_ms."
    )
    assert dataclasses.replace(released["Stats"], warnings=(warning,)).faults == ("no_echo",)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_carries_on_where_it_stopped(released, name):
    x = np.random.default_rng(0).standard_normal(300)
    d = np.convolve(x, TAPS)[:300]
    fresh = (aec.TACLDM if name == "TACLDM" else getattr(lab, name))(3)
    np.testing.assert_allclose(released[name].update(x[200:], d[200:]), fresh.update(x, d)[200:])


def test_the_lab_objects_are_whole(released):
    assert released["Noise"] == lab.Noise("laplacian", 0.2)
    np.testing.assert_allclose(released["Scenario"].simulate(0), released["Trial"])
    curve = lab.compare(released["Scenario"], [lab.NLMS(3)], runs=2, match=None)["NLMS"]
    np.testing.assert_allclose(released["LearningCurve"].nmsd_db, curve.nmsd_db)


def test_an_identified_path_is_whole(released):
    path = released["EchoPath"]
    assert path.delay_ms == pytest.approx(25, abs=0.2)
    np.testing.assert_allclose(path.nmsd_curve(PATH), released["NmsdCurve"])
