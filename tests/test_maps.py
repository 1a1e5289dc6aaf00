"""Rasters as grids, and maps that GDAL reads with each cell in its place."""

import geopandas
import gis
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from gis import UTM, heights, known, predict, write_raster
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import stgp
from stgp.cli import main
from stgp.data import grid, points_in_polygons
from stgp.data.geo.crs import crs_text
from stgp.results.axes import Axes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LONLAT = "lon", "lat"
EXPECTED = np.where(heights() < 0, np.nan, heights() + 10.0)


@pytest.fixture
def dem(tmp_path):
    return write_raster(tmp_path / "dem.tif", heights(), nodata=-32768)


def numbered(table, coords=LONLAT, crs=None, **others):
    """A prediction whose mean is the row's number."""
    axes = Axes(coords, others.get("time"), coords == LONLAT, others.get("pollutant"), crs)
    return stgp.Prediction(np.arange(len(table)) + np.array([[-1.0], [1]]), table, "v", axes)


def assert_in_place(table, folder, coords=LONLAT, crs=None):
    prediction = numbered(table, coords, crs)
    prediction.to_geotiff(folder / "map.tif")
    prediction.to_netcdf(folder / "map.nc")
    for name in (folder / "map.tif", f"netcdf:{folder / 'map.nc'}:mean"):
        with rasterio.open(name) as file:
            places = table[list(coords)].to_numpy(copy=True)
            if coords == LONLAT:
                places[:, 0] = (places[:, 0] - file.bounds.left) % 360 + file.bounds.left
            assert file.crs == (crs or "EPSG:4326")
            assert [value[0] for value in file.sample(places)] == list(range(len(table)))


def square(x, y, width):
    return [(x, y), (x + width, y), (x + width, y + width), (x, y + width)]


REGION = pd.DataFrame({"lon": [6.0, 9.0], "lat": [50.0, 52.0]})
CASES = {
    "shuffled": lambda: grid(REGION, LONLAT, spacing=30).sample(frac=0.7, random_state=0),
    "rounded": lambda: grid(REGION, LONLAT, spacing=20).round(2),
    "single precision": lambda: grid(REGION, LONLAT, spacing=20).astype("float32"),
    "an island": lambda: points_in_polygons(
        {"a": square(7, 48, 1), "b": square(7.3, 51, 0.5)}, LONLAT, spacing=10
    ),
    "small districts": lambda: points_in_polygons(
        {"a": square(7, 48, 2), "b": square(9.01, 49, 0.02), "c": square(6.9, 48.52, 0.03)},
        LONLAT,
        spacing=15,
    ),
    "the date line": lambda: points_in_polygons(
        {"a": [(178, -18), (-178, -18), (-178, -16), (178, -16)]}, LONLAT, spacing=40
    ),
    "0 to 360": lambda: grid(REGION.assign(lon=[250, 260]), LONLAT, spacing=100),
    "the globe": lambda: grid(
        pd.DataFrame({"lon": [-180, 180], "lat": [-90, 90]}), LONLAT, spacing=2e3
    ),
    "one row": lambda: pd.DataFrame({"lon": [1.0, 2, 3, 5], "lat": 50.0}),
    "one column": lambda: pd.DataFrame({"lat": [1.0, 2, 3, 5], "lon": 50.0}),
}


@pytest.mark.parametrize("name", CASES)
def test_gdal_finds_each_cell(name, tmp_path):
    assert_in_place(CASES[name](), tmp_path)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.floats(1, 5e3), st.floats(0.2, 5), st.integers(0, 999), st.sampled_from([UTM, "EPSG:2263"])
)
def test_gdal_finds_each_cell_of_a_gappy_projected_grid(tmp_path, step, ratio, seed, crs):
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(np.append([0, 1], rng.choice(range(2, 30), 6, False)), [0, 1, 2, 5])
    table = pd.DataFrame({"x": 5e5 + step * x.ravel(), "y": 5.6e6 + step * ratio * y.ravel()})
    assert_in_place(table, tmp_path, ("x", "y"), crs)


@pytest.mark.parametrize("crs", [None, UTM])
def test_scattered_places_are_a_layer_of_points(tmp_path, crs):
    places = gis.readings(1).to_crs(crs or 4326).get_coordinates()
    coords = ("x", "y") if crs else LONLAT
    prediction = numbered(places.set_axis(coords, axis=1), coords, crs)
    prediction.to_netcdf(tmp_path / "points.nc")
    with xr.open_dataset(tmp_path / "points.nc") as saved:  # pyogrio's GDAL has no NetCDF driver.
        own = saved[coords[0]], saved[coords[1]], saved["crs"].attrs["crs_wkt"]
        written = gis.points(*own, mean=saved["mean"].to_numpy())
    for layer in (written, prediction.to_geopandas()):
        assert layer.crs.equals(crs or "EPSG:4326", ignore_axis_order=True)
        np.testing.assert_allclose(layer.get_coordinates(), places)
        assert layer["mean"].tolist() == list(range(12))
    with pytest.raises(ValueError, match="not the centres of an even grid"):
        prediction.to_geotiff(tmp_path / "points.tif")


