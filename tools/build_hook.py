"""Compiles the canceller's kernels into the wheel. docs/kernels.md explains how."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

_NEEDED_TO_COMPILE = re.compile(r"(llvmlite|numba|numpy)\b")


class PrebuildKernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """With the project's own bounds."""
        return list(filter(_NEEDED_TO_COMPILE.match, self.metadata.core.dependencies))

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":  # its source is about to change
            return
        # In a process of its own, so that not even a crash on an untried platform stops an install.
        command = [sys.executable, "-B", "-m", "tools.build_hook", self._scratch.name]
        if subprocess.run(command, cwd=self.root).returncode:
            self.app.display_warning("No kernels were prebuilt; they will compile on first use.")
        else:
            build_data["force_include"][self._scratch.name] = "/"
            build_data.update(pure_python=False, tag=f"py3-none-{_platform_tag()}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _platform_tag() -> str:
    """The machine code suits any Python, but only this operating system and architecture."""
    return next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))


def prebuild(root: Path) -> None:
    """Write the code of every kernel to where it belongs in a package under `root`."""
    import aec
    from aec.kernels.machine_code import PREBUILT, prebuilding

    with prebuilding(root / PREBUILT):
        aec.EchoCanceller(16000)  # binds every kernel, and no option changes their types


if __name__ == "__main__":
    prebuild(Path(sys.argv[1]))
