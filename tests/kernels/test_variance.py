"""The ARCH and long-memory bases against their definitions."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import bctx_fast as bx
from bctx_fast.bases.variance import scoring
from bctx_fast.distributions.families import StudentT
from bctx_fast.features.parts import Future
from tests import naive

MODELS = [bx.BCTARCH(), bx.BCTARCH(dist="t"), bx.BCTVolatility()]


@pytest.fixture
def returns():
    return bx.simulate("arch_b", 2000, seed=0)


@pytest.mark.parametrize("df", [None, 5.0])
def test_evidence_matches_enumeration_with_scipy_estimates(returns, df):
    z, contexts = naive.regressors(returns**2, 2, 2), naive.contexts(returns, [0], 2, 2, "lower")[:-1]
    evidence, posteriors = naive.enumerate_trees(
        lambda r: naive.arch_log_pe(returns[2:][r], z[r], 1e-4 * returns.var(), df or math.inf),
        contexts,
        2,
        2,
        None,
    )
    fit = bx.BCTARCH(2, 2, dist="t" if df else "normal", df=df).fit(returns)
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-3)
    assert tuple(fit.map_tree().states) == max(posteriors, key=posteriors.get)


def test_the_laplace_value_and_intervals_are_close_to_numerical_integration():
    y = bx.simulate({"": {"variance": 0.5, "arch": [0.4]}}, 3000, seed=0)
    z = naive.regressors(y**2, 1, 1)[:-1]
    log_a0, a1 = np.linspace(-1.1, -0.3, 61), np.linspace(0.15, 0.65, 61)
    grid = np.array([[naive.arch_log_likelihood([math.exp(u), v], y[1:], z) for v in a1] for u in log_a0])
    cell = (log_a0[1] - log_a0[0]) * (a1[1] - a1[0])
    fit = bx.BCTARCH(1, 0).fit(y)
    assert fit.log_evidence == pytest.approx(special.logsumexp(grid) + math.log(cell / (2 * math.pi) ** 1.5), abs=0.05)
    mass = np.exp(grid - special.logsumexp(grid)).sum(axis=0)
    interval = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, a1)
    assert fit.params().loc["", ["lag1_lower", "lag1_upper"]].to_numpy() == pytest.approx(interval, abs=0.01)
    assert np.std([d.params.loc["", "lag1"] for d in fit.sample_params(500, 0)]) == pytest.approx(
        np.ptp(interval) / 3.92, rel=0.15
    )


def test_the_true_tree_of_process_a_grows_likelier():
    draws = [bx.simulate("arch_a", 20_000, seed) for seed in range(8)]
    posteriors = [
        np.mean([bx.BCTARCH(2).fit(y[:n]).tree_posterior(["0", "1"]) for y in draws]) for n in (500, 2500, 20_000)
    ]
    assert posteriors == sorted(posteriors)
    assert posteriors[0] < 0.5 and posteriors[-1] > 0.95


@given(st.integers(0, 999), st.integers(60, 500), st.sampled_from(MODELS))
def test_updates_agree_with_a_fresh_fit(seed, n, model):
    y = bx.simulate("arch_b", n + 20, seed)
    fit = model.fit(y[:n]).update(y[n : n + 17])
    for value in y[n + 17 :]:
        fit.update(value)
    assert fit.log_evidence == pytest.approx(replace(model, **fit.settings).fit(y).log_evidence, abs=0.01)


@pytest.mark.parametrize(("seed", "n"), [(209, 269), (306, 66), (127, 187), (236, 86)])
def test_a_climb_does_not_stall_just_short_of_a_bound(seed, n):
    y = bx.simulate("arch_b", n + 20, seed)
    settings = bx.BCTVolatility().fit(y[:n]).settings
    base = bx.BCTVolatility(0, **settings).fit(y, hold_back=5)._tracker.posterior.base
    table, df = base.table[:, : base.held], settings["df"]

    def loss(a):
        return np.sum(np.log(a @ table[:-1]) + (df + 1) * np.log1p(table[-1] / (a @ table[:-1]) / df)) / 2

    found = optimize.minimize(loss, base.coefficients[1], bounds=[(1e-4, None)] + [(0, 1)] * 7)
    assert loss(base.coefficients[1]) < found.fun + 1e-4


def test_an_update_scores_only_its_own_path(returns):
    fit = bx.BCTARCH().fit(returns)
    before = fit._tracker.posterior.trie.scores[:64, 0].copy()
    assert np.sum(fit.update(0.3)._tracker.posterior.trie.scores[:64, 0] != before) == 6


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", [1e-4, 100])
def test_units_do_not_matter(returns, model, scale):
    one, other = model.fit(returns), model.fit(scale * returns)
    assert other.map_tree().states == one.map_tree().states
    assert other.log_evidence + one.nobs * math.log(scale) == pytest.approx(one.log_evidence, abs=1e-3)


def test_errors_are_recovered_from_a_simulated_path(returns):
    model = bx.BCTVolatility(0, df=6.0, skew=-0.2, location=(0.2, -0.1))
    found = bx.BCTVolatility(0).fit(model.fit(returns).simulate(40_000, seed=0)).settings
    assert found["df"] == pytest.approx(6, abs=0.5)
    assert (found["skew"], *found["location"]) == pytest.approx((-0.2, 0.2, -0.1), abs=0.02)
    heavy = bx.BCTARCH(2, 0, dist="t", df=5).fit(returns).simulate(30_000, seed=0)
    assert bx.BCTARCH(dist="t").fit(heavy).settings["df"] == pytest.approx(5, abs=0.4)


def test_the_long_memory_variance_is_its_documented_formula(returns):
    fit, unit = bx.BCTVolatility(0, dist="t", mean=False).fit(returns), returns.std()
    x = returns / unit

    def average(u, decay, start=1.0):
        return start * decay ** len(u) + (1 - decay) * decay ** np.arange(len(u)) @ u[::-1]

    z = {f"size_{d}": average(1.35 * abs(x), d) ** 2 for d in (0.93, 0.98, 0.995)}
    z |= {f"fall_{d}": average(2.7 * np.maximum(-x, 0), d) ** 2 / (1 + 2.6 * (1 - d) / (1 + d)) for d in (0.8, 0.98)}
    z |= {"rally_0.97": 2 * 1.97 / 0.03 * max(average(x, 0.97, 0), 0) ** 2, "square_0.5": average(x**2, 0.5)}
    assert fit._tracker.posterior.pipeline.next_row(fit._tracker.cursor, Future()).regressors[:7, 0] == pytest.approx(
        list(z.values())
    )
    a = fit.params().loc[""]
    assert fit.forecast().variance[0] == pytest.approx(a["const"] + unit**2 * sum(a[name] * z[name] for name in z))


@pytest.mark.parametrize(("df", "skew"), [(4.0, -0.3), (60.0, 0.2), (math.inf, 0.0)])
def test_the_error_family_integrates_to_its_moments(df, skew):
    family, p = (
        StudentT(),
        {name: np.array([v]) for name, v in {"loc": 0.3, "scale": 1.7, "df": df, "skew": skew}.items()},
    )

    def integral(f, upper=np.inf):
        return integrate.quad(lambda x: f(x) * math.exp(family.log_density(np.array([x]), p)[0]), -np.inf, upper)[0]

    assert family.mean(p)[0] == pytest.approx(integral(lambda x: x))
    assert family.variance(p)[0] == pytest.approx(integral(lambda x: x * x) - family.mean(p)[0] ** 2)
    for q in (0.01, 0.9):
        x = family.quantile(q, p)
        assert (integral(lambda _: 1, x[0]), family.cdf(x, p)[0]) == pytest.approx((q, q))
        assert family.partial_mean(x, p)[0] == pytest.approx(integral(lambda x: x, x[0]))


@pytest.mark.parametrize("model", [bx.BCTARCH(2, 2), bx.BCTVolatility(2, df=8.0, skew=-0.2)])
def test_step_two_matches_quadrature(returns, model):
    fit = model.fit(returns)
    variances = []
    for x in fit.forecast().quantile((np.arange(300) + 0.5) / 300)[:, 0]:
        # The lags and the context move on, and the estimates stay.
        moved = fit._moved_past([x], None)
        variances.append(moved.forecast().variance[0] + moved.forecast().mean[0] ** 2)
    both = fit.forecast(2, paths=100_000)
    assert both.variance[1] + both.mean[1] ** 2 == pytest.approx(np.mean(variances), rel=0.02)
    assert stats.kstest(both.samples[:3000, 0], fit.forecast(paths=3000).samples[:, 0]).pvalue > 1e-3


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:The thresholds")
def test_awkward_returns_give_a_sensible_result_or_a_clear_error(returns, model, rng):
    with pytest.warns(UserWarning, match="exactly zero"):
        sparse = model.fit(returns * (rng.random(2000) < 0.5))
    assert np.std(sparse.residuals()) == pytest.approx(1, abs=0.25)
    crash = np.r_[returns[:1000], -30 * returns.std(), returns[1000:]]
    for fit in (sparse, model.fit(returns[:15]), model.fit(crash)):
        assert -2 < fit.log_evidence / fit.nobs < 1.5
        assert (np.abs(np.log(fit.forecast(5).volatility / returns.std())) < 2).all()
    after = model.fit(returns).update(-30 * returns.std()).forecast(10)
    assert np.isfinite([after.expected_shortfall(), after.cumulative().value_at_risk()]).all()
    with pytest.raises(ValueError, match="not zero"):
        model.fit(np.eye(500)[250])
    with pytest.warns(UserWarning, match="logreturn"):
        assert np.isfinite(model.fit(100 * np.exp(returns.cumsum() / 50)).log_evidence)


def test_mostly_zero_returns_are_refused_where_the_variance_would_collapse(returns, rng):
    sparse = returns * (rng.random(2000) < 0.1)
    with pytest.raises(ValueError, match="exactly zero"):
        bx.BCTVolatility().fit(sparse)
    with pytest.warns(UserWarning, match="exactly zero"):
        assert bx.BCTVolatility(0, dist="normal").fit(sparse).forecast().volatility == pytest.approx(
            sparse.std(), rel=0.5
        )


def test_nodes_that_did_not_converge_are_reported(returns, monkeypatch):
    monkeypatch.setattr(scoring, "MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        fit = bx.BCTARCH(2, 1).fit(returns)
    assert fit.unconverged == ["", "0", "1"]
    assert "did not converge" in fit.summary()
