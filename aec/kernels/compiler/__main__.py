"""Serves one request from `machine_code`, pickled on standard input and output."""

import gc
import pickle
import sys
from importlib import import_module

from aec.kernels.compiler.objects import compile_kernel
from aec.kernels.machine_code import cached_name


def main() -> None:
    gc.disable()  # little of what numba makes is garbage, and looking for it takes seconds
    module, name, layout, targets = pickle.load(sys.stdin.buffer)
    reply, sys.stdout = sys.stdout.buffer, sys.stderr
    function = getattr(import_module(module), name).function
    # Named here, after the source as it is now: it may have been edited since the caller read it.
    names = [cached_name(function, layout, target) for target in targets]
    codes = compile_kernel(function, layout, targets)
    pickle.dump(dict(zip(targets, zip(names, codes, strict=True), strict=True)), reply)


if __name__ == "__main__":
    main()
