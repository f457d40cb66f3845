"""Calendars label forecasts and find gaps, and rows are matched by their times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bctx_fast as bx
from bctx_fast.cli import run

MODEL = bx.BCTAR(1, 2, 0.0)


def on(index, seed=0):
    return pd.Series(np.random.default_rng(seed).normal(size=len(index)), index)


def bars(days, *sessions, freq="30min", zone=None):
    stamps = [
        t
        for day in days
        for a, b in sessions
        for t in pd.date_range(f"{day.date()} {a}", f"{day.date()} {b}", freq=freq)
    ]
    return pd.DatetimeIndex(stamps).tz_localize(zone)


WEEKDAYS = pd.bdate_range("2024-01-01", "2024-06-28")
MONTHS = pd.date_range("2001-01-01", periods=90, freq="MS")
CALENDARS = {
    "weekdays with holidays": WEEKDAYS.delete([0, 10, 64, 65]),
    "a stray Saturday": WEEKDAYS.union(pd.DatetimeIndex(["2024-02-10"])),
    "Sunday to Thursday": pd.bdate_range("2024-01-01", periods=120, freq="C", weekmask="Sun Mon Tue Wed Thu").delete(
        30
    ),
    "weekday periods": WEEKDAYS.to_period("D"),
    "quarters": pd.period_range("1990Q1", periods=60),
    "years": pd.Index(range(1950, 2020)),
    "yyyymm": pd.Index(MONTHS.year * 100 + MONTHS.month),
    "the 15th": MONTHS + pd.Timedelta(days=14),
    "month ends": pd.DatetimeIndex(list(MONTHS + pd.offsets.MonthEnd())),
    "a lunch break": bars(WEEKDAYS[:20], ("09:00", "11:00"), ("12:30", "15:00")),
    "bars over a clock change": bars(WEEKDAYS[30:51], ("09:30", "15:30"), zone="America/New_York"),
    "hours over a clock change": pd.DatetimeIndex(
        list(pd.date_range("2024-10-20", "2024-10-27 08:00", freq="h", tz="Europe/Paris"))
    ),
    "business hours": pd.date_range("2024-01-02 09:00", periods=150, freq="bh"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CALENDARS)
def test_the_calendar_continues_after_saving_and_finds_no_false_gap(name, tmp_path):
    index = CALENDARS[name]
    MODEL.fit(on(index[:-14])).save(tmp_path / "fit.bctx")
    assert list(bx.load(tmp_path / "fit.bctx").forecast(14, paths=10).index) == list(index[-14:])


@pytest.mark.parametrize("name", ["quarters", "years", "yyyymm", "the 15th", "month ends", "hours over a clock change"])
def test_an_absent_row_is_a_missing_value(name):
    y = on(CALENDARS[name])
    with pytest.warns(UserWarning, match="1 value is missing") as caught:
        absent = MODEL.fit(y.drop(y.index[40]))
    with pytest.warns(UserWarning, match="1 value is missing"):
        marked = MODEL.fit(y.mask(y.index == y.index[40]))
    assert len(caught) == 1 and absent.log_evidence == marked.log_evidence and absent.nobs == len(y) - 3
    assert absent.residuals().equals(marked.residuals().dropna())


def test_dates_held_as_text_are_dates():
    assert MODEL.fit(on(MONTHS.strftime("%b %Y"))).forecast().index[0] == pd.Timestamp("2008-07-01")
    with pytest.raises(bx.InputError, match="out of order"):
        MODEL.fit(on(WEEKDAYS.strftime("%d/%m/%Y")[::-1]))


def test_a_long_hole_and_a_skipped_stretch_are_named():
    with pytest.warns(UserWarning, match="long hole from 2024-02-23 to 2024-04-08"):
        MODEL.fit(on(WEEKDAYS.delete(slice(40, 70))))
    with pytest.warns(UserWarning, match="skips a stretch"):
        MODEL.fit(on(WEEKDAYS[:60])).update(on(WEEKDAYS[80:]))


@pytest.mark.parametrize("name", ["years", "yyyymm", "quarters"])
def test_times_of_any_kind_are_never_backwards_and_count_once(name):
    y = on(CALENDARS[name])
    with pytest.raises(bx.InputError, match="out of order"):
        MODEL.fit(y[::-1])
    assert MODEL.fit(y.iloc[:50]).update(y.iloc[40:]).nobs == len(y) - 2


def test_row_numbers_are_positions():
    y = on(pd.RangeIndex(99, -1, -1))
    assert MODEL.fit(y).log_evidence == MODEL.fit(y.to_numpy()).log_evidence
    assert MODEL.fit(y).update(y).nobs == 198


def test_an_index_of_series_and_time_is_many_series():
    panel = on(pd.MultiIndex.from_product([["a", "b"], MONTHS], names=["unique_id", "ds"]))
    with pytest.raises(bx.InputError, match="fit_many"):
        MODEL.fit(panel)
    assert bx.fit_many(MODEL, panel)["b"].log_evidence == MODEL.fit(panel["b"]).log_evidence


def test_future_exog_goes_by_date_and_name():
    x = pd.DataFrame({"a": on(MONTHS, 1), "b": on(MONTHS, 2)})
    fit = MODEL.fit((on(MONTHS) + 3 * x["a"])[:80], x[:80])
    right = fit.forecast(3, exog=x[80:83].to_numpy()).mean
    assert_array_equal(fit.forecast(3, exog=x[["b", "a"]][::-1]).mean, right)
    with pytest.raises(bx.InputError, match="needs a row for each"):
        fit.forecast(3, exog=x[77:80])


def test_ticks_that_share_a_time_survive_a_split_between_files(tmp_path):
    times = pd.Timestamp("2024-01-02 09:30") + pd.to_timedelta(np.arange(90) // 3 * 7, "s")
    prices, job = 100 + on(times).cumsum() / 10, str(tmp_path / "job.bctx")
    prices[:61].to_csv(tmp_path / "a.csv")
    prices[61:].to_csv(tmp_path / "b.csv")
    assert run(["fit", str(tmp_path / "a.csv"), "--transform", "diff", "--save", job]) == 0
    assert run(["forecast", job, "--append", str(tmp_path / "b.csv")]) == 0
    assert bx.load(job).nobs == 79


def test_an_update_may_skip_a_holiday_but_a_skipped_week_is_named(recwarn):
    y = pd.Series(bx.simulate("sim1", 130, 0), pd.bdate_range("2024-01-01", periods=130))
    fit = bx.BCTAR().fit(y[:100]).update(y[101:105])
    assert not recwarn.list
    with pytest.warns(UserWarning, match=str(y.index[110].date())):
        fit.update(y[110:])
