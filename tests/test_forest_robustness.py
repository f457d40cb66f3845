"""Forests on wild values, level shifts, series with no noise, rare and late regressors, gaps and halts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bctx_fast as bx
from bctx_fast.data.series import Observed
from bctx_fast.features.builder import Column, TermBuilder
from bctx_fast.features.wild import wild_bound
from bctx_fast.forest.gaps import GapModel
from tests.test_jit import AS_IF_UNTESTED, python

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOREST = bx.BCTForest(trees=4)
VOLATILITY = bx.BCTForest("volatility", trees=4)
ROWS = np.arange(2000)


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal(len(ROWS))


def ar(weight, seed=0):
    return lfilter([1], [1, -weight], noise(seed))


def returns():
    return 0.01 * noise() * np.exp(0.1 * ar(0.97, 1))


def errors(run):
    return np.abs(run.actual - run.median)


def widths(forecast):
    lower, upper = forecast.interval(0.9)
    return upper - lower


def covered(run):
    lower, upper = run.interval(0.9)
    return (lower <= run.actual) & (run.actual <= upper)


def stepped(terms, outputs, values):
    """Each output after each value."""
    columns = [Column(term if term.ahead else terms.lag(term), "") for term in outputs]
    table, _ = terms.program(columns).run(Observed(np.array([*values, 0.0])), 0)
    return table[1:].T


def test_a_guard_tells_a_wild_value_from_a_shift():
    terms = TermBuilder()
    outputs = terms.guarded(terms.value, 10.0, 0.0, 1.0, terms.zero)
    steady, shift = stepped(terms, outputs, [1, 9999, 2, 500, 502, 503, 4, 5])
    assert steady.tolist() == [1, 1, 2, 2, 2, 3, 4, 5]
    assert shift.tolist() == [0, 0, 0, 0, 500, 500, 0, 0]


def test_a_cap_follows_its_formula(rng):
    values = rng.standard_cauchy(300).cumsum()
    expected, last, recent = [], 0.0, 0.0
    for value in values:
        bound = max(3.0, 16 * recent)
        step = np.clip(value - last, -bound, bound)
        recent += 0.02 * (abs(step) - recent)
        last += step
        expected.append(last)
    terms = TermBuilder()
    assert_allclose(stepped(terms, [terms.capped(terms.value, 3.0, 0.0)], values)[0], expected)


def test_averages_pass_over_a_pause():
    terms = TermBuilder()
    moving, is_active = terms.paused(terms.value, 2)
    mean, active = stepped(terms, [terms.smooth(moving, np.inf), is_active], [6, 0, 0, 0, 0, 2])
    assert mean.tolist() == [6, 3, 2, 2, 2, 2]
    assert active.tolist() == [1, 1, 0, 0, 0, 1]


def test_a_recurring_code_is_wild_and_a_recurring_spike_is_not():
    assert wild_bound(np.where(ROWS % 100 == 0, 9999, noise())) < 100
    assert wild_bound(np.where(ROWS % 24 == 0, 9999, noise())) > 9999


def test_the_widening_is_that_of_an_ar1():
    gaps = GapModel.of(0.8 ** np.arange(1, 100))
    data = Observed(np.zeros(7), imputed_variance=np.array([0.0, 1, 1, 1, 0, 0, 0]))
    widening, state = gaps.widening(np.zeros(1), data)
    assert_allclose(widening**2, [1, *np.cumsum(0.64 ** np.arange(4)), 1, 1])
    assert state == 0


@pytest.mark.parametrize("weight", [0.0, 1.0])
@pytest.mark.parametrize(
    ("at", "wild"), [(0, [9999]), (500, [-1e30]), (999, [9999]), (1100, [1e12]), (1100, [9999] * 5)]
)
def test_a_wild_value_hurts_for_a_few_rows(weight, at, wild):
    y = ar(weight)
    clean = bx.backtest(FOREST, y, 1000)
    y[at : at + len(wild)] = wild
    dirty = bx.backtest(FOREST, y, 1000)
    after = max(at + len(wild) + 2 - 1000, 0)
    assert errors(dirty)[after : after + 50].mean() < 1.1 * errors(clean)[after : after + 50].mean()
    assert dirty.log_density[300:].mean() > clean.log_density[300:].mean() - 0.02


@pytest.mark.parametrize("at", [0, 500, 1010])
@pytest.mark.parametrize("given", ["context", "exog"])
def test_a_wild_covariate_does_no_lasting_harm(given, at):
    x = ar(0.9, 1)
    y = np.roll(x, 1) + noise()
    clean = bx.backtest(FOREST, y, 1000, **{given: x})
    x[at] = 1e9
    assert errors(bx.backtest(FOREST, y, 1000, **{given: x}))[20:].mean() < 1.03 * errors(clean)[20:].mean()


@pytest.mark.parametrize("size", [3, -50, 1e6])
@pytest.mark.parametrize("at", [950, 1100])
def test_later_steps_follow_a_shift(size, at):
    y = ar(0.3) + size * (at <= ROWS)
    last_step = bx.backtest(FOREST, y, 1000, horizon=24, every=10, paths=100).step(24)
    assert covered(last_step)[25:].mean() > 0.8
    assert errors(last_step)[25:].mean() < 1.1


def test_updates_in_any_batches_equal_one_walk(tmp_path):
    y = ar(0.9) + 80 * (ROWS >= 1050)
    y[1020] = 9999
    y[1070:1080] = np.nan
    whole = FOREST.fit(y[:1000]).update(y[1000:1081])
    fit = FOREST.fit(y[:1000])
    for part in np.split(y[1000:1081], [20, 21, 51, 75]):
        fit.update(part).save(tmp_path / "fit.bctx")
        fit = bx.load(tmp_path / "fit.bctx")
    assert_allclose(fit.forecast(5, paths=50).samples, whole.forecast(5, paths=50).samples, rtol=1e-9)


@pytest.mark.parametrize("period", [3, 7, 10, 50])
def test_an_on_off_series_stays_bounded(period):
    median = bx.BCTForest().fit(ROWS // period % 2 * 1.0).forecast(60, paths=200).median
    assert np.abs(median - 0.5).max() < 1


def test_a_straight_line_goes_on_and_its_end_is_followed():
    assert_allclose(FOREST.fit(1.0 * ROWS).forecast(30, paths=50).median, 2000 + np.arange(30), atol=1e-3)
    assert errors(bx.backtest(FOREST, np.minimum(ROWS, 1200.0), 1000))[-100:].max() < 0.2


@pytest.mark.parametrize("size", [20, 1e4])
def test_a_rare_event_counts_at_every_step(size):
    event = 1.0 * (noise(1) > 2.4) * (ROWS < 1950)
    fit = FOREST.fit(ar(0.7) + size * event, exog=event)
    with_event, without = (fit.forecast(4, exog=x, paths=200).mean for x in (np.eye(4)[1], np.zeros(4)))
    assert_allclose(with_event - without, [0, size, 0, 0], atol=1.5)


@pytest.mark.parametrize("size", [2, 20, 500])
def test_a_regressor_that_starts_late_is_learnt(size):
    event = 1.0 * (noise(1) > 1.5) * (ROWS > 1100)
    run = bx.backtest(FOREST, ar(1.0) + size * event, 1000, exog=1e-3 * event)
    assert errors(run)[-500:][event[-500:] > 0].mean() < 1.3


@pytest.mark.parametrize("weight", [0.0, 0.8, 1.0])
def test_a_gap_widens_the_forecast_as_the_horizon_does(weight):
    fit = FOREST.fit(ar(weight))
    direct = widths(fit.forecast(30, paths=4000))[20:]
    assert_allclose(widths(fit.update(np.full(20, np.nan)).forecast(10, paths=4000)), direct, rtol=0.12)


def test_symbols_are_uncertain_after_a_gap():
    fit = bx.BCTForest("discrete", depth=0).fit(np.cumsum(noise() > 1.3) % 2)
    assert fit.forecast().probabilities.max() > 0.8
    assert np.max(fit.update(np.full(30, np.nan)).forecast().probabilities) < 0.65


def test_a_halted_share_keeps_its_risk_and_its_rows():
    y = returns()
    before = VOLATILITY.fit(y[:1500]).forecast().value_at_risk()[0]
    y[1500:1750] = 0
    assert VOLATILITY.fit(y[:1750]).forecast().value_at_risk()[0] > 0.6 * before
    run = bx.backtest(VOLATILITY, y, 1500)
    assert np.isfinite(run.log_density).sum() == 500
    assert run.value_at_risk()[250] > 0.6 * before


@pytest.mark.parametrize("crash", [-0.15, 9999])
def test_a_crash_raises_volatility_for_a_while(crash):
    y = returns()
    calm = widths(bx.backtest(VOLATILITY, y, 1000))
    y[1100] = crash
    ratio = widths(bx.backtest(VOLATILITY, y, 1000)) / calm
    assert ratio[101] > 1.3
    assert_allclose(ratio[400:], 1, atol=0.15)


def test_the_limit_on_nodes_counts_every_symbol():
    with pytest.raises(bx.InputError, match="16 symbols"):
        bx.BCTForest("discrete", trees=64, depth=14).fit(ROWS % 16)


def test_a_short_forest_names_what_it_falls_back_to():
    with pytest.warns(UserWarning, match="its base model alone"):
        bx.BCTForest(bx.BCTAR(1)).fit(noise()[:100])


def test_an_untested_numba_calls_a_likelihood_through_a_c_function(tmp_path):
    code = """
import numpy as np
from bctx_fast.forest import indirect, kernels
from bctx_fast.forest.likelihoods.mean import Mean
mean, out = Mean(4.0), np.empty((3, 2))
kernels.responses(mean.address, mean.nuisance, np.array([2.0, 9.0]), np.ones(2), np.ones((2, 2)), out)
print(indirect._c_function.cache_info().currsize, *out.ravel())
"""
    printed = python(AS_IF_UNTESTED + code, NUMBA_CACHE_DIR=str(tmp_path))
    assert [float(word) for word in printed.split()] == [1, 1, 3, 4, 4, 1, 8]
