"""How compiled loops call a generated routine. It goes by address, so one compiled loop serves every model."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from softgauge.base.arrays import Floats
from softgauge.base.compiled import compiled


def _typed_call(typing_context: Any, address: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, args[1]).data
        routine = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [data.type]).as_pointer())
        builder.call(routine, [data])
        return context.get_dummy_value()

    return types.void(types.int64, memory), generate


call = intrinsic(_typed_call)


@compiled
def call_once(address: int, memory: Floats) -> None:
    """The same call, from Python."""
    call(address, memory)
