"""What an experiment is given, what it gives back, and how that is saved."""

import csv
import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import aec
from aec.files.atomic import replacing
from aec.lab.experiments.catalogue import EXPERIMENTS
from aec.lab.scenario import Scenario
from aec.report.figures import save_figure


@dataclass(frozen=True)
class Job:
    """The user's choices. `advance` takes each fraction of the experiment as it is done."""

    runs: int
    seed: int
    advance: Callable[[float], None] = lambda fraction: None
    speech: Path | None = None
    echo_path: Path | None = None
    near_speech: Path | None = None

    def options(self, parts: int = 1) -> dict[str, Any]:
        """Arguments for `compare`, for one of `parts` equal parts of the experiment."""
        return {"runs": self.runs, "seed": self.seed, "progress": lambda f: self.advance(f / parts)}


@dataclass(frozen=True)
class Outcome:
    """A figure, its curves as columns of equal length, its settings, and rows of key figures."""

    figure: Figure
    curves: dict[str, Any]
    settings: dict[str, Any]
    results: list[dict[str, Any]]


def run(name: str, job: Job) -> Outcome:
    """Carry out the experiment of this name."""
    return getattr(import_module(f"{__package__}.{EXPERIMENTS[name].module}"), name)(job)


def save(name: str, job: Job, outcome: Outcome, png: Path, table: Path, record: Path) -> None:
    """Write the figure, the curves, and the settings with the key figures."""
    save_figure(outcome.figure, png)
    with replacing(table) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(outcome.curves)
        for row in zip(*outcome.curves.values(), strict=True):
            writer.writerow(f"{value:.7g}" if math.isfinite(value) else "" for value in row)
    about = {"experiment": name, "figures": EXPERIMENTS[name].figures}
    about["version"] = aec.__version__
    settings = {"runs": job.runs, "seed": job.seed} | outcome.settings
    results = [{key: _finite(value) for key, value in row.items()} for row in outcome.results]
    with replacing(record) as temporary:
        text = json.dumps(about | {"settings": settings, "results": results}, indent=1)
        temporary.write_text(text + "\n", encoding="utf-8")


def describe(scenario: Scenario) -> dict[str, Any]:
    """A scenario in the form of JSON."""
    return {
        "samples": scenario.samples,
        "source": "recorded" if isinstance(scenario.source, np.ndarray) else "white",
        "input_noise": asdict(scenario.input_noise),
        "output_noise": asdict(scenario.output_noise),
        "epsilon": scenario.epsilon,
        "path": scenario.path.tolist(),
        "changes": {at: path.tolist() for at, path in scenario.changes.items()},
    }


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
