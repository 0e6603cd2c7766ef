"""`save` and `load`: a warm start, and files that are damaged, foreign or from another release."""

import io
import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soxr

import aec
from aec.canceller import adopt_saved
from aec.pipeline.state_file import field_limits
from aec.pipeline.warm_start import Learned
from aec.settings import Settings
from tests.signals import RATE, echo, nmsd_db, noise, ratio_db, room, run, speech

VERSION_1 = Path(__file__).parents[1] / "data" / "state-version-1.aec"


def trained(path, **options):
    canceller, far = aec.EchoCanceller(RATE, suppress=False, **options), speech(10)
    canceller.process(echo(far, path) + noise(10, -75), far)
    return canceller


@pytest.fixture(scope="module")
def trained_at_120_ms():
    return trained(room(120))


@pytest.fixture
def saved(tmp_path, trained_at_120_ms):
    trained_at_120_ms.save(tmp_path / "room.aec")
    return tmp_path / "room.aec"


@pytest.mark.parametrize("engine", ["block", "sample"])
@pytest.mark.parametrize("delay_ms", [0, 120, 900])
def test_a_warm_start_is_clean_in_the_first_second(tmp_path, engine, delay_ms):
    trained(room(delay_ms), engine=engine).save(tmp_path / "room.aec")
    warm, far = aec.EchoCanceller.load(tmp_path / "room.aec"), speech(2, seed=1)
    mic = echo(far, room(delay_ms)) + noise(2, -75)
    assert ratio_db(mic, run(warm, mic, far), 0, 1) > 15


@pytest.mark.parametrize("path", [room(150), room(400), room(120, seed=1), room(30, seed=2)])
def test_a_warm_start_with_another_delay_or_room_recovers(saved, path):
    far = speech(6, seed=1)
    mic = echo(far, path) + noise(6, -75)
    out = run(aec.EchoCanceller.load(saved), mic, far)
    assert ratio_db(mic, out, 0, 1) > -1
    assert ratio_db(mic, out, 4) > 15


def test_a_saved_path_does_not_slow_learning_in_a_much_quieter_room(saved):
    far = speech(4, seed=1)
    mic = echo(far, 0.1 * room(400, seed=2)) + noise(4, -85)
    assert ratio_db(mic, run(aec.EchoCanceller.load(saved), mic, far), 1, 3) > 10


def test_options_and_every_microphone_are_kept(tmp_path):
    far = np.c_[speech(8), speech(8, seed=1)]
    mic = np.stack([echo(far[:, i], room(seed=i)) for i in range(2)], axis=1)
    first = aec.EchoCanceller(RATE, far_channels=2, suppress=False, tail_ms=200)
    first.process(mic, far)
    first.save(tmp_path / "state")
    warm = aec.EchoCanceller.load(tmp_path / "state")
    assert (warm.latency, warm.far_channels) == (first.latency, 2)
    np.testing.assert_allclose(warm.echo_path(), first.echo_path(), atol=1e-4)
    out = run(warm, mic, far)
    assert min(ratio_db(mic[:, i], out[:, i], 0, 1) for i in range(2)) > 15


def test_a_canceller_that_heard_nothing_loads_as_a_cold_one(tmp_path):
    aec.EchoCanceller(RATE).save(tmp_path / "state")
    far = speech(1)
    outs = [
        c.process(echo(far, room()), far)
        for c in (aec.EchoCanceller.load(tmp_path / "state"), aec.EchoCanceller(RATE))
    ]
    np.testing.assert_array_equal(*outs)


def test_rewind_winds_back_the_drift():
    far = speech(21)
    mic = soxr.resample(echo(far, room(60)), RATE, RATE * 1.0003)[: 20 * RATE]
    canceller = aec.EchoCanceller(RATE, suppress=False)
    canceller.process(mic, far[: 20 * RATE])
    canceller.rewind()
    assert ratio_db(mic, run(canceller, mic, far[: 20 * RATE]), 0, 1) > 12


def test_a_file_of_format_version_1_opens_whole():
    """It was saved after 10 s of noise through this path. Never write it anew."""
    canceller, path = aec.EchoCanceller.load(VERSION_1), room(25, 30, rate=8000)
    assert (canceller.sample_rate, canceller.latency) == (8000, 79)
    assert nmsd_db(canceller.echo_path(), path) < -30
    far = speech(1, rate=8000)
    assert ratio_db(echo(far, path), run(canceller, echo(far, path), far)) > 20


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def npy(value):
    np.save(data := io.BytesIO(), value)
    return data.getvalue()


