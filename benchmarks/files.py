"""Time the sampling of a large raster, and the reading of ever longer files.

Another process writes each file, so that the peak memory is that of Python and the call alone.
"""

import multiprocessing
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import memory
from runner import Case, measure

import stgp

SIDE, CELL, POINTS = 25_000, 30, 1_000_000
SAMPLINGS = {
    "nearest": {},
    "bilinear": {"method": "bilinear"},
    "a radius of 300 m": {"radius": 0.3},
}


def write_raster(path, layout):
    """2.5 GB of 32-bit heights once unpacked, in UTM zone 32."""
    import rasterio

    shape = {
        "width": SIDE,
        "height": SIDE,
        "count": 1,
        "dtype": "float32",
        "tiled": layout == "Tiled",
    }
    placing = {"crs": 25832, "transform": rasterio.Affine(CELL, 0, 2e5, 0, -CELL, 6.1e6)}
    with rasterio.open(
        path, "w", "GTiff", compress="deflate", zlevel=1, **shape, **placing
    ) as file:
        for top in range(0, SIDE, 512):
            rows, columns = np.ogrid[top : min(top + 512, SIDE), :SIDE]
            heights = np.round(500 * np.sin(rows / 300) * np.cos(columns / 170)).astype("float32")
            file.write(heights, 1, window=((top, top + len(rows)), (0, SIDE)))
    return {}


def sample(path, how):
    rng = np.random.default_rng(0)
    places = {"lon": rng.uniform(5.5, 14, POINTS), "lat": rng.uniform(48.5, 54.7, POINTS)}
    call, table, started = stgp.data.sample_raster, pd.DataFrame(places), time.perf_counter()
    assert call(table, path, "height", **SAMPLINGS[how])["height"].notna().all()
    return time.perf_counter() - started


def write_readings(path, count):
    """A year's hours at each station, with a title, codes, and the date and the hour apart."""
    rng, row = np.random.default_rng(0), np.arange(count)
    station, hour = np.divmod(row, 8760)
    days = pd.date_range("2021-01-01", periods=365).strftime("%d/%m/%Y")
    table = pd.DataFrame(
        {"Site": [f"{code:04d}" for code in station], "Latitude": 40 + station / 97}
    )
    table["Longitude"], table["Date"] = station / 89, days[hour // 24]
    table["Time"] = [f"{k:02d}:00" for k in hour % 24 + 1]
    table["Value"] = rng.lognormal(3, 0.6, len(row)).round(2).astype(str)
    table.loc[rng.random(len(row)) < 0.02, "Value"] = "No data"
    text = "Hourly readings\n" + table.to_csv(index=False)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("hourly.csv", text)
    return {"Unpacked, MB": len(text) / 1e6}


def read(path):
    call, started = stgp.read_table, time.perf_counter()
    assert call(path)["value"].dtype == float
    return time.perf_counter() - started


def timed(write, kind, use):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
            facts = other.submit(write, path, kind).result()
        return facts | {"Time, s": use(path), **memory()}


if __name__ == "__main__":
    measure(
        rasters=[
            Case(
                {"GeoTIFF": layout, "Method": how},
                partial(timed, write_raster, layout, partial(sample, how=how)),
            )
            for layout in ("Tiled", "In strips")
            for how in SAMPLINGS
        ],
        reading=[
            Case({"Rows": count}, partial(timed, write_readings, count, read))
            for count in (40_000, 400_000, 4_000_000)
        ],
    )
