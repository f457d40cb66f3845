"""The posterior over segmentations, against a list of every segmentation and the evidence from its formula."""

import math
from functools import cache, partial
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import special, stats

import bctx_fast as bx
from bctx_fast.changes import change_points, trees
from bctx_fast.changes.regressions import EWMA_RATE, TAU, Points, Prior, RegressionEvidence, past_ewmas
from bctx_fast.changes.search import Cells, Effort, Segmentations, search
from bctx_fast.changes.wild import tamed
from tests import naive
from tests.mean_model import MeanModel


def enumerated(log_evidence, n, penalty, min_length):
    """The posterior probability of each tuple of changes."""
    log_evidence = cache(log_evidence)
    scores = {}
    for count in range(n):
        for changes in combinations(range(1, n), count):
            segments = list(pairwise((0, *changes, n)))
            if all(stop - start >= min_length for start, stop in segments):
                scores[changes] = sum(log_evidence(*segment) for segment in segments) - penalty * count
    return dict(zip(scores, special.softmax(list(scores.values())), strict=True))


def assert_same(posterior, n, changes, probability, count):
    expected_probability = np.zeros(n)
    expected_count = np.zeros(len(count) + n)
    for own, chance in posterior.items():
        expected_probability[list(own)] += chance
        expected_count[len(own)] += chance
    assert tuple(changes) == max(posterior, key=posterior.get)
    np.testing.assert_allclose(probability, expected_probability, atol=1e-9)
    np.testing.assert_allclose(np.append(count, np.zeros(n)), expected_count, atol=1e-9)


def regression_log_evidence(points, prior, start, stop):
    """Each regression's values are jointly Student t."""

    def log_density(rows, has_line, past):
        times = points.times[rows]
        columns = [np.ones(len(times))]
        if has_line:
            columns.append((times - times.mean()) / times.std())
        if past is not None:
            columns.append(past[rows])
        z = np.column_stack(columns)
        shape = prior.lam / TAU * (np.eye(len(z)) + z @ z.T / prior.lam)
        return stats.multivariate_t(shape=shape, df=2 * TAU).logpdf(points.values[rows])

    terms = []
    for has_line in (False, True):
        terms.append(log_density(slice(start, stop), has_line, None))
        for past in (points.lags, points.ewmas):
            terms.append(
                stats.cauchy.logpdf(points.values[start]) + log_density(slice(start + 1, stop), has_line, past)
            )
    return special.logsumexp(terms) - math.log(6)


def points_of(values, times):
    ewmas = np.empty(len(values))
    past_ewmas(values, ewmas)
    return Points(times.astype(float), values, np.append(values[0], values[:-1]), ewmas)


@pytest.mark.parametrize("penalty", [0.1, 2.0])
def test_the_regressions_match_enumeration(rng, penalty):
    values = 0.3 * rng.normal(size=14) + 2 * (np.arange(14) >= 6)
    points = points_of(values, rng.integers(1, 4, 14).cumsum())
    prior = Prior(0.1, 0.0)
    found = search(RegressionEvidence(points, prior), penalty, 3)
    posterior = enumerated(lambda start, stop: regression_log_evidence(points, prior, start, stop), 14, penalty, 3)
    assert len(found.changes)
    assert_same(posterior, 14, found.changes, found.probability(), found.count())
    for earliest, latest, probability in found.intervals:
        within = [chance for own, chance in posterior.items() if any(earliest <= row <= latest for row in own)]
        assert probability == pytest.approx(sum(within))


def test_an_interval_holds_the_middle_of_a_changes_posterior(rng):
    n = 60
    points = points_of(rng.normal(size=n) + 2.5 * (np.arange(n) >= 30), np.arange(n))
    prior = Prior(0.5, 0.0)
    (interval,) = search(RegressionEvidence(points, prior), 3.0, 3).intervals
    rows = np.arange(3, n - 2)
    log_evidence = partial(regression_log_evidence, points, prior)
    shares = special.softmax([log_evidence(0, row) + log_evidence(row, n) for row in rows]).cumsum()
    assert interval.earliest == rows[shares >= 0.025][0]
    assert interval.latest == rows[shares >= 0.975][0] > interval.earliest


class Indifferent:
    """An `Evidence` that is 1 for every segment, so that the posterior is the prior."""

    effort = Effort(exact_rows=1000, cell_width=1.0, beam=8, cheap_segments=0, batch=16, resolution=0.01)
    rows = 600

    def scorer(self, boundaries, min_length):
        return lambda starts, stops: np.where(stops > starts[:, None], 0.0, -np.inf)


def test_the_count_of_indifferent_evidence_is_binomial():
    count = search(Indifferent(), 0.1, 1).count()
    expected = stats.binom.pmf(np.arange(len(count)), Indifferent.rows - 1, special.expit(-0.1))
    np.testing.assert_allclose(count, expected, atol=1e-6)


class AllOrNothing(Indifferent):
    """Either no change or one at every other row, and at a penalty of 1 the two are equally probable."""

    def scorer(self, boundaries, min_length):
        def score(starts, stops):
            lengths = boundaries[stops] - boundaries[starts, None]
            return np.select([lengths == self.rows, lengths == 2], [1.0, 1.0], -np.inf)

        return score


