"""Covariates from rasters and from distances, against rasterio, SciPy and brute force."""

import geopandas
import gis
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from gis import CORNER, UTM, points, write_raster
from hypothesis import given
from hypothesis import strategies as st
from rasterio.vrt import WarpedVRT
from scipy.interpolate import RegularGridInterpolator

from stgp.data import distance_to, sample_raster

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Column 'v' is missing")
RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(1100, 2100)).astype("float32")  # Several windows in each direction.
VALUES[RNG.random(VALUES.shape) < 0.05] = -9999
TURNED = rasterio.Affine(30, 0, CORNER[0], 0, -20, CORNER[1]) * rasterio.Affine.rotation(25)
LAYOUTS = {"strips": {"cell": 30}, "tiles": {"cell": 30, "tiled": True}}
LAYOUTS["turned"] = {"transform": TURNED, "tiled": True}


@pytest.fixture(scope="module", params=LAYOUTS)
def large(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("raster") / "large.tif"
    with rasterio.open(write_raster(path, VALUES, nodata=-9999, **LAYOUTS[request.param])) as file:
        rng = np.random.default_rng(1)
        x, y = file.transform * (rng.uniform(-50, 2150, 600), rng.uniform(-50, 1150, 600))
        yield path, file, points(x, y)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
def test_nearest_equals_rasterio(large, crs):
    path, file, places = large
    own = np.ma.concatenate(list(file.sample(places.get_coordinates().to_numpy(), masked=True)))
    found = sample_raster(places.to_crs(crs), path, name="v")
    np.testing.assert_array_equal(found["v"], own.astype(float).filled(np.nan))
    assert 30 < found["v"].isna().sum() < 200


def test_bilinear_equals_gdal(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES[:40, :50], nodata=-9999)
    finer = rasterio.Affine(310, 0, CORNER[0] + 7, 0, -290, CORNER[1] - 3)
    own = {"transform": finer, "width": 160, "height": 137, "resampling": 1}
    with rasterio.open(path) as file, WarpedVRT(file, **own) as warped:
        expected = warped.read(1, masked=True).filled(np.nan).ravel()
    row, column = np.indices((137, 160)).reshape(2, -1) + 0.5
    found = sample_raster(points(*finer * (column, row)), path, "v", method="bilinear")
    np.testing.assert_allclose(found["v"], expected, atol=1e-5)


def test_means_within_a_radius(large):
    path, file, places = large
    found = sample_raster(places[:80], path, "v", radius=170)["v"]
    for (x, y), value in zip(places[:80].get_coordinates().to_numpy(), found, strict=True):
        row, column = file.index(x, y)
        if not (0 <= row < 1100 and 0 <= column < 2100):
            assert np.isnan(value)
            continue
        rows, columns = np.mgrid[max(row - 12, 0) : min(row + 12, 1100), :2100]
        east, north = file.transform * (columns + 0.5, rows + 0.5)
        near = VALUES[rows, columns][np.hypot(east - x, north - y) <= 170]
        assert value == pytest.approx(near[near != -9999].astype(float).mean(), abs=1e-9)


def globe(lon):
    lat = np.arange(89.5, -90, -1)
    values = np.random.default_rng(2).random((len(lat), len(lon)))
    return xr.DataArray(values, {"latitude": lat, "longitude": lon}, name="v")


@given(st.floats(-180, 360), st.floats(-89, 89), st.sampled_from([0, 0.5, -179.5]))
def test_a_globe_has_no_seam(lon, lat, first):
    array = globe(first + np.arange(360))
    tiled = np.tile(array.to_numpy(), 4), array["latitude"], first - 360 + np.arange(1440)
    expected = RegularGridInterpolator(tiled[1:], tiled[0])([lat, lon])
    found = sample_raster(pd.DataFrame({"lon": [lon], "lat": [lat]}), array, method="bilinear")
    assert found["v"][0] == pytest.approx(expected[0])


def test_a_radius_in_degrees_is_a_circle_on_the_ground():
    array = globe(np.arange(360) - 179.5).interp(latitude=np.arange(58, 62, 0.02))
    array = array.interp(longitude=np.arange(-179.99, 180, 0.02)).fillna(0.2)
    lon, lat = np.meshgrid(array["longitude"], array["latitude"])
    distance = pyproj.Geod(a=6371.0088, f=0).inv(lon, lat, 0 * lon + 179.9, 0 * lat + 60)[2]
    found = sample_raster(pd.DataFrame({"lon": [179.9], "lat": [60]}), array, radius=40)
    assert found["v"][0] == pytest.approx(array.to_numpy()[distance <= 40].mean(), rel=2e-3)


def test_every_source_gives_the_same(tmp_path):
    path = write_raster(
        tmp_path / "a.tif", [gis.heights(), -gis.heights()], names="ab", nodata=-32768
    )
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (0.5, 0.5), (3, 3)
    places = points([502_500, 507_500], [5_598_500, 5_594_500]).to_crs(4326)
    raw = rioxarray.open_rasterio(path)
    dataset = rioxarray.open_rasterio(path, mask_and_scale=True, band_as_variable=True)
    dataset = dataset.rename(band_1="a", band_2="b").transpose("x", "y").sortby("y")
    dataset.drop_encoding().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    in_km = dataset.assign_coords({k: (k, dataset[k].data / 1000, {"units": "km"}) for k in "xy"})
    in_km["spatial_ref"].attrs = {
        k: v for k, v in pyproj.CRS(UTM).to_cf().items() if k != "crs_wkt"
    }
    for source in (path, raw, dataset, dataset["a"], tmp_path / "a.nc", in_km, {"a": path}):
        with pytest.warns(UserWarning, match="'a' is missing in some rows.*no data at row 1"):
            np.testing.assert_array_equal(sample_raster(places, source, "a")["a"], [14, np.nan])
    assert sample_raster(places[:1], path).iloc[0][["a", "b"]].tolist() == [14, -8]
    assert sample_raster(places[:1], path, "c", layer=2)["c"][0] == -8
    assert "a" not in places


def test_a_curved_grid():
    """A model's grid, which is even in a projection that the file does not state."""
    x, y = np.meshgrid(4e6 + 12e3 * np.arange(30), 3e6 + 12e3 * np.arange(20))
    lon, lat = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(x, y)
    variables = {"XLONG": lon, "XLAT": lat, "o3": (x + 2 * y) / 12e3}
    dataset = xr.Dataset({k: (("Time", "j", "i"), v[None]) for k, v in variables.items()})
    east, north = 4e6 + RNG.uniform(0, 348e3, 50), 3e6 + RNG.uniform(0, 228e3, 50)
    found = sample_raster(points(east, north, 3035), dataset, method="bilinear")
    np.testing.assert_allclose(found["o3"], (east + 2 * north) / 12e3, atol=0.01)
    with pytest.warns(UserWarning, match="does not reach 2 rows"):
        assert sample_raster(points([3.9e6, 9e6], [3e6] * 2, 3035), dataset)["o3"].isna().all()


def stepped(times):
    values = np.arange(len(times), dtype=float)[:, None, None] * np.ones((2, 2))
    return xr.DataArray(values, {"time": times, "lat": [50, 51], "lon": [7, 8]}, name="v")


@pytest.mark.parametrize(
    ("times", "rows", "expected"),
    [
        (pd.date_range("2024-01-01 12:00", periods=3), ["2024-01-03", "2024-01-04"], [2, np.nan]),
        (pd.date_range("2024-01-01", periods=3), ["2024-01-01 23:00", "2024-01-02 00:00"], [0, 1]),
        (pd.date_range("2024-01-01", periods=3), ["2024-01-02T00:00+09:00"], [1]),
        (pd.date_range("2024-01-01", periods=3, freq="ME"), ["2024-02-01", "2024-03-31"], [1, 2]),
        (pd.date_range("2022-01-01", periods=3, freq="YS"), ["2023-12-31"], [1]),
        (pd.date_range("2024-01-01", periods=9, freq="3h"), ["2024-01-01T08:00+01:00"], [2]),
        (pd.date_range("2024-01-01", periods=3)[::-1], ["2024-01-03"], [0]),
        (xr.date_range("2024-02-27", periods=3, calendar="noleap"), ["2024-03-01"], [2]),
        ([10, 20, 30], [20, 99], [1, np.nan]),
    ],
    ids=range(9),
)
def test_each_row_gets_its_step(times, rows, expected):
    table = pd.DataFrame({"lon": 7, "lat": 50, "when": rows})
    np.testing.assert_array_equal(sample_raster(table, stepped(times), time="when")["v"], expected)


def test_steps_with_bounds_and_steps_that_are_too_short(tmp_path):
    starts = pd.date_range("2024-01-01", periods=3, freq="8D")
    dataset = stepped(starts).to_dataset()
    dataset["ends"] = ("time", "side"), np.column_stack([starts, starts + pd.Timedelta(days=8)])
    dataset["time"].attrs["bounds"], dataset["time"].encoding["units"] = (
        "ends",
        "days since 2000-1-1",
    )
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    table = pd.DataFrame({"lon": 7, "lat": 50, "day": pd.to_datetime(["2024-01-08", "2024-01-09"])})
    assert sample_raster(table, tmp_path / "a.nc")["v"].tolist() == [0, 1]
    with pytest.warns(UserWarning, match="'day' holds whole days.*resample"):
        sample_raster(table, stepped(pd.date_range("2024-01-01", periods=240, freq="h")))


def test_mistakes_are_named(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.ones((2, 3, 3)))
    places, timed = points([500_500], [5_599_500], v=[1]), stepped([1, 2])
    cases = {
        r"layers \[1, 2\]. Choose one with layer=": (path, {"name": "a"}),
        "has no name": (path, {}),
        "has a column 'v'": (path, {"name": "v", "layer": 1}),
        "with radius= for 'mean'": (path, {"method": "mean"}),
        "spans .* cells, which is too many": (path, {"name": "a", "layer": 1, "radius": 1e7}),
        "has 2 times. Name the table's column": (timed, {"name": "a"}),
        "further dimension 'level'": (timed.rename(time="level"), {"name": "a"}),
        "no coordinates of a grid": (timed.drop_vars("lon"), {"name": "a"}),
        "neither a GeoTIFF nor": (__file__, {}),
    }
    for message, (source, options) in cases.items():
        with pytest.raises(ValueError, match=message):
            sample_raster(places, source, **options)
    with pytest.warns(UserWarning, match="No CRS is known for the table"):
        sample_raster(places.get_coordinates(), path, "a", layer=1)
    with pytest.warns(UserWarning, match="less than a tenth of a cell"):
        sample_raster(places, path, "a", layer=1, radius=0.5)
    with pytest.warns(UserWarning, match="holds -9999 in row 0"):
        sample_raster(places, write_raster(tmp_path / "b.tif", np.full((3, 3), -9999.0)), "a")


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857"])
def test_distances_are_km_over_the_ground(crs):
    rng = np.random.default_rng(3)
    roads = [shapely.LineString(CORNER + rng.normal(0, 4e3, (6, 2)).cumsum(0)) for _ in range(20)]
    shapes = geopandas.GeoSeries(
        [*roads, gis.box(20, 0, 40, 20), shapely.Point(4.6e5, 5.6e6)], crs=UTM
    )
    places = points(*(CORNER + rng.normal(0, 3e4, (300, 2))).T).set_axis(range(5, 305))
    expected = places.distance(shapes.union_all()) / 1000 / 0.9996  # The projection's scale.
    found = distance_to(places.to_crs(crs), shapes)
    pd.testing.assert_series_equal(found, expected, check_names=False, rtol=1.5e-3, atol=1e-4)
    assert (found == 0).sum() == (expected == 0).sum() > 5
    plain = distance_to(places.get_coordinates(), shapes.set_crs(None, allow_override=True))
    np.testing.assert_allclose(plain, expected * 999.6)


def test_distances_across_the_date_line_and_the_pole():
    line = shapely.LineString([(179, 0), (-179, 0)])
    shapes = geopandas.GeoSeries([line, shapely.Point(0, 89)], crs=4326)
    found = distance_to(pd.DataFrame({"lon": [180, -178, 180, 0], "lat": [1, 0, 89, 0]}), shapes)
    np.testing.assert_allclose(found, [110.574, 111.319, 223.39, 9890.3], rtol=1e-4)
