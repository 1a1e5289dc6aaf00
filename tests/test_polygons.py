"""Aggregates over polygons against exact overlays, and grids on the globe."""

import geopandas
import gis
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from gis import UTM, box, heights, known, predict, write_raster
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from test_maps import LONLAT, numbered

import stgp
from stgp.data import grid, points_in_polygons
from stgp.results import fit as fit_module
from stgp.results.prediction import rows_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:A spacing of 300")
RING = box(8.5, 2, 19, 11.5).difference(box(10, 4, 13.3, 7))
SHAPES = {"disc": box(3, 4, 5, 8).buffer(1700), "ring": RING, "speck": box(1.9, 1.2, 2.2, 1.3)}
DISTRICTS = geopandas.GeoDataFrame(
    {"code": [3, 1, 2]}, list(SHAPES), geometry=[*SHAPES.values()], crs=UTM
)
DISTRICTS = DISTRICTS.rename_axis("name")
SPHERE = pyproj.Geod(a=6371.0088, f=0)


@pytest.fixture(scope="module")
def dem(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("dem") / "dem.tif", heights(), nodata=-32768)


def pieces():
    """Each cell's part in each district, with the cell's mean."""
    row, column = np.nonzero(heights() >= 0)
    cells = [box(c, r, c + 1, r + 1) for r, c in zip(row, column, strict=True)]
    layer = geopandas.GeoDataFrame({"v": heights()[row, column] + 10}, geometry=cells, crs=UTM)
    return layer.overlay(DISTRICTS.reset_index(), keep_geom_type=True)


def weighted(table, weights):
    return (table["v"] * weights).groupby(table["name"]).sum() / weights.groupby(
        table["name"]
    ).sum()


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_means_by_area(dem, crs):
    prediction, parts = predict(known(crs), dem), pieces()
    found = prediction.aggregate(DISTRICTS.to_crs(crs))
    np.testing.assert_allclose(found.summary()["mean"], weighted(parts, parts.area), atol=0.05)
    layer = found.to_geopandas()
    assert (list(layer.index), list(layer["code"]), layer.crs) == (list(SHAPES), [3, 1, 2], crs)
    above = prediction.aggregate(DISTRICTS, statistic="count_above", limit=100.5, weights="area")
    expected = (parts.area * (parts["v"] > 100.5)).groupby(parts["name"]).sum()
    np.testing.assert_allclose(above.summary()["mean"], expected, rtol=1e-9)
    highest = prediction.aggregate(DISTRICTS.geometry, statistic="max").summary()["mean"]
    np.testing.assert_allclose(highest, parts.groupby("name")["v"].max(), atol=1e-3)


@pytest.mark.parametrize(("cell", "crs"), [(400, UTM), (3300, "EPSG:3035"), (0.01, "EPSG:4326")])
def test_means_by_population(dem, tmp_path, cell, crs):
    left, bottom, right, top = DISTRICTS.to_crs(crs).total_bounds + cell * np.array(
        [-1, -1, 1, 1.3]
    )
    shape = int((top - bottom) / cell) + 1, int((right - left) / cell) + 1
    counts = np.random.default_rng(0).lognormal(3, 1.5, shape)
    path = write_raster(tmp_path / "people.tif", counts, cell, (left, top), crs)
    y, x = np.indices(shape).reshape(2, -1) * cell
    squares = shapely.box(left + x, top - y - cell, left + x + cell, top - y)
    people = geopandas.GeoDataFrame({"n": counts.ravel()}, geometry=squares, crs=crs).to_crs(UTM)
    parts = pieces().overlay(people.assign(n=people["n"] / people.area), keep_geom_type=True)
    prediction, weights = predict(known(), dem), parts["n"] * parts.area
    found = prediction.aggregate(DISTRICTS, weights=path).summary()["mean"]
    np.testing.assert_allclose(found, weighted(parts, weights), rtol=3e-3)
    total = prediction.aggregate(DISTRICTS, weights=str(path), statistic="count_above", limit=0)
    np.testing.assert_allclose(total.summary()["mean"], weights.groupby(parts["name"]).sum(), 0.03)


