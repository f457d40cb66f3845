"""The SIMD vector as a Numba type, and the means to write LLVM IR for the operations in `simd`."""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
INT32 = ir.IntType(32)
FLOAT_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INT_VECTOR = ir.VectorType(ir.IntType(64), WIDTH)
# In bytes. A vector may start at any entry of an array.
_ALIGNMENT = 8
# Lets LLVM fuse a product and a sum into one instruction.
_CONTRACT = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, FLOAT_VECTOR)


_VECTOR = _VectorType()


def floats(number: float) -> ir.Constant:
    """A constant vector of doubles, with `number` in every lane."""
    return ir.Constant(FLOAT_VECTOR, [number] * WIDTH)


def integers(number: int) -> ir.Constant:
    """A constant vector of 64-bit integers, with `number` in every lane."""
    return ir.Constant(INT_VECTOR, [number] * WIDTH)


class Call:
    """One call of a SIMD operation that is being compiled: its arguments, by position, and an IR builder."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> None:
        self.builder = builder
        self.types = signature.args
        self._context = context
        self._values = values

    def vector(self, position: int) -> ir.Value:
        """An argument as a vector. A number is broadcast to every lane."""
        if self.types[position] == _VECTOR:
            return self._values[position]
        number = self._cast(position, types.float64)
        in_first_lane = self.builder.insert_element(ir.Constant(FLOAT_VECTOR, None), number, INT32(0))
        return self.shuffle(in_first_lane, in_first_lane, [0] * WIDTH)

    def integer(self, position: int) -> ir.Value:
        return self._cast(position, types.intp)

    def address(self, position: int, checked: bool = True) -> ir.Value:
        """A pointer into the array at `position`, to the entry whose flat index is the next argument."""
        array = self._context.make_array(self.types[position])(self._context, self.builder, self._values[position])
        first = self.integer(position + 1)
        if config.BOUNDSCHECK and checked:
            last = self.builder.add(first, first.type(WIDTH - 1))
            cgutils.do_boundscheck(self._context, self.builder, first, array.nitems)
            cgutils.do_boundscheck(self._context, self.builder, last, array.nitems)
        return self.builder.gep(array.data, [first])

    def load(self, address: ir.Value, offset: int = 0) -> ir.Value:
        """The vector that starts `offset` entries past `address`."""
        return self.builder.load(self._vector_pointer(address, offset), align=_ALIGNMENT, typ=FLOAT_VECTOR)

    def store(self, vector: ir.Value, address: ir.Value, offset: int = 0) -> None:
        self.builder.store(vector, self._vector_pointer(address, offset), align=_ALIGNMENT)

    def shuffle(self, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
        """Pick these lanes of two vectors. Those of the second are numbered from WIDTH."""
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, WIDTH), lanes))

    def if_below(self, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), then, otherwise)

    def multiply_add(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        """a * b + c, fused where the processor can."""
        return self.builder.fadd(self.builder.fmul(a, b, flags=_CONTRACT), c, flags=_CONTRACT)

    def polynomial(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        """The sum of coefficients[j] * x^j, by Horner's rule."""
        value = floats(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            value = self.multiply_add(value, x, floats(coefficient))
        return value

    def _cast(self, position: int, wanted: types.Type) -> ir.Value:
        return self._context.cast(self.builder, self._values[position], self.types[position], wanted)

    def _vector_pointer(self, address: ir.Value, offset: int) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(address, [INT32(offset)]), FLOAT_VECTOR.as_pointer())


def lowered_by(emit: Callable[[Call], ir.Value | None], returns: types.Type = _VECTOR) -> Callable[[Any], Any]:
    """In kernels, replace calls of the decorated function with the IR that `emit` writes."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        result = emit(Call(context, builder, signature, values))
        return context.get_dummy_value() if result is None else result

    def register(function: Any) -> Any:
        def typer(*arguments: types.Type) -> types.Type | None:
            is_strided = isinstance(arguments[0], types.Array) and arguments[0].layout != "C"
            return None if is_strided else returns

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda _: typer)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return register


def _register_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Make a binary operator work lane by lane, on two vectors or on a vector and a number."""

    def typer(a: types.Type, b: types.Type) -> types.Type | None:
        return _VECTOR if _VECTOR in (a, b) else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        call = Call(context, builder, signature, values)
        return getattr(builder, instruction)(call.vector(0), call.vector(1), flags=_CONTRACT)

    type_callable(operation)(lambda _: typer)
    lower_builtin(operation, _VectorType, _VectorType)(lower)
    lower_builtin(operation, _VectorType, types.Number)(lower)
    lower_builtin(operation, types.Number, _VectorType)(lower)


_register_operator(operator.add, "fadd")
_register_operator(operator.iadd, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.isub, "fsub")
_register_operator(operator.mul, "fmul")
_register_operator(operator.imul, "fmul")
_register_operator(operator.truediv, "fdiv")
_register_operator(operator.itruediv, "fdiv")
