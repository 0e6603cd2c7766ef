"""Simulated calls, in which the true near end is known and one fault is present at a time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from scipy.signal import lfilter

from tools.benchmark.cancellers import Maker, stream
from tools.benchmark.report import Report, erle_db
from tools.simulation import acoustics
from tools.simulation.corpus import talkers
from tools.simulation.sources import RATE, Signal, at_level, gain, talk

_SECONDS = 20
_JUDGED = slice(10 * RATE, None)
_FAR_DBFS, _ECHO_DBFS, _NOISE_DBFS = -26, -28, -80
_DRIFT_PPM = 200
_CLIPPED_PERCENT = 2
_EARLY_MS, _EARLY_DB = 40, -12  # a second loudspeaker, against the main one
_SPEED_RATES = (16000, 48000)


class Draw(NamedTuple):
    far: Signal
    near: Signal  # silent before the judged part
    mics: dict[str, Signal]  # echo and noise, by fault


def _compress(signal: Signal) -> Signal:
    """4:1 from 8 dB under the far end's level, with a time constant of 50 ms."""
    smoothing = 1 / (0.05 * RATE)
    envelope = np.sqrt(lfilter([smoothing], [1, smoothing - 1], signal**2)) + 1e-9
    return signal * np.minimum(gain(_FAR_DBFS - 8) / envelope, 1) ** 0.75


def _delayed(signal: Signal, samples: int) -> Signal:
    return np.pad(signal, (samples, 0))[: len(signal)]


def _draw(speech: Path, seed: int) -> Draw:
    rng, count = np.random.default_rng(seed), _SECONDS * RATE
    far = at_level(talk(rng, talkers(speech, rng), count, 0.3, 5), _FAR_DBFS)
    near = np.zeros_like(far)
    near[_JUDGED] = at_level(
        talk(rng, talkers(speech, rng), len(near[_JUDGED]), 0.3, 5), _ECHO_DBFS
    )
    room = acoustics.room(rng, rng.uniform(0.2, 0.6), rng.uniform(0, 10))
    path = np.pad(room, (int(rng.integers(RATE // 50, RATE // 5)), 0))
    clean, overdriven, compressed = (
        at_level(acoustics.convolve(played, path), _ECHO_DBFS)
        for played in (far, np.tanh(far / (2 * gain(_FAR_DBFS))), _compress(far))
    )
    ceiling = np.percentile(np.abs(clean), 100 - _CLIPPED_PERCENT)
    second_room = acoustics.room(rng, rng.uniform(0.2, 0.6), rng.uniform(0, 10))
    early = at_level(acoustics.convolve(far, second_room), _ECHO_DBFS + _EARLY_DB)
    early_delay = len(path) - len(room)
    clicks = rng.normal(0, 0.3, count) * (rng.random(count) < 0.01)
    clicks[_JUDGED.start - RATE // 10 :] = 0
    mics = {
        "Steady": clean,
        "After clicks": clean + clicks,
        "Drift": acoustics.delay(clean, np.arange(count) * _DRIFT_PPM * 1e-6),
        "Overdriven": overdriven,
        "Compressor": compressed,
        "Clipping mic": np.clip(clean, -ceiling, ceiling),
        "Early arrival": _delayed(clean, _EARLY_MS * RATE // 1000) + _delayed(early, early_delay),
    }
    noise = rng.standard_normal(count) * gain(_NOISE_DBFS)
    return Draw(far, near, {fault: mic + noise for fault, mic in mics.items()})


def measure_simulated(speech: Path, makers: dict[str, Maker], draws: int) -> Report:
    from pesq import pesq
    from pystoi import stoi

    report = Report("Canceller")
    for seed in range(draws):
        far, near, mics = _draw(speech, seed)
        for name, make in makers.items():
            for fault, mic in mics.items():
                # What clicks do to a filter soon heals, so only the 2 s after them count.
                part = slice(10 * RATE, 12 * RATE) if "clicks" in fault else _JUDGED
                out = stream(make, mic, far, RATE).out
                report.add(name, {f"{fault}, dB": erle_db(mic[part], out[part])})
            voice, out = near[_JUDGED], stream(make, mics["Steady"] + near, far, RATE).out[_JUDGED]
            report.add(name, {"Double talk: PESQ": pesq(RATE, voice, out, "wb")})
            report.add(name, {"Double talk: STOI %": 100 * stoi(voice, out, RATE)})
    return report


def measure_speed(speech: Path, makers: dict[str, Maker], draws: int) -> Report:
    """The cancellers alternate, so that a change in the machine's load touches them alike."""
    report = Report("Canceller")
    for rate in _SPEED_RATES:
        costs: dict[str, list[np.ndarray]] = {name: [] for name in makers}
        for seed in range(draws):
            far, near, mics = _draw(speech, seed)
            mic, far = (soxr.resample(s, RATE, rate) for s in (mics["Steady"] + near, far))
            for name, make in makers.items():
                costs[name].append(stream(make, mic, far, rate).frame_us)
        for name, frames_us in costs.items():
            report.add(name, {f"{rate // 1000} kHz: mean µs": float(np.mean(frames_us))})
            report.add(
                name, {f"{rate // 1000} kHz: 99.9 % µs": float(np.percentile(frames_us, 99.9))}
            )
    return report
