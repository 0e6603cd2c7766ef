"""A quick digest of all the source text that a module imports, so that stale code is never run."""

import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

_PACKAGE_PARENT = Path(__file__).parents[2]
_COMPILER = "aec.kernels.compiler.__main__"
# Parsing the files would take a tenth of the time that a start may. An import inside a function
# gives a kernel nothing.
_IMPORT = re.compile(r"\n(?:from ([\w.]+) import (\([^)]*|.*)|import (aec[\w.]*))")


class Source(NamedTuple):
    text: str
    package: str  # where its relative imports start
    imports: list[str]  # the modules of this package that it names


def fingerprint(module: str) -> str:
    """Covers `module`, the compiler, and all that they import from this package.

    It does not depend on where the files are, nor on their line endings.
    """
    sources: dict[str, str] = {}
    waiting = [module, _COMPILER]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], _, imported = read_source(name)
            waiting += imported
    text = "\0".join(f"{name}\0{sources[name]}" for name in sorted(sources))
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def read_source(module: str) -> Source:
    """Each file is read once, so that all digests of a process describe the same text."""
    path = path_of(module) or Path(sys.modules[module].__file__ or "")
    text = path.read_text(encoding="utf-8")
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    return Source(text, package, list(_imports(text, package)))


def _imports(text: str, package: str) -> Iterator[str]:
    for source, names, whole in _IMPORT.findall("\n" + text):
        home = whole or resolve_name(source, package)
        if home.partition(".")[0] != "aec" or (path := path_of(home)) is None:
            continue
        if whole or path.stem != "__init__":
            yield home
            continue
        for name in re.findall(r"\w+", names):
            yield f"{home}.{name}" if path_of(f"{home}.{name}") else home


@cache
def path_of(module: str) -> Path | None:
    stem = _PACKAGE_PARENT.joinpath(*module.split("."))
    return next((p for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)
