"""A forest's trees and signals, against plain versions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bctx_fast as bx
from bctx_fast.bases.custom import user_base
from bctx_fast.data.series import Observed
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.pipeline import Rows
from bctx_fast.features.signals import columns_of
from bctx_fast.features.terms import Terms
from bctx_fast.forest import kernels
from bctx_fast.forest import nodes as heap
from bctx_fast.forest.evidence import RereadingScorer, SummingScorer
from bctx_fast.forest.growing import Layout, grow_booster
from bctx_fast.forest.histograms import Binned, question_gains
from bctx_fast.forest.likelihoods.mean import Mean
from bctx_fast.forest.likelihoods.odds import LogOdds
from bctx_fast.forest.likelihoods.scale import LogScale
from bctx_fast.forest.roots import fit_root
from tests.examples import documented_base


def walked(answers, z, response, weight):
    n, depth = answers.shape
    table = heap.blank_nodes(2 << depth)
    room = heap.make_room(depth, n)
    room.work[heap.RESPONSE, :n] = response
    room.work[heap.WEIGHT, :n] = weight
    room.z[:] = z
    room.leaves[:] = answers @ (1 << np.arange(depth)[::-1]) + (1 << depth)
    heap.walk_tree(table, depth, room, n)
    return table, room.work[heap.FORECAST, :n], room.work[heap.BELOW, :n]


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
    r = rng.normal(0, 2, n + 1)
    w = rng.uniform(0.2, 3, n + 1) * (rng.random(n + 1) < 0.85)
    w[-1] = 0
    table, forecasts, densities = walked(answers, z, r, w)
    joints, means = [], []
    for leaves, prior in subtrees(depth):
        for leaf in leaves:
            inside = (answers[:, : len(leaf)] == leaf).all(axis=1)
            learnt = inside & (w > 0)
            x = z[learnt]
            y = r[learnt]
            noise = np.diag(1 / w[learnt])
            prior *= stats.multivariate_normal.pdf(y, cov=x @ x.T + noise) if len(y) else 1.0
            means += [z[-1] @ x.T @ np.linalg.solve(x @ x.T + noise, y)] * bool(inside[-1])
        joints.append(prior)
    assert forecasts[-1] == pytest.approx(np.average(means, weights=joints), abs=1e-10)
    assert densities.sum() + 0.5 * np.log(w[w > 0] / (2 * np.pi)).sum() == pytest.approx(np.log(sum(joints)), abs=1e-9)
    collapsed = np.zeros((2 << depth, 8))
    heap.collapse(table, depth, False, collapsed)
    assert collapsed[int("1" + "".join(map(str, answers[-1])), 2)] @ z[-1] == pytest.approx(forecasts[-1], abs=1e-10)


def test_with_the_papers_questions_and_prior_a_tree_is_bct_ar(y):
    lags = np.lib.stride_tricks.sliding_window_view(y, 4)[:-1, ::-1]
    model = bx.BCTAR(2, 4, 0.0, prior=bx.KnownVariance(0.1))
    z = np.column_stack([np.ones(len(lags)), lags[:, :2], np.zeros((len(lags), 5))])
    _, forecasts, densities = walked((lags >= 0).astype(int), z, y[4:], 10.0)
    assert densities.sum() + 0.5 * len(z) * np.log(10 / (2 * np.pi)) == pytest.approx(
        model.fit(y).log_evidence, rel=1e-10
    )
    assert forecasts[96:] == pytest.approx(bx.backtest(model, y, 100).mean, abs=1e-10)


def test_the_gains_of_questions_follow_their_formula(rng):
    table = rng.normal(size=(500, 2)).round(1)
    leaves = rng.integers(0, 3, 500)
    scores = rng.normal(0.05, 0.2, (500, 8))
    table[:, 1] = table[:, 1] > 0
    scores[:, 7] = 0.01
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


def normal_terms(nuisance, y, f, precision):
    """The score and the information of each likelihood, with the kernels' limits."""
    information = nuisance[0] * precision
    limit = 6 / np.sqrt(information)
    return information * np.clip(y - f, -limit, limit), information


