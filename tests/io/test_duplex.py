"""`aec.Duplex` on a simulated sound card. Most tests step its clock, 10 ms at a time."""

import asyncio
import sys
import threading
from itertools import islice

import numpy as np
import pytest
import soxr

import aec
from aec.io import streams
from tests.fake_portaudio import FakePortAudio, device
from tests.signals import RATE, noise, ratio_db, speech, talker

FRAME = RATE // 100


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", fake := FakePortAudio())
    monkeypatch.setattr(streams, "_SILENT_DEVICE_S", 120)  # a busy machine may step slowly
    fake.stepped = True
    yield fake
    assert not fake.open


def tone(seconds, rate=RATE):
    return (0.5 * np.sin(2 * np.pi * 440 * np.arange(round(seconds * rate)) / rate)).astype("f4")


def sounding_s(played, rate=RATE):
    return len(np.trim_zeros(played[:, 0])) / rate


@pytest.mark.slow
@pytest.mark.parametrize(("burst_rate", "device_rate"), [(16000, 16000), (22050, 48000)])
def test_bursts_play_without_seams_and_only_the_voice_comes_back(card, burst_rate, device_rate):
    card.devices = [device("Only", rates=(device_rate,))]
    reply, voice = talker("far", 4, burst_rate), talker("near", 1.4, device_rate)[-device_rate:]
    card.near = np.r_[np.zeros(3 * device_rate), voice] + noise(4, -80, rate=device_rate)
    with aec.Duplex(RATE, dtype="float32") as audio:
        for burst in np.split(reply, np.sort(np.random.default_rng(0).integers(0, len(reply), 50))):
            audio.play(burst, sample_rate=burst_rate)
        card.step(400)
        heard = [(frame, audio.stats.near_end_active) for frame in islice(audio, 395)]
    frames, speaking = zip(*heard, strict=True)
    expected, out = soxr.resample(reply, burst_rate, device_rate), np.concatenate(frames)
    assert ratio_db(expected, card.played[0][:, 0] - expected) > 35
    assert ratio_db(soxr.resample(reply, burst_rate, RATE) / 2, out, 1.5, 3) > 30
    assert abs(ratio_db(soxr.resample(voice, device_rate, RATE), out[3 * RATE :], 0, 0.9)) < 3
    assert not any(speaking[:298]) and any(speaking[300:350])


@pytest.mark.parametrize(("dtype", "frame_ms"), [(None, 10), ("int16", 32), (np.float64, 20)])
def test_every_frame_has_the_form_that_was_asked_for(card, dtype, frame_ms):
    card.near = speech(0.25)
    with aec.Duplex(RATE, dtype=dtype, frame_ms=frame_ms, suppress=False) as audio:
        card.step(25)
        audio.stop()
        frames = list(audio)
    assert all(type(frame) is (np.ndarray if dtype else bytes) for frame in frames)
    frames = np.stack([np.frombuffer(frame, dtype or "<i2") for frame in frames])
    assert frames.shape == (np.ceil(250 / frame_ms), 16 * frame_ms)
    out = frames.ravel()[: len(card.near)] / (32768 if frames.dtype == np.int16 else 1)
    assert ratio_db(card.near, out - card.near) > 15


@pytest.mark.parametrize("rate", [16000, 24000])
@pytest.mark.parametrize("callbacks", [1, 37, 52])
def test_an_interruption_fades_out_and_tells_what_was_played(card, rate, callbacks):
    with aec.Duplex(RATE) as audio:
        card.step(5)
        audio.play(tone(2, rate), rate)
        card.step(callbacks)
        heard_s = audio.interrupt()
        assert audio.interrupt() == 0
        card.step(10)
        assert not audio.playing
    [played] = card.played
    assert heard_s == pytest.approx(sounding_s(played), abs=0.001)
    assert heard_s == pytest.approx(callbacks / 100 + 0.01, abs=0.001)
    curvature = np.abs(np.diff(played[5 * FRAME + 80 :, 0], 2))
    assert curvature.max() < 1.1 * np.abs(np.diff(tone(1), 2)).max()


