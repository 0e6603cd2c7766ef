"""Run a job on every pair in a folder, on all cores, and keep a table of the results."""

import csv
import json
import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, Protocol

from aec.files.atomic import Destinations, check_destinations, make_folder, replacing
from aec.files.pairs import Pair, find_pairs
from aec.recordings.progress import Progress
from aec.report.log import csv_cell

Entry = dict[str, Any]

_ENCODING: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}


class PairJob(Protocol):
    """What is done with each pair. `figures` names the results that become columns."""

    @property
    def figures(self) -> tuple[str, ...]: ...

    def output_name(self, pair: Pair) -> str: ...

    def run(self, mic: Path, far: Path, output: Path, progress: Progress) -> Entry: ...


class Batch:
    """The pairs under `folder`, with their results in the same layout under `destination`."""

    def __init__(self, folder: Path, destination: Path, job: PairJob, *, skip_done: bool) -> None:
        self.pairs = find_pairs(folder)
        if not self.pairs:
            raise ValueError(
                f"{folder} holds no pairs; name them like call_mic.wav and call_far.wav (or _lpb)"
            )
        self.table = destination / "summary.csv"
        self._folder, self._destination = folder, destination
        self._job, self._skip_done = job, skip_done
        self._stopping = threading.Event()
        inputs = [path for pair in self.pairs for path in (pair.mic, *pair.partners)]
        self._destinations = Destinations(inputs)
        self._destinations.claim(self.table)
        make_folder(destination)
        check_destinations([self.table])

    def run(self, on_entry: Callable[[Entry], None]) -> list[Entry]:
        """Process the pairs and write the table, also of the part done if interrupted."""
        earlier = self._read_table() if self._skip_done else {}
        entries: dict[Pair, Entry] = {}
        # Threads suffice: the kernels and the codecs release the GIL.
        pool = ThreadPoolExecutor(_cores())
        try:
            tasks = {}
            for pair in self.pairs:
                output = self._output_for(pair)
                try:
                    self._destinations.claim(output)
                except ValueError as error:
                    entries[pair] = self._entry(pair, "failed", error=str(error))
                    on_entry(entries[pair])
                else:
                    tasks[pool.submit(self._process, pair, output, earlier)] = pair
            for task in as_completed(tasks):
                entries[tasks[task]] = task.result()
                on_entry(task.result())
        finally:
            self._stopping.set()
            pool.shutdown(cancel_futures=True)
            ordered = [entries[pair] for pair in self.pairs if pair in entries]
            if ordered:
                self._write_table(ordered)
        return ordered

    def _process(self, pair: Pair, output: Path, earlier: dict[str, Entry]) -> Entry:
        try:
            far = pair.far()
            names = {
                "far": str(far.relative_to(self._folder)),
                "output": str(output.relative_to(self._destination)),
            }
            if self._skip_done and _is_newer(output, pair.mic, far):
                entry = self._entry(pair, "skipped", **names)
                return entry | earlier.get(csv_cell(entry["mic"]), {})
            make_folder(output.parent)
            result = self._job.run(pair.mic, far, output, self._stop_if_asked)
        except Exception as error:  # whatever is wrong with one pair, the rest go on
            return self._entry(pair, "failed", error=str(error) or repr(error))
        return self._entry(pair, "done", **names, **result)

    def _stop_if_asked(self, label: str, done: float, total: float | None) -> None:
        if self._stopping.is_set():
            raise CancelledError

    def _entry(self, pair: Pair, status: str, **values: Any) -> Entry:
        return {"mic": str(pair.mic.relative_to(self._folder)), "status": status, **values}

    def _output_for(self, pair: Pair) -> Path:
        name = self._job.output_name(pair)
        return self._destination / pair.mic.relative_to(self._folder).with_name(name)

    def _read_table(self) -> dict[str, Entry]:
        """The last run's figures by mic, so that skipping a pair does not lose them."""
        try:
            with self.table.open(**_ENCODING) as file:
                return {
                    row["mic"]: {n: json.loads(row[n] or "null") for n in self._job.figures}
                    | {"warnings": [row["warnings"]] if row["warnings"] else []}
                    for row in csv.DictReader(file)
                }
        except (OSError, KeyError, ValueError, csv.Error):
            return {}

    def _write_table(self, entries: list[Entry]) -> None:
        columns = ("mic", "far", "output", "status", *self._job.figures, "warnings", "error")
        with replacing(self.table) as temporary, temporary.open("w", **_ENCODING) as file:
            table = csv.writer(file)
            table.writerow(columns)
            for entry in entries:
                cells = entry | {"warnings": " ".join(entry.get("warnings", ()))}
                table.writerow(csv_cell(cells.get(name)) for name in columns)


def _is_newer(output: Path, *inputs: Path) -> bool:
    return output.is_file() and all(output.stat().st_mtime >= p.stat().st_mtime for p in inputs)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
