"""Zones in every spelling, local calendars, packed dates, and readings that are not daily."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stgp
from stgp._warnings import collected
from stgp.data.checks import as_table
from stgp.data.packed import describe_packed
from stgp.data.times import as_times, wall_clock
from stgp.results import storage
from stgp.results.batches import Statistic
from stgp.results.cohort import Cohort

ZONE = "Europe/Berlin"
DAYS = pd.Series(pd.date_range("2023-03-20", "2023-04-09", tz=ZONE), name="date")  # Clocks change.
PLACE = {"lon": 10.0, "lat": 51.0}


def arrow(dates):
    return dates.astype(pd.ArrowDtype(pa.timestamp("us", str(dates.dt.tz))))


SPELLINGS = {
    "numpy": lambda dates: dates,
    "arrow": arrow,
    "arrow table": lambda dates: as_table(pa.table({"date": dates}))["date"],
    "polars": lambda dates: as_table(pl.from_pandas(dates.to_frame()))["date"],
    "objects": lambda dates: dates.astype(object),
    "category": lambda dates: dates.astype("category"),
    "dateutil": lambda dates: dates.dt.tz_convert(f"dateutil/{dates.dt.tz}"),
    "text": lambda dates: dates.astype(str),
    "arrow text": lambda dates: dates.astype(str).astype(pd.ArrowDtype(pa.string())),
    "basic text": lambda dates: dates.dt.strftime("%Y%m%dT%H%M%z"),
    "hours text": lambda dates: dates.dt.strftime("%Y-%m-%dT%H%z").str[:-2],
    "offset objects": lambda dates: dates.astype(str).map(pd.Timestamp),
}
spellings = pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)


def encode(times, terms="1"):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"date": times, "y": rng.normal(size=len(times)), **PLACE})
    return stgp.Regression(f"y ~ {terms}", coords=PLACE, time="date")._encode(table, None)


def weekday(encoder, times):
    return encoder.new_rows(pd.DataFrame({"date": times, **PLACE})).design[:, 1]


@spellings
def test_instants_and_the_local_clock_survive(spell):
    assert (as_times(spell(DAYS)) == DAYS).all()
    assert (wall_clock(spell(DAYS)) == DAYS.dt.tz_localize(None)).all()


@spellings
def test_date_parts_are_local_whatever_the_new_rows_spelling(spell):
    encoder = encode(spell(DAYS), "I(date.dt.day_of_week)")
    np.testing.assert_array_equal(encoder.design.matrix[:, 1], DAYS.dt.day_of_week)
    np.testing.assert_array_equal(encoder.clock.wall_days(encoder.table), np.arange(21))
    for new in (DAYS, DAYS.astype(str), *(DAYS.dt.tz_convert(z) for z in ("UTC", "Asia/Tokyo"))):
        np.testing.assert_array_equal(weekday(encoder, new), DAYS.dt.day_of_week)


@spellings
def test_a_fit_to_winter_knows_a_summer_day(spell):
    encoder = encode(spell(DAYS[:6]), "I(date.dt.day_of_week)")
    np.testing.assert_array_equal(weekday(encoder, spell(DAYS)), DAYS.dt.day_of_week)


@spellings
def test_the_local_clock_is_saved(spell, tmp_path):
    table = encode(spell(DAYS)).table
    storage.write(tmp_path / "fit.nc", stgp.results.fit.xr.DataTree(), {}, table)
    opened = storage.read(tmp_path / "fit.nc")[2]["date"]
    assert (wall_clock(opened) == DAYS.dt.tz_localize(None)).all()
    assert (as_times(opened) == DAYS).all()


def test_standard_time_all_year_stays_the_fits_clock():
    year = pd.Series(pd.date_range("2023-01-01", "2023-12-31", tz="+01:00"))
    encoder = encode(year.astype(str), "I(date.dt.day_of_week)")
    later = year + pd.Timedelta(days=364, hours=23, minutes=30)
    np.testing.assert_array_equal(weekday(encoder, later.dt.tz_convert(ZONE)), year.dt.day_of_week)


def test_a_network_in_several_zones_keeps_each_rows_day():
    days = DAYS.dt.tz_localize(None)
    text = pd.concat([days.astype(str) + f"T00:00{z}" for z in ("+03:00", "+09:00")])
    encoder = encode(text.to_numpy(), "I(date.dt.day_of_week)")
    np.testing.assert_array_equal(encoder.design.matrix[:, 1], np.tile(days.dt.day_of_week, 2))
    with pytest.raises(ValueError, match="several zones"):
        weekday(encoder, DAYS.dt.tz_convert("UTC"))


@spellings
def test_weeks_are_local(spell):
    table = pd.DataFrame({"date": spell(DAYS), "y": np.arange(21.0), "site": 1})
    for start in (None, "2023-03-13", DAYS[0].tz_convert("UTC")):
        weeks = stgp.data.weekly_means(table, "y", by="site", time="date", start=start)
        assert weeks["y"].tolist() == [3, 10, 17]
        assert weeks["date"].dt.strftime("%a %H").tolist() == ["Mon 00"] * 3


@spellings
def test_aggregates_are_local(spell):
    prediction = stgp.Prediction(np.ones((2, 21)), spell(DAYS).to_frame("date"), "y")
    for freq, sizes in {"MS": [12, 9], "W": [7, 7, 7], "D": [1] * 21, "h": [1] * 21}.items():
        sums = prediction.aggregate(pd.Grouper(key="date", freq=freq), statistic="sum").summary()
        assert sums["mean"].tolist() == sizes
        assert sums.index.tz is not None
    assert sums.index.equals(pd.DatetimeIndex(DAYS).tz_convert(sums.index.tz))


@spellings
def test_multi_day_readings_are_local(spell):
    table = pd.DataFrame({"start": spell(DAYS[:1]).array, "end": spell(DAYS[-1:]).array})
    assert stgp.data.expand_readings(table)["date"].dt.day.tolist() == DAYS.dt.day.tolist()


def cohort(fitted, start, end=None, statistic="mean", lags=0):
    """Return the times that are predicted for each person, and the warnings."""
    windows = {
        "start": pd.Series(start).array,
        "end": pd.Series(start if end is None else end).array,
    }
    people = pd.DataFrame(windows).reset_index(names="person")
    fitted, rule = encode(pd.Series(fitted)).table["date"], Statistic(statistic, None, None)
    with collected() as notes:
        found = Cohort(people, ["person"], ("start", "end"), fitted, lags, None, rule)
    return found, " ".join(message for message, _ in notes)


WINDOWS = {
    "dates": DAYS.dt.date,
    "own": DAYS,
    "text": DAYS.astype(str),
    "instants in UTC": DAYS.dt.tz_convert("UTC"),
    "dates in UTC": DAYS.dt.tz_localize(None).dt.tz_localize("UTC"),
    "dates elsewhere": DAYS.dt.tz_localize(None).dt.tz_localize("Pacific/Auckland"),
    "half past midnight": (DAYS + pd.Timedelta(minutes=30)).dt.tz_convert("America/Denver"),
}


@pytest.mark.parametrize("windows", WINDOWS.values(), ids=WINDOWS)
@pytest.mark.parametrize("spelling", ["numpy", "arrow", "text"])
def test_a_persons_day_is_the_readings_day(spelling, windows):
    found, notes = cohort(SPELLINGS[spelling](DAYS), windows)
    assert (as_times(found.days["date"]).array == DAYS.array).all()
    assert not notes
    found.join(pd.DataFrame({"date": windows, "heat": np.arange(21)}), "date")
    assert found.days["heat"].tolist() == list(range(21))


def test_local_midnights_that_were_fitted_in_utc():
    found, notes = cohort(DAYS.dt.tz_convert("UTC"), DAYS)
    assert (found.days["date"].array == DAYS.array).all()
    assert not notes
    assert "midnights further east" in cohort(DAYS.dt.tz_convert("UTC"), DAYS.dt.date)[1]
    london = DAYS.dt.tz_localize(None).dt.tz_localize("Europe/London").dt.tz_convert("UTC")
    for windows in (DAYS.dt.date, london):
        assert (cohort(london, windows)[0].days["date"].array == london.array).all()


@pytest.mark.parametrize(
    ("fitted", "expected", "shares"),
    [
        (pd.date_range("2019-01-01", periods=14, freq="MS"), ["2019-12-01", "2020-01-01"], [2, 3]),
        (pd.date_range("2019-01-01", periods=9, freq="ME"), ["2019-12-31", "2020-01-31"], [2, 3]),
        (pd.period_range("2019", periods=8, freq="Q"), ["2019-10-01", "2020-01-01"], [2, 3]),
        (pd.date_range("2014", periods=8, freq="YE"), ["2019-12-31", "2020-12-31"], [2, 3]),
        (
            pd.date_range("2019-01-01", periods=12, freq="MS") + pd.Timedelta(days=14, hours=12),
            ["2019-12-15 12:00", "2020-01-15 12:00"],
            [2, 3],
        ),
    ],
)
def test_a_day_gets_the_reading_of_its_period(fitted, expected, shares):
    found, notes = cohort(fitted, ["2019-12-30"], ["2020-01-03"])
    assert found.days["date"].tolist() == pd.to_datetime(expected).tolist()
    exposure = found.reduce(stgp.results.batches.Stored(np.array([[10.0, 20.0]])))
    assert exposure.item() == pytest.approx(np.average([10, 20], weights=shares))
    assert not notes
    assert "not daily readings" in cohort(fitted, ["2019-12-30"], statistic="max")[1]
    assert cohort(fitted, ["2020-01-03"], lags=3)[0].days["date"].item() == pd.Timestamp(
        expected[0]
    )


@pytest.mark.parametrize(
    ("fitted", "start"),
    [
        (pd.date_range("2020-01-06", periods=9, freq="7D"), "2020-01-08"),
        (pd.date_range("2019-12-01", periods=9, freq="3MS"), "2020-01-08"),
        (np.arange(0.0, 140, 14), 3),
        (np.arange(0, 3, 1 / 24), 1),
    ],
)
def test_other_readings_that_are_not_daily_are_pointed_out(fitted, start):
    assert "not fitted to daily readings" in cohort(fitted, [start])[1]


def test_daily_readings_with_gaps_are_not_and_twice_daily_ones_are_refused():
    days = pd.date_range("2020-01-01", periods=60)
    assert not cohort(days[np.random.default_rng(0).random(60) < 0.5], ["2020-01-08"])[1]
    with pytest.raises(ValueError, match="many times of day"):
        cohort(pd.date_range("2020-01-01", periods=20, freq="12h"), ["2020-01-08"])


@pytest.mark.parametrize(
    ("layout", "freq"),
    [
        *((layout, "D") for layout in ("%Y%j", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y")),
        *((layout, "5h") for layout in ("%Y%m%d%H%M%S", "%Y%j%H", "%y%m%d%H", "%Y%m%d.%H")),
        *((layout, "MS") for layout in ("%Y%m", "%m%Y", "%Y.%m")),
        ("%G%V", "W"),
        ("%y%j", "D"),
    ],
)
@pytest.mark.parametrize("first", ["2004-12-20", "2019-12-25"])
def test_packed_dates_are_pointed_out(layout, freq, first):
    times = pd.date_range(first, periods=40, freq=freq).strftime(layout).astype(float)
    with pytest.warns(UserWarning, match="dates written as numbers"):
        encode(times)


def test_packed_dates_with_hour_24_or_as_windows_are_refused():
    with pytest.raises(ValueError, match="dates written as numbers"):
        encode(np.array([2005013122, 2005013123, 2005013124, 2005020101, 2005020102]))
    with pytest.raises(ValueError, match="dates written as numbers"):
        stgp.data.expand_readings(pd.DataFrame({"start": [20050130], "end": [20050202]}))


@given(
    st.sampled_from([(0, 1), (1990, 1), (38_000, 1), (2_453_000, 1), (350_000, 24), (12_000, 7)]),
    st.integers(0, 5000),
    st.integers(40, 400),
)
def test_counters_are_not_taken_for_dates(counter, skipped, count):
    first, step = counter
    for values in (first + step * (skipped + np.arange(count)), 2000 + np.arange(count) / 12):
        assert not describe_packed(pd.Series(values, dtype=float))
    assert not describe_packed(pd.Series(1.2e9 + 86_400.0 * (skipped + np.arange(count))))