def test_a_raster_weights_any_group_of_cells(dem, tmp_path):
    counts = np.random.default_rng(0).integers(0, 9, (24, 40))
    path = write_raster(tmp_path / "people.tif", counts.astype("uint8"), 500)
    by_cell = counts.reshape(12, 2, 20, 2).sum(axis=(1, 3)) * (heights() >= 0)
    found = predict(known(), dem).aggregate(weights=path).summary()["mean"].item()
    assert found == pytest.approx(np.average(heights() + 10, weights=by_cell), abs=1e-3)


def test_polygons_with_times_whether_held_or_streamed(dem, monkeypatch):
    fit = known(time="date")
    held = predict(fit, dem).aggregate(["date", DISTRICTS])
    assert held.summary().index.names == ["date", "name"]
    monkeypatch.setattr(fit_module, "_STORED_CELLS", 1)
    monkeypatch.setattr("stgp.workflow.streaming._BATCH_CELLS", 200)
    streamed = predict(fit, dem).aggregate(["date", DISTRICTS])
    pd.testing.assert_series_equal(streamed.summary()["mean"], held.summary()["mean"], atol=1e-3)
    again = streamed.aggregate("name").to_geopandas()
    np.testing.assert_allclose(again["mean"], weighted(pieces(), pieces().area), atol=1e-3)
    assert again.geom_equals(DISTRICTS).all()


def test_draws_stay_joint():
    cells = grid(pd.DataFrame({"x": [0, 4], "y": [0, 2]}), ("x", "y"), spacing=1)
    draws = np.random.default_rng(0).normal(size=(6, 8))
    prediction = stgp.Prediction(draws, cells, "v", rows_of(numbered(cells, ("x", "y"))).axes)
    shapes = {"a": shapely.box(0, 0, 1.5, 1), "b": shapely.box(1.5, 0, 2, 2)}
    expected = [draws[:, :2] @ [2 / 3, 1 / 3], draws[:, [1, 5]].mean(axis=1)]
    np.testing.assert_allclose(prediction.aggregate(shapes).draws.T, expected)
    people = prediction.aggregate(shapes, weights=np.arange(1.0, 9), statistic="sum")
    np.testing.assert_allclose(people.draws[:, 0], draws[:, 0] + draws[:, 1])


def test_points_in_polygons_count_alike():
    table = gis.readings(1)
    found = predict(known(), table).aggregate(DISTRICTS[1:2]).summary()["mean"].item()
    assert found == pytest.approx(table["pm"][table.within(RING)].mean(), abs=1e-3)


def test_polygons_that_are_not_covered(dem, tmp_path):
    prediction, beyond = predict(known(), dem), geopandas.GeoSeries([box(15, 3, 25, 5)], crs=UTM)
    with pytest.warns(UserWarning, match="row 0 have as little as 50% of their area"):
        prediction.aggregate(beyond)
    with pytest.raises(ValueError, match="row 0 have none of their area"):
        prediction.aggregate(beyond.translate(1e5))
    with pytest.warns(UserWarning, match="does not cover all of row ring"):
        prediction.aggregate(DISTRICTS, weights=write_raster(tmp_path / "a.tif", np.ones((12, 12))))
    with pytest.raises(ValueError, match="cannot be negative"):
        prediction.aggregate(DISTRICTS, weights=write_raster(tmp_path / "a.tif", heights()))
    with pytest.raises(ValueError, match="repeated or missing labels"):
        prediction.aggregate(pd.concat([DISTRICTS, DISTRICTS]))


