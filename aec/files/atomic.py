"""Safe output: its place is checked before the work, and it gets its name only when complete."""

import os
import secrets
import shutil
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file with the suffix of `path`, and rename it to `path` on success.

    On any exception, Ctrl-C included, the temporary file goes and `path` stays as it was.
    A symbolic link is written through, and an existing file keeps its permissions.
    """
    path = Path(path)
    temporary = _create_temporary(path)
    try:
        yield temporary
        put_in_place(temporary, path)
    except OSError as error:
        # The system's own errors name no file, or the temporary one.
        if error.strerror and error.filename in (None, str(temporary)):
            raise cannot_write(path, error) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def put_in_place(finished: Path, path: Path) -> None:
    """Give a finished file the name `path`, through a link and with an old file's permissions."""
    target = Path(os.path.realpath(path))
    with finished.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, finished)
    if finished.stat().st_dev == target.parent.stat().st_dev:
        finished.replace(target)
        return
    with replacing(target) as temporary:  # a link leads to another disk
        shutil.copyfile(finished, temporary)
    finished.unlink()


def discard_temporaries(paths: Iterable[Path]) -> None:
    """Remove what a killed process left on its way to any of `paths`."""
    prefixes = defaultdict(set)
    for target in (Path(os.path.realpath(path)) for path in paths):
        prefixes[target.parent].add(_temporary_prefix(target))
    for folder, own in prefixes.items():
        for temporary in folder.glob(".aec-*"):
            if temporary.name.rpartition("-")[0] in own:
                with suppress(OSError):  # on Windows, if it is still open
                    temporary.unlink()


class Destinations:
    """Keeps a job's outputs off its inputs and off each other, under any name or link."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._taken = {_identity(path): f"the input {path}" for path in inputs}

    def claim(self, path: Path) -> None:
        identity = _identity(path)
        if other := self._taken.get(identity):
            raise ValueError(f"{path} is the same file as {other}; choose another name")
        self._taken[identity] = f"the output {path}"


def check_destinations(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse an output that is unwritable, an input or another output. None is skipped."""
    destinations = Destinations(filter(None, inputs))
    for path in filter(None, outputs):
        destinations.claim(path)
        _create_temporary(path).unlink()


def make_folder(path: Path) -> None:
    """Create a folder for outputs, with its parents, unless it exists."""
    if path.exists() and not path.is_dir():
        raise OSError(f"{path} is a file, but a folder is needed; choose another name")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: Path, error: OSError) -> OSError:
    """The system's `error`, reworded for the user."""
    return OSError(
        f"cannot write {path}: {error.strerror}; choose another place or free some space"
    )


def _identity(path: Path) -> tuple[int, int] | str:
    """What is equal for all links to a file and all spellings of its name."""
    real = os.path.realpath(path)
    try:
        status = Path(real).stat()
    except OSError:
        return os.path.normcase(real)
    return status.st_dev, status.st_ino


def _temporary_prefix(target: Path) -> str:
    return f".aec-{zlib.crc32(os.fsencode(target.name)):08x}"


def _create_temporary(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "a device or pipe"
        raise OSError(f"cannot write {path}: it is {kind}; give a file name")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(f"cannot write {path}: it is read-only; choose another name")
    if not target.parent.is_dir():
        raise OSError(f"cannot write {path}: there is no folder {target.parent}; create it first")
    temporary = target.with_name(f"{_temporary_prefix(target)}-{secrets.token_hex(6)}{path.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise cannot_write(path, error) from error
    return temporary
