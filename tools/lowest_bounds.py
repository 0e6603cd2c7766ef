"""Prints pip constraints that pin each dependency to its lower bound in pyproject.toml.

python tools/lowest_bounds.py > lowest.txt && pip install -c lowest.txt -e ".[test]"
"""

import re
import tomllib
from pathlib import Path

_PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def lowest_bounds() -> list[str]:
    project = tomllib.loads(_PYPROJECT.read_text(encoding="utf-8"))["project"]
    requirements = [*project["dependencies"], *project["optional-dependencies"]["test"]]
    bounds = (re.match(r"([\w.-]+)[^;]*>=([\w.]+)", line) for line in requirements)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    print(*lowest_bounds(), sep="\n")
