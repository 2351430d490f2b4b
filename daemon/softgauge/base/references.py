"""Passes a named tuple between compiled functions as one pointer.

Numba passes a tuple field by field, seven words to an array, and counts a reference to each. With some forty arrays to
a call, that is most of the code that it has to compile.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

T = TypeVar("T")


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, fields: Any) -> None:
        self.target = fields
        super().__init__(f"Reference[{fields}]")


class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: Any) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: Any, name: str) -> Any:
        fields = reference.target
        return fields[fields.fields.index(name)] if name in fields.fields else None


def _read_field(context: Any, builder: Any, reference: Any, pointer: Any, name: str) -> Any:
    place = reference.target.fields.index(name)
    return _uncounted(
        context, builder, reference.target[place], builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    )


def _uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Arrays with no owner, so that the optimizer can drop the counting of their references."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [_uncounted(context, builder, *part) for part in parts])
    return value


def _typed_borrow(typing_context: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return _Reference(fields)(fields), generate


register_model(_Reference)(_Pointer)
infer_getattr(_Fields)
lower_getattr_generic(_Reference)(_read_field)


def _as_typed(function: Any) -> Callable[[T], T]:
    return cast("Callable[[T], T]", function)


# The reference owns nothing. Borrow only the arguments that Python passed in, and return none of their arrays.
borrow = _as_typed(intrinsic(_typed_borrow))