def test_a_reply_that_has_not_started_is_not_heard_at_all(card):
    with aec.Duplex(RATE) as audio:
        assert audio.interrupt() == 0
        audio.play(tone(1))
        assert audio.interrupt() == 0
        card.step(5)
    assert not card.played[0].any()


@pytest.mark.parametrize(
    ("first_id", "second_id", "gap_s", "expected_s"),
    [(None, None, 0.3, 0.31), (None, None, 0.7, 0.11), ("a", "a", 2, 0.31), ("a", "b", 0, 0.11)],
)
def test_what_belongs_to_one_reply(card, first_id, second_id, gap_s, expected_s):
    with aec.Duplex(RATE) as audio:
        audio.play(tone(0.2), reply=first_id)
        card.step(20 + round(100 * gap_s))
        audio.play(tone(1), reply=second_id)
        card.step(10)
        assert audio.interrupt() == pytest.approx(expected_s)


def test_late_parts_of_an_interrupted_reply_are_dropped(card):
    with aec.Duplex(RATE) as audio:
        audio.play(tone(1), reply=1)
        card.step(10)
        audio.interrupt()
        card.step(1)
        audio.play(tone(1), reply=1)
        assert audio.queued_s == 0
        audio.play(tone(0.1), reply=2)
        card.step(100)
        assert audio.interrupt() == pytest.approx(0.1), "a reply that has ended was heard whole"


def test_waiting_ends_when_the_reply_has_left_the_device_and_ends_that_reply(card):
    with aec.Duplex(RATE) as audio:
        assert audio.wait()
        audio.play(tone(0.2))
        card.step(21)
        assert audio.queued_s == 0 and audio.playing and not audio.wait(0.01)
        threading.Timer(0.01, card.step, [3]).start()
        assert audio.wait(120)
        audio.play(tone(0.1))
        assert audio.interrupt() == 0


def test_asyncio_iterates_waits_and_loses_nothing_to_a_cancelled_read(card):
    async def main():
        async with aec.Duplex(RATE) as audio:
            audio.play(tone(0.2))
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(audio), 0.01)
            waiting = asyncio.create_task(audio.wait_async())
            card.step(10)
            frames = [await anext(audio)]
            assert not waiting.done()
            card.step(20)
            await waiting
            audio.stop()
            return frames + [frame async for frame in audio]

    assert [len(frame) for frame in asyncio.run(main())] == [2 * FRAME] * 30


def test_a_slow_consumer_gets_the_latest_audio_still_cancelled(card):
    card.near = noise(5, -80)
    with aec.Duplex(RATE, dtype="float32", max_backlog_s=1) as audio:
        audio.play(reply := speech(6))
        card.step(500)
    assert audio.stats.converged, "without any read, the stats follow the present"
    out = np.concatenate(list(audio))
    assert (len(out), audio.dropped_s) == (RATE, 4)
    assert ratio_db(reply[4 * RATE : 5 * RATE] / 2, out) > 30


def test_a_stalled_canceller_keeps_a_bounded_queue_and_counts_a_dropout(card):
    released = threading.Event()

    class Stalled(aec.EchoCanceller):
        def process(self, mic, far):
            assert not len(mic) or released.wait(120)
            return mic

    with aec.Duplex(canceller=Stalled(RATE)) as audio:
        card.step(1500)
        released.set()
    assert audio.dropouts == 1
    assert len(list(audio)) / 100 + audio.dropped_s < 10.1


def test_a_dropout_is_followed_and_is_no_barge_in(card):
    def gap(stream, mic):
        stream.status, stream.in_the_air = True, np.pad(stream.in_the_air, (437, 0))
        return mic

    card.faults, card.near = {300: gap}, noise(6, -80)
    with aec.Duplex(RATE, dtype="float32") as audio:
        audio.play(reply := talker("far", 6))
        card.step(600)
    frames, speaking = zip(*((frame, audio.stats.near_end_active) for frame in audio), strict=True)
    assert audio.dropouts == 1 and not any(speaking)
    assert ratio_db(reply / 2, np.concatenate(frames), 4.5) > 30


