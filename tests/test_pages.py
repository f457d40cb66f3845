"""What reports say: on the page, in the terminal, in JSON and in exported tables."""

import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.evaluation.pages.standing import lead_in_words
from bctx_fast.evaluation.pages.wording import p_cell
from bctx_fast.evaluation.run import Backtest
from tests.pages import Page, dated, prices_of, returns_with_breaches

BASE = bx.baselines
# Its forecast is always the standard normal, so a test can place each breach.
NORMAL = bx.BCTAR(0, 0, intercept=False, prior=bx.KnownVariance(1.0))
RISK = "--transform logreturn --model volatility --calibrate"
TESTS = [
    "Kupiec test",
    "Christoffersen independence test",
    "Christoffersen conditional coverage test",
    "Acerbi-Szekely shortfall test",
    "Basel traffic light",
]


@pytest.fixture
def page_of(tmp_path):
    def write(result, *arguments):
        result.report(tmp_path / "page.html", *arguments)
        return Page(tmp_path / "page.html")

    return write


@pytest.fixture
def shares(bctx):
    """Six shares in shares.csv. E and F start late."""
    table = pd.DataFrame({name: prices_of(bx.simulate("arch_b", 500, seed)) for seed, name in enumerate("ABCDEF")})
    table.iloc[:350, 4:] = np.nan
    table.to_csv("shares.csv")
    return table


def normal_run(breaches, n=1300, **options):
    return bx.backtest(NORMAL, dated(returns_with_breaches(n, breaches)), 300, **options)


@pytest.mark.parametrize(
    ("breaches", "tone", "finding"),
    [
        (range(350, 1300, 100), "good", "passes its tests"),
        (range(1060, 1300, 20), "bad", "fails the Basel traffic light"),
        ([400, 500, 600, 700, *range(1060, 1300, 40)], "doubtful", "is in Basel's yellow zone"),
        ([], "bad", "fails the Kupiec test and the Christoffersen conditional coverage test"),
    ],
)
def test_the_headline_follows_the_worst_test(breaches, tone, finding):
    assert normal_run(breaches).summary().headline == (f"The 1-day 1% value at risk {finding}.", tone)


def test_a_short_backtest_does_not_pass():
    assert normal_run([350], n=400).summary().headline.tone == "doubtful"


def test_a_red_zone_fails_on_the_page_though_every_p_value_passes(bctx, shared):
    prices = pd.read_csv(shared / "markets" / "daily_ftse64.csv.gz", index_col=0)
    prices.loc[:"2008-12-31", "NG.L"].to_csv("cut.csv")
    bctx(f"backtest cut.csv {RISK} --report page.html")
    page = Page("page.html")
    assert (page.tone, page.headline) == ("bad", "The 1-day 1% value at risk fails the Basel traffic light.")
    assert list(page.table("tests_1_step")["result"])[:4] == ["passes"] * 4


def test_each_horizon_has_its_verdict_and_its_chart(page_of):
    returns = returns_with_breaches(1300, range(350, 1300, 100))
    for start in range(400, 1300, 100):
        returns[start : start + 10] = -1.0
    page = page_of(bx.backtest(NORMAL, dated(returns), 300, horizon=10, every=10, paths=400))
    assert page.tone == "bad" and "10-day 1% value at risk fails the Kupiec test" in page.headline
    assert [verdict["text"].partition(" value")[0] for verdict in page.verdicts] == ["1-day", "10-day"]
    for span in ("1-day", "10-day"):
        assert f"The {span} 1% value at risk, with a triangle at each breach" in page.charts()
    breaches = page.table("breaches_10_step")
    assert (breaches["loss"] == "10").sum() == 9
    # The true limit is 7.36, and that of 400 paths has an error of about 0.6.
    assert all(re.fullmatch(r"\d(\.\d)?", limit) for limit in breaches["value at risk"])
    one_day, ten_days = page.table("next")["1% value at risk"]
    assert one_day == "2.3263" and re.fullmatch(r"7\.\d{1,2}", ten_days)