def scale_terms(nuisance, y, f, precision):
    step = 1e-5
    above, below = (stats.t.logpdf(y, nuisance[0], scale=np.exp(f + shift)) for shift in (step, -step))
    return np.minimum((above - below) / (2 * step), 11), np.full(np.shape(y), 2 * nuisance[0] / (nuisance[0] + 3))


def odds_terms(nuisance, y, f, precision):
    p = special.expit(f)
    return y - p, np.maximum(p * (1 - p), 0.01)


LIKELIHOODS = {"mean": (Mean(), normal_terms), "scale": (LogScale(), scale_terms), "odds": (LogOdds(), odds_terms)}


def regression_table(name, n, size, rng):
    """A table with offsets, precisions and regressors in odd units, and its targets, some of them missing."""
    x = rng.normal(size=(n, size))
    offsets = rng.normal(0, 0.2, n)
    precisions = rng.uniform(0.5, 2, n)
    f = offsets + 0.3 + x @ rng.normal(0, 0.3, size)
    targets = {
        "mean": f + rng.normal(size=n) / np.sqrt(precisions),
        "scale": np.exp(f) * rng.standard_t(5, n),
        "odds": 1.0 * (rng.random(n) < special.expit(f)),
    }[name]
    targets[::13] = np.nan
    return np.column_stack([offsets, precisions, 5 + x * rng.uniform(0.1, 10, size)]), targets


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("size", [0, 3, 11])
def test_a_root_walks_as_an_extended_kalman_filter(name, size, rng):
    likelihood, terms = LIKELIHOODS[name]
    table, targets = regression_table(name, 260, size, rng)
    table[230, 2:] *= 300  # Far enough to be clipped, or to have its gain limited.
    root = fit_root(likelihood, table[:200], size, targets[:200], 50.0)
    nuisance = root.likelihood.nuisance
    start = root.state[:, : size + 1].copy()
    weights = start[kernels.WEIGHTS]
    covariance = start[kernels.COVARIANCE :]
    expected = []
    for row, target in zip(table[200:], targets[200:], strict=True):
        standardised = (row[2:] - start[kernels.CENTER, 1:]) * start[kernels.UNIT, 1:]
        x = np.append(1.0, standardised.clip(-likelihood.regressor_limit, likelihood.regressor_limit))
        expected.append(row[0] + x @ weights)
        if not np.isnan(target):
            score, information = terms(nuisance, target, expected[-1], row[1])
            updated = np.linalg.inv(np.linalg.inv(covariance) + information * np.outer(x, x))
            share = 1 / max(1.0, information * x @ covariance @ x)
            weights = weights + share * score * updated @ x
            covariance = covariance + share * (updated - covariance) + np.diag(start[kernels.DRIFT])

    found = np.empty(60)
    kernels.walk_root(likelihood.address, nuisance, root.state, root.limits, table[200:], targets[200:], found, False)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
    assert_allclose(root.state[kernels.WEIGHTS, : size + 1], weights, atol=1e-7)
    assert_allclose(root.state[kernels.COVARIANCE :, : size + 1], covariance, atol=1e-9)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_root_is_the_ridge_estimate_with_the_most_evidence(name, rng, monkeypatch):
    likelihood, terms = LIKELIHOODS[name]
    monkeypatch.setattr(type(likelihood), "scoring_steps", 40)
    table, targets = regression_table(name, 400, 4, rng)
    root = fit_root(likelihood, table, 4, targets, 1e5)
    intercept, slopes = root.line()
    assert_allclose(root.forecasts, table[:, 0] + intercept + table[:, 2:] @ slopes)

    known = ~np.isnan(targets)
    x = np.column_stack([np.ones(400), stats.zscore(table[:, 2:])])[known]
    weights = root.state[kernels.WEIGHTS, :5]
    score, information = terms(root.likelihood.nuisance, targets[known], root.forecasts[known], table[known, 1])
    # The working response is normal about x'w, so each penalty has a normal evidence. The constant's prior is wide.
    response = x @ weights + score / information

    def log_evidence(ridge):
        prior = np.diag([1e3, *[1 / ridge] * 4])
        return stats.multivariate_normal.logpdf(response, cov=x @ prior @ x.T + np.diag(1 / information))

    ridge = max(2.0 ** np.arange(2, 14) * information.sum() / 1e4, key=log_evidence)
    penalty = np.diag([0, *[ridge] * 4])
    assert_allclose(x.T @ score, penalty @ weights, atol=1e-5)
    covariance = np.linalg.inv(x.T @ (information[:, None] * x) + penalty)
    assert_allclose(root.state[kernels.COVARIANCE :, :5], covariance, atol=1e-9)


