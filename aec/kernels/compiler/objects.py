"""From a kernel to object files that need neither numba nor Python.

Numba would optimise each routine and make machine code of it, and again inside each caller. Here
it only translates them to LLVM's language. They are then linked, and optimised once per target.
"""

import re
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, codegen, registry

from aec.kernels import jit
from aec.kernels.compiler import vectors  # noqa: F401 (registers the operations)
from aec.kernels.compiler.dot_products import dot_bytes_source
from aec.kernels.compiler.routines import OPTIONS, register_routines
from aec.kernels.compiler.views import WORD, read_parts, type_of
from aec.kernels.layout import ENTRY, RAISED, Branch
from aec.kernels.processor import target_machine

# Symbols that a process has only after importing numba, or that need the GIL.
_RUNTIME = re.compile(r"_?(numba|NRT|Py|ZN)")


class _Translation(codegen.JITCodeLibrary):
    """Stands in for numba's unit of compiling, and only keeps the text."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.texts: list[str] = []

    def add_ir_module(self, ir_module: ir.Module) -> None:
        self.texts.append(cgutils.normalize_ir_text(str(ir_module)))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def compile_kernel(function: Callable[..., Any], layout: Branch, targets: list[str]) -> list[bytes]:
    """An object file for each target. Afterwards numba can run no new code in this process."""
    register_routines()
    context: Any = registry.cpu_target.target_context
    context.refresh()
    context.codegen()._library_class = _Translation
    context.codegen().set_env = lambda name, environment: None

    integers = function.__code__.co_argcount - len(layout.parts)
    signature = (*map(type_of, layout.parts), *[numba.int64] * integers)
    options: Any = OPTIONS | {"fastmath": jit.FAST_MATH, "no_cpython_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    module = _link(_entry(compiled, layout, integers), compiled.library)
    return [_emit(module.clone(), target) for target in targets]


def _entry(compiled: Any, layout: Branch, integers: int) -> ir.Module:
    """The C function that unpacks the table and calls the kernel."""
    context, signature = compiled.target_context, compiled.signature
    module = context.create_module(ENTRY)
    shape = ir.FunctionType(WORD, [WORD.as_pointer(), *[ir.IntType(32)] * integers])
    entry = ir.Function(module, shape, ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    arguments = read_parts(context, builder, layout, entry.args[0])
    arguments += [builder.sext(integer, WORD) for integer in entry.args[1:]]
    callee = context.declare_function(module, compiled.fndesc)
    kind = signature.return_type
    status, result = context.call_conv.call_function(
        builder, callee, kind, signature.args, arguments
    )
    if kind == numba.none:
        result = WORD(0)
    elif isinstance(kind, numba.types.Integer | numba.types.Boolean):
        result = context.cast(builder, result, kind, numba.int64)
    else:
        raise TypeError(f"a kernel returns an int or nothing, not {kind}")
    builder.ret(builder.select(status.is_error, WORD(RAISED), result))
    return module


def _link(entry: ir.Module, root: _Translation) -> llvm.ModuleRef:
    module = llvm.parse_assembly(str(entry))
    reached = [root]
    for library in reached:
        for text in library.texts:
            module.link_in(llvm.parse_assembly(text))
        for used in library._linking_libraries:
            if isinstance(used, _Translation) and used not in reached:
                reached.append(used)
    return module


def _emit(module: llvm.ModuleRef, target: str) -> bytes:
    module.link_in(llvm.parse_assembly(dot_bytes_source(target)))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY:
            value.linkage = "internal"
    module.verify()
    machine = target_machine(target)
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    for value in (*module.functions, *module.global_variables):
        is_address = value.name.startswith("numba.dynamic")
        if is_address or (value.is_declaration and _RUNTIME.match(value.name)):
            raise TypeError(f"the kernel needs {value.name}, which only numba's process has")
    return machine.emit_object(module)
