"""Make the synthetic recording in audio_samples/. Needs the `voices` extra.

python -m tools.speech.make_sample
"""

import numpy as np
import pyroomacoustics
from scipy.signal import butter, fftconvolve, sosfilt

from aec.files import bundled
from aec.files.atomic import make_folder
from aec.files.writer import write_audio
from tools.speech.voices import SAMPLE_RATE, Voice

SEED = 0
DURATION_S = 24
# (start in seconds, words): the far end alone, double talk, the near end alone, the far end again.
FAR_LINES = [
    (0.2, "Good morning, and thanks for calling. My voice is coming out of your loudspeaker."),
    (5.8, "It bounces around the room and straight back into the microphone."),
    (10.8, "That gets confusing when both of us decide to speak at the very same time."),
    (19.4, "Perfectly. And I no longer have to listen to myself."),
]
NEAR_LINES = [
    (11.4, "Sorry to jump in, but I have a quick question about that."),
    (16.4, "Can you still hear every word I say?"),
]
FAR_DBFS, ECHO_DBFS, NEAR_DBFS, NOISE_DBFS = -22, -26, -26, -68

ROOM_M = [4.2, 3.4, 2.6]
MIC_M, LOUDSPEAKER_M, TALKER_M = [1.9, 1.2, 0.9], [2.3, 0.9, 0.85], [1.7, 1.65, 1.2]
RT60_S = 0.25
DEVICE_DELAY_S = 0.06
LOUDSPEAKER_BAND_HZ = (150, 7000)


def speak(name: str, lines: list[tuple[float, str]]) -> np.ndarray:
    voice = Voice(name, SEED)
    track = np.zeros(DURATION_S * SAMPLE_RATE)
    for start_s, words in lines:
        audio = voice.say(words)
        start = round(start_s * SAMPLE_RATE)
        if track[start:].any():
            raise ValueError(f"the line at {start_s} s starts before the last one has ended")
        track[start : start + len(audio)] = audio
    return track


def room_response(source_m: list[float]) -> np.ndarray:
    """The impulse response from `source_m` to the mic, by the image-source method."""
    absorption, order = pyroomacoustics.inverse_sabine(RT60_S, ROOM_M)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(ROOM_M, fs=SAMPLE_RATE, materials=walls, max_order=order)
    room.add_source(source_m).add_microphone(MIC_M).compute_rir()
    return room.rir[0][0][: round(RT60_S * SAMPLE_RATE)]


def convolved(signal: np.ndarray, path: np.ndarray) -> np.ndarray:
    return fftconvolve(signal, path)[: len(signal)]


def gain_for(signal: np.ndarray, dbfs: float) -> float:
    """The gain that gives `signal` an active level of `dbfs`: pauses do not count."""
    power = np.mean(signal.reshape(-1, SAMPLE_RATE // 50) ** 2, axis=1)
    return 10 ** (dbfs / 20) / np.sqrt(power[power > power.max() / 1000].mean())


def main() -> None:
    far = speak("en_US-ljspeech-medium", FAR_LINES)
    far = np.rint(far * gain_for(far, FAR_DBFS) * 2**15) / 2**15  # as stored, so the path is exact
    loudspeaker = butter(2, LOUDSPEAKER_BAND_HZ, "bandpass", fs=SAMPLE_RATE, output="sos")
    path = sosfilt(loudspeaker, room_response(LOUDSPEAKER_M))
    path = np.pad(path, (round(DEVICE_DELAY_S * SAMPLE_RATE), 0))
    path *= gain_for(convolved(far, path), ECHO_DBFS)
    near = convolved(speak("en_US-john-medium", NEAR_LINES), room_response(TALKER_M))
    near *= gain_for(near, NEAR_DBFS)
    noise = np.random.default_rng(SEED).normal(0, 10 ** (NOISE_DBFS / 20), len(far))

    make_folder(bundled.FOLDER)
    write_audio(bundled.FAR, far, SAMPLE_RATE)
    write_audio(bundled.NEAR, near, SAMPLE_RATE)
    write_audio(bundled.MIC, convolved(far, path) + near + noise, SAMPLE_RATE)
    write_audio(bundled.TRUE_PATH, path, SAMPLE_RATE, "FLOAT")


if __name__ == "__main__":
    main()