def test_a_newer_file_is_refused_by_name(saved):
    rewrite(saved, "header.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(ValueError, match=r"room\.aec has format version 99.*upgrade"):
        aec.EchoCanceller.load(saved)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-200]),
        lambda path: path.write_bytes((b := path.read_bytes())[:5000] + b"flip" + b[5004:]),
        lambda path: rewrite(path, "header.json", lambda _: "[]"),
        lambda path: rewrite(path, "mic0/taps.npy", lambda _: npy(np.zeros(3))),
        lambda path: rewrite(path, "mic0/fit.npy", lambda _: npy(np.nan)),
        lambda path: rewrite(path, "mic0/fit.npy", lambda _: npy(np.array({}, object))),
        lambda path: rewrite(path, "mic0/fit.npy", lambda _: npy(0.5j)),
    ],
    ids=["empty", "truncated", "changed", "header", "shape", "nan", "pickle", "complex"],
)
def test_a_damaged_file_is_refused_by_name(saved, damage):
    damage(saved)
    with pytest.raises(ValueError, match=r"room\.aec is damaged"):
        aec.EchoCanceller.load(saved)


LIMITS = field_limits(Settings(RATE))


def set_field(path, name, value):
    rewrite(path, f"mic0/{name}.npy", lambda _: npy(np.full(LIMITS[name].shape, float(value))))


@pytest.mark.parametrize("end", ["lowest", "highest"])
@pytest.mark.parametrize("name", Learned._fields)
def test_a_field_at_its_limit_is_harmless(saved, name, end):
    set_field(saved, name, getattr(LIMITS[name], end))
    canceller, far = aec.EchoCanceller.load(saved), speech(8, seed=1)
    mic = echo(far, room(120)) + noise(8, -75)
    out = run(canceller, mic, far)
    assert np.isfinite(out).all()
    assert min(ratio_db(mic, out, start_s, start_s + 1) for start_s in range(8)) > -1
    # A path that is 120 dB too loud, or a drift that is 2000 ppm off, takes longer to unlearn.
    assert ratio_db(mic, out, 7) > 10 or name in ("taps", "drift_ppm")


@pytest.mark.parametrize("name", Learned._fields)
def test_a_field_beyond_its_limits_is_refused_by_name(saved, name):
    _, lowest, highest, _ = LIMITS[name]
    for value in (np.nextafter(lowest, -np.inf), np.nextafter(highest, np.inf), np.nan):
        set_field(saved, name, value)
        with pytest.raises(ValueError, match=f"is damaged.*its {name} is not from"):
            aec.EchoCanceller.load(saved)


def test_any_changed_byte_of_a_pickled_state_is_refused():
    canceller = aec.EchoCanceller(8000, tail_ms=10, max_delay_ms=0)
    canceller.feed_far(speech(1, rate=24000), 24000)
    state, data = canceller.__getstate__(), pickle.dumps(canceller)
    start = data.index(state)
    assert len(data) - len(state) < 100  # the rest only names the class
    for place in [0, 3, 4, len(state) - 1, *np.random.default_rng(0).integers(len(state), size=50)]:
        damaged = bytearray(data)
        damaged[start + place] ^= 0x40
        with pytest.raises(ValueError, match=r"pickle .* is damaged"):
            pickle.loads(damaged)


@pytest.mark.parametrize("tail_ms", [128, 256, 600])
def test_a_canceller_adopts_a_saved_path_and_keeps_its_own_options(saved, tail_ms):
    canceller, far = aec.EchoCanceller(RATE, tail_ms=tail_ms, mic_channels=2), speech(1, seed=1)
    assert adopt_saved(canceller, saved)
    assert (canceller.tail_ms, canceller.suppress) == (tail_ms, True)
    assert nmsd_db(canceller.echo_path(), room(120)) < -20
    assert canceller.process(np.c_[far, far], far).shape == (RATE, 2)


@pytest.mark.parametrize(
    "options", [{"sample_rate": 8000}, {"far_channels": 2}, {"max_delay_ms": 50}], ids=str
)
def test_a_saved_path_that_does_not_suit_the_options_is_not_adopted(saved, options):
    canceller = aec.EchoCanceller(**{"sample_rate": RATE} | options)
    assert not adopt_saved(canceller, saved)
    assert not canceller.echo_path().any()


def test_a_huge_foreign_file_is_refused_without_being_read(tmp_path):
    with (path := tmp_path / "film.mkv").open("wb") as file:
        file.truncate(2**28)
    tracemalloc.start()
    with pytest.raises(ValueError, match="no saved canceller"):
        aec.EchoCanceller.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def fill_the_disk(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="space"):
        aec.EchoCanceller(RATE).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
