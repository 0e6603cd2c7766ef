"""The package's structure."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import aec

# Each may import its own layer and those above it in this list.
LAYERS = [
    {"limits", "checks", "settings", "audio", "stats", "faults", "lazy"},
    {"kernels", "files"},
    {"filters"},
    {"stages"},
    {"pipeline"},
    {"canceller", "report"},
    {"recordings", "offline", "io"},
    {"identification"},
    {"lab"},
    {"cli"},
    {"__init__", "__main__"},
]
PACKAGE = Path(aec.__file__).parent


def imported_parts(file, package=("aec",)):
    """The parts of `package` that a file imports anywhere, also inside functions."""
    depth = len(package)
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [f"{prefix}{alias.name}".split(".") for alias in node.names]
            yield from (n[depth] for n in names if tuple(n[:depth]) == package and len(n) > depth)


def test_imports_run_one_way():
    depth = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    uses = {part: set() for part in depth}
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in set(imported_parts(file)) - {part}:
            assert depth[other] <= depth[part], f"{file} imports aec.{other}"
            uses[part].add(other)
    assert "pipeline" in uses["canceller"]
    graphlib.TopologicalSorter(uses).prepare()  # raises on a cycle within a layer


def test_no_two_stages_import_each_other():
    uses = {}
    for file in (PACKAGE / "stages").rglob("*.py"):
        stage = file.relative_to(PACKAGE / "stages").parts[0].removesuffix(".py")
        uses.setdefault(stage, set()).update(set(imported_parts(file, ("aec", "stages"))) - {stage})
    assert "alignment" in uses["detectors"]
    graphlib.TopologicalSorter(uses).prepare()  # raises on a cycle


def test_the_lab_is_reached_from_a_bare_import():
    code = "import aec; print(aec.lab.Noise.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "Noise"
