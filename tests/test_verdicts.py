"""Verdicts and commands at the edges: few forecasts, discrete values, infinite losses and uneven entrants."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bctx_fast as bx
from bctx_fast.evaluation.pages.standing import standing_by_losses
from bctx_fast.evaluation.standings import Losses
from bctx_fast.features.questions import Question
from bctx_fast.results.conditions import conditions_of
from bctx_fast.results.units import Subject
from tests.pages import dated

BASE = bx.baselines
NORMAL_DRAWS = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000))[:, None]


@pytest.mark.parametrize(
    ("n", "misses", "quality", "tone"),
    [
        (200, 22, "about right", "good"),
        (200, 40, "too narrow", "doubtful"),
        (200, 2, "too wide", "doubtful"),
        # Each of these is within chance.
        (10, 1, "unclear", "doubtful"),
        (30, 6, "unclear", "doubtful"),
    ],
)
def test_intervals_pass_only_on_enough_forecasts(n, misses, quality, tone):
    values = 100 + np.sin(np.arange(50 + n))
    values[-misses:] = 105
    run = bx.backtest(lambda history, horizon: 100 + NORMAL_DRAWS, values, 50)
    assert run.summary().headline == (f"The 90% intervals are {quality}.", tone)


def test_right_intervals_of_counts_are_not_too_wide(rng):
    counts = rng.poisson(0.8, 1200).astype(float)
    run = bx.backtest(bx.BCTForest("counts"), counts, 600)
    assert run.scores().loc[1, "coverage_90"] > 0.935
    assert run.summary().headline == ("The 90% intervals are about right.", "good")


def test_no_model_leads_if_every_loss_is_infinite(rng):
    table = pd.DataFrame(rng.random((50, 2)), columns=["a", "b"])
    table.loc[3, "b"] = np.inf
    assert (
        "a has the lowest log loss, and is clearly ahead"
        in standing_by_losses(Losses(table, 0), "log", False).headline.text
    )
    table.loc[3, "a"] = np.inf
    headline = standing_by_losses(Losses(table, 0), "log", False).headline
    assert headline.tone == "doubtful" and "none leads" in headline.text


def test_the_only_model_with_a_loss_does_not_win(rng):
    race = bx.race({"naive": BASE.Naive(), "zero": lambda history, horizon: np.zeros(horizon)}, rng.normal(size=100))
    assert race.summary("crps").headline.text == "Only naive is scored by the CRPS, so nothing is compared."


def test_the_next_forecast_of_a_function_has_the_dates(rng):
    def by_weekday(history, horizon):
        return NORMAL_DRAWS * (1 + history.index[-1].dayofweek)

    returns = dated(rng.normal(size=300))
    (tomorrow,) = bx.backtest(by_weekday, returns, -50).summary().to_dict()["tables"]["next"]
    assert tomorrow["1% value at risk"] == pytest.approx(2.326 * (1 + returns.index[-1].dayofweek), rel=0.02)


def test_a_races_command_has_the_exog_that_its_first_model_does_not_take(rng):
    race = bx.race({"naive": BASE.Naive(), "ar": bx.BCTAR(1, 1)}, rng.normal(size=100), -30, exog=rng.normal(size=100))
    assert race.summary().command == "bx.race(models, y, -30, exog=exog).report(path, 'crps', 0.01)"


def test_one_series_of_a_pooled_backtest_claims_no_inputs_and_no_command(rng):
    panel = pd.DataFrame({name: dated(rng.normal(size=100)) for name in "abc"})
    report = bx.backtest(bx.Pooled(bx.BCTAR(1, 1)), panel, -30)["a"].summary()
    assert report.to_dict()["tables"]["models"][0]["exog"] == "not recorded"
    assert report.command is None


def test_a_flag_is_denied_in_the_right_place():
    question = Question(0, 0.0, 1.0, "last {y} was nonzero", "flag")
    assert conditions_of([question], (0,), Subject("what was sold")) == ["last what was sold was not nonzero"]