def test_polygons_across_the_date_line():
    cells = grid(pd.DataFrame({"lon": [177, -177], "lat": [-19, -15]}), LONLAT, spacing=50)
    prediction, weights = (
        numbered(cells),
        xr.DataArray(
            np.ones((180, 360)), {"lat": np.arange(-89.5, 90), "lon": np.arange(-179.5, 180)}
        ),
    )
    whole = shapely.Polygon([(178, -18), (-178, -18), (-178, -16), (178, -16)])
    halves = shapely.box(178, -18, 180, -16) | shapely.box(-180, -18, -178, -16)
    shapes = geopandas.GeoSeries([whole, halves], crs=4326)
    own = {"statistic": "count_above", "limit": -9}
    for one in (shapes, shapes[:1].to_crs(3832)):
        area = prediction.aggregate(one, weights="area", **own).summary()["mean"]
        np.testing.assert_allclose(area, 94_590, 1e-3)
        people = prediction.aggregate(one, weights=weights, **own).summary()["mean"]
        np.testing.assert_allclose(people, 8, 0.01)


def test_maps_draw_boundaries_and_polygons(dem):
    prediction = predict(known("EPSG:4326"), dem)
    own = {"boundaries": DISTRICTS.to_crs(4326), "stations": gis.readings().to_crs(3035)}
    cells, _, lines, marks = stgp.plots.maps(prediction, **own).axes[0].collections
    assert cells.get_array().shape == (12, 20)
    np.testing.assert_allclose(
        np.vstack(lines.get_segments()).min(axis=0), DISTRICTS.total_bounds[:2], atol=5
    )
    expected = np.unique(gis.readings().get_coordinates(), axis=0)
    np.testing.assert_allclose(np.unique(marks.get_offsets(), axis=0), expected)
    means = prediction.aggregate(DISTRICTS)
    (filled,) = stgp.plots.maps(means).axes[0].collections
    np.testing.assert_allclose(filled.get_array(), means.summary()["mean"])
    pyplot.close("all")


@given(
    st.floats(-180, 180),
    st.floats(1, 170),
    st.floats(-90, 89),
    st.floats(1, 180),
    st.floats(0, 900),
)
def test_a_grid_covers_its_places_once_and_stays_on_the_globe(west, width, south, height, margin):
    lon, lat = (np.array([west, west + width]) + 180) % 360 - 180, [south, min(south + height, 90)]
    cells = grid(pd.DataFrame({"lon": lon, "lat": lat}), LONLAT, spacing=300, margin=margin)
    assert cells["lat"].abs().max() < 90
    assert cells["area"].min() > 0
    assert np.ptp(cells["lon"]) < 360
    least = 6371**2 * np.radians(width) * np.ptp(np.sin(np.radians(lat)))
    assert least <= cells["area"].sum() <= 510.07e6
    for place in zip(lon, lat, strict=True):
        assert SPHERE.inv(*np.broadcast_arrays(*place, cells["lon"], cells["lat"]))[2].min() < 400


def test_the_whole_globe():
    cells = grid(pd.DataFrame({"lon": [-180, 180], "lat": [-90, 90]}), LONLAT, spacing=700)
    assert cells["area"].sum() == pytest.approx(4 * np.pi * 6371.0088**2)


CAP = 2 * np.pi * 6371**2 * (1 - np.sin(np.radians(80)))


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ([(178, -18), (-178, -18), (-178, -16), (178, -16)], 94_590),
        ([(358, -18), (2, -18), (2, -16), (358, -16)], 94_590),
        (shapely.box(178, -18, 180, -16) | shapely.box(-180, -18, -178, -16), 94_590),
        ([(lon, 80) for lon in range(-170, 181, 10)], CAP),
        ([(lon, -80) for lon in range(180, -181, -30)], CAP),
        (shapely.box(-180, -90, 180, -80), CAP),
    ],
    ids=range(6),
)
def test_polygons_on_the_globe(shape, area):
    cells = points_in_polygons({"a": shape}, LONLAT, spacing=4)
    assert cells["area"].sum() == pytest.approx(area, rel=0.02)
    assert cells["lon"].between(-180, 360).all()


