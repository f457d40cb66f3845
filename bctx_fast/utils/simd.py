"""Eight floats as one value, for kernels. LLVM's generic vectors split themselves on narrower processors.

Each function's body says what it does, and runs when the JIT is off. Positions count an array's entries in C order.
"""

import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bctx_fast.utils.types import Floats

WIDTH = 8
Vector = Any
_FLOATS, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_FUSED = ("contract",)
# Adding this rounds a float to a whole number, which its low bits then hold.
_ROUNDER = 1.5 * 2.0**52
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_SIMD = _LanesType()


def padded(n: int) -> int:
    return -(-n // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    block = np.zeros(math.prod(shape) + WIDTH)
    return block[-block.ctypes.data // 8 % WIDTH :][: len(block) - WIDTH].reshape(shape)


def aligned(table: Floats) -> Floats:
    twin = aligned_zeros(*table.shape)
    twin[...] = table
    return twin


class _Writer:
    """Writes the instructions of one call."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.context, self.ir, self._given = context, builder, list(zip(values, kinds, strict=True))

    def lanes(self, position: int) -> Any:
        """An argument, with a number copied to every lane."""
        value, kind = self._given[position]
        if kind == _SIMD:
            return value
        number = self.context.cast(self.ir, value, kind, types.float64)
        first = self.ir.insert_element(ir.Constant(_FLOATS, None), number, ir.IntType(32)(0))
        return self.shuffled(first, [0] * WIDTH)

    def whole(self, position: int) -> Any:
        return self.context.cast(self.ir, *self._given[position], types.intp)

    def kind(self, position: int) -> Any:
        return self._given[position][1]

    def address(self, position: int = 0, checked: bool = True) -> Any:
        """Of the array at this position, and the place in it that the next argument gives."""
        value, kind = self._given[position]
        array, at = self.context.make_array(kind)(self.context, self.ir, value), self.whole(position + 1)
        for end in (at, self.ir.add(at, at.type(WIDTH - 1))) if config.BOUNDSCHECK and checked else ():
            cgutils.do_boundscheck(self.context, self.ir, end, array.nitems)
        return self.ir.bitcast(self.ir.gep(array.data, [at]), _FLOATS.as_pointer())

    def shuffled(self, vector: Any, order: list[int], second: Any = None) -> Any:
        return self.ir.shuffle_vector(
            vector, second or vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order)
        )

    def choose(self, a: Any, b: Any, less: Any, otherwise: Any) -> Any:
        return self.ir.select(self.ir.fcmp_ordered("<", a, b), less, otherwise)

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        return self.ir.fadd(self.ir.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def polynomial(self, x: Any, weights: list[float]) -> Any:
        value = _each(weights[-1])
        for weight in weights[-2::-1]:
            value = self.fused(value, x, _each(weight))
        return value


def _each(number: float) -> Any:
    return ir.Constant(_BITS if isinstance(number, int) else _FLOATS, [number] * WIDTH)


def _compiled(write: Callable[[_Writer], Any], result: Any = _SIMD) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        def typer(*kinds: Any) -> Any:
            return None if isinstance(kinds[0], types.Array) and kinds[0].layout != "C" else result

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda _: typer)
        lower_builtin(function, types.VarArg(types.Any))(
            lambda context, builder, signature, values: write(_Writer(context, builder, signature.args, values))
        )
        return function

    return register


def _arithmetic(operation: Any, instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _SIMD if _SIMD in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        writer = _Writer(context, builder, signature.args, values)
        return getattr(builder, instruction)(writer.lanes(0), writer.lanes(1), flags=_FUSED)

    type_callable(operation)(lambda _: typer)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(lower)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


@_compiled(lambda w: w.ir.load(w.address(), align=8, typ=_FLOATS))
def load(array: Floats, at: Any) -> Vector:
    return array.reshape(-1)[int(at) :][:WIDTH].copy()


@_compiled(lambda w: (w.ir.store(w.lanes(2), w.address(), align=8), w.context.get_dummy_value())[1], types.none)
def store(array: Floats, at: Any, value: Vector) -> None:
    array.reshape(-1)[int(at) :][:WIDTH] = value


@_compiled(lambda w: w.lanes(0))
def spread(number: float) -> Vector:
    return np.full(WIDTH, float(number))


@_compiled(lambda w: w.ir.extract_element(w.lanes(0), w.whole(1)), types.float64)
def lane(value: Vector, number: int) -> float:
    return value[number]


def _total(w: _Writer) -> Any:
    value = w.lanes(0)
    for distance in (4, 2, 1):
        value = w.ir.fadd(value, w.shuffled(value, [j ^ distance for j in range(WIDTH)]))
    return w.ir.extract_element(value, ir.IntType(32)(0))


@_compiled(_total, types.float64)
def total(value: Vector) -> float:
    return value.sum()


@_compiled(lambda w: w.choose(*map(w.lanes, range(4))))
def if_below(a: Vector, b: Vector, then: Vector, otherwise: Vector) -> Vector:
    return np.where(a < b, then, otherwise)


@_compiled(lambda w: w.choose(w.lanes(0), w.lanes(1), w.lanes(1), w.lanes(0)))
def larger(a: Vector, b: Vector) -> Vector:
    return np.where(a < b, b, a)


@_compiled(lambda w: w.choose(w.lanes(1), w.lanes(0), w.lanes(1), w.lanes(0)))
def smaller(a: Vector, b: Vector) -> Vector:
    return np.where(b < a, b, a)


def _exp(w: _Writer) -> Any:
    x = w.choose(w.lanes(0), _each(-700.0), _each(-700.0), w.lanes(0))
    x = w.choose(_each(700.0), x, _each(700.0), x)
    shifted = w.fused(x, _each(1 / math.log(2)), _each(_ROUNDER))
    power = w.ir.fsub(shifted, _each(_ROUNDER))
    rest = w.fused(power, _each(-_LOG_2_LOW), w.fused(power, _each(-_LOG_2_HIGH), x))
    series = w.polynomial(rest, [1 / math.factorial(j) for j in range(13)])
    exponent = w.ir.shl(w.ir.bitcast(shifted, _BITS), _each(52))
    return w.ir.bitcast(w.ir.add(w.ir.bitcast(series, _BITS), exponent), _FLOATS)


@_compiled(_exp)
def exp(x: Vector) -> Vector:
    """Of x held within 700 of 0, so that it is finite and above 0."""
    return np.exp(np.clip(x, -700, 700))


def _log(w: _Writer) -> Any:
    bits, (one, root, rounder) = (
        w.ir.bitcast(w.lanes(0), _BITS),
        np.array([1, 0.5**0.5, 2.0**52]).view(np.int64).tolist(),
    )
    # The mantissa is brought between the roots of 1/2 and of 2, where the series of atanh is quick.
    exponent = w.ir.lshr(w.ir.add(bits, _each(one - root)), _each(52))
    mantissa = w.ir.bitcast(w.ir.add(w.ir.sub(bits, w.ir.shl(exponent, _each(52))), _each(one)), _FLOATS)
    power = w.ir.fsub(w.ir.bitcast(w.ir.or_(exponent, _each(rounder)), _FLOATS), _each(2.0**52 + 1023))
    ratio = w.ir.fdiv(w.ir.fsub(mantissa, _each(1.0)), w.ir.fadd(mantissa, _each(1.0)))
    series = w.polynomial(w.ir.fmul(ratio, ratio), [2 / (2 * j + 1) for j in range(10)])
    return w.fused(power, _each(math.log(2)), w.ir.fmul(ratio, series))


@_compiled(_log)
def log(x: Vector) -> Vector:
    """Of a finite x above 1e-307."""
    return np.log(x)


def _transpose(w: _Writer) -> Any:
    places = [w.ir.gep(w.address(), [ir.IntType(32)(j)]) for j in range(WIDTH)]
    rows = [w.ir.load(place, align=8, typ=_FLOATS) for place in places]
    for distance in (1, 2, 4):
        # Swap the two blocks that lie off the diagonal, at each size in turn.
        low = [j + (WIDTH - distance) * bool(j & distance) for j in range(WIDTH)]
        for j in (j for j in range(WIDTH) if not j & distance):
            pair = rows[j], rows[j + distance]
            rows[j], rows[j + distance] = (
                w.shuffled(pair[0], low, pair[1]),
                w.shuffled(pair[0], [i + distance for i in low], pair[1]),
            )
    target = w.ir.bitcast(w.address(2), ir.DoubleType().as_pointer())
    for j, row in enumerate(rows):
        place = w.ir.gep(target, [w.ir.mul(w.whole(4), w.whole(4).type(j))])
        w.ir.store(row, w.ir.bitcast(place, _FLOATS.as_pointer()), align=8)
    return w.context.get_dummy_value()


@_compiled(_transpose, types.none)
def transpose(source: Floats, at: Any, target: Floats, to: Any, stride: int) -> None:
    """The square that starts at `at`, turned, with its rows `stride` apart."""
    for j, row in enumerate(source.reshape(-1)[at:][: WIDTH * WIDTH].reshape(WIDTH, WIDTH).T.copy()):
        store(target, to + j * stride, row)


def _triangle(k: int) -> tuple[list[int], list[int]]:
    """The lanes of each product in a packed triangle of (1, lags, y). They hold the lags, oldest first, y and 1."""
    order = [k - 1, *range(k - 3, -1, -1), k - 2]
    pairs = [(order[a], order[b]) for a in range(k) for b in range(a + 1)]
    pairs += [(WIDTH, WIDTH)] * (padded(len(pairs)) - len(pairs))
    return [a for a, _ in pairs], [b for _, b in pairs]


def _add_products(w: _Writer) -> Any:
    left, right = _triangle(len(w.kind(3)))
    for at in range(0, len(left), WIDTH):
        place = w.ir.gep(w.address(), [ir.IntType(32)(at // WIDTH)])
        rows = w.lanes(2), w.ir.fmul(w.lanes(2), w.lanes(4))
        factors = [
            w.shuffled(row, side[at : at + WIDTH], _each(0.0)) for row, side in zip(rows, (left, right), strict=True)
        ]
        w.ir.store(w.fused(factors[0], factors[1], w.ir.load(place, align=8, typ=_FLOATS)), place, align=8)
    return w.context.get_dummy_value()


@_compiled(_add_products, types.none)
def add_products(table: Floats, at: Any, row: Vector, size: tuple[int, ...], weight: float) -> None:
    """Add the packed triangle of a row with len(size) entries, times a weight, and zeros up to a whole vector."""
    left, right = _triangle(len(size))
    table.reshape(-1)[int(at) :][: len(left)] += np.append(row, 0)[left] * np.append(weight * row, 0)[right]


def _prefetch(w: _Writer) -> Any:
    whole, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
    function = cgutils.get_or_insert_function(
        w.ir.module, ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole]), "llvm.prefetch.p0"
    )
    w.ir.call(function, [w.ir.bitcast(w.address(checked=False), pointer), whole(1), whole(3), whole(1)])
    return w.context.get_dummy_value()


@_compiled(_prefetch, types.none)
def prefetch(array: Any, at: Any) -> None:
    """Start to fetch an entry that will soon be changed."""
