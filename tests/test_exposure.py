"""Aggregates, streaming, cohorts, grids and exported maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stgp
from stgp.data import grid, points_in_polygons
from stgp.results import fit as fit_module
from stgp.workflow import streaming

PLACES = {"coords": ("x", "y"), "time": "date"}
DAY = pd.Timedelta(days=1)
FIRST = pd.Timestamp("2024-01-01")


@pytest.fixture(scope="module")
def exact():
    """A fit whose latent draws are ``x + 10 * heat`` to within 1e-6."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(100 * rng.random((40, 4)), columns=["x", "y", "heat", "v"])
    table["date"] = FIRST + 10 * DAY * np.arange(40)
    priors = {"Intercept": 0, "x": 1, "heat": 10, "nugget": 1.0}
    return stgp.Regression("v ~ x + heat", **PLACES, priors=priors).fit(table, progress=False)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_statistics_match_pandas(seed, k):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"g": rng.permutation(np.repeat([*"abc"], rng.integers(3, 7, 3)))})
    table["w"] = rng.random(len(table))
    values = rng.normal(size=(4, len(table)))
    prediction, groups = (
        stgp.Prediction(values, table, "v"),
        pd.DataFrame(values.T).groupby(table["g"]),
    )

    def weighted(rows):
        return table.loc[rows.index, "w"] @ rows

    cases = [
        ({}, groups.mean()),
        ({"statistic": "max"}, groups.max()),
        ({"statistic": "kth_highest", "k": k}, groups.agg(lambda v: v.nlargest(k).iloc[-1])),
        ({"statistic": "count_above", "limit": 0}, groups.agg(lambda v: (v > 0).sum())),
        ({"statistic": "sum", "weights": "w"}, groups.agg(weighted)),
        ({"weights": table["w"]}, groups.agg(lambda v: weighted(v) / weighted(v * 0 + 1))),
        (
            {"statistic": "count_above", "limit": 0, "weights": "w"},
            groups.agg(lambda v: weighted(v > 0)),
        ),
    ]
    for options, expected in cases:
        np.testing.assert_allclose(
            prediction.aggregate("g", **options).draws, expected.T, atol=1e-12
        )


def test_aggregates_chain_and_take_periods():
    dates = pd.to_datetime(["2024-03-02", "2024-01-31", "2024-01-01"] * 2)
    table = pd.DataFrame({"cell": [*"aaabbb"], "people": [1] * 3 + [3] * 3, "date": dates}, [0] * 6)
    prediction = stgp.Prediction(np.array([[1.0, 2, 3, 4, 5, 6]]), table, "v")
    worst = prediction.aggregate("cell", statistic="max")
    assert worst.aggregate(weights="people").summary()["mean"].to_dict() == {"all": 5.25}
    monthly = prediction.aggregate(["cell", pd.Grouper(key="date", freq="MS")]).summary()["mean"]
    assert monthly.tolist() == [2.5, 1, 5.5, 4]
    assert monthly.index[1] == ("a", pd.Timestamp("2024-03-01"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "median"}, "must be one of"),
        ({"statistic": "kth_highest"}, "needs k="),
        ({"limit": 3}, "no other takes it"),
        ({"statistic": "kth_highest", "k": 2}, "row b of the result have fewer than k = 2"),
        ({"statistic": "max", "weights": "w"}, "takes no weights"),
        ({"weights": [1, -1, 1]}, "is negative in row 1"),
        ({"weights": "w"}, "'w' is 0 for a whole group, in row 2"),
    ],
)
def test_bad_aggregates(options, message):
    table = pd.DataFrame({"g": [*"aab"], "w": [1, 0, 0]})
    with pytest.raises(ValueError, match=message):
        stgp.Prediction(np.ones((2, 3)), table, "v").aggregate("g", **options)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_chunks_hold_every_group_whole(seed, most):
    rng = np.random.default_rng(seed)
    group = np.unique(rng.integers(30, size=200), return_inverse=True)[1]
    chunks = streaming._chunks(group, rng.random((200, 2)), 1.0 * group, group, most, 5)
    assert sorted(np.concatenate(chunks)) == list(range(200))
    assert sum(len(set(group[rows])) for rows in chunks) == group.max() + 1
    assert all(len(rows) <= most or len(set(group[rows])) == 1 for rows in chunks)


