"""Default settings, from a table to scores."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stgp
from stgp.cli import main
from stgp.data.example import TRUTH
from stgp.inference.diagnostics import import_arviz


@pytest.mark.slow
@pytest.mark.optimized
def test_the_readme_example_recovers_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], names)
    printed = capsys.readouterr().out
    assert "distances in km, lags in days" in printed
    assert "have no response and are left out" in printed
    assert "Sampling by" in printed

    fit, summary = names["fit"], names["fit"].summary()
    assert fit.converged is True
    assert list(summary.index) == list(TRUTH)
    assert list(summary) == ["mean", "sd", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert (abs(summary["mean"] - pd.Series(TRUTH)) < 3.5 * summary["sd"]).all()
    assert 0.9 < names["prediction"].score(names["test"]["pm10"])["coverage"] < 0.99

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = import_arviz().summary(fit.idata, round_to="none")
    assert theirs.loc["coefficients[altitude]", "mean"] == pytest.approx(
        summary["mean"]["altitude"]
    )


@pytest.mark.slow
def test_units_and_row_order_do_not_change_predictions():
    table = stgp.data.example_network(stations=8, days=12)
    table[["x", "y"]] = stgp.data.lonlat_to_km(table[["lon", "lat"]], dimension=2)
    table["day"] = table["date"].dt.day
    other = table.assign(
        x=1000 * table["x"] + 5e5,
        y=1000 * table["y"] + 5e6,
        day=24 * table["day"],
        pm10=table["pm10"] / 1000,
        altitude=table["altitude"] / 0.3 + 900,
    )
    model = stgp.DNNGP(
        "pm10 ~ altitude", coords=("x", "y"), time="day", transform="log", neighbors=4
    )
    summaries = []
    for data, train in [(table, table), (other, other.sample(frac=1, random_state=0))]:
        before = train.copy()
        fit = model.fit(train, target_ess=1500, progress=False)
        pd.testing.assert_frame_equal(train, before)
        new = data[-8:].assign(x=data["x"][-8:] + data["x"].std() / 5)
        summaries.append(fit.predict(new, draws=3000, progress=False).summary())
    plain, scaled = summaries[0], 1000 * summaries[1]
    assert (abs(plain["median"] - scaled["median"]) < 0.12 * plain["sd"]).all()
    np.testing.assert_allclose(plain["upper"], scaled["upper"], rtol=0.12)


@pytest.mark.optimized
@pytest.mark.slow
def test_new_york_ozone(shared_data):
    table = pd.read_csv(shared_data / "ny_ozone.csv")
    train, test = table[table["holdout"] == 0], table[table["holdout"] == 1]
    formula = "ozone ~ max_temp + wind + humidity"
    model = stgp.DNNGP(formula, coords=("lon", "lat"), time="date", transform="sqrt")
    fit = model.fit(train, progress=False)
    scores = fit.predict(test, progress=False).score(test["ozone"])
    assert fit.converged
    assert scores["rmse"] <= 6.6
    assert scores["crps"] <= 3.7
    assert 0.90 <= scores["coverage"] <= 0.98


@pytest.mark.slow
def test_demo_writes_a_map(tmp_path, monkeypatch, capsys):
    small = stgp.data.example_network(stations=10, days=10)
    monkeypatch.setattr("stgp.data.example.example_network", lambda seed: small)
    monkeypatch.setattr("stgp.demo.DNNGP", lambda *a, **k: stgp.DNNGP(*a, **k, neighbors=2))
    assert main(["demo", "--output", str(tmp_path / "map.png")]) == 0
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert re.search(r"\nnugget +0\.08 ", printed)
    assert "\ncrps " in printed
