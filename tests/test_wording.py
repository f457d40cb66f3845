"""What a reader is shown: conditions and their units, digits, and labels that fit their pictures."""

import itertools
import json
import math
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import bctx_fast as bx
from bctx_fast import cli
from bctx_fast.features import forms
from bctx_fast.features.questions import Question
from bctx_fast.report.digits import within_error
from bctx_fast.report.words import condition_lines, counted, listed
from bctx_fast.results.conditions import conditions_of
from bctx_fast.results.units import Subject

LONG_NAME = "Royal Consolidated Intercontinental Holdings plc, ordinary shares of $0.25 each, adjusted closing price"
RETURNS = Subject("close", "logreturn")
PANEL = Subject(None, "logreturn", is_standardised=True)


def asked(signal, form, *thresholds):
    return [Question(0, threshold, 0.0, signal, form) for threshold in thresholds]


@pytest.mark.parametrize(
    ("questions", "answers", "subject", "expected"),
    [
        (asked("last {y}", forms.MOVE, -0.02, 0.01, -0.005), (1, 0, 1), RETURNS, "last log return is -0.5% to +1%"),
        (
            asked("last {y}", "level", math.log(120)),
            (1,),
            Subject("volume", "log"),
            "last log volume is above log(120)",
        ),
        (asked("last {y}", "level", 67650.2, 67650.4), (1, 0), Subject("close"), "last close is 67,650.2 to 67,650.4"),
        (asked("last return", forms.MOVE, -2), (0,), PANEL, "last return is at most -2 typical moves"),
        (asked("last return", forms.MOVE, -2), (0,), PANEL._replace(scale=0.01), "last return is at most -2%"),
        (asked("ratio", forms.Logged(forms.RATIO, 0.1).form(), math.log(1.6)), (1,), RETURNS, "ratio is above 1.5x"),
        (asked("ratio", "log", math.log(1.5)), (1,), RETURNS, "ratio is above 1.5"),
        (asked("chance", forms.LOG_ODDS, math.log(3)), (1,), RETURNS, "chance is above 75%"),
        (asked("weekday", "weekday", 0, 3), (1, 0), RETURNS, "on Tuesday to Thursday"),
        (asked("weekday", "weekday", 0), (1,), RETURNS, "not on Monday"),
        (asked("month", "month", 11), (1,), RETURNS, "in December"),
        (asked("hour", "hour", 8, 15), (1, 0), RETURNS, "from 09:00 but before 16:00"),
        (asked("last change", forms.SIGN, -1), (0,), RETURNS, "last change is negative"),
        (asked("it was 0", "flag", 0) + asked("it was 1", "flag", 0), (0, 1), RETURNS, "it was 1"),
    ],
)
def test_conditions(questions, answers, subject, expected):
    assert conditions_of(questions, answers, subject) == [expected]


