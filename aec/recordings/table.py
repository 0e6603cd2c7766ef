"""A folder's summary.csv: a row for each pair, readable even after a spreadsheet has saved it."""

import codecs
import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from aec.files.atomic import replacing
from aec.report.log import csv_cell

Entry = dict[str, Any]

_ENCODING: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
_SEPARATORS = ",;\t|"
_PAIR_COLUMNS = ("mic", "far", "output", "status")
_MAX_CELL_CHARACTERS = 1 << 24  # the stretches of a long recording pass the csv module's limit
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Those of Windows besides the Western one, and of Excel for the Mac.
_CODE_PAGES = [f"cp{page}" for page in (874, 932, 936, 949, 950, 1250, 1251, *range(1253, 1259))]
_CODE_PAGES.append("mac_roman")
_FLAG_COLUMNS = ("echo_found",)
# As spreadsheets write true and false in some languages.
_FLAGS = dict.fromkeys(("1", "true", "yes", "wahr", "vrai", "verdadero", "vero"), True)
_FLAGS |= dict.fromkeys(("0", "false", "no", "falsch", "faux", "falso"), False)


class ResultTable:
    """The table at `path`, with whatever rows it has from earlier runs.

    Each result is appended at once, so that it survives if the program is killed. Of two rows for
    one pair the later holds, and `rewrite` drops the earlier. Columns that a user added are kept.
    """

    def __init__(self, path: Path, result_columns: Sequence[str]) -> None:
        self.path = path
        self._result_columns = result_columns
        self._columns = [*_PAIR_COLUMNS, *result_columns]
        self._added_columns: list[str] = []
        self._rows = {_key(row["mic"]): row for row in self._read()}

    def results(self, mic: str) -> Entry:
        """What the table says of a pair. A cell that cannot be read gives None."""
        if (row := self._row_of(mic)) is None:
            return {}
        return {name: row[name] for name in self._result_columns if name in row and name != "error"}

    def rewrite(self, mics: Iterable[str]) -> None:
        """Write the rows of these pairs, in this order."""
        rows = [row | {"mic": mic} for mic in mics if (row := self._row_of(mic))]
        write_csv(self.path, self._columns + self._added_columns, map(self._cells, rows))

    def append(self, entry: Entry) -> None:
        """Call `rewrite` first."""
        earlier = self._row_of(entry["mic"]) or {}
        row = {name: earlier.get(name) for name in self._added_columns} | entry
        self._rows[_key(entry["mic"])] = row
        # A spreadsheet may have the file locked just now. The last `rewrite` reports that.
        with suppress(OSError), self.path.open("a", **_ENCODING) as file:
            csv.writer(file).writerow(map(csv_cell, self._cells(row)))

    def _row_of(self, mic: str) -> Entry | None:
        rows = (self._rows.get(_key(name)) for name in _spellings(mic))
        return next(filter(None, rows), None)

    def _cells(self, row: Entry) -> list[Any]:
        def cell(name: str) -> Any:
            if name == "warnings":
                return " ".join(row.get(name, ()))
            return json.dumps(row[name]) if isinstance(row.get(name), list) else row.get(name)

        return [cell(name) for name in self._columns + self._added_columns]

    def _read(self) -> Iterator[Entry]:
        try:
            header, rows = _header_and_rows(_decoded(self.path.read_bytes()))
        except OSError:
            return
        known = {_column_name(name): name for name in self._columns}
        names = [known.get(_column_name(cell), _text(cell)) for cell in header]
        self._added_columns = [n for n in dict.fromkeys(names) if n and n not in self._columns]
        for cells in rows:
            texts = dict(zip(names, map(_text, cells), strict=False))
            has_points = _has_decimal_points(texts.get(name, "") for name in self._result_columns)
            row = {name: self._value(name, text, has_points) for name, text in texts.items()}
            if row.get("mic"):
                yield row

    def _value(self, name: str, text: str, has_points: bool) -> Any:
        if name == "warnings":
            return [text] if text else []
        if name == "error" or name not in self._result_columns:
            return text
        if name in _FLAG_COLUMNS:
            number = _number(text, has_points)
            return _FLAGS.get(text.lower()) if number is None else bool(number)
        if not text.startswith("["):
            return _number(text, has_points)
        with suppress(ValueError):
            return json.loads(re.sub("[“”]", '"', text))
        return None


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as temporary, temporary.open("w", **_ENCODING) as file:
        csv.writer(file).writerows(map(csv_cell, row) for row in (columns, *rows))


def _decoded(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if 0 in content[:2]:  # UTF-16 without its mark
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    # A code page, or a mix if lines were added by another program.
    return "".join(map(_decoded_line, content.removeprefix(codecs.BOM_UTF8).splitlines(True)))


def _decoded_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "surrogateescape")


def _spellings(name: str) -> Iterator[str]:
    """How `_decoded` gives a name, for each code page in which a spreadsheet may have saved it."""
    yield name
    if name.isascii():
        return
    for encoding in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            yield _decoded_line(name.encode(encoding))
    yield name.encode(errors="replace").decode("cp1252", "replace")  # UTF-8 opened as a code page


def _header_and_rows(text: str) -> tuple[list[str], list[list[str]]]:
    """The header is the first line that any separator splits into "mic" and other columns."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))
    lines = io.StringIO(text.replace("\0", ""), newline=None).readlines()
    for index, line in enumerate(lines):
        for separator in _SEPARATORS:
            header = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if len(header) > 1 and "mic" in map(_column_name, header):
                rows = csv.reader(lines[index + 1 :], delimiter=separator, skipinitialspace=True)
                return header, list(rows)
    return [], []


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).lower()


def _text(cell: str) -> str:
    """Without the apostrophe that `csv_cell` puts before a formula."""
    return re.sub(r"^'(?=\s*[=+\-@]|[\t\r])", "", cell.strip())


def _key(mic: str) -> str:
    """The same for a name and for what a spreadsheet, or another system, has made of it."""
    stored = mic.encode(errors="backslashreplace").decode()
    return unicodedata.normalize("NFC", _text(stored)).replace("\\", "/").replace("\xa0", " ")


def _has_decimal_points(texts: Iterable[str]) -> bool:
    """If a row's numbers do, the comma in 1,234 separates thousands."""
    return any(re.fullmatch(r"[-−+]?[\d,]*\.\d+", text) for text in texts)


def _number(text: str, has_points: bool) -> float | None:
    """With a decimal point or comma, and with or without separators of thousands."""
    digits = re.sub(r"[\s']", "", unicodedata.normalize("NFKC", text)).replace("−", "-")
    digits = re.sub(r"(dB|m?s|ppm)$", "", digits)  # from a cell's number format
    digits = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", digits)  # as accountants write a minus
    if has_points and re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", digits):
        digits = digits.replace(",", "")
    digits = re.sub(r"[.,](?=.*[.,])", "", digits).replace(",", ".")
    try:
        number = float(digits)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
