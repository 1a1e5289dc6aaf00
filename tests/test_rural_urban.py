"""The rural/urban model, from a table to predictions, criteria, figures and files."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from reference import (
    COEFFICIENTS,
    PLACE,
    assert_moments,
    condition,
    covariance,
    frame,
    matern,
    network,
)
from scipy import stats

import stgp
from stgp.engine.running import replay

FIXED = {"variance": 0.8, "space_decay": 2.0, "time_decay": 0.5, "nugget": 0.3}
FIXED |= {"urban_variance": 0.5, "urban_space_decay": 5.0, "urban_time_decay": 1.5}
INDICATOR = {"indicator_intercept": -0.5, "indicator_slope": 1.0, "indicator_space_decay": 3.0}


def with_columns(table):
    return table.assign(w=np.maximum(table["x"] - 0.1, 0), n=1 + table.index % 3)


TABLE = with_columns(frame(*network(6, 5)))  # It has gaps, a shared site, and a weight of 0.
NEW = with_columns(
    frame(
        np.tile([TABLE.loc[0, ["x", "y"]], [0.4, 0.4], [0.45, 0.4]], (3, 1)).astype(float),
        np.repeat([-1.0, 2.5, 6.0], 3),
    )
)


def model(priors=FIXED, **settings):
    settings = {"weight": "w", "count": "n", "smoothness": 1.5, **settings}
    return stgp.RuralUrban("v ~ z", **PLACE, priors=COEFFICIENTS | priors, **settings)


def dense(table, space_decay=2.0, regression=True):
    points = table[["x", "y"]], table["t"].to_numpy()
    rural = covariance(lambda h, u: 0.8 * matern(space_decay * h, 1.5) * np.exp(-0.5 * u), *points)
    urban = covariance(lambda h, u: 0.5 * matern(5 * h, 1.5) * np.exp(-1.5 * u), *points)
    total = rural + urban * np.outer(table["w"], table["w"])
    return total + regression * (4 + np.outer(table["z"], table["z"]))


def dense_prediction(new, **options):
    matrix = dense(pd.concat([TABLE, new]), **options)
    mean, matrix = condition(matrix, TABLE["v"].to_numpy() - 1, 0.3 / TABLE["n"].to_numpy())
    return mean + 1, matrix


@pytest.fixture(scope="module")
def fit():
    return model().fit(TABLE, draws=1000, progress=False)


@pytest.mark.parametrize("kind", ["latent", "response"])
def test_predictions_match_dense_joint_conditioning(fit, kind):
    mean, matrix = dense_prediction(NEW)
    draws = fit.predict(NEW, draws=4000, kind=kind, progress=False).draws.to_numpy()
    assert_moments(draws, mean, matrix + (kind == "response") * np.diag(0.3 / NEW["n"]))


@pytest.mark.slow
def test_station_effects_match_dense_joint_conditioning():
    fit = model(FIXED | {"station_variance": 0.7}, station_effect=True).fit(TABLE, progress=False)
    both = pd.concat([TABLE, NEW])
    matrix = dense(both) + covariance(
        lambda h, u: 0.7 * (h == 0), both[["x", "y"]], both["t"].values
    )
    mean, matrix = condition(matrix, TABLE["v"].to_numpy() - 1, 0.3 / TABLE["n"].to_numpy())
    draws = fit.predict(NEW, draws=600, kind="latent", progress=False).draws.to_numpy()
    assert_moments(draws, mean + 1, matrix)


@pytest.mark.slow
def test_pmcc_and_residuals_match_dense_algebra(fit):
    mean, matrix = dense_prediction(TABLE)
    found = fit.criteria(draws=2000, progress=False)
    assert found["g"] == pytest.approx(np.sum((TABLE["v"] - mean) ** 2), rel=0.03)
    assert found["p"] == pytest.approx(np.trace(matrix) + np.sum(0.3 / TABLE["n"]), rel=0.03)
    residuals = fit.residuals(draws=2000, progress=False)
    np.testing.assert_allclose(residuals["residual"], TABLE["v"] - mean, atol=0.04)


def test_leave_one_out_matches_dense_conditionals(fit):
    idata = fit.idata_for_loo(draws=4, progress=False)
    intercept, slope = idata["posterior"]["coefficients"][0, 0].to_numpy()
    precision = np.linalg.inv(dense(TABLE, regression=False) + np.diag(0.3 / TABLE["n"]))
    sd = np.diag(precision) ** -0.5
    errors = precision @ (TABLE["v"] - intercept - slope * TABLE["z"]) * sd**2
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], stats.norm.logpdf(errors, 0, sd))


def test_the_search_scores_each_combination():
    decays = [0.5, 2.0, 8.0]
    found = model().search_decays(TABLE, NEW, {"space_decay": decays}, progress=False)
    expected = [np.mean((NEW["v"] - dense_prediction(NEW, space_decay=d)[0]) ** 2) for d in decays]
    assert found["vmse"].is_monotonic_increasing
    np.testing.assert_allclose(found.sort_values("space_decay")["vmse"], expected, rtol=0.02)


class OwnPrior(dist.LogNormal):
    """A saved fit cannot hold this class."""


@pytest.mark.slow
def test_an_unknown_indicator_is_drawn_and_survives_saving(tmp_path):
    table = TABLE.assign(urban=1 * (TABLE["x"] > 0.5), v=TABLE["v"] + 30 * (TABLE["x"] > 0.5))
    priors = FIXED | {name: INDICATOR[name] for name in list(INDICATOR)[1:]}
    priors["indicator_space_decay"] = OwnPrior(1.1, 0.1)
    settings = {"weight": "w", "indicator": "urban", "priors": priors}
    fit = stgp.RuralUrban("v ~ z + C(urban)", **PLACE, **settings).fit(table, progress=False)
    assert list(fit.summary().index[2:4]) == ["C(urban)[T.1]", "indicator_intercept"]
    assert "indicator_field" in fit.idata["submodel"]
    fit.save(tmp_path / "fit.nc")
    loaded = stgp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    new = NEW.assign(urban=np.nan)
    with pytest.raises(ValueError, match=r"whose class other rows give, in 2 rows \(2, 5\)"):
        fit.predict(new.assign(urban=np.where(NEW.index == 8, 1, np.nan)))
    with pytest.raises(ValueError, match="Did you mean 'Urban'"):
        fit.predict(NEW.assign(Urban=1))
    new.loc[9] = new.loc[8].to_dict() | {"x": 0.42, "urban": 1}
    draws, again = (one.predict(new, progress=False).draws.to_numpy() for one in (fit, loaded))
    np.testing.assert_array_equal(draws, again)
    urban = draws > 15
    assert (urban[:, 0] == table.loc[0, "urban"]).all()  # A monitored site is known.
    assert urban[:, 9].all()
    assert 0.05 < urban[:, 1].mean() < 0.95
    np.testing.assert_array_equal(urban[:, 1], urban[:, 4])  # A site keeps its class.
    assert np.corrcoef(urban[:, 1], urban[:, 2])[0, 1] > 0.3


def test_figures_show_the_fit(fit):
    residuals, prediction = fit.residuals(progress=False), fit.predict(NEW, progress=False)
    panels = stgp.plots.residuals(residuals, ["fitted", "w"]).axes
    np.testing.assert_allclose(panels[1].collections[0].get_offsets(), residuals[["w", "residual"]])
    assert len(stgp.plots.residual_series(residuals, by=["x", "y"], time="t", stations=4).axes) == 4
    mean, readings = stgp.plots.station_series(prediction, by="x", time="t").axes[0].lines
    rows = NEW["x"] == NEW["x"].min()
    np.testing.assert_allclose(mean.get_ydata(), prediction.summary()["mean"][rows])
    np.testing.assert_allclose(readings.get_ydata(), NEW["v"][rows])
    pyplot.close("all")


def test_defaults_do_not_depend_on_the_weights_units():
    def prior(scale):
        one = stgp.RuralUrban("v ~ z", **PLACE, weight="w")
        table = TABLE.assign(w=scale * TABLE["w"])
        form = one._form(one._encode(table, None))
        return replay(form.setting, form.table, {}).priors["urban_variance"].loc

    assert prior(1.0) - prior(10.0) == pytest.approx(np.log(100))


ONCE = TABLE.drop_duplicates(["x", "y", "t"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model().fit(TABLE.assign(w=-TABLE["w"])), "'w' is negative in"),
        (lambda: model().fit(TABLE.assign(w=0)), "'w' is 0 in all rows"),
        (
            lambda: model().fit(TABLE.assign(w=TABLE["w"].drop(3))),
            r"'w' is missing \(NaN\) in row 3",
        ),
        (lambda: model().fit(TABLE.assign(n=0)), "'n' is not positive"),
        (lambda: model().fit(TABLE.drop(columns="w")), "no column 'w'"),
        (lambda: model(weight=None).fit(TABLE), "unknown names .'urban_space_decay'"),
        (lambda: model(indicator="urban"), "put the indicator in the formula"),
        (lambda: model(indicator="z").fit(TABLE), "'z' is neither true nor false"),
        (
            lambda: model(indicator="z").fit(TABLE.assign(z=TABLE["t"] > 2)),
            "differs from an earlier",
        ),
        (lambda: model({"nugget": 0}), "positive nugget"),
        (lambda: model({}).fit(ONCE, sampler="gibbs"), "needs fixed decays"),
        (lambda: model(station_effect=True).fit(ONCE, sampler="gibbs"), "no station effects"),
        (lambda: model().fit(TABLE, sampler="gibbs"), "one row for each site and time"),
        (lambda: model().fit(ONCE.assign(w=ONCE["t"]), sampler="gibbs"), "one value per site"),
        (lambda: model().search_decays(TABLE, NEW, {"nugget": [1]}), "grid must be"),
        (lambda: stgp.RuralUrban("v ~ z", coords=("x", "y"), weight="w"), "needs time="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_new_reading_needs_its_count(fit):
    with pytest.raises(ValueError, match="kind='latent'"):
        fit.predict(NEW.drop(columns="n"))


@pytest.mark.optimized
@pytest.mark.slow
def test_new_york(shared_data):
    table = pd.read_csv(shared_data / "ny_ozone.csv")
    warmth = table.groupby("station")["max_temp"].transform("mean")
    table["weight"] = (warmth - warmth.min()) / np.ptp(warmth)
    formula, test = "ozone ~ max_temp + wind + humidity", table[table["holdout"] == 1]
    settings = {"coords": ("lon", "lat"), "time": "date", "transform": "sqrt", "weight": "weight"}
    fit = stgp.RuralUrban(formula, **settings, station_effect=True).fit(
        table[table["holdout"] == 0]
    )
    assert fit.predict(test, progress=False).score(test["ozone"])["rmse"] <= 6.8
