"""One pointer to a whole state tree, for kernels.

Numba passes a named tuple as all of its fields, and counts references to each array. For the
chain's 200 arrays that would be a third of the work. A view has the same attributes, but is a
pointer, and reads a field only where it is used.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.experimental import structref
from numba.extending import models, register_model

from aec.kernels.jit import allocating_kernel
from aec.kernels.simd import intrinsic


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """Owns a state tree, and so keeps its views valid."""


structref.define_proxy(Handle, _HandleType, ["state"])


@allocating_kernel
def make_handle(state: Any) -> Handle:
    return Handle(state)


class _ViewType(types.Type):
    def __init__(self, viewed: Any) -> None:
        self.viewed = viewed
        super().__init__(f"aec.view({viewed})")

    def field(self, name: str) -> Any:
        return self.viewed[self.viewed.fields.index(name)]


@register_model(_ViewType)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager[kind.viewed].get_data_type().as_pointer())


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    key = _ViewType

    def generic_resolve(self, view: _ViewType, name: str) -> Any:  # type: ignore[override]
        kind = view.field(name)
        return _ViewType(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@imputils.lower_getattr_generic(_ViewType)
def _read_field(context: Any, builder: Any, view: _ViewType, pointer: Any, name: str) -> Any:
    address = cgutils.gep_inbounds(builder, pointer, 0, view.viewed.fields.index(name))
    if isinstance(kind := view.field(name), types.BaseNamedTuple):
        return address
    model = context.data_model_manager[kind]
    return model.from_data(builder, _load_constant(builder, address, model.get_data_type()))


def _load_constant(builder: Any, address: Any, layout: Any) -> Any:
    """Each part is marked as unchanging, so that its load can be moved out of a loop."""
    if not isinstance(layout, ir.Aggregate):
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = layout(ir.Undefined)
    for index, part in enumerate(layout.elements):
        part_address = cgutils.gep_inbounds(builder, address, 0, index)
        value = builder.insert_value(value, _load_constant(builder, part_address, part), index)
    return value


@intrinsic
def view_of(_: Any, handle: Any) -> Any:
    """A view of the handle's state."""
    view = _ViewType(handle.field_dict["state"])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        meminfo = cgutils.create_struct_proxy(handle)(context, builder, values[0]).meminfo
        payload = context.nrt.meminfo_data(builder, meminfo)
        return builder.bitcast(payload, context.get_value_type(view))

    return view(handle), generate
