"""Sets up Debian's arm64 Python under qemu, in one folder, with no change to the system."""

import shlex
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

_QEMU = "qemu-aarch64-static"
_CPU = "cortex-a72"  # as in a Raspberry Pi 4
_PLATFORMS = ("manylinux_2_28_aarch64", "manylinux_2_27_aarch64", "manylinux2014_aarch64")


def emulated_python(folder: Path) -> Path:
    """A script that acts as `python`. What `folder` has from an earlier run is used again."""
    if not (qemu := shutil.which(_QEMU)):
        raise FileNotFoundError(f"{_QEMU} is missing; on Debian, install qemu-user-static")
    script, root, site = folder / "python", folder / "root", folder / "site"
    if not script.exists():
        _unpack_debian(folder / "apt", root)
        python = (root / "usr/bin/python3").resolve()
        _install_wheels(site, python.name.removeprefix("python"))
        # -0 makes the script `sys.executable`, so that Python can start the compiler's process.
        command = shlex.join(map(str, [qemu, "-cpu", _CPU, "-L", root, "-0", script, python]))
        script.write_text(
            "#!/bin/sh\n"
            "unset OPENBLAS_CORETYPE PYTHONDONTWRITEBYTECODE\n"
            f"export PYTHONHOME={shlex.quote(str(root / 'usr'))}\n"
            f"export PYTHONPATH={shlex.quote(str(site))}${{PYTHONPATH:+:$PYTHONPATH}}\n"
            f'exec {command} "$@"\n'
        )
        script.chmod(0o755)
    return script


def _unpack_debian(state: Path, root: Path) -> None:
    for part in ("lists", "archives"):
        (state / part / "partial").mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    options = {
        "APT::Architecture": "arm64",
        "APT::Architectures::": "arm64",
        "APT::Sandbox::User": "root",
        "Dir::Cache": state,
        "Dir::State::Lists": state / "lists",
        "Dir::State::status": state / "status",
    }
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
    subprocess.run([*apt, "update"], check=True)
    fetch = ["install", "--download-only", "--no-install-recommends"]
    subprocess.run([*apt, *fetch, "python3", "libstdc++6", "libgomp1"], check=True)
    for package in (state / "archives").glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, root], check=True)


def _install_wheels(site: Path, python_version: str) -> None:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary=:all:"]
    where = [f"--target={site}", f"--python-version={python_version}"]
    platforms = [f"--platform={platform}" for platform in _PLATFORMS]
    same_as_here = [f"{name}=={version(name)}" for name in ("numba", "numpy")]
    subprocess.run([*pip, *where, *platforms, *same_as_here], check=True)
