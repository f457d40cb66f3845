"""The kernels for outliers, level shifts, late regressors and gaps, against plain versions of their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bctx_fast.data.series import Observed
from bctx_fast.distributions.sqrt_t import log_slope
from bctx_fast.features import wild
from bctx_fast.features.trail import filter_start
from bctx_fast.forest import kernels
from bctx_fast.forest.gaps import GapModel
from bctx_fast.forest.likelihoods.mean import Mean
from bctx_fast.forest.roots import fit_root
from bctx_fast.seasons import amplitude
from bctx_fast.seasons.memory import (
    AMPLITUDE,
    AMPLITUDE_VARIANCE,
    EXTRA_VARIANCE,
    ROWS_SINCE,
    USUAL_VARIANCE,
    first_memory,
)
from bctx_fast.seasons.surprises import HELD, ORDINARY, Watch, judge
from bctx_fast.seasons.tuning import WatchRules

FACTOR = [AMPLITUDE, AMPLITUDE_VARIANCE]


@pytest.mark.parametrize("bend", [0.0, 0.02, 3.0])
@pytest.mark.parametrize(("before", "after"), [(10.0, 14.0), (14.0, 10.0), (-5.0, 8.0), (40.0, 1.0)])
def test_a_shift_unsettles_the_factor_on_the_season_and_a_reversal_restores_it(bend, before, after):
    memory = first_memory()
    memory[FACTOR] = 1.3, 0.2
    slopes = np.exp(log_slope(np.array([before, after]), bend))
    ratio = slopes[1] / slopes[0]
    # Half the distance between the factors of a season that keeps its size, and of one that grows with the level.
    deviation = 1.3 * min(abs(ratio - 1 / ratio) / 2, 1)
    expected = [max(min(1.3, 1.3 / ratio), 0.05), 0.2 + deviation**2]

    amplitude.unsettle(memory, bend, before, after)
    assert_allclose(memory[FACTOR], expected)
    amplitude.restore(memory)
    assert memory[FACTOR].tolist() == [1.3, 0.2]
    amplitude.restore(memory)
    assert_allclose(memory[FACTOR], expected)


@given(st.integers(0, 999))
def test_the_factor_on_the_season_is_a_bayesian_regression_of_changes(seed):
    rng = np.random.default_rng(seed)
    noise = 0.04
    indices = rng.normal(size=12)
    values = 50 + 2 * indices + rng.normal(0, np.sqrt(noise), 12)
    follows_a_gap = rng.random(12) < 0.2
    memory = first_memory()
    memory[FACTOR] = 1.0, 0.5

    amplitude.follow(memory, values[0], indices[0])
    total_change = 0.0
    for t in range(1, 12):
        memory[ROWS_SINCE] += follows_a_gap[t]
        total_change += amplitude.update(memory, values[t], indices[t], noise)
        amplitude.follow(memory, values[t], indices[t])

    x = np.diff(indices)[~follows_a_gap[1:]]
    y = np.diff(values)[~follows_a_gap[1:]]
    variance = 1 / (1 / 0.5 + x @ x / (2 * noise))
    mean = variance * (1.0 / 0.5 + x @ y / (2 * noise))
    assert_allclose(memory[FACTOR], [mean, variance])
    assert total_change == pytest.approx(mean - 1)
    assert amplitude.variance_of_forecast(memory, indices[-1] + 3) == pytest.approx(9 * variance)


def test_a_season_that_turns_over_leaves_a_small_positive_factor_that_is_known():
    memory = first_memory()
    memory[AMPLITUDE_VARIANCE] = 1.0
    amplitude.update(memory, -10.0, 10.0, 1e-6)
    assert_allclose(memory[FACTOR], [0.05, 0.0])


def test_lone_surprises_follow_the_formulas_of_the_gate_and_the_variances(rng):
    rules = WatchRules()
    residuals = rng.standard_normal(200) * np.linspace(1, 3, 200)
    residuals[10::20] = [20, -15, 5, 500, -40, 9, 1e4, -90, 60, 12]
    watch = Watch.of(first_memory(), 200)
    watch.variances[:] = 1.0
    usual = largest = extra = 0.0
    for t, residual in enumerate(residuals):
        spread = np.sqrt(max(1.0, usual))
        limit = max(rules.gate * spread, rules.over_largest * largest)
        usual += rules.rate * (min(residual**2, limit**2) - usual)
        largest *= rules.largest_decay
        extra = rules.decay * extra if rules.decay * extra >= 0.01 else 0.0
        if abs(residual) > limit:
            extra = max(extra, min(abs(residual) / 2, rules.most_extra * spread) ** 2)
        else:
            largest = max(largest, abs(residual))
        assert judge(watch, t, residual, 0.0) == (HELD if abs(residual) > limit else ORDINARY)
        assert_allclose(watch.memory[[USUAL_VARIANCE, EXTRA_VARIANCE]], [usual, extra])
    assert 3 < np.count_nonzero(watch.verdicts) < 10


def guarded(values, rate, least_bound):
    """What `guard` returns for each value, shape (n,), and the sum of the shifts after it. 0 stands in for a NaN."""
    memory = np.array([least_bound, 0.0, 0.0, *wild.GUARD_AT_REST])
    results = []
    for value in values:
        steady, _ = wild.guard(memory, 0, np.nan_to_num(value), rate, False, bool(np.isnan(value)))
        results.append((steady, memory[wild.SHIFT]))
    return np.transpose(results)


def test_the_shift_of_a_stationary_series_is_the_mean_since_less_the_ewma_before(rng):
    values = rng.standard_normal(200) + 500 * (np.arange(200) >= 100)
    steady, shifts = guarded(values, 1 / 32, 20.0)
    reference = (31 / 32) ** np.arange(100)[::-1] @ values[:100] / 32
    # The first value at the new level is only suspect. The next 64 measure the shift.
    means = values[101:165].cumsum() / np.arange(1, 65)
    expected = np.concatenate((np.zeros(101), means - reference, np.full(35, means[-1] - reference)))
    assert_allclose(shifts, expected)
    assert_allclose(steady, np.where(np.arange(200) == 100, reference, values - expected), atol=1e-9)


@pytest.mark.parametrize(("blanks", "expected"), [(0, 0), (1, 0), (2, 25)])
def test_each_missing_row_widens_the_guard_by_its_bound(blanks, expected):
    steady, _ = guarded([0.0] + [np.nan] * blanks + [25.0], 1.0, 10.0)
    assert steady[-1] == expected


@given(st.lists(st.booleans(), max_size=80), st.integers(1, 3))
def test_the_filter_starts_at_the_last_row_whose_lags_were_observed(flags, lags):
    missing = np.array(flags, bool)
    row = len(missing)
    clean = [t for t in range(lags, row + 1) if not missing[t - lags : t].any()]
    observed = np.flatnonzero(~missing)
    furthest = observed[-8 * lags] if len(observed) >= 8 * lags else 0
    is_within_reach = bool(clean) and clean[-1] - lags >= furthest
    assert filter_start(missing, row, lags) == (clean[-1] if is_within_reach else furthest)


def test_the_widening_after_a_gap_is_that_of_an_arma():
    phi = 0.9
    theta = 0.5
    psi = (phi - theta) * phi ** np.arange(100)
    data = Observed(np.zeros(8), imputed_variance=np.array([1.0, 1, 1, 1, 0, 0, 0, 0]))
    widening, _ = GapModel.of(psi).widening(np.zeros(1), data)

    # A forecast's error as weights on the shocks: in the gap it takes in each one, and after it the filter inverts.
    weights = np.zeros(0)
    expected = []
    for is_missing in data.imputed_variance > 0:
        expected.append(1 + weights @ weights)
        weights = np.append(phi * weights, phi - theta) if is_missing else theta * weights
    assert_allclose(widening**2, expected)


def root_and_rows(rng, late_regressor):
    """A mean's root, trained where its second regressor was 3, and a table of later rows with this one."""
    rows = 200 + len(late_regressor)
    second = np.append(np.full(200, 3.0), late_regressor)
    table = np.column_stack((np.zeros(rows), np.ones(rows), rng.standard_normal(rows), second))
    targets = table[:200, 2] + rng.standard_normal(200)
    return fit_root(Mean(), table[:200], 2, targets, 1e4), table[200:]


