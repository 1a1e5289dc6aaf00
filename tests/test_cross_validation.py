"""Folds, cross-validation, its table, variograms and the figures of checks."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot

import stgp
from stgp.evaluation import compare, cross_validate, variogram
from stgp.evaluation.folds import split
from stgp.kernels import Gneiting, StationEffect
from stgp.solvers import covariance_matrix

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(np.repeat(RNG.random((8, 2)), 12, axis=0), columns=["x", "y"])
TABLE = TABLE.assign(t=np.tile(np.arange(12), 8), site=np.repeat([*"abcdefgh"], 12))
KERNEL = Gneiting(1.0, 2.0, 1.0, 0.7) + StationEffect(2.0)
COVARIANCE = np.asarray(covariance_matrix(KERNEL, TABLE[["x", "y"]], TABLE["t"].to_numpy()))
COVARIANCE = COVARIANCE + 0.2 * np.eye(96)
TABLE["v"] = np.linalg.cholesky(COVARIANCE) @ RNG.normal(size=96)
PLACES = {"coords": ("x", "y"), "time": "t"}


def folds(by, count=3, run=3, table=TABLE):
    model = stgp.Regression("v ~ 1", **PLACES)
    return list(split(model._train(model._encode(table, None)), table, by, count, run, 0))


@pytest.mark.parametrize("by", ["rows", "stations", "blocks", "days", "site"])
def test_folds_partition_the_rows(by):
    parts = folds(by)
    assert (sum(held.astype(int) for _, held, _ in parts) == 1).all()
    whole = [pd.Series(held).groupby(TABLE["site"]).nunique().eq(1).all() for _, held, _ in parts]
    assert all(whole) == (by not in ("rows", "days"))


@pytest.mark.parametrize("by", ["stations", "blocks", "days"])
def test_folds_do_not_depend_on_the_models_geometry(by):
    found = []
    for kernel in (Gneiting(), Gneiting(time_tail=0.5)):  # In a plane, and on the sphere.
        model = stgp.DNNGP("v ~ 1", **PLACES, lonlat=True, kernel=kernel)
        parts = split(model._train(model._encode(TABLE, True)), TABLE, by, 3, 3, 0)
        found.append([held for _, held, _ in parts])
    np.testing.assert_array_equal(*found)


def test_blocks_are_apart_and_forecasts_see_only_the_past():
    (_, one, _), (_, other, _) = folds("blocks", 2)
    assert (TABLE[one][["x", "y"]].max() < TABLE[other][["x", "y"]].min()).any()
    found = [
        (*TABLE["t"][held].agg(["min", "max"]), TABLE["t"][~hidden].max())
        for _, held, hidden in folds("forecast")
    ]
    assert found == [(3, 5, 2), (6, 8, 5), (9, 11, 8)]
    assert len(folds("stations", None)) == 8
    for by, count, message in (("forecast", 4, "cannot make 4"), ("town", 2, "must be one of")):
        with pytest.raises(ValueError, match=message):
            folds(by, count)


def test_outages_take_the_end_of_some_stations_while_the_others_go_on():
    ends = TABLE["site"].map({"a": 2, "b": 7}).fillna(11)  # One is too short to lose a run.
    table = TABLE[TABLE["t"] <= ends]
    parts = folds("outages", table=table)
    lost = sum(held.astype(int) for _, held, _ in parts)
    np.testing.assert_array_equal(
        lost, (table["t"] > ends[table.index] - 3) & (table["site"] > "a")
    )
    for _, held, hidden in parts:
        np.testing.assert_array_equal(held, hidden)
        assert set(table["site"][held].value_counts()) == {3}
        assert table["t"][~hidden].max() == 11
    assert len(folds("outages", None, table=table)) == 7
    with pytest.raises(ValueError, match="or a shorter run"):
        folds("outages", run=12)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["site", "outages", "forecast"])
def test_kept_parameters_give_dense_kriging_from_the_other_rows_alone(by):
    table, priors = TABLE[:48], {"Intercept": dist.Normal(0.0, 1.0), "nugget": 0.2}
    model = stgp.DNNGP("v ~ 1", **PLACES, kernel=KERNEL, priors=priors, neighbors=47)
    table = table.assign(site=table["site"].where(table["site"] < "c")) if by == "site" else table
    found = cross_validate(model, table, by=by, folds=2, run=3, refit=False, draws=1000)
    joint = 1 + COVARIANCE[:48, :48]
    for _, held, hidden in folds(by, 2, table=table):
        gain = np.linalg.solve(joint[~hidden][:, ~hidden], joint[~hidden][:, held]).T
        sd = np.diag(joint[held][:, held] - gain @ joint[~hidden][:, held]) ** 0.5
        rows = found.loc[table.index[held]]
        assert (abs(rows["mean"] - gain @ table["v"][~hidden]) < 0.15 * sd).all()
        np.testing.assert_allclose(rows["sd"], sd, rtol=0.1)


def test_refitting_predicts_the_other_folds_mean():
    table = TABLE.assign(half=TABLE["site"] < "e", v=TABLE["v"].mask(TABLE.index % 48 == 3))[::-1]
    found = cross_validate(stgp.Regression("v ~ 1", **PLACES), table, by="half", draws=2000)
    assert found.index.equals(table.dropna().index)
    assert found["converged"].all()
    means = table.groupby("half")["v"].mean()
    np.testing.assert_allclose(found.groupby("fold")["mean"].mean(), means[::-1], atol=0.06)
    with pytest.raises(ValueError, match=r"Fold .*False.* cannot be left out.*site"):
        cross_validate(stgp.Regression("v ~ site", **PLACES), table, by="half")


def test_the_table_has_paired_standard_errors():
    one = pd.DataFrame({"fold": [0, 0, 1, 1, 2, 2], "observed": 0.0, "crps": [1.0, 1, 2, 2, 6, 6]})
    one = one.assign(mean=2.0, lower=-1.0, upper=1.0, interval_score=2.0, converged=True)
    table = compare({"worse": one.assign(crps=one["crps"] + 0.5), "better": one})
    assert table.index.tolist() == ["better", "worse"]
    found = table.loc["worse", ["rmse", "crps", "crps_se", "crps_gap", "crps_gap_se"]].tolist()
    assert found == pytest.approx([2, 3.5, np.std([1, 2, 6], ddof=1) / 3**0.5, 0.5, 0])
    with pytest.raises(ValueError, match="other readings or folds"):
        compare({"a": one, "b": one[1:]})


def test_variograms_match_brute_force_and_the_kernel():
    model = stgp.DNNGP("v ~ 1", **PLACES, kernel=KERNEL, priors={"nugget": 0.2})
    fit = model.fit(TABLE, progress=False)
    table = variogram(fit, lags=1, bins=1, max_distance=2, draws=600)
    pd.testing.assert_frame_equal(
        table.iloc[:, :4], variogram(model, TABLE, lags=1, bins=1, max_distance=2)
    )
    v, lag = TABLE["v"].to_numpy(), TABLE["t"].to_numpy()[:, None] - TABLE["t"].to_numpy()
    same = TABLE["x"].to_numpy()[:, None] == TABLE["x"].to_numpy()
    cells = [(lag == 0) & ~same, (lag == 1) & same, (lag == 1) & ~same]
    np.testing.assert_allclose(
        table["semivariance"], [((v[:, None] - v) ** 2)[c].mean() / 2 for c in cells]
    )
    np.testing.assert_allclose(table["fitted"], [(3.2 - COVARIANCE)[c].mean() for c in cells], 0.07)
    assert len(stgp.plots.variogram(table).lines) == 4
    pyplot.close("all")


def test_maps_and_calibration_show_the_numbers():
    from stgp.results.axes import Axes

    cells = stgp.data.grid(TABLE, ("x", "y"), spacing=0.03)
    draws = cells["x"].to_numpy() + RNG.normal(size=(200, len(cells)))
    cells["v"] = cells["x"] + RNG.normal(size=len(cells))
    prediction = stgp.Prediction(draws, cells, "v", Axes(("x", "y"), None, False))
    figure = stgp.plots.maps(prediction, threshold=1, units="ppb", stations=TABLE)
    assert [a.get_title() for a in figure.axes[:3]] == [
        "Mean v (ppb)",
        "Standard deviation (ppb)",
        "Probability above 1 ppb",
    ]
    np.testing.assert_allclose(
        figure.axes[0].collections[0].get_array().ravel(), draws.mean(axis=0)
    )
    levels, covered = stgp.plots.calibration(prediction).axes[0].lines[0].get_data()
    np.testing.assert_allclose(covered, levels, atol=6)
    dots = stgp.plots.station_map(TABLE, "v", coords=("x", "y")).collections[1]
    np.testing.assert_allclose(dots.get_array(), TABLE.groupby("x")["v"].mean())
    with pytest.raises(ValueError, match="several rows"):
        stgp.plots.maps(stgp.Prediction(draws[:, :96], TABLE, "v", Axes(("x", "y"), "t", False)))
    pyplot.close("all")
