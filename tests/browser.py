"""Headless Chromium, driven through chromedriver on the loopback interface."""

import http.client
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --mute-audio"
)
TIMEOUT_S = 60


class Browser:
    def __init__(self, port, program, profile):
        self._port, self._session = port, "/session"
        flags = [*FLAGS.split(), f"--user-data-dir={profile}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium does not start as root without it
        wanted = {"goog:chromeOptions": {"binary": program, "args": flags}}
        wanted["goog:loggingPrefs"] = {"browser": "SEVERE"}
        self._session += "/" + self.send("", capabilities={"alwaysMatch": wanted})["sessionId"]

    def send(self, command, method="POST", **body):
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=TIMEOUT_S)
        content = json.dumps(body) if method == "POST" else None
        connection.request(method, self._session + command, content)
        response = connection.getresponse()
        value = json.load(response)["value"]
        connection.close()
        assert response.status == 200, value
        return value

    def open(self, path, width):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.send("/goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=size)
        self.send("/url", url=path.resolve().as_uri())

    def run(self, script):
        return self.send("/execute/sync", script=script, args=[])

    def click(self, selector):
        [element] = self.send("/element", using="css selector", value=selector).values()
        self.send(f"/element/{element}/click")

    def wait_for(self, expression):
        deadline = time.monotonic() + TIMEOUT_S
        while not self.run(f"return {expression}"):
            assert time.monotonic() < deadline, expression
            time.sleep(0.1)

    def errors(self):
        """What the console has shown since the last call."""
        return [entry["message"] for entry in self.send("/se/log", type="browser")]


@contextmanager
def chromium(profile):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    with subprocess.Popen([driver, "--port=0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            started = (re.search(r"successfully on port (\d+)", line) for line in process.stdout)
            browser = Browser(int(next(filter(None, started))[1]), program, profile)
            try:
                yield browser
            finally:
                browser.send("", "DELETE")
        finally:
            process.terminate()
