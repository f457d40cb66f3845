"""Calendars label forecasts and find gaps, and rows are matched by their times."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.features.calendar import Calendar
from bctx_fast.report.text import figure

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


@pytest.mark.parametrize("sides", ["late", "both"])
@pytest.mark.parametrize(("freq", "seconds"), [("min", 3), ("h", 4), ("h", 500), ("D", 600), ("B", 900), ("MS", 60)])
def test_stamps_that_miss_their_time_keep_its_calendar(freq, seconds, sides, rng, tmp_path):
    grid = pd.date_range("2021-01-01", periods=200, freq=freq)
    earliest = 0 if sides == "late" else -seconds
    y = on(grid + pd.to_timedelta(rng.uniform(earliest, seconds, 200).round(3), "s"))
    x = on(y.index, 1).rename("x")
    MODEL.fit(y[:150], x[:150]).save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx")
    with warnings.catch_warnings(action="error"):
        ahead = fit.update(y[140:190], x).forecast(3, exog=x)
    assert fit.nobs == 188
    assert np.abs(ahead.index - grid[190:193]).max() <= pd.Timedelta(seconds=seconds)
    assert_array_equal(ahead.mean, fit.forecast(3, exog=x[190:193].to_numpy()).mean)
    if freq != "B":
        with pytest.warns(UserWarning, match="1 value is missing"):
            fit.update(y[191:], x)


@pytest.mark.parametrize("name", ["a lunch break", "bars over a clock change", "hours over a clock change"])
def test_jitter_changes_neither_the_clock_nor_the_gaps(name, rng):
    exact = CALENDARS[name]
    jittered = exact + pd.to_timedelta(rng.integers(-20, 20, len(exact)), "s")
    for calendar in (Calendar.of(exact), Calendar.of(jittered)):
        assert_array_equal(calendar.clock(jittered), calendar.clock(exact))
        assert calendar.gaps(jittered).counts is None
        assert list(calendar.following(jittered[:-5], 5)) == list(exact[-5:])


def test_ticks_keep_no_schedule(rng):
    ticks = pd.Timestamp("2024-01-02") + pd.to_timedelta(rng.exponential(60, 500).cumsum(), "s")
    assert Calendar.of(ticks).grid is None


@pytest.mark.parametrize("start", ["2021-08-31", "2021-03-30"])
@pytest.mark.parametrize("hours", [1, 24])
def test_a_day_whose_clocks_change_at_midnight_can_be_named(start, hours):
    stamps = pd.date_range(start, periods=24 * 40, freq="h", tz="America/Santiago")
    index = stamps if hours == 1 else stamps[~stamps.tz_localize(None).normalize().duplicated()]
    y = on(index)
    y.iloc[5 * 24 // hours + 5 // hours] = np.nan
    with pytest.warns(UserWarning, match="1 value is missing, at 2021-0[49]-0[45]"):
        assert MODEL.fit(y).nobs == len(y) - 3
    assert [figure(label)[:10] for label in index] == [str(label.date()) for label in index]


@pytest.mark.parametrize("dtype", ["timestamp[us][pyarrow]", "date32[pyarrow]"])
def test_arrow_times_are_times(dtype, tmp_path):
    y = on(WEEKDAYS.astype("timestamp[us][pyarrow]").astype(dtype))
    x = on(y.index, 1).rename("x")
    MODEL.fit(y[:100], x).save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx").update(y[90:120], x)
    assert fit.nobs == 118 and list(fit.forecast(2, exog=x).index) == list(WEEKDAYS[120:122])
    with pytest.raises(bx.InputError, match="out of order"):
        MODEL.fit(y[::-1])


def test_numbers_taken_for_years_count_once_past_the_last_year():
    y = on(pd.RangeIndex(2100, 2220))
    assert MODEL.fit(y.iloc[:95]).update(y.iloc[85:]).nobs == 118


@pytest.mark.parametrize("keep_data", [True, False])
def test_whole_numbers_in_ds_count_once(keep_data):
    y = on(pd.RangeIndex(1, 101, name="ds"))
    assert MODEL.fit(y.iloc[:80], keep_data=keep_data).update(y.iloc[70:90]).update(y).nobs == 98


def test_a_stacked_frame_without_times_is_refused(rng):
    with pytest.raises(bx.InputError, match="fit_many"):
        MODEL.fit(pd.DataFrame(rng.normal(size=(50, 3))).stack())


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
