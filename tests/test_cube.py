"""Markov cube kriging, from tables to predictions."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import laplacian, path_graph

import stgp
from stgp.evaluation import local_average, validation_statistics
from stgp.inference.diagnostics import import_arviz

PLACES = {"coords": ("x", "y"), "time": "t"}
FIXED = {"regional_variance": 0.8, "temporal_variance": 0.5, "interaction_variance": 1.3}
FIXED |= {"local_variance": 0.6, "nugget": 0.2}


def train(table, formula="value ~ 1", **settings):
    model = stgp.MarkovCube(formula, **PLACES | settings)
    return model._form(model._encode(table, None))


@pytest.fixture(scope="module")
def field():
    return stgp.simulate.cube_field(side=10, times=4)


@pytest.fixture(scope="module")
def line():
    """Points on a line, so that each cube's graph is a path. The second day is empty."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": [0, 1, 2, 4, 6, 9, 1, 3], "y": 0.0, "t": [0] * 6 + [2] * 2})
    table = table.assign(z=rng.normal(size=8), value=rng.normal(size=8))
    priors = FIXED | {"Intercept": dist.Normal(1.0, 2.0), "z": dist.Normal(0.0, 1.0)}
    model = stgp.MarkovCube("value ~ z", **PLACES, regions=(2, 5), priors=priors, pooling=False)
    return table, model.fit(table, draws=1200, chains=1, progress=False)


def test_predictions_match_dense_conditioning(line):
    table, fit = line
    # A reading's own point, one between two readings, and two in an empty cube on an empty day.
    new = pd.DataFrame({"x": [1, 3, 7, 8], "y": 0.0, "t": [0, 0, 1, 1], "z": [0.5, 0, -1, 1]})
    both = pd.concat([table, new], ignore_index=True)
    space, time = (
        np.linalg.pinv(laplacian(path_graph(size)), 1e-10)[np.ix_(at, at)]
        for size, at in ((2, (both["x"] > 4.5) * 1), (3, both["t"]))
    )
    local = np.zeros((12, 12))
    for rows in ([0, 1, 2, 3], [4, 5], [6, 7], [10, 11]):
        local[np.ix_(rows, rows)] = np.linalg.pinv(laplacian(path_graph(len(rows))), 1e-10)
    spread = np.eye(12)
    spread[8], spread[9] = spread[1], (spread[2] + spread[3]) / 2
    local = spread @ local @ spread.T + np.diag(np.arange(12) == 9) / 2
    prior = 4 + np.outer(both["z"], both["z"]) + 0.8 * space + 0.5 * time + 1.3 * space * time
    prior += 0.6 * local + 0.2 * np.eye(12)
    gain = prior[8:, :8] @ np.linalg.inv(prior[:8, :8])
    covariance = prior[8:, 8:] - gain @ prior[:8, 8:]
    draws, sd = (
        fit.predict(new, draws=6000, progress=False).draws.to_numpy(),
        np.diag(covariance) ** 0.5,
    )
    assert (abs(draws.mean(axis=0) - 1 - gain @ (table["value"] - 1)) < 0.1 * sd).all()
    assert (abs(np.cov(draws.T) - covariance) < 0.12 * np.outer(sd, sd)).all()


def test_the_walks_go_on_outside_the_training_period(line):
    new = pd.DataFrame({"x": 7.0, "y": 0.0, "z": 0.0, "t": [-9, -4, 2, 3, 10]})
    draws = line[1].predict(new, draws=8000, kind="latent", progress=False).draws.to_numpy()
    steps = np.diff(np.eye(5))[:, [0, 2, 3]] / np.sqrt([5, 1, 7])
    local = 0.6 * 2 / 9 * steps.T @ steps  # Each point lies between two that stand in for readings.
    expected = (0.5 + 1.3 / 4) * np.eye(3) + local
    np.testing.assert_allclose(np.cov((draws @ steps).T), expected, atol=0.05)


def test_a_lone_point_in_an_empty_cube_has_a_local_field(line):
    def variance(x):
        new = pd.DataFrame({"x": x, "y": 0.0, "z": 0.0, "t": 1})
        draws = line[1].predict(new, draws=1200, kind="latent", progress=False).draws
        return float(draws.mean("row").var())

    # The mean over two points has none, and an end of a path of three has 5/9 of local_variance.
    assert variance([20]) - variance([20, 21]) == pytest.approx(0.6 * 5 / 9, abs=0.15)


