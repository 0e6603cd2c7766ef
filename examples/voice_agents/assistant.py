"""A voice assistant on your loudspeaker and microphone. Say something, then talk over its reply."""

from contextlib import suppress
from pathlib import Path

import soundfile

import aec

REPLY = Path(__file__).parents[2] / "audio_samples" / "synthetic_far.flac"


def answer(question: bytes):
    """Put speech recognition, a language model and speech synthesis here. Returns (audio, rate)."""
    return soundfile.read(REPLY)


def converse(answer):
    question = b""
    with aec.Duplex(16000) as audio:
        for frame in audio:
            if audio.stats.near_end_active:
                if audio.playing and not question:
                    print(f"Interrupted after {audio.interrupt():.1f} s")
                question += frame
            elif question:
                audio.play(*answer(question))
                question = b""


if __name__ == "__main__":
    print(__doc__, "Ctrl-C stops.")
    with suppress(KeyboardInterrupt):
        converse(answer)
