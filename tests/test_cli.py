import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.cli import run


@pytest.fixture
def bctx(capsys, tmp_path, monkeypatch):
    """Runs a command, checks its exit status, and returns its JSON or else what it printed."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more, status=0):
        code, printed = run([*line.split(), *map(str, more)]), capsys.readouterr()
        assert code == status, printed.err
        return json.loads(printed.out) if "--json" in line and status < 2 else printed

    return call


@pytest.fixture
def prices(dated, tmp_path):
    frame = pd.DataFrame({"Open": 1.0, "Close": (100 * np.exp(dated.cumsum() / 50)).round(4)}).rename_axis("Date")
    frame.to_csv(tmp_path / "prices.csv")
    return frame


def test_fit_gives_the_reference_evidence(bctx, shared):
    found = bctx(
        "fit --order 2 --thresholds 0 --no-intercept --tau 0.1 --lam 0.1 --json",
        shared / "replication/table1/data/sim1.txt",
    )
    assert (found["nobs"], found["states"]) == (590, ["00", "01", "1"])
    assert (found["log_evidence"], found["posterior"]) == pytest.approx((-211.7375902995182, 0.994962))


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--thresholds -0.002,0.002 --depth 3", bx.BCTAR(2, 3, [-0.002, 0.002])),
        ("--model arch --dist t", bx.BCTARCH(dist="t")),
        ("--model volatility", bx.BCTVolatility()),
        ("--model auto", bx.AutoBCTAR()),
    ],
)
def test_commands_agree_with_the_library(bctx, prices, flags, model):
    returns, common = (
        np.log(prices["Close"]).diff(),
        f"prices.csv --column Close --transform logreturn {flags}",
    )
    assert bctx(f"fit {common} --json")["log_evidence"] == pytest.approx(model.fit(returns).log_evidence)
    assert bctx(f"forecast {common} --horizon 3 --json")["mean"] == pytest.approx(model.fit(returns).forecast(3).mean)
    scored = bctx(f"backtest {common} --test-start 2021-07-01 --refit-every 5 --json")
    assert scored["log_score"] == pytest.approx(bx.backtest(model, returns, "2021-07-01", refit_every=5).log_score)


@pytest.mark.parametrize(
    ("command", "word"),
    [("fit", "meaning"), ("forecast", "2021-07-14"), ("backtest", "squared error"), ("select", "85 candidates")],
)
def test_tables_pictures_and_csv(bctx, prices, tmp_path, command, word):
    assert word in bctx(f"{command} prices.csv --column 3 --transform diff --plot a.png --output a.csv").out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv("a.csv")) >= 1


def test_standard_input_and_symbols(bctx, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("0\n0\n1\n" * 40))
    assert bctx("forecast - --model discrete --horizon 3 --json")["mode"] == [0, 0, 1]


def test_select_takes_grids_and_orders(bctx, prices):
    found = bctx(
        "select prices.csv --column Close --transform diff --orders 1-2,4 --grid -1:1:5 --n-thresholds 1-2 --json"
    )
    assert len(found["table"]) == 3 * 15
    assert (
        found["best"]["log_evidence"]
        == bx.select(bx.BCTAR(), prices["Close"].diff(), [1, 2, 4], np.linspace(-1, 1, 5), [1, 2]).table[
            "log_evidence"
        ][0]
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit nowhere.csv", "Cannot read"),
        ("fit prices.csv", "--column"),
        ("fit prices.csv --column Open", "constant"),
        ("fit prices.csv --column Close --order two", "--order"),
        ("fit prices.csv --column Close --thresholds 1,0", "unsorted"),
        ("fit prices.csv --column Close --model arch --tau 1 --lam 1", "no prior"),
        ("fit prices.csv --column Close --transform sqrt", "--transform"),
        ("fit prices.csv --column Close --plot a.bmp", ".png"),
        ("fit prices.csv --column Close --save prices.csv", "is an input"),
        ("forecast prices.csv --append prices.csv", "saved fit"),
        ("backtest prices.csv --column Close --test-start 999", "no test values"),
        ("compare prices.csv", "--higher-is-better"),
        ("reproduce .", "Replication_BCTX"),
        ("fit", "file"),
        ("frobnicate", "No such command"),
    ],
)
def test_bad_input_is_one_line_and_status_2(bctx, prices, line, cause):
    printed = bctx(line, status=2)
    assert printed.out == ""
    assert cause.lower() in printed.err.lower() and printed.err.count("\n") == 1


def test_a_run_that_loses_a_series_exits_1_and_names_stay_text(bctx, prices):
    prices.rename(columns={"Close": "=1+1"}).to_csv("wide.csv")
    found = bctx("fit wide.csv --all-columns --json", status=1)
    assert (list(found["series"]), list(found["errors"])) == (["=1+1"], ["Open"])
    for command in ("fit", "forecast", "backtest", "select"):
        assert "Open failed" in bctx(f"{command} wide.csv --all-columns --output out.csv", status=1).err
        assert set(pd.read_csv("out.csv")["unique_id"]) == {"'=1+1"}


@pytest.mark.parametrize("transform", ["diff", "log", "logreturn", "return"])
@pytest.mark.parametrize("with_dates", [True, False])
def test_the_daily_job_counts_nothing_twice(bctx, prices, transform, with_dates):
    def write(name, rows):
        prices[rows].to_csv(name, index=with_dates, date_format="%d/%m/%Y")
        return name

    bctx(f"fit {write('old.csv', slice(370))} --column Close --transform {transform} --save fit.bctx")
    first, whole = bx.load("fit.bctx"), bx.read_series("prices.csv", "Close", transform=transform)
    # A file that has grown, one row whose date could be read either way, and one that has only new rows.
    for rows in (slice(391), slice(391, 392), slice(392, None)):
        once, twice = (bctx(f"forecast fit.bctx --append {write('new.csv', rows)} --json") for _ in range(2))
        assert once["stale"] is False
        assert twice == once | {"stale": True}
    expected = first.update(whole.to_numpy()[-30:])
    assert (once["nobs"], once["log_evidence"]) == pytest.approx((expected.nobs, expected.log_evidence))
    assert bctx("forecast fit.bctx --append old.csv --json") == twice


def test_a_revised_file_is_refused_and_the_saved_fit_stays(bctx, prices, tmp_path):
    prices[:390].to_csv("old.csv")
    bctx("fit old.csv --column Close --transform logreturn --save fit.bctx")
    before = (tmp_path / "fit.bctx").read_bytes()
    for row in (385, 389):
        prices.assign(Close=prices["Close"] + (np.arange(400) == row))[380:].to_csv("new.csv")
        assert "revised" in bctx("forecast fit.bctx --append new.csv", status=2).err
    assert (tmp_path / "fit.bctx").read_bytes() == before


def test_many_fits_in_a_long_file_append_together(bctx, prices):
    long = (
        pd.concat({"007": prices["Close"], "b": 1 / prices["Close"]}, names=["unique_id", "ds"])
        .rename("y")
        .reset_index()
    )
    long[long["ds"] < "2021-07-01"].to_csv("old.csv", index=False)
    long[long["ds"] >= "2021-07-01"].to_csv("new.csv", index=False)
    bctx("fit old.csv --all-columns --transform return --save many.bctx")
    for _ in range(2):
        found = bctx("forecast many.bctx --append new.csv --json")["series"]
        assert {name: each["nobs"] for name, each in found.items()} == {"007": 389, "b": 389}


def test_compare_ranks_scores_and_tests_backtests(bctx, prices, shared):
    found = bctx("compare --higher-is-better --plot ranks.svg --json", shared / "replication/table3_published.csv")
    assert round(found["ranks"]["BCT-ARCH"], 2) == 1.67
    runs = []
    for depth in (0, 5):
        bctx(f"backtest prices.csv --column Close --transform diff --depth {depth} --output {depth}.csv")
        runs.append(bx.backtest(bx.BCTAR(depth=depth), prices["Close"].diff()))
    assert bctx("compare 0.csv 5.csv --json")["p_value"] == pytest.approx(bx.diebold_mariano(*runs).p_value)


def test_demo(bctx):
    assert "the last" in bctx("demo").out
    errors = bctx("demo --json")["mse"]
    assert errors["BCTAR"] < errors["AR(2), no states"]


def test_reproduce_writes_csv_and_one_self_contained_report(bctx, shared, tmp_path):
    bctx("reproduce --output out --peer-refit 130", shared / "replication")
    table = pd.read_csv("out/table1.csv", index_col=0)
    assert table["BCT-AR, map"].to_numpy() == pytest.approx(table["paper: BCT-AR"].to_numpy(), rel=0.02)
    assert (table["ARIMA"] / table["paper: ARIMA"]).median() == pytest.approx(1, abs=0.1)
    scores = pd.read_csv("out/table3.csv", index_col=0).mean()
    assert scores[["GARCH", "GJR", "EGARCH"]].to_numpy() == pytest.approx([122.7, 123.1, 123.4], abs=0.1)
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<img") == page.count('src="data:image/png') > 10


def test_help_answers_without_numba():
    code = (
        "import sys; from bctx_fast.cli import run; run(['--help']); run(['fit', '-h']);"
        "print({'numba', 'pandas'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "reproduce" in printed and printed.endswith("set()\n")


def test_one_series_of_a_long_file_is_chosen_by_its_ids_and_appended_to(bctx, prices):
    series = {("North", "Work"): prices["Close"], ("North", "Play"): 1 / prices["Close"]}
    long = pd.concat(series, names=["Region", "Purpose", "Date"]).rename("Trips").reset_index()
    long[long["Date"] < "2021-07-01"].to_csv("old.csv", index=False)
    long.to_csv("new.csv", index=False)
    bctx("fit old.csv --id-column Region --id-column Purpose --series North/Play --transform return --save a.bctx")
    assert bctx("forecast a.bctx --append new.csv --json")["nobs"] == 389
