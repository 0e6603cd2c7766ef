"""Finds a kernel's object file, or has it compiled, and loads it into this process.

A file is named after all that went into it, so one that is stale or for another processor is simply
not found.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from aec.kernels import code_cache, processor
from aec.kernels.fingerprint import fingerprint
from aec.kernels.layout import ENTRY, Layout, spelled

PREBUILT = Path("aec", "kernels", "prebuilt")
NOTICE = "Compiling for this machine. It can take a minute, on the first run only."

_PACKAGE_PARENT = Path(__file__).parents[2]
# Not by PYTHONPATH: in a build, pip's start-up code takes the checkout out of that again.
_RUN_MODULE = (
    "import runpy, sys; sys.path[:0] = sys.argv[2:]; runpy.run_module(sys.argv[1], {}, '__main__')"
)

_engines: list[llvm.ExecutionEngine] = []  # they own the memory that the code is in
_wheel_folder: Path | None = None


def address_of(function: Callable[..., Any], layout: Layout) -> int:
    """Of the entry to `function`, compiled for leading arguments of that `layout`."""
    _check_executable_memory()
    target = processor.best_target()
    if _wheel_folder:
        files = _compile(function, layout, sorted({target, *processor.prebuilt_targets()}))
        for each, (_, code) in files.items():
            code_cache.write(_wheel_folder / prebuilt_name(function, layout, each), code)
        return load(files[target][1])

    def compile_now() -> tuple[str, bytes]:
        _announce()
        return _compile(function, layout, [target])[target]

    if prebuilt := find_prebuilt(prebuilt_name(function, layout, target)):
        return load(prebuilt)
    return load(code_cache.cached(cached_name(function, layout, target), compile_now))


@contextmanager
def prebuilding(folder: Path) -> Iterator[None]:
    """Meanwhile, each kernel that is first used is compiled into `folder`, for every target."""
    global _wheel_folder
    _wheel_folder = folder
    try:
        yield
    finally:
        _wheel_folder = None


def prebuilt_name(function: Callable[..., Any], layout: Layout, target: str) -> str:
    """Depends on the source text, which is quick to read, and not on the installed compiler."""
    return _file_name(function, layout, target, fingerprint(function.__module__))


def cached_name(function: Callable[..., Any], layout: Layout, target: str) -> str:
    """Depends on the code that the kernel uses, and on the compiler's version."""
    module, name = function.__module__, function.__name__
    # Parsing would double the time that a start takes, so its result is cached too.
    entry = f"{name}-{fingerprint(module)[:24]}.digest"

    def parse() -> tuple[str, bytes]:
        from aec.kernels.syntax_digest import syntax_digest

        return entry, syntax_digest(module, name).encode()

    source = f"{code_cache.cached(entry, parse).decode()} {_compiler_versions()}"
    return _file_name(function, layout, target, source)


def _file_name(function: Callable[..., Any], layout: Layout, target: str, source: str) -> str:
    made_of = f"{function.__module__} {source} {spelled(layout)}"
    digest = hashlib.sha256(made_of.encode()).hexdigest()[:24]
    return f"{function.__name__}-{digest}-{sys.platform}-{processor.architecture()}-{target}.bin"


@cache
def _compiler_versions() -> str:
    from importlib.metadata import distributions

    found = (next(iter(distributions(name=name)), None) for name in ("numba", "llvmlite"))
    return " ".join(package.version for package in found if package)


def find_prebuilt(name: str) -> bytes | None:
    """A checkout can use the code of an installed copy with the same source."""
    files = (Path(root, PREBUILT, name) for root in (str(_PACKAGE_PARENT), *sys.path))
    return next(filter(None, map(code_cache.read, files)), None)


@cache
def _check_executable_memory() -> None:
    """Without this, the first call of a kernel would end the process with a segmentation fault."""
    try:
        llvm.check_jit_execution()
    except PermissionError:
        raise PermissionError(
            "the canceller needs executable memory, which this process is denied: allow it in "
            "systemd (MemoryDenyWriteExecute=no), SELinux (execmem) or the app's entitlements"
        ) from None


@cache
def _announce() -> None:
    """Goes to standard error, unless the program has set up logging."""
    import logging

    logging.getLogger("aec").warning(NOTICE)


def _compile(
    function: Callable[..., Any], layout: Layout, targets: list[str]
) -> dict[str, tuple[str, bytes]]:
    """The name in the cache and the code, for each target.

    The compiler has a process of its own, as it changes numba's workings and keeps 300 MB.
    """
    import pickle
    import subprocess
    from importlib.util import find_spec

    if getattr(sys, "frozen", False):  # its executable is the application, and no Python
        raise FileNotFoundError(f"this application was bundled without the files in {PREBUILT}")
    if find_spec("numba") is None:
        from aec.lazy import missing_package

        raise missing_package("numba")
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