def test_maps_that_a_gis_cannot_place_say_so(tmp_path):
    x, y = np.meshgrid([0, 1, 2.4, 5.9], [0.0, 1, 2])
    uneven = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
    with pytest.warns(UserWarning, match="'x' is not evenly spaced"):
        numbered(uneven, ("x", "y")).to_netcdf(tmp_path / "map.nc")
    even = uneven[uneven["x"] < 2]
    with pytest.warns(UserWarning, match="has no CRS"):
        numbered(even, ("x", "y")).to_geotiff(tmp_path / "map.tif")
    with pytest.raises(ValueError, match="several rows at one time"):
        numbered(pd.concat([even, even]), ("x", "y")).to_geotiff(tmp_path / "map.tif")


def test_bands_are_named_and_the_mean_is_first(tmp_path):
    cells = grid(REGION, LONLAT, spacing=100)
    table = cells.merge(pd.DataFrame({"date": ["2024-01-02", "2024-01-01"]}), "cross")
    table = table.merge(pd.DataFrame({"gas": ["no2", "o3"]}), "cross")
    numbered(table, time="date", pollutant="gas").to_geotiff(tmp_path / "a.tif", units="ppb")
    with rasterio.open(tmp_path / "a.tif") as file:
        first = next(file.sample(cells[list(LONLAT)].to_numpy()))
        found = dict(zip(file.descriptions[:4], first[:4], strict=True))
        assert (file.count, file.units[0]) == (20, "ppb")
    names = [f"{gas}_mean 2024-01-0{day}" for gas in ("no2", "o3") for day in (1, 2)]
    assert found == dict(zip(names, [2, 0, 3, 1], strict=True))


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_a_raster_keeps_its_cells_and_its_gaps(dem, tmp_path, crs):
    array = rioxarray.open_rasterio(dem, masked=True).squeeze("band", drop=True)
    sources = dem, str(dem), array.to_dataset(name="HEIGHT"), {"other": dem, "height": array}
    for source in sources:
        prediction = predict(known(crs), source)
        prediction.to_geotiff(tmp_path / "map.tif", threshold=100)
        prediction.to_netcdf(tmp_path / "map.nc")
        for name in (tmp_path / "map.tif", f"netcdf:{tmp_path / 'map.nc'}:mean"):
            with rasterio.open(name) as file, rasterio.open(dem) as given:
                assert (file.crs, file.transform) == (given.crs, given.transform)
                np.testing.assert_allclose(file.read(1), EXPECTED, atol=1e-3)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions == ("mean", "sd", "median", "lower", "upper", "exceedance")
    assert prediction.to_xarray().rio.crs == UTM
    assert prediction.to_geopandas()["area"].tolist() == pytest.approx([1e6] * 219)


def daily(dem):
    array = rioxarray.open_rasterio(dem, masked=True).squeeze("band", drop=True)
    days = pd.date_range("2024-01-01 12:00", periods=3)
    return (array + xr.DataArray([0, 10, 50], {"time": days})).to_dataset(name="height")


def test_a_rasters_times(dem):
    fit = known(time="date")
    for source, times, rises in [
        (dem, None, [0, 0, 0]),
        (dem, "2024-01-02", [0]),
        (daily(dem), None, [0, 10, 50]),
        (daily(dem), ["2024-01-03"], [50]),
    ]:
        prediction = predict(fit, source, times=times)
        found = prediction.to_xarray()["mean"]
        assert not found["date"].dt.hour.any()
        np.testing.assert_allclose(found[:, ::-1], EXPECTED + np.c_[rises][..., None], atol=1e-3)
    mean = predict(fit, daily(dem)).aggregate("cell").to_xarray()["mean"]
    np.testing.assert_allclose(mean[::-1], EXPECTED + 20, atol=1e-3)
    cases = {
        "'height' lacks 1 of the times": (fit, daily(dem), "2024-01-04"),
        "several times, and this fit has none": (known(), daily(dem), None),
        r"needs \['height'\], but .* \['a'\]": (fit, {"a": dem}, None),
        "times= is for a raster": (fit, gis.readings(), "2024-01-01"),
    }
    for message, (one, source, times) in cases.items():
        with pytest.raises(ValueError, match=message):
            predict(one, source, times=times)


def homes(east=(502_500, 503_500)):
    own = {"person": ["a", "b"], "start": "2024-01-02", "end": ["2024-01-02", "2024-01-03"]}
    return gis.points(east, [5_598_500, 5_594_500], **own).to_crs(4326)


def test_a_cohort_takes_covariates_from_rasters(dem):
    own = {"draws": 5, "progress": False}
    found = known(time="date").cohort(homes(), covariates=daily(dem), lags=[0, 1], **own)
    np.testing.assert_allclose(found.summary()["mean"], [42, 32, 143, 118], atol=1e-3)
    assert found.to_geopandas().crs == "EPSG:4326"
    with pytest.raises(ValueError, match=r"'height' is missing for some rows.* no data at row 1"):
        known(time="date").cohort(homes((502_500, 507_500)), covariates=dem, **own)


