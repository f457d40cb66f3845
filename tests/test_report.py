"""Summaries, diagnostics and pictures."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import bctx_fast as bx
from bctx_fast.report.diagnostics import diagnose
from bctx_fast.report.page import write_page
from bctx_fast.report.records import Chapter, Page, Residuals
from tests.examples import documented_base

NAME = "<script>$\\oops{$ & \x1b[2J"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn_text(ax):
    ax.figure.canvas.draw()
    return " ".join(text.get_text() for text in ax.figure.findobj(plt.Text))


def test_states_are_explained_in_words():
    fit = bx.BCTAR(thresholds=0).fit(bx.simulate("sim1", 3000, seed=0))
    for text in (fit.summary(), fit._repr_html_(), drawn_text(fit.plot()), drawn_text(fit.plot("states"))):
        assert "the last two moves were down" in text
        assert "the last two moves were up, then down" in text


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_diagnostics_match_statsmodels_and_notice_a_wrong_model():
    y = bx.simulate("arch_b", 3000, seed=0)
    wrong = bx.BCTAR(depth=0).fit(y)
    table = wrong.diagnostics(5)[["statistic", "p_value"]]
    assert table.loc["Ljung-Box"].to_numpy() == pytest.approx(acorr_ljungbox(wrong.residuals(), [5]).iloc[0].to_numpy())
    assert table.loc["ARCH-LM"].to_numpy() == pytest.approx(tuple(het_arch(wrong.residuals(), 5))[:2])
    assert table.loc["ARCH-LM", "p_value"] < 1e-4
    assert bx.BCTARCH(2).fit(y).diagnostics()["p_value"].min() > 0.01
    assert bx.BCT(2).fit(np.sign(y)).diagnostics().loc["PIT", "p_value"] > 0.01


@pytest.mark.parametrize("model", [bx.BCTAR(), bx.BCTVolatility(), bx.AutoBCTAR(), bx.BCT(2), "custom"])
def test_every_fit_draws_every_picture_and_names_stay_text(model, dated):
    model = bx.BCTX(documented_base()(), 2) if model == "custom" else model
    series = (np.sign(dated) if isinstance(model, bx.BCT) else dated).rename(NAME)
    fit, run = model.fit(series), bx.backtest(model, series, -20)
    pictures = [fit.plot(kind) for kind in ("tree", "states", "volatility", "diagnostics")]
    for ax in (*pictures, fit.forecast(5, paths=200).plot(series), fit.forecast().plot(series), run.plot()):
        assert "<script>\\$\\oops{\\$" in drawn_text(ax)
    assert "&lt;script&gt;" in fit._repr_html_() and "<script>" not in fit._repr_html_()
    assert "\x1b" not in fit.summary()


def test_pictures_of_a_choice(y, rng):
    assert "order 5" in drawn_text(bx.select(bx.BCTAR(), y, grid=4, n_thresholds=2).plot())
    assert "depth" in drawn_text(bx.select(bx.BCT(), y > 0, depths=range(4)).plot())
    result = bx.compare(pd.DataFrame(rng.normal(size=(9, 3)), columns=[NAME, "_b", "c"]), True)
    assert "<script>" in drawn_text(result.plot())
    assert "<script>" not in result._repr_html_()


def test_letters_with_no_font_warn_at_most_once(y, tmp_path):
    fit = bx.BCTAR().fit(pd.Series(y, name="\u65e5\u7d4c\u5e73\u5747"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for ax in (fit.plot(), fit.plot("states"), fit.forecast(3).plot()):
            ax.figure.savefig(tmp_path / "picture.png")
    assert len(caught) <= 1 and all("No installed font" in str(warning.message) for warning in caught)


def test_small_things_read_right(y):
    root = bx.BCTAR(depth=0).fit(y)
    assert "root" in root.summary() and root.params().index[0] == ""
    assert len(root.forecast(3).plot().lines[0].get_ydata()) == 60
    table = bx.AutoBCTAR().fit(y).candidates()
    assert np.ptp(np.log(table["posterior"]) - table["log_evidence"]) < 1e-9
    symbols = bx.backtest(bx.BCT(2), "abc" * 60)
    assert symbols.accuracy == 1 and symbols.log_loss == pytest.approx(
        -np.log(symbols.probabilities.max(axis=1)).mean()
    )


def test_residuals_that_do_not_vary_give_no_nan():
    pit = np.linspace(0.01, 0.99, 50)
    constant = diagnose(Residuals(None, np.ones(50), pit), 3)
    assert constant.loc[["Ljung-Box", "ARCH-LM"], "p_value"].tolist() == [1, 1]
    alternating = diagnose(Residuals(None, np.resize([1.0, -1.0], 50), pit), 3)
    assert alternating.loc["Ljung-Box", "p_value"] < 1e-9
    assert alternating.loc["ARCH-LM", "p_value"] == 1


def test_every_cell_of_a_page_is_escaped_once(tmp_path):
    frame = pd.DataFrame({"<b>": ["<b>"]}, pd.Index(["<b>"], name="<b>"))
    write_page(Page("", [], "", [Chapter("", tables=[frame, {"<b>": "<b>"}])]), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.count(">&lt;b&gt;<") == 6
    assert "&amp;" not in page
    assert page.count("<table") == 2
    assert "<b>" not in page
