"""A room inside PipeWire's graph, so that its echo has the short delay of a real one.

On PipeWire, the pipe of a `Room` adds 100 ms or so, at which module-echo-cancel removes nothing.
"""

import json
from typing import Any

import numpy as np
import soundfile

from tools.simulation.sources import Signal, gain
from tools.virtual_mic.desktop import RATE, Desktop, wait_for
from tools.virtual_mic.room import NOISE_DBFS, echo_paths, play

_DELAY_S = 0.01  # of the converters and the air
_NOISE_S = 60


class GraphRoom:
    """Adds the source `mic`, which hears the left channel of `speaker`, undistorted."""

    def __init__(self, desktop: Desktop, speaker: str, seed: int) -> None:
        self._desktop, rng = desktop, np.random.default_rng(seed)
        response, settings = desktop.home / "room.wav", desktop.home / "room.conf"
        path = np.pad(echo_paths(rng).sum(axis=1), (round(_DELAY_S * RATE), 0))
        soundfile.write(response, path, RATE, "FLOAT")
        graph = {
            "nodes": [
                _builtin("echo", "convolver") | {"config": {"filename": str(response)}},
                _builtin("sum", "mixer"),
            ],
            "links": [{"output": "echo:Out", "input": "sum:In 1"}],
            "inputs": ["echo:In", "sum:In 2"],
            "outputs": ["sum:Out"],
        }
        chain = {
            "node.description": "room",
            "filter.graph": graph,
            "capture.props": _device("air", "Audio/Sink", ["FL", "FR"]),  # speaker, then voice
            "playback.props": _device("mic", "Audio/Source", ["MONO"]),
        }
        needed = ("rt", "protocol-native", "client-node", "adapter")
        modules: list[Any] = [{"name": f"libpipewire-module-{name}"} for name in needed]
        modules.append({"name": "libpipewire-module-filter-chain", "args": chain})
        libraries = {
            "audio.convert.*": "audioconvert/libspa-audioconvert",
            "support.*": "support/libspa-support",
        }
        sections = {"context.spa-libs": libraries, "context.modules": modules}
        # PipeWire 0.3 stops reading at a brace that has no space before it.
        settings.write_text(json.dumps(sections, indent=1))
        desktop.start("pipewire", "-c", str(settings))
        desktop.wait_for_source("mic")
        link = ("pw-link", f"{speaker}:monitor_FL", "air:playback_FL")
        wait_for(lambda: desktop.start(*link).wait() == 0, "the room to hear the speaker")
        self.say(rng.standard_normal(_NOISE_S * RATE) * gain(NOISE_DBFS))

    def say(self, voice: Signal) -> None:
        play(self._desktop, "air", np.stack([np.zeros_like(voice), voice], axis=1))


def _builtin(name: str, label: str) -> dict[str, Any]:
    return {"type": "builtin", "name": name, "label": label}


def _device(name: str, kind: str, positions: list[str]) -> dict[str, Any]:
    layout = {"audio.channels": len(positions), "audio.position": positions}
    return {"node.name": name, "media.class": kind} | layout