def test_on_wasapi_rates_are_converted_and_a_late_callback_is_a_dropout(card, monkeypatch):
    card.devices = [device("Mic", outputs=0, rates=(16000,), host=1)]
    card.devices += [device("Speaker", inputs=0, rates=(48000,), host=1)]
    now_s = 0
    monkeypatch.setattr(streams, "perf_counter", lambda: now_s)
    with aec.Duplex(24000) as audio:
        for now_s in (0, 0.01, 0.03, 0.04, 0.2, 0.21):  # noqa: B007
            card.step(1)
    assert (audio.dropouts, len(card.played[0])) == (1, 6 * 240)


@pytest.mark.parametrize("with_asyncio", [False, True])
def test_a_lost_device_is_named_after_the_last_frame(card, with_asyncio):
    frames = []

    async def listen():
        async for frame in audio:
            frames.append(frame)

    with aec.Duplex(RATE, input_device="headset") as audio:
        audio.play(tone(5))
        card.step(20)
        card.devices[1]["rates"], card.open[0].alive = (), False
        with pytest.raises(OSError, match=r"USB Headset.*stopped responding"):
            asyncio.run(listen()) if with_asyncio else frames.extend(audio)
        assert len(frames) == 20
        for call in (audio.wait, lambda: audio.play(tone(1))):
            with pytest.raises(OSError, match="USB Headset"):
                call()


def test_a_stream_that_the_host_ends_is_opened_again_with_nobody_reading(card):
    with aec.Duplex(RATE) as audio:
        audio.play(tone(0.3))
        card.step(10)
        card.stepped, card.open[0].alive = False, False
        assert audio.wait(120)
    assert audio.dropouts == 1
    assert sum(map(sounding_s, card.played)) == pytest.approx(0.3, abs=0.001)


def test_a_loaded_canceller_and_stereo(card, tmp_path):
    aec.EchoCanceller(48000, far_channels=2).save(tmp_path / "room.aec")
    stereo = np.c_[tone(0.1, 48000), np.full(4800, np.nan)]
    with aec.Duplex(canceller=aec.EchoCanceller.load(tmp_path / "room.aec")) as audio:
        audio.play(stereo)
        audio.play(4 * stereo[:, 0])
        card.step(20)
    mono = np.tile(np.clip(4 * stereo[:, :1], -1, 1), 2)
    np.testing.assert_allclose(card.played[0], np.r_[np.nan_to_num(stereo), mono])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: aec.Duplex(), "needs a sample_rate"),
        (lambda: aec.Duplex(RATE, input_device="studio"), "no input device matches 'studio'"),
        (lambda: aec.Duplex(RATE, far_channels=3), "cannot play 3 channels"),
        (lambda: aec.Duplex(RATE, mic_channels=2), "one microphone"),
        (lambda: aec.Duplex(RATE, dtype="uint8"), "dtype must be"),
        (lambda: aec.Duplex(RATE, latency_ms=0), "latency_ms must be"),
        (lambda: aec.Duplex(8000, canceller=aec.EchoCanceller(RATE)), "runs at 16000 Hz"),
        (lambda: aec.Duplex(canceller=aec.EchoCanceller(RATE), strength=1), "leave out strength"),
        (lambda: next(aec.Duplex(RATE)), "with aec.Duplex"),
        (lambda: aec.Duplex(RATE).play(np.zeros((9, 2))), "far_channels"),
        (lambda: aec.Duplex(RATE).play(b"", sample_rate=24), "sample_rate must be"),
        (lambda: aec.Duplex(8000).play(bytes(16000 * 601)), "more than 600 s"),
    ],
)
def test_a_mistake_is_named(card, mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_a_missing_microphone_is_named(card):
    card.devices = [device("Speaker", inputs=0)]
    with pytest.raises(OSError, match="connect a microphone"):
        aec.Duplex(RATE)
