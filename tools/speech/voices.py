"""Piper text-to-speech. Needs the `voices` extra; a voice is downloaded on first use.

audio_samples/README.md credits the voices.
"""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import soxr
from huggingface_hub import hf_hub_download
from piper import PiperConfig, PiperVoice, SynthesisConfig

SAMPLE_RATE = 16_000
_REPOSITORY = "rhasspy/piper-voices"
_PEAK = 0.7  # resampling can overshoot


class Voice:
    """A Piper voice such as "en_US-john-medium". The same seed and calls give the same audio."""

    def __init__(self, name: str, seed: int) -> None:
        locale, speaker, quality = name.split("-")
        model = f"{locale.split('_')[0]}/{locale}/{speaker}/{quality}/{name}.onnx"
        settings = Path(hf_hub_download(_REPOSITORY, f"{model}.json")).read_text(encoding="utf-8")
        onnxruntime.set_seed(seed)  # the model draws its noise inside the runtime
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(hf_hub_download(_REPOSITORY, model), options)
        self._voice = PiperVoice(session, PiperConfig.from_dict(json.loads(settings)))

    def say(
        self, text: str, *, speed: float = 1.0, tone_noise: float = 0.667, timing_noise: float = 0.8
    ) -> np.ndarray:
        """Speak `text` at SAMPLE_RATE. The noise scales vary the intonation and the timing."""
        settings = SynthesisConfig(
            length_scale=1 / speed, noise_scale=tone_noise, noise_w_scale=timing_noise
        )
        sentences = [chunk.audio_float_array for chunk in self._voice.synthesize(text, settings)]
        audio = soxr.resample(
            np.concatenate(sentences), self._voice.config.sample_rate, SAMPLE_RATE
        )
        return audio * (_PEAK / np.abs(audio).max())
