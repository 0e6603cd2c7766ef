"""Clean a call in 10 ms frames, as a live program would, and log how well it goes.

ERLE (echo return loss enhancement) is how far the output lies under the microphone while only the
echo is there. NMSD (normalised mean square deviation) is the error of the learned echo path, and
needs the true path, which the bundled sample has.
"""

from pathlib import Path

import numpy as np
import soundfile

import aec

SAMPLES = Path(__file__).parents[1] / "audio_samples"
mic, rate = soundfile.read(SAMPLES / "synthetic_mic.flac", dtype="float32")
far, _ = soundfile.read(SAMPLES / "synthetic_far.flac", dtype="float32")
true_path, _ = soundfile.read(SAMPLES / "synthetic_path.wav")


def nmsd_db(estimate: np.ndarray) -> float:
    error = np.zeros(max(len(estimate), len(true_path)))
    error[: len(true_path)] = true_path
    error[: len(estimate)] -= estimate
    return 10 * np.log10(np.sum(error**2) / np.sum(true_path**2))


canceller = aec.EchoCanceller(rate)
frame = rate // 100
print("time_s,erle_db,nmsd_db,near_end_active")
with soundfile.SoundFile("streamed.wav", "w", rate, channels=1) as output:
    for end in range(frame, len(mic) + 1, frame):
        # The output lags the microphone by canceller.latency samples.
        output.write(canceller.process(mic[end - frame : end], far[end - frame : end]))
        if end % rate == 0:
            stats = canceller.stats
            erle = "" if stats.erle_db is None else f"{stats.erle_db:.1f}"  # None: not known now
            nmsd = nmsd_db(canceller.echo_path())
            print(f"{end // rate},{erle},{nmsd:.1f},{stats.near_end_active}")
