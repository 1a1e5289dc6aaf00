"""The simulators, and the plot of their correlation."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import covariance, gneiting
from scipy import stats

import stgp
from stgp.kernels import Gneiting


def test_the_cube_has_the_papers_covariance():
    table = stgp.simulate.dnngp_cube(3, side=7, holdout=60)
    assert table["holdout"].value_counts().to_dict() == {False: 343, True: 60}
    points = table[["x", "y"]], table["t"].to_numpy()
    matrix = covariance(lambda h, u: gneiting(h, u, 1, 2.5, 2000, 0.95), *points) + 0.1 * np.eye(
        403
    )
    white = np.linalg.solve(np.linalg.cholesky(matrix), table["value"] - 1 - 5 * table["z"])
    assert stats.kstest(white, "norm").pvalue > 0.01
    assert white.var() == pytest.approx(1, abs=0.2)


def test_the_network_has_the_applications_design():
    table = stgp.simulate.dnngp_network(stations=12, days=730)
    assert table["sqrt_pm10"].isna().mean() == pytest.approx(0.19, abs=0.05)
    assert (table.groupby("station")["holdout"].sum() == 5).all()
    field = table.pivot(index="date", columns="station", values="field").to_numpy()
    assert np.mean(np.diff(field, axis=0) ** 2) / 2 == pytest.approx(1.64 * (1 - 1 / 1.2), rel=0.1)
    noise = table["sqrt_pm10"] - 2.62 - 0.45 * table["sqrt_ctm"] - table["field"]
    assert (noise**2).mean() == pytest.approx(0.14, rel=0.1)


def test_the_contour_lies_where_the_correlation_is_five_percent():
    axes = Figure().subplots()
    kernel = Gneiting(2.0, 0.07, 0.44, 0.5)
    stgp.plots.correlation_surface(kernel, max_distance=70, max_lag=40, ax=axes)
    h, u = axes.collections[1].get_paths()[0].vertices.T
    np.testing.assert_allclose(gneiting(h, u, 1, 0.07, 0.44, 0.5), 0.05, rtol=0.02)
    assert (h[u == 0].item(), u.max()) == pytest.approx((42.8, 30.1), abs=0.1)


def test_a_fits_surface_has_units_and_an_interval():
    fit = stgp.load(Path(__file__).with_name("fixtures") / "dnngp_format_1.nc")
    axes = stgp.plots.correlation_surface(fit, max_distance=9000, max_lag=9, ax=Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Distance (km)", "Time lag (days)")
    assert len(axes.collections) == 4


def test_the_rural_urban_design_has_the_papers_size():
    table, grid = stgp.simulate.rural_urban_network(), stgp.simulate.rural_urban_grid()
    train = table[~table["holdout"]]
    assert (train["site"].nunique(), len(train), train["pm25"].isna().sum()) == (114, 5928, 273)
    assert (table["site"].nunique(), len(grid)) == (124, 3210)
    assert 0.75 < train["urban"].mean() < 0.97


def test_the_rural_urban_fields_have_their_covariance():
    table = stgp.simulate.rural_urban_network(sites=40, holdout=0, weeks=3000, missing=0)
    root = table.pivot(index="date", columns="site", values="pm25") ** 0.5
    residuals = (root - root.groupby(root.index.month).transform("mean")).to_numpy()
    places, weight = table[["x_km", "y_km"]][:40].to_numpy(), table["weight"][:40].to_numpy()
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    fields = 0.395 * np.exp(-0.02 * distance) + 0.062 * np.outer(weight, weight) * np.exp(
        -0.05 * distance
    )
    np.testing.assert_allclose(np.cov(residuals.T), fields + 0.066 * np.eye(40), atol=0.05)
    np.testing.assert_allclose(residuals[1:].T @ residuals[:-1] / 3000, fields / np.e, atol=0.05)
