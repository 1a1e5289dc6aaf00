"""Programs of terms, on every solver, against a covariance that is written out in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import COEFFICIENTS, PLACE, assert_moments, finite_differences, matern
from scipy import stats
from scipy.spatial.distance import cdist

import stgp
from stgp.engine import choice
from stgp.engine.gaussian import program as posterior
from stgp.engine.terms import Formula, Term
from stgp.evaluation.cross_validation import _without
from stgp.inference.target import make_target
from stgp.kernels import (
    Exponential,
    Gneiting,
    StationEffect,
    TemporalExponential,
    TemporalMatern,
    TemporalTaper,
)
from stgp.solvers.network.averaged import averaged_plan

RNG = np.random.default_rng(0)
SITES = np.vstack([RNG.random((4, 2)), [[0.5, 0.5], [0.51, 0.5]]])  # The last two are close.


def rows(site, t):
    table = pd.DataFrame(SITES[site], columns=["x", "y"]).assign(site=site, t=1.0 * np.array(t))
    z, w, v = RNG.normal(size=(3, len(table)))
    return table.assign(z=z, w=w * (table.index != 2), v=1 + z / 2 + v, n=1 + table.index % 3)


CELLS = np.sort(RNG.permutation(35)[:29])
TRAIN = rows(CELLS // 7, np.array([0, 1, 2, 3, 5, 6, 9])[CELLS % 7])
TRAIN["network"] = np.array(list("aabbc"))[TRAIN["site"]]
# Readings of one site's days, of several sites, with gaps, and of a single row.
JOINED = TRAIN.assign(
    label=pd.Series([*"ppp", None, "q", "r", "q", "r", "q", *[None] * 4, *"ssst"])
)
JOINED["v"] = JOINED["v"].mask(
    JOINED["label"].notna(), JOINED.groupby("label")["v"].transform("mean")
)
NEW = rows([0, 5, 5, 3, 5], [4, 4, 5, 11, 4]).assign(network=list("addbe"))
BOTH = pd.concat([TRAIN, NEW], ignore_index=True)
H, U = cdist(BOTH[["x", "y"]], BOTH[["x", "y"]]), cdist(BOTH[["t"]], BOTH[["t"]])
TAPER = np.maximum(1 - U / 3, 0) ** 2 * (1 + U / 6)
FACTORS = {  # In time, and as matrices.
    "markov": (TemporalExponential(1.0, 0.5), np.exp(-0.5 * U)),
    "smooth": (TemporalMatern(1.0, 0.5, 1.5), matern(0.5 * U, 1.5)),
    "tapered": (TemporalExponential(1.0, 0.5) * TemporalTaper(3), np.exp(-0.5 * U) * TAPER),
}


def everything(data, time, plain):
    total = data.process("field", Exponential(None, 2.0) * time + StationEffect(0.2))
    total += data.groups("own", "network", 0.3) + 0.1 * data["w"]
    total -= data.effects(
        "curve", jnp.stack([data["w"] ** 2, jnp.sin(data.times)], 1), 0.1, mean=0.2
    )
    total += data["w"] * data.process("slope", Exponential(0.25, 1.0))
    if plain:
        data.observe_gaussian(total, 0.3)
    else:
        total += data.process("second", Exponential(0.4, 5.0) * time) * data["w"] / 2
        data.observe_gaussian(total, nugget=0.3 / data["n"])


class Case:
    """A model with a fixed variance of 0.8, and its readings followed by NEW, written out."""

    def __init__(self, solver, time, joined=False, variance=0.8, program=everything):
        self.table, plain = JOINED if joined else TRAIN, solver == "kronecker"
        self.model = stgp.Variant(
            "v ~ z",
            **PLACE,
            priors=COEFFICIENTS | {"variance": variance},
            program=functools.partial(program, time=FACTORS[time][0], plain=plain),
            columns=["w", "n"],
            neighbors=40,
            solver=solver,
            reading="label" if joined else None,
        )
        w, same = (
            BOTH["w"].to_numpy(),
            BOTH["network"].to_numpy()[:, None] == BOTH["network"].to_numpy(),
        )
        basis = np.column_stack([w**2, np.sin(BOTH["t"])])
        self.field = np.exp(-2 * H) * FACTORS[time][1]
        self.rest = 4 + np.outer(BOTH["z"], BOTH["z"]) + 0.2 * (H == 0) + 0.3 * same
        self.rest += 0.1 * basis @ basis.T + 0.25 * np.outer(w, w) * np.exp(-H)
        self.rest += 0 if plain else 0.1 * np.outer(w, w) * np.exp(-5 * H) * FACTORS[time][1]
        labels = (
            (JOINED["label"] if joined else TRAIN["v"]).astype(object).fillna(TRAIN["v"]).map(str)
        )
        self.reading = np.append(pd.factorize(labels)[0], labels.nunique() + np.arange(len(NEW)))
        member = np.eye(self.reading.max() + 1)[self.reading].T
        self.average = member / member.sum(axis=1, keepdims=True)
        self.mean = self.average @ (1 + 0.1 * w - 0.2 * basis.sum(axis=1))
        self.noise = self.average @ (0.3 / (1 + 0 * w if plain else BOTH["n"].to_numpy()))
        self.count = labels.nunique()
        self.errors = (
            self.average[: self.count, : len(TRAIN)] @ self.table["v"] - self.mean[: self.count]
        )

    def covariance(self, variance=0.8):
        return self.average @ (self.rest + variance * self.field) @ self.average.T + np.diag(
            self.noise
        )

    def predict(self, seen):
        matrix, seen, new = self.covariance(), np.flatnonzero(seen), np.arange(-len(NEW), 0)
        gain = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[np.ix_(seen, new)]).T
        spread = matrix[np.ix_(new, new)] - gain @ matrix[np.ix_(seen, new)]
        return self.mean[new] + gain @ self.errors[seen], spread


CASES = {
    "few rows": (None, "smooth"),
    "dense": ("dense", "smooth"),
    "dense readings": ("dense", "smooth", True),
    "state space": ("state_space", "markov"),
    "state-space readings": ("State space", "markov", True),
    "kronecker": ("kronecker", "smooth"),
    "banded readings": ("banded", "tapered", True),
    "vecchia": ("vecchia", "smooth"),
}


def but_for(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in CASES]


@pytest.mark.parametrize("name", but_for("state-space readings", "banded readings", "vecchia"))
def test_the_log_density_and_its_gradient_are_the_dense_ones(name):
    prior = dist.LogNormal(0.0, 1.0)
    case = Case(*CASES[name], variance=prior)
    target, _ = make_target(
        posterior, case.model._form(case.model._encode(case.table, None)).planned()
    )

    def expected(position):
        matrix = case.covariance(np.exp(position[0]))[: case.count, : case.count]
        return stats.multivariate_normal(cov=matrix).logpdf(case.errors) + stats.norm.logpdf(
            position[0]
        )

    position = np.array([-0.4])
    value, slope = jax.jit(jax.value_and_grad(lambda at: target.log_density(at)))(position)
    assert value == pytest.approx(expected(position), abs=1e-8)
    np.testing.assert_allclose(slope, finite_differences(expected, position), 1e-6)


@pytest.mark.parametrize("name", but_for("few rows"))
def test_a_saved_fit_predicts_and_leaves_out_as_dense_algebra_does(name, tmp_path):
    case = Case(*CASES[name])
    case.model.fit(case.table, draws=750, progress=False).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc", program=case.model.program)
    solver = (CASES[name][0] or "dense").lower().replace("_", " ")
    assert f"solver: {solver}" in repr(fit).lower()
    draws = fit.predict(NEW, draws=3000, progress=False).draws.to_numpy()
    assert_moments(draws, *case.predict(np.ones(case.count)))

    precision = np.linalg.inv(case.covariance()[: case.count, : case.count])
    errors = (precision @ case.errors / np.diag(precision))[case.reading[: len(TRAIN)]]
    found = fit.residuals(held_out=True, progress=False)["residual"]
    np.testing.assert_allclose(found, errors, atol=1e-7)
    hidden = np.isin(case.reading, case.reading[np.flatnonzero(TRAIN["network"] == "b")])[
        : len(TRAIN)
    ]
    if (rest := _without(fit, hidden, 0)) is not None:  # The label "b" is then a new one.
        seen = np.bincount(case.reading[: len(TRAIN)], hidden) == 0
        assert_moments(
            rest.predict(NEW, draws=3000, progress=False).draws.to_numpy(), *case.predict(seen)
        )
    assert (rest is None) == (name == "kronecker")


@pytest.mark.slow
def test_readings_of_several_rows_are_scored_and_replicated_once():
    case = Case("dense", "smooth", True)
    table = case.table.assign(fold=case.reading[: len(TRAIN)] % 2)
    options = {"by": "fold", "draws": 3000, "fit_options": {"draws": 750}, "progress": False}
    found = stgp.evaluation.cross_validate(case.model, table, refit=False, **options)
    assert (
        found.index.tolist() == np.unique(case.reading[: len(TRAIN)], return_index=True)[1].tolist()
    )
    matrix, even, odd = case.covariance(), slice(0, case.count, 2), slice(1, case.count, 2)
    gain = np.linalg.solve(matrix[odd, odd], matrix[odd, even]).T
    sd = np.sqrt(np.diag(matrix[even, even] - gain @ matrix[odd, even]))
    assert (abs(found["mean"][::2] - case.mean[even] - gain @ case.errors[odd]) < 0.1 * sd).all()
    np.testing.assert_allclose(found["sd"][::2], sd, rtol=0.07)

    fit, known = case.model.fit(table, draws=750, progress=False), slice(case.count)
    signal = matrix[known, known] - np.diag(case.noise[known])
    mean = case.mean[known] + signal @ np.linalg.solve(matrix[known, known], case.errors)
    replicates = fit.posterior_predictive(draws=3000, progress=False)["posterior_predictive"]["y"]
    np.testing.assert_allclose(replicates.mean(("chain", "draw")), mean, atol=0.07)
    assert fit.idata_for_loo(draws=4, progress=False)["log_likelihood"]["y"].shape[2] == case.count
    with pytest.warns(UserWarning, match="each row is predicted by itself"):
        fit.predict(table, draws=2, progress=False)


def with_a_common_level(data, time, plain):
    common = data.process("common", TemporalExponential(0.5, 0.2))
    total = data.process("field", Exponential(None, 2.0) * time) + common
    data.observe_gaussian(total, nugget=0.3 / data["n"])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["state_space", "vecchia"])
def test_a_process_in_time_alone_becomes_effects(solver):
    case = Case(solver, "markov", program=with_a_common_level)
    case.rest, case.mean = (
        4 + np.outer(BOTH["z"], BOTH["z"]) + 0.5 * np.exp(-0.2 * U),
        np.ones(len(BOTH)),
    )
    case.errors = TRAIN["v"].to_numpy() - 1
    fit = case.model.fit(TRAIN, draws=750, progress=False)
    assert fit.idata["posterior"]["common"].shape[2] == 7
    draws = fit.predict(NEW, draws=3000, progress=False).draws.to_numpy()
    assert_moments(draws, *case.predict(np.ones(case.count)))


def test_chunks_share_a_new_labels_draw(monkeypatch):
    monkeypatch.setattr("stgp.results.fit._STORED_CELLS", 0)
    monkeypatch.setattr("stgp.engine.form.ProgramForm.chunk_rows", 1)
    model = stgp.Variant(
        "v ~ 1", **PLACE, program=lambda d: d.observe_gaussian(d.groups("g", "network", 9.0), 1.0)
    )
    fit = model.fit(TRAIN, draws=250, progress=False)
    draws = fit.predict(NEW, kind="latent", draws=1000, progress=False).draws.to_numpy()
    np.testing.assert_allclose(draws[:, 1], draws[:, 2])
    assert np.var(draws[:, 1] - draws[:, 4]) == pytest.approx(18, rel=0.2)
    with pytest.raises(ValueError, match=r"'network' is missing \(NaN\) in row 1"):
        fit.predict(NEW.assign(network=["a", None, "a", "a", "a"]))


def chosen(kernel, table, **settings):
    model = stgp.Variant(
        "v ~ 1", **PLACE, program=lambda d: d.observe_gaussian(d.process("f", kernel)), **settings
    )
    return model._form(model._encode(table, None)).solver


def grid(sites, times):
    site, t = np.divmod(np.arange(sites * times), times)
    places = np.random.default_rng(1).random((sites, 2))[site]
    return pd.DataFrame(places, columns=["x", "y"]).assign(
        t=t, v=np.sin(site * (1 + t)), label=site + t // 2 * sites
    )


MARKOV = Exponential() * TemporalExponential()


@pytest.mark.parametrize(
    ("kernel", "size", "expected"),
    [
        (Gneiting(), (10, 10), "dense"),
        (MARKOV + StationEffect(), (40, 20), "state_space"),
        (Exponential() * TemporalMatern(), (40, 20), "kronecker"),
        (MARKOV * TemporalTaper(4), (20, 600), "banded"),
        (Gneiting(), (40, 20), "vecchia"),
        (MARKOV, (600, 4), "vecchia"),
        (Exponential(), (40, 20), "independent"),
        (Exponential(), (400, 1), "kronecker"),
        (Exponential(), (900, 1), "vecchia"),
    ],
)
def test_the_solver_follows_the_kernels_and_the_sizes(kernel, size, expected):
    assert chosen(kernel, grid(*size)) == expected


def test_readings_of_several_rows_get_an_exact_solver_or_a_refusal(monkeypatch):
    table = grid(600, 4).assign(v=lambda t: np.sin(t["label"]))
    assert chosen(MARKOV, table, reading="label") == "state_space"
    assert chosen(Gneiting(), table, reading="label") == "dense"
    for solver in ("vecchia", "kronecker"):
        with pytest.raises(ValueError, match="takes no readings of several rows"):
            chosen(MARKOV, table, reading="label", solver=solver)
    monkeypatch.setattr(choice, "MAX_DENSE_ROWS", 2000)
    with pytest.raises(ValueError, match=r"at most 2,000 rows.*several rows"):
        chosen(Gneiting(), table, reading="label")
    with pytest.raises(
        ValueError, match=r"'v' changes within one value of 'label' in 2 rows \(0, 1"
    ):
        chosen(MARKOV, table.assign(v=table["v"].mask(table.index == 1, 5.0)), reading="label")


@pytest.mark.parametrize(
    ("kernel", "solver", "message"),
    [
        (Gneiting(), "state_space", "a spatial one times a temporal one"),
        (Exponential() * TemporalMatern(), "state_space", "one TemporalExponential"),
        (MARKOV, "banded", "TemporalTaper"),
        (
            MARKOV + Exponential(name="b") * TemporalExponential(name="b"),
            "kronecker",
            "one process",
        ),
        (MARKOV, "kalman", "solver must be"),
    ],
)
def test_a_solver_that_does_not_suit_is_refused(kernel, solver, message):
    with pytest.raises(ValueError, match=message):
        chosen(kernel, TRAIN, solver=solver)


@given(st.lists(st.tuples(st.sampled_from("+-*/lrn"), st.integers(0, 5)), max_size=8))
def test_terms_follow_the_arithmetic_of_their_values(steps):
    parts = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 3)), strict=True))
    terms = [Term(3, {name: Formula()}) for name in parts]
    factors = [
        2,
        -0.5,
        np.float64(3),
        np.array([1.0, -2, 4]),
        jnp.array([0.5, 2, 1]),
        jnp.array(2.0),
    ]
    term, value = terms[0], parts["a"]
    for step, number in steps:
        factor, other, others = factors[number], terms[number % 2], parts["ab"[number % 2]]
        term, value = (
            {
                "+": lambda t, o, f: f + t + o,
                "-": lambda t, o, f: t - o - f,
                "*": lambda t, o, f: t * f,
                "/": lambda t, o, f: t / f,
                "l": lambda t, o, f: f * t,
                "r": lambda t, o, f: f - t,
                "n": lambda t, o, f: -t,
            }[step](term, other, factor),
            {
                "+": value + others + factor,
                "-": value - others - factor,
                "*": value * factor,
                "/": value / factor,
                "l": value * factor,
                "r": factor - value,
                "n": -value,
            }[step],
        )
    found = term.known + sum(weight * parts[name] for name, weight in term.weights.items())
    np.testing.assert_allclose(found, value, atol=1e-9)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 4)), min_size=1, max_size=12))
def test_no_two_running_sums_share_a_place(cells):
    times, labels = np.array(cells).T
    reading = pd.factorize(labels)[0]
    plan = averaged_plan(stgp.solvers.network_plan(np.zeros((len(times), 1)), times), reading)
    moment, busy = np.asarray(plan.network.moment), np.zeros(plan.ending.shape)
    for number, place in enumerate(np.asarray(plan.register)):
        busy[moment[reading == number].min() : moment[reading == number].max() + 1, place] += 1
    assert busy.max() == 1
    assert busy.all(axis=1).any()  # No fewer places would do.


@pytest.mark.slow
def test_sampled_weights_and_noise_match_quadrature():
    def program(data):
        slope = numpyro.sample("slope", dist.Normal(0.0, 0.7))
        field = data.process("field", Exponential(0.8, 2.0) * FACTORS["markov"][0])
        scale = jnp.exp(slope * data["w"])
        data.observe_gaussian(scale * field + slope, nugget=0.3 * scale)

    w, slopes, moments = BOTH["w"].to_numpy(), np.linspace(-2.5, 2.5, 101), []
    for slope in slopes:
        scale, known = np.exp(slope * w), slice(len(TRAIN))
        matrix = 0.8 * np.outer(scale, scale) * np.exp(-2 * H - 0.5 * U) + np.diag(0.3 * scale)
        matrix, errors = matrix + 4 + np.outer(BOTH["z"], BOTH["z"]), TRAIN["v"] - 1 - slope
        gain = np.linalg.solve(matrix[known, known], matrix[known, len(TRAIN) :]).T
        height = stats.multivariate_normal(cov=matrix[known, known]).pdf(errors) * stats.norm(
            0, 0.7
        ).pdf(slope)
        variance = np.diag(matrix[len(TRAIN) :, len(TRAIN) :] - gain @ matrix[known, len(TRAIN) :])
        moments.append((height, (mean := 1 + slope + gain @ errors), variance + mean**2))
    weights, firsts, seconds = map(np.array, zip(*moments, strict=True))
    mean, square = (np.average(values, axis=0, weights=weights) for values in (firsts, seconds))
    settings = {"priors": COEFFICIENTS, "program": program, "columns": ["w"], "neighbors": 30}
    for solver in ("state_space", "vecchia"):
        fit = stgp.Variant("v ~ z", **PLACE, **settings, solver=solver).fit(
            TRAIN, target_ess=1500, progress=False
        )
        found = fit.summary().loc["slope"]
        assert found["mean"] == pytest.approx(
            np.average(slopes, weights=weights), abs=0.12 * found["sd"]
        )
        draws, sd = fit.predict(NEW, draws=3000, progress=False).draws, np.sqrt(square - mean**2)
        assert (abs(draws.mean("draw") - mean) < 0.1 * sd).all()
        np.testing.assert_allclose(draws.std("draw"), sd, rtol=0.08)
