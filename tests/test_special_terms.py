"""Smooths, groups, varying slopes, offsets and the noise's formula, against dense algebra."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from marks import slow
from scipy import stats
from scipy.spatial.distance import cdist

import stgp
from stgp.data.smooths import SmoothBasis
from stgp.engine import gaussian
from stgp.engine.readings import Readings
from stgp.inference.mode import value_and_gradient
from stgp.kernels import Exponential, StationEffect, TemporalExponential, TemporalTaper
from stgp.workflow.model import train

PLACED = {"coords": ("east", "north"), "time": "day"}
QUIET = {"progress": False}
FIELD = Exponential(0.6, 2.0) * TemporalExponential(1.0, 0.5)


def readings(count, seed, stations=7):
    """Gappy, with two stations that nearly coincide."""
    rng, places = np.random.default_rng(seed), np.random.default_rng(0).random((12, 2))
    places[1] = places[0] + 0.02
    day, site = np.divmod(np.sort(rng.permutation(stations * 36)[:count]), stations)
    columns = {"east": places[site, 0], "north": places[site, 1], "day": day, "site": site}
    columns |= {"x": rng.random(count), "z": rng.normal(size=count), "height": places[site].sum(1)}
    columns |= {"batch": rng.integers(70, size=count), "known": rng.random(count).round(1) / 2}
    table = pd.DataFrame(columns).assign(kind=np.where(site % 2, "b", "a"))
    return table.assign(y=np.sin(5 * table["x"]) + table["z"] + rng.normal(size=count))


TABLE = readings(150, 1)
NEW = readings(14, 2, stations=9).assign(day=lambda t: t["day"] + 2, batch=lambda t: t["batch"] + 9)
NEW["x"], NEW["height"] = NEW["x"].clip(0.05, 0.95), NEW["height"].clip(0.7, 1.2)
BOTH, ROWS = pd.concat([TABLE, NEW], ignore_index=True), len(TABLE)
DISTANCE = cdist(BOTH[["east", "north"]], BOTH[["east", "north"]])
LAG, Z = cdist(BOTH[["day"]], BOTH[["day"]]), BOTH["z"].to_numpy()
ONES = np.ones(len(BOTH))


def same(column):
    return 1.0 * np.equal.outer(*[BOTH[column].to_numpy()] * 2)


def spline(column, variance):
    """Its basis is tested by itself."""
    x, curve = BOTH[[column]].to_numpy(), np.zeros(len(BOTH), int)
    basis = SmoothBasis.learn(x[:ROWS], curve[:ROWS], None, None, np.array([False]))
    wide = 25 * np.var(TABLE["y"] - TABLE["x"] / 2)  # Less the offset.
    variances = np.where(basis.shares > 0, variance * basis.shares, wide)
    columns = basis.columns(x, curve)[:, :-1]
    return columns * variances @ columns.T


# Each term's parameters, its own covariance, and what multiplies it.
TERMS = {
    "s(x)": ({"variance": 2.0}, spline("x", 2.0), ONES),
    "s(height)": ({"variance": 0.2}, spline("height", 0.2), ONES),
    "(1 | batch)": ({"variance": 0.3}, 0.3 * same("batch"), ONES),
    "(1 | kind)": ({"variance": 0.2}, 0.2 * same("kind"), ONES),
    "(0 + z | site)": ({"variance": 0.1}, 0.1 * same("site"), Z),
    "vary(z, space)": ({"variance": 0.2, "space_decay": 3.0}, 0.2 * np.exp(-3 * DISTANCE), Z),
    "vary(1, time)": ({"variance": 0.4, "time_decay": 0.2}, 0.4 * np.exp(-0.2 * LAG), ONES),
    "vary(z, time)": ({"variance": 0.1, "time_decay": 0.1}, 0.1 * np.exp(-0.1 * LAG), Z),
    "vary(z, space-time)": (
        {"variance": 0.3, "space_decay": 1.0, "time_decay": 1.0},
        0.3 * np.exp(-DISTANCE - LAG),
        Z,
    ),
}
FINITE = [name for name in TERMS if "space-time" not in name]
SEPARABLE = 0.6 * np.exp(-2 * DISTANCE - 0.5 * LAG)
TAPER = (1 - np.minimum(LAG / 4, 1)) ** 2 * (1 + np.minimum(LAG / 4, 1) / 2)
STATIONS = 0.2 * (DISTANCE == 0)


def of_kernel(kernel, solver):
    def program(data):
        data.observe_gaussian(data.process("process", kernel))

    return lambda formula, **own: stgp.Variant(formula, **own, program=program, solver=solver)


def dnngp(**options):
    options = {"kernel": FIELD + StationEffect(0.2), "neighbors": ROWS - 1} | options
    return lambda formula, **own: stgp.DNNGP(formula, **own, **options)


CASES = {
    "vecchia": (dnngp(), SEPARABLE + STATIONS, list(TERMS)),
    "dense": (of_kernel(FIELD, "dense"), SEPARABLE, list(TERMS)),
    "state space": (of_kernel(FIELD, "state_space"), SEPARABLE, list(TERMS)),
    "banded": (of_kernel(FIELD * TemporalTaper(4), "banded"), SEPARABLE * TAPER, FINITE),
    "regression": (stgp.Regression, 0 * SEPARABLE, FINITE),
    "latent": (dnngp(latent=True), SEPARABLE + STATIONS, list(TERMS)),
}


def build(case, free=()):
    """Return the model, the covariance without noise, the noise, and the mean."""
    make, covariance, terms = CASES[case]
    priors = {f"{name}_{k}": value for name in terms for k, value in TERMS[name][0].items()}
    priors |= {"nugget": 0.3, "noise_kind[T.b]": 0.8}
    priors = {name: value for name, value in priors.items() if name not in free}
    priors |= {"Intercept": dist.Normal(0.0, 2.0), "z": dist.Normal(0.0, 1.5)}
    formula = f"y ~ {' + '.join(terms)} + offset(x / 2)".replace("space-time", "'space-time'")
    model = make(formula, **PLACED, priors=priors, noise="~ kind", error="known")
    parts = (TERMS[name][1] * np.outer(TERMS[name][2], TERMS[name][2]) for name in terms)
    noise = 0.3 * np.exp(0.8 * (BOTH["kind"] == "b")) + BOTH["known"] ** 2
    whole = covariance + sum(parts) + 4 + 2.25 * np.outer(Z, Z)
    return model, whole, noise.to_numpy(), BOTH["x"].to_numpy() / 2


@pytest.fixture
def unformed(monkeypatch):
    """Give small groups and processes the path of large ones."""
    monkeypatch.setattr("stgp.engine.readings._FEW_CELLS", 0)
    monkeypatch.setattr("stgp.distributions.linear._MAX_CELLS", 40 * ROWS)


@pytest.mark.parametrize(
    "case", ["vecchia", "regression", slow("dense"), slow("state space"), slow("banded")]
)
def test_the_density_and_its_gradient(case, unformed):
    free = {"(1 | batch)_variance": 0.3, "vary(z, time)_variance": 0.1, "nugget": 0.3}
    model, covariance, noise, mean = build(case, free)
    form = train(model, TABLE).form
    target, _ = gaussian.posterior_of(form.planned())
    at = np.log([free[name] for name, _ in target.layout])
    value, gradient = value_and_gradient(target, at)
    held = Readings.at(form.planned(), {k: np.array(v) for k, v in free.items()})
    found = jax.jit(lambda: held.collapse(0 * mean[:2], held.largest_group())[0].log_prob(held.y))()
    normal = stats.multivariate_normal(mean[:ROWS], (covariance + np.diag(noise))[:ROWS, :ROWS])
    assert found == pytest.approx(normal.logpdf(TABLE["y"]), abs=1e-6)
    steps = 1e-5 * np.eye(len(at))
    slopes = [(value_and_gradient(target, at + step)[0] - value) / 1e-5 for step in steps]
    np.testing.assert_allclose(gradient, slopes, atol=2e-3)


def assert_like(draws, mean, variance):
    """Within Monte Carlo error, of 1,500 draws or more."""
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance)).max() < 0.13
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(variance), rtol=0.09)


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
@pytest.mark.parametrize("case", ["regression", *(slow(k) for k in CASES if k != "regression")])
def test_predictions_and_effects_after_saving(case, tmp_path, monkeypatch):
    monkeypatch.setattr("stgp.inference.gibbs._MAX_THINNED_DRAWS", 1500)
    model, covariance, noise, mean = build(case)
    options = {"sampler": "auto" if case == "latent" else "mode", "chains": 1, "draws": 1500}
    model.fit(TABLE, **options, **QUIET).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc", program=getattr(model, "program", None))
    inverse = np.linalg.inv((covariance + np.diag(noise))[:ROWS, :ROWS])

    def given(cross, own):
        cross = cross[ROWS:, :ROWS]
        explained = np.sum(cross @ inverse * cross, axis=1)
        return cross @ inverse @ (TABLE["y"] - mean[:ROWS]), np.diag(own)[ROWS:] - explained

    center, variance = given(covariance, covariance)
    draws = fit.predict(NEW, draws=1500, **QUIET).draws.to_numpy()
    assert_like(draws, center + mean[ROWS:], variance + noise[ROWS:])
    bare = NEW.drop(columns="known")
    draws = fit.predict(bare, draws=1500, kind="latent", **QUIET).draws.to_numpy()
    assert_like(draws, center + mean[ROWS:], variance)
    parts = {name: TERMS[name][1:] for name in CASES[case][2]}
    parts |= {} if case == "regression" else {"process": (CASES[case][1], ONES)}
    for name, (own, weight) in parts.items():
        own = own + 2.25 * name.startswith("vary(z")  # With the mean slope.
        draws = fit.effect(name, NEW, draws=1500, **QUIET).draws.to_numpy()
        assert_like(draws, *given(own * weight, own))


@pytest.mark.slow
def test_one_of_two_processes_whose_levels_are_held_as_a_sum():
    def program(data):
        first = data.process("first", FIELD + Exponential(0.5, 1.0))
        second = data.process("second", TemporalExponential(1.0, 2.0) * FIELD + StationEffect(0.2))
        data.observe_gaussian(first + second, nugget=0.3)

    own = {"program": program, "solver": "vecchia", "neighbors": ROWS - 1}
    model = stgp.Variant("y ~ 1", **PLACED, **own, priors={"Intercept": 0.0})
    fit = model.fit(TABLE, sampler="mode", draws=400, **QUIET)
    parts = {"first": SEPARABLE + 0.5 * np.exp(-DISTANCE)}
    parts["second"] = SEPARABLE * np.exp(-2 * LAG) + STATIONS
    inverse = np.linalg.inv(sum(parts.values())[:ROWS, :ROWS] + 0.3 * np.eye(ROWS))
    for name, covariance in parts.items():
        cross = covariance[ROWS:, :ROWS]
        variance = covariance[0, 0] - np.sum(cross @ inverse * cross, axis=1)
        draws = fit.effect(name, NEW, draws=1600, **QUIET).draws.to_numpy()
        assert_like(draws, cross @ inverse @ TABLE["y"], variance)


@pytest.mark.parametrize("model", [stgp.Regression, stgp.DNNGP, stgp.RuralUrban])
def test_many_groups_and_days_make_no_array_of_their_number_times_the_rows(model):
    rng, (day, site) = np.random.default_rng(0), np.divmod(np.arange(16_000), 4)
    table = pd.DataFrame({"east": site % 2, "north": site // 2, "day": day})
    table = table.assign(batch=rng.integers(2500, size=len(day)), z=rng.normal(size=len(day)))
    formula = "y ~ (1 | batch)" + " + vary(z, over='time')" * (model is not stgp.Regression)
    own = {"weight": None} if model is stgp.RuralUrban else {}
    form = train(model(formula, **PLACED, **own), table.assign(y=rng.normal(size=len(day)))).form
    target, start = gaussian.posterior_of(form.planned())

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(value.aval, "size", 0) for value in equation.outvars)
            for inner in jax.tree.leaves(equation.params, lambda node: hasattr(node, "eqns")):
                yield from sizes(inner) if hasattr(inner, "eqns") else ()

    largest = max(sizes(jax.make_jaxpr(jax.grad(target.log_density))(start)))
    assert len(table) <= largest < len(table) * 2500 / 2


def test_a_smooth_levels_off_beyond_its_range_and_its_interval_widens():
    table = TABLE.assign(y=4 * TABLE["x"] + np.random.default_rng(0).normal(0, 0.2, ROWS))
    fit = stgp.Regression("y ~ s(x)", **PLACED).fit(table, **QUIET)
    far = pd.DataFrame({"x": [0.5, 1.0, 1.3, 2.0, 1e6, -1e6]})
    with pytest.warns(stgp.ExtrapolationWarning, match="'x' lies far outside"):
        found = fit.effect("s(x)", far, draws=2000, **QUIET).summary()
    assert found["mean"][1] == pytest.approx(2, abs=0.25)
    assert found["mean"].abs().max() < 3
    assert found["sd"][:5].is_monotonic_increasing
    assert (found["upper"][2:4] > 4 * far["x"][2:4] - 2).all()  # The line that goes on is inside.


def test_each_fold_learns_its_own_knots_and_groups(monkeypatch):
    fits, fit = [], stgp.Regression.fit
    monkeypatch.setattr(
        stgp.Regression, "fit", lambda *a, **k: fits.append(fit(*a, **k)) or fits[-1]
    )
    model = stgp.Regression("y ~ s(x) + (1 | site) + z", **PLACED, noise="~ (1 | site)")
    options = {"folds": 2, "fit_options": {"sampler": "mode"}, **QUIET}
    result = stgp.evaluation.cross_validate(model, TABLE, **options)
    assert result.notna().all(axis=None)
    for fold, own in zip(sorted(result["fold"].unique()), fits, strict=True):
        seen = TABLE[result["fold"] != fold]
        grid = own.effect("s(x)", draws=2, **QUIET).summary().index
        assert (grid.min(), grid.max()) == (seen["x"].min(), seen["x"].max())
        for term in ("(1 | site)", "noise_(1 | site)"):
            labels = own.effect(term, draws=2, **QUIET).summary().index
            assert set(labels) == set(seen["site"].astype(str))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    ["rural_urban", "mixture", "cube", "multi_source", "exact", "knots", "t", "counts", "own"],
)
def test_every_model_finds_a_curve_and_an_offset(name, tmp_path):
    def own(data):
        data.observe(dist.StudentT(8.0, data.regression(), data.positive("scale", 0.1)))

    rng, logs = np.random.default_rng(3), {"transform": "log"}
    groups = rng.normal(0, 0.5, 4)[TABLE["batch"] % 4]
    linear = 4 + np.sin(5 * TABLE["x"]) + TABLE["z"] + groups
    y = rng.poisson(np.exp(linear)) if name == "counts" else np.exp(rng.normal(linear, 0.1))
    table = TABLE.assign(y=y, lot=TABLE["batch"] % 4, source="outdoor")
    kind, settings = {
        "rural_urban": (stgp.RuralUrban, logs | {"weight": "height", "noise": "~ kind"}),
        "mixture": (stgp.CovariateMixture, logs | {"covariance": "~ z", "neighbors": 4}),
        "cube": (stgp.MarkovCube, logs | {"regions": (2, 1), "interval": 9}),
        "multi_source": (stgp.MultiSource, {"knots": (0, 0), "taper": 2, "noise": "~ kind"}),
        "exact": (stgp.MultiSource, {"knots": (0, 0), "taper": 2, "linearize": False}),
        "knots": (stgp.PredictiveProcess, logs | {"knots": (2, 2, 3)}),
        "t": (stgp.DNNGP, logs | {"family": "student_t", "neighbors": 4, "noise": "~ kind"}),
        "counts": (stgp.DNNGP, {"family": "poisson", "neighbors": 4}),
        "own": (stgp.Variant, logs | {"program": own}),
    }[name]
    model = kind("y ~ s(x) + (1 | lot) + offset(z)", **PLACED, **settings)
    has_gibbs = name in ("cube", "exact", "t", "counts")
    options = {"draws": 60, "chains": 1} if has_gibbs else {"sampler": "mode"}
    model.fit(table, **options, **QUIET).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc", program=own)
    curve = fit.effect("s(x)", table, draws=60, **QUIET).summary()["mean"]
    assert np.std(curve - np.sin(5 * table["x"])) < 0.06
    new = table[:30].assign(lot=np.where(np.arange(30) < 29, table["lot"][:30], 9))
    logs = np.log(fit.predict(new, draws=60, kind="latent", **QUIET).draws.to_numpy())
    assert np.sqrt(np.mean((logs.mean(axis=0) - linear[:30])[:29] ** 2)) < 0.12
    assert logs.std(axis=0)[-1] > 2 * np.median(logs.std(axis=0))  # A new group.
    assert fit.describe().loc[("s(x)", "sd"), "median"] == pytest.approx(0.72, abs=0.1)
    if name in ("rural_urban", "t", "cube"):  # Simulations keep the fitted curve.
        found = stgp.evaluation.variogram(fit, lags=0, bins=1, draws=20, **QUIET).iloc[0]
        assert 0.6 < found["fitted"] / found["semivariance"] < 1.6
    assert "outliers" not in fit.check(**QUIET).failed
