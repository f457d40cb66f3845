"""Untidy panels: zones and closing hours, stray and blank dates, corrections, and columns that differ."""

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from tests.panels import levels, returns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VOLATILITY = bx.Pooled(bx.BCTForest("volatility", trees=2, depth=2))
AR = bx.Pooled(bx.BCTAR(1, 2))
ZONES = {"s0": "Asia/Tokyo", "s1": "America/New_York", "s2": "Europe/London"}
CLOSING_HOURS = {"s0": 6, "s1": 21, "s2": 16}


def assert_alike(fit, expected, **options):
    assert fit.nobs == expected.nobs
    tables = (each.forecast(**options).to_frame().set_index("unique_id").sort_index() for each in (fit, expected))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


def in_own_zones(panel):
    return {name: panel[name].tz_localize(zone) for name, zone in ZONES.items()}


def with_one_zone(panel):
    return dict(panel.items()) | {"s0": panel["s0"].tz_localize("Asia/Tokyo")}


def at_closing_hours(panel):
    closes = {name: panel[name].shift(hour, freq="h").tz_localize("UTC") for name, hour in CLOSING_HOURS.items()}
    return pd.concat(closes, names=["unique_id", "ds"]).rename("y").reset_index()


def with_last_date(series, date):
    return series.set_axis(series.index[:-1].append(pd.DatetimeIndex([date]).as_unit(series.index.unit)))


@pytest.mark.parametrize("stamped", [in_own_zones, with_one_zone, at_closing_hours])
def test_daily_series_are_aligned_by_their_local_dates(stamped):
    panel = returns(series=3)
    fit = VOLATILITY.fit(stamped(panel[:-3])).update(stamped(panel[-5:-1])).update(stamped(panel[-1:]))
    assert_alike(fit, VOLATILITY.fit(panel[:-3]).update(panel[-3:]))
    assert fit.errors == {}
    assert fit.forecast().warnings == {}


@pytest.mark.parametrize("stamped", [in_own_zones, at_closing_hours])
def test_a_race_of_series_in_their_own_zones_is_that_of_their_dates(stamped):
    panel = levels(series=3)
    models = {"pooled": AR, "alone": AR.model}
    pd.testing.assert_frame_equal(bx.race(models, stamped(panel), -20).scores, bx.race(models, panel, -20).scores)


def test_intraday_series_in_different_zones_are_aligned_by_instant():
    panel = levels(series=3).set_axis(pd.date_range("2021-01-04", periods=400, freq="h", tz="UTC"))
    fit = AR.fit({name: panel[name].tz_convert(zone) for name, zone in ZONES.items()})
    assert fit.log_evidence == pytest.approx(AR.fit(panel).log_evidence)
    assert (fit.to_frame()["last"] == panel.index[-1]).all()


def test_an_hourly_series_among_daily_ones_is_named():
    panel = levels(series=3)
    hourly = panel["s0"].set_axis(pd.date_range(end=panel.index[-1], periods=400, freq="h"))
    fit = AR.fit(dict(panel.items()) | {"hourly": hourly})
    assert "Resample them to days" in fit.errors["hourly"]
    assert_alike(fit, AR.fit(panel))


@pytest.mark.parametrize("date", ["2061-07-13", "2016-08-13"])
def test_a_mistyped_date_stops_no_other_series(date):
    panel = levels()
    blanked = panel.copy()
    blanked.iloc[-5, 0] = np.nan
    mistyped = dict(panel[:-4].items()) | {"s0": with_last_date(panel["s0"][:-4], date)}
    for fit, expected in (
        (AR.fit(mistyped), AR.fit(blanked[:-4])),
        (AR.fit(panel[:-5]).update(mistyped), AR.fit(panel[:-5]).update(blanked[:-4])),
        (AR.fit(blanked[:-4]).update({"s0": mistyped["s0"][-1:]}), AR.fit(blanked[:-4])),
    ):
        assert list(fit.errors) == ["s0"]
        assert f"{date} is left out" in fit.errors["s0"]
        assert_alike(fit.update(panel[-4:]), expected.update(panel[-4:]))


