"""The seasonal family's kernels against plain versions written from the formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from bctx_fast.seasons.bank import Bank, Season, Settings, Trace
from bctx_fast.seasons.indices import Smoothed, smooth
from bctx_fast.seasons.memory import first_memory
from bctx_fast.seasons.surprises import HELD, ORDINARY, REVERSAL, SHIFT, Watch, judge
from bctx_fast.seasons.tuning import WatchRules
from bctx_fast.seasons.walking import walk

RATES = np.array([1.0, 0.5, 0.1])
# The bounds are tight, so that short series reach them.
SETTINGS = Settings(
    forgetting=0.9, prior_df=4.0, prior_squares=2.0, max_lag_sum=0.3, huber=1.0, damping=0.98, doubling_df=6.0
)
NO_GATE = WatchRules(gate=np.inf)


class PlainMember:
    """Keeps every row that it has learnt from, and solves its regression from them afresh."""

    def __init__(self, rate, precisions, level, exog):
        self.rate = rate
        self.precision = np.diag(precisions)
        self.level = level
        self.smoothed_exog = exog
        self.gaps = [0.0, 0.0]
        # Of the level and the two lags.
        self.covariance = np.zeros((3, 3))
        self.design = np.zeros((0, len(precisions)))
        self.targets = np.zeros(0)

    def regressors(self, exog):
        start_up = (1 - self.rate) ** (len(self.gaps) - 1)
        return np.array([1.0, start_up, self.gaps[-1], self.gaps[-2], *(exog - self.smoothed_exog)])

    def predict(self, exog):
        """The gap's location, squared scale and degrees of freedom."""
        discounts = SETTINGS.forgetting ** np.arange(len(self.targets))[::-1]
        covariance = np.linalg.inv(self.precision + self.design.T @ np.diag(discounts) @ self.design)
        b = covariance @ self.design.T @ (discounts * self.targets)
        squares = discounts @ (self.targets - self.design @ b) ** 2 + b @ self.precision @ b
        df = SETTINGS.prior_df + discounts.sum()
        variance = (SETTINGS.prior_squares + squares) / df * (1 + (SETTINGS.doubling_df / df) ** 2)
        bound = SETTINGS.max_lag_sum
        b[3] = np.clip(b[3], -bound, bound)
        b[2] = np.clip(b[2], b[3] - bound, bound - b[3])
        x = self.regressors(exog)
        self.z = np.array([1.0, b[2], b[3]])
        self.noise = variance
        self.drift_variance = variance / (self.precision[0, 0] + discounts.sum())
        return x @ b, variance * (1 + x @ covariance @ x), self.z @ self.covariance @ self.z, df

    def miss(self, rows_unseen):
        """The covariance after a gap that is its forecast plus noise."""
        loadings = np.array([self.rate, 1.0, 0.0])
        transition = np.array([[1.0, 0, 0], [0, 0, 0], [0, 1, 0]]) + np.outer(loadings, self.z * [0, 1, 1])
        noise = self.noise + ((rows_unseen + 1) ** 2 - rows_unseen**2) * self.drift_variance
        self.covariance = transition @ self.covariance @ transition.T + noise * np.outer(loadings, loadings)

    def correct(self, residual, variance):
        """The Kalman update, and the covariance after a gap that is the value less the level."""
        gain = self.covariance @ self.z / variance
        self.level += gain[0] * residual
        self.gaps[-1] += gain[1] * residual
        transition = np.array([[1 - self.rate, 0, 0], [-1, 0, 0], [0, 1, 0]])
        self.covariance = transition @ (self.covariance - variance * np.outer(gain, gain)) @ transition.T
        if np.trace(self.covariance) < 1e-6 * variance:
            self.covariance[:] = 0

    def learn(self, exog, gap):
        self.design = np.vstack((self.design, self.regressors(exog)))
        self.targets = np.append(self.targets, gap)

    def advance(self, exog, gap):
        self.level += self.rate * gap
        self.smoothed_exog = (1 - self.rate) * self.smoothed_exog + self.rate * exog
        self.gaps.append(gap)


def plain_walk(members, season, floor, values, exog, learning):
    """The trace and the last floor. `learning` says of each row whether to learn from it. The season is changed."""
    log_likelihoods = np.zeros(len(members))
    rows = []
    rows_unseen = 0
    usual_variance = 0.0
    for t, y in enumerate(values):
        below, above, share = season.below[t], season.above[t], season.shares[t]
        index = (1 - share) @ season.indices[below] + share @ season.indices[above]
        levels = np.array([member.level for member in members])
        gaps, known, of_state, df = np.transpose([member.predict(exog[t]) for member in members])
        loc = np.maximum(levels + gaps + index, floor)
        known += season.variances[below].sum()
        scale = np.sqrt(known + of_state)
        log_weights = special.log_softmax(log_likelihoods)
        log_density = np.zeros(len(members))
        if np.isnan(y):
            for member in members:
                member.miss(rows_unseen)
            rows_unseen += 1
        else:
            rows_unseen = 0
            log_density = stats.t.logpdf(y, df, loc, scale)
            limit = np.maximum(SETTINGS.huber * scale, np.sqrt(usual_variance))
            usual_variance += NO_GATE.rate * ((y - np.exp(log_weights) @ loc) ** 2 - usual_variance)
            if learning[t]:
                wider = SETTINGS.statistics_clip * limit
                targets = loc - index - levels + np.clip(y - loc, -wider, wider) * np.sqrt(known) / scale
                for member, target in zip(members, targets, strict=True):
                    member.learn(exog[t], target)
            for_levels = np.where(RATES == 1, y, np.clip(y, loc - limit, loc + limit))
            for member, residual, variance in zip(members, for_levels - loc, scale**2, strict=True):
                member.correct(residual, variance)
            gaps = for_levels - index - [member.level for member in members]
        if learning[t] and not np.isnan(y):
            log_likelihoods += log_density
            slots = np.where(share < 0.5, below, above)
            noise = np.exp(log_weights) @ scale**2
            posterior_variances = 1 / (1 / season.variances[slots] + 1 / noise)
            changes = posterior_variances / noise * (y - np.exp(log_weights) @ loc)
            season.indices[slots] += changes
            season.variances[slots] = posterior_variances + season.step_variances[slots]
            gaps -= changes.sum()
        for member, gap in zip(members, gaps, strict=True):
            member.advance(exog[t], gap)
        if y < 0:
            floor = -np.inf
        rows.append((log_weights, loc, scale, df, log_density, levels))
    return Trace(*np.transpose(rows, (1, 0, 2))), floor


