"""A folder's table, after a spreadsheet has saved it and after a run has been killed."""

import csv
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import aec
from aec.recordings.table import ResultTable
from tests.folders import save, table
from tests.signals import echo, room, speech

SET_HANDLER = signal.signal  # the `cli` fixture replaces it
COLUMNS = ("erle_db", "offset_ms", "warnings", "error", "echo_found", "stretches")
RESULTS = {
    "erle_db": 41.25,
    "offset_ms": -1200.5,
    "warnings": ["Echo was left; see, “there”."],
    "echo_found": True,
    "stretches": [{"start_s": 1.5, "cause": "echo_left"}],
}
MICS = ["a_mic.wav", "=Zoë, b;_mic.wav"]


@pytest.fixture
def path(tmp_path):
    results = ResultTable(path := tmp_path / "summary.csv", COLUMNS)
    results.rewrite(MICS)
    for mic in MICS:
        results.append({"mic": mic, "status": "done"} | RESULTS)
    return path


def text_of(name):
    return Path(name).read_text(encoding="utf-8") if Path(name).exists() else ""


def save_again(path, change=lambda rows: rows, encoding="utf-8", **dialect):
    rows = list(csv.reader(io.StringIO(path.read_text(encoding="utf-8"))))
    csv.writer(text := io.StringIO(), **dialect).writerows(change(rows))
    path.write_bytes(text.getvalue().encode(encoding))


def replaced(*pairs):
    return lambda rows: [[dict(pairs).get(cell, cell) for cell in row] for row in rows]


FORMS = {
    "as written": {},
    "semicolons": {"delimiter": ";", "encoding": "utf-8-sig"},
    "tabs in UTF-16": {"delimiter": "\t", "encoding": "utf-16"},
    "UTF-16 without a mark": {"encoding": "utf-16-be"},
    "a code page": {"encoding": "cp1252", "lineterminator": "\r"},
    "all quoted": {"quoting": csv.QUOTE_ALL, "delimiter": "|"},
    "a title": {"change": lambda rows: [["Results, by mic"], ["sep=;"], [], *rows, [], ["Mean"]]},
    "the header retyped": {"change": replaced(("mic", " MIC"), ("erle_db", "ERLE (dB)"))},
    "columns moved": {"change": lambda rows: [row[::-1] for row in rows]},
    "decimal commas": {"change": replaced(("41.25", "41,25"), ("-1200.5", "−1.200,50"))},
    "number formats": {"change": replaced(("41.25", "４１.２５ dB"), ("-1200.5", "1200.5-"))},
    "flags in words": {"change": replaced(("1", "TRUE"))},
    "no apostrophe": {"change": replaced((f"'{MICS[1]}", MICS[1]))},
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_figure_is_read_back_and_written_as_at_first(path, form):
    original = path.read_bytes()
    save_again(path, **form)
    results = ResultTable(path, COLUMNS)
    assert [results.results(mic) for mic in MICS] == [RESULTS] * 2
    results.rewrite(MICS)
    assert path.read_bytes() == original


def test_an_odd_cell_loses_only_itself_and_a_users_column_is_kept(path):
    save_again(path, replaced(("41.25", "#VALUE!")))
    save_again(path, lambda rows: [[*row, "Notes" if row is rows[0] else "=ok"] for row in rows])
    results = ResultTable(path, COLUMNS)
    assert results.results(MICS[0]) == RESULTS | {"erle_db": None}
    results.append({"mic": MICS[0], "status": "done", "erle_db": 3.0})
    results.rewrite(MICS)
    assert [(row["erle_db"], row["Notes"]) for row in table(path)] == [
        ("3.0", "'=ok"),
        ("", "'=ok"),
    ]


@pytest.mark.parametrize(("erle_db", "offset_ms"), [("41.25", 1200), ("41,25", 1.2)])
def test_a_comma_before_three_digits_is_read_as_the_rest_of_the_row_shows(path, erle_db, offset_ms):
    save_again(path, replaced(("41.25", erle_db), ("-1200.5", "1,200")))
    assert ResultTable(path, COLUMNS).results(MICS[0]) == RESULTS | {"offset_ms": offset_ms}


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("звонок привет", "cp1251"), ("会議 電話", "cp932"), ("é è", "mac_roman")],
)
def test_names_in_any_code_page_find_their_own_rows(tmp_path, names, encoding):
    first, second = names.split()
    (path := tmp_path / "t.csv").write_text(f"mic;erle_db\n{first};1\n{second};2\n", encoding)
    results = ResultTable(path, COLUMNS)
    assert [results.results(name)["erle_db"] for name in (first, second)] == [1, 2]


def test_a_damaged_table_never_stops_a_run(path):
    rng, content = np.random.default_rng(0), path.read_bytes()
    for _ in range(200):
        damaged = bytearray(content[: rng.integers(1, len(content))])
        damaged[rng.integers(len(damaged))] = rng.choice(list(b'\0"\r\n,[\xff'))
        path.write_bytes(damaged)
        results = ResultTable(path, COLUMNS)
        assert set(results.results(MICS[0])) <= set(COLUMNS)
        results.rewrite(MICS)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGHUP"])
def test_a_killed_run_keeps_its_figures_and_leaves_no_partial_file(cli, name):
    far = speech(2, seed=1)
    for pair, repeats in (("a", 1), ("b", 300)):
        save(f"in/{pair}_mic.wav", np.tile(echo(far, room()), repeats), subtype="PCM_16")
        save(f"in/{pair}_far.wav", np.tile(far, repeats), subtype="PCM_16")
    line = [sys.executable, "-m", "aec", "cancel", "in", "-o", "out", "--causal"]
    environment = os.environ | {"PYTHONPATH": str(Path(aec.__file__).parents[1])}

    def as_in_a_terminal():
        SET_HANDLER(signal.SIGHUP, signal.SIG_DFL)

    with subprocess.Popen(line, env=environment, preexec_fn=as_in_a_terminal) as process:
        while not (list(Path("out").glob(".aec-*.wav")) and "done" in text_of("out/summary.csv")):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
    assert bool(list(Path("out").glob(".*"))) == (name == "SIGKILL")
    [finished] = table("out/summary.csv")

    save("in/b_mic.wav", echo(far, room()))
    assert cli("cancel in -o out --causal --skip-done")[0] == 0
    assert table("out/summary.csv")[0] == finished | {"status": "skipped"}
    assert finished["erle_db"]
    assert not list(Path("out").glob(".*"))
