"""Map one day's PM10 over Europe with the latent DNNGP, like figure 7 of Datta et al. (2016).

Usage: python benchmarks/europe_map.py FOLDER [OUTPUT.png]
"""

import sys
import time
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import stgp

LIMIT = 50  # The EU's daily limit, in ug/m3.


def main(folder, output="europe-pm10.png"):
    table = pd.read_csv(Path(folder, "eu_pm10_day.csv"))
    table["pm10"] = table["sqrt_pm10"] ** 2
    stations, grid = table.dropna(), table[table["pm10"].isna()]
    started = time.perf_counter()
    model = stgp.DNNGP("pm10 ~ sqrt_ctm", coords=("x_km", "y_km"), transform="sqrt", latent=True)
    fit = model.fit(table)
    prediction = fit.predict(grid)
    print(
        fit.summary().to_string(), f"\nFitted and mapped in {time.perf_counter() - started:.0f} s"
    )

    panels = {  # The map, the readings on the same scale, and the top of that scale.
        "Transport model (µg/m³)": (grid["sqrt_ctm"] ** 2, stations["pm10"], 90),
        "Predicted median (µg/m³)": (prediction.summary()["median"], stations["pm10"], 90),
        f"Probability above {LIMIT} µg/m³": (
            prediction.exceedance(LIMIT),
            stations["pm10"] > LIMIT,
            1,
        ),
    }
    figure = Figure(figsize=(16, 5.2), layout="constrained")
    figure.suptitle("PM10 on one day. Circles are the monitors' own readings.")
    axes = figure.subplots(1, 3, sharey=True)
    for axis, (title, (values, readings, top)) in zip(axes, panels.items(), strict=True):
        scale = {"cmap": "viridis", "vmin": 0, "vmax": top}
        cells = axis.scatter(grid["x_km"], grid["y_km"], 26, values, marker="s", lw=0, **scale)
        axis.scatter(stations["x_km"], stations["y_km"], 14, readings, ec="white", lw=0.5, **scale)
        figure.colorbar(cells, ax=axis, shrink=0.8, extend="max" if top > 1 else "neither")
        axis.set(title=title, xlabel="Easting (km)", aspect="equal")
    axes[0].set_ylabel("Northing (km)")
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