def test_an_edge_that_could_go_either_way_gives_a_warning():
    with pytest.warns(UserWarning, match="edge of 200 degrees.* the long way"):
        cells = points_in_polygons({"a": shapely.box(-100, 0, 100, 9)}, LONLAT, spacing=500)
    assert cells["lon"].abs().max() < 100


def test_layers_give_grids_in_their_crs():
    for cells in (grid(DISTRICTS, spacing=500), points_in_polygons(DISTRICTS, spacing=500)):
        assert cells.crs == UTM
        np.testing.assert_array_equal(cells.get_coordinates(), cells[["x", "y"]])
    degrees = points_in_polygons(DISTRICTS.geometry, LONLAT, spacing=0.1)
    areas = degrees.groupby("polygon")["area"].sum()
    np.testing.assert_allclose(areas[:2], DISTRICTS.area[:2] / 1e6, rtol=0.02)


def world():
    return numbered(grid(pd.DataFrame({"lon": [-180, 180], "lat": [-90, 90]}), LONLAT, spacing=500))


def area_of(prediction, shape, crs):
    own = {"statistic": "count_above", "limit": -9, "weights": "area"}
    return prediction.aggregate(geopandas.GeoSeries([shape], crs=crs), **own).summary()["mean"][0]


@pytest.mark.parametrize(
    "shape",
    [
        shapely.Point(0, 0).buffer(6e6),
        shapely.Point(1e5, 0).buffer(3e6) - shapely.Point(0, 2e5).buffer(1e6),
        shapely.Polygon([(1e6, 1e6), (3e6, 3e6), (3e6, 1e6), (1e6, 3e6)]),
    ],
    ids=["cap", "ring", "bow tie"],
)
def test_projected_polygons_keep_their_area(shape):
    crs, expected = "EPSG:6931", shapely.make_valid(shape).area / 1e6  # An equal-area projection.
    assert area_of(world(), shape, crs) == pytest.approx(expected, rel=0.02)
    layer = geopandas.GeoSeries([shape], crs=crs)
    cells = points_in_polygons(layer, LONLAT, spacing=40)
    assert cells["area"].sum() == pytest.approx(expected, rel=0.02)
    around = grid(layer.to_frame(), LONLAT, spacing=40)
    assert around["area"].sum() >= 0.99 * expected


@pytest.mark.parametrize("west", [-179.9, -170, -130])
def test_wide_boxes_stay_wide(west):
    shape = shapely.box(west, -20, -west, 20)
    with pytest.warns(UserWarning, match="the long way"):
        area = area_of(world(), shape, 4326)
    assert area == pytest.approx(6371**2 * np.radians(-4 * west) * np.sin(np.radians(20)), rel=0.01)
    with pytest.warns(UserWarning, match="the long way"):
        cells = grid(geopandas.GeoDataFrame(geometry=[shape], crs=4326), spacing=500)
    assert cells["lon"].abs().min() < 5


def test_a_turned_grid_has_cells_too(tmp_path):
    turned = rasterio.Affine(
        1e3, 0, gis.CORNER[0], 0, -1e3, gis.CORNER[1]
    ) * rasterio.Affine.rotation(9)
    path = write_raster(tmp_path / "a.tif", np.arange(240.0).reshape(12, 20), transform=turned)
    shapes = geopandas.GeoSeries(
        [shapely.box(3.3, 2.3, 3.7, 2.7), shapely.box(5, 4, 7, 5)], crs=UTM
    )
    found = predict(known(), path).aggregate(shapes.affine_transform(turned.to_shapely()))
    np.testing.assert_allclose(found.summary()["mean"], [53, 95.5], atol=0.6)


def test_the_rows_own_geometries_are_labels():
    table = gis.readings()
    assert len(predict(known(), table).aggregate(table.geometry).summary()) == 12
