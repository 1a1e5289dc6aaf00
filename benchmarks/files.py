"""Time the sampling of a large raster, and the reading of ever longer files.

    python benchmarks/files.py

Each case runs in a new process, whose peak memory includes Python and the imports.
"""

import json
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_gigabytes, print_table, run_cold

SIDE, CELL, POINTS = 25_000, 30, 1_000_000
SAMPLINGS = {"nearest": {}, "bilinear": {"method": "bilinear"}, "300 m": {"radius": 0.3}}


def write_raster(path, tiled):
    """2.5 GB of 32-bit heights once unpacked, in UTM zone 32."""
    import rasterio

    shape = {
        "width": SIDE,
        "height": SIDE,
        "count": 1,
        "dtype": "float32",
        "tiled": tiled == "tiled",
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
    import stgp

    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"lon": rng.uniform(5.5, 14, POINTS), "lat": rng.uniform(48.5, 54.7, POINTS)}
    )
    call, started = stgp.data.sample_raster, time.perf_counter()
    assert call(table, path, "height", **SAMPLINGS[how])["height"].notna().all()
    return {"seconds": time.perf_counter() - started, "GB": peak_gigabytes()}


def write_readings(path, count):
    """A year's hours at each station, with a title, codes, and the date and the hour apart."""
    rng, row = np.random.default_rng(0), np.arange(int(count))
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
    return {"MB": len(text) / 1e6}


def read(path):
    import stgp

    call, started = stgp.read_table, time.perf_counter()
    assert call(path)["value"].dtype == float
    return {"seconds": time.perf_counter() - started, "GB": peak_gigabytes()}


def shown(found):
    return {"Time, s": f"{found['seconds']:.2f}", "Peak memory, GB": f"{found['GB']:.2f}"}


def main():
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder, "file"), []
        for layout in ("tiled", "in strips"):
            run_cold(__file__, "write_raster", path, layout)
            for how in SAMPLINGS:
                found = run_cold(__file__, "sample", path, how)
                rows.append({"GeoTIFF": layout, "Method": how} | shown(found))
        print_table(rows)
        rows = []
        for count in (40_000, 400_000, 4_000_000):
            size = run_cold(__file__, "write_readings", path, count)["MB"]
            found = run_cold(__file__, "read", path)
            rows.append({"Rows": f"{count:,}", "Unpacked, MB": f"{size:.0f}"} | shown(found))
        print_table(rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
