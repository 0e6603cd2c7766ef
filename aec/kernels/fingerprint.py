"""A digest of all the source that can reach a kernel, so that stale code is never run."""

import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_PACKAGE_PARENT = Path(__file__).parents[2]
_COMPILER = "aec.kernels.compiler.__main__"
# Parsing the files would take a tenth of the time that a start may. An import inside a function
# gives a kernel nothing.
_IMPORT = re.compile(r"\n(?:from ([\w.]+) import (\([^)]*|.*)|import (aec[\w.]*))")


def fingerprint(module: str) -> str:
    """Covers `module`, the compiler, and all that they import from this package.

    It does not depend on where the files are, nor on their line endings.
    """
    sources: dict[str, str] = {}
    waiting = [module, _COMPILER]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], imported = _read(name)
            waiting += imported
    text = "\0".join(f"{name}\0{sources[name]}" for name in sorted(sources))
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def _read(module: str) -> tuple[str, list[str]]:
    path = _path_of(module) or Path(sys.modules[module].__file__ or "")
    text = path.read_text(encoding="utf-8")
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    return text, list(_imports(text, package))


def _imports(text: str, package: str) -> Iterator[str]:
    for source, names, whole in _IMPORT.findall("\n" + text):
        home = whole or resolve_name(source, package)
        if home.partition(".")[0] != "aec" or (path := _path_of(home)) is None:
            continue
        if whole or path.stem != "__init__":
            yield home
            continue
        for name in re.findall(r"\w+", names):
            yield f"{home}.{name}" if _path_of(f"{home}.{name}") else home


@cache
def _path_of(module: str) -> Path | None:
    stem = _PACKAGE_PARENT.joinpath(*module.split("."))
    return next((p for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)
