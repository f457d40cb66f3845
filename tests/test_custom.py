"""A user's own base model."""

import numpy as np
import pytest
from scipy import special, stats

import bctx_fast as bx
from tests.examples import documented_base

BUILT_IN = bx.BCTAR(2, 4, 0, prior=bx.NormalInverseGamma(2.0, 0.2))


class Counts(bx.BaseModel):
    """Poisson counts, with a gamma prior whose mean is that of the training data."""

    family = stats.nbinom

    def __init__(self, rate=None):
        self.rate = rate

    def prepare(self, y):
        return Counts(1 / y.mean())

    def score(self, y, z, parent):
        shape, rate = 1 + y.sum(), self.rate + len(y)
        return np.log(self.rate) + special.gammaln(shape) - shape * np.log(rate) - special.gammaln(y + 1).sum(), (
            shape,
            rate,
        )

    def predictive(self, state, z):
        return {"n": state[0], "p": state[1] / (state[1] + 1)}

    def empty_state(self, parent):
        return 1.0, self.rate

    def params(self, state):
        return {"mean": state[0] / state[1]}

    def draw(self, state, rng):
        return 1e6 * rng.gamma(state[0], 1 / state[1]), 1e6


def test_the_documented_model_equals_the_built_in_one(y):
    model = bx.BCTX(documented_base()(), 4, 0)
    own, built_in = model.fit(y[:30]).update(y[30:]), BUILT_IN.fit(y)
    assert own.log_evidence == pytest.approx(built_in.log_evidence)
    assert [t.states for t in own.top_trees(3)] == [t.states for t in built_in.top_trees(3)]
    assert own.forecast().expected_shortfall(0.05) == pytest.approx(built_in.forecast().expected_shortfall(0.05))
    assert own.forecast(4).mean == pytest.approx(built_in.forecast(4).mean, abs=0.02)
    assert bx.backtest(model, y[:40], 12).log_density == pytest.approx(bx.backtest(BUILT_IN, y[:40], 12).log_density)
    found = bx.select(model, y, grid=3).table["log_evidence"]
    assert found.to_numpy() == pytest.approx(bx.select(BUILT_IN, y, [2], 3).table["log_evidence"].to_numpy())


def test_a_discrete_family_with_draws_and_settings(rng, tmp_path):
    y = [1]
    for _ in range(600):
        y.append(rng.poisson(2 if y[-1] >= 5 else 7))
    fit = bx.BCTX(Counts(), 3, 5).fit(y)
    params = fit.params()
    assert list(params.index) == ["0", "1"]
    assert (params["mean_lower"] < [7, 2]).all() and (params["mean_upper"] > [7, 2]).all()
    forecast = fit.forecast(3, paths=300)
    assert forecast.quantile(0.5)[0] == stats.poisson.ppf(0.5, forecast.mean[0])
    assert np.array_equal(forecast.samples, forecast.samples.round())
    fit.save(tmp_path / "own.bctx")
    with pytest.raises(ValueError, match=r"base=Counts"):
        bx.load(tmp_path / "own.bctx")
    assert bx.load(tmp_path / "own.bctx", Counts()).update(4).log_evidence == fit.update(4).log_evidence


def test_a_failing_base_leaves_the_fit_as_it_was():
    fit = bx.BCTX(Counts(), 2, 2).fit([1, 2, 3, 0, 4, 1])
    before = fit.log_evidence, fit.nobs, fit.forecast().mean
    with pytest.raises(ValueError, match="score gave log Pe"):
        fit.update(-1)
    assert (fit.log_evidence, fit.nobs, fit.forecast().mean) == before


def test_regressors_never_see_padding(y):
    class Positive(documented_base()):
        def regressors(self, lags, exog):
            assert (lags > 0).all()
            return super().regressors(lags, exog)

    model = bx.BCTX(Positive(), 2)
    assert np.isfinite([*model.fit(y + 50).residuals(), bx.backtest(model, y + 50, -5).mse]).all()


@pytest.mark.parametrize("every", [1, 7])
def test_the_additive_form_equals_rereading_the_rows(every, rng):
    summing = documented_base("Poisson")

    class Rereading(summing):
        statistics = bx.BaseModel.statistics

        def score(self, y, z, parent):
            return self.score_statistics(summing.statistics(self, y, z).sum(axis=0), parent)

    y = rng.poisson(3, 160)
    quick, slow = (bx.backtest(bx.BCTX(base(), 6), y, refit_every=every) for base in (summing, Rereading))
    assert quick.log_density == pytest.approx(slow.log_density) and quick.mean == pytest.approx(slow.mean)
    assert bx.BCTForest(Rereading(), 1).fit(np.tile([1, 1, 9], 120) + rng.poisson(1, 360)).map_tree().depth > 0
