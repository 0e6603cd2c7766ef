"""`--report`: what the page holds, and how it behaves in a browser."""

import base64
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest

import aec
from aec.files.source import ArraySource
from aec.report.excerpts import OutputTape
from aec.report.log import Row
from aec.report.overview import Overview
from aec.report.page import write_page
from aec.report.stretches import Cause, Stretch
from tests.browser import chromium
from tests.folders import load, save
from tests.signals import RATE, echo, noise, ratio_db, room, speech

FAR = speech(10, seed=1)
MIC = echo(FAR, room()) + noise(10, -75)
NAME = "Zoë &amp; $x.wav" if os.name == "nt" else "<img src=x onerror=alert(1)> &amp; Zoë $x.wav"
# Records the peak level of what the page sends to the loudspeaker. Playback repeats its first
# 2 s, so that the test does not depend on the machine's speed.
METER = """
    player.playFrom = (timeS) => {
        Player.prototype.playFrom.call(player, timeS);
        const repeat = {loop: true, loopStart: timeS, loopEnd: timeS + 2};
        player.sources.forEach((source) => Object.assign(source, repeat));
    };
    window.meter = new AnalyserNode(player.context, {fftSize: 8192});
    player.output.connect(meter);
    window.peak = () => {
        const samples = new Float32Array(meter.fftSize);
        meter.getFloatTimeDomainData(samples);
        return Math.max(...samples);
    };
"""


def data_of(page):
    text = Path(page).read_text(encoding="utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1])


def samples(encoded):
    return np.frombuffer(base64.b64decode(encoded), "<i2") / 2**15


def write_long_page(page, rate, duration_s, stretches):
    """Of noise, which pictures compress worst. The echo is least removed from 200 to 210 s."""
    mic = np.tile(noise(1, rate=rate), duration_s)[:, None]
    gains = np.where(np.arange(duration_s) // 10 == 20, 0.5, 0.1).astype(np.float32)
    overview, silence = Overview(1000), np.zeros(100)
    with OutputTape(page) as tape:
        for second, gain in enumerate(gains):
            tape.append(gain * mic[:rate])
            for row in range(1, 11):
                figures = Row(second + row / 10, -20 * np.log10(gain), *[None] * 6, False)
                overview.add(silence, silence, silence, figures)
        excerpts = tape.excerpts(ArraySource(mic, rate), stretches, overview)
    write_page(page, "long.wav", [], [], stretches, overview, excerpts)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The far end stops after 6 s of 10."""
    folder = tmp_path_factory.mktemp("page")
    save(folder / NAME, MIC)
    save(folder / "far.wav", FAR[: 6 * RATE])
    aec.cancel_file(folder / NAME, folder / "far.wav", folder / "o.wav", report=folder / "r.html")
    return folder / "r.html"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


def test_a_short_recording_is_held_whole_and_nothing_is_fetched(page):
    [excerpt] = data_of(page)["excerpts"]
    before, after = samples(excerpt["before"]), samples(excerpt["after"])
    gain = before.std() / MIC.std()
    assert ratio_db(MIC, before / gain - MIC) > 60
    assert ratio_db(MIC, after / gain - load(page.with_name("o.wav"))) > 60
    assert not re.search(r"https?:|url\(|@import", page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "duration_s"), [(48000, 62), (16000, 180)])
def test_the_largest_page_is_under_20_mb(tmp_path, rate, duration_s):
    write_long_page(page := tmp_path / "r.html", rate, duration_s, [])
    assert data_of(page)["excerpts"][0]["kind"] == "whole"
    assert page.stat().st_size < 20e6


@pytest.mark.slow
def test_a_long_recording_gives_its_worst_and_its_typical_parts(tmp_path):
    stretches = [Stretch(95.0, 99.0, Cause.ECHO_LEFT), Stretch(298.0, 300.0, Cause.CLIPPING)]
    write_long_page(page := tmp_path / "r.html", 44100, 300, stretches)
    excerpts = {excerpt["start_s"]: excerpt for excerpt in data_of(page)["excerpts"]}
    assert [start_s for start_s, e in excerpts.items() if e["kind"] == "worst"] == [94, 200, 290]
    assert len(excerpts) == 6
    assert ratio_db(*map(samples, (excerpts[200]["before"], excerpts[200]["after"]))) < 6.1
    assert page.stat().st_size < 20e6


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_fits_the_screen_and_names_stay_text(browser, page, width):
    browser.open(page, width)
    assert browser.run("return document.querySelector('h1').textContent") == NAME
    assert browser.run("return document.documentElement.scrollWidth") <= width
    assert browser.run("return [...document.images].map(i => i.naturalWidth)") == [625] * 3
    assert browser.run("return document.querySelector('#chart .erle').getTotalLength()") > 5
    assert "is missing for 4" in browser.run("return document.body.innerText")
    assert browser.errors() == []


@pytest.mark.slow
def test_the_player_switches_at_the_same_moment_and_a_stretch_plays_when_clicked(browser, page):
    browser.open(page, 1280)
    browser.run(METER)
    browser.click("#play")
    browser.wait_for("peak() > 0.1")
    started = browser.run("return player.startedAt")
    browser.click("#signals button:nth-child(2)")
    browser.wait_for("0 < peak() && peak() < 0.01")
    browser.click("#signals button:nth-child(3)")
    browser.wait_for("peak() > 0.1")
    assert browser.run("return player.startedAt") == started
    browser.wait_for("document.querySelector('#strip-playhead').offsetLeft > 0")

    browser.click("#stretches li:last-child button")
    assert browser.run("return player.fromS") == pytest.approx(5.5, abs=0.3)
    browser.wait_for("player.signal == 1 && player.playing && peak() > 0.1")
    browser.click("#chart-area")
    assert browser.run("return player.fromS") == pytest.approx(5, abs=0.1)
    assert browser.errors() == []
