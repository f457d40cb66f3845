"""Each operation on lanes, against its plain body."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bctx_fast._utils import lanes


def everything(a, b, out):
    x, y = lanes.load(a, 1), lanes.load(b, 0)
    lanes.store(out, 0, lanes.exp(x))
    lanes.store(out, 8, lanes.log(y))
    lanes.store(out, 16, (2 * x - 1.5) / y + lanes.lane(y, 3))
    lanes.store(out, 24, lanes.larger(x, 0.0) + lanes.smaller(y, 1.0) * lanes.if_below(x, y, lanes.spread(2.0), 3.0))
    lanes.store(out, 32, lanes.total(y))


COMPILED = numba.njit(everything)


@given(st.integers(0, 999), st.sampled_from([1e-9, 1.0, 30.0, 690.0]))
def test_lanes_do_what_their_bodies_say(seed, reach):
    rng, found, expected = np.random.default_rng(seed), np.empty((5, 8)), np.empty((5, 8))
    a, b = 1.1 * reach * rng.uniform(-1, 1, 9), np.exp(reach * rng.uniform(-1, 1, 8))
    COMPILED(a, b, found)
    everything(a, b, expected)
    assert_allclose(found, expected, rtol=1e-13)
