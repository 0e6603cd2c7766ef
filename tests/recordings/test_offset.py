"""Finding the offset between recordings that were started separately."""

import numpy as np
import pytest

from aec.files.source import ArraySource
from aec.recordings.offset import find_alignment
from tests.signals import RATE, echo, noise, room, speech

FAR = speech(42, seed=1)
NEAR = speech(42, seed=2)
MIC = echo(FAR, room(delay_ms=40)) + NEAR + noise(42, -60)


def align(mic, far):
    return find_alignment(*(ArraySource(x[:, None], RATE) for x in (mic, far)), 1000)


@pytest.mark.parametrize("late_s", [-30, -0.5, -0.045, 1.5, 30])
def test_an_offset_in_either_direction_is_found_in_double_talk(late_s):
    cut = round(abs(late_s) * RATE)
    mic, far = (MIC, FAR[cut:]) if late_s > 0 else (MIC[cut:], FAR)
    assert align(mic, far).offset_s == pytest.approx(late_s, abs=0.002)


@pytest.mark.parametrize("delay_ms", [0, 3, 990])
def test_an_echo_within_reach_gets_no_offset(delay_ms):
    found = align(echo(FAR[: 8 * RATE], room(delay_ms)), FAR)
    assert found.offset_s == 0
    assert found.echo_start_s == pytest.approx(delay_ms / 1000, abs=0.5)


@pytest.mark.slow
def test_an_echo_that_starts_late_is_found():
    silence = np.zeros(45 * RATE, np.float32)
    found = align(np.r_[silence, MIC[: 8 * RATE]], np.r_[silence[5 * RATE :], FAR])
    assert found.offset_s == pytest.approx(5, abs=0.0025)
    assert found.echo_start_s == pytest.approx(45, abs=0.5)


def test_a_looped_far_end_gets_no_offset():
    far = np.tile(FAR[: 3 * RATE], 15)
    assert align(echo(far, room()) + noise(45, -50), far).offset_s == 0


@pytest.mark.slow
def test_a_far_end_played_twice_is_placed_so_that_all_of_it_fits():
    far = np.tile(FAR[: 10 * RATE], 2)
    mic = np.r_[np.zeros(29 * RATE, np.float32), echo(far, room())] + noise(49, -50)
    assert align(mic, far).offset_s == pytest.approx(29, abs=0.0025)


@pytest.mark.parametrize("far", [FAR, noise(42), np.zeros(RATE, np.float32), FAR[:1]])
def test_no_echo_gives_no_offset(far):
    found = align(NEAR, far)
    assert (found.offset_s, found.echo_start_s, found.swapped) == (0, None, False)


@pytest.mark.parametrize("cut_s", [0, 7])
def test_an_offset_does_not_cover_up_a_swapped_pair(cut_s):
    found = align(FAR, MIC[cut_s * RATE :])
    assert (found.offset_s, found.swapped) == (0, True)


@pytest.mark.parametrize("free_bytes", [1000, 1_300_000])
def test_a_full_temporary_folder_does_not_stop_the_search(free_bytes):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, limits[1]))
    try:
        found = align(MIC, np.r_[np.zeros(25 * RATE, np.float32), FAR])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [piece.offset_s for piece in found.pieces] == pytest.approx([-25], abs=0.002)


@pytest.mark.parametrize("late_s", [-200, 200])
@pytest.mark.slow
def test_a_recorder_that_was_started_minutes_late_is_found(late_s):
    before = noise(200, -50, seed=4)
    mic, far = (np.r_[before, MIC], FAR) if late_s > 0 else (MIC, np.r_[before, FAR])
    assert align(mic, far).offset_s == pytest.approx(late_s, abs=0.002)


def test_the_same_signal_twice_gets_no_offset():
    found = align(MIC, MIC)
    assert (found.offset_s, found.swapped) == (0, False)
