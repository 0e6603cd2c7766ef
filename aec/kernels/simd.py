"""Sixteen float32 values as one number, for use inside kernels.

The compiler's own vectoriser gives up on loops over many arrays. These types state the vectors
outright, and LLVM maps them to what the processor has (AVX-512, AVX2, SSE or NEON).

    for k in range(0, bins, LANES):
        store(out, k, load(a, k) * load(b, (row, k)) + 1.0)

Vectors take + - * / with each other and with plain numbers. A complex vector comes from an array
whose last two axes are (real or imaginary, bin), and its index leaves the first of these out.
Arrays are C-contiguous, and nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

LANES = 16

Vector = Any  # how the types below are annotated
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)
_PAIR = ir.ArrayType(_FLOATS, 2)
_FLAGS = ("contract", "nsz")
# Callers leave out an intrinsic's first argument, which its own annotations do not say.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class _VectorType(types.Type):
    pass


_real, _complex = _VectorType("aec.vector"), _VectorType("aec.complex_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _real else _PAIR)


class _Emitter:
    """Writes the LLVM instructions behind one operation. A complex value is a tuple here."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def lift(self, kind: Any, value: Any) -> Any:
        if kind == _complex:
            return tuple(self.builder.extract_value(value, part) for part in range(2))
        if kind == _real:
            return value
        scalar = self.context.cast(self.builder, value, kind, types.float32)
        first = self.builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, _WORDS(None))

    def lower(self, value: Any) -> Any:
        return cgutils.pack_array(self.builder, value) if isinstance(value, tuple) else value

    def address(self, kinds: Any, values: Any, part: int | None = None) -> Any:
        array = self.context.make_array(kinds[0])(self.context, self.builder, values[0])
        index_kind: Any = kinds[1]
        if isinstance(kinds[1], types.BaseTuple):
            given = zip(cgutils.unpack_tuple(self.builder, values[1]), index_kind, strict=True)
        else:
            given = zip([values[1]], [index_kind], strict=True)
        index = [self.context.cast(self.builder, *pair, types.intp) for pair in given]
        if part is not None:
            index.insert(-1, self.context.get_constant(types.intp, part))
        if len(index) != kinds[0].ndim or kinds[0].layout != "C" or kinds[0].dtype.bitwidth != 32:
            raise TypeError(f"cannot reach a vector in {kinds[0]} with {kinds[1]}")
        pointer = cgutils.get_item_pointer(self.context, self.builder, kinds[0], array, index)
        return self.builder.bitcast(pointer, _FLOATS.as_pointer())

    def arithmetic(self, name: str, a: Any, b: Any) -> Any:
        apply = self.arithmetic
        if isinstance(a, tuple) and isinstance(b, tuple):
            if name != "fmul":
                return apply(name, a[0], b[0]), apply(name, a[1], b[1])
            return (
                apply("fsub", apply(name, a[0], b[0]), apply(name, a[1], b[1])),
                apply("fadd", apply(name, a[0], b[1]), apply(name, a[1], b[0])),
            )
        if isinstance(a, tuple):
            return tuple(apply(name, part, b) for part in a)
        if isinstance(b, tuple):
            return tuple(apply(name, a, part) for part in b)
        return getattr(self.builder, name)(a, b, flags=_FLAGS)

    def dot(self, a: Any, b: Any) -> Any:
        return self.arithmetic("fadd", *map(self.arithmetic, ["fmul"] * 2, a, b))

    def pick(self, comparison: str, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(comparison, a, b), a, b)

    def call(self, name: str, value: Any) -> Any:
        shape = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(self.builder.module, shape, f"llvm.{name}.v16f32")
        return self.builder.call(function, [value])

    def on_bits(self, name: str, value: Any, operand: int) -> Any:
        words = self.builder.bitcast(value, _WORDS)
        return self.builder.bitcast(getattr(self.builder, name)(words, _WORDS(operand)), _FLOATS)

    def shuffle(self, value: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(value, value, _WORDS(order))

    def total(self, value: Any) -> Any:
        for half in (8, 4, 2, 1):
            order = [(lane + half) % LANES for lane in range(LANES)]
            value = self.builder.fadd(value, self.shuffle(value, order))
        return self.builder.extract_element(value, ir.IntType(32)(0))


def _codegen(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitter = _Emitter(context, builder)
        return emitter.lower(emit(emitter, *map(emitter.lift, signature.args, values)))

    return generate


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: (result(a), _codegen(emit)))


def _binary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (result(a, b), _codegen(emit)))


