"""A new base model, or a new likelihood of a forest, is one module and its registration."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.forest import kernels, likelihoods
from bctx_fast.forest.posterior import CHUNK
from bctx_fast.models import registry
from tests.mean_model import MeanModel
from tests.poisson_forest import PoissonForest

# The built-in model that MeanModel equals.
TWIN = bx.BCTAR(0, 3, 0.0, prior=bx.KnownVariance(1.0))


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registry.register("mean", MeanModel)
    likelihoods.register(PoissonForest)
    yield
    registry.unregister("mean")
    del likelihoods.BASES["poisson"]


@pytest.fixture
def counts(rng):
    """Poisson counts with the rate 9 after a count from 3 to 6, and otherwise 3. No linear model can follow that."""
    values = [3]
    for _ in range(1500):
        values.append(rng.poisson(rate_after(values[-1])))
    return np.array(values, float)


def rate_after(count):
    return np.where((count >= 3) & (count <= 6), 9.0, 3.0)


def printed(capsys, line):
    capsys.readouterr()
    assert run([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_new_base_fits_updates_forecasts_backtests_and_is_selected(y):
    fit = MeanModel().fit(y[:300]).update(y[300:])
    assert fit.log_evidence == pytest.approx(TWIN.fit(y).log_evidence)
    assert fit.forecast(3).mean == pytest.approx(TWIN.fit(y).forecast(3).mean, abs=0.02)
    assert bx.backtest(MeanModel(), y).log_score == pytest.approx(bx.backtest(TWIN, y).log_score)
    assert "normal mean" in fit.summary()
    found = bx.select(MeanModel(), y, grid=5)
    expected = bx.select(TWIN, y, [0], grid=5)
    assert found.best.thresholds == expected.best.thresholds
    assert found.fit.log_evidence == pytest.approx(expected.fit.log_evidence)


def test_a_new_likelihood_learns_what_its_root_cannot(counts):
    model = bx.BCTForest("poisson")
    tested = bx.backtest(model, counts, -400)
    root = bx.backtest(bx.BCTForest("poisson", depth=0), counts, -400)
    true = stats.poisson.logpmf(counts[-400:], rate_after(counts[-401:-1])).sum()
    assert tested.log_score - root.log_score > 0.8 * (true - root.log_score) > 50
    assert tested.log_density == pytest.approx(stats.poisson.logpmf(counts[-400:], tested.mean))

    fit = model.fit(counts[:-400])
    before = fit.log_evidence
    assert fit.update(counts[-400:]).log_evidence - before == pytest.approx(tested.log_score)
    assert "times usual" in fit.explain()["effect"][0]
    with pytest.raises(bx.InputError, match="cannot be negative"):
        model.fit(counts - 1)


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("wrong", [-2.0, 2.5])
def test_a_new_likelihood_refuses_later_values_that_it_cannot_have(wrong, counts):
    model = bx.BCTForest("poisson")
    fit = model.fit(counts[:400])
    for values in (wrong, [3, wrong], np.append(np.resize(counts, CHUNK), wrong)):
        with pytest.raises(bx.InputError, match="Counts cannot be"):
            fit.update(values)
    with pytest.raises(bx.InputError, match="Counts cannot be"):
        bx.backtest(model, np.append(counts[:400], [wrong, 3]), -20)

    # The refused updates left no trace, and an imputed value need not be a count.
    later = [4, np.nan, 5]
    assert fit.update(later).log_evidence == model.fit(counts[:400]).update(later).log_evidence


def test_compile_warms_up_the_new_base_and_the_new_likelihood():
    with pytest.MonkeyPatch.context() as only_new:
        only_new.setattr(registry, "MODELS", {name: registry.MODELS[name] for name in ("mean", "forest")})
        only_new.setattr(likelihoods, "BASES", {"poisson": PoissonForest})
        assert run(["compile"]) == 0


def test_a_new_likelihood_cannot_take_the_name_of_another(monkeypatch):
    likelihoods.register(PoissonForest)
    monkeypatch.setattr(PoissonForest, "name", "ar")
    with pytest.raises(bx.InputError, match="Another base"):
        likelihoods.register(PoissonForest)
    assert likelihoods.BASES["ar"] is not PoissonForest


def test_a_new_likelihood_has_paths_that_feed_back(counts):
    paths = bx.BCTForest("poisson").fit(counts).forecast(2, paths=4000).samples
    assert_array_equal(paths, paths.round())
    rates = rate_after(paths[:, 0])
    for rate in (3.0, 9.0):
        assert paths[rates == rate, 1].mean() == pytest.approx(rate, abs=1.0)


def test_a_new_likelihood_compiles_no_walking_kernel(counts):
    bx.BCTForest().fit(counts).update(3)
    before = [len(kernel.signatures) for kernel in (kernels.walk_root, kernels.walk_trees)]
    bx.BCTForest("poisson").fit(counts).update(3)
    assert [len(kernel.signatures) for kernel in (kernels.walk_root, kernels.walk_trees)] == before


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        ("--model mean --depth 2", lambda: MeanModel(depth=2, thresholds=4.0)),
        ("--model forest --base poisson", lambda: bx.BCTForest("poisson")),
        ("--model forest --base mean", lambda: bx.BCTForest("mean")),
    ],
)
def test_they_save_load_and_run_from_the_command_line(flags, make, counts, capsys):
    model = make()
    if isinstance(model, MeanModel):
        flags += " --thresholds 4"
    np.savetxt("y.txt", counts)
    fit = model.fit(counts)
    assert printed(capsys, f"fit y.txt {flags} --save a.bctx")["log_evidence"] == pytest.approx(fit.log_evidence)
    loaded = bx.load("a.bctx")
    assert loaded.model == model
    assert loaded.update(5).log_evidence == pytest.approx(fit.update(5).log_evidence)
    assert loaded.forecast(3, paths=100).samples == pytest.approx(fit.forecast(3, paths=100).samples)
    assert run(["forecast", "a.bctx", "--horizon", "3"]) == 0
    assert run(f"backtest y.txt {flags}".split()) == 0


def test_the_command_line_selects_a_new_base(y):
    np.savetxt("y.txt", y)
    assert run(["select", "y.txt", "--model", "mean", "--save", "best.bctx"]) == 0
    assert bx.load("best.bctx").log_evidence == pytest.approx(bx.select(MeanModel(), y).fit.log_evidence)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_a_forest_takes_the_base_of_a_tree_model(rng):
    """The new base is stepped from Python and its built-in twin in a kernel, and both make the same forest."""
    load = rng.normal(size=900)
    y = rng.normal(size=900) + 3 * (np.roll(load, 1) > 0)
    y[500] = np.nan
    own, twin = (bx.BCTForest(base).fit(y, context=load) for base in (MeanModel(), TWIN))
    assert own.log_evidence == pytest.approx(twin.log_evidence)
    assert own.log_evidence > MeanModel().fit(y).log_evidence + 300
    for fit in (own, twin):
        assert fit.forecast(3, context=[1.0, -1.0]).mean[1:] == pytest.approx([3, 0], abs=0.3)
    own.save("a.bctx")
    assert bx.load("a.bctx").model == bx.BCTForest(MeanModel())


def test_a_tree_models_lags_reach_its_base_in_a_forest(y):
    stump = bx.BCTAR(2, 0)
    forest = bx.BCTForest(stump, depth=0).fit(y[:300]).update(y[300:])
    plain = stump.fit(y[:300], hold_back=8).update(y[300:])
    assert forest.log_evidence == pytest.approx(plain.log_evidence)
    assert forest.forecast(4).mean == pytest.approx(plain.forecast(4).mean, abs=0.01)


def test_a_forest_takes_a_tree_model_of_symbols():
    fit = bx.BCTForest(bx.BCT(2)).fit("aab" * 200)
    assert fit.forecast(3, paths=200).mean == pytest.approx([0, 0, 1], abs=0.05)


def test_a_model_that_cannot_be_a_base_is_refused(y):
    with pytest.raises(bx.InputError, match="cannot be the base of a forest"):
        bx.BCTForest(bx.BCTForest()).fit(y)
    with pytest.raises(bx.InputError, match="its own regressors"):
        bx.BCTForest(MeanModel(), regressors=[bx.Lag(1)])
