"""Speech codecs and packet loss. Each codec returns its input decoded, and aligned with it."""

import io
from collections.abc import Callable
from functools import partial

import av
import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from tools.simulation.devices import Parts
from tools.simulation.sources import RATE, Signal
from tools.simulation.spectra import overlap_add, short_spectra

Codec = Callable[[Signal], Signal]

TELEPHONE_RATE = 8000
_PACKET_SAMPLES = 320  # 20 ms


def draw_codec(rng: Generator, telephone: bool) -> Codec:
    if telephone:
        return partial(
            telephone_codec, name=rng.choice(["GSM610", "ULAW", "ALAW"], p=[0.6, 0.2, 0.2])
        )
    application = "voip" if rng.random() < 0.7 else "audio"
    return partial(opus, bit_rate=int(10_000 * 2 ** rng.uniform(0, 2)), application=application)


def telephone_codec(signal: Signal, name: str) -> Signal:
    """Through 8 kHz and libsndfile's GSM 06.10 ("GSM610") or G.711 ("ULAW", "ALAW")."""
    narrow, file = np.clip(soxr.resample(signal, RATE, TELEPHONE_RATE), -1, 1), io.BytesIO()
    soundfile.write(file, narrow, TELEPHONE_RATE, name, format="WAV")
    file.seek(0)
    decoded = soundfile.read(file, dtype="float32")[0]
    return soxr.resample(decoded, TELEPHONE_RATE, RATE)[: len(signal)]


def opus(signal: Signal, bit_rate: int, application: str) -> Signal:
    """Through libopus, at a low complexity because that takes the least CPU."""
    frame = av.AudioFrame.from_ndarray(np.clip(signal, -1, 1, dtype="f4")[None], "flt", "mono")
    frame.sample_rate, file = RATE, io.BytesIO()
    options = {"application": application, "compression_level": "1", "b": str(bit_rate)}
    with av.open(file, "w", format="ogg") as container:
        stream = container.add_stream("libopus", RATE, options, layout="mono", format="flt")
        container.mux(stream.encode(frame) + stream.encode(None))
    file.seek(0)
    decoded = soundfile.read(file, dtype="float32")[0][: len(signal)]
    return np.pad(decoded, (0, len(signal) - len(decoded)))


def transmit(parts: Parts, codec: Codec) -> Parts:
    """Code the sum of `parts`.

    The coding error goes to the parts in proportion to their power in each time-frequency bin. So a
    coded voice with no echo is its own target, and the suppressor is not asked to undo the codec.
    """
    mic, hop = parts.mic, _PACKET_SAMPLES // 2
    coded = codec(mic)
    error = short_spectra(coded - mic, hop)
    echo_power, near_power, noise_power = (np.abs(short_spectra(x, hop)) ** 2 for x in parts)
    error /= echo_power + near_power + noise_power + np.float32(1e-20)
    near = parts.near + overlap_add(error * near_power)[: len(mic)]
    echo = parts.echo + overlap_add(error * echo_power)[: len(mic)]
    return Parts(echo, near, coded - echo - near)


def lose_packets(rng: Generator, count: int) -> Signal:
    """Gains, per sample, that drop 0.5 to 5 % of the packets."""
    kept = rng.random(count // _PACKET_SAMPLES + 1) > rng.uniform(0.005, 0.05)
    return np.repeat(kept, _PACKET_SAMPLES)[:count].astype(np.float32)
