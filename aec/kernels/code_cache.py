"""Files of compiled code: in the package, and in the user's cache.

A file starts with a digest of its name and its content, so a damaged one counts as missing.
"""

import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_DIGEST_BYTES = 32
_UNUSED_LIFETIME_S = 14 * 24 * 3600  # every edit to a kernel adds about 150 kB
_SUFFIXES = {".bin", ".digest", ".lock"}


def cache_folder() -> Path | None:
    """Where code that was compiled on this machine is kept. None for a user with no home."""
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if root := os.environ.get(variable):
            return Path(root, "aec")
    try:
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "aec"
    except RuntimeError:
        return None


def read(path: Path) -> bytes | None:
    """What `write` wrote, if the file is intact."""
    with suppress(OSError):
        sealed = path.read_bytes()
        if sealed == _sealed(path.name, content := sealed[_DIGEST_BYTES:]):
            return content
    return None


def write(path: Path, content: bytes) -> None:
    """A reader that comes too early sees a damaged file, which does no harm."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_sealed(path.name, content))


def _sealed(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest() + content


def cached(name: str, make: Callable[[], tuple[str, bytes]]) -> bytes:
    """The cache's entry `name`. If there is none, `make` gives the name and content of a new one.

    Of the processes that want the same entry, one makes it and the others wait.
    """
    if (folder := cache_folder()) is None:
        return make()[1]
    if content := read(folder / name):
        with suppress(OSError):
            os.utime(folder / name)
        return content
    with _locked(folder / f"{name}.lock"):
        if content := read(folder / name):
            return content
        name, content = make()
        with suppress(OSError):  # with nowhere to write, every process makes its own
            write(folder / name, content)
            _remove_unused(folder)
    return content


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The lock ends with its process. Where there is none, as on Windows, work is done twice."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(path.open("wb")), fcntl.LOCK_EX)
        yield


def _remove_unused(folder: Path) -> None:
    oldest = time.time() - _UNUSED_LIFETIME_S
    for path in folder.iterdir():
        if path.suffix in _SUFFIXES and path.stat().st_mtime < oldest:
            path.unlink()
