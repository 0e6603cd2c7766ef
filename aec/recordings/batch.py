"""Runs a job on every pair in a folder, and keeps a table of the results."""

import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Protocol

from aec.files.atomic import Destinations, check_destinations, discard_temporaries, make_folder
from aec.files.pairs import Pair, find_recordings
from aec.files.selection import Selection
from aec.recordings.progress import Progress
from aec.recordings.table import Entry, ResultTable, write_csv
from aec.recordings.workers import Task, Workers

_RESULT_ENDINGS = ("_clean", "_path")
_NAMED_IN_AN_ERROR = 20


class PairJob(Protocol):
    """What is done with each pair. It must pickle, to reach a cluster."""

    @property
    def selection(self) -> Selection: ...

    @property
    def columns(self) -> tuple[str, ...]:
        """The results that go into the table, in order, with "warnings" and "error"."""

    def output_name(self, pair: Pair) -> str: ...

    def run(self, mic: Path, far: Path | None, output: Path, progress: Progress) -> Entry: ...


class Batch:
    """The pairs under `folder`, with their results in the same layout under `destination`.

    Attributes:
        unused: The audio files that belong to no pair.
    """

    def __init__(
        self,
        folder: Path,
        far_folder: Path | None,
        destination: Path,
        job: PairJob,
        *,
        skip_done: bool,
    ) -> None:
        if far_folder and not far_folder.is_dir():
            raise ValueError(f"{folder} is a folder and {far_folder} is not; give two of a kind")
        far_folder = None if far_folder and far_folder.samefile(folder) else far_folder
        self._folder, self._far_folder = folder, far_folder or folder
        self._destination, self._job, self._skip_done = destination, job, skip_done
        self.pairs, self.unused = find_recordings(
            folder, far_folder, self._holds_both, self._is_result
        )
        if not self.pairs:
            names = ", ".join(map(str, self.unused[:_NAMED_IN_AN_ERROR]))
            more = len(self.unused) - _NAMED_IN_AN_ERROR
            raise ValueError(
                f"{folder} holds no pairs; name them like call_mic.wav and call_speaker.wav"
                + (f". Not used: {names}" if names else "")
                + (f" and {more} more" if more > 0 else "")
            )
        self.table = destination / "summary.csv"
        self.unused_table = destination / "summary-unused.csv"
        inputs = [path for pair in self.pairs for path in (pair.mic, *pair.partners)]
        self._destinations = Destinations([*inputs, *self.unused])
        self._destinations.claim(self.table)
        self._destinations.claim(self.unused_table)
        make_folder(destination)
        check_destinations([self.table, self.unused_table])

    def run(self, workers: Workers, on_entry: Callable[[Entry], None]) -> list[Entry]:
        """Process the pairs. The table has each result as soon as it is known."""
        self.unused_table.unlink(missing_ok=True)
        if self.unused:
            write_csv(self.unused_table, ["file"], ([str(path)] for path in self.unused))
        names = {pair: str(pair.mic.relative_to(self._folder)) for pair in self.pairs}
        table = ResultTable(self.table, self._job.columns)
        table.rewrite(names.values())
        entries: dict[Pair, Entry] = {}
        tasks: dict[Pair, Task] = {}

        def record(pair: Pair, status: str, outcome: Entry | BaseException) -> None:
            entry = {"mic": names[pair], "status": status}
            if isinstance(outcome, BaseException):
                entry |= {"status": "failed", "error": str(outcome) or repr(outcome)}
            else:
                entry["far"] = str(pair.far().relative_to(self._far_folder))
                entry["output"] = str(self._output_for(pair).relative_to(self._destination))
                entry |= outcome
            entries[pair] = entry
            table.append(entry)
            on_entry(entry)

        try:
            for pair in self.pairs:
                try:
                    task = self._task_for(pair)
                except (ValueError, OSError) as error:  # the rest go on
                    record(pair, "failed", error)
                    continue
                if task:
                    tasks[pair] = task
                else:
                    record(pair, "skipped", table.results(names[pair]))
            running = list(tasks)
            with closing(workers.run(list(tasks.values()))) as outcomes:
                for index, outcome in outcomes:
                    record(running[index], "done", outcome)
            # Those of workers, or of an earlier run, that were killed.
            discard_temporaries([*map(self._output_for, self.pairs), self.table])
        finally:
            table.rewrite(names.values())
        return [entries[pair] for pair in self.pairs]

    def _task_for(self, pair: Pair) -> Task | None:
        """None if the pair is done already."""
        far, output = pair.far(), self._output_for(pair)
        self._destinations.claim(output)
        if self._skip_done and _is_newer(output, pair.mic, far):
            return None
        # A worker has another working folder.
        own_far = None if far == pair.mic else far.absolute()
        return partial(_process, self._job, pair.mic.absolute(), own_far, output.absolute())

    def _holds_both(self, path: Path) -> bool:
        try:
            self._job.selection.open(path, None)
        except (ValueError, OSError):
            return False
        return True

    def _is_result(self, path: Path) -> bool:
        """An earlier run's, where the destination lies among the inputs."""
        inside = Path(os.path.realpath(path.parent)).is_relative_to(self._destination.resolve())
        return inside and path.stem.endswith(_RESULT_ENDINGS)

    def _output_for(self, pair: Pair) -> Path:
        return self._destination / pair.place / self._job.output_name(pair)


def _process(job: PairJob, mic: Path, far: Path | None, output: Path, progress: Progress) -> Entry:
    if mic.exists():  # a worker without the shared storage makes no folders of its own
        make_folder(output.parent)
    return job.run(mic, far, output, progress)


def _is_newer(output: Path, *inputs: Path) -> bool:
    return output.is_file() and all(output.stat().st_mtime >= p.stat().st_mtime for p in inputs)
