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
_ALIGNMENT = 4
# Lets LLVM fuse a product and a sum into one instruction.
_CONTRACT = ("contract",)


class _VectorType(types.Type):
    def __init__(self, scalar: types.Float, in_ir: ir.VectorType) -> None:
        super().__init__(f"Vector({scalar})")
        self.scalar = scalar
        self.in_ir = in_ir

    def __reduce__(self) -> tuple[Any, ...]:
        return _vector_of, (self.scalar,)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, numba_type.in_ir)


_VECTOR = _VectorType(types.float64, FLOAT_VECTOR)
_SINGLE_VECTOR = _VectorType(types.float32, ir.VectorType(ir.FloatType(), WIDTH))


def _vector_of(scalar: types.Type) -> _VectorType:
    return _SINGLE_VECTOR if scalar == types.float32 else _VECTOR


def like_array(array: types.Array, *_: types.Type) -> types.Type:
    """The vector that has the precision of this array."""
    return _vector_of(array.dtype)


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

    def vector(self, position: int, wanted: _VectorType = _VECTOR) -> ir.Value:
        """An argument as a vector of the wanted precision. A number is broadcast to every lane."""
        given = self.types[position]
        if given == wanted:
            return self._values[position]
        if isinstance(given, _VectorType):
            convert = self.builder.fpext if wanted == _VECTOR else self.builder.fptrunc
            return convert(self._values[position], wanted.in_ir)
        number = self._cast(position, wanted.scalar)
        in_first_lane = self.builder.insert_element(ir.Constant(wanted.in_ir, None), number, INT32(0))
        return self.shuffle(in_first_lane, in_first_lane, [0] * WIDTH)

    def integer(self, position: int) -> ir.Value:
        return self._cast(position, types.intp)

    def address(self, position: int, checked: bool = True) -> ir.Value:
        """A pointer into the array at `position`, to the entry whose flat index is the next argument."""
        return self.address_of(position, self.integer(position + 1), checked)

    def address_of(self, position: int, first: ir.Value, checked: bool = True) -> ir.Value:
        """A pointer into the array at `position`, to the entry whose flat index is `first`."""
        array = self._context.make_array(self.types[position])(self._context, self.builder, self._values[position])
        if config.BOUNDSCHECK and checked:
            last = self.builder.add(first, first.type(WIDTH - 1))
            cgutils.do_boundscheck(self._context, self.builder, first, array.nitems)
            cgutils.do_boundscheck(self._context, self.builder, last, array.nitems)
        return self.builder.gep(array.data, [first])

    def load(self, address: ir.Value, offset: int = 0) -> ir.Value:
        """The vector that starts `offset` entries past `address`."""
        vector_type = ir.VectorType(address.type.pointee, WIDTH)
        return self.builder.load(self._vector_pointer(address, offset, vector_type), align=_ALIGNMENT, typ=vector_type)

    def store(self, vector: ir.Value, address: ir.Value, offset: int = 0) -> None:
        self.builder.store(vector, self._vector_pointer(address, offset, vector.type), align=_ALIGNMENT)

    def shuffle(self, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
        """Pick these lanes of two vectors. Those of the second are numbered from WIDTH."""
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, WIDTH), lanes))

    def if_below(self, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.fcmp_ordered("<", a, b), then, otherwise)

    def multiply_add(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        """a * b + c, fused where the processor can."""
        return self.builder.fadd(self.builder.fmul(a, b, flags=_CONTRACT), c, flags=_CONTRACT)

    def polynomial(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        """The sum of coefficients[j] * x^j, by Estrin's scheme.

        Each round joins neighbouring terms, and squares x. Unlike Horner's steps, those of a round can overlap.
        """
        terms = [floats(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            joined = [self.multiply_add(terms[j + 1], x, terms[j]) for j in range(0, len(terms) - 1, 2)]
            if len(terms) % 2:
                joined.append(terms[-1])
            terms = joined
            x = self.builder.fmul(x, x)
        return terms[0]

    def _cast(self, position: int, wanted: types.Type) -> ir.Value:
        return self._context.cast(self.builder, self._values[position], self.types[position], wanted)

    def _vector_pointer(self, address: ir.Value, offset: int, vector_type: ir.VectorType) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(address, [INT32(offset)]), vector_type.as_pointer())


def lowered_by(emit: Callable[[Call], ir.Value | None], returns: Any = _VECTOR) -> Callable[[Any], Any]:
    """In kernels, replace calls of the decorated function with the IR that `emit` writes.

    `returns` is the type of the result, or a function that gives it from the types of the arguments.
    """

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        result = emit(Call(context, builder, signature, values))
        return context.get_dummy_value() if result is None else result

    def register(function: Any) -> Any:
        def typer(*arguments: types.Type) -> types.Type | None:
            is_strided = isinstance(arguments[0], types.Array) and arguments[0].layout != "C"
            if is_strided:
                return None
            return returns if isinstance(returns, types.Type) else returns(*arguments)

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda _: typer)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return register


def _register_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Make a binary operator work lane by lane, on two vectors or on a vector and a number.

    The result has single precision only if each vector has.
    """

    def typer(a: types.Type, b: types.Type) -> types.Type | None:
        return next((vector for vector in (_VECTOR, _SINGLE_VECTOR) if vector in (a, b)), None)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        call = Call(context, builder, signature, values)
        precision = signature.return_type
        return getattr(builder, instruction)(call.vector(0, precision), call.vector(1, precision), flags=_CONTRACT)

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
