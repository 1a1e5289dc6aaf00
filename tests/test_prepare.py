"""Weekly averages, and the weight from a density."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stgp.data import scale_density, weekly_means


@given(seed=st.integers(0, 1000), zone=st.sampled_from([None, "Europe/Berlin"]))
def test_weekly_means_match_a_loop(seed, zone):
    rng = np.random.default_rng(seed)
    day, station = np.divmod(rng.permutation(90)[:50], 3)
    dates = pd.date_range("2005-03-15 00:30", periods=30, freq="D", tz=zone)  # Clocks change.
    table = pd.DataFrame({"station": station, "lon": 0.1 * (1 + station), "date": dates[day]})
    table = table.assign(wind=rng.integers(0, 9, 50), pm=rng.random(50), kind="rural")
    table = table.assign(pm=table["pm"].mask(rng.random(50) < 0.4)).set_axis(station)
    before = table.copy()
    found = weekly_means(table, "pm", by="station", time="date", start="2005-03-21")
    pd.testing.assert_frame_equal(table, before)
    assert len(found) == len(set(zip(station, (day - 6) // 7, strict=True)))
    for row in found.itertuples():
        assert (row.date.day_of_week, row.date.hour, row.kind) == (0, 0, "rural")
        since = (row.date.tz_localize(None) - pd.Timestamp("2005-03-15")).days
        days = table[(station == row.station) & (day >= since) & (day < since + 7)]
        read = days.dropna()
        assert (row.count, row.lon) == (len(read), days["lon"].iloc[0])
        assert row.pm == pytest.approx(read["pm"].mean(), nan_ok=True)
        assert row.wind == pytest.approx((read if len(read) else days)["wind"].mean())


def test_weekly_means_refuses_text_that_changes(table):
    with pytest.raises(ValueError, match="'note' changes within a station's week in"):
        weekly_means(table.assign(note=table.index.astype(str)), "pm10", by="station", time="date")


@pytest.mark.parametrize("start", [0, 20050103, "03/01/2005"])
def test_weekly_means_refuses_an_unclear_start(table, start):
    with pytest.raises(ValueError, match="start"):
        weekly_means(table, "pm10", by="station", time="date", start=start)


def test_scale_density():
    density = pd.Series([0, 25, 100], list("abc"), name="people")
    assert scale_density(density).to_dict() == {"a": 0, "b": 0.5, "c": 1}
    np.testing.assert_array_equal(scale_density([0, 25, 100], maximum=400), [0, 0.25, 0.5])
    with pytest.raises(ValueError, match="'people' exceeds 50 in row c"):
        scale_density(density, maximum=50)
    with pytest.raises(ValueError, match="'people' is negative in row a"):
        scale_density(density - 1)
