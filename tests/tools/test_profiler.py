"""The profiler's timers, on a small kernel: timing the chain would compile it again."""

import subprocess
import sys
from pathlib import Path

import pytest

# In a process of its own, as compiling a kernel leaves numba unable to run other code.
SCRIPT = """
from aec.kernels.odft import forward_each, make_transform
from aec.kernels.state import zeros
from tools.profiler.timers import Timers

arguments = make_transform(160), zeros(50, 320), zeros(50, 2, 160)
arguments[1][:, 0] = 1
timers = Timers(forward_each, arguments, lambda caller, callee: callee.endswith("odft.forward"))
times_ns = timers.time(forward_each.bind(*arguments))
print(*timers.names[1:], (times_ns > 0).all(), round(float(arguments[2][-1, 0].mean())))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the timers need clock_gettime")
@pytest.mark.slow
def test_a_timed_kernel_counts_the_chosen_routine_and_still_computes():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.stdout.split() == ["aec.kernels.odft.forward", "True", "1"], done.stderr
