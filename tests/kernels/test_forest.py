"""A forest's trees and signals, against plain versions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bctx_fast as bx
from bctx_fast.data.series import Observed
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.signals import columns_of
from bctx_fast.features.terms import Terms
from bctx_fast.forest import nodes as heap
from bctx_fast.forest.histograms import Binned, question_gains


def walked(answers, z, response, weight):
    (n, depth), table = answers.shape, heap.blank_nodes(2 << answers.shape[1])
    work = np.zeros((heap.LEVELS + 2 * depth + 2, -(-n // 8) * 8))
    work[heap.RESPONSE, :n], work[heap.WEIGHT, :n] = response, weight
    leaves = answers @ (1 << np.arange(depth)[::-1]) + (1 << depth)
    heap.walk_tree(table, depth, leaves.astype(np.int64), np.ascontiguousarray(z), work)
    return table, work[heap.FORECAST, :n], work[heap.BELOW, :n]


def subtrees(depth, context=()):
    """Each one's leaves and prior."""
    if len(context) == depth:
        return [([context], 1.0)]
    pairs = product(subtrees(depth, (*context, 0)), subtrees(depth, (*context, 1)))
    return [([context], 0.5)] + [(a + b, 0.5 * p * q) for (a, p), (b, q) in pairs]


@given(st.integers(0, 3), st.integers(1, 30), st.integers(0, 99))
def test_a_tree_is_the_average_of_all_its_subtrees(depth, n, seed):
    rng = np.random.default_rng(seed)
    answers, z = rng.integers(0, 2, (n + 1, depth)), rng.normal(0, 0.5, (n + 1, 8))
    r, w = rng.normal(0, 2, n + 1), rng.uniform(0.2, 3, n + 1) * (rng.random(n + 1) < 0.85)
    w[-1] = 0
    table, forecasts, densities = walked(answers, z, r, w)
    joints, means = [], []
    for leaves, prior in subtrees(depth):
        for leaf in leaves:
            inside = (answers[:, : len(leaf)] == leaf).all(axis=1)
            x, y, noise = z[inside & (w > 0)], r[inside & (w > 0)], np.diag(1 / w[inside & (w > 0)])
            prior *= stats.multivariate_normal.pdf(y, cov=x @ x.T + noise) if len(y) else 1.0
            means += [z[-1] @ x.T @ np.linalg.solve(x @ x.T + noise, y)] * bool(inside[-1])
        joints.append(prior)
    assert forecasts[-1] == pytest.approx(np.average(means, weights=joints), abs=1e-10)
    assert densities.sum() + 0.5 * np.log(w[w > 0] / (2 * np.pi)).sum() == pytest.approx(np.log(sum(joints)), abs=1e-9)
    collapsed = np.zeros((2 << depth, 8))
    heap.collapse(table, depth, False, collapsed)
    assert collapsed[int("1" + "".join(map(str, answers[-1])), 2)] @ z[-1] == pytest.approx(forecasts[-1], abs=1e-10)


def test_with_the_papers_questions_and_prior_a_tree_is_bct_ar(y):
    lags, model = (
        np.lib.stride_tricks.sliding_window_view(y, 4)[:-1, ::-1],
        bx.BCTAR(2, 4, 0.0, prior=bx.KnownVariance(0.1)),
    )
    z = np.column_stack([np.ones(len(lags)), lags[:, :2], np.zeros((len(lags), 5))])
    _, forecasts, densities = walked((lags >= 0).astype(int), z, y[4:], 10.0)
    assert densities.sum() + 0.5 * len(z) * np.log(10 / (2 * np.pi)) == pytest.approx(
        model.fit(y).log_evidence, rel=1e-10
    )
    assert forecasts[96:] == pytest.approx(bx.backtest(model, y, 100).mean, abs=1e-10)


def test_the_gains_of_questions_follow_their_formula(rng):
    table, leaves, scores = rng.normal(size=(500, 2)).round(1), rng.integers(0, 3, 500), rng.normal(0.05, 0.2, (500, 8))
    table[:, 1], scores[:, 7] = table[:, 1] > 0, 0.01
    binned = Binned.of(table, [0, 1], ["value"] * 2)

    def log_pe(rows):
        sums = scores[rows].sum(axis=0)
        return 0.5 * (sums[:7] @ sums[:7] / (1 + sums[7]) - 7 * np.log1p(sums[7]))

    found = question_gains(binned, np.arange(2), leaves, 4, scores)
    for j, cut in np.argwhere(np.isfinite(binned.cuts)):
        above = table[:, j] > binned.cuts[j, cut]
        gains = [log_pe(own & above) + log_pe(own & ~above) - log_pe(own) for own in (leaves == k for k in range(3))]
        assert found[j, cut] == pytest.approx(np.sum(np.logaddexp(gains, 0) - np.log(2)))
    assert binned.counts.tolist() == [13, 1]


@given(st.integers(1, 199))
def test_signals_are_what_pandas_makes(cut):
    rng, index = np.random.default_rng(cut), pd.date_range("1969-11-20", periods=200, freq="17h")
    y, x = pd.Series(rng.normal(size=200), index), pd.Series(rng.normal(size=200), index)
    calendar = Calendar.of(index)
    data = Observed(
        y.to_numpy(), None, x.to_frame().to_numpy().copy(), context_names=("x",), clock=calendar.clock(index)
    )
    expected = {
        bx.Lag(3): y.shift(3),
        bx.Lag(1, "x"): x.shift(),
        bx.Smooth(4): y.ewm(halflife=4).mean().shift(),
        bx.Size(2.5, "x"): x.abs().ewm(halflife=2.5).mean().shift(),
        bx.Profile(5): y.groupby(np.arange(200) % 5).transform(lambda part: part.ewm(halflife=10).mean().shift()),
        bx.Clock("minute"): index.hour * 60,
        bx.Clock("hour"): index.hour,
        bx.Clock("weekday"): index.day_of_week,
        bx.Clock("month"): index.month,
    }
    terms = Terms(data, calendar)
    program = terms.program(columns_of(list(expected), terms, False))
    early, _, memory = program.advance(program.start(), data.part(0, cut))
    table = np.vstack([early, program.advance(memory, data.part(cut))[0]])
    assert_allclose(table[5:], np.column_stack(list(expected.values()))[5:], atol=1e-12)
