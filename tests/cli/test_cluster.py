"""`--scheduler`, with a scheduler and worker processes that the test starts on loopback."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import aec
from aec.recordings import workers
from tests.folders import load, save, table
from tests.signals import echo, noise, ratio_db, room, speech

distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
pytestmark = pytest.mark.slow

FAR = np.tile(speech(5, seed=1), 4)
MIC = echo(FAR, room()) + noise(20, -75)
SCHEDULER = """
import asyncio, distributed
async def serve():
    options = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(dashboard=False, **options) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""
WORKER = """
import asyncio, sys, distributed
async def serve():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": "."}
    async with distributed.Worker(sys.argv[1], nthreads=1, dashboard=False, **options) as worker:
        print(worker.address, flush=True)
        await worker.finished()
asyncio.run(serve())
"""


@pytest.fixture
def start(tmp_path_factory):
    """Starts a process in a folder of its own, and gives it with its address."""
    with ExitStack() as stack:

        def run(code, *arguments):
            command = [sys.executable, "-c", code, *arguments]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
            process = subprocess.Popen(command, cwd=tmp_path_factory.mktemp("dask"), **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            address = process.stdout.readline().strip()
            assert address.startswith("tcp://127.0.0.1:")
            return process, address

        yield run


@pytest.fixture(autouse=True)
def calls(cli):
    for name in "abcd":
        save(f"in/{name}_mic.wav", MIC)
        save(f"in/{name}_far.wav", FAR)


def kill_amid_work(process, busy_workers):
    """Waits until that many outputs are being written."""

    def watch():
        deadline = time.monotonic() + 300
        while len(list(Path("out").glob(".aec-*.wav"))) < busy_workers:
            if time.monotonic() > deadline:
                return
            time.sleep(0.01)
        process.kill()

    (thread := threading.Thread(target=watch, daemon=True)).start()
    return thread


def test_every_pair_is_done_or_reported_though_a_worker_is_killed(cli, start):
    _, address = start(SCHEDULER)
    (victim, _), _ = start(WORKER, address), start(WORKER, address)
    Path("in/d_mic.wav").write_text("not audio")
    kill_amid_work(victim, busy_workers=2)
    status, _, errors = cli(f"cancel in -o out --scheduler {address}")
    assert (status, victim.poll() is not None, "Traceback" in errors) == (1, True, False)
    assert [row["status"] for row in table("out/summary.csv")] == ["done"] * 3 + ["failed"]
    assert min(ratio_db(MIC, load(f"out/{name}_clean.wav")) for name in "abc") > 25
    assert not list(Path("out").glob(".*"))

    save("in/d_mic.wav", MIC)
    result = json.loads(cli(f"cancel in -o out --scheduler {address} --skip-done --json")[1])
    assert (result["done"], result["skipped"]) == (1, 3)


@pytest.mark.parametrize("lost", ["scheduler", "worker"])
def test_a_cluster_that_goes_away_leaves_every_pair_reported(cli, start, monkeypatch, lost):
    monkeypatch.setattr(workers, "_NO_WORKER_S", 1)
    monkeypatch.setattr(workers, "_CONNECT_S", 2)
    scheduler, address = start(SCHEDULER)
    worker, _ = start(WORKER, address)
    kill_amid_work(scheduler if lost == "scheduler" else worker, busy_workers=1)
    assert cli(f"cancel in -o out --scheduler {address}")[0] == 1
    rows = table("out/summary.csv")
    assert len(rows) == 4
    assert all(row["status"] == "done" or "did not finish" in row["error"] for row in rows)


def test_a_scheduler_that_has_stopped_gets_one_line(cli, start, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_S", 1)
    scheduler, address = start(SCHEDULER)
    scheduler.kill()
    scheduler.wait()
    status, _, errors = cli(f"cancel in -o out --scheduler {address}")
    assert (status, errors.count("\n"), "cannot reach" in errors) == (1, 1, True)


def test_a_cluster_with_another_version_is_refused_before_the_work(cli, start, monkeypatch):
    _, address = start(SCHEDULER)
    monkeypatch.setattr(aec, "__version__", "9.9")
    status, _, errors = cli(f"cancel in -o out --scheduler {address}")
    assert (status, errors.count("\n"), "and aec 9.9 there" in errors) == (1, 1, True)


def test_without_dask_the_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[cluster]" in cli("cancel in -o out --scheduler unused")[2]
