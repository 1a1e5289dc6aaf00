"""The covariate mixture model: against a dense posterior, on labels and modes, and on bad input."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from reference import COEFFICIENTS, PLACE, assert_moments, condition, mixture_covariance
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

import stgp
from stgp.engine import reporting, search
from stgp.engine.form import ProgramForm
from stgp.inference.diagnostics import describe_modes, import_arviz
from stgp.inference.hamiltonian import enough_steps, refit
from stgp.inference.mode import Laplace
from stgp.kernels import Exponential, Mixture, TemporalExponential
from stgp.results.arviz import arrays_of

TABLE = pd.DataFrame(
    {
        "x": [0.0, 0.4, 0.9, 0.0, 0.4, 0.0, 0.9],
        "y": [0.0, 0.3, 0.1, 0.0, 0.3, 0.0, 0.1],
        "t": [0.0, 0.0, 0.0, 1.0, 1.0, 4.0, 4.0],
        "z": [0.3, -1.0, 0.5, 1.2, -0.4, 0.0, -0.7],
        "wind": [9.0, 2.0, 3.0, 8.0, 1.0, 7.5, 2.5],
        "v": [4.0, 0.4, 1.2, -1.4, 0.9, -1.2, 0.7],
    }
)
NEW = pd.DataFrame(
    {"x": [0.0, 0.5], "y": [0.0, 0.1], "t": [5.0, 1.0], "z": 0.2, "wind": [10.0, 1.0]}
)
LOGS = {  # The means and sds of the parameters' logarithms.
    "variance": (-0.5, 1.0),
    "space_decay": (0.5, 0.6),
    "time_decay": (-0.5, 0.6),
    "static_variance": (-1.5, 0.5),
    "static_space_decay": (0.5, 0.5),
    "nugget": (-1.5, 0.5),
}
PRIORS = COEFFICIENTS | {name: dist.LogNormal(*pair) for name, pair in LOGS.items()}
BOTH = pd.concat([TABLE, NEW])
WIND = ((BOTH["wind"] - TABLE["wind"].mean()) / TABLE["wind"].std(ddof=0)).to_numpy()
DISTANCE = cdist(BOTH[["x", "y"]], BOTH[["x", "y"]])
FIXTURE = Path(__file__).with_name("fixtures") / "mixture_format_2.nc"


def build(**changes):
    settings = {**PLACE, "priors": PRIORS, "covariance": "~ wind", "neighbors": 6} | changes
    return stgp.CovariateMixture("v ~ z", **settings)


@pytest.fixture(scope="module")
def dense():
    """Weigh draws from the prior by the dense likelihood. Return means and sds by name."""
    rng, count = np.random.default_rng(0), 100_000
    p = {name: rng.lognormal(*pair, (2, count, 1, 1)) for name, pair in LOGS.items()}
    intercept, slope = rng.normal(size=(2, count, 1))

    def shares(x):
        return softmax([0 * (intercept + slope * x), intercept + slope * x], axis=0)

    w, lag = np.sqrt(shares(WIND)), np.abs(np.subtract.outer(*[BOTH["t"].to_numpy()] * 2))
    fields = p["variance"] * np.exp(-p["space_decay"] * DISTANCE - p["time_decay"] * lag)
    matrix = (w[..., None] * w[..., None, :] * fields).sum(axis=0) + p["nugget"][0] * np.eye(9)
    matrix += p["static_variance"][0] * np.exp(-p["static_space_decay"][0] * DISTANCE)
    matrix += 4 + np.outer(BOTH["z"], BOTH["z"])
    known, y = matrix[:, :7, :7], TABLE["v"].to_numpy() - 1
    inverse = np.linalg.inv(known)
    weight = softmax(-(np.linalg.slogdet(known)[1] + inverse @ y @ y) / 2)
    assert 1 / np.sum(weight**2) > 2000
    base, raised = ((shares(x) * p["variance"][..., 0]).sum(axis=0)[:, 0] for x in (0, 2))
    values = {name: p[name][0].ravel() for name in ("nugget", "static_variance")}
    values |= {"covariance[0, 0]": base, "variance_ratio[wind]": raised / base}
    found = {name: (np.log(value), 0.0) for name, value in values.items()}
    for row in (7, 8):
        gain = np.einsum("dij,dj->di", inverse, matrix[:, row, :7])
        found[row] = 1 + gain @ y, matrix[:, row, row] - np.sum(gain * matrix[:, row, :7], axis=1)
    means = {name: weight @ mean for name, (mean, _) in found.items()}
    return {
        k: (means[k], (weight @ ((m - means[k]) ** 2 + v)) ** 0.5) for k, (m, v) in found.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("form", ["alternating", "exact"])
def test_hamiltonian_chains_match_the_dense_posterior(form, dense, monkeypatch, tmp_path):
    monkeypatch.setattr(search, "_READINGS_PER_EFFECT", 0)
    model = build(neighbors=None if form == "exact" else 6)
    model.fit(TABLE, sampler="hmc", draws=1500, progress=False).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc")
    assert (fit.sampler, fit.converged, repr(fit.model)[-60:]) == ("hmc", True, repr(model)[-60:])
    names, draws = fit._trained.report(arrays_of(fit._tree, "posterior"))
    found = {name: np.log(draws[..., names.index(name)]) for name in dense if name in names}
    predicted = fit.predict(NEW, draws=3000, progress=False).draws.to_numpy()
    found |= {7: predicted[:, 0], 8: predicted[:, 1]}
    for name, (mean, sd) in dense.items():
        assert found[name].mean() == pytest.approx(mean, abs=0.12 * sd), name
        assert found[name].std() == pytest.approx(sd, rel=0.1), name
    assert np.isfinite(fit.idata_for_loo(draws=8, progress=False).log_likelihood["y"]).all()


@pytest.mark.slow
def test_one_component_is_the_stationary_model():
    fixed = dict(zip(LOGS, (0.7, 2.0, 0.5, 0.3, 1.5, 0.2), strict=True))
    model = build(components=1, priors=COEFFICIENTS | fixed)
    fit = model.fit(TABLE, draws=1000, progress=False)
    points = BOTH[["x", "y"]], BOTH["t"].to_numpy()
    matrix = mixture_covariance([[0.7, 2.0, 0.5]], np.zeros((1, 2)), *points, WIND[:, None])
    matrix += 0.3 * np.exp(-1.5 * DISTANCE) + 4 + np.outer(BOTH["z"], BOTH["z"])
    draws = fit.predict(NEW, draws=4000, kind="latent", progress=False).draws.to_numpy()
    assert_moments(draws - 1, *condition(matrix, TABLE["v"].to_numpy() - 1, 0.2))
    assert list(fit.summary().index) == ["Intercept", "z"]
    effects = stgp.evaluation.covariate_effects(fit, distance=0.5, lag=1)
    assert (effects.filter(regex="variance|correlation") == 1).all(axis=None)


@pytest.mark.slow
def test_the_dnngp_takes_the_kernel():
    fields, slopes = [[1.3, 2.0, 0.3], [0.5, 6.0, 1.5]], np.array([[0.0, 0.0], [0.3, 1.0]])
    parts = [Exponential(v, s) * TemporalExponential(1.0, t) for v, s, t in fields]
    priors = COEFFICIENTS | {"nugget": 0.2, "Intercept_slope_2": 0.3, "wind_slope_2": 1.0}
    model = stgp.DNNGP(
        "v ~ z", **PLACE, kernel=Mixture(parts, ["wind"]), priors=priors, neighbors=7
    )
    fit = model.fit(TABLE, draws=1000, progress=False)
    matrix = mixture_covariance(
        fields, slopes, BOTH[["x", "y"]], BOTH["t"].to_numpy(), WIND[:, None]
    )
    matrix += 4 + np.outer(BOTH["z"], BOTH["z"])
    draws = fit.predict(NEW, draws=4000, kind="latent", progress=False).draws.to_numpy()
    assert_moments(draws - 1, *condition(matrix, TABLE["v"].to_numpy() - 1, 0.2))
    ratio = softmax([0, 2.3]) @ [1.3, 0.5] / (softmax([0, 0.3]) @ [1.3, 0.5])
    effects = stgp.evaluation.covariate_effects(fit, distance=0.5, lag=1)
    assert effects.loc["wind", "variance"] == pytest.approx(ratio)


def test_nothing_reported_depends_on_the_labels():
    fit = stgp.load(FIXTURE)
    posterior = fit._tree["posterior"].to_dataset()
    swapped = posterior.isel(component=[1, 0]).assign_coords(component=[1, 2])
    mixed = xr.concat([posterior.isel(chain=[0]), swapped.isel(chain=[1])], "chain")
    other = stgp.Fit(xr.DataTree.from_dict({"posterior": mixed}), fit._trained)
    assert not mixed["variance"].equals(posterior["variance"])
    pd.testing.assert_frame_equal(other.summary(), fit.summary())
    distance, lag = (fit._trained.form.choices[name] for name in ("distance", "lag"))
    effects = stgp.evaluation.covariate_effects(other, distance=distance, lag=lag)
    # The summary's effects were computed while sampling, under the first labels.
    for name in ("variance", "space_correlation", "time_correlation"):
        expected = fit.summary().loc[f"{name}_ratio[wind]"]
        assert effects.loc["wind", name] == pytest.approx(expected["mean"], abs=expected["sd"] / 10)
    same = stgp.evaluation.covariate_effects(fit, distance=distance, lag=lag)
    pd.testing.assert_frame_equal(effects, same, rtol=1e-9)
    assert "slopes[2, wind]" in import_arviz().summary(fit.idata).index


def test_a_rival_mode_is_reported_unless_it_only_swaps_labels():
    fit = stgp.load(FIXTURE)
    draws = arrays_of(fit._tree, "posterior")
    mode = {name: array[0, 0] for name, array in draws.items() if name != "coefficients"}
    swapped = mode | {name: mode[name][::-1] for name in ("variance", "slopes")}
    form, modes = fit._trained.form, [(mode, 1.0), (swapped, 1.0)]
    assert reporting.describe_second_mode(form, modes, draws) is None
    modes.append((mode | {"variance_ratio": mode["variance_ratio"] + [30, 0]}, 0.4))
    assert "40% of the first one's mass" in (
        doubt := reporting.describe_second_mode(form, modes, draws)
    )
    assert "variance_ratio[wind]" in doubt


def test_the_effect_on_the_mean_takes_in_squares():
    fixed = dict.fromkeys(LOGS, 1.0) | {"Intercept": 0.0, "wind": 0.5, "I(wind ** 2)": -0.1}
    model = stgp.CovariateMixture(
        "v ~ z + wind + I(wind**2)", **PLACE, priors=fixed, covariance="~ wind + t", components=1
    )
    encoder = model._encode(TABLE, None)
    posterior = xr.Dataset({"coefficients": (("chain", "draw", "term"), np.ones((1, 2, 1)))})
    tree = xr.DataTree.from_dict({"posterior": posterior.assign_coords(draw=[0, 1])})
    found = stgp.evaluation.covariate_effects(
        stgp.Fit(tree, model._train(encoder)), distance=1, lag=1
    )
    low, high = TABLE["wind"].mean() + np.array([0, 2]) * TABLE["wind"].std(ddof=0)
    expected = 0.5 * (high - low) - 0.1 * (high**2 - low**2)
    assert found["response"].tolist() == pytest.approx([expected, 0])


def test_a_doubt_warns_and_withholds_convergence(monkeypatch):
    usual, doubt = ProgramForm.problem, {"doubt": lambda draws: "A second mode."}
    monkeypatch.setattr(ProgramForm, "problem", lambda *given: usual(*given)._replace(**doubt))
    with pytest.warns(stgp.ConvergenceWarning, match="A second mode"):
        assert not stgp.Regression("v ~ z", **PLACE).fit(TABLE, progress=False).converged


def test_chains_in_different_modes_are_named():
    draws = np.random.default_rng(0).normal(size=(4, 200, 2))
    draws[2, :, 1] += 2
    assert describe_modes(["a", "b"], draws) == ""
    draws[2, :, 1] += 8
    assert "and 2 are in different modes: b stays near" in describe_modes(["a", "b"], draws)
    draws[2] = draws[2, 0]
    assert "Chain 2 is stuck" in describe_modes(["a", "b"], draws)


def test_gradients_recover_a_normal_posterior():
    normal = stats.multivariate_normal([1.0, -2.0], [[2.0, 0.9], [0.9, 0.5]])
    positions = normal.rvs((4, 5000), random_state=0)
    gradients = (normal.mean - positions) @ np.linalg.inv(normal.cov)
    center, root = refit(
        Laplace(np.zeros(2), np.array([[1.0, 0.0], [0.5, 1.0]])), positions, gradients
    )
    np.testing.assert_allclose(center, normal.mean, atol=1e-3)
    np.testing.assert_allclose(root @ root.T, normal.cov, rtol=0.01)


def test_a_step_is_added_if_so_few_were_often_refused():
    seen = {"n_steps": np.array([[2, 3, 2, 3]]), "acceptance_rate": np.array([[0.6, 1, 0.8, 1]])}
    assert [enough_steps(steps, seen) for steps in (2, 3, 4)] == [3, 3, 4]
    seen = {"n_steps": np.array([[64]]), "acceptance_rate": np.array([[0.1]])}
    assert enough_steps(64, seen) == 64


def dnngp(kind=stgp.DNNGP, **settings):
    return kind("v ~ z", **PLACE, kernel=Mixture([Exponential()] * 2, ["wind"]), **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(time=None), "needs time="),
        (lambda: build(components=0), "components must be a whole number"),
        (lambda: build(covariance="wind"), "no left side"),
        (lambda: build(covariance="~ 1"), "needs a covariate"),
        (lambda: build(covariance="~ wind - 1"), "its intercept"),
        (lambda: build(covariance="~ v"), "on both sides"),
        (lambda: build(covariance="~ open('x')"), "not allowed"),
        (lambda: build(priors={"slopes": dist.Normal(1.0)}), r"Normal\(0, sd\)"),
        (lambda: build(priors={"nugget": 0}), "nugget cannot be fixed at 0"),
        (lambda: build(priors={"slope": 1.0}).fit(TABLE), "unknown names"),
        (lambda: build(components=20).fit(TABLE), "at most 100"),
        (lambda: build(covariance="~ wnid").fit(TABLE), "Did you mean 'wind'"),
        (lambda: build().fit(TABLE.assign(wind=3.0)), "'wind' is collinear"),
        (
            lambda: build().fit(TABLE.assign(wind=TABLE["wind"].mask(TABLE.index == 2))),
            "'wind'.*row 2",
        ),
        (lambda: build().fit(TABLE.assign(x=TABLE["z"])), "stations that report repeatedly"),
        (
            lambda: stgp.load(FIXTURE).predict(
                NEW.assign(lon=9, lat=50, date=0, altitude=0).drop(columns="wind")
            ),
            "'wind'",
        ),
        (lambda: dnngp(latent=True), "needs the response form"),
        (lambda: dnngp(stgp.ExactGP), "needs a stationary kernel"),
        (lambda: dnngp(neighbor_sets="adaptive").fit(TABLE), "need a stationary kernel"),
        (lambda: dnngp().fit(TABLE.assign(wind=list("nsnsnsn"))), "'wind' is not numeric"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