def test_a_streamed_prediction_gives_what_a_stored_one_does(exact, monkeypatch):
    new = pd.DataFrame(np.random.default_rng(1).random((90, 3)) * 100, columns=["x", "y", "heat"])
    new = new.assign(date=FIRST, g=np.minimum(np.arange(90) % 20, 9)).set_axis(range(90, 0, -1))
    stored = exact.predict(new, draws=30, kind="latent", progress=False)
    monkeypatch.setattr(fit_module, "_STORED_CELLS", 0)
    monkeypatch.setattr(streaming, "_BATCH_CELLS", 300)  # The last group comes in batches of draws.
    streamed = exact.predict(new, draws=30, kind="latent", progress=False)
    assert "when they are needed" in streamed._repr_html_()
    pd.testing.assert_frame_equal(streamed.summary(threshold=500), stored.summary(threshold=500))
    pd.testing.assert_series_equal(streamed.score(new["x"]), stored.score(new["x"]))
    for options in ({"weights": "x"}, {"statistic": "kth_highest", "k": 2}):
        one, other = (p.aggregate("g", **options).draws for p in (streamed, stored))
        xr.testing.assert_allclose(one, other)
    noise = (
        exact.predict(new, draws=30, progress=False).aggregate("g").draws
        - stored.aggregate("g").draws
    )
    assert len(np.unique(noise.round(9))) == noise.size  # No chunk or batch repeats another's key.
    with pytest.raises(ValueError, match="no column 'heat'"):
        exact.predict(new.drop(columns="heat"))


PEOPLE = pd.DataFrame(
    {
        "person": ["b", "a", "b"],
        "x": [40.0, 7, 20],
        "y": 1.0,
        "start": ["2024-02-05", "2024-03-01", "2024-02-01"],
        "end": ["2024-02-06", "2024-03-01", "2024-02-04"],
    }
)
HEAT = pd.DataFrame({"date": FIRST + DAY * np.arange(100), "heat": np.arange(100.0)})


def test_a_cohort_follows_moves_and_lags(exact):
    found = exact.cohort(PEOPLE, lags=[0, 1, 3], covariates=HEAT, draws=3, progress=False)
    expected = [607, 597, 577, 335 + 160 / 6, 325 + 140 / 6, 305 + 20]
    np.testing.assert_allclose(found.summary()["mean"], expected)
    assert found.summary().index[4] == ("b", 1)
    options = {"covariates": HEAT, "draws": 3, "progress": False}
    days = exact.cohort(PEOPLE, statistic="count_above", limit=355, **options).summary()["mean"]
    assert days.to_dict() == {"a": 1, "b": 3}
    work = pd.concat([PEOPLE.assign(hours=16), PEOPLE.assign(hours=8, x=100.0)])
    highest = exact.cohort(work, weights="hours", statistic="max", **options).summary()["mean"]
    np.testing.assert_allclose(highest, [600 + 114 / 3, 360 + 60])


def test_lags_reach_into_earlier_windows_at_the_fits_time_of_day(exact):
    table = exact._trained.encoder.table
    noon = table.assign(date=(table["date"] + DAY / 2).dt.tz_localize("CET"))
    priors = {"Intercept": 0, "x": 1, "I(date.dt.hour * heat)": 1, "nugget": 1.0}
    model = stgp.Regression("v ~ x + I(date.dt.hour * heat)", **PLACES, priors=priors)
    people = PEOPLE.assign(term=[2, 1, 1])
    for end in ("start", "end"):
        people[end] = pd.to_datetime(people[end]).dt.tz_localize("CET")
    found = model.fit(noon, progress=False).cohort(
        people, by=["person", "term"], lags=2, covariates=HEAT.assign(heat=1.0), draws=2
    )
    np.testing.assert_allclose(found.summary()["mean"], [19, 32, 32])


