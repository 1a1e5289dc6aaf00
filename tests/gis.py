"""Small rasters and layers, and fits whose predictions are known."""

import functools

import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely

import stgp

UTM = "EPSG:25832"
CORNER = 500_000, 5_600_000  # North-west


def write_raster(path, bands, cell=1000, corner=CORNER, crs=UTM, names=None, **options):
    bands = np.asarray(bands).reshape(-1, *np.shape(bands)[-2:])
    options.setdefault("transform", rasterio.Affine(cell, 0, corner[0], 0, -cell, corner[1]))
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, crs=crs, **shape, **options) as file:
        file.write(bands)
        file.descriptions = names or file.descriptions
    return path


def points(x, y, crs=UTM, **columns):
    return geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(x, y), crs=crs)


def box(left, top, right, bottom):
    """In km east and south of the corner."""
    x, y = CORNER[0] + 1000 * np.array([left, right]), CORNER[1] - 1000 * np.array([bottom, top])
    return shapely.box(x[0], y[0], x[1], y[1])


def readings(days=3):
    rng = np.random.default_rng(0)
    x, y = CORNER[0] + rng.uniform(0, 20_000, 12), CORNER[1] - rng.uniform(0, 12_000, 12)
    table = points(x, y, height=rng.uniform(0, 300, 12))
    table = table.merge(pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days)}), "cross")
    return table.assign(pm=10 + table["height"] + rng.normal(0, 1e-4, len(table)))


@functools.cache
def known(crs=UTM, time=None):
    """A fit that predicts 10 + height, to four decimals."""
    model = stgp.Regression("pm ~ height", time=time)
    return model.fit(readings().to_crs(crs), sampler="mode", progress=False)


def predict(fit, new, **options):
    return fit.predict(new, **{"draws": 5, "kind": "latent", "progress": False} | options)


def heights():
    """Twelve rows of twenty cells, of which the first row and one other are empty."""
    values = np.arange(240, dtype="int16").reshape(12, 20)
    values[0], values[5, 7] = -32768, -32768
    return values
