"""Imports that wait for first use, and what the user is told when such a package is missing.

They keep `aec --help` quick, and let the canceller run in the small install of docs/install.md.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

DISTRIBUTION = "tacldm-aec"
# The name to install for each top-level module that some feature imports.
PACKAGE_OF_MODULE = {
    "PIL": "pillow",
    "av": "av",
    "click": "click",
    "distributed": "distributed",
    "livekit": "livekit-agents",
    "llvmlite": "llvmlite",
    "matplotlib": "matplotlib",
    "numba": "numba",
    "numpy": "numpy",
    "pipecat": "pipecat-ai",
    "pulsectl": "pulsectl",
    "rich": "rich",
    "scipy": "scipy",
    "sounddevice": "sounddevice",
    "soundfile": "soundfile",
    "soxr": "soxr",
}


def lazy_names(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for `package`. `homes` gives each name's module, which may be the name."""

    def resolve(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with explain_missing_package():
            home = import_module(homes[name])
        return home if homes[name] == f"{package}.{name}" else getattr(home, name)

    return resolve


@contextmanager
def explain_missing_package() -> Iterator[None]:
    """Reword a failed import of one of our dependencies as one line that says what to install.

    It is a `with` block or a decorator. Every command and every lazy name already runs inside it.
    """
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "").partition(".")[0]
        if module not in PACKAGE_OF_MODULE:
            raise
        raise missing_package(module) from None


def missing_package(module: str) -> ModuleNotFoundError:
    """The error for a feature that needs `module`, a key of `PACKAGE_OF_MODULE`."""
    package = PACKAGE_OF_MODULE[module]
    advice = f'pip install "{_with_version_bounds(package)}"'
    return ModuleNotFoundError(
        f"this needs the package {package}, which is not installed: {advice}", name=module
    )


def _with_version_bounds(package: str) -> str:
    """The requirement as pyproject.toml has it, or the bare name where aec is not installed."""
    from importlib import metadata

    try:
        requirements = metadata.requires(DISTRIBUTION) or []
    except metadata.PackageNotFoundError:
        return package
    bounds = (re.match(rf"{re.escape(package)}[<>=][^;]*", line) for line in requirements)
    return next((match[0].strip() for match in bounds if match), package)
