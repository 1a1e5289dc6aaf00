import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stgp.data import lonlat_to_km
from stgp.data.encoder import Encoder
from stgp.data.formula import Formula
from stgp.data.transforms import transform_back


def encode(table, formula="pm10 ~ 1", coords=("lon", "lat"), lonlat=None):
    return Encoder(
        table, Formula(formula), coords=coords, time="date", lonlat=lonlat, transform=None
    )


@given(st.floats(-180, 180), st.floats(-80, 80), st.floats(-5, 5), st.floats(-5, 5))
def test_distances_are_close_to_great_circles(lon, lat, east, north):
    lonlat = np.array([[lon, lat], [lon + east, lat + north]])
    (a, p), (b, q) = np.radians(lonlat)
    haversine = np.sin((q - p) / 2) ** 2 + np.cos(p) * np.cos(q) * np.sin((b - a) / 2) ** 2
    arc = 2 * 6371.0088 * np.arcsin(np.sqrt(haversine))
    for options in ({}, {"dimension": 2}, {"dimension": 2, "center": (lon + 4, lat - 4)}):
        one, other = lonlat_to_km(lonlat, **options)
        assert np.linalg.norm(one - other) == pytest.approx(arc, rel=0.005, abs=1e-5)


def test_degrees_are_recognised_by_name_in_either_order(table):
    expected = encode(table).training_rows().coords
    renamed = table.rename(columns={"lon": "Longitude", "lat": "SiteLat"})
    swapped = encode(renamed, coords=("SiteLat", "Longitude"))
    np.testing.assert_array_equal(swapped.training_rows().coords, expected)
    assert "km" in swapped.describe()
    planar = encode(table, lonlat=False).training_rows().coords
    np.testing.assert_array_equal(planar, table[["lon", "lat"]])
    assert not encode(table.assign(x=table["lon"], y=table["lat"]), coords=("x", "y")).space.lonlat


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
        lambda dates: dates.dt.strftime("%Y-%m-%d").astype("category"),
        lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M+01:00"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.as_unit("s"),
        lambda dates: dates.dt.tz_localize("Europe/Berlin"),
        lambda dates: dates.dt.day.astype("Int64"),
    ],
)
def test_spellings_of_time(table, convert):
    other = table.assign(date=convert(table["date"]))
    encoder = encode(other)
    np.testing.assert_array_equal(encoder.training_rows().times, table["date"].dt.day - 1)
    np.testing.assert_array_equal(encoder.new_rows(other[-1:]).times, [4])


@pytest.mark.parametrize(
    "terms",
    [
        "station",
        "C(number)",
        "C(center(lon) > 0)",
        "cr(lon, df=3, constraints='center')",
        "scale(altitude) + bs(lat, df=3)",
        "C(date.dt.day) + `é t`",
        "0",
    ],
)
def test_new_rows_get_the_training_design(table, terms):
    table = table.assign(number=table["station"].str[1:].astype(int), **{"é t": table["lon"] > 9})
    encoder = encode(table, f"pm10 ~ {terms}")
    new = table[[i in (4, 9) for i in range(len(table))]].astype({"number": float})
    new = new.drop(columns="pm10").set_axis([0, 0])
    np.testing.assert_allclose(encoder.new_rows(new).design, encoder.design.matrix[[4, 9]])


def test_powers_of_integers_do_not_overflow(table):
    table["north"] = (table["lat"] * 111_000).astype(int)
    cubes = encode(table, "pm10 ~ I(north**3)").design.matrix[:, 1]
    np.testing.assert_allclose(cubes, table["north"].astype(float) ** 3)


def test_numbered_categories_stay_numbers(table):
    table["zone"] = pd.Categorical(table.index % 3)
    encoder = encode(table, "pm10 ~ I(1.0 * (zone == 2))")
    np.testing.assert_array_equal(encoder.design.matrix[:, 1], table["zone"] == 2)
    assert encoder.new_rows(table[:1].assign(zone=2.0)).design[0, 1] == 1


def test_factors_keep_their_order_and_lose_unused_levels(table):
    kind = pd.Categorical(np.where(table.index % 2, "rural", "city"), ["rural", "sea", "city"])
    assert encode(table.assign(kind=kind), "pm10 ~ kind").design.names[1:] == ["kind[T.city]"]


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("station", {"station": "S99"}, r"'station' has levels .*\['S99'\], in 2 rows \(3, 4\)"),
        ("station", {"station": 1}, r"'station' has levels .*\['1'\]"),
        ("C(altitude)", {"altitude": -5}, r"'altitude' has levels .*-5.* in 2 rows \(3, 4\)"),
        ("C(date.dt.month)", {"date": "2025-06-01"}, r"'date' has levels .*\[6\]"),
        ("altitude", {"altitude": np.nan}, r"'altitude' is missing .* \(3, 4\)"),
        ("altitude", {"altitude": "high"}, "'altitude' holds text"),
        ("np.log(altitude)", {"altitude": 0}, r"is not finite in 2 rows \(3, 4\)"),
        ("bs(altitude, df=3)", {"altitude": 1e6}, r"'altitude' leaves the range.*\(3, 4\)"),
        ("1", {"date": 3}, "'date' holds numbers, but the model was fitted to dates"),
        ("1", {"lat": 100}, "'lat' is beyond 90"),
    ],
)
def test_bad_new_rows(table, terms, change, message):
    with pytest.raises(ValueError, match=message):
        encode(table, f"pm10 ~ {terms}").new_rows(table[3:5].assign(**change))


def test_rows_without_a_response_are_counted_and_left_out(table):
    table.loc[[2, 5], ["pm10", "altitude"]] = np.nan
    encoder = encode(table, "pm10 ~ altitude")
    assert (len(encoder.y), encoder.left_out) == (len(table) - 2, 2)


def test_a_negative_square_root_is_zero():
    np.testing.assert_array_equal(transform_back(np.array([-2.0, 3.0]), "sqrt"), [0, 9])
