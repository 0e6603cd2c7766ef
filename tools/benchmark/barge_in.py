"""How fast `near_end_active` rises on a true voice, against how often it rises on echo."""

from pathlib import Path

import numpy as np

import aec
from aec.stages.detectors import near_end
from tools.benchmark.recordings import read_recordings, scenario_of
from tools.benchmark.report import Report
from tools.simulation import acoustics, devices
from tools.simulation.corpus import talkers
from tools.simulation.sources import RATE, Signal, at_level, gain, talk

_FRAMES_PER_S = 100
_ECHO_S, _VOICE_S = 28, 2
_ECHO_DBFS, _NOISE_DBFS = -28, -60
_VOICE_LEVELS_DB = (-10, 0)  # over the echo
_MISSED_MS = 1000
_CLEAN, _OVERDRIVEN, _BROKEN = _DEVICES = range(3)
# The CUSUM's drift and threshold, from the fastest to the most cautious.
_POINTS = sorted(
    {
        (0.1, 0.2),
        (0.2, 0.5),
        (0.4, 1.0),
        (0.6, 1.0),
        (0.7, 1.5),
        (0.8, 1.5),
        (0.9, 1.0),
        (near_end.CUSUM_DRIFT, near_end.CUSUM_THRESHOLD),
    }
)


def onsets(probabilities: np.ndarray, drift: float, threshold: float) -> np.ndarray:
    """The frames in which the detector, so set, turns true."""
    detector, active = near_end.make_near_end(drift, threshold), []
    for probability in probabilities:
        near_end.detect_near_end(detector, probability)
        active.append(detector.scalars[0]["hangover_frames"] > 0)
    return np.flatnonzero(np.diff(np.r_[0, active]) > 0)


def measure_barge_in(speech: Path, draws: int, recordings: Path | None = None) -> Report:
    """Of `recordings`, those of the far end alone count."""
    real = [
        _probabilities(mic, far, rate)
        for name, mic, far, rate in (read_recordings(recordings) if recordings else ())
        if scenario_of(name) == "st"
    ]
    report = Report("CUSUM drift, threshold")
    calls = [_probabilities(*_call(speech, seed), RATE) for seed in range(draws)]
    for drift, threshold in _POINTS:
        shipped = (drift, threshold) == (near_end.CUSUM_DRIFT, near_end.CUSUM_THRESHOLD)
        rises = [onsets(call, drift, threshold) - _ECHO_S * _FRAMES_PER_S for call in calls]
        false_alarms = sum(int(np.sum(frames < 0)) for frames in rises)
        never = _VOICE_S * _FRAMES_PER_S
        waits_ms = [10 * min(frames[frames >= 0] + 1, default=never) for frames in rises]
        figures: dict[str, float] = {
            "Median wait, ms": round(np.median(waits_ms)),
            "90 % within, ms": round(np.percentile(waits_ms, 90)),
            "Missed for 1 s, %": 100 * float(np.mean(np.array(waits_ms) >= _MISSED_MS)),
            "False alarms an hour": false_alarms * 3600 / (_ECHO_S * draws),
        }
        if real:
            alarmed = sum(len(onsets(clip, drift, threshold)) > 0 for clip in real)
            figures[f"Recordings with an alarm, of {len(real)}"] = alarmed
        name = f"{drift}, {threshold}" + " (shipped)" * shipped
        report.add(name, figures)
    return report


def _call(speech: Path, seed: int) -> tuple[Signal, Signal]:
    """The mic and the far end. Pairs of calls take the kinds of device in turn."""
    rng, count = np.random.default_rng(seed), (_ECHO_S + _VOICE_S) * RATE
    far = at_level(talk(rng, talkers(speech, rng), count, 0.5, 4), -26)
    device = seed // 2 % len(_DEVICES)
    played = far if device == _CLEAN else devices.overdrive(rng, far)
    if device == _BROKEN:  # its driver scrambles the echo, and its delay grows in mid-call
        gap = np.zeros(int(rng.integers(RATE // 100, RATE // 5)), np.float32)
        played = np.insert(devices.scramble(rng, played), count // 2, gap)[:count]
    path = acoustics.room(rng, rng.uniform(0.2, 0.6), rng.uniform(0, 10))
    path = np.pad(path, (int(rng.integers(RATE // 5)), 0))
    mic = at_level(acoustics.convolve(played, path), _ECHO_DBFS)
    mic += rng.standard_normal(count) * gain(_NOISE_DBFS)
    voice = talk(rng, talkers(speech, rng), 2 * _VOICE_S * RATE, 0.02, 10)
    voice = voice[np.argmax(np.abs(voice) > voice.std()) :][: _VOICE_S * RATE]
    mic[_ECHO_S * RATE :] += at_level(voice, _ECHO_DBFS + _VOICE_LEVELS_DB[seed % 2])
    return mic, far


def _probabilities(mic: Signal, far: Signal, rate: int) -> Signal:
    """Of a voice, frame by frame."""
    canceller, probabilities = aec.EchoCanceller(rate), []
    state = canceller._channels[0].chain.near_end.scalars
    frame = canceller.frame_samples
    for end in range(frame, len(mic) + 1, frame):
        canceller.process(mic[end - frame : end], far[end - frame : end])
        probabilities.append(state["probability"][0])
    return np.array(probabilities)
