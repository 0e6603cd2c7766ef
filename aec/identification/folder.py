"""Identify every pair in a folder."""

import csv
import json
from pathlib import Path

from aec.files.atomic import make_folder, replacing
from aec.files.pairs import Pair, open_pair
from aec.identification.estimate import Method
from aec.identification.identify_job import FIGURES, Files, identify_recording
from aec.recordings.batch import _ENCODING, Batch, Entry, _is_newer
from aec.recordings.cancel_job import Settings
from aec.report.log import csv_cell

_FIGURES = ("delay_ms", *FIGURES, "erle_db", "drift_ppm")
_COLUMNS = ("mic", "far", "output", "status", *_FIGURES, "warnings", "error")


class PathBatch(Batch):
    """Writes NAME_path.wav for each pair. The settings' `options` are those of `Method`."""

    def __init__(
        self, folder: Path, destination: Path, settings: Settings, *, skip_done: bool
    ) -> None:
        self._method = Method(**settings.options)
        super().__init__(folder, destination, settings, skip_done=skip_done)

    def _output_for(self, pair: Pair) -> Path:
        return super()._output_for(pair).with_name(f"{pair.name}_path.wav")

    def _process(self, pair: Pair, output: Path, earlier: dict[str, Entry]) -> Entry:
        try:
            far = pair.far()
            entry = self._entry(pair, "done", far=str(far.relative_to(self._folder)))
            entry["output"] = str(output.relative_to(self._destination))
            if self._skip_done and _is_newer(output, pair.mic, far):
                return entry | earlier.get(csv_cell(entry["mic"]), {}) | {"status": "skipped"}
            make_folder(output.parent)
            files, chosen = Files(output), self._settings
            files.check(pair.mic, far)
            sources = open_pair(pair.mic, far, chosen.mic_channels, chosen.far_channels)
            result = identify_recording(*sources, files, self._method, self._stop_if_asked)
        except Exception as error:  # whatever is wrong with one pair, the rest go on
            return self._entry(pair, "failed", error=str(error) or repr(error))
        return entry | result.as_dict()

    def _read_table(self) -> dict[str, Entry]:
        try:
            lines = self.table.read_text("utf-8", "backslashreplace").splitlines(keepends=True)
            return {
                row["mic"]: {name: json.loads(row[name] or "null") for name in _FIGURES}
                | {"warnings": list(filter(None, [row["warnings"]]))}
                for row in csv.DictReader(lines)
            }
        except (OSError, KeyError, ValueError, csv.Error):
            return {}

    def _write_table(self, entries: list[Entry]) -> None:
        rows = [entry | {"warnings": " ".join(entry.get("warnings", ()))} for entry in entries]
        with replacing(self.table) as temporary, temporary.open("w", **_ENCODING) as file:
            cells = ([csv_cell(row.get(name)) for name in _COLUMNS] for row in rows)
            csv.writer(file).writerows([_COLUMNS, *cells])
