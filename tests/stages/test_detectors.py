"""The detectors, fed with figures in place of the stages that measure them."""

import numpy as np
import pytest

from aec.stages.alignment.delay_estimator import make_delay_estimator
from aec.stages.detectors import echo_state
from aec.stages.detectors.erle import ERROR, OUT, erle_db, make_erle_meter, measure_erle
from aec.stages.detectors.far_activity import detect_far_activity, make_far_activity
from aec.stages.detectors.near_end import detect_near_end, make_near_end
from aec.stages.linear.dual_filter import make_dual_filter
from tests.compiled import compiled
from tests.signals import noise
from tests.stages.settings import frames, settings


class Call:
    """The far end plays throughout. `run` gives the events of some frames with one error ratio."""

    def __init__(self, lag=640):
        self.stage, self.engine = (
            echo_state.make_echo_state(settings()),
            make_dual_filter(settings()),
        )
        self.estimator, self.far = make_delay_estimator(settings()), make_far_activity(settings())
        self.state, far = self.stage.scalars[0], self.far.scalars[0]
        far.playing, far.may_echo, far.power = 1, 1, 1e-3
        self.estimator.scalars[0].lag, self.engine.gain.scalars[0].activity = lag, 1

    def run(self, count, ratio, significance=1.0):
        filters, events = self.engine.scalars[0], []
        filters.frame_ratio = filters.main_power = filters.error_ratio = ratio
        filters.mic_power = filters.learning = 1
        self.estimator.scalars[0].significance = significance
        for _ in range(count):
            echo_state.update_echo_state(self.stage, self.engine, self.estimator, self.far)
            filters.main_is_validated |= self.state.event == echo_state.BACK_UP
            events.append(self.state.event)
        return [event for event in events if event]


def test_a_path_converges_diverges_goes_absent_and_resumes_in_one_frame():
    call = Call()
    assert call.run(30, 0.01) == [echo_state.BACK_UP]
    assert call.state.converged
    assert call.run(20, 50) == [echo_state.DIVERGED]
    assert (call.state.converged, call.state.main_frozen, call.state.absent_frames) == (0, 1, 0)
    call.run(200, 50)
    assert echo_state.is_surely_absent(call.stage)
    assert call.run(1, 0.01) == [echo_state.RESUMED]
    assert (call.state.converged, call.state.absent_frames) == (1, 0)


def test_double_talk_hides_a_fit_and_changes_nothing():
    call = Call()
    call.run(30, 0.01)
    assert call.run(600, 0.95) == []
    assert (call.state.converged, call.state.absent_frames) == (1, 0)


def test_chance_coherence_without_a_lag_does_not_extend_the_echo_timeout():
    call = Call(lag=-1)
    call.run(3, 1.0, significance=4)
    call.run(call.stage.timeout_frames, 1.0)
    assert echo_state.is_surely_absent(call.stage)


def test_a_fit_without_a_lag_is_not_convergence():
    call = Call(lag=-1)
    assert call.run(100, 0.01, significance=30) == []
    assert (call.state.converged, call.state.delay_known, call.state.absent_frames) == (0, 0, 0)


@pytest.mark.parametrize(
    ("dbfs", "silent", "playing"), [(-100, True, False), (-55, False, False), (-30, False, True)]
)
def test_steady_noise_is_silence_a_floor_or_sound_by_its_level(dbfs, silent, playing):
    activity = make_far_activity(settings())
    for frame in frames(noise(1, dbfs)):
        compiled(detect_far_activity)(activity, frame[None])
    state = activity.scalars[0]
    assert (state.silent_frames, state.may_echo, state.playing) == (
        100 * silent,
        not silent,
        playing,
    )


def test_a_voice_needs_more_than_a_click_and_is_held_between_words():
    near_end, active = make_near_end(), []
    for probability in np.repeat([1.0, 0, 1, 0, 1, 0], [2, 20, 20, 15, 20, 40]):
        detect_near_end(near_end, probability)
        active.append(near_end.scalars[0].hangover_frames > 0)
    assert not any(active[:22])
    assert all(active[37:77])
    assert not active[-1]


class Meter:
    """Runs frames in which the filter removes 20 dB, and gives the two ERLE figures."""

    def __init__(self):
        self.meter, self.near_end, self.mic = make_erle_meter(), make_near_end(), noise(0.01)

    def run(self, count, gain, voice=0.0, echo_expected=True, path_fits=True):
        signals = self.mic, self.mic * np.float32(0.1), self.mic * np.float32(gain)
        for _ in range(count):
            detect_near_end(self.near_end, voice)
            measure_erle(self.meter, *signals, echo_expected, path_fits, self.near_end)
        return pytest.approx((erle_db(self.meter, OUT), erle_db(self.meter, ERROR)), abs=0.01)


def test_erle_leaves_a_voice_and_its_onset_out_and_goes_stale():
    meter, unknown = Meter(), (np.inf, np.inf)
    assert meter.run(10, 0.01) == unknown
    assert meter.run(100, 0.01) == (40, 20)
    assert meter.run(100, 1, voice=1.0) == (40, 20)
    assert meter.run(250, 1, voice=1.0) == unknown
    assert meter.run(100, 0.01) == (40, 20)
    assert meter.run(400, 1, echo_expected=False) == unknown


def test_erle_counts_what_seems_a_voice_while_the_path_does_not_fit():
    meter = Meter()
    assert meter.run(100, 0.01) == (40, 20)
    assert meter.run(30, 1, voice=1.0, path_fits=False) == (0, 20)
    assert meter.run(50, 0.01) == (40, 20)
