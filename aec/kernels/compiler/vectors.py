"""Gives numba the vector types of `simd`, and writes their operations in LLVM's language."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

from aec.kernels import processor, simd
from aec.kernels.compiler import dot_products
from aec.kernels.simd import LANES

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)
_PAIRS = ir.VectorType(ir.DoubleType(), LANES // 2)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_FLAGS = ("contract", "nsz")


class _VectorType(types.Type):
    pass


_real, _complex = _VectorType("aec.vector"), _VectorType("aec.complex_vector")
_block = _VectorType("aec.block")
_VECTORS_IN = {_complex: 2, _block: 4}
_RESULTS = {
    simd.REAL: _real,
    simd.COMPLEX: _complex,
    simd.BLOCK: _block,
    simd.FLOAT32: types.float32,
    simd.NOTHING: types.none,
}


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        stored = _FLOATS if kind == _real else ir.ArrayType(_FLOATS, _VECTORS_IN[kind])
        super().__init__(manager, kind, stored)


@dataclass
class Typed:
    """An array or an index, as an operation gets it."""

    kind: Any
    value: Any


class Emitter:
    """Writes the LLVM instructions behind one operation. Complex values and blocks are tuples."""

    ir, floats, words = ir, _FLOATS, _WORDS

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def lift(self, kind: Any, value: Any) -> Any:
        """A number becomes a vector of it."""
        if kind in _VECTORS_IN:
            return tuple(self.builder.extract_value(value, i) for i in range(_VECTORS_IN[kind]))
        if kind == _real:
            return value
        return self.splat(self.context.cast(self.builder, value, kind, types.float32))

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, _WORDS(None))

    def lower(self, value: Any) -> Any:
        if value is None:
            return self.context.get_dummy_value()
        return cgutils.pack_array(self.builder, value) if isinstance(value, tuple) else value

    def pointer(self, array: Typed, index: Typed, part: int | None = None) -> Any:
        """To one element; `part` is the index on the last axis but one."""
        kinds: Any = index.kind
        if isinstance(index.kind, types.BaseTuple):
            given = zip(cgutils.unpack_tuple(self.builder, index.value), kinds, strict=True)
        else:
            given = zip([index.value], [kinds], strict=True)
        places = [self.context.cast(self.builder, *pair, types.intp) for pair in given]
        if part is not None:
            places.insert(-1, self.context.get_constant(types.intp, part))
        kind = array.kind
        suitable = kind.dtype == types.float32 or isinstance(kind.dtype, types.Integer)
        if len(places) != kind.ndim or kind.layout != "C" or not suitable:
            raise TypeError(f"cannot reach a vector in {kind} with {index.kind}")
        fields = self.context.make_array(kind)(self.context, self.builder, array.value)
        return cgutils.get_item_pointer(self.context, self.builder, kind, fields, places)

    def load(self, array: Typed, index: Typed, part: int | None = None) -> Any:
        address = self.builder.bitcast(self.pointer(array, index, part), _FLOATS.as_pointer())
        return self.builder.load(address, align=array.kind.dtype.bitwidth // 8)

    def store(self, array: Typed, index: Typed, value: Any) -> None:
        for part, lanes in enumerate(value) if isinstance(value, tuple) else [(None, value)]:
            address = self.builder.bitcast(self.pointer(array, index, part), _FLOATS.as_pointer())
            self.builder.store(lanes, address, align=array.kind.dtype.bitwidth // 8)

    def splat_pair(self, array: Typed, index: Typed) -> Any:
        address = self.builder.bitcast(self.pointer(array, index), _PAIRS.element.as_pointer())
        pair = self.builder.load(address, align=4)
        first = self.builder.insert_element(_PAIRS(None), pair, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), _PAIRS.count)(None)
        return self.as_floats(self.builder.shuffle_vector(first, first, everywhere))

    def store_pairs(self, array: Typed, index: Typed, value: Any) -> None:
        place, stride = cgutils.unpack_tuple(self.builder, index.value)
        pairs = self.builder.bitcast(value, _PAIRS)
        for i in range(_PAIRS.count):
            address = self.pointer(array, Typed(types.intp, place))
            pair = self.builder.extract_element(pairs, ir.IntType(32)(i))
            self.builder.store(pair, self.builder.bitcast(address, pair.type.as_pointer()), align=4)
            place = self.builder.add(place, stride)

    def look_up(self, row: Typed, positions: Typed) -> Any:
        indices, values = self.builder.fptosi(positions.value, _WORDS), _FLOATS(None)
        for lane in map(ir.IntType(32), range(LANES)):
            index = Typed(types.uint32, self.builder.extract_element(indices, lane))
            value = self.builder.load(self.pointer(row, index))
            values = self.builder.insert_element(values, value, lane)
        return values

    def _load_four(self, array: Typed, index: Typed, kind: Any) -> list[Any]:
        first = self.builder.bitcast(self.pointer(array, index), kind.as_pointer())
        addresses = (self.builder.gep(first, [ir.IntType(32)(i)]) for i in range(4))
        return [self.builder.load(address, align=1) for address in addresses]

    def load_block(self, array: Typed, index: Typed) -> Any:
        return tuple(self._load_four(array, index, _FLOATS))

    def splat_block(self, array: Typed, index: Typed) -> Any:
        return tuple(map(self.splat, self._load_four(array, index, ir.FloatType())))

    def dot_bytes(self, sums: Any, codes: Any, weights: Any) -> Any:
        """Calls a function that each target defines in its own way."""
        operands = [sums, *(part for pair in zip(codes, weights, strict=True) for part in pair)]
        shape = ir.FunctionType(_WORDS, [_WORDS] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, shape, dot_products.FUNCTION)
        return self.as_floats(self.builder.call(function, list(map(self.as_words, operands))))

    def _as_stored(self, words: Any) -> Any:
        return self.builder.xor(words, _WORDS(0x80808080)) if processor.signed_codes() else words

    def pack_codes(self, parts: Any) -> Any:
        packed = _WORDS(0)
        for place, part in enumerate(parts):
            # Above its lowest byte, a code is zero up to the exponent, which the shifts push out.
            code = self.builder.shl(self.as_words(part), _WORDS(8 * place))
            packed = self.builder.or_(
                packed, code if place else self.builder.and_(code, _WORDS(255))
            )
        return self.as_floats(self._as_stored(packed))

    def store_codes(self, array: Typed, index: Typed, value: Any, order: Any) -> None:
        codes = self.builder.trunc(self._as_stored(self.as_words(value)), _BYTES)
        address = self.builder.bitcast(self.pointer(array, index), _BYTES.as_pointer())
        self.builder.store(self.shuffle(codes, order), address, align=1)

    def flat(self, array: Typed) -> Any:
        if array.kind.layout != "C":
            raise TypeError(f"cannot flatten {array.kind}")
        source = self.context.make_array(array.kind)(self.context, self.builder, array.value)
        view = self.context.make_array(array.kind.copy(ndim=1))(self.context, self.builder)
        size = source.itemsize
        populate_array(view, source.data, [source.nitems], [size], size, meminfo=None)
        return view._getvalue()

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

    def as_words(self, value: Any) -> Any:
        return self.builder.bitcast(value, _WORDS)

    def as_floats(self, value: Any) -> Any:
        return self.builder.bitcast(value, _FLOATS)

    def on_bits(self, name: str, value: Any, operand: int) -> Any:
        return self.as_floats(getattr(self.builder, name)(self.as_words(value), _WORDS(operand)))

    def shuffle(self, value: Any, order: Sequence[int], second: Any = None) -> Any:
        return self.builder.shuffle_vector(value, second or value, _WORDS(list(order)))

    def total(self, value: Any) -> Any:
        for half in (8, 4, 2, 1):
            order = [(lane + half) % LANES for lane in range(LANES)]
            value = self.builder.fadd(value, self.shuffle(value, order))
        return self.builder.extract_element(value, ir.IntType(32)(0))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emitter, kinds = Emitter(context, builder), signature.args
        # An array comes first, and is followed by its index.
        kept = 2 if isinstance(kinds[0], types.Array) else 0
        typed = map(Typed, kinds[:kept], values[:kept])
        return emitter.lower(emit(emitter, *typed, *map(emitter.lift, kinds[kept:], values[kept:])))

    return generate


def _declare(function: Any, result_of: Callable[[Any], Any]) -> None:
    class Template(AbstractTemplate):
        key = function

        def generic(self, args: Any, _: Any) -> Any:
            result = result_of(args)
            return None if result is None else signature(result, *args)

    infer_global(function, types.Function(Template))


def _define_operator(keys: tuple[Any, Any], instruction: str) -> None:
    generate = _generator(lambda e, a, b: e.arithmetic(instruction, a, b))
    for key in keys:
        _declare(key, lambda args: next((kind for kind in (_complex, _real) if kind in args), None))
        for kinds in [(_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)]:
            lower_builtin(key, *kinds)(generate)


def _define_operation(function: Any, result: int, emit: Callable[..., Any]) -> None:
    flattens = result == simd.FLAT_ARRAY
    _declare(function, lambda args: args[0].copy(ndim=1) if flattens else _RESULTS[result])
    lower_builtin(function, types.VarArg(types.Any))(_generator(emit))


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")
for _operation in simd.operations:
    _define_operation(*_operation)
