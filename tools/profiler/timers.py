"""Compiles a kernel with timers around the calls of its routines."""

import gc
import re
import time
from collections.abc import Callable
from unittest import mock

import numpy as np

from aec.kernels import layout, machine_code, processor
from aec.kernels.compiler import objects
from aec.kernels.jit import Kernel, entry_at

OUTSIDE = "outside the kernel"
_MAX_TIMERS = 256
_DEFINITION = re.compile(r'^define [^@]*@"(_ZN3aec[^"]*)"', re.MULTILINE)
_CALL = re.compile(r'^.* = call [^@\n]*@"(_ZN3aec[^"]*)".*$', re.MULTILINE)
# Adds the time since its last call to the timer that ran, starts another, and returns the first.
_SWITCH = """
declare i32 @clock_gettime(i32, ptr)
define linkonce_odr i64 @switch_timer(i64 %next) noinline {{
  %time = alloca [2 x i64]
  call i32 @clock_gettime(i32 {clock}, ptr %time)
  %fraction = getelementptr i64, ptr %time, i64 1
  %s = load i64, ptr %time
  %ns = load i64, ptr %fraction
  %whole = mul i64 %s, 1000000000
  %now = add i64 %whole, %ns
  %then = load i64, ptr inttoptr (i64 {started} to ptr)
  %last = load i64, ptr inttoptr (i64 {running} to ptr)
  store i64 %now, ptr inttoptr (i64 {started} to ptr)
  store i64 %next, ptr inttoptr (i64 {running} to ptr)
  %total = getelementptr i64, ptr inttoptr (i64 {totals} to ptr), i64 %last
  %before = load i64, ptr %total
  %elapsed = sub i64 %now, %then
  %after = add i64 %before, %elapsed
  store i64 %after, ptr %total
  ret i64 %last
}}
"""


class Timers:
    """Once this is made, `kernel` runs with timers whenever it is bound to such `arguments`.

    `is_timed` gets the dotted names of a caller and of the routine that it calls. A routine's time
    leaves out that of the timed routines that it calls.
    """

    def __init__(
        self, kernel: Kernel, arguments: tuple[object, ...], is_timed: Callable[[str, str], bool]
    ) -> None:
        self.names = [OUTSIDE]
        self.totals_ns = np.zeros(_MAX_TIMERS, np.int64)
        self._clock = np.zeros(2, np.int64)
        self._is_timed = is_timed
        kinds, _ = layout.flatten(arguments)
        assert isinstance(kinds, layout.Branch)
        gc.disable()  # as the compiler's own process does
        with mock.patch("numba.core.cgutils.normalize_ir_text", self._with_timers):
            (code,) = objects.compile_kernel(kernel.function, kinds, [processor.best_target()])
        gc.freeze()
        gc.enable()
        kernel.entries[kinds] = entry_at(machine_code.load(code))

    def time(self, work: Callable[[], object]) -> np.ndarray:
        """The nanoseconds that each of `names` takes in one call of `work`."""
        self.totals_ns[:] = 0
        self._clock[0] = time.clock_gettime_ns(time.CLOCK_MONOTONIC)
        work()
        self.totals_ns[0] += time.clock_gettime_ns(time.CLOCK_MONOTONIC) - self._clock[0]
        return self.totals_ns[: len(self.names)].copy()

    def _with_timers(self, text: str) -> str:
        if not (definition := _DEFINITION.search(text)):
            return text
        caller = _demangled(definition[1])

        def timed(call: re.Match[str]) -> str:
            name = _demangled(call[1])
            if not self._is_timed(caller, name):
                return call[0]
            if name not in self.names:
                self.names.append(name)
            outer = f"%timer{call.start()}"
            start = f"{outer} = call i64 @switch_timer(i64 {self.names.index(name)})"
            return f"{start}\n{call[0]}\n{outer}.end = call i64 @switch_timer(i64 {outer})"

        started, totals = self._clock.ctypes.data, self.totals_ns.ctypes.data
        return _CALL.sub(timed, text) + _SWITCH.format(
            clock=time.CLOCK_MONOTONIC, started=started, running=started + 8, totals=totals
        )


def _demangled(symbol: str) -> str:
    parts, rest = [], symbol.removeprefix("_ZN")
    while length := re.match(r"\d+", rest):
        end = length.end() + int(length[0])
        parts.append(rest[length.end() : end])
        rest = rest[end:]
    return ".".join(parts)
