"""Scores and checks for censored readings, counts and transforms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import stgp
from stgp.engine.families import Family
from stgp.evaluation import compare, cross_validate, holdout_table, validation_statistics, variogram
from stgp.results.axes import Axes

FIXTURES = Path(__file__).with_name("fixtures")
RNG = np.random.default_rng(8)
TABLE = pd.DataFrame(RNG.random((120, 2)), columns=["x", "y"]).assign(v=RNG.lognormal(0, 1, 120))
QUIET = {"progress": False}


def bars(result):
    heights = stgp.plots.calibration(result).axes[1].patches[0].get_data().values
    pyplot.close("all")
    return heights


@pytest.fixture(scope="module")
def calibrated():
    """A correct prediction at two stations, whose limits hide a third and two thirds."""
    rng = np.random.default_rng(2)
    centre, limit = rng.normal(size=4000), np.tile([-0.6, 0.6], 2000)
    truth, draws = centre + rng.normal(size=4000), centre + rng.normal(size=(300, 4000))
    table = pd.DataFrame({"x": limit, "y": 0.0, "v": np.maximum(truth, limit)})
    table = table.assign(v_censored=truth < limit, limit=limit, truth=truth)
    return stgp.Prediction(draws, table, "v", Axes(("x", "y"), None, False)), table, draws


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_censored_readings_are_scored_as_monitors_report_them(calibrated, level):
    prediction, table, draws = calibrated
    found = prediction.score(table["v"], level)
    raised = stgp.Prediction(np.maximum(draws, table["limit"].to_numpy()), table[["x"]], "v")
    wanted = raised.score(table["v"], level)
    pd.testing.assert_series_equal(found.drop("coverage"), wanted.drop("coverage"))
    assert found["coverage"] == pytest.approx(level, abs=0.02)
    assert abs(found["bias"]) < 0.03


def test_flags_can_be_given_and_do_not_apply_to_other_values(calibrated):
    prediction, table, draws = calibrated
    bare = stgp.Prediction(draws, table[["x", "y"]], "v", prediction._rows.axes)
    assert bare.score(table["v"], censored=table["v_censored"]).equals(prediction.score(table["v"]))
    assert prediction.score(table["truth"]).equals(bare.score(table["truth"]))
    assert prediction.score(table["v"], censored=False).equals(bare.score(table["v"]))
    with pytest.raises(ValueError, match="'limit' is neither true nor false"):
        prediction.score(table["v"], censored="limit")


def test_ranks_and_statistics_of_censored_readings(calibrated):
    prediction, table, _ = calibrated
    np.testing.assert_allclose(bars(prediction), 1, atol=0.17)
    found = validation_statistics(prediction, table["v"])
    assert abs(found["t"]) < 3
    assert found[["var_z", "ratio"]].tolist() == pytest.approx([1, 1], abs=0.2)
    figure = stgp.plots.station_series(prediction, by="x", time="truth")
    assert sum(len(axis.lines[2].get_ydata()) for axis in figure.axes) == table["v_censored"].sum()
    pyplot.close("all")


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.binomial(1, 0.2, size),
        lambda rng, size: rng.poisson(0.3, size),
        lambda rng, size: np.maximum(rng.normal(0.2, 1, size), 0) ** 2,
    ],
)
def test_ties_leave_the_ranks_flat(draw):
    values = 1.0 * draw(np.random.default_rng(0), (301, 4000))
    prediction = stgp.Prediction(values[1:], pd.DataFrame({"v": values[0]}), "v")
    np.testing.assert_allclose(bars(prediction), 1, atol=0.17)


def test_the_bias_has_the_sign_of_the_errors():
    anomalies = pd.Series([-3.0, -1.0, -2.0])
    assert validation_statistics(anomalies + np.array([1, 2, 0]), anomalies)["bias"] == 0.5
    depths = np.exp(anomalies)
    assert validation_statistics(depths**1.5, depths, transform="log")["bias"] == pytest.approx(
        -0.5
    )


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_densities_are_in_the_readings_units(transform):
    table = TABLE.assign(v=TABLE["v"].mask((TABLE.index < 9) & (transform == "sqrt"), 0.0))
    model = stgp.Regression("v ~ 1", coords=("x", "y"), transform=transform, priors={"nugget": 0.5})
    fit, y, sd = model.fit(table, **QUIET), table["v"].to_numpy(), 0.5**0.5
    idata = fit.idata_for_loo(draws=8, **QUIET)

    def density(mean):
        if transform == "log":
            return stats.lognorm(sd, scale=np.exp(mean)).logpdf(y)
        step, below = 1e-6 * y + (y == 0), lambda v: stats.norm(mean, sd).cdf(np.sqrt(abs(v)))
        return np.log(np.where(y == 0, below(0), (below(y + step) - below(y - step)) / (2 * step)))

    means = idata["posterior"]["coefficients"].to_numpy()
    np.testing.assert_allclose(idata["log_likelihood"]["y"], density(means), atol=1e-3)
    found, mean = fit.criteria(**QUIET), fit.summary()["mean"]["Intercept"]
    assert found["dic"] - 2 * found["p_d"] == pytest.approx(-2 * density(mean).sum(), abs=0.5)


@pytest.mark.parametrize(("name", "exact"), [("gaussian", stats.norm()), ("student_t", stats.t(4))])
def test_the_mean_error_below_a_limit(name, exact):
    values = {"nugget": np.array(4.0), "degrees_of_freedom": np.array(4.0)}
    wanted = [2 * exact.expect(ub=bound, conditional=True) for bound in (-3, 0.5)]
    found = Family(name, 0.0, 1.0).error_below(np.array([-6.0, 1.0]), values)
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_row_without_a_reading_may_lack_its_flag_but_not_have_a_wrong_one():
    model = stgp.DNNGP("v ~ 1", coords=("x", "y"), censored="below")
    table = TABLE.assign(v=TABLE["v"].mask(TABLE.index == 3), below=0.0)
    table.loc[3, "below"] = np.nan
    assert model._encode(table, None).left_out == 1
    table.loc[3, "below"] = 2
    with pytest.raises(ValueError, match="'below' is neither true nor false in row 3"):
        model._encode(table, None)


def test_the_variogram_of_counts_allows_for_their_offsets():
    people = np.where(TABLE.index % 2, 1e3, 1e5)
    table = TABLE.assign(cases=np.round(people * TABLE["v"]), size=np.log(people))
    counts = stgp.DNNGP("cases ~ 1", coords=("x", "y"), family="poisson", offset="size")
    rates = stgp.Regression("v ~ 1", coords=("x", "y"), transform="log")
    found, wanted = (variogram(model, table, lags=0, bins=2) for model in (counts, rates))
    np.testing.assert_allclose(found["semivariance"], wanted["semivariance"], rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*detection limits")
def test_cross_validation_scores_limits_and_says_so():
    table = TABLE.assign(v=TABLE["v"].clip(lower=0.7), v_censored=TABLE["v"] < 0.7)
    model = stgp.Regression("v ~ 1", coords=("x", "y"), priors={"nugget": 4.0})
    found, plain = (cross_validate(model, t, folds=2, **QUIET) for t in (table, table.iloc[:, :3]))
    below = found["censored"]
    assert below.equals(table["v_censored"])
    assert (found["lower"] == 0.7).all()
    assert found["pit"][~below].equals(plain["pit"][~below])
    assert stats.kstest((found["pit"] / plain["pit"])[below], "uniform").pvalue > 0.001
    np.testing.assert_allclose(found["covered"][below], 1 - 0.025 / plain["pit"][below], atol=0.01)
    with pytest.warns(UserWarning, match=r"\['plain'\] take detection limits for readings"):
        scores = compare({"plain": plain, "censored": found})
    assert scores["coverage"]["censored"] == pytest.approx(found["covered"].mean())


@pytest.mark.slow
def test_the_checks_of_a_censored_fit():
    fit = stgp.load(FIXTURES / "dnngp_format_3.nc")
    table = fit._trained.encoder.table
    below = table["below"].to_numpy() == 1
    after = fit.posterior_predictive(**QUIET)
    np.testing.assert_array_equal(after["constant_data"]["censored"], below)
    assert float((after["posterior_predictive"]["y"] == 12).mean()) == pytest.approx(
        below.mean(), abs=0.03
    )
    before = fit.model.prior_predictive(table, draws=20, **QUIET)
    assert float(before["prior_predictive"]["y"].min()) == pytest.approx(12)
    np.testing.assert_array_equal(before["constant_data"]["censored"], below)

    rows = fit.residuals(**QUIET)
    assert (rows["fitted"] + rows["residual"] < 12**0.5)[below].all()
    assert abs(rows["residual"].mean()) < 0.02
    densities = fit.idata_for_loo(draws=20, **QUIET)["log_likelihood"]["y"].to_numpy()
    assert -0.1 < densities[..., below].max() <= 0  # Probabilities, with no Jacobian.

    prediction = fit.predict(table, **QUIET)
    draws = np.maximum(prediction.draws.to_numpy(), 12)
    found = holdout_table({"fit": fit}, table, **QUIET).iloc[0]
    assert found["mse"] == pytest.approx(
        np.mean((np.sqrt(draws).mean(0) - table["pm10"] ** 0.5) ** 2)
    )
    assert found["rmse"] == pytest.approx(np.mean((draws.mean(0) - table["pm10"]) ** 2) ** 0.5)
    assert found["rmse"] == pytest.approx(prediction.score(table["pm10"])["rmse"])
    with pytest.warns(UserWarning, match="equal a detection limit.*no column 'below'"):
        fit.predict(table.drop(columns="below"), **QUIET).score(table["pm10"])
    with pytest.warns(UserWarning, match="lower the variogram"):
        variogram(fit.model, table)
