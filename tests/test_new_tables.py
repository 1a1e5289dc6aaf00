"""A variant means at new rows, and once it is opened again, what it meant in its fit."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import zoo
from fixtures.programs import two_fields
from hypothesis import given, settings
from hypothesis import strategies as st

import stgp
from stgp.data.alike import like_training
from stgp.engine.probing import describe_change, probe
from stgp.kernels import Anisotropic, Exponential, Matern, Mixture, TemporalExponential
from stgp.models import mixture
from stgp.workflow.model import encode, train

TABLE = zoo.network().dropna()
TABLE = TABLE.assign(date=TABLE["date"].dt.tz_localize("Asia/Tokyo"), code=1 + TABLE.index % 3)
PLACES = {"coords": ("lon", "lat"), "time": "date"}
QUICK = {"sampler": "mode", "chains": 1, "draws": 5, "progress": False}


def variant(program, formula="pm10 ~ 1", **own):
    return stgp.Variant(formula, **PLACES, program=program, columns=["wind", "kind"], **own)


def known_mean(function):
    """Fit a model whose mean is a function of the table, and nothing else."""
    model = variant(
        lambda data: data.observe_gaussian(data.derive("mean", function), 1.0),
        priors={"Intercept": 0},
    )
    fit = model.fit(TABLE, **QUICK)
    return lambda new: fit.predict(new, kind="latent", draws=1, progress=False).draws[0].to_numpy()


def test_a_label_keeps_its_column_whatever_the_other_rows_hold():
    predict = known_mean(lambda rows: pd.get_dummies(rows.table["kind"]).to_numpy(float)[:, 1])
    with warnings.catch_warnings(action="error", category=stgp.ExtrapolationWarning):
        np.testing.assert_allclose(predict(TABLE[:2].assign(kind="wet")), [1, 1])
    with pytest.warns(stgp.ExtrapolationWarning, match="'kind' has labels .* such as 'windy'"):
        np.testing.assert_allclose(predict(TABLE[:2].assign(kind=["wet", "windy"])), [1, 0])


def test_a_new_label_warns_once_for_all_chunks_however_its_column_is_read(monkeypatch):
    def is_wet(rows):
        return np.zeros(len(rows.times)) + (rows.table.get("kind", "") == "wet")

    model = variant(lambda data: data.observe_gaussian(data.derive("mean", is_wet), 1.0))
    fit, new = model.fit(TABLE, **QUICK), TABLE.assign(kind="wett")
    monkeypatch.setattr("stgp.results.fit._STORED_CELLS", 10)
    monkeypatch.setattr("stgp.workflow.streaming._BATCH_CELLS", 100)
    with pytest.warns(stgp.ExtrapolationWarning, match="such as 'wett'") as caught:
        fit.predict(new, draws=5, progress=False).summary()
    assert sum("wett" in str(warning.message) for warning in caught) == 1


def test_a_new_label_that_no_function_reads_gives_no_warning():
    predict = known_mean(lambda rows: rows.table["wind"])
    with warnings.catch_warnings(action="error", category=stgp.ExtrapolationWarning):
        np.testing.assert_allclose(predict(TABLE[:2].assign(kind="windy")), TABLE["wind"][:2])


def test_a_program_with_unbound_arguments_is_refused_at_once():
    with pytest.raises(TypeError, match=r"'proxy'.*functools\.partial"):
        stgp.Regression("pm10 ~ 1", **PLACES).as_variant(lambda data, proxy: None)


def test_a_basis_of_labels_refuses_one_that_the_fit_never_saw():
    def program(data):
        basis = data.derive("kind", lambda rows: pd.get_dummies(rows.table["kind"]).to_numpy(float))
        data.observe_gaussian(data.effects("level", basis, 1.0), 1.0)

    fit, new = variant(program).fit(TABLE, **QUICK), TABLE[:2].assign(kind=["wet", "windy"])
    with pytest.warns(stgp.ExtrapolationWarning), pytest.raises(ValueError, match="Recode any"):
        fit.predict(new)


def test_dates_and_longitudes_are_read_as_they_were_fitted():
    predict = known_mean(lambda rows: rows.table["date"].dt.day + rows.table["lon"])
    expected, dates = TABLE["date"].dt.day + TABLE["lon"], TABLE["date"]
    for date in (dates.dt.tz_convert("UTC"), dates.dt.strftime("%Y-%m-%dT%H:%M%z")):
        np.testing.assert_allclose(predict(TABLE.assign(date=date)), expected)
    west = TABLE.assign(lon=TABLE["lon"] - 30)
    encoder = encode(variant(print), west)
    turned = like_training(west.assign(lon=west["lon"] % 360), encoder)
    np.testing.assert_allclose(turned["lon"], west["lon"])


LETTERED = TABLE.assign(code=TABLE["code"].map({1: "1", 2: "2", 3: "x"}))
ENCODER = encode(stgp.Regression("pm10 ~ C(code)", **PLACES), LETTERED)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.sampled_from([1, 1.0, "1", 2, "x", "0", 7.0, None]), min_size=1, max_size=6))
def test_labels_keep_their_fitted_codes(labels):
    new = TABLE[: len(labels)].assign(code=pd.Series(labels, TABLE.index[: len(labels)], object))
    found = like_training(new, ENCODER)["code"]
    assert list(found.cat.categories[:3]) == ["1", "2", "x"]
    assert found.isna().tolist() == [label is None for label in labels]
    assert found.dropna().tolist() == [str(v).removesuffix(".0") for v in labels if v is not None]


def test_a_negative_nugget_at_new_rows_is_named():
    fit = variant(lambda data: data.observe_gaussian(0.0, 5 + data["wind"])).fit(TABLE, **QUICK)
    new = TABLE[:3].assign(wind=[0.0, -6.0, 0.0])
    with pytest.raises(ValueError, match=rf"nugget that is negative.*row {new.index[1]}\b"):
        fit.predict(new, progress=False)
    assert np.isfinite(fit.predict(new, kind="latent", progress=False).draws).all()


@pytest.mark.slow
def test_a_mixture_needs_no_covariates():
    fit = variant(mixture.program, solver="vecchia", neighbors=4).fit(TABLE, **QUICK)
    assert np.isfinite(fit.predict(TABLE[:2], draws=5, progress=False).draws).all()


def program_with(unit=1.0, space=None, column="kind", noise=0.1, shift=0.0, weight=1.0):
    def program(data):
        slope = numpyro.sample("slope", dist.Normal())
        total = weight * data.process("field", (space or Exponential()) * TemporalExponential())
        total += data.effects("wind", data["wind"] / unit, 1.0) + data.groups("group", column)
        data.observe_gaussian(total + shift, noise * jnp.exp(slope * data["wind"]))

    return program


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"unit": 1.001}, "'wind'"),
        ({"space": Matern(smoothness=1.5)}, "'field'"),
        ({"column": "code"}, "'group'"),
        ({"noise": 0.2}, "the noise"),
        ({"shift": 1e-3}, "the mean"),
        ({"weight": 2.0}, "the weight of 'field'"),
    ],
)
def test_the_fingerprint_names_what_has_changed(change, part):
    one, other = (probe(train(variant(program_with(**own)), TABLE).form) for own in ({}, change))
    assert f"other values for {part}. " in describe_change(one.fingerprint, other.fingerprint)


@pytest.mark.parametrize(
    "kernel",
    [Anisotropic(Exponential()), Mixture([Exponential(), Exponential(name="b")], ["wind"])],
)
def test_kernels_with_directions_or_covariates_have_a_fingerprint(kernel):
    model = variant(lambda d: d.observe_gaussian(d.process("f", kernel)), covariates="~ wind")
    assert probe(train(model, TABLE).form).fingerprint["'f'"] > 0


def test_opening_a_fit_with_a_changed_program_warns(tmp_path):
    def changed(data):
        field = data.process("field", Exponential() * TemporalExponential())
        slope = data.process("slope", Exponential(space_decay=0.005, name="slope"))
        data.observe_gaussian(field + data.groups("own", "network") + data["wind"] * slope)

    path = Path(__file__).parent / "fixtures" / "variant_format_6.nc"
    with warnings.catch_warnings(action="error", category=UserWarning):
        stgp.load(path, program=two_fields)
    with pytest.warns(UserWarning, match="not the one that was fitted.*weight of 'slope'"):
        stgp.load(path, program=changed).save(tmp_path / "again.nc")
    with pytest.warns(UserWarning, match="not the one that was fitted"):
        stgp.load(tmp_path / "again.nc", program=changed)
