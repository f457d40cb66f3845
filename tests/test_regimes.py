"""Spells, transitions, durations and the entropy rate."""

import itertools
import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bctx_fast as bx
from bctx_fast import cli
from bctx_fast.results import processes, variance_draws

NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)


def switching(n, seed=0):
    """Noise whose deviation is 2 after a negative value, and otherwise 0.5."""
    noise = np.random.default_rng(seed).normal(size=n)
    return noise * np.where(np.roll(noise, 1) < 0, 2.0, 0.5)


def dated(values):
    return pd.Series(values, pd.date_range("2020-01-01", periods=len(values), tz="Europe/London"), name="y")


def chain(probabilities, n, seed=0):
    """Symbols 0 and 1. `probabilities` has the chance of a 1 after each context, latest symbol first."""
    symbols = "000"
    for uniform in np.random.default_rng(seed).random(n):
        latest_first = symbols[:-4:-1]
        chance = next(p for context, p in probabilities.items() if latest_first.startswith(context))
        symbols += str(int(uniform < chance))
    return np.array(list(map(int, symbols)))


def plain_rate(leaves, probabilities, m):
    """By powers of the transition matrix over all contexts of the full depth."""
    contexts = list(itertools.product(range(m), repeat=max(map(len, leaves))))
    rows = [probabilities[[context[: len(leaf)] == leaf for leaf in leaves].index(True)] for context in contexts]
    matrix = np.zeros((len(contexts), len(contexts)))
    for origin, context in enumerate(contexts):
        for symbol in range(m):
            matrix[origin, contexts.index((symbol, *context)[: len(context)])] += rows[origin][symbol]
    return np.linalg.matrix_power(matrix, 4096)[0] @ stats.entropy(rows, axis=1)


def test_a_short_chain_by_hand():
    y = np.array([0, 0, 0, 0, 1, 1, 1, 1] * 6 + [0, 0], float)
    y[10] = np.nan
    fit = bx.BCT(1).fit(y)
    spells = fit.spells()
    assert spells.head(4).to_numpy().tolist() == [
        ["0", 1, 4, 4, True],
        ["1", 5, 8, 4, False],
        ["0", 9, 9, 1, True],
        [fit.state_sequence()[10], 11, 12, 2, True],
    ]
    assert spells.iloc[-1].tolist() == ["0", 49, 49, 1, True]
    # The two steps to and from the missing value are not counted.
    assert fit.transitions().to_numpy() == pytest.approx(np.array([[16 / 22, 6 / 22], [6 / 24, 18 / 24]]))
    assert fit.durations().loc["0"].tolist() == [0.5, 8, 3, 4]


