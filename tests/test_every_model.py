"""The whole workflow, on each kind of saved fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.programs import varying_slope
from matplotlib import pyplot

import stgp
from stgp.inference.diagnostics import import_arviz

FIXTURES = Path(__file__).with_name("fixtures")
NAMES = [
    "dnngp_format_1",
    *(
        pytest.param(f"{name}_format_2", marks=pytest.mark.slow)
        for name in ("dnngp", "rural_urban", "mixture", "cube", "multi_source", "variant")
    ),
]


@pytest.mark.parametrize("name", NAMES)
def test_checks_cohorts_and_displays(name):
    fit = stgp.load(FIXTURES / f"{name}.nc", program=varying_slope)
    table, arviz = fit._trained.encoder.table, import_arviz()
    after = fit.posterior_predictive(draws=40, progress=False)
    before = fit.model.prior_predictive(table, draws=40, progress=False)
    observed = after["observed_data"]["y"].to_numpy()
    errors = [
        np.median(abs(idata[group]["y"].to_numpy() - observed))
        for idata, group in ((after, "posterior_predictive"), (before, "prior_predictive"))
    ]
    assert errors[0] < min(errors[1] / 2, observed.std())
    if name == NAMES[0]:
        old = hasattr(arviz, "plot_ppc")
        plot = arviz.plot_ppc if old else arviz.plot_ppc_dist
        plot(after)
        plot(before, group="prior" if old else "prior_predictive")
        assert len(pyplot.get_fignums()) >= 2
        pyplot.close("all")
    found = stgp.evaluation.variogram(fit, lags=0, bins=1, draws=30, progress=False).iloc[-1]
    assert 0.3 < found["fitted"] / found["semivariance"] < 4

    home = pd.DataFrame(json.loads((FIXTURES / f"{name}.json").read_text())["new"])[2:3]
    days = home.drop(columns="date").merge(table["date"].drop_duplicates()[:4], how="cross")
    window = home.assign(person=1, start=days["date"].min(), end=days["date"].max())
    exposure = fit.cohort(window, draws=200, progress=False).summary().iloc[0]
    direct = fit.predict(days, draws=200, kind="latent", progress=False).aggregate()
    assert abs(exposure["median"] - direct.summary()["median"].iloc[0]) < 0.4 * exposure["sd"]
    assert "convergence" not in fit.check(progress=False).failed
    assert all("<table" in shown._repr_html_() for shown in (fit, fit.model, direct))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
@pytest.mark.parametrize("name", ["rural_urban", "mixture", "cube", "multi_source", "variant"])
def test_a_folds_readings_do_not_inform_its_predictions(name, monkeypatch):
    """The saved fit stands in for the fit to all rows, so the readings can be changed."""
    fit = stgp.load(FIXTURES / f"{name}_format_2.nc", program=varying_slope)
    table, model = fit._trained.encoder.table, fit.model
    places = np.unique(table["lon"])
    table = table.assign(fold=table["lon"].map({places[0]: 0, places[1]: 1}))
    table["pm10"] = table["pm10"].where(table["fold"] != 0, 10_000.0 + table.index)
    choices = fit._trained.form.choices
    changed = stgp.Fit(fit._tree, model._train(model._encode(table, None), choices))
    real = type(model).fit
    monkeypatch.setattr(
        type(model), "fit", lambda m, d, **o: changed if m is model else real(m, d, **o)
    )
    split = stgp.evaluation.folds.split
    monkeypatch.setattr("stgp.evaluation.cross_validation.split", lambda *a: [next(split(*a))])
    options = {"fit_options": {"draws": 50, "chains": 1}, "draws": 100}
    found = stgp.evaluation.cross_validate(model, table, by="fold", refit=False, **options)
    assert found.index.equals(table.index[table["fold"] == 0])
    assert (found["mean"].between(5, 100) & (found["pit"] == 1)).all()