def test_the_terminal_the_json_and_the_page_agree(bctx, shares):
    line = f"backtest shares.csv --column A {RISK} --test-start -300"
    printed = bctx(line).out
    record = bctx(f"{line} --report page.html --json")
    page = Page("page.html")
    assert record["headline"] == {"text": page.headline, "tone": page.tone}
    assert printed.startswith(page.headline) and record["verdicts"] == page.verdicts
    table = page.table("tests_1_step")
    assert list(table.index) == TESTS == [row["test"] for row in record["tables"]["tests_1_step"]]
    for name, row in table.iterrows():
        assert re.search(f"{name} +{row['statistic']} +{row['p-value']} +{row['result']}", printed)
    assert table.loc[TESTS[1], "p-value"] == f"{record['var_test']['independence_p_value']:.3f}"
    assert {"n", "mse", "log_score", "var_test", "traffic_light"} <= record.keys()

    forecast = bx.BCTVolatility().fit(shares["A"], transform="logreturn").forecast(calibrate=True)
    (tomorrow,) = record["tables"]["next"]
    assert tomorrow["1% value at risk"] == pytest.approx(forecast.value_at_risk(0.01)[0])
    assert tomorrow["2.5% expected shortfall"] == pytest.approx(forecast.expected_shortfall(0.025)[0])


def test_breaches_have_their_dates_losses_and_limits(page_of):
    run = normal_run([350, 900])
    page = page_of(run)
    dates = [str(run.index[row - 300].date()) for row in (900, 350)]
    expected = {date: {"loss": "2.4", "value at risk": "2.3263", "excess": "0.073652"} for date in dates}
    assert list(page.table("breaches_1_step").to_dict("index").items()) == list(expected.items())
    shortfall = stats.norm.pdf(stats.norm.ppf(0.025)) / 0.025
    assert page.table("next").loc["1-day"].tolist() == ["2.3263", f"{shortfall:.4f}"]
    assert re.fullmatch(r"[01]\.\d\d", page.table("tests_1_step").loc[TESTS[3], "p-value"])


def test_a_baseline_has_a_next_forecast():
    returns = dated(bx.simulate("arch_b", 400, 0))
    tomorrow = bx.backtest(BASE.EWMA(), returns[:-1], -50).summary().to_dict()["tables"]["next"][0]
    assert tomorrow["1% value at risk"] == pytest.approx(bx.backtest(BASE.EWMA(), returns, -1).value_at_risk()[0])


def test_every_warning_is_on_the_page_and_prices_do_not_pass(bctx, shares, page_of):
    notes = bctx("backtest shares.csv --column E --model volatility --report page.html").err.splitlines()
    page = Page("page.html")
    assert page.alerts("warnings") == [note.removeprefix("bctx: note: ") for note in notes]
    assert "Dropped 350 rows" in notes[0] and "look like prices" in notes[1]
    assert page.tone == "bad" and "look like prices" in page.headline
    with pytest.warns(UserWarning) as caught:
        run = bx.backtest(bx.BCTVolatility(), shares["A"])
    assert page_of(run).alerts("warnings") == [str(warning.message) for warning in caught]


def test_error_and_coverage_are_shown_by_step(page_of, rng):
    walk = pd.Series(100 + rng.normal(size=900).cumsum(), pd.date_range("2024-01-01", periods=900, freq="h"))

    def same_spread(history, horizon):
        return history.iloc[-1] + stats.norm.ppf(np.linspace(0.005, 0.995, 100))[:, None].repeat(horizon, axis=1)

    run = bx.backtest(same_spread, walk, 300, horizon=4, every=2)
    page = page_of(run)
    table = page.table("steps")
    assert table["90% coverage"].astype(float).tolist() == pytest.approx(list(run.scores()["coverage_90"]), abs=6e-4)
    assert table["MAE"].astype(float).tolist() == pytest.approx(list(run.scores()["mae"]), rel=0.01)
    assert list(table["intervals"]) == ["about right", *["too narrow"] * 3]
    assert (page.tone, page.headline) == ("doubtful", "The 90% intervals are too narrow at 3 of the 4 steps.")
    assert [verdict["text"][:13] for verdict in page.verdicts] == ["1 step ahead ", "4 steps ahead"]
    assert {"Mean absolute error, by step", "Coverage of the 90% intervals, by step"} <= page.charts().keys()


