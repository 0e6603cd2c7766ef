"""A private PulseAudio or PipeWire server, and the programs that are run on it."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aec.kernels.code_cache import cache_folder

RATE = 48000
SERVERS = ("pulseaudio", "pipewire")
RAW = ("--raw", "--format=float32le", f"--rate={RATE}")
_TIMEOUT_S = 90
# WirePlumber would otherwise open the machine's real devices.
_NO_HARDWARE = {
    "wireplumber/main.lua.d/89-private.lua": "".join(
        f"{monitor}_monitor.enable = function() end\n" for monitor in ("alsa", "v4l2", "libcamera")
    ),
    "wireplumber/bluetooth.lua.d/90-enable-all.lua": "",
}
# In a virtual machine PipeWire has a processing period of 21 ms or more, and elsewhere of 5 ms.
_AS_ON_HARDWARE = {
    "pipewire/pipewire.conf.d/private.conf": "context.properties = { vm.overrides = {} }",
    "pipewire/pipewire-pulse.conf.d/private.conf": "pulse.properties = { vm.overrides = {} }",
}


def wait_for(condition: Callable[[], Any], what: str) -> None:
    deadline_s = time.monotonic() + _TIMEOUT_S
    while not condition():
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)


class Desktop:
    def __init__(self, home: Path) -> None:
        self.home = home
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("PULSE_", "PIPEWIRE_", "DISPLAY"))
        }
        for name in ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "XDG_STATE_HOME"):
            self.environment[name] = str(home)
        if folder := cache_folder():  # or the new home would make the kernels compile again
            self.environment["XDG_CACHE_HOME"] = str(folder.parent)
        self.environment |= {
            "PULSE_SERVER": f"unix:{home}/pulse/native",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={home}/bus",
            "DBUS_SYSTEM_BUS_ADDRESS": "disabled:",
        }
        self.processes: list[subprocess.Popen[Any]] = []

    def start(self, *command: str, **options: Any) -> subprocess.Popen[Any]:
        quiet: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        self.processes.append(subprocess.Popen(command, env=self.environment, **quiet | options))
        return self.processes[-1]

    def start_aec_mic(self, *arguments: str, **options: Any) -> subprocess.Popen[str]:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = ["env", "--default-signal=HUP", sys.executable, "-m", "aec", "mic"]  # under nohup
        return self.start(*command, *arguments, **pipes | options)

    def pactl(self, *arguments: str) -> str:
        return subprocess.check_output(
            ["pactl", *arguments], env=self.environment, text=True, timeout=_TIMEOUT_S
        ).strip()

    def names(self, kind: str) -> list[str]:
        """Of all "sources", "sinks" or "modules"."""
        rows = (line.split("\t") for line in self.pactl("list", "short", kind).splitlines())
        return [row[1] for row in rows if row[0].isdigit()]

    def wait_for_source(self, name: str) -> None:
        wait_for(lambda: name in self.names("sources"), f"the source {name}")

    def make_default(self, kind: str, name: str) -> None:
        def is_default() -> bool:  # a session manager that is still starting may forget it
            self.pactl(f"set-default-{kind}", name)
            return self.pactl(f"get-default-{kind}") == name

        wait_for(is_default, f"{name} to be the default")

    def add_speaker(self, name: str) -> str:
        """Returns its module's index."""
        layout = f"rate={RATE} channels=2 format=float32le norewinds=1"
        module = self.pactl("load-module", "module-null-sink", f"sink_name={name} {layout}")
        self.wait_for_source(f"{name}.monitor")
        return module

    def start_server(self, kind: str, short_steps: bool) -> None:
        if kind == "pulseaudio":
            self.start(
                *("pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"),
                "--load=module-native-protocol-unix auth-anonymous=1",
                "--load=module-suspend-on-idle timeout=1",
            )
        else:
            for name, text in (_NO_HARDWARE | (_AS_ON_HARDWARE if short_steps else {})).items():
                path = self.home / name
                path.parent.mkdir(parents=True)
                path.write_text(text)
            bus = self.environment["DBUS_SESSION_BUS_ADDRESS"]
            self.start("dbus-daemon", "--session", f"--address={bus}")
            wait_for((self.home / "bus").exists, "D-Bus")
            self.start("pipewire")
            wait_for((self.home / "pipewire-0").exists, "PipeWire")
            self.start("wireplumber")
            self.start("pipewire-pulse")
        wait_for(lambda: self.start("pactl", "info").wait() == 0, kind)


@contextmanager
def private_desktop(server: str | None, *, short_steps: bool = False) -> Iterator[Desktop]:
    """Yield a desktop with no devices, and at the end kill all that was started on it."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        desktop = Desktop(Path(home))
        try:
            if server:
                desktop.start_server(server, short_steps)
            yield desktop
        finally:
            for process in reversed(desktop.processes):
                process.kill()
                process.wait()