def test_stuck_readings_say_nothing_of_the_slopes(field):
    stuck = field.assign(value=field["value"].mask((field["t"] == 1) & (field["x"] <= 5), 0.0))
    cubes = train(stuck, "value ~ y", regions=(2, 2)).cubes()
    assert np.flatnonzero(cubes.flat).tolist() == [0, 1]
    sizes = np.abs(cubes.contrasts.values[2]).sum(axis=0)
    np.testing.assert_array_equal(sizes == 0, cubes.flat[cubes.contrasts.group])


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_a_flat_cube_has_slopes_only_if_its_readings_allow_them():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((120, 3)), columns=["x", "y", "z"]).assign(t=np.arange(120) % 6)
    table.loc[table["t"] == 1, "z"] = 0.5  # Flat, as its covariate is.
    table["value"] = 4 * table["z"] + rng.normal(0, np.where(table["t"] == 1, 0.01, 0.3))
    table.loc[table["t"] == 0, "value"] = 2 + rng.normal(0, 0.01, 20)  # Stuck.
    priors = {name: FIXED[name] for name in ("temporal_variance", "local_variance", "nugget")}
    model = stgp.MarkovCube("value ~ z", **PLACES, regions=(1, 1), priors=priors, pooling=False)
    fit = model.fit(table, draws=100, chains=1, progress=False)
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "z": [0, 1, 0, 1], "t": [0, 0, 1, 1]})
    found = fit.predict(new, draws=100, progress=False).summary()
    np.testing.assert_allclose(found["mean"][:2], 2, atol=0.02)
    np.testing.assert_allclose(found["sd"][:2], 0.012, rtol=0.5)
    np.testing.assert_allclose(found["mean"][2:], [0, 4], atol=0.3)
    assert fit.residuals(draws=100, progress=False)["residual"][table["t"] < 2].abs().max() < 0.04
    assert 0 < fit.criteria(draws=100, progress=False)["p_d"] < 120


def test_the_cubes_are_labelled_for_arviz_and_saved(line, tmp_path):
    table, fit = line
    fit.save(tmp_path / "fit.nc")
    again = stgp.load(tmp_path / "fit.nc")
    assert list(again.summary().index) == ["Intercept", "z"]
    cubes, constants = again.idata["thinned"], again.idata["constant_data"]
    assert cubes["interaction"].dims == ("chain", "draw", "interval", "region")
    assert constants["cube_readings"].to_series().to_dict() == {0: 4, 1: 2, 4: 2}
    np.testing.assert_allclose(cubes["cube_nugget"], 0.2, rtol=1e-4)
    assert len(import_arviz().summary(again.idata, group="thinned", var_names="temporal")) == 3
    draws = [one.predict(table, draws=3, progress=False).draws for one in (fit, again)]
    np.testing.assert_array_equal(*draws)
    assert 1 < again.criteria(progress=False)["p_d"] < 8


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("pooling", [True, False])
def test_a_whole_fit_with_awkward_cubes(field, pooling):
    test, rest = field[field["holdout"]], field[~field["holdout"]]
    corner = (rest["x"] <= 5) & (rest["y"] <= 5)
    rest = rest.assign(value=rest["value"].mask(corner & (rest["t"] == 1), 3.0))
    rest = pd.concat([rest[~(corner & (rest["t"] == 2))], rest[corner & (rest["t"] == 2)][:1]])
    rest = pd.concat([rest, rest[100:104].assign(value=lambda rows: rows["value"] + 0.1)])
    fit = stgp.MarkovCube("value ~ 1", **PLACES, regions=(2, 2), pooling=pooling).fit(rest)
    assert fit.converged
    assert ("local_spread" in fit.summary().index) == pooling
    local = fit.idata["thinned"]["cube_local_variance"].max(("chain", "draw")).to_numpy()
    assert np.flatnonzero(local == 0).tolist() == [0]
    test = test[test["t"] > 2]
    naive = local_average(rest, test, "value", **PLACES, distance=3, lag=1)
    errors = [validation_statistics(p, test["value"])["mse"] for p in (fit.predict(test), naive)]
    assert errors[0] < errors[1] / 10


def test_units_change_nothing_but_the_scale(field):
    one, other = (train(table, regions=(2, 2)).cubes() for table in (field, field * 1000.0))
    np.testing.assert_allclose(other.floor, 1e6 * one.floor)
    np.testing.assert_array_equal(other.counts, one.counts)
    assert other.flat_location == pytest.approx(one.flat_location + np.log(1e6))
    assert other.priors["nugget"].loc == pytest.approx(one.priors["nugget"].loc + np.log(1e6))


