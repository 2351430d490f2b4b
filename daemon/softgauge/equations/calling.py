"""How compiled loops call a generated routine. It goes by address, so one compiled loop serves every model."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _typed_call(typing_context: Any, address: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, args[1]).data
        routine = builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), [data.type]).as_pointer())
        builder.call(routine, [data])
        return context.get_dummy_value()

    return types.void(types.int64, memory), generate


call = intrinsic(_typed_call)
