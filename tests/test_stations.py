"""A station is one station when its coordinates differ only by rounding."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stgp
from stgp.evaluation.folds import split

pytestmark = pytest.mark.filterwarnings("ignore:.*differ only by rounding")

DEGREES, METRES = ("lon", "lat"), ("east", "north")


def network(seed=0, stations=15, coords=DEGREES, width=4.0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, width, (stations, 2))
    places = places + np.array([-80, 41]) if coords == DEGREES else 1e5 * places + [4e5, 5.4e6]
    table = pd.DataFrame(places, columns=coords).assign(station=range(stations))
    table = table.merge(pd.DataFrame({"day": range(6)}), how="cross")
    return table.assign(y=rng.normal(size=len(table)))


def encode(table, coords=DEGREES, time="day"):
    return stgp.Regression("y ~ 1", coords=coords, time=time)._encode(table, None)


def changed(table, change, rows, coords=DEGREES):
    result = table.copy()
    result.loc[rows, list(coords)] = change(table.loc[rows, list(coords)].to_numpy())
    return result


def single(values):
    return values.astype(np.float32).astype(float)


def printed(layout):
    return np.vectorize(lambda value: float(format(value, layout)))


CHANGES = {
    "32 bits": (DEGREES, single),
    "32 bits, printed": (DEGREES, lambda v: v.astype(np.float32).astype(str).astype(float)),
    "5 decimals": (DEGREES, lambda v: v.round(5)),
    "4 decimals in 32 bits": (DEGREES, lambda v: single(v.round(4))),
    "3 decimals": (DEGREES, lambda v: v.round(3)),
    "2 decimals": (DEGREES, lambda v: v.round(2)),
    "cut off": (DEGREES, lambda v: np.trunc(v * 1e4) / 1e4),
    "one column": (DEGREES, lambda v: np.column_stack([v[:, 0].round(4), v[:, 1]])),
    "from 0 to 360": (DEGREES, lambda v: (v % 360).round(4)),
    "metres in 32 bits": (METRES, single),
    "whole metres": (METRES, np.round),
    "8 digits": (METRES, printed(".8g")),
}
changes = pytest.mark.parametrize(("coords", "change"), CHANGES.values(), ids=CHANGES)


@changes
@pytest.mark.parametrize("time", ["day", None])
def test_rounded_rows_join_their_station(coords, change, time):
    for seed in range(5):
        table = network(seed, coords=coords)
        encoder = encode(changed(table, change, table["day"] > 1, coords), coords, time)
        np.testing.assert_array_equal(encoder.table[list(coords)], table[list(coords)])
        assert "60 rows (2, 3, 4, 5, 8, ...), which were merged" in encoder.notes[0]


@changes
def test_new_rows_find_their_station_whichever_was_rounded(coords, change):
    table = network(coords=coords)
    rounded = changed(table, change, table.index, coords)
    for fitted, new in ((table, rounded), (rounded, table)):
        for rows in (table.index, [8]):
            found, notes = encode(fitted, coords).at_stations(new.loc[rows])
            np.testing.assert_array_equal(found[list(coords)], fitted.loc[rows, list(coords)])
            assert "a fitted station's" in notes[0]


def test_three_spellings_of_one_station_in_a_city():
    table = network(width=0.2).round({"lon": 6, "lat": 6})
    mixed = changed(table, lambda v: v.round(4), table["day"] < 2)
    mixed = changed(mixed, single, table["day"] == 2)
    np.testing.assert_array_equal(encode(mixed).table[list(DEGREES)], table[list(DEGREES)])


def test_a_week_that_averages_two_spellings_is_the_same_station():
    days = pd.DataFrame({"day": range(35)})
    table = network().query("day == 0").drop(columns="day").merge(days, how="cross")
    table["y"], exact = np.sin(table.index), table.groupby("station")[list(DEGREES)].first()
    table = changed(table, lambda v: v.round(4), table["day"] > 17)
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["day"], "D")
    weeks = stgp.data.weekly_means(table, "y", by="station", time="day")
    np.testing.assert_array_equal(encode(weeks).table[list(DEGREES)], exact.loc[weeks["station"]])


def test_two_monitors_are_not_joined_through_their_common_rounding():
    table = network().round({"lon": 4, "lat": 4})
    early = table[table["day"] < 3]
    monitors = [changed(early, lambda v, by=by: v + by, early.index) for by in (1e-5, -2e-5)]
    encoder = encode(pd.concat([*monitors, table[table["day"] >= 3]], ignore_index=True))
    assert len(encoder.table.groupby(list(DEGREES))) == 30


@pytest.mark.parametrize("decimals", [3, 4, 6])
def test_monitors_a_few_metres_apart_stay_distinct(decimals):
    table = network().round({"lon": decimals, "lat": decimals})
    beside = table.assign(lat=table["lat"] + 0.00003, y=-table["y"])
    both = pd.concat([table, beside], ignore_index=True)
    encoder = encode(both)
    assert (len(encoder.table.groupby(list(DEGREES))), encoder.notes) == (30, [])
    for fitted in (encoder, encode(table)):
        found, notes = fitted.at_stations(both)
        assert found.equals(both)
        assert not notes


def test_a_station_that_moved_a_few_metres_is_a_new_one():
    table = network().round({"lon": 6, "lat": 6})
    moved = changed(table, lambda v: (v + 0.000031).round(6), table["day"] > 2)
    assert len(encode(moved).table.groupby(list(DEGREES))) == 30


@given(st.integers(0, 99), st.sampled_from([2, 3, 4, 15]), st.sampled_from([0.01, 0.02, 0.05, 0.1]))
def test_grids_and_addresses_are_left_alone(seed, decimals, spacing):
    table = network(seed, width=1.0).round({"lon": decimals, "lat": decimals})
    axis = np.arange(0, 1, spacing)
    grid = pd.DataFrame({"lon": axis - 80}).merge(pd.DataFrame({"lat": axis + 41}), how="cross")
    homes = network(seed + 100, 1000, width=1.0)
    for new in (grid.round(2).assign(day=0), homes[homes["day"] == 0]):
        moved = encode(table).at_stations(new)[0][list(DEGREES)] != new[list(DEGREES)]
        assert moved.any(axis=1).sum() <= 1


def test_a_vehicles_track_is_left_alone():
    rng = np.random.default_rng(0)
    places = (np.cumsum(rng.normal(0, 2e-5, (3000, 2)), axis=0) + np.array([10, 51])).round(6)
    table = pd.DataFrame(places[np.arange(6000) // 2], columns=DEGREES)
    assert not encode(table.assign(day=range(6000), y=rng.normal(size=6000))).notes


@pytest.mark.parametrize("name", ["dnngp_format_1", "rural_urban_format_2"])
@pytest.mark.slow
def test_predictions_at_rounded_coordinates_are_the_stations_own(name):
    fit = stgp.load(Path(__file__).with_name("fixtures") / f"{name}.nc")
    table = fit._trained.encoder.table[:6]
    expected = fit.predict(table, draws=5, progress=False).draws
    with pytest.warns(UserWarning, match="a fitted station's in 6 rows"):
        found = fit.predict(changed(table, single, table.index), draws=5, progress=False)
    np.testing.assert_array_equal(found.draws, expected)


@pytest.mark.parametrize("by", ["stations", "blocks"])
def test_a_station_lies_in_one_fold(by):
    table = network()
    table = changed(table, single, table["day"] > 2)
    model = stgp.Regression("y ~ 1", coords=DEGREES, time="day")
    for _, held, _ in split(model._train(model._encode(table, None)), table, by, 3, 7, 0):
        assert not set(table["station"][held]) & set(table["station"][~held])