def test_a_count_with_distant_modes_keeps_both():
    count = search(AllOrNothing(), 1.0, 1).count()
    assert count[[0, 299]] == pytest.approx([0.5, 0.5])


def test_a_short_segment_late_in_a_long_series_keeps_its_digits(rng):
    n = 1_000_000
    points = points_of(rng.normal(size=n), np.arange(n))
    prior = Prior(0.5, 0.0)
    score = RegressionEvidence(points, prior).scorer(np.array([0, n - 5, n]), 3)
    expected = regression_log_evidence(points, prior, n - 5, n)
    assert score(np.array([1]), np.array([2])).item() == pytest.approx(expected, abs=1e-4)


def test_the_ewma_reads_only_earlier_values():
    out = np.empty(3)
    past_ewmas(np.array([1.0, 3.0, 100.0]), out)
    np.testing.assert_allclose(out, [1.0, 1.0, 1 + 2 * EWMA_RATE])


def test_wild_values_become_the_running_median(rng):
    values = rng.normal(size=200)
    wild = [0, 50, 51, 120, 199]
    values[wild] = [90, -70, 80, 1e12, -60]
    result = tamed(values)
    assert np.flatnonzero(result.is_wild).tolist() == wild
    medians = [np.median(values[first : first + 5]) for first in np.clip(np.array(wild) - 2, 0, 195)]
    np.testing.assert_array_equal(result.values[wild], medians)


def assert_matches_fits(found, y, model, hold_back, penalty, min_length):
    """Against ordinary fits of every segment, by a model whose settings do not depend on the data."""
    n = len(y) - hold_back
    posterior = enumerated(
        lambda start, stop: model.fit(y[start : stop + hold_back]).log_evidence, n, penalty, min_length
    )
    assert found.is_exact
    assert not found.probability[:hold_back].any()
    assert_same(posterior, n, found.positions - hold_back, found.probability[hold_back:], found.count.to_numpy())


@pytest.mark.filterwarnings("ignore")
def test_an_autoregression_matches_enumeration(rng):
    y = rng.normal(size=14) * np.repeat([0.1, 3.0], 7)
    model = bx.BCTAR(1, 2, 0.0, prior=bx.NormalInverseGamma(1.0, 0.1))
    found = change_points(y, model, penalty=0.5, min_length=1)
    assert len(found.positions)
    assert_matches_fits(found, y, model, 2, 0.5, 1)


def test_symbols_match_a_sum_over_all_trees():
    y = np.array([0, 1, 0, 1, 0, 1, 0, 1, 2, 2, 2, 2, 2, 2])

    def log_evidence(start, stop):
        contexts = [f"{y[t + 1]}{y[t]}" for t in range(start, stop)]
        values = y[start + 2 : stop + 2]
        terms = []
        for tree in naive.all_trees(3, 2):
            leaves = [values[[context.startswith(leaf) for context in contexts]] for leaf in tree]
            log_pe = sum(naive.categorical_log_pe(own, 3, 0.5) for own in leaves if len(own))
            terms.append(naive.log_prior(tree, 3, 2, 0.75) + log_pe)
        return special.logsumexp(terms)

    found = change_points(y, bx.BCT(2), penalty=0.2, min_length=2)
    posterior = enumerated(log_evidence, 12, 0.2, 2)
    assert_same(posterior, 12, found.positions - 2, found.probability[2:], found.count.to_numpy())


@pytest.mark.filterwarnings("ignore")
def test_a_base_from_outside_the_package_matches_enumeration(rng):
    y = rng.normal(size=13) + np.repeat([-3.0, 3.0], [7, 6])
    model = MeanModel(depth=1, thresholds=0.0)
    assert_matches_fits(change_points(y, model, penalty=1.0, min_length=2), y, model, 1, 1.0, 2)


def test_cells_and_a_beam_come_close_to_the_exact_posterior(rng):
    n = 1500
    values = rng.normal(size=n) + np.repeat([0.0, 0.8, 4.0, 0.8], [500, 400, 10, 590])
    evidence = RegressionEvidence(points_of(values, np.arange(n)), Prior(0.5, 0.0))
    rough = search(evidence, 7.0, 3)
    exact = Segmentations(evidence, Cells.between(np.arange(3, n - 1)), 7.0, 3, None)
    assert not rough.is_exact
    assert len(rough.cells.first) < n / 2
    assert rough.changes.tolist() == exact.changes.tolist()
    np.testing.assert_allclose(rough.probability(), exact.probability(), atol=0.01)
    np.testing.assert_allclose(rough.count()[:8], exact.count()[:8], atol=0.02)


@pytest.mark.parametrize("kept_bytes", [1 << 28, 0])
def test_the_search_with_a_tree_comes_close_to_the_exact_posterior(rng, monkeypatch, kept_bytes):
    y = (rng.random(240) < np.repeat([0.15, 0.85], 120)).astype(int)
    monkeypatch.setattr(trees, "_MOST_KEPT_BYTES", kept_bytes)
    rough = change_points(y, bx.BCT(2))
    monkeypatch.setattr(trees.TreeEvidence, "effort", trees.TreeEvidence.effort._replace(exact_rows=240))
    exact = change_points(y, bx.BCT(2))
    assert exact.is_exact
    assert not rough.is_exact
    assert rough.positions.tolist() == exact.positions.tolist()
    np.testing.assert_allclose(rough.probability, exact.probability, atol=0.02)
