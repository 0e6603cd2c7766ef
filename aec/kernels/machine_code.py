"""Finds a kernel's object file, or has it compiled, and loads it into this process.

A file is named after all that went into it, and starts with a digest of its name and its code.
So one that is stale, damaged or for another processor is simply not found.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from aec.kernels import processor
from aec.kernels.fingerprint import fingerprint
from aec.kernels.layout import ENTRY, Layout, spelled

PREBUILT = Path("aec", "kernels", "prebuilt")
NOTICE = "Compiling for this machine. It can take a minute, on the first run only."

_PACKAGE_PARENT = Path(__file__).parents[2]
_DIGEST_BYTES = 32
_CACHED_FILES = 200  # every edit adds one, of about 100 kB
# Not by PYTHONPATH: in a build, pip's start-up code takes the checkout out of that again.
_RUN_MODULE = (
    "import runpy, sys; sys.path[:0] = sys.argv[2:]; runpy.run_module(sys.argv[1], {}, '__main__')"
)

_engines: list[llvm.ExecutionEngine] = []  # they own the memory that the code is in
_wheel_folder: Path | None = None


def address_of(function: Callable[..., Any], layout: Layout) -> int:
    """Of the entry to `function`, compiled for leading arguments of that `layout`."""
    target = processor.best_target()
    if _wheel_folder:
        files = _compile(function, layout, sorted({target, *processor.prebuilt_targets()}))
        for name, code in files.values():
            _write(_wheel_folder / name, code)
        return load(files[target][1])
    return load(find(file_name(function, layout, target)) or _make(function, layout, target))


@contextmanager
def prebuilding(folder: Path) -> Iterator[None]:
    """Meanwhile, each kernel that is first used is compiled into `folder`, for every target."""
    global _wheel_folder
    _wheel_folder = folder
    try:
        yield
    finally:
        _wheel_folder = None


def file_name(function: Callable[..., Any], layout: Layout, target: str) -> str:
    made_of = f"{function.__module__} {fingerprint(function.__module__)} {spelled(layout)}"
    digest = hashlib.sha256(made_of.encode()).hexdigest()[:24]
    return f"{function.__name__}-{digest}-{sys.platform}-{processor.architecture()}-{target}.bin"


def cache_folder() -> Path | None:
    """Where code that was compiled on this machine is kept. None for a user with no home."""
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if root := os.environ.get(variable):
            return Path(root, "aec")
    try:
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "aec"
    except RuntimeError:
        return None


def _folders() -> Iterator[Path]:
    # A checkout can use the code of an installed copy with the same source.
    for root in (str(_PACKAGE_PARENT), *sys.path):
        yield Path(root, PREBUILT)
    if folder := cache_folder():
        yield folder


def find(name: str) -> bytes | None:
    """The code in the first intact file of that name."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if content == _sealed(name, code := content[_DIGEST_BYTES:]):
                return code
    return None


def _sealed(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest() + code


def _write(path: Path, code: bytes) -> None:
    """A reader that comes too early sees a damaged file, which does no harm."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_sealed(path.name, code))


def _make(function: Callable[..., Any], layout: Layout, target: str) -> bytes:
    _announce()
    name, code = _compile(function, layout, [target])[target]
    if folder := cache_folder():
        with suppress(OSError):  # with nowhere to write, every process compiles
            _write(folder / name, code)
            for old in sorted(folder.glob("*.bin"), key=os.path.getatime)[:-_CACHED_FILES]:
                old.unlink()
    return code


@cache
def _announce() -> None:
    """Goes to standard error, unless the program has set up logging."""
    import logging

    logging.getLogger("aec").warning(NOTICE)


def _compile(
    function: Callable[..., Any], layout: Layout, targets: list[str]
) -> dict[str, tuple[str, bytes]]:
    """A file's name and code for each target.

    The compiler has a process of its own, as it changes numba's workings and keeps 300 MB.
    """
    import pickle
    import subprocess

    if getattr(sys, "frozen", False):  # its executable is the application, and no Python
        raise FileNotFoundError(f"this application was bundled without the files in {PREBUILT}")
    # numba's settings would change the code, and not its name.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    environment["NUMBA_DISABLE_INTEL_SVML"] = "1"
    paths = map(str, [_PACKAGE_PARENT, *sys.path])
    done = subprocess.run(
        [sys.executable, "-P", "-c", _RUN_MODULE, "aec.kernels.compiler", *paths],
        input=pickle.dumps((function.__module__, function.__name__, layout, targets)),
        capture_output=True,
        env=environment,
    )
    if done.returncode:
        reason = done.stderr.decode(errors="replace") or f"status {done.returncode}"
        raise ChildProcessError(f"{function.__name__} could not be compiled: {reason}")
    return pickle.loads(done.stdout)


def load(code: bytes) -> int:
    """Link an object file into this process, and give the address of its entry."""
    machine = processor.target_machine(processor.best_target())
    engine = llvm.create_mcjit_compiler(empty := llvm.parse_assembly(""), machine)
    engine.remove_module(empty)  # compiling even that would bring 5 MB of LLVM into memory
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address(ENTRY)
