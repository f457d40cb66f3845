"""Each SIMD operation, against its plain Python body."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bctx_fast.utils import simd


def everything(a, b, out):
    x = simd.load(a, 1)
    y = simd.load(b, 0)
    simd.store(out, 0, simd.exp(x))
    simd.store(out, 8, simd.log(y))
    simd.store(out, 16, (2 * x - 1.5) / y + simd.lane(y, 3))
    simd.store(out, 24, simd.larger(x, 0.0) + simd.smaller(y, 1.0) * simd.if_below(x, y, simd.spread(2.0), 3.0))
    simd.store(out, 32, simd.total(y))
    simd.store(out, 40, simd.clipped(x, 0.5) * simd.sqrt(y))


COMPILED = numba.njit(everything)


@given(st.integers(0, 999), st.sampled_from([1e-9, 1.0, 30.0, 690.0]))
def test_compiled_operations_match_their_python_bodies(seed, reach):
    rng = np.random.default_rng(seed)
    a = 1.1 * reach * rng.uniform(-1, 1, 9)
    b = np.exp(reach * rng.uniform(-1, 1, 8))
    found = np.empty((6, 8))
    expected = np.empty((6, 8))
    COMPILED(a, b, found)
    everything(a, b, expected)
    assert_allclose(found, expected, rtol=1e-13)


def table_operations(square, table):
    simd.transpose(square, 1, table, 2, 9)
    simd.add_products(table, 80, simd.load(square, 0), (0, 0, 0, 0), 0.5)


def test_transposes_and_packed_products_match_numpy(rng):
    square = rng.normal(size=65)
    expected = np.ones(96)
    expected[2:74].reshape(8, 9)[:, :8] = square[1:].reshape(8, 8).T
    older_lag, newer_lag, y, constant = square[:4]
    z = np.array([constant, newer_lag, older_lag, y])
    expected[80:90] += 0.5 * np.outer(z, z)[np.tril_indices(4)]
    for operations in (table_operations, numba.njit(table_operations)):
        table = np.ones(96)
        operations(square, table)
        assert_allclose(table, expected, rtol=1e-13)


def gathered(table, starts, out):
    simd.gather_rows(table, simd.load(starts, 0), out, 1, 9)


def test_gathered_rows_become_columns(rng):
    table = rng.normal(size=50)
    starts = np.array([3.0, 0, 42, 3, 17, 8, 9, 30])
    for gather in (gathered, numba.njit(gathered)):
        out = np.zeros(73)
        gather(table, starts, out)
        expected = [table[int(start) :][:8] for start in starts]
        assert (expected == out[1:].reshape(8, 9)[:, :8].T).all()


def in_two_precisions(singles, doubles, out):
    x = simd.load(singles, 0)
    simd.store(out, 0, x / 3.0)
    simd.store(out, 8, x / simd.load(doubles, 0))
    simd.store(singles, 8, simd.load(doubles, 0) / 7.0)


def test_a_vector_keeps_single_precision_until_it_meets_a_double(rng):
    singles = rng.normal(size=16).astype(np.float32)
    out = np.zeros((2, 8))
    numba.njit(in_two_precisions)(singles, np.full(8, 3.0), out)
    assert (out[0] == singles[:8] / np.float32(3)).all()
    assert (out[1] == singles[:8].astype(float) / 3).all()
    assert (singles[8:] == np.float32(3 / 7)).all()