def random_season(rng, rows, cycles):
    """Cycles of four slots each, with rows anywhere between two of them."""
    places = rng.integers(0, 4, (rows, cycles))
    offsets = 4 * np.arange(cycles)
    return Season(
        indices=rng.normal(size=4 * cycles),
        variances=rng.uniform(0.1, 1, 4 * cycles),
        step_variances=rng.uniform(0, 0.1, 4 * cycles),
        below=offsets + places,
        above=offsets + (places + 1) % 4,
        shares=rng.random((rows, cycles)),
    )


@given(st.integers(0, 999), st.integers(0, 2), st.integers(0, 2), st.sampled_from([0.0, -np.inf]))
def test_the_walk_follows_its_formulas(seed, cycles, n_exog, floor):
    rng = np.random.default_rng(seed)
    learnt, n, k = 22, 30, 4 + n_exog
    # Heavy tails reach the clipping. The first half is never negative, so that a floor lasts.
    values = rng.standard_t(2, n) + rng.normal(size=n).cumsum()
    values[: n // 2] = values[: n // 2].clip(0)
    values[rng.random(n) < 0.15] = np.nan
    exog = rng.normal(size=(n, n_exog))
    first_exog = rng.normal(size=n_exog)
    precisions = rng.uniform(0.5, 3, (3, k))
    season = random_season(rng, n, cycles)

    members = [PlainMember(rate, own, 0.2, first_exog) for rate, own in zip(RATES, precisions, strict=True)]
    plain_season = Season(*map(np.copy, season))
    expected, expected_floor = plain_walk(members, plain_season, floor, values, exog, np.arange(n) < learnt)

    bank = Bank(RATES, precisions, np.zeros((3, k + 1, k + 1)), np.log(np.full(3, 1 / 3)), SETTINGS)
    state = bank.first_state(0.2, first_exog)
    covariances = np.zeros((3, 3, 3))
    memory = first_memory()
    found = Trace.empty(n, 3)
    for rows, learn in ((slice(learnt), True), (slice(learnt, n), False)):
        part = season._replace(below=season.below[rows], above=season.above[rows], shares=season.shares[rows])
        trace = Trace(*(table[rows] for table in found))
        watch = Watch.of(memory, len(trace.loc), rules=NO_GATE)
        floor = walk(bank, part, state, covariances, watch, floor, values[rows], exog[rows], learn, trace)

    for name in Trace._fields:
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-8, err_msg=name)
    assert_allclose(season.indices, plain_season.indices, atol=1e-8)
    assert_allclose(season.variances, plain_season.variances, atol=1e-8)
    assert floor == expected_floor


@pytest.mark.parametrize(
    ("values", "verdicts", "level"),
    [
        ([1, -2, 5], [ORDINARY] * 3, 0),
        ([50, 0], [HELD, ORDINARY], 0),
        ([50, np.nan, 51, 50], [HELD, ORDINARY, SHIFT, ORDINARY], 51),
        ([50, 51, 1, 0], [HELD, SHIFT, REVERSAL, ORDINARY], 0),
        ([50, -50, 0], [HELD, HELD, ORDINARY], 0),
        ([50, -50, 200, 100], [HELD, HELD, SHIFT, ORDINARY], 200),
    ],
)
def test_surprises_are_told_apart_by_the_values_after_them(values, verdicts, level):
    watch = Watch.of(first_memory(), len(values))
    watch.variances[:] = 1.0
    for t, value in enumerate(values):
        watch.locs[t] = watch.shifts.sum()
        judge(watch, t, float(value), 0.0)
    assert watch.verdicts.tolist() == verdicts
    assert watch.shifts.sum() == level


def test_the_smoother_is_the_gaussian_posterior(rng):
    table = rng.normal(size=(5, 3)) + np.array([40, 0, -40])
    weights = rng.choice([0, 0.6, 1], (5, 3))
    found = Smoothed(*np.zeros((3, 5, 3)))
    _, chance = smooth(table, weights, np.array([(0, 0), (900.0, 0.3)]), 0.7, found)
    prior = 900 + 0.3 * np.minimum.outer(np.arange(5), np.arange(5))
    for cycle, slot in np.ndindex(5, 3):
        without_own = weights[:, slot] * (np.arange(5) != cycle)
        for means, used in ((found.mean, weights[:, slot]), (found.left_out, without_own)):
            expected = np.linalg.solve(np.linalg.inv(prior) + np.diag(used), used * table[:, slot])
            assert means[cycle, slot] / chance == pytest.approx(expected[cycle], abs=1e-8)