def test_a_root_fits_its_nuisance_parameters(rng):
    table, targets = regression_table("mean", 4000, 2, rng)
    root = fit_root(Mean(), table, 2, targets, 1e5)
    variance = np.nanmean(table[:, 1] * (targets - root.forecasts) ** 2)
    assert root.likelihood.factor == pytest.approx(1 / variance, rel=1e-4)

    table, targets = regression_table("scale", 4000, 2, rng)
    root = fit_root(LogScale(), table, 2, targets, 1e5)
    errors = (targets / np.exp(root.forecasts))[~np.isnan(targets)]
    df, _, scale = stats.t.fit(errors, floc=0)
    assert root.likelihood.settings()["df"] == pytest.approx(df, rel=0.15)
    assert scale == pytest.approx(1, abs=0.02)


def test_a_booster_learns_from_a_plain_table(rng):
    x = rng.normal(size=(3000, 2))
    truth = x[:, 0] + 2 * (np.abs(x[:, 1]) > 1)
    targets = truth + rng.normal(0, 0.5, 3000)
    table = np.column_stack([np.zeros(3000), np.ones(3000), x])
    layout = Layout(["offset", "precision", "a", "b"], ["value"] * 4, inputs=[2, 3], signals=[2, 3])
    root = fit_root(Mean(), table[:2500], 2, targets[:2500], 1e5)
    booster, _ = grow_booster(root, table[:2500], targets[:2500], layout, Mean.recipe)
    assert booster.questions(0).questions[0].signal == "b"
    assert np.mean((booster.foresee(table[2500:]) - truth[2500:]) ** 2) < 0.15


def test_both_evidence_scorers_give_the_gains_of_the_formula(rng):
    base = documented_base("Poisson")()
    y = rng.poisson(3, 200).astype(float)
    runner = user_base(base, y)
    table = rng.integers(0, 5, (200, 2)).astype(float)
    binned = Binned.of(table, [0, 1], ["value"] * 2)
    rows = Rows(y, table, None, None)
    z = runner.design(rows)
    first_answers = (table[:, 0] > 1).astype(np.int64)

    def log_pe(inside):
        return runner.base.score(y[inside], z[inside], None)[0] if inside.any() else 0.0

    for scorer in (SummingScorer(binned, runner, rows), RereadingScorer(binned, runner.base, y, z)):
        for level, leaves in enumerate([0 * first_answers, first_answers]):
            found = scorer.gains(np.arange(2), leaves, level)
            for j, cut in product(range(2), range(4)):
                above = table[:, j] > cut
                insides = [leaves == leaf for leaf in range(level + 1)]
                ratios = [log_pe(own & above) + log_pe(own & ~above) - log_pe(own) for own in insides]
                assert found[j, cut] == pytest.approx(np.sum(np.logaddexp(ratios, 0) - np.log(2)))
            assert np.isneginf(found[:, 4:]).all()