def test_chunks_suit_days_of_many_cells_and_staggered_windows():
    day, cell = np.divmod(np.arange(60 * 50), 60)
    places = np.column_stack([cell, cell])
    assert len(streaming._chunks(day, places, 1.0 * day, cell, 1000, 40)) <= 4
    chunks = streaming._chunks(cell, places, 20.0 * cell + day, cell, 10_000, 500)
    assert max(len(rows) for rows in chunks) <= 30 * 50


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"end": "2024-03-01"}, {}, r"two addresses on a day in 2 rows \(0, 2\)"),
        ({"end": "2024-02-04"}, {}, r"'end' is not 0 to .* in 2 rows \(0, 1\)"),
        ({"x": [1, None, 3]}, {}, "'x' is missing .* row 1"),
        ({}, {"lags": 40}, "covariates lacks 6 of the days"),
        ({}, {"lags": -1}, "at least 0"),
        ({}, {"statistic": "kth_highest", "k": 2}, "fewer than 2 days in row 1"),
    ],
)
def test_bad_cohorts(exact, change, options, message):
    with pytest.raises(ValueError, match=message):
        exact.cohort(PEOPLE.assign(**change), covariates=HEAT, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [5e4, 9e4]}, r"put 2 rows \(0, 1\) far outside the fitted area"),
        ({"x": [0.01, 0.09], "y": 0.05}, "km where the fit had metres"),
        ({"date": "2042-01-01"}, "far outside the fitted period"),
    ],
)
def test_far_targets_warn(exact, change, message, recwarn):
    new = pd.DataFrame({"x": [-20.0, 130], "y": 50.0, "heat": 0.0, "date": "2025-06-01"})
    exact.predict(new, draws=2, progress=False)
    assert not recwarn
    with pytest.warns(stgp.ExtrapolationWarning, match=message) as caught:
        exact.predict(new.assign(**change), draws=2, progress=False)
    assert caught[0].filename == __file__


def test_grids_have_square_cells_in_km():
    cells = grid(
        pd.DataFrame({"lat": [59.0, 61], "lon": [179.0, -179]}), ("lat", "lon"), spacing=10
    )
    points = stgp.data.lonlat_to_km(cells[["lon", "lat"]]).reshape(23, 12, 3)
    for axis in (0, 1):
        np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=axis), axis=2), 10, 0.04)
    assert cells["area"].mean() == pytest.approx(100, rel=0.01)
    with pytest.raises(ValueError, match="Check its units"):
        grid(pd.DataFrame({"x": [0, 6e5], "y": [0, 6e5]}), ("x", "y"), spacing=10)


def test_points_fill_polygons_but_not_their_holes():
    square = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
    ring = {"type": "Polygon", "coordinates": [square, square / 5 + 2]}
    islands = {
        "type": "MultiPolygon",
        "coordinates": [[square / 5 + 2], [np.add(square[:3], [10, 0])]],
    }
    shapes = {"ring": ring, "islands": islands, "speck": square / 1000}
    cells = points_in_polygons(shapes, ("x", "y"), spacing=0.1)
    areas = cells.groupby("polygon")["area"].sum()
    assert areas.to_dict() == pytest.approx({"ring": 96, "islands": 54, "speck": 1e-4}, rel=0.02)
    assert not cells.duplicated(["x", "y"]).any()
    assert len(points_in_polygons({1: square, 2: square + 1e5}, ("x", "y"), spacing=1)) == 200
    with pytest.raises(ValueError, match="Polygon 'a' is not three or more"):
        points_in_polygons({"a": square[:2]}, ("x", "y"), spacing=1)


def test_maps_export_as_grids_or_points(exact, tmp_path):
    cells = grid(pd.DataFrame({"x": [0, 40], "y": [0, 30]}), ("x", "y"), spacing=10)[1:]
    new = cells.merge(HEAT[:2], how="cross").sample(frac=1, random_state=0)
    prediction = exact.predict(new, draws=3, kind="latent", progress=False)
    prediction.to_netcdf(tmp_path / "map.nc", threshold=30, units="ppb")
    with xr.open_dataset(tmp_path / "map.nc") as saved:
        assert saved["mean"].dims == ("date", "y", "x")
        assert saved["mean"].sel(date="2024-01-02", x=25, y=5) == pytest.approx(35)
        assert saved["exceedance"].isnull().sum() == 2
        assert (saved["sd"].attrs["units"], saved.attrs["Conventions"]) == ("ppb", "CF-1.8")
    assert prediction.aggregate(["x", "y"]).to_xarray()["mean"].dims == ("y", "x")
    scattered = exact.predict(exact._trained.encoder.table, draws=3, progress=False).to_xarray()
    assert (scattered.attrs["featureType"], dict(scattered.sizes)) == ("point", {"point": 40})
    with pytest.raises(ValueError, match="no single 'x'"):
        prediction.aggregate("date").to_xarray()
