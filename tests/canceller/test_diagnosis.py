"""Each fault gets its own warning and no other; ordinary calls get none."""

import numpy as np
import pytest
import soxr

import aec
from aec import Fault
from tests.signals import RATE, at_level, echo, noise, room, speech


def warnings(mic, far, **options):
    canceller = aec.EchoCanceller(RATE, **options)
    canceller.process(mic[: len(far)], far[: len(mic)])
    return canceller.stats.warnings


def heard(far, path):
    return echo(far, path) + noise(len(far) / RATE, -70, seed=9)


def with_nan(mic):
    return np.where(np.arange(len(mic)) % RATE, mic, np.nan)


FAULTS = {
    "SILENT_REFERENCE": lambda far, seed: (heard(far, room(seed=seed)), 0 * far),
    "SAME_SIGNAL": lambda far, seed: (0.5 * far, far),
    "SWAPPED": lambda far, seed: (far, heard(far, room(seed=seed))),
    "LATE_REFERENCE": lambda far, seed: (heard(far, room(seed=seed))[RATE // 4 :], far),
    "NO_ECHO": lambda far, seed: (speech(len(far) / RATE, seed=seed + 50), far),
    "CLIPPING": lambda far, seed: (np.clip(heard(far, room(seed=seed, gain=9)), -1, 1), far),
    "BROKEN_SAMPLES": lambda far, seed: (with_nan(heard(far, room(seed=seed))), far),
    "SILENT_MIC": lambda far, seed: (0 * far, far),
    "STRONG_DRIFT": lambda far, seed: (soxr.resample(heard(far, room()), 1000, 1000.45), far),
    "LONG_ECHO": lambda far, seed: (heard(far, room(decay_ms=2000, seed=seed)), far),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gets_its_own_warning(fault, seed):
    assert warnings(*FAULTS[fault](speech(12, seed=seed), seed)) == (Fault[fault].text,)


def faults_over_time(mic, far):
    """The faults that are named after each half second."""
    canceller, named = aec.EchoCanceller(RATE), []
    for start in range(0, min(len(mic), len(far)) - RATE // 2, RATE // 2):
        canceller.process(*(signal[start : start + RATE // 2] for signal in (mic, far)))
        named.append({fault.name for fault in canceller.stats.faults})
    return named


@pytest.mark.parametrize(
    "fault", sorted(FAULTS.keys() - {"SILENT_REFERENCE", "STRONG_DRIFT", "LONG_ECHO"})
)
def test_a_warning_comes_within_5_s_of_its_cause_and_goes_within_10_s_of_its_end(fault):
    far = speech(25)
    healthy, faulty = (heard(far, room()), far), FAULTS[fault](far, 0)
    pair = (
        np.r_[good[: 6 * RATE], bad[6 * RATE : 14 * RATE], good[14 * RATE :]]
        for good, bad in zip(healthy, faulty, strict=True)
    )
    named = faults_over_time(*pair)
    assert all(names == {fault} for names in named[21:28])
    assert set().union(*named) == {fault}
    assert not any(named[:12] + named[47:])


@pytest.mark.parametrize("lost_s", [0.5, 2, 5])
def test_lost_capture_is_named_as_a_late_reference(lost_s):
    far = speech(26)
    named = faults_over_time(
        np.delete(heard(far, room()), np.s_[6 * RATE : int((6 + lost_s) * RATE)]), far
    )
    assert "LATE_REFERENCE" in named[2 * (6 + 5) - 1] or lost_s > 2
    assert named[-1] == {"LATE_REFERENCE"}
    assert "SWAPPED" not in set().union(*named)


def test_a_late_reference_stays_named_when_the_old_path_fits_for_a_moment():
    far = speech(26)
    fitting = heard(far, room())
    mic, moment = np.delete(fitting, np.s_[6 * RATE : 11 * RATE]), np.s_[16 * RATE : 33 * RATE // 2]
    mic[moment] = fitting[moment]
    assert all(names == {"LATE_REFERENCE"} for names in faults_over_time(mic, far)[2 * 18 :])


@pytest.mark.parametrize("bits", [16, 24])
@pytest.mark.parametrize(("dtype", "scale"), [("<f4", 1), ("<i4", 2**31)])
def test_bytes_of_32_bit_samples_are_named_as_that(dtype, scale, bits):
    far, canceller = speech(2), aec.EchoCanceller(RATE)
    steps = 2.0 ** (bits - 1)
    pair = (np.rint(signal * steps) / steps * scale for signal in (heard(far, room()), far))
    canceller.process(*(signal.astype(dtype).tobytes() for signal in pair))
    assert canceller.stats.warnings == (Fault.MISREAD_BYTES.text,)


@pytest.mark.parametrize("scale", [2**8, 2**15, 2**31])
@pytest.mark.parametrize("seed", range(3))
def test_floats_on_an_integer_scale_are_named_as_such(scale, seed):
    far = speech(4, seed=seed)
    said = warnings(heard(far, room()) * scale, far * scale)
    assert Fault.BROKEN_SAMPLES.text in said
    assert Fault.MISREAD_BYTES.text not in said


@pytest.mark.parametrize("hz", [50, 1000, 4000, 7900])
@pytest.mark.parametrize("shape", [np.sin, lambda phase: np.sign(np.sin(phase))])
def test_a_loud_test_tone_is_not_taken_for_such_bytes(shape, hz):
    tone = 0.5 * shape(2 * np.pi * hz * np.arange(2 * RATE) / RATE)
    assert Fault.MISREAD_BYTES.text not in warnings(heard(tone, room()), tone)


def test_the_advice_for_a_long_echo_ends_the_warning():
    assert warnings(*FAULTS["LONG_ECHO"](speech(12), 0), tail_ms=1000) == ()


def test_a_second_device_beyond_the_tail_is_named():
    far = speech(14)
    mic = heard(far, room()) + echo(far, room(440, seed=1, gain=0.35))
    assert faults_over_time(mic, far)[-1] == {"LONG_ECHO"}


@pytest.mark.parametrize("seed", range(2))
def test_music_in_a_dry_room_is_not_a_long_echo(seed):
    time_s, rng = np.arange(RATE) / RATE, np.random.default_rng(seed)
    pitches_hz = 110 * 2 ** (rng.integers(40, size=(14, 6)) / 12)
    chords = np.sin(2 * np.pi * pitches_hz[:, :, None] * time_s).sum(1) * np.exp(-time_s)
    far = at_level(chords.ravel(), -24) + noise(14, -45)
    mic = echo(np.tanh(8 * far) / 8, room(decay_ms=100, seed=seed)) + noise(14, -45, seed=9)
    assert "LONG_ECHO" not in set().union(*faults_over_time(mic, far))


@pytest.mark.parametrize("pan", [0.1, 0.9])
def test_interleaved_stereo_is_not_taken_for_32_bit_bytes(pan):
    played = speech(5)
    far = np.c_[pan * played, (1 - pan) * played].ravel()
    assert set().union(*faults_over_time(heard(played, room()), far)) <= {"NO_ECHO"}


@pytest.mark.parametrize("lag_s", [0.5, 1.5])
def test_the_users_own_voice_played_back_is_not_a_late_reference(lag_s):
    near = speech(12, -28)
    far = np.r_[np.zeros(int(lag_s * RATE), np.float32), near][: len(near)]
    assert not any(faults_over_time(heard(far, room()) + near, far)[4:])  # far is silent at first


@pytest.mark.parametrize("noise_dbfs", [-60, -75])
def test_an_echo_without_delay_or_colour_is_not_the_same_signal(noise_dbfs):
    far = speech(4)
    assert not any(faults_over_time(0.7 * far + noise(4, noise_dbfs), far))


def test_a_quieter_16_bit_copy_is_the_same_signal():
    far = speech(3)
    assert warnings(np.rint(0.3 * far * 32768).astype(np.int16), far) == (Fault.SAME_SIGNAL.text,)


@pytest.mark.parametrize("seed", range(8))
def test_an_ordinary_call_never_gets_a_warning(seed):
    rng, far = np.random.default_rng(seed), speech(12, seed=seed)
    mic = heard(
        far, room(rng.uniform(0, 300), rng.uniform(100, 500), seed, gain=rng.uniform(0.2, 2))
    )
    mic += speech(12, -30, seed + 50) * (np.arange(len(far)) > rng.uniform(0, 14) * RATE)
    canceller = aec.EchoCanceller(RATE)
    for mic_piece, far_piece in zip(np.split(mic, 60), np.split(far, 60), strict=True):
        canceller.process(mic_piece, far_piece)
        assert canceller.stats.warnings == ()
