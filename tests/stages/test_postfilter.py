"""All around the network. tests/tools/ holds the network itself against its model in torch."""

import numpy as np
import pytest

from aec.kernels.state import table, zeros
from aec.stages.detectors.near_end import detect_near_end, make_near_end, voice_absence
from aec.stages.postfilter.bands import BANDS, PLACES, band_members
from aec.stages.postfilter.comfort_noise import make_comfort_noise, suppress
from aec.stages.postfilter.deep_filter import LAST, deep_filter, make_deep_filter
from aec.stages.postfilter.envelope_regression import make_envelope_regression, regress_envelopes
from aec.stages.postfilter.gains import make_gains, spread_gains
from aec.stages.postfilter.high_band import make_high_band
from aec.stages.postfilter.network import (
    ECHO_GAINS,
    NOISE_GAINS,
    TAPS,
    VOICE,
    WEIGHTS_FILE,
    pack_weights,
)
from aec.stages.postfilter.noise_floor import make_noise_floor, track_noise_floor
from tests.compiled import compiled
from tests.stages.settings import settings


@pytest.mark.parametrize("rate", [16000, 22050, 44100, 96000])
def test_every_band_gets_bins_at_every_wide_rate(rate):
    assert sorted(set(band_members(settings(rate))[1])) == list(range(BANDS))


def spread(outputs, may_echo=True, **options):
    gains, high_band = make_gains(settings(48000, **options)), make_high_band(settings(48000))
    high_band.gains[...] = 1
    compiled(spread_gains)(gains, outputs, high_band, may_echo, options.get("denoise", False))
    return gains.by_bin


def test_a_gain_applies_to_its_own_bins_and_the_highest_gains_also_above_8_khz():
    outputs = table(np.ones(VOICE + 16))
    outputs[ECHO_GAINS + PLACES[[5, *range(58, 64)]]] = 0
    gains = spread(outputs)
    assert np.flatnonzero(gains[:100] < 0.5).tolist() == [5]
    assert gains[120:].max() < 1e-3
    assert spread(outputs, may_echo=False).min() == 1


def test_denoise_takes_its_own_gains_even_with_nothing_playing():
    outputs = table(np.ones(VOICE + 16))
    outputs[NOISE_GAINS:VOICE] = 0
    assert spread(outputs, may_echo=False, denoise=True).max() < 1e-3


@pytest.mark.parametrize("silent_frames", [2, 300])
def test_the_noise_floor_holds_through_digital_silence_between_loud_frames(silent_frames):
    stage, rng = make_noise_floor(settings()), np.random.default_rng(0)
    for level in [0] * 3 + [1] * 60 + [30] * 5 + [0] * silent_frames + [30] * 5:
        track_noise_floor(stage, table(level * rng.standard_normal((2, 160))))
    assert 0.5 < np.median(stage.floor) < 2  # the noise's mean power is 2


def test_comfort_noise_is_just_under_the_background_noise():
    comfort, rng, out = make_comfort_noise(settings()), np.random.default_rng(0), zeros(2, 160)
    floor = make_noise_floor(settings())
    for gain, level in [(1, 1)] * 200 + [(0, 30)] * 5:
        error = table(level * rng.standard_normal((2, 160)))
        compiled(track_noise_floor)(floor, error)
        compiled(suppress)(comfort, floor, table(np.full(160, gain)), 1.0, error, out)
    assert 0.3 < out.var() < 1.1


def test_comfort_noise_stays_out_between_syllables_and_returns_after_the_voice():
    comfort, rng, out = make_comfort_noise(settings()), np.random.default_rng(0), zeros(2, 160)
    floor, near_end, powers = make_noise_floor(settings()), make_near_end(), []
    for gain, voice in [(1, 0.0)] * 200 + [(0, 1.0)] * 10 + [(0, 0.0)] * 400:
        error = table(rng.standard_normal((2, 160)))
        compiled(track_noise_floor)(floor, error)
        detect_near_end(near_end, voice)
        gains = table(np.full(160, gain))
        compiled(suppress)(comfort, floor, gains, voice_absence(near_end), error, out)
        powers.append(out.var())
    assert max(powers[200:230]) < 0.01
    assert powers[-1] > 0.3


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100])
@pytest.mark.slow
def test_taps_add_nothing_where_a_gain_keeps_or_takes_all(rate):
    options, rng = settings(rate), np.random.default_rng(0)
    stage, out = make_deep_filter(options), zeros(2, options.frame)
    gains, taps = rng.choice([0, 0.5, 1], options.frame), table(rng.normal(size=TAPS * BANDS))
    for error, mic in rng.normal(size=(3, 2, 2, options.frame)):
        compiled(deep_filter)(stage, taps, table(gains), table(error), table(mic), out)
    assert not out[:, gains != 0.5].any()
    assert out[:, :60][:, gains[:60] == 0.5].all()


@pytest.mark.parametrize("band_gain", [0.01, 0.3, 0.9])
@pytest.mark.slow
def test_the_taps_have_their_largest_weight_at_the_training_strength(band_gain):
    def added(strength):
        stage, out = make_deep_filter(settings(strength=strength)), zeros(2, 160)
        gains = spread(table(np.full(VOICE + 16, band_gain)), strength=strength)
        taps, error = table(np.ones(TAPS * BANDS)), table(np.ones((2, 160)))
        compiled(deep_filter)(stage, taps, gains, error, error, out)
        return out[0, 7]

    assert 0 < added(0) < added(0.5) > added(1) > 0


@pytest.mark.slow
def test_a_tap_on_the_last_frame_cancels_a_steady_tone_and_leaves_a_new_sound_in_its_bin():
    stage, taps, gains = make_deep_filter(settings()), zeros(TAPS * BANDS), table(np.full(160, 0.5))
    taps[LAST * BANDS + PLACES[7]] = -2
    for frame, onset in enumerate([0, 0, 0.2]):
        value, error = np.exp(1j * np.pi * 7.5 * frame) + onset, zeros(2, 160)
        error[:, 7] = value.real, value.imag
        out = table(error * gains)
        compiled(deep_filter)(stage, taps, gains, error, error, out)
    np.testing.assert_allclose(out[:, 7], [0.1, 0], atol=1e-6)


def test_the_regression_finds_an_error_that_follows_the_far_end_and_no_other():
    stage, rng = make_envelope_regression(32), np.random.default_rng(0)
    expected, match = zeros(32), zeros(32)
    for far, other in np.repeat(rng.uniform(-20, 0, (30, 2)), 40, axis=0):
        error = table(np.repeat([far - 6, other], 16))
        compiled(regress_envelopes)(stage, table(np.full(32, far)), error, 1.0, expected, match)
    assert match[0] > 0.8 > 0.5 > abs(match[16])
    assert expected[0] == pytest.approx(far - 6, abs=1)


def test_weights_for_other_features_are_refused():
    with np.load(WEIGHTS_FILE) as stored, pytest.raises(ValueError, match="feature set"):
        pack_weights(dict(stored) | {"feature_set": np.array(1)})
