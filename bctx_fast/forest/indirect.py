"""Calling a kernel through its address, so that it is compiled apart from its caller.

The kernels that walk roots and trees are the slowest to compile. They take the address as an ordinary integer, so one
compiled version serves every likelihood, and a new likelihood compiles only its own few lines.

On the tested releases of Numba the address is the kernel's own, which takes private API. On others it is that of a
`cfunc` around the kernel, which is compiled again in each process.

Paths do it the other way round: each base's small stepper calls the large kernels that step a booster. On other
releases of Numba those are compiled into it.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bctx_fast.utils.jit import Kernel, jit, numba_is_tested
from bctx_fast.utils.types import Floats

# (nuisance, target, forecast, offset, precision) -> (response, information, outcome)
_ARGUMENTS = (types.float64[::1], types.float64, types.float64, types.float64, types.float64)
_RESULT = types.UniTuple(types.float64, 3)
# The `cfunc` takes the nuisance parameters and their number, the other four arguments, and room for the result.
_POINTER = types.CPointer(types.float64)
_C_SIGNATURE = types.void(_POINTER, types.intp, *_ARGUMENTS[1:], _POINTER)
# By kernel and `_type_key`.
_addresses: dict[Any, int] = {}


@cache
def _c_function(kernel: Kernel) -> Any:
    """The cache keeps it alive, and so keeps its address valid."""

    def wrapper(
        nuisance: Any, count: int, target: float, forecast: float, offset: float, precision: float, out: Any
    ) -> None:
        out[0], out[1], out[2] = kernel(numba.carray(nuisance, count), target, forecast, offset, precision)

    return numba.cfunc(_C_SIGNATURE, error_model="numpy")(wrapper)


@cache
def address_of(kernel: Any) -> int:
    """Compile a likelihood's kernel, or load it from the cache. The address holds only in this process."""
    if numba.config.DISABLE_JIT:
        return kernel
    if not numba_is_tested():
        return _c_function(kernel).address
    kernel.compile(_RESULT(*_ARGUMENTS))
    return _entry_point(kernel, _ARGUMENTS)


def _entry_point(kernel: Any, argument_types: tuple[Any, ...]) -> int:
    compiled = kernel.overloads[argument_types]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def address_for(kernel: Any, *examples: Any) -> int:
    """The address that `calls_by_address` needs to call this kernel with arguments like these."""
    if numba.config.DISABLE_JIT or not numba_is_tested():
        return 0
    key = kernel, _type_key(examples)
    if key not in _addresses:
        argument_types = tuple(map(numba.typeof, examples))
        kernel.compile(argument_types)
        _addresses[key] = _entry_point(kernel, argument_types)
    return _addresses[key]


def _type_key(value: Any) -> Any:
    """All that decides a value's Numba type. It is found in a small share of the time that `typeof` takes."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return type(value)


def calls_by_address(kernel: Kernel) -> Any:
    """A function for kernels, `call(address, arguments)`, which runs this one. It must return nothing."""
    if numba.config.DISABLE_JIT:
        return lambda address, arguments: kernel(*arguments)
    if numba_is_tested():
        return _call_for_effect
    return numba.njit(lambda address, arguments: kernel(*arguments))


@intrinsic
def _call_for_effect(typing: Any, address: Any, arguments: Any) -> Any:
    argument_types = tuple(map(types.unliteral, arguments))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = context.call_conv.get_function_type(types.none, argument_types)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        unpacked = [builder.extract_value(values[1], place) for place in range(len(argument_types))]
        context.call_conv.call_function(builder, function, types.none, argument_types, unpacked)
        return context.get_dummy_value()

    return types.none(types.intp, arguments), generate


@intrinsic
def _call_compiled(typing: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = context.call_conv.get_function_type(_RESULT, _ARGUMENTS)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        unpacked = [builder.extract_value(values[1], place) for place in range(len(_ARGUMENTS))]
        _, result = context.call_conv.call_function(builder, function, _RESULT, _ARGUMENTS, unpacked)
        return result

    return _RESULT(types.intp, types.Tuple(_ARGUMENTS)), generate


@intrinsic
def _call_c(typing: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        nuisance, *numbers = (builder.extract_value(values[1], place) for place in range(len(_ARGUMENTS)))
        array = context.make_array(_ARGUMENTS[0])(context, builder, nuisance)
        with builder.goto_entry_block():
            result = builder.alloca(context.get_value_type(_RESULT))
        passed = [array.data, array.nitems, *numbers, builder.bitcast(result, array.data.type)]
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), passed)
        return builder.load(result)

    return _RESULT(types.intp, types.Tuple(_ARGUMENTS)), generate


def _call_interpreted(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    return kernel(*arguments)


_call: Any
if numba.config.DISABLE_JIT:
    _call = _call_interpreted
elif numba_is_tested():
    _call = _call_compiled
else:
    _call = _call_c


@jit(inline=True)
def fisher_terms(
    address: int, nuisance: Floats, target: float, forecast: float, offset: float, precision: float
) -> tuple[float, float, float]:
    """One row's working response, information and outcome. A target of NaN has no information."""
    if target != target:
        return 0.0, 0.0, 0.0
    return _call(address, (nuisance, target, forecast, offset, precision))
