"""Where the pairs of a folder run: on this machine's cores, or on a Dask cluster."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, Protocol

import aec
from aec.lazy import DISTRIBUTION
from aec.recordings.progress import Progress, unshown

Task = Callable[[Progress], Any]
# Each task's index with its result or its error, as they finish. Closing it stops the rest.
Outcomes = Generator[tuple[int, Any], None, None]

_CONNECT_S = 10
_POLL_S = 0.2
_NO_WORKER_S = 120  # long enough for a cluster to replace its workers


class Workers(Protocol):
    def run(self, tasks: Sequence[Task]) -> Outcomes: ...


class Cores:
    """Threads suffice: the kernels and the codecs release the GIL."""

    def run(self, tasks: Sequence[Task]) -> Outcomes:
        stopping = threading.Event()

        def stop_if_asked(label: str, done: float, total: float | None) -> None:
            if stopping.is_set():
                raise CancelledError

        affinity = getattr(os, "sched_getaffinity", None)
        pool = ThreadPoolExecutor(len(affinity(0)) if affinity else os.cpu_count())
        try:
            indexes = {pool.submit(task, stop_if_asked): index for index, task in enumerate(tasks)}
            for future in as_completed(indexes):
                yield indexes[future], future.exception() or future.result()
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)


class Cluster:
    """An existing Dask cluster. The scheduler gives a lost worker's tasks to another."""

    def __init__(self, address: str, client: Any) -> None:
        self._address, self._client = address, client

    def run(self, tasks: Sequence[Task]) -> Outcomes:
        import distributed

        futures = [self._client.submit(task, unshown, pure=False) for task in tasks]
        waiting = {future: index for index, future in enumerate(futures)}
        finished = distributed.as_completed(futures, loop=self._client.loop)
        worker_seen_at = time.monotonic()
        try:
            while waiting:
                for future in finished.next_batch(block=False):
                    yield waiting.pop(future), self._outcome(future)
                time.sleep(_POLL_S)
                try:
                    if self._client.nthreads():
                        worker_seen_at = time.monotonic()
                    elif time.monotonic() - worker_seen_at > _NO_WORKER_S:
                        raise TimeoutError(f"it has had no worker for {_NO_WORKER_S} s")
                except Exception as error:  # Dask has many ways to say that a scheduler is gone
                    while waiting:
                        yield waiting.popitem()[1], self._lost(error)
        finally:
            for future in futures:
                future.release()

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result(timeout=_NO_WORKER_S)
        except KilledWorker:
            return OSError("each worker that took it died; they may lack memory, or this package")
        except (CancelledError, TimeoutError) as error:
            return self._lost(error)
        except Exception as error:
            return error

    def _lost(self, error: Exception) -> OSError:
        return OSError(f"the cluster at {self._address} did not finish it ({error})")


@contextmanager
def workers_at(scheduler: str | None) -> Generator[Workers, None, None]:
    """The cluster of a Dask scheduler's address, or this machine for None."""
    if scheduler is None:
        yield Cores()
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "tacldm-aec[cluster]"') from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its failures are reported by pair
    try:
        if not scheduler.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise OSError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}); give the address that "
            "`dask scheduler` prints"
        ) from None
    try:
        # Dask takes these for distributions, or in its older versions for modules.
        versions: Any = client.get_versions(packages=[DISTRIBUTION, "aec"])
        _check_versions(scheduler, versions)
        yield Cluster(scheduler, client)
    finally:
        client.close()


def _check_versions(address: str, versions: dict[str, Any]) -> None:
    """Another Python cannot unpickle the tasks, and another aec would give other results."""
    own = {"python": f"{sys.version_info.major}.{sys.version_info.minor}", "aec": aec.__version__}
    machines = {"scheduler": versions["scheduler"]}
    machines |= {f"worker {name}": found for name, found in versions["workers"].items()}
    for machine, found in machines.items():
        packages = found.get("packages", {})
        if not packages:  # a worker that has just died
            continue
        python = ".".join(packages["python"].split(".")[:2])
        version = packages.get(DISTRIBUTION) or packages.get("aec")
        if {"python": python, "aec": version} != own:
            package = f"aec {version}" if version else "no aec"
            raise ValueError(
                f"the {machine} of the cluster at {address} has Python {python} and {package}; "
                f"install Python {own['python']} and aec {own['aec']} there, as on this machine"
            )