def test_plurals_and_lists():
    assert [counted(n, "breach", "breaches") for n in (0, 1, 1200)] == ["0 breaches", "1 breach", "1,200 breaches"]
    assert [listed("abc"[:n]) for n in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert condition_lines(list("abcd"), 80) == ["a, and b, and c", "and d"]


@pytest.fixture(scope="module")
def prices():
    """Hourly prices. Volatility trebles after a fall of 1%, and doubles in the evening and at the weekend."""
    hours = pd.date_range("2024-01-01", periods=5000, freq="h")
    scales = 0.004 * np.where(hours.hour > 15, 2, 1) * np.where(hours.weekday > 4, 2, 1)
    returns = [0.0]
    for move in scales * np.random.default_rng(0).normal(size=len(hours)):
        returns.append(move * (3 if returns[-1] < -0.01 else 1))
    return pd.Series(100 * np.exp(np.cumsum(returns[1:])), hours, name=LONG_NAME)


@pytest.fixture(scope="module")
def forest(prices):
    return bx.BCTForest("volatility").fit(prices, transform="logreturn")


def test_thresholds_are_on_the_scale_of_their_names(prices):
    """Each question's threshold splits the values as its signal does when that is worked out from its name."""
    returns = np.log(prices).diff()
    signals = {
        "last log return": (bx.Lag(1), returns.shift()),
        "EWMA of absolute log return (half-life 1 row)": (bx.Size(1), returns.abs().ewm(halflife=1).mean().shift()),
    }
    for name, (signal, values) in signals.items():
        fit = bx.BCTForest("volatility", signals=[signal], regressors=[]).fit(prices, transform="logreturn")
        question = fit.questions().iloc[0]
        assert question["signal"] == name
        assert float(re.fullmatch(r".* is above (.*)%", question["question"])[1]) == pytest.approx(
            100 * question["threshold"], rel=0.01
        )
        said_yes = fit.state_sequence().str[0] == "1"
        assert (said_yes == (values[said_yes.index] > question["threshold"])).mean() > 0.99


def test_no_line_has_more_than_three_conditions(forest):
    explanation = forest.explain()
    assert explanation["conditions"].map(len).max() > 3
    lines = [*explanation["meaning"], *repr(explanation).splitlines(), *forest.summary().splitlines()]
    assert max(line.count(", and ") for line in lines) == 2
    assert all(condition in repr(explanation) for condition in explanation["conditions"][0])


def test_the_series_is_named_everywhere(prices):
    fit = bx.BCTForest().fit(prices.rename("close")[:1500], transform="log")
    texts = [fit.summary(), fit.params().to_csv(), fit.sample_params(1)[0].params.to_csv(), fit.questions().to_csv()]
    assert "log close" in texts[1]
    assert not any("{y}" in text for text in texts)


def test_a_pooled_series_is_explained_in_its_own_units(prices):
    panel = pd.DataFrame({"calm": prices, "wild": prices[::-1].to_numpy() ** 3})
    fit = bx.Pooled(bx.BCTForest("volatility", signals=[bx.Lag(1)])).fit(panel, transform="logreturn")
    assert fit.questions()["question"].str.endswith("typical moves").all()
    assert "%" in "".join(fit.explain("wild")["meaning"])
    assert "typical" not in repr(fit.explain("wild"))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.004, "1.235"),
        (98765.4, 200, "98,800"),
        (-0.001, 0.03, "0.00"),
        (1.2345e-12, 3e-14, "1.23e-12"),
        (1.234567, 0, "1.2346"),
        (1.234567, 1e-17, "1.2346"),
        (3.3, math.inf, "3"),
    ],
)
def test_digits(value, error, text):
    assert within_error(value, error) == text


