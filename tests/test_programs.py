"""A program's mistakes, and the built-in models as variants."""

import builtins
import dis
import importlib
import inspect
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import zoo
from fixtures.make_released_runs import model as released_model
from fixtures.make_released_runs import table as released_table

import stgp
from stgp.engine.gaussian import program as posterior
from stgp.engine.running import replay
from stgp.inference.target import make_target
from stgp.kernels import Exponential, Gneiting, TemporalExponential
from stgp.models import (
    baselines,
    cube,
    dnngp,
    downscaler,
    mixture,
    multi_pollutant,
    multi_source,
    rural_urban,
    trend_basis,
)

TABLE = zoo.network().dropna()
SHARED = {"coords": ("lon", "lat"), "time": "date", "transform": "log"}
FIELD = Exponential() * TemporalExponential()
QUICK = {"chains": 1, "draws": 20, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")


def variant(program, **settings):
    return stgp.Variant(
        "pm10 ~ wind", **SHARED, program=program, columns=["wind", "kind"], **settings
    )


def changed(change):
    return lambda data: data.observe_gaussian(change(data, data.process("field", FIELD)))


@pytest.fixture
def _no_sampling(monkeypatch):
    monkeypatch.setattr("stgp.workflow.fitting.Fitting.finish", lambda _: pytest.fail("sampled"))


@pytest.mark.usefixtures("_no_sampling")
@pytest.mark.parametrize(
    "change",
    [
        lambda data, term: jnp.exp(term),
        lambda data, term: np.exp(term),
        lambda data, term: jax.nn.softplus(term),
        lambda data, term: term**2,
        lambda data, term: term * term,
        lambda data, term: 1 / term,
        lambda data, term: data["wind"] / term,
        lambda data, term: abs(term),
        lambda data, term: term - term.mean(),
        lambda data, term: term[:, None],
        lambda data, term: jnp.maximum(term, 0),
        lambda data, term: jnp.where(data["wind"] > 0, term, 0.0),
        lambda data, term: data.observe_gaussian(0.0, nugget=term),
        lambda data, term: data.observe(dist.Normal(data.regression() + term, 1.0)),
        lambda data, term: data.effects("e", term),
    ],
)
def test_a_nonlinear_function_of_a_term_points_to_field(change):
    with pytest.raises(ValueError, match=r"data\.field"):
        variant(changed(change)).fit(TABLE)


@pytest.mark.usefixtures("_no_sampling")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data, term: term * data.design, r"one for each row, but has shape \(rows, 2\)"),
        (lambda data, term: term + data["wind"][:, None], r"has shape \(rows, 1\)"),
        (lambda data, term: term * TABLE["wind"].to_numpy(), "Make it from data's columns"),
        (lambda data, term: term * TABLE["wind"], r"not a Series.*data\[name\]"),
        (lambda data, term: term + data["wind"] * TABLE["wind"].to_numpy(), "another number of"),
        (lambda data, term: term + data.effects("e", data.design.T), r"must have shape \(rows, k"),
        (lambda data, term: term + data.effects("e", data.design, np.ones(3)), "1 value or 2"),
        (lambda data, term: term + data.effects("e", jnp.diag(data.times)), "for each row"),
        (lambda d, term: term + d.effects("e", d.design, modes=np.ones((3, 2))), "orthogonal"),
        (lambda data, term: term + data.groups("g", "knd"), "Did you mean 'kind'"),
        (lambda data, term: term + data.groups("field", "kind"), "name 'field' twice"),
        (lambda data, term: term + data.process("other", FIELD), "name 'space_decay' twice"),
        (lambda data, term: term * data["kind"], r"'kind' holds text.*data\.groups or"),
        (lambda data, term: term + data.groups("g", data["wind"]), r"and not data\[name\]"),
        (lambda d, term: term + d.groups("g", "kind", dist.HalfNormal()), "priors={'g_variance'"),
        (lambda data, term: term + data.groups("g", "kind", -1.0), "'g' must be 0 or more"),
        (lambda data, term: term + data.groups("station_level", "kind"), "Choose another"),
        (lambda data, term: term if data["wind"] > 0 else -term, "numpy.where"),
        (lambda data, term: term * np.exp(data["wind"]), "use jax.numpy"),
        (lambda data, term: 0.0, "'field', but it never reaches"),
        (lambda data, term: term * data.field("f", Exponential(1.0, 1.0)), "by a field"),
        (lambda data, term: term * data.derive("d", lambda r: r.table["weight"]), "List|list it"),
        (lambda data, term: term * data.derive("d", lambda r: [1.0]), "first axis of 4. rows"),
        (lambda data, term: term * (data["wind"] - data["wind"].mean()), "over the rows"),
        (lambda data, term: term + data.times / data.times.max(), "over the rows"),
        (lambda data, term: term + jnp.cumsum(data["wind"]), "over the rows"),
        (lambda data, term: term / len(data.times), "over the rows"),
        (lambda d, term: term * d.derive("d", lambda r: r.times - r.times.mean()), "other rows"),
    ],
)
def test_mistakes_are_caught_before_sampling(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        variant(changed(change)).fit(TABLE)


def centered(data):
    slope = numpyro.sample("slope", dist.Normal())
    data.observe(dist.Normal(data.regression() + slope * (data.times - jnp.median(data.times))))


def test_a_statistic_is_refused_in_any_program_but_its_saved_fit_opens(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"over the rows.*data\.learn"):
        variant(centered).fit(TABLE)
    with monkeypatch.context() as patch:
        patch.setattr("stgp.workflow.variant.Variant._review", lambda *_, is_new: None)
        variant(centered).fit(TABLE, sampler="mode", **QUICK).save(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="predictions are wrong"):
        assert "slope" in stgp.load(tmp_path / "fit.nc", program=centered).summary().index


def test_rows_that_make_the_density_fail_are_named():
    model = variant(
        lambda data: data.observe_gaussian(0.0, data.positive("noise", 1.0) * data["wind"])
    )
    with pytest.raises(ValueError, match=f"negative nugget, in {(TABLE['wind'] < 0).sum()} rows"):
        model.fit(TABLE, progress=False)


def test_what_is_learned_stays_with_the_fit(tmp_path):
    def program(data):
        middle = data.learn("middle", lambda rows: rows.table["wind"].mean())
        data.observe_gaussian(data["wind"] - middle, 1.0)

    model = variant(program, priors={"Intercept": 0, "wind": 0})
    model.fit(TABLE, **QUICK).save(tmp_path / "fit.nc")
    found = stgp.load(tmp_path / "fit.nc", program=program).predict(
        TABLE[:2], kind="latent", draws=1
    )
    np.testing.assert_allclose(np.log(found.draws[0]), (TABLE["wind"] - TABLE["wind"].mean())[:2])


BUILT = (
    *("dnngp", "dnngp_mixture", "rural_urban", "mixture_exact", "mixture_alternating"),
    *("multi_source", "exact_gp", "predictive_process"),
)


@pytest.mark.parametrize("name", BUILT)
def test_as_variant_computes_the_same(name):
    model, table = released_model(name), released_table(name)
    own, other = (
        one._form(one._encode(table, None))
        for one in (model, pickle.loads(pickle.dumps(model.as_variant())))
    )
    assert (own.structure.sites, own.solver) == (other.structure.sites, other.solver)
    assert own.is_mixture == other.is_mixture
    assert own.setting.program.key == other.setting.program.key or name == "multi_source"
    for one, another in zip(
        *(
            jax.tree.leaves(f.inputs._replace(table=f.table._replace(columns={})))
            for f in (own, other)
        ),
        strict=True,
    ):
        np.testing.assert_array_equal(one, another)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rural_urban", "multi_source"])
def test_as_variant_gives_the_same_draws_and_can_be_saved(name, tmp_path):
    model, table = released_model(name), released_table(name)
    own, other = (one.fit(table, sampler="mode", **QUICK) for one in (model, model.as_variant()))
    other.save(tmp_path / "fit.nc")
    other = stgp.load(tmp_path / "fit.nc", program=other.model.program)
    pd.testing.assert_frame_equal(own.summary()[["mean", "sd"]], other.summary()[["mean", "sd"]])
    new = table[-3:].drop(columns=["source", "site", "reading"], errors="ignore")
    first, second = (
        fit.predict(new, kind="latent", draws=5, progress=False) for fit in (own, other)
    )
    np.testing.assert_allclose(first.draws, second.draws, 1e-6)


def test_models_with_samplers_of_their_own_have_no_variant():
    for model in (zoo.build("dnngp", latent=True), zoo.build("multi_source", linearize=False)):
        with pytest.raises(ValueError, match="sampler of its own"):
            model.as_variant()


def test_rural_urban_takes_other_kernels_and_vecchia():
    kernels = {"kernel": Gneiting(interaction=0.5), "urban_kernel": Gneiting(interaction=0.5)}
    densities = []
    for solver in ("dense", "vecchia"):
        model = zoo.build("rural_urban", **kernels, solver=solver, neighbors=50)
        form = model._form(model._encode(TABLE, None))
        target, start = make_target(posterior, form.planned())
        densities.append(jax.jit(lambda at, target=target: target.log_density(at))(start).item())
    assert form.parameters[3:] == ["urban_variance", "urban_space_decay", "nugget"]
    assert densities[0] == pytest.approx(densities[1], abs=1e-8)
    national = stgp.data.example_network(stations=250, days=3).assign(
        weight=1.0, wind=lambda t: t.index % 7
    )
    model = zoo.build("rural_urban", "pm10 ~ wind")
    assert model._form(model._encode(national, None)).solver == "vecchia"


@pytest.mark.parametrize("reference", [False, True])
def test_the_slopes_prior_is_the_papers_with_a_reference_and_else_favours_no_label(reference):
    model = zoo.build(
        "mixture", components=4, reference=reference, priors={"slopes": dist.Normal(0, 10)}
    )
    form = model._form(model._encode(TABLE, None))

    def slopes(key):
        with numpyro.handlers.trace() as sites, numpyro.handlers.seed(rng_seed=key):
            stgp.engine.gaussian.sample_program(form.inputs)
        return sites["slopes"]["value"][:, 1]

    draws = np.asarray(jax.jit(jax.vmap(slopes))(jax.random.split(jax.random.key(0), 20_000)))
    expected = 100 * (np.eye(3) if reference else (np.eye(3) + 1) / 2)
    np.testing.assert_allclose(np.cov((draws[:, 1:] - draws[:, :1]).T), expected, atol=4)
    assert (draws[:, 0] == 0).all() == reference
    assert replay(form.setting, form.table, {}).reports.keys() >= {"variance_ratio"}


PAGES = {
    "dnngp": [dnngp.program.program],
    "rural-urban": [rural_urban.program.program],
    "covariate-mixture": [mixture.program, mixture.report_effects],
    "markov-cube": [cube.program.between_cubes],
    "multi-source": [
        function for function in vars(multi_source.program).values() if inspect.isfunction(function)
    ],
    "downscaler": [downscaler.program],
    "trend-basis": [trend_basis.program, trend_basis.land_use, trend_basis.constant_columns],
    "multi-pollutant": [
        multi_pollutant.program,
        multi_pollutant.mixing,
        multi_pollutant.report_correlation,
    ],
    "baselines": [baselines.regression, baselines.predictive_process],
}


@pytest.mark.parametrize("page", PAGES)
def test_each_page_shows_its_models_program(page):
    path = Path(__file__).parents[1] / "docs" / "models" / f"{page}.md"
    _, section = re.split(r"\n## (?:Its program|Their programs)\n", path.read_text("utf-8"))
    block, *_ = re.findall(r"```python\n(.*?)```", section.split("\n## ")[0], re.DOTALL)
    exec(block, names := {})
    for module, imported in re.findall(r"^from (stgp\S*) import (.*)", block, re.MULTILINE):
        assert set(imported.split(", ")) <= set(importlib.import_module(module).__all__)
        assert not module.startswith(("stgp.engine", "stgp.models", "stgp.workflow"))
    for function in PAGES[page]:
        assert inspect.getsource(function) in block
        assert "data._" not in inspect.getsource(function)
        used = {
            line.argval for line in dis.get_instructions(function) if line.opname == "LOAD_GLOBAL"
        }
        assert not used - {*names, *dir(builtins)}