MODELS = {
    "ar": bx.BCTAR(1, 3, thresholds=0.0),
    "auto": bx.AutoBCTAR(),
    "arch": bx.BCTARCH(1, 2),
    "volatility": bx.BCTVolatility(),
    "forest": bx.BCTForest("volatility"),
    "forest of trees": bx.BCTForest(bx.BCTAR(1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_spells_are_the_runs_of_the_state_sequence(name, tmp_path):
    prices = dated(100 * np.exp(0.01 * switching(900).cumsum()))
    MODELS[name].fit(prices[:800], transform="logreturn").update(prices[800:]).save(tmp_path / "fit")
    fit = bx.load(tmp_path / "fit")
    states = fit.state_sequence()
    spells = fit.spells()
    assert states.nunique() > 1
    assert spells["state"].repeat(spells["length"]).tolist() == states.tolist()
    assert spells["start"].tolist() == states.index[states != states.shift()].tolist()
    assert spells["end"].tolist() == states.index[states != states.shift(-1)].tolist()
    assert np.flatnonzero(spells["censored"]).tolist() == [0, len(spells) - 1]
    expected = pd.crosstab(states.to_numpy()[:-1], states.to_numpy()[1:], normalize="index")
    assert fit.transitions().loc[expected.index, expected.columns].to_numpy() == pytest.approx(expected.to_numpy())
    assert fit.durations()["share"].to_dict() == pytest.approx(states.value_counts(normalize=True).to_dict())
    assert set(fit.durations(depth=1).index) == {state[:1] for state in states}


@pytest.mark.parametrize("transform", [None, "diff"])
def test_positions_count_the_users_rows(transform):
    y = np.append([np.nan, np.nan], switching(300))
    model = bx.BCTAR(1, 2, thresholds=0.0)
    by_label = model.fit(pd.Series(y), transform=transform).spells()
    pd.testing.assert_frame_equal(model.fit(y, transform=transform).spells(), by_label)


def test_absent_dates_end_a_spell():
    y = dated(np.random.default_rng(0).normal(size=200))
    spells = bx.BCTAR(1, 0).fit(y.drop(y.index[100:110])).spells()
    assert spells["end"].tolist() == [y.index[99], y.index[-1]]
    assert spells["length"].tolist() == [99, 90]


def test_a_state_that_is_never_left_is_warned_of():
    fit = bx.BCT(1).fit([0, 1] * 30 + [2, 0])
    with pytest.warns(UserWarning, match="follows one in 2"):
        assert fit.transitions().loc["2"].isna().all()


@pytest.mark.parametrize("model", [bx.BCTAR(1, 2, thresholds=0.0), bx.BCTForest("volatility"), bx.BCTForest()])
def test_a_series_of_a_pooled_fit(model):
    panel = pd.DataFrame(
        {name: dated(size * switching(900, size)) for name, size in zip("abc", (1, 2, 50), strict=True)}
    )
    # A weekend effect that depends on the last value, which no linear model has.
    panel += 2 * panel.shift(fill_value=0).mul(panel.index.weekday > 4, axis=0)
    panel.iloc[500:505, 2] = np.nan
    fit = bx.Pooled(model).fit(panel[:850]).update(panel[850:])
    sequences = pd.concat([fit.state_sequence(name) for name in fit.names])
    counts = fit.params()["count"]
    assert len(counts) > 1
    assert sequences.value_counts().to_dict() == counts[counts > 0].to_dict()
    assert fit.spells("c")["censored"].sum() == 4
    assert fit.transitions("a").sum(axis=1).to_numpy() == pytest.approx(1)
    with pytest.raises(bx.InputError, match="names"):
        fit.durations("d")


@pytest.mark.parametrize("most_solved", [400, 0])
def test_the_rate_of_a_given_chain(most_solved, monkeypatch):
    monkeypatch.setattr(processes, "_MOST_SOLVED_STATES", most_solved)
    # After the symbol 2, the state "1" does not say which of "210", "211" and "212" comes next.
    leaves = [(0,), (1,), (2, 0), (2, 1, 0), (2, 1, 1), (2, 1, 2), (2, 2)]
    rng = np.random.default_rng(0)
    probabilities = rng.dirichlet(np.ones(3), len(leaves))
    rate = processes.Chain(None, 3, 400_000).entropy_rate(leaves, probabilities, rng)
    assert rate == pytest.approx(plain_rate(leaves, probabilities, 3), abs=1e-9 if most_solved else 2e-3)


def assert_covers(draws, truth, width):
    assert abs(draws.mean() - truth) < 3 * draws.std() < width


def test_the_posterior_of_a_chains_rate():
    chances = {"0": 0.1, "10": 0.5, "11": 0.8}
    truth = plain_rate([(0,), (1, 0), (1, 1)], np.array([[1 - p, p] for p in chances.values()]), 2)
    fit = bx.BCT(5).fit(chain(chances, 20_000))
    draws = fit.entropy_rate(200)
    assert draws.shape == (200,)
    assert_covers(draws, truth, 0.02)
    assert fit.entropy_rate(200).tolist() == draws.tolist() != fit.entropy_rate(200, seed=1).tolist()


@pytest.mark.parametrize(("level", "unit"), [(0, 1), (1e9, 1e4), (0, 1e-8)])
def test_the_rate_of_an_autoregression(level, unit):
    from scipy.signal import lfilter

    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=5000))
    assert_covers(bx.BCTAR(2, 3).fit(level + unit * y).entropy_rate(100), NORMAL_ENTROPY + math.log(unit), 0.04)


def test_states_count_by_their_stationary_probabilities():
    """After a negative value, y is N(2, 2^2), and otherwise N(0.5, 0.5^2). Either is negative with chance Phi(-1)."""
    y = [0.0]
    for error in np.random.default_rng(0).normal(size=6000):
        y.append((1 + error) * (2.0 if y[-1] < 0 else 0.5))
    negative = stats.norm.cdf(-1)
    truth = NORMAL_ENTROPY + negative * math.log(2) + (1 - negative) * math.log(0.5)
    assert_covers(bx.BCTAR(1, 3, thresholds=0.0).fit(y).entropy_rate(100), truth, 0.06)


def test_the_rate_of_an_arch_process():
    y = [0.0]
    deviations = []
    for error in np.random.default_rng(0).normal(size=200_000):
        deviations.append(math.sqrt(1e-4 + 0.5 * y[-1] ** 2))
        y.append(deviations[-1] * error)
    truth = NORMAL_ENTROPY + np.log(deviations).mean()
    assert_covers(bx.BCTARCH(1, 2).fit(y[:6000]).entropy_rate(100), truth, 0.07)


def test_the_rate_of_a_volatility_model_with_heavy_tails():
    y = 0.01 * np.random.default_rng(0).standard_t(5, 6000)
    assert bx.BCTVolatility().fit(y).entropy_rate(30).mean() == pytest.approx(
        stats.t(5, scale=0.01).entropy(), abs=0.04
    )


def test_variance_draws_are_a_truncated_normal():
    mode = np.array([0.1, 0.2])
    factor = np.array([[0.3, 0.0], [-0.3, 0.1]])
    rng = np.random.default_rng(0)
    by_rejection = mode + rng.normal(size=(100_000, 2)) @ factor.T
    by_rejection = by_rejection[(by_rejection > 0).all(axis=1) & (by_rejection[:, 1] < 0.4)]
    draws = np.tile(mode, (3000, 1))
    for draw in draws:
        variance_draws._sweep(draw, np.zeros(2), factor, np.array([np.inf, 0.4]), rng.random((30, 2, 2)))
    assert draws.mean(axis=0) == pytest.approx(by_rejection.mean(axis=0), abs=0.008)
    assert np.cov(draws.T) == pytest.approx(np.cov(by_rejection.T), abs=0.001)


def test_refusals():
    y = switching(400)
    explosive = 1.02 ** np.arange(400) + y
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        refusals = {
            "forest's are questions": bx.BCTForest().fit(y).entropy_rate,
            "exog or context": bx.BCTAR().fit(y, context=np.roll(y, 3)).entropy_rate,
            "without ma": bx.BCTAR(ma=1).fit(y).entropy_rate,
            "explosive": bx.BCTAR(1, 1, beta=1e-200).fit(explosive).entropy_rate,
            "samples": lambda: bx.BCTAR().fit(y).entropy_rate(0),
            "keep_data": bx.BCTAR().fit(y, keep_data=False).spells,
            "depth": lambda: bx.BCTAR().fit(y).durations(depth=-1),
        }
    for words, call in refusals.items():
        with pytest.raises(bx.InputError, match=words):
            call()


def test_the_command(tmp_path, capsys):
    frame = pd.DataFrame({"a": dated(switching(300)), "b": dated(switching(300, 1))}).tz_localize(None)
    frame.rename_axis("date").to_csv(tmp_path / "y.csv")
    command = ["fit", str(tmp_path / "y.csv"), "--model", "ar", "--order", "1", "--depth", "2", "--thresholds", "0"]
    command += ["--spells", "--transitions", "--durations", "--entropy-rate", "--samples", "20"]
    fit = bx.BCTAR(1, 2, thresholds=0.0).fit(frame["a"])

    assert cli.run([*command, "--column", "a", "--json", "--output", str(tmp_path / "spells.csv")]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [spell["start"] for spell in record["spells"]] == fit.spells()["start"].astype(str).tolist()
    assert record["transitions"]["0"]["1"] == fit.transitions().loc["0", "1"]
    assert record["durations"]["1"]["longest"] == fit.durations().loc["1", "longest"]
    assert record["entropy_rate"]["mean"] == pytest.approx(fit.entropy_rate(20).mean())
    assert pd.read_csv(tmp_path / "spells.csv")["length"].tolist() == fit.spells()["length"].tolist()

    for flags in (["--column", "a"], ["--all-columns"], ["--all-columns", "--pooled"]):
        assert cli.run([*command, *flags, "--output", str(tmp_path / "spells.csv")]) == 0
        text = capsys.readouterr().out
        assert all(title in text for title in ("Spells", "Transitions", "Durations", "nats a value"))
    assert set(pd.read_csv(tmp_path / "spells.csv")["unique_id"]) == {"a", "b"}
