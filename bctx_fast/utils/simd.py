"""SIMD for kernels: a vector of eight floats as one value, with +, -, * and / lane by lane.

Each operation is a pair. The Python function says what it does, and runs when the JIT is off. The `_emit` function
above it writes the same in LLVM IR, whose generic vectors are split to suit narrower processors.

A number may stand for a vector. A position `at` is a flat index into a C-contiguous array.

A vector that is loaded from a float32 array has single precision, and is twice as fast. It keeps that through +, -, *
and / with numbers and with its like, and through `store` and `total`. All else works in double precision.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bctx_fast.utils.simd_lowering import (
    FLOAT_VECTOR,
    INT32,
    INT_VECTOR,
    WIDTH,
    Call,
    floats,
    integers,
    like_array,
    lowered_by,
)
from bctx_fast.utils.types import Floats

Vector = Any

# In bytes.
_CACHE_LINE = 64
# The layout of a double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Adding this rounds a float to a whole number, which its low bits then hold.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
# log 2 in two parts, so that the product of the first with an exponent is exact (Cody and Waite).
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# exp overflows a little past this, at 709.8.
_EXP_LIMIT = 700.0
# Enough terms of each series for double precision, on the reduced ranges.
_EXP_TERMS = 13
_LOG_TERMS = 10


def padded(n: int) -> int:
    """n rounded up to a whole number of vectors."""
    return (n + WIDTH - 1) // WIDTH * WIDTH


def _from_cache_line(block: Floats, shape: tuple[int, ...]) -> Floats:
    """An array of this shape that starts on a cache line of `block`, so that no vector straddles two."""
    start = -block.ctypes.data % _CACHE_LINE // block.itemsize
    return block[start : start + math.prod(shape)].reshape(shape)


def aligned_zeros(*shape: int) -> Floats:
    return _from_cache_line(np.zeros(math.prod(shape) + WIDTH), shape)


def aligned_empty(*shape: int, dtype: Any = np.float64) -> Floats:
    return _from_cache_line(np.empty(math.prod(shape) + _CACHE_LINE, dtype), shape)


def aligned(table: Floats, dtype: Any = np.float64) -> Floats:
    """A copy that starts on a cache line."""
    copy = aligned_empty(*table.shape, dtype=dtype)
    copy[...] = table
    return copy


def _emit_load(call: Call) -> ir.Value:
    return call.load(call.address(0))


@lowered_by(_emit_load, like_array)
def load(array: Floats, at: Any) -> Vector:
    return array.reshape(-1)[int(at) :][:WIDTH].copy()


def _emit_store(call: Call) -> None:
    call.store(call.vector(2, like_array(*call.types)), call.address(0))


@lowered_by(_emit_store, types.none)
def store(array: Floats, at: Any, value: Vector) -> None:
    array.reshape(-1)[int(at) :][:WIDTH] = value


def _emit_spread(call: Call) -> ir.Value:
    return call.vector(0)


@lowered_by(_emit_spread)
def spread(number: float) -> Vector:
    """Broadcast a number to every lane."""
    return np.full(WIDTH, float(number))


def _emit_lane(call: Call) -> ir.Value:
    return call.builder.extract_element(call.vector(0), call.integer(1))


@lowered_by(_emit_lane, types.float64)
def lane(value: Vector, number: int) -> float:
    return value[number]


def _emit_total(call: Call) -> ir.Value:
    """A butterfly reduction: each round adds the lane at half the last distance."""
    value = call.vector(0, call.types[0])
    for distance in (4, 2, 1):
        partners = call.shuffle(value, value, [j ^ distance for j in range(WIDTH)])
        value = call.builder.fadd(value, partners)
    return call.builder.extract_element(value, INT32(0))


@lowered_by(_emit_total, lambda vector: vector.scalar)
def total(value: Vector) -> float:
    return value.sum()


def _emit_if_below(call: Call) -> ir.Value:
    return call.if_below(call.vector(0), call.vector(1), call.vector(2), call.vector(3))


@lowered_by(_emit_if_below)
def if_below(a: Vector, b: Vector, then: Vector, otherwise: Vector) -> Vector:
    return np.where(a < b, then, otherwise)


def _emit_larger(call: Call) -> ir.Value:
    a = call.vector(0)
    b = call.vector(1)
    return call.if_below(a, b, b, a)


@lowered_by(_emit_larger)
def larger(a: Vector, b: Vector) -> Vector:
    """The maximum in each lane, or `a` where either is NaN."""
    return np.where(a < b, b, a)


def _emit_smaller(call: Call) -> ir.Value:
    a = call.vector(0)
    b = call.vector(1)
    return call.if_below(b, a, b, a)


@lowered_by(_emit_smaller)
def smaller(a: Vector, b: Vector) -> Vector:
    """The minimum in each lane, or `a` where either is NaN."""
    return np.where(b < a, b, a)


def _emit_clipped(call: Call) -> ir.Value:
    value = call.vector(0)
    high = call.vector(1)
    low = call.builder.fneg(high)
    value = call.if_below(high, value, high, value)
    return call.if_below(value, low, low, value)


@lowered_by(_emit_clipped)
def clipped(value: Vector, limit: Vector) -> Vector:
    """The value, kept between -limit and limit."""
    return np.clip(value, -limit, limit)


def _emit_sqrt(call: Call) -> ir.Value:
    signature = ir.FunctionType(FLOAT_VECTOR, [FLOAT_VECTOR])
    intrinsic = cgutils.get_or_insert_function(call.builder.module, signature, f"llvm.sqrt.v{WIDTH}f64")
    return call.builder.call(intrinsic, [call.vector(0)])


@lowered_by(_emit_sqrt)
def sqrt(x: Vector) -> Vector:
    return np.sqrt(x)


def _emit_exp(call: Call) -> ir.Value:
    """exp(x) = 2^k exp(r), where k = round(x / log 2) and r = x - k log 2. exp(r) is by its Taylor series."""
    builder = call.builder
    lowest = floats(-_EXP_LIMIT)
    highest = floats(_EXP_LIMIT)
    x = call.vector(0)
    x = call.if_below(x, lowest, lowest, x)
    x = call.if_below(highest, x, highest, x)

    k_in_low_bits = call.multiply_add(x, floats(1 / math.log(2)), floats(_ROUNDER))
    k = builder.fsub(k_in_low_bits, floats(_ROUNDER))
    r = call.multiply_add(k, floats(-_LOG_2_HIGH), x)
    r = call.multiply_add(k, floats(-_LOG_2_LOW), r)
    exp_r = call.polynomial(r, [1 / math.factorial(j) for j in range(_EXP_TERMS)])

    # Adding k to the exponent field multiplies by 2^k.
    k_as_exponent = builder.shl(builder.bitcast(k_in_low_bits, INT_VECTOR), integers(_MANTISSA_BITS))
    bits = builder.add(builder.bitcast(exp_r, INT_VECTOR), k_as_exponent)
    return builder.bitcast(bits, FLOAT_VECTOR)


@lowered_by(_emit_exp)
def exp(x: Vector) -> Vector:
    """The exponential of x clipped to [-700, 700], so that it is finite and above 0."""
    return np.exp(np.clip(x, -_EXP_LIMIT, _EXP_LIMIT))


def _bits_of(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _emit_log(call: Call) -> ir.Value:
    """log(x) = k log 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^k m.

    k is chosen to bring m between sqrt(1/2) and sqrt(2), where the series of atanh converges fast.
    """
    builder = call.builder
    bits = builder.bitcast(call.vector(0), INT_VECTOR)
    # The offset carries into the exponent field where the mantissa is at least sqrt(2).
    offset = integers(_bits_of(1.0) - _bits_of(math.sqrt(0.5)))
    biased_k = builder.lshr(builder.add(bits, offset), integers(_MANTISSA_BITS))
    without_exponent = builder.sub(bits, builder.shl(biased_k, integers(_MANTISSA_BITS)))
    m = builder.bitcast(builder.add(without_exponent, integers(_bits_of(1.0))), FLOAT_VECTOR)

    # A small integer in the low bits of 2^52 reads as the float 2^52 + integer.
    carrier = 2.0**_MANTISSA_BITS
    carried = builder.bitcast(builder.or_(biased_k, integers(_bits_of(carrier))), FLOAT_VECTOR)
    k = builder.fsub(carried, floats(carrier + _EXPONENT_BIAS))

    ratio = builder.fdiv(builder.fsub(m, floats(1.0)), builder.fadd(m, floats(1.0)))
    series = call.polynomial(builder.fmul(ratio, ratio), [2 / (2 * j + 1) for j in range(_LOG_TERMS)])
    return call.multiply_add(k, floats(math.log(2)), builder.fmul(ratio, series))


@lowered_by(_emit_log)
def log(x: Vector) -> Vector:
    """The logarithm of a finite x above 1e-307."""
    return np.log(x)


def _store_transposed(call: Call, rows: list[ir.Value], target: ir.Value, stride: ir.Value) -> None:
    """Swap the two off-diagonal blocks of every square of side 2, then of side 4, then of side 8."""
    for distance in (1, 2, 4):
        upper_lanes = [WIDTH + j - distance if j & distance else j for j in range(WIDTH)]
        lower_lanes = [j + distance for j in upper_lanes]
        for j in range(WIDTH):
            if not j & distance:
                upper = rows[j]
                lower = rows[j + distance]
                rows[j] = call.shuffle(upper, lower, upper_lanes)
                rows[j + distance] = call.shuffle(upper, lower, lower_lanes)
    for j, row in enumerate(rows):
        offset = call.builder.mul(stride, stride.type(j))
        call.store(row, call.builder.gep(target, [offset]))


def _emit_transpose(call: Call) -> None:
    source = call.address(0)
    rows = [call.load(source, j * WIDTH) for j in range(WIDTH)]
    _store_transposed(call, rows, call.address(2), call.integer(4))


@lowered_by(_emit_transpose, types.none)
def transpose(source: Floats, at: Any, target: Floats, to: Any, stride: int) -> None:
    """Write the transpose of the WIDTH x WIDTH square at `at` to `target`, with its rows `stride` apart."""
    square = source.reshape(-1)[at:][: WIDTH * WIDTH].reshape(WIDTH, WIDTH)
    for j, row in enumerate(square.T.copy()):
        store(target, to + j * stride, row)


def _emit_gather_rows(call: Call) -> None:
    starts = call.builder.fptosi(call.vector(1), INT_VECTOR)
    rows = [call.load(call.address_of(0, call.builder.extract_element(starts, INT32(j)))) for j in range(WIDTH)]
    _store_transposed(call, rows, call.address(2), call.integer(4))


@lowered_by(_emit_gather_rows, types.none)
def gather_rows(table: Floats, starts: Vector, target: Floats, to: Any, stride: int) -> None:
    """`transpose` for the square whose rows start at these positions of the table."""
    transpose(np.array([load(table, at) for at in starts]), 0, target, to, stride)


def _triangle_lanes(size: int) -> tuple[list[int], list[int]]:
    """The lanes of the two factors of each entry in the packed lower triangle of z z', where z = (1, lags, y).

    z has `size` entries and the newest lag first, but its vector holds the lags oldest first, then y, then 1.
    Lane WIDTH stands for a zero, which pads the triangle to whole vectors.
    """
    constant = size - 1
    y = size - 2
    lanes = [constant, *reversed(range(y)), y]
    pairs = [(lanes[row], lanes[column]) for row in range(size) for column in range(row + 1)]
    pairs += [(WIDTH, WIDTH)] * (padded(len(pairs)) - len(pairs))
    return [left for left, _ in pairs], [right for _, right in pairs]


def _emit_add_products(call: Call) -> None:
    table = call.address(0)
    row = call.vector(2)
    weighted_row = call.builder.fmul(row, call.vector(4))
    left_lanes, right_lanes = _triangle_lanes(len(call.types[3]))
    for at in range(0, len(left_lanes), WIDTH):
        left = call.shuffle(row, floats(0.0), left_lanes[at : at + WIDTH])
        right = call.shuffle(weighted_row, floats(0.0), right_lanes[at : at + WIDTH])
        call.store(call.multiply_add(left, right, call.load(table, at)), table, at)


@lowered_by(_emit_add_products, types.none)
def add_products(table: Floats, at: Any, row: Vector, size: tuple[int, ...], weight: float) -> None:
    """Add the packed lower triangle of weight * z z' to the table, and zeros up to a whole vector.

    z has len(size) entries: the length of a tuple is known while compiling. `_triangle_lanes` gives their order.
    """
    left_lanes, right_lanes = _triangle_lanes(len(size))
    products = np.append(row, 0)[left_lanes] * np.append(weight * row, 0)[right_lanes]
    table.reshape(-1)[int(at) :][: len(products)] += products


def _emit_prefetch(call: Call) -> None:
    byte_pointer = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte_pointer, INT32, INT32, INT32])
    intrinsic = cgutils.get_or_insert_function(call.builder.module, signature, "llvm.prefetch.p0")
    address = call.builder.bitcast(call.address(0, checked=False), byte_pointer)
    for_writing = INT32(1)
    most_local = INT32(3)
    data_cache = INT32(1)
    call.builder.call(intrinsic, [address, for_writing, most_local, data_cache])


@lowered_by(_emit_prefetch, types.none)
def prefetch(array: Any, at: Any) -> None:
    """Start to fetch an entry that will soon be changed."""