def test_a_race_names_each_failure_and_what_it_left_out(bctx, shares):
    models = "--models ar,naive,seasonal-naive:2,gjr"
    # Before the last 125 values, E and F have too few for gjr.
    line = f"race shares.csv --all-columns --transform logreturn {models} --test-start -125 --report page.html --json"
    record = bctx(line, status=1)
    page = Page("page.html")
    assert page.title == "A race of 4 models on 6 series"
    assert list(record["errors"]) == ["gjr on E", "gjr on F"]
    assert page.alerts("failures") == [f"{name} failed: {cause}" for name, cause in record["errors"].items()]
    assert [verdict["text"] for verdict in page.verdicts][-2:] == [
        "As gjr failed on E and F, they are left out for all the models.",
        "Scores and tests use 4 of the 6 series: A, B, C and D.",
    ]
    assert list(page.table("loss_by_series").index) == list("ABCD")
    assert list(page.table("pairs").columns) == ["vs 1", "vs 2", "vs 3", "vs 4"]
    assert {"scores", "loss", "tests", "confidence_set"} <= record.keys()


def test_a_lead_on_three_series_is_not_called_clear(page_of, shares):
    page = page_of(bx.race({"ewma": BASE.EWMA(), "naive": BASE.Naive()}, shares.iloc[:, :3], transform="logreturn"))
    assert page.headline == "ewma ranks first by the CRPS, but naive may be as good."
    assert "p = 0.083" in page.verdicts[0]["text"]
    assert '"clearly ahead" if every one has p < 0.01' in page.body.text
    assert "confidence set holds the truly best model" in page.body.text


@pytest.mark.parametrize(
    ("p_values", "confidence_set", "ending"),
    [
        ({"b": 0.009, "c": 0.0}, ["a"], "and is clearly ahead of the rest."),
        ({"b": 0.049}, ["a"], "and is ahead of b."),
        ({"b": 0.083, "c": 0.0}, ["a"], "but b may be as good."),
        ({"b": 0.001, "c": 0.2, "d": 0.5}, ["a", "b"], "but b, c and d may be as good."),
        ({"b": 0.001}, None, "but there are too few origins to tell whether that is chance."),
    ],
)
def test_one_rule_words_a_lead(p_values, confidence_set, ending):
    assert lead_in_words("a leads", p_values, confidence_set).text == f"a leads, {ending}"


def test_a_p_value_is_not_rounded_across_a_threshold():
    assert list(map(p_cell, [0.04999, 0.05, 0.00996, 0.2769, 0.0004])) == [
        "0.049",
        "0.050",
        "0.009",
        "0.277",
        "< 0.001",
    ]


def test_a_page_has_each_models_settings_and_its_command_makes_it_again(bctx, shares):
    shares.rename(columns={"A": "it's A"}).to_csv("my shares.csv")
    flags = "--transform logreturn --models gjr,forest:volatility --calibrate --context-column B --test-start -60"
    assert run(["race", "my shares.csv", "--column", "it's A", *flags.split(), "--report", "page.html"]) == 0
    page = Page("page.html")
    models = page.table("models")
    assert models.drop(columns="settings").to_numpy().tolist() == [
        ["yes", "-", "none", "none"],
        ["yes", "average", "B", "none"],
    ]
    assert models.loc["gjr", "settings"] == repr(BASE.GARCH(o=1, dist="t"))
    assert "file my shares.csv" in page.body.text

    first = Path("page.html").read_bytes()
    Path("page.html").unlink()
    assert run(shlex.split(page.command)[1:]) == 0
    assert Path("page.html").read_bytes() == first


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_python_call_makes_the_page_again(shares, tmp_path):
    names = {"bx": bx, "model": bx.BCTAR(1, 1), "y": shares["E"], "path": tmp_path / "again.html"}
    names["models"] = {"ar": names["model"], "naive": BASE.Naive()}
    options = {"transform": "log", "horizon": 2, "paths": 200, "seed": 3}
    for result in (
        bx.backtest(names["model"], names["y"], -30, "map", **options),
        bx.race(names["models"], names["y"], -30, **options),
    ):
        result.report(tmp_path / "page.html")
        eval(result.summary().command, names)
        assert names["path"].read_bytes() == (tmp_path / "page.html").read_bytes()


