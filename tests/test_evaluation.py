"""The tables and plots of covariates' effects, against direct computations."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from reference import PLACE, frame, mixture_covariance, network

import stgp
from stgp.evaluation import covariate_effects, holdout_table, split_variogram
from stgp.results.draws import whole_draws

FIXTURES = Path(__file__).with_name("fixtures")
TABLE = frame(*network(7, 6)).assign(wind=np.cos(np.arange(36)))
MODEL = stgp.Regression("v ~ z", **PLACE)


@pytest.fixture(scope="module")
def fit():
    yield stgp.load(FIXTURES / "mixture_format_2.nc")
    pyplot.close("all")


def draws_of(fit):
    """Yield the fields and slopes of the draws that the plots use."""
    posterior, chosen = whole_draws(fit._tree, 200)
    found = {k: np.concatenate(list(v))[chosen] for k, v in posterior.items()}
    fields = np.stack([found[name] for name in ("variance", "space_decay", "time_decay")], axis=-1)
    return zip(fields, found["slopes"], strict=True)


def correlation(matrix):
    return matrix[0] / np.sqrt(matrix[0, 0] * np.diag(matrix))


def test_variogram_matches_a_loop_over_pairs(monkeypatch):
    monkeypatch.setattr("stgp.evaluation.split._BATCH", 10)
    table = TABLE.assign(v=TABLE["v"].mask(TABLE.index == 3))
    rows = table.dropna()
    rows = rows.assign(r=rows["v"] - np.polyval(np.polyfit(rows["z"], rows["v"], 1), rows["z"]))
    pairs, median = [], rows["wind"].median()
    for a, b in itertools.combinations(rows.itertuples(), 2):
        if a.t == b.t and (distance := np.hypot(a.x - b.x, a.y - b.y)) <= 0.9:
            highs = int(a.wind > median) + int(b.wind > median)
            pairs.append((highs, distance // 0.3, distance, (a.r - b.r) ** 2))
    groups = pd.DataFrame(pairs).groupby([0, 1])
    found = split_variogram(MODEL, table, "wind", bins=3, max_distance=0.9)
    np.testing.assert_allclose(found[["distance", "variogram"]], groups.mean())
    assert found["count"].tolist() == groups.size().tolist()
    assert found["pairs"].unique().tolist() == ["low-low", "low-high", "high-high"]
    values, ratios = stgp.plots.split_variogram(found).axes
    np.testing.assert_allclose(values.lines[2].get_ydata(), groups.mean().loc[2, 3])
    np.testing.assert_allclose(ratios.lines[0].get_ydata(), 1)


def test_correlation_curves(fit):
    space, time = stgp.plots.correlation_curves(fit, "wind", max_distance=200, max_lag=3).axes
    points = np.array([[0, 0], [200, 0], [0, 0]]), np.array([0, 0, 3])
    for line, x in enumerate(([0, 0], [2, 0])):
        each = [mixture_covariance(*draw, *points, np.tile(x, (3, 1))) for draw in draws_of(fit)]
        found = [axis.lines[line].get_ydata()[-1] for axis in (space, time)]
        np.testing.assert_allclose(found, np.mean(list(map(correlation, each)), axis=0)[1:])


def test_correlation_map(fit):
    places = pd.DataFrame({"lon": [9, 11, 9, 11], "lat": [50, 50, 51, 51], "wind": [1, 0, -1, 2]})
    places = places.assign(date="2025-01-05", altitude=0).set_axis(list("abcd"))
    training = fit._trained.encoder.table
    x, known = (np.column_stack([t["wind"], t["lon"] > 10]) for t in (places, training))
    x, coords = (x - known.mean(0)) / known.std(0), stgp.data.lonlat_to_km(places[["lon", "lat"]])
    each = [
        correlation(mixture_covariance(*draw, coords, np.zeros(4), x)) for draw in draws_of(fit)
    ]
    mesh = stgp.plots.correlation_map(fit, places, "a").axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array().ravel(), np.mean(each, axis=0))
    with pytest.raises(ValueError, match="0 rows have 'e'"):
        stgp.plots.correlation_map(fit, places, "e")


def test_holdout_table(fit):
    test = fit._trained.encoder.table[:6].assign(lat=lambda t: t["lat"] + 0.1)
    test.loc[2, "pm10"] = np.nan
    found = holdout_table({2: fit}, test, draws=50, progress=False).loc[2]
    draws = np.sqrt(fit.predict(test.dropna(), draws=50, progress=False).draws.to_numpy())
    y = np.sqrt(test["pm10"].dropna().to_numpy())
    assert found["mse"] == pytest.approx(np.mean((draws.mean(axis=0) - y) ** 2))
    assert found["mad"] == pytest.approx(np.median(abs(np.median(draws, axis=0) - y)))
    assert found["ave_var"] == pytest.approx(draws.var(axis=0, ddof=1).mean())
    assert found["med_sd"] == pytest.approx(np.median(draws.std(axis=0, ddof=1)))


def test_the_simulator_has_its_stated_covariance():
    table = stgp.simulate.mixture_network(sites=40, summers=2, days=20, missing=0)
    truth, fields = table.attrs["truth"], pd.DataFrame(table.attrs["components"]).to_numpy()
    x, days = table[table.attrs["covariates"]], table["date"].map(pd.Timestamp.toordinal).to_numpy()
    points, slopes = (table[["x_km", "y_km"]], days), np.array(table.attrs["slopes"])
    matrix = mixture_covariance(fields, slopes, *points, x.to_numpy()) + 0.04 * np.eye(len(x))
    matrix += mixture_covariance([[0.09, 0.02, 0]], slopes[:1], *points, x.to_numpy())
    errors = np.sqrt(table["ozone"]) - truth["Intercept"] - x @ pd.Series(truth)[x.columns]
    white = np.linalg.solve(np.linalg.cholesky(matrix), errors)
    assert white.var() == pytest.approx(1, abs=0.12)
    assert abs(np.corrcoef(white[40:], white[:-40])[0, 1]) < 0.08


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: split_variogram(MODEL, TABLE.assign(wind=1), "wind"), "'wind' is constant"),
        (lambda fit: split_variogram(MODEL, TABLE.assign(t=TABLE["z"]), "wind"), "share a time"),
        (lambda fit: covariate_effects(fit, distance=1e9, lag=1), "correlation vanishes"),
        (lambda fit: covariate_effects(fit, distance=-1, lag=1), "distance must be"),
        (lambda fit: stgp.plots.correlation_curves(fit, "a", max_distance=1, max_lag=1), "one of"),
        (lambda fit: holdout_table([fit], TABLE), "must be a dict"),
        (
            lambda _: covariate_effects(
                stgp.load(FIXTURES / "dnngp_format_1.nc"), distance=1, lag=1
            ),
            "no covariates",
        ),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit)
