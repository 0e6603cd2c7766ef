"""A named tuple of state as a kernel sees it: a pointer into the table that `layout` makes.

Numba would pass a named tuple as all of its fields, which for the chain's 200 arrays would be a
third of the work. A view has the same attributes, and reads a field only where it is used.
"""

import zlib
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

from aec.kernels.layout import Branch, Layout, Leaf, spelled, words_in

WORD = ir.IntType(64)


class _View(types.Type):
    def __init__(self, layout: Branch) -> None:
        self.layout = layout
        self.places = {name: place for place, name in enumerate(layout.names or ())}
        super().__init__(f"view_{zlib.crc32(spelled(layout).encode()):08x}")

    @property
    def key(self) -> str:
        return self.name


@cache
def type_of(layout: Layout) -> Any:
    if isinstance(layout, Leaf):
        element = numba.from_dtype(layout.dtype)
        return element if layout.axes is None else types.Array(element, layout.axes, "C")
    if layout.names is None:
        return types.BaseTuple.from_types([type_of(part) for part in layout.parts])
    return _View(layout)


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    key = _View

    def generic_resolve(self, view: _View, name: str) -> Any:  # type: ignore[override]
        return type_of(view.layout.parts[view.places[name]]) if name in view.places else None


@imputils.lower_getattr_generic(_View)
def _read_field(context: Any, builder: Any, view: _View, pointer: Any, name: str) -> Any:
    return _read_part(context, builder, view.layout, pointer, view.places[name])


def read_parts(context: Any, builder: Any, layout: Branch, pointer: Any) -> list[Any]:
    return [_read_part(context, builder, layout, pointer, i) for i in range(len(layout.parts))]


def _read_part(context: Any, builder: Any, whole: Branch, pointer: Any, place: int) -> Any:
    layout, first = whole.parts[place], sum(map(words_in, whole.parts[:place]))
    kind = type_of(layout)

    def address(word: int) -> Any:
        return builder.gep(pointer, [WORD(first + word)], inbounds=True)

    def load(word: int, stored: Any) -> Any:
        value = builder.load(builder.bitcast(address(word), stored.as_pointer()))
        # Marked as unchanging, so that the load can be moved out of a loop.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(layout, Branch):
        if layout.names is not None:
            return address(0)
        return context.make_tuple(builder, kind, read_parts(context, builder, layout, address(0)))
    if layout.axes is None:
        model = context.data_model_manager[kind]
        return model.from_data(builder, load(0, model.get_data_type()))
    array = context.make_array(kind)(context, builder)
    shape = [load(1 + axis, WORD) for axis in range(layout.axes)]
    strides = [WORD(layout.dtype.itemsize)]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length, flags=["nsw"]))
    populate_array(array, load(0, array.data.type), shape, strides[1:], strides[-1], meminfo=None)
    return array._getvalue()