def test_forecasts_print_the_digits_that_their_error_allows(prices, tmp_path, capsys):
    prices.rename("close")[:600].rename_axis("time").to_csv(tmp_path / "y.csv")
    forecast = bx.BCTAR(1, 2).fit(prices[:600]).forecast(3, paths=400)
    means = list(map(within_error, forecast.mean, forecast.standard_error()))
    assert repr(forecast) == f"Forecast(horizon=3, mean=[{' '.join(means)}])"
    upper = within_error(forecast.quantile(0.975)[-1], forecast.standard_error("quantile", 0.975)[-1])
    assert len(upper) < len(means[0])
    assert forecast.summary().split()[-1] == upper
    assert upper in forecast._repr_html_()

    command = ["forecast", str(tmp_path / "y.csv"), "--model", "ar", "--order", "1", "--depth", "2"]
    command += ["--horizon", "3", "--paths", "400"]
    assert cli.run(command) == 0
    assert capsys.readouterr().out.split()[-1] == upper
    assert cli.run([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["upper"] == pytest.approx(forecast.quantile(0.975), rel=1e-9)


def test_a_forecast_with_too_few_paths_for_an_error_still_prints(prices):
    for fit in (bx.BCTAR(1, 2).fit(prices[:300], transform="log"), bx.BCT(2).fit(list("aab") * 30)):
        for horizon, paths in itertools.product((1, 12), (1, 100)):
            forecast = fit.forecast(horizon, paths=paths).levels()
            assert f"horizon={horizon}" in repr(forecast)
            assert len(forecast.summary().splitlines()) > horizon


def visible_texts(figure):
    """All that is drawn. An axis also holds labels for ticks beyond its limits, and for all if it is off."""
    figure.draw_without_rendering()
    hidden = set()
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            drawn = [tick for tick in axis.get_major_ticks() if ax.axison and low <= tick.get_loc() <= high]
            hidden |= {tick.label1 for tick in [*axis.majorTicks, *axis.minorTicks] if tick not in drawn}
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text() and text not in hidden]


def assert_legible(ax):
    """No text leaves the figure, or overlaps another. Slanted labels have boxes that overlap where they do not."""
    figure = ax.figure
    boxes = [(text, text.get_window_extent().padded(-0.5)) for text in visible_texts(figure)]
    for text, box in boxes:
        assert figure.bbox.contains(box.x0, box.y0) and figure.bbox.contains(box.x1, box.y1), text
    upright = [(text, box) for text, box in boxes if text.get_rotation() % 90 == 0]
    for (one, box), (other, other_box) in itertools.combinations(upright, 2):
        assert not box.overlaps(other_box), (one, other)
    assert ax.bbox.width > 0.3 * figure.bbox.width / len(figure.axes)
    plt.close(figure)


@pytest.mark.parametrize("kind", ["tree", "states", "spells", "volatility", "diagnostics", "importance"])
def test_a_forests_pictures_are_legible(forest, kind):
    assert_legible(forest.plot(kind))


@pytest.mark.parametrize("kind", ["tree", "states", "spells"])
def test_three_symbols_with_long_names_are_legible(prices, kind):
    labels = np.array([f"{word} by more than the bid-ask spread" for word in ("fell", "stayed", "rose")])
    rng = np.random.default_rng(0)
    symbols = [0, 1, 2]
    for _ in range(3000):
        symbols.append((symbols[-1] + symbols[-3]) % 3 if rng.random() < 0.8 else rng.integers(3))
    assert_legible(bx.BCT(3).fit(pd.Series(labels[symbols], name=LONG_NAME)).plot(kind))
    assert_legible(bx.BCTAR(8, 3, thresholds=(0.5, 1.5)).fit(symbols + 0.1 * rng.normal(size=len(symbols))).plot(kind))


def test_a_forests_deepest_states_are_legible(forest):
    assert_legible(forest.plot("states", depth=8))


def test_other_pictures_are_legible(prices):
    fit = bx.AutoBCTAR().fit(prices[:400], transform="log")
    assert_legible(fit.plot("components"))
    assert_legible(fit.forecast(24, paths=200).plot())
    assert_legible(bx.BCTAR(1, 0).fit(prices[:400]).plot("tree"))
    assert_legible(bx.select(bx.BCTAR(), prices[:400].diff().dropna()).plot())


@pytest.mark.parametrize("kind", ["ranks", "pairs", "both"])
def test_a_comparison_of_eleven_models_is_legible(kind):
    from bctx_fast.report.choice_plots import plot_comparison

    losses = np.random.default_rng(0).normal(size=(30, 11)) + np.arange(11) / 4
    comparison = bx.compare(pd.DataFrame(losses, columns=[f"{LONG_NAME} {number}" for number in range(11)]), False)
    assert_legible(plot_comparison(comparison, kind, None))


def test_spells_are_shaded_where_they_lie():
    fit = bx.BCT(1).fit(pd.Series(([0] * 10 + [1] * 10) * 5))
    ax = fit.plot("spells")
    bands = sorted(tuple(path.get_extents().intervalx) for own in ax.collections for path in own.get_paths())
    spells = fit.spells()
    assert bands == list(zip((spells["start"] - 0.5).clip(1), (spells["end"] + 0.5).clip(upper=99), strict=True))
    plt.close(ax.figure)
