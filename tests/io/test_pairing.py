"""The virtual microphone's pairing, on simulated arrivals. Each sample's value is its time."""

import numpy as np
import pytest

from aec.io.virtual_mic.pairing import Pairing

RATE, FRAME = 8000, 80
NOTHING = np.zeros((0, 1), np.float32)


def packets(rng, seconds, *, start_s=0.0, ppm=0, packet_s=0.01, lost_s=(0, 0), stalled_s=(0, 0)):
    """Arrival times and samples. Packets are late by a random time, and never overtake."""
    times_s = 1 + np.arange(start_s, seconds, 1 / (RATE * (1 + ppm * 1e-6)))
    times_s = times_s[(times_s < 1 + lost_s[0]) | (times_s >= 1 + lost_s[1])]
    size = round(packet_s * RATE)
    parts = times_s[: len(times_s) // size * size].reshape(-1, size, 1)
    arrivals_s = parts[:, -1, 0] + rng.exponential(0.002, len(parts))
    stalled = (arrivals_s > 1 + stalled_s[0]) & (arrivals_s < 1 + stalled_s[1])
    arrivals_s[stalled] = 1 + stalled_s[1]
    return list(zip(np.maximum.accumulate(arrivals_s), parts.astype(np.float32), strict=True))


def pair(mic, far):
    """For each pair: the mic's time, the far end's lead, the mic's wait, and any jump."""
    pairing, rows = Pairing(RATE, FRAME, 1), []
    events = [(t, s, NOTHING) for t, s in mic] + [(t, NOTHING, s) for t, s in far]
    for now_s, *arrived in sorted(events, key=lambda event: event[0]):
        if ready := pairing.add(*arrived, now_s):
            assert len(ready.mic) == len(ready.far) and len(ready.mic) % FRAME == 0
            mic_s, far_s = ready.mic[-1, 0], ready.far[-1, 0]
            rows.append((mic_s - 1, far_s - mic_s, now_s - mic_s, ready.after_jump))
    return np.array(rows).T


@pytest.mark.parametrize("ppm", [0, 300, -300])
@pytest.mark.parametrize(("mic_start_s", "far_start_s"), [(0, 0.237), (1.413, 0)])
def test_the_far_end_leads_and_the_delay_stays_on_any_two_clocks(ppm, mic_start_s, far_start_s):
    rng = np.random.default_rng(0)
    mic, far = (
        packets(rng, 120, start_s=mic_start_s),
        packets(rng, 120, start_s=far_start_s, ppm=ppm),
    )
    time_s, lead_s, wait_s, jumped = pair(mic, far)
    later = time_s > 3
    assert lead_s[later].min() > -0.001 and lead_s[later].max() < 0.017
    assert np.percentile(wait_s[later], 99) < 0.035
    assert jumped[later].sum() <= abs(ppm) * 1e-6 * 120 / 0.007
    steps = abs(np.diff(lead_s)) > 0.001
    assert np.array_equal(steps[later[1:]], jumped[later] > 0), "every jump should be announced"


@pytest.mark.parametrize("stalled", [("mic",), ("far",), ("mic", "far")])
def test_a_stall_moves_nothing(stalled):
    rng = np.random.default_rng(1)
    streams = (packets(rng, 8, stalled_s=(4, 4.4 * (name in stalled))) for name in ("mic", "far"))
    time_s, lead_s, wait_s, jumped = pair(*streams)
    assert not jumped[time_s > 2].any()
    assert np.ptp(lead_s[(time_s > 2) & ((time_s < 3.9) | (time_s > 4.5))]) < 1e-4
    assert np.median(wait_s[time_s > 4.5]) < 0.02


@pytest.mark.parametrize("losing", ["mic", "far"])
@pytest.mark.parametrize("gap_s", [0.03, 3])
def test_the_lead_is_restored_after_lost_audio(losing, gap_s):
    rng = np.random.default_rng(2)
    streams = (
        packets(rng, 12, lost_s=(4, 4 + gap_s * (name == losing))) for name in ("mic", "far")
    )
    time_s, lead_s, wait_s, _ = pair(*streams)
    later = time_s > 4 + gap_s + 1.7
    assert lead_s[later].min() >= 0 and lead_s[later].max() <= 0.015
    assert np.median(wait_s[later]) < 0.02
    assert wait_s.max() < 0.15 + gap_s * (losing == "mic")


def test_with_no_speaker_the_mic_does_not_wait():
    _, _, wait_s, _ = pair(packets(np.random.default_rng(3), 2), [])
    assert len(wait_s) == 200 and np.median(wait_s) < 0.003
