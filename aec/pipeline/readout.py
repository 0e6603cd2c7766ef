"""The figures of `Stats`. The kernel gathers them after each frame, so that reading is quick."""

import math
import struct
from typing import TYPE_CHECKING, NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Scalars, scalars
from aec.pipeline.diagnosis import diagnose, warnings_of
from aec.settings import Settings
from aec.stages.alignment.delay_line import follows_drift
from aec.stages.detectors.echo_state import is_confirmed
from aec.stages.detectors.erle import ERROR, OUT, erle_db
from aec.stats import Stats

if TYPE_CHECKING:
    from aec.pipeline.chain import Chain

_UNKNOWN = math.inf  # as `erle_db` gives it


class Readout(NamedTuple):
    sample_rate: int
    scalars: Scalars


def make_readout(settings: Settings) -> Readout:
    """`StatsReader.read` unpacks the scalars in this order."""
    return Readout(
        settings.sample_rate,
        scalars(
            erle_db=_UNKNOWN,
            linear_erle_db=_UNKNOWN,
            delay_ms=_UNKNOWN,
            drift_ppm=_UNKNOWN,
            near_end_active=0,
            converged=0,
            faults=0,
            far_silent_s=0.0,
            voice_probability=0.0,
        ),
    )


@routine
def update_readout(chain: "Chain") -> None:
    figures, sample_rate = chain.readout.scalars[0], chain.readout.sample_rate
    echo, lag = chain.echo_state.scalars[0], chain.estimator.scalars[0].lag
    drift_known = chain.block.scalars[0].has_converged and follows_drift(chain.line)
    silent_samples = chain.far_activity.scalars[0].silent_frames * chain.ready.size
    figures.erle_db = erle_db(chain.erle, OUT)
    figures.linear_erle_db = erle_db(chain.erle, ERROR)
    figures.delay_ms = 1000 * lag / sample_rate if echo.delay_known else _UNKNOWN
    figures.drift_ppm = chain.drift.scalars[0].ppm if drift_known else _UNKNOWN
    figures.near_end_active = chain.near_end.scalars[0].hangover_frames > 0
    figures.voice_probability = chain.near_end.scalars[0].probability
    figures.converged = echo.converged and is_confirmed(chain.echo_state)
    figures.faults = diagnose(chain)
    figures.far_silent_s = silent_samples / sample_rate


class StatsReader:
    """A voice agent reads `stats` at every frame, so this avoids NumPy and `Stats.__init__`."""

    def __init__(self, readout: Readout) -> None:
        record = readout.scalars
        layout = "".join(
            "d" if record.dtype[n].kind == "f" else "q" for n in record.dtype.names or ()
        )
        self._unpack, self._bytes = struct.Struct(layout).unpack, record.view("u1").data

    def read(self) -> Stats:
        figures = self._unpack(self._bytes)
        erle, linear, delay, drift, active, converged, faults, silent, voice = figures
        stats = object.__new__(Stats)
        fields = stats.__dict__
        fields["erle_db"] = None if erle == _UNKNOWN else erle
        fields["linear_erle_db"] = None if linear == _UNKNOWN else linear
        fields["delay_ms"] = None if delay == _UNKNOWN else delay
        fields["drift_ppm"] = None if drift == _UNKNOWN else drift
        fields["near_end_active"] = active > 0
        fields["converged"] = converged > 0
        fields["warnings"] = warnings_of(faults)
        fields["far_silent_s"] = silent
        fields["voice_probability"] = voice
        return stats
