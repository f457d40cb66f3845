"""Each operation on lanes, against its plain body."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bctx_fast.utils import simd


def everything(a, b, out):
    x, y = simd.load(a, 1), simd.load(b, 0)
    simd.store(out, 0, simd.exp(x))
    simd.store(out, 8, simd.log(y))
    simd.store(out, 16, (2 * x - 1.5) / y + simd.lane(y, 3))
    simd.store(out, 24, simd.larger(x, 0.0) + simd.smaller(y, 1.0) * simd.if_below(x, y, simd.spread(2.0), 3.0))
    simd.store(out, 32, simd.total(y))


COMPILED = numba.njit(everything)


@given(st.integers(0, 999), st.sampled_from([1e-9, 1.0, 30.0, 690.0]))
def test_lanes_do_what_their_bodies_say(seed, reach):
    rng, found, expected = np.random.default_rng(seed), np.empty((5, 8)), np.empty((5, 8))
    a, b = 1.1 * reach * rng.uniform(-1, 1, 9), np.exp(reach * rng.uniform(-1, 1, 8))
    COMPILED(a, b, found)
    everything(a, b, expected)
    assert_allclose(found, expected, rtol=1e-13)