@pytest.mark.parametrize("skipped", [9, 60])
def test_skipped_dates_are_named_and_can_be_filled(skipped):
    panel = levels()
    fit = AR.fit(panel[: -1 - skipped]).update(panel[-1:])
    assert fit.errors == {}
    assert "skips a stretch" in fit.warnings["s0"][0]
    assert "revise=True" in fit.update(panel).warnings["s0"][0]
    assert_alike(fit.update(panel, revise=True), AR.fit(panel))
    assert fit.warnings == {}


def test_blank_rows_after_the_last_value_are_no_dates_of_the_panel():
    panel = levels()

    def with_future(stop):
        return panel[:stop].reindex(panel.index)

    fit = AR.fit(with_future(-9))
    assert_alike(fit, AR.fit(panel[:-9]))
    fit.update(with_future(-8)).update(with_future(-7))
    assert_alike(fit, AR.fit(panel[:-9]).update(panel[:-7]))


def test_an_update_with_no_value_marks_its_date_as_missing():
    panel = levels()
    panel.iloc[-2] = np.nan
    fit = AR.fit(panel[:-2]).update(panel[-2:-1])
    assert fit.forecast()["s0"].index[0] == panel.index[-1]
    assert_alike(fit.update(panel[-1:]), AR.fit(panel[:-2]).update(panel[-2:]))


def test_revise_learns_from_a_mended_series_and_from_late_values():
    panel = levels()
    broken = panel.copy()
    broken.iloc[5, -1] = np.inf
    late = panel.assign(s1=panel["s1"][:-20])
    for first in (broken, late):
        assert_alike(AR.fit(first).update(panel, revise=True), AR.fit(panel))


def test_revise_takes_corrected_exog_and_refits_only_for_a_change():
    panel = levels()
    exog = levels(series=1, seed=1).set_axis(["price"], axis=1)
    fit = AR.fit(panel, exog=exog.shift(fill_value=0.0)).update(panel, exog=exog, revise=True)
    assert_alike(fit, AR.fit(panel, exog=exog), exog=[[1.0]])
    assert_alike(AR.fit(panel[:-50]).update(panel, revise=True), AR.fit(panel[:-50]).update(panel))


def test_most_series_settle_the_columns_of_exog_in_any_order():
    panel = levels(series=4)
    table = levels(series=2, seed=1).set_axis(["price", "heat"], axis=1)
    exog = {"s0": table[["heat"]], "s1": table, "s2": table[["heat", "price"]], "s3": table}
    expected = AR.fit(panel.drop(columns="s0"), exog=table)
    for names in (["s0", "s1", "s2", "s3"], ["s2", "s3", "s1", "s0"]):
        fit = AR.fit(panel[names], exog=exog)
        assert list(fit.errors) == ["s0"]
        assert_alike(fit, expected, exog=[[1.0, -1.0]])


def test_a_stacked_frame_is_a_panel():
    panel = levels()
    assert_alike(AR.fit(panel[:-1].stack()).update(panel[-1:].stack()), AR.fit(panel[:-1]).update(panel[-1:]))


def test_future_exog_may_be_in_each_series_own_zone():
    panel = levels(series=3)[:-1]
    exog = levels(series=3, seed=1)
    ahead = AR.fit(in_own_zones(panel), exog=in_own_zones(exog)).forecast(exog=in_own_zones(exog))
    expected = AR.fit(panel, exog=dict(exog.items())).forecast(exog=dict(exog.items()))
    pd.testing.assert_frame_equal(ahead.to_frame(), expected.to_frame())


@pytest.mark.parametrize("keep_data", [True, False])
def test_a_wild_value_that_comes_late_is_named(keep_data):
    panel = levels()
    fit = AR.fit(panel.assign(s1=panel["s1"][:-5]), keep_data=keep_data)
    panel.iloc[-3, 1] = 1e6
    assert list(fit.update(panel).warnings) == ["s1"]
    assert "doubtful" in fit.warnings["s1"][0]
