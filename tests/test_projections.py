"""A model's CRS: from a geometry or an argument, for new rows, and in its file."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zoo
from gis import UTM, known, predict, readings

import stgp
from stgp.results.prediction import rows_of
from stgp.workflow.model import placed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODE = {"sampler": "mode", "progress": False}
PLACES = readings().get_coordinates()


def places_in(prediction, columns=("x", "y")):
    return rows_of(prediction).table[list(columns)].to_numpy()


@pytest.mark.parametrize("name", [*zoo.OWN, "exact", "knots", "several", "variant"])
def test_every_model_takes_a_crs_and_no_coords(name):
    others = {
        "exact": stgp.ExactGP,
        "knots": stgp.PredictiveProcess,
        "several": lambda *a, **k: stgp.MultiPollutant(*a, pollutant="gas", **k),
        "variant": lambda *a, **k: stgp.DNNGP(*a, **k).as_variant(),
    }
    own = {"coords": None, "crs": 25832, "time": "date"}
    model = others[name]("pm ~ 1", **own) if name in others else zoo.build(name, **own)
    model, table = placed(model, readings().to_crs(4326))
    assert "coords=('x', 'y'), time='date'" in repr(model)
    assert f"crs='{UTM}'" in repr(model)
    np.testing.assert_allclose(table[["x", "y"]], PLACES, atol=1e-3)


def test_a_geometry_equals_its_columns_and_survives_a_file(tmp_path):
    table = readings().assign(pm=np.random.default_rng(0).normal(size=36) + PLACES["x"] / 5e3)
    kernel = stgp.kernels.Exponential(1.0, 1e-4)
    fit = stgp.ExactGP("pm ~ 1", kernel=kernel).fit(table, **MODE)
    plain = pd.DataFrame(table.drop(columns="geometry")).join(PLACES)
    twin = stgp.ExactGP("pm ~ 1", coords=("x", "y"), kernel=kernel).fit(plain, **MODE)
    expected = predict(twin, plain).draws
    np.testing.assert_array_equal(predict(fit, table).draws, expected)
    fit.save(tmp_path / "fit.nc")
    opened = stgp.load(tmp_path / "fit.nc")
    assert f"distances in m ({UTM})" in repr(opened)
    np.testing.assert_allclose(places_in(predict(opened, table.to_crs(4326))), PLACES, atol=1e-3)


def test_new_rows_are_reprojected():
    other = readings().to_crs(3035)
    degrees = readings().to_crs(4326).get_coordinates().set_axis(["Longitude", "Latitude"], axis=1)
    for new in (other, other.assign(**other.get_coordinates()), degrees.assign(height=1)):
        np.testing.assert_array_equal(places_in(predict(known(), new)), PLACES)
    found = predict(known("EPSG:4326"), other)
    np.testing.assert_allclose(places_in(found, ["lon", "lat"]), degrees, atol=1e-8)
    assert found.to_geopandas().geom_equals(other).all()
    with pytest.warns(UserWarning, match=r"geometry lies elsewhere in 36 rows"):
        predict(known(), readings().assign(x=PLACES["x"] + 500, y=PLACES["y"]))


def test_a_geometry_leaves_other_columns_alone():
    table = readings().assign(x=1.0, km=PLACES["x"] / 1e3, north=PLACES["y"] / 1e3)
    model, found = placed(stgp.Regression("pm ~ x"), table)
    assert ("coords=('easting', 'northing')" in repr(model), found["x"].max()) == (True, 1)
    assert "crs" not in repr(placed(stgp.Regression("pm ~ 1", coords=("km", "north")), table)[0])
    named = placed(stgp.Regression("pm ~ 1", coords=("lat", "lon")), table)[1]
    np.testing.assert_allclose(named["lat"], table.to_crs(4326).geometry.y)


def test_evaluations_and_figures_take_a_geometry():
    model, table = stgp.Regression("pm ~ 1", time="date"), readings()
    own = {"folds": 2, "fit_options": MODE, "progress": False, "draws": 5}
    assert len(stgp.evaluation.cross_validate(model, table, **own)) == 36
    assert len(stgp.evaluation.variogram(model, table))
    assert len(stgp.evaluation.split_variogram(model, table, "height"))
    found = stgp.evaluation.local_average(table, table.to_crs(4326), "pm", distance=1)
    np.testing.assert_allclose(found, table["pm"], atol=1e-3)
    assert stgp.plots.station_map(table, "pm").get_xlabel() == "Easting (km)"
    weekly = stgp.data.weekly_means(
        table.assign(station=table["height"]), "pm", by="station", time="date"
    )
    assert len(placed(model, weekly)[1]["x"]) == 12


def test_mistakes_are_named():
    table, degrees = readings(), zoo.network()
    cases = {
        "name its coordinates, like coords=": lambda: stgp.Regression("pm10 ~ 1").fit(degrees),
        "crs='UTM' is not known": lambda: stgp.Regression("pm ~ 1", crs="UTM"),
        "contradicts": lambda: stgp.Regression("pm ~ 1", crs=UTM, lonlat=True),
        "hold degrees, but crs=": lambda: zoo.build("dnngp", crs=UTM).fit(degrees),
        "other shapes than single points": lambda: known().predict(
            table.set_geometry(table.buffer(9))
        ),
        "no geometry in row 2": lambda: known().predict(
            table.assign(geometry=table.geometry.drop(2))
        ),
        "geometry has no CRS": lambda: known().predict(table.set_crs(None, allow_override=True)),
        "cannot be converted from": lambda: known().predict(
            table.set_crs(4326, allow_override=True)
        ),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_run_goes_on_in_the_coordinates_that_it_began_in(tmp_path, monkeypatch):
    """Earlier releases read no geometry, and knew fewer names for degrees."""
    table = readings().to_crs(4326)
    table = table.assign(xlong=table.geometry.x, xlat=table.geometry.y)
    model = stgp.Regression("pm ~ 1", coords=("xlong", "xlat"))
    own = {"chains": 2, "progress": False, "checkpoint": tmp_path / "run.nc"}
    with monkeypatch.context() as patch:
        patch.setattr("stgp.data.space._OTHER_NAMES", {})
        with pytest.warns(UserWarning, match="look like degrees"):
            begun = model.fit(pd.DataFrame(table.drop(columns="geometry")), **own)
    with pytest.warns(UserWarning, match="look like degrees"):
        pd.testing.assert_frame_equal(model.fit(table, **own).summary(), begun.summary())


WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(["geopandas", "pyproj", "rasterio", "shapely", "rioxarray"]))
import pandas as pd, stgp, xarray as xr
own = {"draws": 5, "progress": False}
new = pd.DataFrame({"x": [505e3], "y": [5595e3], "height": [5]})
projected = stgp.load("utm.nc").predict(new, **own)
grid = stgp.load("degrees.nc").predict(xr.open_dataset("grid.nc"), **own)
grid.to_netcdf("map.nc")
print(round(projected.summary()["mean"][0]), round(grid.summary()["mean"][0]))
for call in (lambda: grid.to_geotiff("map.tif"), grid.to_geopandas, projected.to_xarray):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_the_core_needs_no_extra(tmp_path):
    known().save(tmp_path / "utm.nc")
    known("EPSG:4326").save(tmp_path / "degrees.nc")
    grid = xr.DataArray(np.full((2, 2), 7.0), {"lat": [50.5, 50.51], "lon": [9.1, 9.11]})
    grid.rename("height").to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    first, *errors = subprocess.check_output(
        [sys.executable, "-c", WITHOUT], cwd=tmp_path, text=True
    ).splitlines()
    assert first == "15 17"
    assert ["pip install '.[geo]'" in line for line in errors] == [True] * 3


def test_a_geometry_that_is_not_used_may_hold_anything():
    table = readings().to_crs(4326).assign(lon=9.1, lat=50.5)
    for odd in (table.assign(geometry=table.geometry.drop(2)), table.to_crs(4807)):
        model, found = placed(stgp.Regression("pm ~ 1", coords=("lon", "lat")), odd)
        assert ("crs" in repr(model), found["lon"].max()) == (False, 9.1)


def test_swapped_columns_give_a_warning():
    with pytest.warns(UserWarning, match="far from where that is used"):
        stgp.Regression("pm ~ 1", coords=("y", "x"), crs=UTM).fit(
            PLACES.join(readings()["pm"]), **MODE
        )
