"""Origins by the clock, and the time-of-day profile."""

import datetime

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.baselines import Naive, TimeOfDay

pytestmark = pytest.mark.filterwarnings("ignore:.*missing")

ZONE = "America/New_York"
START = "2023-03-06 11:00"
HALF_DAY = "2023-03-15"
HOLIDAY = "2023-03-20"


def bars(seed=0, untidy=True):
    """Half-hour volumes from 9:30 to 15:30, across the change of the clocks on 12 March."""
    days = pd.bdate_range("2023-01-02", "2023-03-31").to_numpy()
    times = pd.timedelta_range("09:30:00", "15:30:00", freq="30min").to_numpy()
    index = pd.DatetimeIndex((days[:, None] + times).ravel()).tz_localize(ZONE)
    shape = np.tile(np.linspace(-1, 1, len(times)) ** 2, len(days))
    y = pd.Series(np.exp(5 + shape + 0.2 * np.random.default_rng(seed).standard_normal(len(index))), index)
    if not untidy:
        return y
    absent = pd.DatetimeIndex(["2023-03-07 10:00", "2023-03-08 13:00", "2023-03-09 11:00"], tz=ZONE)
    closed = y.loc[f"{HALF_DAY} 13:00" : HALF_DAY].index.union(y.loc[HOLIDAY].index)
    return y.drop(absent.union(closed))


def times_on(days, time):
    return [pd.Timestamp(f"{day:%Y-%m-%d} {time}", tz=ZONE) for day in days]


OPEN_DAYS = pd.bdate_range("2023-03-06", "2023-03-31").drop(HOLIDAY)


@pytest.mark.parametrize("options", [{}, {"retrain_every": 40}, {"window": 300}, {"calibrate": True}])
@pytest.mark.parametrize("model", [bx.BCTAR(), Naive()], ids=repr)
def test_daily_origins_keep_their_time_of_day(model, options):
    y = bars()
    run = bx.backtest(model, y, START, horizon=3, every="1D", paths=200, **options)
    assert list(run.index) == times_on(OPEN_DAYS, "11:00")
    assert list(run.step(3).index) == times_on(OPEN_DAYS, "12:00")
    np.testing.assert_array_equal(run.actual, y.reindex(run.index))
    assert np.isnan(run.actual).sum() == 1


def test_forecasts_are_those_of_every_row():
    y = bars()
    every_row = bx.backtest(bx.BCTAR(), y, START).to_frame()
    daily = bx.backtest(bx.BCTAR(), y, START, every="1D").to_frame().dropna()
    np.testing.assert_allclose(daily, every_row.loc[daily.index])


def test_an_absent_bar_is_forecast_as_a_fit_would():
    y = bars()
    run = bx.backtest(bx.BCTAR(), y, "2023-03-09 11:00", every="1D")
    assert run.mean[0] == pytest.approx(bx.BCTAR().fit(y[:"2023-03-09 10:30"]).forecast().mean[0])


def test_a_half_day_that_has_closed_has_no_origin():
    run = bx.backtest(Naive(), bars(), "2023-03-06 14:00", every="1D")
    assert list(run.index) == times_on(OPEN_DAYS.drop(HALF_DAY), "14:00")


@pytest.mark.parametrize("start", ["2023-03-06", "2023-03-03 17:00"])
def test_a_time_outside_the_session_forecasts_from_the_open(start):
    run = bx.backtest(Naive(), bars(), start, every="1D")
    assert list(run.index) == times_on(OPEN_DAYS, "09:30")


@pytest.mark.parametrize("start", [pd.Timestamp(START, tz=ZONE), f"{START} {ZONE}", f"6 March 2023 11:00 {ZONE}"])
def test_stamps_in_utc_follow_the_zone_of_the_start(start):
    run = bx.backtest(Naive(), bars(untidy=False).tz_convert("UTC"), start, every="1D")
    assert set(run.index.tz_convert(ZONE).time) == {datetime.time(11)}


def test_an_offset_does_not_override_the_zone_of_the_labels():
    run = bx.backtest(Naive(), bars(), "2023-03-06T16:00Z", every="1D")
    assert list(run.index) == times_on(OPEN_DAYS, "11:00")


def test_sessions_that_move_against_the_clock_are_named():
    with pytest.warns(UserWarning, match="sessions move by an hour"):
        bx.backtest(Naive(), bars(untidy=False).tz_convert("UTC"), "2023-03-06 16:00", every="1D")


@pytest.mark.parametrize("every", ["1D", "D", "24h", "1B", datetime.timedelta(days=1), np.timedelta64(1, "D")], ids=str)
def test_a_position_gives_its_own_time(every):
    y = bars()
    run = bx.backtest(Naive(), y, y.index.get_loc(pd.Timestamp(START, tz=ZONE)), every=every)
    assert list(run.index) == times_on(OPEN_DAYS, "11:00")


def test_a_week_whose_day_is_a_holiday_takes_the_next():
    run = bx.backtest(Naive(), bars(), START, every="1W")
    assert list(run.index) == times_on(
        pd.to_datetime(["2023-03-06", "2023-03-13", "2023-03-21", "2023-03-27"]), "11:00"
    )


