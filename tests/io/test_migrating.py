"""Each snippet in docs/migrating.md removes an echo when it is called as its neighbour is."""

import re
from operator import attrgetter
from pathlib import Path

import pytest

import aec
from tests.doc_examples import example
from tests.signals import RATE, echo, noise, ratio_db, room, talker
from tools.agents.caller import from_pcm, to_pcm

FAR = talker("far", 4)
MIC = echo(FAR, room()) + noise(4, -80)


def snippet(containing):
    exec(example("migrating.md", containing), names := {})
    return names


def removed_db(clean, frame_samples=160):
    frames = (to_pcm(signal).reshape(-1, frame_samples) for signal in (MIC, FAR))
    out = b"".join(bytes(clean(mic, far)) for mic, far in zip(*frames, strict=True))
    assert len(out) == 2 * len(MIC)
    return ratio_db(MIC, from_pcm(out), 3)


def test_pywebrtc_audio_itself():
    pytest.importorskip("pywebrtc_audio", reason="needs the benchmark extra")
    assert removed_db(snippet("AudioProcessor(")["clean"]) > 15


def test_in_place_of_pywebrtc_audio():
    assert removed_db(snippet("denoise=True")["clean"]) > 30


@pytest.mark.parametrize(("containing", "least_db"), [("process_stream", 15), ("feed_far", 30)])
def test_livekit_and_in_its_place(containing, least_db):
    rtc = pytest.importorskip("livekit.rtc", reason="needs the livekit extra")
    names = snippet(containing)

    def clean(mic, far):
        names["on_playback"](rtc.AudioFrame(far.tobytes(), RATE, 1, len(far)))
        return names["on_capture"](rtc.AudioFrame(mic.tobytes(), RATE, 1, len(mic))).data

    assert removed_db(clean) > least_db


def test_in_place_of_speexdsp():
    clean = snippet("tail_ms=128")["clean"]
    assert removed_db(lambda mic, far: clean(mic.tobytes(), far.tobytes()), 256) > 30


def test_every_name_in_the_tables_exists():
    page = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
    ours = " ".join(re.findall(r"^\|.*\|(.*)\|$", page, re.MULTILINE))
    canceller = aec.EchoCanceller(RATE)
    names = re.findall(r"`([\w.]+)[^`]*`", ours)
    assert len(names) > 10
    for name in names:
        attrgetter(name)(canceller)