def test_centres_take_their_nearest_points_and_ties_go_to_the_first(field):
    centres = pd.DataFrame({"y": [1, 1, 9], "x": [5, 1, 3]})
    tiles = train(field, regions=centres).tiles
    assert tiles.region_of(np.array([[3, 1], [0, 0], [40, 99]])).tolist() == [0, 1, 2]
    assert tiles.structure().rank == 2


def test_intervals_follow_the_wall_clock(field):
    times = pd.to_datetime(
        ["2021-03-27 10:30", "2021-03-28 00:00", "2021-03-29 00:00", "2021-03-29 23:59"]
    )
    table = field.assign(t=times.tz_localize("Europe/Berlin")[field["t"].astype(int) - 1])
    tiles = train(table).tiles
    assert tiles.interval_of(
        table[::100].assign(t=lambda a: a["t"].dt.tz_convert("UTC"))
    ).tolist() == [0, 1, 2, 2]
    assert str(tiles.interval_starts()[2])[:13] == "2021-03-29T00"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regions": (0, 3)}, "two positive whole numbers"),
        ({"regions": (100, 100)}, "1 to 2,500 regions"),
        ({"regions": [[0, 1], [2, 2], [0, 1]]}, "repeated centre in row 2"),
        ({"interval": "1D"}, "interval must be a positive number"),
        ({"interval": 1e-6}, r"'t' runs from 1.0 \(row 0\).*longer interval"),
        ({"priors": {"nugget": 0}}, "nugget must be positive"),
        ({"priors": {"Intercept": dist.Cauchy()}}, r"normal priors for \['Intercept'\]"),
        ({"priors": {"local_spread": 1}, "pooling": False}, "unknown names"),
    ],
)
def test_bad_settings_are_refused(field, settings, message):
    with pytest.raises(ValueError, match=message):
        train(field, **{"regions": (2, 2)} | settings).cubes()


def test_unsuited_data_are_pointed_out(field):
    table = pd.DataFrame(np.random.default_rng(0).random((6000, 3)), columns=["x", "y", "value"])
    with pytest.raises(ValueError, match=r"6,000 rows.*more regions"):
        train(table, time=None, regions=(1, 1)).cubes()
    with pytest.raises(ValueError, match="Copies pull the nugget"):
        train(pd.concat([field, field[:50]]), regions=(2, 2)).cubes()
    with pytest.warns(UserWarning, match="Hardly any cube"):
        train(field).cubes()
    with pytest.raises(ValueError, match=r"one interval only.*300 rows"):
        train(field[:100]).place(field)


def test_the_local_average_matches_brute_force(field):
    new = pd.DataFrame({"x": [2.5, 7, 30], "y": 4.0, "t": [1, 3, 2]}, [*"abc"])
    with pytest.warns(UserWarning, match="window of row c"):
        found = local_average(field, new, "value", **PLACES, distance=2, lag=1)
    for label, distance, lag in (("a", 2, 1), ("b", 2, 1), ("c", 32, 16)):
        x, y, t = (field[name] - new.loc[label, name] for name in "xyt")
        inside = (np.hypot(x, y) <= distance) & (abs(t) <= lag)
        assert found[label] == pytest.approx(field["value"][inside].mean())


def test_validation_statistics_by_hand():
    draws = np.exp([[0.0, 1.0, 4.0, 0.0], [2.0, 5.0, 6.0, 0.0]])
    prediction = stgp.Prediction(draws, pd.DataFrame(index=range(4)), "y")
    found = validation_statistics(prediction, np.exp([2, 1, 3, np.nan]), transform="log")
    expected = {"bias": 0.5, "mse": 3, "t": 1, "var_z": 7 / 6, "ratio": 4 / 3}
    assert found.to_dict() == pytest.approx(expected)


def test_the_swaths_have_the_size_asked_for():
    table = stgp.simulate.cube_swaths(points=5000, days=20)
    assert table["holdout"].value_counts().tolist() == [5000, 1000]
    assert np.ptp(table["date"]).days == 19
    assert table["date"].nunique() <= 12


def test_without_time_it_describes_no_temporal_effect():
    table = stgp.simulate.cube_field(side=10, times=2).query("t == t.min()")
    model = stgp.MarkovCube("value ~ 1", coords=("x", "y"), regions=(2, 2))
    with pytest.warns(stgp.ConvergenceWarning):
        fit = model.fit(table, chains=1, draws=5, progress=False)
    assert set(fit.describe().index.unique("part")) == {"regional", "local", "noise"}
