"""The default prior of the coefficients, and covariates far from their fitted range."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stgp
from stgp.data.encoder import Rules
from stgp.data.extrapolation import describe_covariates
from stgp.engine.coefficients import coefficient_prior

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(60, 5)), columns=["lon", "lat", "u", "v", "y"])
TABLE["kind"], TABLE["day"] = RNG.choice(["a", "b", "c"], 60), np.arange(60)
SHARED = {"coords": ("lon", "lat"), "time": "day"}


def prior_of_the_mean(terms, table, priors=None, legacy=False):
    model = stgp.Regression(f"y ~ {terms}", **SHARED, priors=priors)
    encoder = model._encode(table, None, Rules(legacy))
    design = encoder.design.matrix
    prior = coefficient_prior(encoder, design, encoder.y, model._priors)
    spread = design @ np.asarray(prior.root)
    return design @ np.asarray(prior.center), spread @ spread.T, prior


@given(
    st.sampled_from(
        [
            ("u + I(u**2) + I(u**3)", None),
            ("u * v", None),
            ("kind * u", None),
            ("0 + kind + kind:u + v", None),
            ("poly(u, 2, raw=True) * v", None),
            ("u + I(u**2)", {"I(u ** 2)": dist.Normal(0.5, 2.0)}),
            ("u * v", {"u:v": 3.0}),
        ]
    ),
    st.floats(-300, 300),
    st.floats(-2000, 2000),
)
def test_the_prior_of_the_mean_does_not_depend_on_origins(case, one, other):
    moved = TABLE.assign(u=TABLE["u"] + one, v=TABLE["v"] + other)
    found, expected = (prior_of_the_mean(case[0], table, case[1]) for table in (moved, TABLE))
    np.testing.assert_allclose(found[0], expected[0], atol=1e-4)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-3, rtol=1e-5)


def test_the_default_is_a_g_prior_and_a_users_own_is_kept():
    mean, covariance, _ = prior_of_the_mean("u * kind", TABLE)
    design = pd.get_dummies(TABLE["kind"]).to_numpy(float)
    design = np.hstack([design, design * TABLE[["u"]].to_numpy()])
    np.testing.assert_allclose(mean, TABLE["y"].mean())
    hat = design @ np.linalg.pinv(design)
    np.testing.assert_allclose(covariance, 25 * 60 * TABLE["y"].var(ddof=0) * hat, atol=1e-9)
    own = {"Intercept": dist.Normal(4.0, 0.5), "v": dist.Normal(-1.0, 2.0)}
    prior = prior_of_the_mean("u + v", TABLE, own)[2]
    np.testing.assert_allclose(np.asarray(prior.center)[[0, 2]], [4, -1])
    np.testing.assert_allclose((prior.root @ prior.root.T)[::2, ::2], np.diag([0.25, 4]))


def test_earlier_formats_keep_independent_priors_of_centred_columns():
    table = TABLE.assign(u=TABLE["u"] + 10)
    columns = np.column_stack([table["u"], table["u"] ** 2])
    columns = np.column_stack([np.ones(60), (columns - columns.mean(0)) / columns.std(0)])
    expected = 25 * TABLE["y"].var(ddof=0) * columns @ columns.T
    np.testing.assert_allclose(prior_of_the_mean("u + I(u**2)", table, legacy=True)[1], expected)


def test_a_square_far_from_zero_in_the_covariance_is_pointed_out():
    model = stgp.CovariateMixture("y ~ 1", covariance="~ u + I(u**2)", **SHARED)
    assert not model._encode(TABLE, None).notes
    with pytest.warns(UserWarning, match=r"center\(x\)"):
        model._encode(TABLE.assign(u=TABLE["u"] + 290), None)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-999, "holds -999 in 2 rows (1, 2), which looks like a code"),
        (-32768, "holds -32768"),
        (np.float32(-3.4028235e38), "looks like a code"),
        (65535, "holds 65535"),
        (5000, "far outside its fitted range, 10 to 1500, in 2 rows (1, 2), reaching 5000"),
        (999, None),
        (2500, None),
        (-5, None),
    ],
)
def test_covariates_far_from_their_range(value, message):
    table = TABLE.assign(u=np.linspace(10, 1500, 60))
    new = table.assign(u=table["u"].mask(table.index.isin([1, 2]), value))
    models = [
        stgp.Regression("y ~ np.tanh(u / 1000) + kind", **SHARED),
        stgp.CovariateMixture("y ~ 1", covariance="~ u", **SHARED),
        stgp.Variant("y ~ 1", program=print, columns=["u"], **SHARED),
    ]
    for model in models:
        notes = describe_covariates(model._encode(table, None), new)
        assert [message in note for note in notes] == [True] * bool(message)


def test_a_longitude_is_the_same_covariate_from_0_to_360():
    table = TABLE.assign(lon=TABLE["lon"] - 75)
    encoder = stgp.Regression("y ~ lon", **SHARED)._encode(table, None)
    found = encoder.new_rows(table.assign(lon=table["lon"] % 360)).design
    np.testing.assert_allclose(found, encoder.design.matrix)