def _define_operator(keys: tuple[Any, Any], instruction: str) -> None:
    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            if _complex in args:
                return _complex(*args)
            return _real(*args) if _real in args else None

    generate = _codegen(lambda e, a, b: e.arithmetic(instruction, a, b))
    for key in keys:
        infer_global(key)(type("VectorOperator", (Template,), {}))
        for kinds in [(_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)]:
            lower_builtin(key, *kinds)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The LANES values from `array[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_Emitter(context, builder).address(signature.args, values), align=4)

    return _real(array, index), generate


@intrinsic
def load_complex(_: Any, array: Any, index: Any) -> Any:
    """LANES bins of a spectrum."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitter = _Emitter(context, builder)
        addresses = [emitter.address(signature.args, values, part) for part in range(2)]
        return emitter.lower(tuple(builder.load(address, align=4) for address in addresses))

    return _complex(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a real or complex vector at `array[index]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitter = _Emitter(context, builder)
        lifted = emitter.lift(signature.args[2], values[2])
        for part, lanes in enumerate(lifted) if isinstance(lifted, tuple) else [(None, lifted)]:
            builder.store(lanes, emitter.address(signature.args, values, part), align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@intrinsic
def flat(_: Any, array: Any) -> Any:
    """A one-dimensional view of an array; `reshape` would call out of the kernel each time."""
    result = array.copy(ndim=1)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        size = source.itemsize
        populate_array(view, source.data, [source.nitems], [size], size, meminfo=None)
        return view._getvalue()

    return result(array), generate


splat = _unary(_real, lambda e, a: a)
total = _unary(types.float32, _Emitter.total)
reverse = _unary(_real, lambda e, a: e.shuffle(a, list(range(LANES))[::-1]))
sqrt = _unary(_real, lambda e, a: e.call("sqrt", a))
magnitude = _unary(_real, lambda e, a: e.call("fabs", a))
maximum = _binary(_real, lambda e, a, b: e.pick(">", a, b))
minimum = _binary(_real, lambda e, a, b: e.pick("<", a, b))

make_complex = _binary(_complex, lambda e, a, b: (a, b))
real = _unary(_real, lambda e, z: z[0])
imag = _unary(_real, lambda e, z: z[1])
conj = _unary(_complex, lambda e, z: (z[0], e.builder.fneg(z[1])))
times_j = _unary(_complex, lambda e, z: (e.builder.fneg(z[1]), z[0]))
power = _unary(_real, lambda e, z: e.dot(z, z))
inner = _binary(_real, _Emitter.dot)  # Re(a conj(b))

# The two bfloat16 values that share each 32-bit lane.
upper_half = _unary(_real, lambda e, a: e.on_bits("and_", a, -(1 << 16)))
lower_half = _unary(_real, lambda e, a: e.on_bits("shl", a, 16))

# A float's bits read as an integer, and the reverse: the heart of a fast logarithm and exponential.
bits_of = _unary(_real, lambda e, a: e.builder.sitofp(e.builder.bitcast(a, _WORDS), _FLOATS))
from_bits = _unary(_real, lambda e, a: e.builder.bitcast(e.builder.fptosi(a, _WORDS), _FLOATS))
exponent_part = _unary(_real, lambda e, a: e.on_bits("and_", a, 0x7F800000))
truncate = _unary(_real, lambda e, a: e.builder.sitofp(e.builder.fptosi(a, _WORDS), _FLOATS))