@pytest.mark.parametrize(("every", "day"), [("1M", "15"), ("MS", "01")])
@pytest.mark.parametrize("form", [lambda days: days, lambda days: days.to_period("D"), "%Y%m%d"])
def test_monthly_origins_on_daily_labels(every, day, form):
    days = pd.bdate_range("2020-01-01", "2021-06-30")
    labels = days.strftime(form).astype(int) if isinstance(form, str) else form(days)
    y = pd.Series(np.random.default_rng(0).standard_normal(len(days)), labels)
    run = bx.backtest(Naive(), y, "2020-12-15", every=every)
    due = [f"2021-{month:02}-{day}" for month in range(1, 7)]
    expected = days.searchsorted(["2020-12-15", *due] if every == "1M" else due)
    assert list(run.index) == list(labels[expected])


def test_quarterly_origins_on_the_last_working_days_of_months():
    months = pd.date_range("2000-01-01", periods=60, freq="BME")
    y = pd.Series(np.random.default_rng(0).standard_normal(60), months)
    assert list(bx.backtest(Naive(), y, 24, every="1Q").index) == list(months[24::3])


@pytest.mark.parametrize(("every", "start", "count"), [("1h", "00:00", 73), ("1D", "01:30", 3)])
def test_the_hour_that_repeats(every, start, count):
    index = pd.date_range("2023-10-25", "2023-11-06 23:45", freq="15min", tz=ZONE)
    y = pd.Series(np.random.default_rng(0).standard_normal(len(index)), index)
    assert len(bx.backtest(Naive(), y, f"2023-11-04 {start}", every=every).index) == count


@pytest.mark.parametrize(("horizon", "overlap"), [(13, 0), (14, 1)])
def test_a_rare_half_day_does_not_count_as_overlap(horizon, overlap):
    run = bx.backtest(Naive(), bars(), "2023-02-01 11:00", horizon=horizon, every="1D", paths=100)
    assert run.cumulative().to_frame().attrs.get("overlap", 0) == overlap


def test_a_race_of_pooled_and_other_models_shares_its_origins():
    panel = {"a": bars(), "b": bars(1, untidy=False)}
    race = bx.race({"pooled": bx.Pooled(bx.BCTAR()), "naive": Naive()}, panel, START, every="1D")
    for name, times in (("a", {"11:00", "11:30"}), ("b", {"11:00"})):
        assert list(race.runs["pooled"][name].index) == list(race.runs["naive"][name].index)
        assert set(race.runs["pooled"][name].index.strftime("%H:%M")) == times


def test_a_race_keeps_the_time_that_was_written():
    race = bx.race({"ours": bx.BCTAR(), "profile": TimeOfDay()}, bars(), "2023-03-05 11:00", every="1D")
    assert list(race.runs["profile"].index) == times_on(OPEN_DAYS, "11:00")
    assert race.diebold_mariano().index[0] == "profile"


@pytest.mark.parametrize("every", ["0D", "-1D", "5m", "daily", "bh", None, 1.5, [1], True])
def test_a_bad_distance_is_refused(every):
    with pytest.raises(bx.InputError, match="every must be"):
        bx.backtest(Naive(), bars(), START, every=every)


def test_a_schedule_that_cannot_be_kept_is_refused():
    with pytest.raises(bx.InputError, match="no dates"):
        bx.backtest(Naive(), bars().to_numpy(), every="1D")
    with pytest.raises(bx.InputError, match="no origin"):
        bx.backtest(Naive(), bars(), "2023-03-28 11:00", every="MS")
    with pytest.raises(bx.InputError, match="unknown time zone"):
        bx.backtest(Naive(), bars(), f"{START} America/Gotham", every="1D")


def test_the_profile_is_the_mean_of_earlier_values_at_the_same_time():
    y = bars()
    run = bx.backtest(TimeOfDay(5), y, START, horizon=15, every=7, paths=50)
    for step in (1, 6, 15):
        for origin, target, mean in zip(run.index, run.step(step).index, run.step(step).mean, strict=True):
            assert mean == pytest.approx(y[y.index < origin].at_time(target.time()).iloc[-5:].mean())


def test_the_profile_gives_sums_their_spread():
    index = pd.date_range("2023-01-01", periods=24 * 600, freq="h")
    rng = np.random.default_rng(0)
    y = pd.Series(index.hour + rng.standard_normal(600).repeat(24) + rng.standard_normal(len(index)), index)
    sums = bx.backtest(TimeOfDay(60), y, "2023-06-01", horizon=6, every="1D", paths=500).cumulative()
    assert sums.scores()["coverage_90"].item() == pytest.approx(0.9, abs=0.05)


def test_the_profile_needs_times_of_day():
    y = bars()
    with pytest.raises(bx.InputError, match="times of day"):
        bx.backtest(TimeOfDay(), y.to_numpy())
    trades = y.set_axis(y.index + pd.to_timedelta(np.random.default_rng(0).integers(0, 1700, len(y)), "s"))
    with pytest.raises(bx.InputError, match="resample trades"):
        bx.backtest(TimeOfDay(), trades)