def test_a_model_that_cannot_read_the_series_fails_alone(bctx, shares):
    line = "race shares.csv --column A --transform logreturn --models discrete,ewma,naive --report page.html --json"
    record = bctx(line, status=1)
    page = Page("page.html")
    assert list(record["errors"]) == ["discrete"] and page.alerts("failures")[0].startswith("discrete failed: ")
    assert list(page.table("standing").index) == ["ewma", "naive"]


def test_many_series_have_a_row_each_with_failures_first(bctx):
    breaches = {"calm": range(350, 1300, 100), "red": range(1060, 1300, 20)}
    table = pd.DataFrame({name: dated(returns_with_breaches(1300, rows)) for name, rows in breaches.items()})
    table["short"] = table["calm"].iloc[-20:]
    table.to_csv("many.csv")
    line = "backtest many.csv --all-columns --order 0 --depth 0 --no-intercept --variance 1 --test-start -1000"
    printed = bctx(f"{line} --report page.html --tables tables", status=1).out
    page = Page("page.html")
    assert page.headline == "Of 3 series, 1 fails, 1 passes and 1 could not be backtested."
    assert list(page.table("series")["result"].items()) == [
        ("short", "no backtest"),
        ("red", "fails"),
        ("calm", "passes"),
    ]
    assert page.table("risk_1_step")["Basel zone"].to_dict() == {"red": "red", "calm": "green"}
    assert re.search(r"Kupiec p.*\n.*\nred +fails +12 ", printed)
    assert list(page.table("next").index) == ["red", "calm"]

    sections = {f"#{each.attributes.get('id')}": each for each in page.body.find("section")}
    details = sections[page.body.find("a")[0].attributes["href"]]
    assert details.text.startswith("red") and "red zone" in details.text and details.find("figure")
    assert pd.read_csv("tables/breaches_1_step.csv")["series"].value_counts().to_dict() == {"red": 12, "calm": 10}
    assert bctx(f"{line} --json", status=1)["series"]["red"]["headline"]["tone"] == "bad"


def test_a_model_keeps_its_colour_through_a_page(page_of):
    models = {f"ewma {decay}": BASE.EWMA(decay) for decay in np.linspace(0.88, 0.98, 11).round(2)}
    page = page_of(bx.race(models, dated(bx.simulate("arch_b", 300, 0)), -100))
    pens = set()
    for figure, svg in zip(page.figures, page.charts().values(), strict=True):
        for entry in figure.find("li"):
            style = entry.find("i")[0].attributes["style"]
            assert style.split()[-1].lower() in svg
            pens.add((entry.text, style))
    assert len(page.figures) == 4
    assert len(pens) == len(dict(pens)) == len({style for _, style in pens}) == 11


def test_each_costly_test_is_made_once_and_printing_runs_no_baseline(monkeypatch, tmp_path):
    tested = []
    es_test = Backtest.es_test
    monkeypatch.setattr(Backtest, "es_test", lambda run, alpha: tested.append(run.model) or es_test(run, alpha))
    report = normal_run([350], n=500, calibrate=True).summary()
    assert report.headline.text in repr(report) and json.dumps(report.to_dict(), allow_nan=False)
    assert tested == [NORMAL]
    report.write_page(tmp_path / "page.html")
    report.write_tables(tmp_path / "tables")
    assert len(tested) == len(set(tested)) == 4


