"""python -m tools.virtual_mic --help"""

import os
import time
from pathlib import Path

import click
import numpy as np
import soxr
from scipy.signal import correlate

from tools.benchmark.report import Report
from tools.simulation import sources
from tools.simulation.corpus import talkers
from tools.simulation.sources import Signal, at_level, gain, talk
from tools.virtual_mic.desktop import RATE, SERVERS, Desktop, private_desktop
from tools.virtual_mic.graph_room import GraphRoom
from tools.virtual_mic.room import Recorder, Room, play

_SPEECH_DBFS = -26
_POOR_KNEE = 2 * float(gain(_SPEECH_DBFS))  # the amplitude at which a poor loudspeaker saturates
# A call: the far end alone, of which the second half is measured; both; and the user alone.
_FAR_ALONE_S, _DOUBLE_TALK_S, _NEAR_ALONE_S = 16, 8, 5
_SETTLE_S = 1.5  # for streams to start, and for buffers to empty
_CANCELLERS = {"aec mic": "aec_mic", "module-echo-cancel": "module_mic"}
# Its gain control would turn the real mic down for both.
_MODULE_OPTIONS = {
    "pulseaudio": "aec_args='analog_gain_control=0 digital_gain_control=0'",
    "pipewire": "",
}


@click.command()
@click.argument("speech", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--calls", type=click.IntRange(1), default=4, help="On each server; 4 by default.")
@click.option(
    "--server", "servers", type=click.Choice(SERVERS), multiple=True, help="Both by default."
)
@click.option("--vm-steps", is_flag=True, help="Keep PipeWire's long period for virtual machines.")
def main(speech: Path, calls: int, servers: tuple[str, ...], vm_steps: bool) -> None:
    """Measure `aec mic` beside module-echo-cancel, in real time, on private sound servers.

    SPEECH is a folder of clean speech. Both cancellers hear each call at once. On PulseAudio,
    the loudspeaker saturates in every second call. It needs the `benchmark` extra.
    """
    report = Report()
    for server in servers or SERVERS:
        for seed in range(calls):
            with private_desktop(server, short_steps=not vm_steps) as desktop:
                for name, figures in _call(desktop, server, speech, seed).items():
                    report.add(f"{server}: {name}", figures)
    click.echo(report.markdown())
    click.echo(f"\nLoad average: {os.getloadavg()[1]:.1f}, on {os.cpu_count()} cores")


def _call(desktop: Desktop, server: str, speech: Path, seed: int) -> dict[str, dict[str, float]]:
    rng = np.random.default_rng(seed)
    voices = talkers(speech, rng)
    far, near, alone = (
        soxr.resample(
            at_level(talk(rng, voices, seconds * sources.RATE, 0.2, 10), _SPEECH_DBFS),
            sources.RATE,
            RATE,
        )
        for seconds in (_FAR_ALONE_S + _DOUBLE_TALK_S + 1, _DOUBLE_TALK_S, _NEAR_ALONE_S)
    )
    desktop.add_speaker("speaker")
    poor = server == "pulseaudio" and seed % 2
    room: Room | GraphRoom
    if server == "pipewire":
        room = GraphRoom(desktop, "speaker", seed)
    else:
        room = Room(desktop, "speaker", knee=_POOR_KNEE * poor, seed=seed)
    desktop.pactl(
        *("load-module", "module-echo-cancel", "aec_method=webrtc", _MODULE_OPTIONS[server]),
        *("source_master=mic", "sink_master=speaker"),
        *("source_name=module_mic", "sink_name=module_speaker"),
    )
    process = desktop.start_aec_mic("--source", "mic", "--speaker", "speaker")
    desktop.wait_for_source("aec_mic")
    raw = Recorder(desktop, "mic")
    recorders = {name: Recorder(desktop, source) for name, source in _CANCELLERS.items()}
    _span(_SETTLE_S)

    play(desktop, "module_speaker", np.stack([far, far], axis=1))
    _span(_FAR_ALONE_S / 2)
    cpu_s = -_cpu_s(process.pid)
    far_alone = _span(_FAR_ALONE_S / 2)
    room.say(near)
    double_talk = _span(_DOUBLE_TALK_S + 1)
    cpu_s += _cpu_s(process.pid)
    _span(_SETTLE_S)
    room.say(alone)
    near_alone = _span(_NEAR_ALONE_S)

    figures = {}
    for name, recorder in recorders.items():
        mic_power, out_power = (np.mean(r.between(*far_alone)[0] ** 2) for r in (raw, recorder))
        figures[name] = {
            f"{'Poor' if poor else 'Clean'} speaker: ERLE dB": 10
            * np.log10(mic_power / (out_power + 1e-20)),
            "Double talk: PESQ": _pesq(near, recorder.between(*double_talk)[0]),
            "Added delay ms": 1000 * _added_delay_s(raw, recorder, *near_alone),
        }
    figures["aec mic"]["CPU % of a core"] = 100 * cpu_s / (double_talk[1] - far_alone[0])
    return figures


def _span(seconds: float) -> tuple[float, float]:
    start_s = time.monotonic()
    time.sleep(seconds)
    return start_s, time.monotonic()


def _cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _pesq(voice: Signal, out: Signal) -> float:
    from pesq import pesq

    return pesq(sources.RATE, *(soxr.resample(s, RATE, sources.RATE) for s in (voice, out)), "wb")


def _added_delay_s(raw: Recorder, cleaned: Recorder, start_s: float, stop_s: float) -> float:
    """How much later a listener gets the same sample from `cleaned`: a median over half-seconds."""
    delays_s = []
    for second_s in np.arange(start_s, stop_s - 1, 0.5):
        mic, mic_times_s = raw.between(second_s, second_s + 0.5)
        out, out_times_s = cleaned.between(second_s, second_s + 1)
        if 0 < len(mic) < len(out):
            lag = np.argmax(correlate(out, mic, "valid"))
            delays_s.append(np.mean(out_times_s[lag : lag + len(mic)] - mic_times_s))
    return float(np.median(delays_s))


if __name__ == "__main__":
    main()