def test_the_command_line(dem, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = gis.readings()
    table = table[table.geometry.y < gis.CORNER[1] - 1000].drop(columns="height")
    height = stgp.data.sample_raster(table, dem, "height")["height"]
    table.assign(pm=table["pm"] % 1 / 1e4 + height + 10).to_crs(4326).to_file("readings.gpkg")
    homes().to_file("homes.geojson")
    daily(dem).rio.write_crs(UTM).to_netcdf("daily.nc", engine="h5netcdf")
    geopandas.GeoDataFrame({"Name": ["n"]}, geometry=[gis.box(0, 1, 2, 2)], crs=UTM).to_file(
        "d.shp"
    )
    write_raster("people.tif", np.array([[0, 0], [1, 3]], "int16"))

    def run(line):
        assert main([*line.split(), "--quiet"]) == 0

    model = "--formula pm~height --time date --model regression --sampler mode"
    run(f"fit readings.gpkg --raster height=dem.tif --distance near=d.shp {model} -o fit.nc")
    run("predict fit.nc --grid dem.tif --output map.tif --draws 5")
    with rasterio.open("map.tif") as file:
        assert (file.crs, file.descriptions[0]) == (UTM, "mean 2024-01-01")
        np.testing.assert_allclose(file.read(1), EXPECTED, atol=1e-2)
    districts = "predict fit.nc --grid height=dem.tif --polygons d.shp --label name --draws 5"
    for suffix in ("csv", "gpkg", "geojson"):
        run(f"{districts} --weights people.tif --times 2024-01-02 -o districts.{suffix}")
        found = stgp.read_table(f"districts.{suffix}").iloc[0]
        assert (found["name"], found["mean"]) == ("n", pytest.approx(30.75, abs=1e-2))
    run("cohort fit.nc homes.geojson --covariates daily.nc --draws 5 -o people.csv")
    assert pd.read_csv("people.csv")["mean"].tolist() == pytest.approx([42, 143], abs=1e-2)
    run("predict fit.nc --draws 5 readings.gpkg --raster height=dem.tif -o again.parquet")
    assert not capsys.readouterr().err
    assert main(["predict", "fit.nc", "--grid", "dem.tif", "-o", "dem.tif"]) == 2
    assert "would replace the input" in capsys.readouterr().err


def test_a_dataset_keeps_rounded_coordinates():
    table = CASES["rounded"]()
    found = numbered(table).to_xarray()["mean"].sel(lon=table["lon"][7], lat=table["lat"][7])
    assert found == 7


def test_a_crs_that_geotiff_cannot_hold_goes_beside_it(tmp_path):
    crs = crs_text("+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +R=6371229")
    numbered(grid(REGION, LONLAT, spacing=100), crs=crs).to_geotiff(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert "ob_tran" in file.crs.to_wkt(version="WKT2_2019")
    assert not list(tmp_path.glob(".*"))


def test_a_map_of_local_days_reads_back(dem, tmp_path):
    table = gis.readings().assign(date=lambda t: t["date"].dt.tz_localize("Europe/Berlin"))
    fit = stgp.Regression("pm ~ height", time="date").fit(table, sampler="mode", progress=False)
    (prediction := predict(fit, daily(dem))).to_netcdf(tmp_path / "map.nc")
    found = stgp.data.sample_raster(
        prediction.to_geopandas(), tmp_path / "map.nc", "m", layer="mean"
    )
    np.testing.assert_array_equal(found["m"], found["mean"])
    again = predict(fit, {"height": prediction.to_xarray()["mean"]}).to_geopandas()
    assert (again["date"].unique() == table["date"].unique()).all()


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_reanalysis_cut_at_greenwich(tmp_path, is_sorted):
    lon = np.sort(np.arange(-3, 12) % 360) if is_sorted else np.arange(-3, 12) % 360
    own = {"valid_time": pd.to_datetime(["2013-08-09"]), "latitude": [51, 50], "longitude": lon}
    array = xr.DataArray(np.ones((1, 2, 1)) * ((lon + 3) % 360), own, name="height")
    array = array.assign_coords(expver=("valid_time", ["0001"]))
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.warns(stgp.ExtrapolationWarning):
        found = predict(known("EPSG:4326", "date"), tmp_path / "a.nc").to_xarray()["mean"]
    assert found["date"].dt.year.to_numpy().tolist() == [2024] * 3
    np.testing.assert_allclose(found[0, 0], found["lon"] + 13, atol=1e-3)


@pytest.mark.parametrize("height", [0.5, 1.0, 3.0])
def test_titles_lie_inside_the_figure_when_it_is_first_saved(height, tmp_path):
    table = stgp.data.example_network(stations=6, days=5).dropna()
    table["lat"] = 50 + height * (table["lat"] - 50)
    model = stgp.Regression("pm10 ~ 1", coords=("lon", "lat"))
    fit = model.fit(table, sampler="mode", progress=False)
    cells = stgp.data.grid(table, ("lon", "lat"), spacing=100)
    figure = stgp.plots.maps(fit.predict(cells, draws=20, progress=False), stations=table)
    figure.savefig(tmp_path / "map.png")
    assert figure.axes[0].title.get_window_extent().y1 <= figure.bbox.y1
