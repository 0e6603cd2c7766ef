"""When compiled code is used again, and when it must not be."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import aec
from aec.kernels import machine_code, processor
from aec.kernels.jit import Kernel
from aec.kernels.machine_code import NOTICE, PREBUILT
from aec.pipeline.signal_flow import run_chain

KERNEL = """
from aec.kernels.jit import kernel
from aec.factors import (
    factor,
)

@kernel
def scale(x):
    return x * factor
"""
RUN = "from aec.scaling import scale; print(scale(7))"


def copy_package(root):
    (root / "aec").mkdir(parents=True)
    source = Path(aec.__file__).parent
    unwanted = shutil.ignore_patterns("__pycache__", "prebuilt")
    shutil.copytree(source / "kernels", root / "aec/kernels", ignore=unwanted)
    (root / "aec/__init__.py").touch()
    shutil.copy(source / "lazy.py", root / "aec")
    (root / "aec/scaling.py").write_text(KERNEL)
    (root / "aec/factors.py").write_text("factor = 2\n")
    return root


def run(root, code=RUN, **variables):
    """What the kernel gave, and whether it had to be compiled."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(root / "cache")} | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.stderr in ("", NOTICE + "\n")
    return int(done.stdout), bool(done.stderr)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    root = copy_package(tmp_path_factory.mktemp("built"))
    prebuild = "from aec.kernels.machine_code import *\nwith prebuilding(PREBUILT):\n    "
    assert run(root, prebuild + RUN) == (14, False)
    return root


@pytest.fixture
def moved(built, tmp_path):
    return shutil.copytree(built, tmp_path / "moved")


def own_file(root):
    (path,) = (root / PREBUILT).glob(f"*-{processor.best_target()}.bin")
    return path


@pytest.mark.slow
def test_prebuilt_code_outlives_a_move_and_edits_that_cannot_reach_it(moved):
    (moved / "aec/__init__.py").write_text("unrelated = 1\n")
    (moved / "aec/scaling.py").write_text(KERNEL, newline="\r\n")
    assert run(moved, RUN + "; import sys; assert 'numba' not in sys.modules") == (14, False)
    assert not (moved / "cache").exists()


@pytest.mark.slow
def test_an_edit_to_an_imported_constant_compiles_once(moved):
    (moved / "aec/factors.py").write_text("factor = 3\n")
    assert run(moved) == (21, True)
    assert run(moved) == (21, False)


@pytest.mark.slow
def test_the_cache_outlives_edits_to_what_a_kernel_does_not_use(tmp_path):
    root = copy_package(tmp_path)
    assert run(root) == (14, True)
    (root / "aec/factors.py").write_text('"""New."""\nunused = 1\nfactor = (2)  # why\n')
    (root / "aec/scaling.py").write_text(KERNEL.replace("(x):", '(x: int):\n    """New."""'))
    assert run(root) == (14, False)


@pytest.mark.slow
def test_processes_that_want_the_same_kernel_compile_it_once(tmp_path):
    root = copy_package(tmp_path)
    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(run, [root] * 2)) == [(14, sys.platform == "win32"), (14, True)]


@pytest.mark.slow
def test_a_checkout_uses_the_code_of_an_installed_copy(built, tmp_path):
    assert run(copy_package(tmp_path), PYTHONPATH=str(built)) == (14, False)


@pytest.mark.slow
def test_it_compiles_where_start_up_code_prunes_the_path_as_pips_does(tmp_path):
    root = copy_package(tmp_path / "checkout")
    pruning = f"import sys; sys.path[:] = [p for p in sys.path if p != {str(root)!r}]"
    (tmp_path / "sitecustomize.py").write_text(pruning)
    assert run(root, PYTHONPATH=str(tmp_path)) == (14, True)


@pytest.mark.slow
def test_damaged_code_is_compiled_anew_even_with_nowhere_to_keep_it(moved):
    own_file(moved).write_bytes(own_file(moved).read_bytes()[:-100])
    (moved / "cache").touch()
    assert run(moved) == (14, True)


@pytest.mark.slow
def test_compiling_without_numba_says_what_to_install(tmp_path):
    command = [sys.executable, "-B", "-c", "import sys; sys.modules['numba'] = None; " + RUN]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    root = copy_package(tmp_path)
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert 'pip install "numba' in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_no_damage_goes_unseen(moved, monkeypatch):
    monkeypatch.syspath_prepend(moved)
    path = own_file(moved)
    whole = path.read_bytes()
    assert machine_code.find_prebuilt(path.name)
    other_processors = [p.read_bytes() for p in path.parent.iterdir() if p != path]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(0, len(whole), 7)]
    for content in [b"", whole[:32], whole + b"\0", *flipped, *other_processors]:
        path.write_bytes(content)
        assert machine_code.find_prebuilt(path.name) is None


V2 = "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3"
V3 = f"{V2} avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"


@pytest.mark.parametrize(
    ("features", "target"),
    [
        ("sse3", "generic"),
        (f"{V2} avx xsave", "x86-64-v2"),
        (V3.replace("fma", ""), "x86-64-v2"),
        (f"{V3} avx512f avx512cd", "x86-64-v3"),
        (f"{V3} avx512f avx512cd avx512bw avx512dq avx512vl", "x86-64-v4"),
        (f"{V3} avx512f avx512cd avx512bw avx512dq avx512vl avx512vnni", "avx512vnni"),
    ],
)
def test_the_widest_vectors_that_the_processor_has_are_chosen(features, target, monkeypatch):
    monkeypatch.setattr(processor, "architecture", lambda: "x86_64")
    present = dict.fromkeys(features.split(), True)
    monkeypatch.setattr(processor.llvm, "get_host_cpu_features", lambda: present)
    assert processor.best_target.__wrapped__() == target


def test_a_default_canceller_loads_every_kernel_that_any_other_needs():
    """The wheel has only those."""
    aec.EchoCanceller(16000)
    options = {"engine": "sample", "suppress": False, "strength": 1, "gamma": 2, "epsilon": 1}
    for rate in (8000, 44100, 96000):
        aec.EchoCanceller(rate, far_channels=2, max_delay_ms=0, **options).echo_path()
    assert len(run_chain.entries) == 1
    for package in ("kernels", "stages", "pipeline"):
        folder = Path(aec.__file__).with_name(package)
        for found in pkgutil.walk_packages([str(folder)], f"aec.{package}."):
            for name, value in vars(importlib.import_module(found.name)).items():
                assert not isinstance(value, Kernel) or len(value.entries) == 1, name


@pytest.mark.slow
def test_the_lab_survives_a_damaged_cache(tmp_path):
    root = copy_package(tmp_path)
    source = KERNEL.replace("jit import kernel", "on_demand import exact_kernel as kernel")
    (root / "aec/scaling.py").write_text(source)
    assert run(root)[0] == 14
    (index,) = (root / "cache").rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:-20])
    assert run(root)[0] == 14


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's prctl")
@pytest.mark.slow
def test_a_process_that_is_denied_executable_memory_gets_one_line(built):
    # PR_SET_MDWE, which systemd's MemoryDenyWriteExecute uses. It binds only that child process.
    code = (
        "import ctypes, sys; from aec.scaling import scale\n"
        "if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0): sys.exit(77)\n"
        "scale(7)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=built, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs Linux 6.3 or later")
    assert done.stderr.splitlines()[-1].startswith(
        "PermissionError: the canceller needs executable"
    )
