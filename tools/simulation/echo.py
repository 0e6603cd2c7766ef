"""The way from the reference to the microphone: drivers, loudspeakers, the room and the delay."""

import numpy as np

from tools.simulation import acoustics, devices
from tools.simulation.acoustics import convolve, response
from tools.simulation.scene import Scene
from tools.simulation.sources import RATE, Signal, at_level, gain, random_curve
from tools.simulation.transmission import lose_packets

_MS = RATE // 1000  # samples


def draw_echo(scene: Scene, channels: list[Signal]) -> Signal:
    """The echo of all far-end channels, at no particular level."""
    rng, chance = scene.rng, scene.chance
    delays, volume = _delays(scene), loudspeaker_gains(scene)
    if chance(0.3):  # another canceller cuts the echo off, reverberation included
        volume, gate = np.ones_like(volume), volume
    else:
        gate = np.ones_like(volume)
    played = [far * volume for far in channels]
    if scene.codec:
        played = [scene.codec(far) for far in played]
    echo = np.sum([_device_echo(scene, far, delays) for far in played], axis=0)
    if chance(0.06):  # a second device plays the same call, up to 400 ms later
        later = delays + rng.integers(15 * _MS, 400 * _MS)
        second = at_level(_device_echo(scene, played[0], later), rng.uniform(-18, 2))
        echo = at_level(echo, 0) + second
    if chance(0.07):  # the microphone's gain is changed, which acts on the reverberation at once
        echo[scene.alternating(scene.count / RATE / 3)] *= gain(rng.uniform(-20, 20))
    return echo * gate


def loudspeaker_gains(scene: Scene) -> Signal:
    """Per sample: 1 while the sound goes to the loudspeaker, and 0 or little on a headset."""
    rng, count = scene.rng, scene.count
    use = rng.choice(["always", "from", "until", "alternating"], p=[0.83, 0.07, 0.03, 0.07])
    if use == "always":
        return np.ones(count, np.float32)
    if use == "alternating":
        on = scene.alternating(rng.uniform(1, 7))
    else:  # from the first second on, with early moments the likeliest
        moment = RATE / 2 + rng.random() ** 1.5 * (0.8 * count - RATE / 2)
        on = (np.arange(count) >= moment) == (use == "from")
    leakage = gain(rng.uniform(-55, -25)) if scene.chance(0.25) else 0
    return np.where(on, 1, leakage).astype(np.float32)


def _delays(scene: Scene) -> Signal:
    """The delay in samples, at every sample: constant, with jumps, or with clock drift."""
    rng, count, chance = scene.rng, scene.count, scene.chance

    def any_delay() -> int:
        long = chance(0.7 if scene.codec else 0.22)
        return int((rng.uniform(0, 950) if long else rng.gamma(1.5, 50)) * _MS)

    delays = np.full(count, float(any_delay() if chance(0.95) else rng.integers(40)))
    jumps = rng.choice([0, 1, 2, 5], p=[0.68, 0.17, 0.1, 0.05])
    for moment in [scene.change_at, *rng.integers(count // 6, count, 4)][:jumps]:
        step = rng.choice([10 * _MS, 20 * _MS, *rng.integers([1, 100], [100, 1200])])
        stepped = abs(delays[moment] + step * rng.choice([-1, 1]))
        delays[moment:] = any_delay() if chance(0.4) else stepped
    if chance(0.04):  # a jitter buffer repeats or drops a pitch period now and then
        for moment in rng.integers(2 * RATE, count, int(count / RATE / rng.uniform(1, 4))):
            period = rng.integers(2 * _MS, 15 * _MS)
            delays[moment:] = np.abs(delays[moment:] + period * rng.choice([-1, 1]))
    if chance(0.1 if scene.clean_device else 0.3):
        drift_ppm = np.clip(rng.laplace(0, 90), -500, 500)
        delays += np.arange(count) * drift_ppm * 1e-6
    return delays


def _device_echo(scene: Scene, far: Signal, delays: Signal) -> Signal:
    rng, count, chance, clean = scene.rng, scene.count, scene.chance, scene.clean_device
    played = _played(scene, far)
    low_hz = rng.uniform(20, 200) if clean else rng.uniform(80, 800)
    speaker = response(rng, low_hz, rng.uniform(4000, 14000), 2.5 if clean else 6)
    direct_db = rng.uniform(-8, 18)
    line_echo = scene.telephone and chance(0.3)  # from a hybrid, so with no room in it
    early_samples = int(2 ** rng.uniform(2.5, 7) * _MS) if chance(0.08) else 0

    def through_new_path() -> Signal:
        taps = speaker if line_echo else convolve(np.pad(scene.room(direct_db), (0, 512)), speaker)
        if early_samples:
            taps = with_early_arrival(
                taps, scene.room(direct_db), early_samples, rng.uniform(-22, -3)
            )
        return convolve(played, taps)

    echo, change = through_new_path(), rng.random()
    if change < 0.14:  # the path changes at once
        other = at_level(through_new_path(), 0) * echo.std() * gain(rng.normal(0, 4))
        echo[scene.change_at :] = other[scene.change_at :]
    elif change < (0.3 if clean else 0.55):  # the device, or someone near it, moves
        movement = np.clip(random_curve(rng, count, 4) + rng.uniform(-0.5, 1.5), 0, 1)
        depth = 10 ** rng.uniform(-1.2, -0.5 if clean else 0.4)
        angle = random_curve(rng, count, rng.uniform(0.3, 2)) * movement * depth
        other = through_new_path()
        echo = echo * np.cos(angle) + other * (echo.std() / (other.std() + 1e-12)) * np.sin(angle)
        if not clean and chance(0.5):
            sway = random_curve(rng, count, rng.uniform(0.7, 3)) * 10 ** rng.uniform(-0.5, 1.4)
            delays = delays + sway * movement
            echo *= gain(random_curve(rng, count, 1.5) * movement * rng.uniform(0, 4))
    if not clean and chance(0.22):
        echo = devices.scramble(rng, echo)
    return _delayed(echo, delays)


def with_early_arrival(taps: Signal, early: Signal, lead_samples: int, level_db: float) -> Signal:
    """`taps` behind the response `early` of a softer loudspeaker."""
    both = np.zeros(max(lead_samples + len(taps), len(early)), np.float32)
    both[: len(early)] = early * (np.linalg.norm(taps) / np.linalg.norm(early) * gain(level_db))
    both[lead_samples : lead_samples + len(taps)] += taps
    return both


def _played(scene: Scene, far: Signal) -> Signal:
    """The sound that the loudspeaker makes of the reference."""
    rng, count, chance = scene.rng, scene.count, scene.chance
    played = far * lose_packets(rng, count) if chance(0.3 if scene.codec else 0.05) else far.copy()
    if chance(0.15):  # the volume is changed
        played[scene.alternating(count / RATE / 2.5)] *= gain(rng.uniform(-20, 20))
    if chance(0.2):
        played = devices.playback_dynamics(rng, played)
    if chance(0.2 if scene.clean_device else 0.75):
        played = devices.overdrive(rng, played)
    return played


def _delayed(echo: Signal, delays: Signal) -> Signal:
    whole = delays.astype(int)
    if np.any(whole != delays):
        return acoustics.delay(echo, delays - min(delays.min(), 0))
    positions = np.arange(len(echo)) - whole
    return echo[np.maximum(positions, 0)] * (positions >= 0)