def test_exported_tables_keep_names_as_text(y, tmp_path):
    names = ["=1+1", r"[a]_b & 5% \input{x} <$#^~>--"]
    race = bx.race(dict(zip(names, [bx.BCTAR(), BASE.Naive()], strict=True)), y + 10)
    report = race.summary()
    table = pd.read_csv(io.StringIO(report.to_csv("scores")), index_col=0)
    assert list(table.index) == ["'=1+1", names[1]]
    assert list(table["CRPS"]) == pytest.approx(list(race.scores["crps"]), rel=1e-12)
    lines = report.to_latex("scores").splitlines()
    assert lines[0] == r"\begin{tabular}{lrrrrrrr}" and lines[2].endswith(r"90\% coverage \\")
    assert lines[5].startswith(
        r"{[}a]\_b \& 5\% \textbackslash{}input\{x\} \textless{}\$\#\textasciicircum{}\textasciitilde{}"
        r"\textgreater{}-{}- & "
    )
    report.write_tables(tmp_path / "tables")
    files = {file.name for file in (tmp_path / "tables").iterdir()}
    assert files == {f"{name}.{kind}" for name in report.tables for kind in ("csv", "tex")}
    with pytest.raises(bx.InputError, match="standing"):
        report.to_latex("absent")


def test_the_command_line_writes_latex_and_spares_its_input(bctx, shares):
    bctx("race shares.csv --column A --models naive,ar --output scores.tex")
    assert r"log\_score" in Path("scores.tex").read_text()
    assert "holds an input" in bctx("backtest shares.csv --column A --tables .", status=2).err
    assert "needs a folder" in bctx("backtest shares.csv --column A --tables scores.tex", status=2).err


@pytest.mark.parametrize("dates", [True, False])
def test_a_verdict_says_if_the_latest_values_are_not_tested(dates):
    returns = dated(returns_with_breaches(700, range(692, 700)))
    y = returns if dates else returns.to_numpy()
    end = returns.index[690].date() if dates else 690
    one_step, ten_steps = bx.backtest(NORMAL, y, 300, horizon=10, paths=100).summary().verdicts
    assert one_step.text.endswith(f"Values after {end} are not tested.")
    assert "not tested" not in ten_steps.text
    assert "not tested" not in bx.backtest(NORMAL, y, 300).summary().verdicts[0].text


@pytest.mark.parametrize("wrong", [0.0, -37.0])
def test_prices_with_one_wrong_entry_are_still_prices(wrong):
    prices = prices_of(bx.simulate("arch_b", 500, 0))
    prices.iloc[400] = wrong
    with pytest.warns(UserWarning):
        run = bx.backtest(bx.BCTVolatility(), prices)
        race = bx.race({"ours": bx.BCTVolatility(), "ewma": BASE.EWMA()}, prices)
    for headline in (run.summary().headline, race.summary().headline):
        assert headline.tone == "bad" and "look like prices" in headline.text


def test_a_race_on_many_series_names_each_value_at_risk_that_fails():
    breaches = {"calm": range(350, 1300, 100), "red": range(1060, 1300, 20)}
    table = pd.DataFrame({name: dated(returns_with_breaches(1300, rows)) for name, rows in breaches.items()})
    report = bx.race({"normal": NORMAL, "ewma": BASE.EWMA()}, table, 300).summary()
    assert ("The 1-day 1% value at risk of normal fails on red.", "bad") in report.verdicts
    assert report.to_dict()["tables"]["risk_1_step"][0] == {"model": "normal", "passes": 1, "doubtful": 0, "fails": 1}


def test_each_next_forecast_has_its_date():
    table = pd.DataFrame({name: dated(returns_with_breaches(400, [350])) for name in ("live", "stopped")})
    table.iloc[-3:, 1] = np.nan
    after = bx.backtest(NORMAL, table, 300).summary().tables["next"]["after"]
    assert after.to_dict() == {"live": table.index[-1], "stopped": table.index[-4]}


def test_a_confidence_given_as_alpha_is_warned_of_in_the_report():
    returns = dated(returns_with_breaches(400, [350]))
    results = [
        bx.backtest(NORMAL, returns, 300),
        bx.backtest(NORMAL, pd.DataFrame({"a": returns, "b": returns}), 300),
        bx.race({"normal": NORMAL, "ewma": BASE.EWMA()}, returns, 300),
    ]
    for result in results:
        with pytest.warns(UserWarning, match="looks at gains"):
            report = result.summary(alpha=0.99)
        assert sum("looks at gains" in warning for warning in report.warnings) == 1
