"""Use every dependency once: fit, predict, score, plot, save, load, and read tables."""

import importlib
import os
import tempfile
from pathlib import Path

import matplotlib
import numpy as np

import stgp
from stgp.solvers.native.library import core

if os.environ.get("STGP_NEEDS_CORE"):  # This stgp came from a wheel.
    assert core().library is not None, core().note

matplotlib.use("agg")
for name in ("pooch", "rdata"):  # Only downloads use them.
    importlib.import_module(name)

table = stgp.data.example_network(stations=8, days=8).dropna()
table["kind"] = np.where(table["altitude"] > table["altitude"].median(), "high", "low")
places = {"coords": ("lon", "lat"), "time": "date"}
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    table.to_parquet(folder / "table.parquet")
    table.to_excel(folder / "table.xlsx", index=False)
    table.to_csv(folder / "table.csv", index=False)
    for path in folder.glob("table.*"):
        np.testing.assert_allclose(stgp.read_table(path)["pm10"], table["pm10"])

    models = {
        "auto": stgp.DNNGP("pm10 ~ scale(altitude) + kind", **places, transform="log", neighbors=3),
        "nuts": stgp.Regression("pm10 ~ bs(date.dt.day, df=4)", **places),
    }
    for sampler, model in models.items():
        fit = model.fit(table, sampler=sampler, chains=2, target_ess=100)
        print(fit.summary(), fit.idata.posterior)
        prediction = fit.predict(table, draws=50)
        print(prediction.score(table["pm10"]), prediction.aggregate("station").summary())
        assert np.isfinite(prediction.draws).all()
        prediction.to_netcdf(folder / "prediction.nc")

        fit.save(folder / "fit.nc")
        loaded = stgp.load(folder / "fit.nc")
        np.testing.assert_allclose(loaded.predict(table, draws=50).draws, prediction.draws)

    held_out = stgp.evaluation.cross_validate(model, table, folds=2, refit=False, draws=50)
    stgp.plots.calibration(held_out).savefig(folder / "figure.png")
