"""Calling a likelihood's kernel through its address.

The kernels that walk roots and trees are the slowest to compile. They take the address as an ordinary integer, so one
compiled version serves every likelihood, and a new likelihood compiles only its own few lines.
"""

from functools import cache
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from bctx_fast.utils.jit import Kernel, jit
from bctx_fast.utils.types import Floats

# (nuisance, target, forecast, offset, precision) -> (response, information, outcome)
_ARGUMENTS = (types.float64[::1], types.float64, types.float64, types.float64, types.float64)
_RESULT = types.UniTuple(types.float64, 3)


@cache
def address_of(kernel: Any) -> int:
    """Compile a likelihood's kernel, or load it from the cache. The address holds only in this process."""
    if numba.config.DISABLE_JIT:
        return kernel
    kernel.compile(_RESULT(*_ARGUMENTS))
    compiled = kernel.overloads[_ARGUMENTS]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def _call_compiled(typing: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = context.call_conv.get_function_type(_RESULT, _ARGUMENTS)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        unpacked = [builder.extract_value(values[1], place) for place in range(len(_ARGUMENTS))]
        _, result = context.call_conv.call_function(builder, function, _RESULT, _ARGUMENTS, unpacked)
        return result

    return _RESULT(types.intp, types.Tuple(_ARGUMENTS)), generate


def _call_interpreted(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    return kernel(*arguments)


_call: Any = _call_interpreted if numba.config.DISABLE_JIT else _call_compiled


@jit(inline=True)
def fisher_terms(
    address: int, nuisance: Floats, target: float, forecast: float, offset: float, precision: float
) -> tuple[float, float, float]:
    """One row's working response, information and outcome. A target of NaN has no information."""
    if target != target:
        return 0.0, 0.0, 0.0
    return _call(address, (nuisance, target, forecast, offset, precision))
