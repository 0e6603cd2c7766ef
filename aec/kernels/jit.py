"""How signal code is marked for compiling, and called. docs/kernels.md explains the steps.

Nothing here imports numba, which takes longer to load than a canceller takes to start.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, TypeVar

from aec.kernels import interpreter, layout, machine_code

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would let the compiler assume that NaN never occurs, and drop the checks for it.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
# Routines that numba has not been told of yet, each with whether it may use FAST_MATH.
new_routines: list[tuple[Callable[..., Any], bool]] = []
_loading = threading.Lock()
# Declaring the arguments would double the cost of a call. Undeclared, an int goes as a C int.
entry_at = ctypes.CFUNCTYPE(ctypes.c_int64)


def routine(function: Function) -> Function:
    """Mark a function that kernels call. It gets vectorised sums, and may not allocate.

    To Python it stays the plain function, whose vector operations check their bounds.
    """
    new_routines.append((function, True))
    return function


def exact_routine(function: Function) -> Function:
    """Like `routine`, with strict IEEE arithmetic."""
    new_routines.append((function, False))
    return function


class Kernel:
    """A routine that Python calls as machine code, without the GIL.

    It takes numbers, C-contiguous arrays and tuples of these, and returns an int or nothing.
    A wheel holds the kernels that making a canceller calls or binds.
    """

    def __init__(self, function: Callable[..., int | None]) -> None:
        update_wrapper(self, function)
        self.function = function
        self.entries: dict[layout.Layout, Any] = {}

    def __call__(self, *arguments: Any) -> int:
        return self.bind(*arguments)()

    def bind(self, *leading: Any) -> Callable[..., int]:
        """Fix the first arguments, which makes a call cheap. The others must be 32-bit ints."""
        kinds, words = layout.flatten(leading)
        if interpreter.is_enabled():
            return interpreter.bind(self.function, leading)
        if kinds not in self.entries:
            self._load(kinds)
        entry = partial(self.entries[kinds], ctypes.c_void_p(words.ctypes.data))

        def call(*integers: int, _kept_alive: object = (leading, words)) -> int:
            result = entry(*integers)
            if result == layout.RAISED:
                raise RuntimeError(f"the kernel {self.function.__name__} raised an exception")
            return result

        return call

    def _load(self, kinds: layout.Layout) -> None:
        with _loading:
            if kinds not in self.entries:  # or another thread was first
                self.entries[kinds] = entry_at(machine_code.address_of(self.function, kinds))


kernel = Kernel
