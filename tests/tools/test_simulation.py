"""The simulated devices, codecs and sounds that the suppressor is trained on."""

from functools import partial

import numpy as np
import pytest
from numpy.random import default_rng
from scipy.signal import correlate

from tests.signals import RATE, noise, room, speech
from tools.simulation import desk, devices, sources, transmission
from tools.simulation.acoustics import with_modes
from tools.simulation.calls import draw_call
from tools.simulation.corpus import Corpus
from tools.simulation.devices import Parts
from tools.simulation.echo import loudspeaker_gains, with_early_arrival
from tools.simulation.scene import Scene


@pytest.fixture(scope="module")
def corpus(corpus_folder, tmp_path_factory):
    return Corpus(corpus_folder, tmp_path_factory.mktemp("decoded"))


def level_db(signal):
    return 20 * np.log10(np.std(signal) + 1e-12)


def sine(hz, seconds):
    return np.sin(2 * np.pi * hz * np.arange(seconds * RATE) / RATE).astype(np.float32)


def test_a_mode_rings_on_at_its_frequency_after_the_reverberation_has_ended():
    taps = with_modes(default_rng(0), room(), np.array([300.0]), 2.0)
    assert np.abs(np.fft.rfft(taps[RATE // 2 :])).argmax() == 300


def test_an_early_arrival_has_its_lead_and_its_level():
    taps = with_early_arrival(np.array([2.0]), np.array([5.0]), 480, -20)
    np.testing.assert_allclose(taps, np.r_[0.2, np.zeros(479), 2], rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "process", [partial(devices.compress, bands=1), devices.limit, devices.control_gain]
)
def test_dynamics_processing_narrows_a_step_of_20_db(process, seed):
    tone = sine(500, 8) * np.repeat(np.float32([0.03, 0.3]), 4 * RATE)
    soft, loud = process(default_rng(seed), tone).reshape(2, -1)[:, -RATE:]
    assert -1 < level_db(loud) - level_db(soft) < 19.5


def test_only_a_broadband_compressor_lets_loud_bass_turn_the_treble_down():
    def treble_change_db(bands):
        mixture = 0.01 * sine(6000, 4) + sine(60, 4) * np.repeat(np.float32([0, 0.05]), 2 * RATE)
        seconds = devices.compress(default_rng(0), mixture, bands).reshape(4, -1)
        treble = np.abs(np.fft.rfft(seconds))[:, 6000]
        return 20 * np.log10(treble[3] / treble[1])

    assert treble_change_db(1) < -6
    assert treble_change_db(4) > -2


def test_microphones_clip_at_many_ceilings_and_not_always_flat():
    parts = Parts(4 * speech(1), speech(1, seed=1), noise(1, -60))
    mics = [devices.clip_microphone(default_rng(seed), parts).mic for seed in range(24)]
    for mic in mics:
        assert 0.7 < np.corrcoef(mic, parts.mic)[0, 1] < 1 - 1e-6
    peaks = np.abs(mics).max(axis=1)
    assert peaks.min() < 0.2
    assert np.isclose(peaks, 1).any()
    flat = [np.sum(np.abs(mic) > 0.99999 * np.abs(mic).max()) > 3 for mic in mics]
    assert 4 < sum(flat) < 20


@pytest.mark.parametrize(
    ("codec", "least_snr_db", "most_snr_db"),
    [
        (partial(transmission.telephone_codec, name="GSM610"), 3, 25),
        (partial(transmission.telephone_codec, name="ULAW"), 25, 45),
        (partial(transmission.opus, bit_rate=24000, application="audio"), 3, 35),
    ],
)
def test_a_codec_is_lossy_and_adds_no_delay(codec, least_snr_db, most_snr_db):
    spectrum = np.fft.rfft(speech(1))
    spectrum[:200] = spectrum[3400:] = 0
    voice = np.fft.irfft(spectrum).astype(np.float32)
    coded = codec(voice)
    assert abs(correlate(coded, voice).argmax() - (len(voice) - 1)) <= 1
    assert least_snr_db < level_db(voice) - level_db(coded - voice) < most_snr_db


def test_the_coding_error_goes_to_the_part_that_caused_it():
    first_half = np.repeat(np.float32([1, 0]), RATE)
    parts = Parts(speech(2) * first_half, speech(2, seed=1) * (1 - first_half), noise(2, -80))
    codec = partial(transmission.telephone_codec, name="GSM610")
    coded, late = transmission.transmit(parts, codec), slice(RATE + 320, None)
    np.testing.assert_allclose(coded.mic, codec(parts.mic), atol=1e-6)
    assert not coded.near[: RATE - 320].any()
    assert level_db((coded.mic - coded.near)[late]) < level_db((coded.mic - parts.near)[late]) - 10


def test_a_whisper_has_the_envelope_of_its_speech_and_no_pitch():
    buzz = (np.arange(2 * RATE) % 100 == 0) * (np.arange(2 * RATE) < RATE).astype(np.float32)
    whisper = sources.whispered(np.random.default_rng(0), buzz)
    assert level_db(whisper[:RATE]) == pytest.approx(level_db(buzz[:RATE]), abs=3)
    assert level_db(whisper[-RATE // 2 :] + 1e-9) < level_db(whisper[:RATE]) - 60
    assert abs(np.corrcoef(whisper[100:RATE], whisper[: RATE - 100])[0, 1]) < 0.1


def test_the_loudspeaker_comes_and_goes_from_the_first_second(corpus):
    scenes = (Scene(default_rng(seed), corpus, 8 * RATE) for seed in range(300))
    changes = np.array([np.diff(loudspeaker_gains(scene)[::160].round()) for scene in scenes])
    assert 0.1 < changes.any(axis=1).mean() < 0.25
    for part in (changes[:, :100], changes[:, 400:]):
        assert set(part.ravel()) == {-1, 0, 1}


@pytest.mark.parametrize(
    "sound", [desk.scrape, desk.bump, desk.chime, desk.typing, desk.handling, desk.breath]
)
def test_desk_sounds_are_short_and_do_not_end_at_full_level(sound):
    for seed in range(10):
        samples = sound(default_rng(seed))
        assert 0.1 * RATE < len(samples) <= 4 * RATE
        assert np.abs(samples[-16:]).max() < 0.2 * np.abs(samples).max()


@pytest.mark.slow
def test_calls_are_valid_audio_and_follow_from_their_seed(corpus):
    for seed in range(40):
        call = draw_call(default_rng(seed), corpus, 4)
        for signal in (call.far, call.mic, call.near, call.noise):
            assert (signal.dtype, len(signal)) == (np.float32, 4 * RATE)
            assert np.abs(signal).max() < 10
    np.testing.assert_equal(vars(call), vars(draw_call(default_rng(seed), corpus, 4)))