def walked(root, table, targets):
    forecasts = np.empty(len(table))
    likelihood = root.likelihood
    kernels.walk_root(
        likelihood.address, likelihood.nuisance, root.state, root.limits, table, targets, forecasts, False
    )
    return forecasts


@pytest.mark.parametrize(("effect", "alarm"), [(0.0, 0.0), (40.0, 0.0), (40.0, kernels.SHIFT_ALARM)])
def test_a_root_takes_a_late_regressor_and_a_shift_as_a_kalman_filter_does(effect, alarm, rng):
    is_on = np.arange(120) % 10 == 5
    root, table = root_and_rows(rng, 3.0 + 7.0 * is_on)
    targets = table[:, 2] + effect * is_on + 2.0 * (np.arange(120) >= 50) + rng.standard_normal(120)
    root.state[kernels.ALARM] = alarm
    start = root.state[:, :3].copy()
    weights = start[kernels.WEIGHTS]
    covariance = start[kernels.COVARIANCE :]
    noise = root.likelihood.deviation**2
    lean = 0.0
    alarms = 0
    expected = []
    for t, target in enumerate(targets):
        x = np.array([1.0, (table[t, 2] - start[kernels.CENTER, 1]) * start[kernels.UNIT, 1], is_on[t]])
        expected.append(x @ weights)
        residual = target - expected[-1]
        if t == is_on.argmax():
            covariance[2, 2] = max(residual**2 - 4 * noise, 0.1 * noise)
        updated = np.linalg.inv(np.linalg.inv(covariance) + np.outer(x, x) / noise)
        leverage = x @ covariance @ x / noise
        share = 1 / max(1.0, leverage)
        limit = 6.0 * np.sqrt(noise)
        if is_on[t] and leverage > 1:
            share = 1.0
            limit *= np.sqrt(1 + leverage)
        weights = weights + share * np.clip(residual, -limit, limit) / noise * updated @ x
        covariance = covariance + share * (updated - covariance) + np.diag(start[kernels.DRIFT])
        lean += (np.clip(residual / np.sqrt(noise), -1, 1) - lean) / 24
        if alarm and abs(lean) > alarm:
            lean = 0.0
            covariance[0, 0] += noise
            alarms += 1
    assert (alarms > 0) == (alarm > 0)
    assert_allclose(walked(root, table, targets), expected, rtol=1e-6, atol=1e-7)
