"""A nugget and weights for each row of a Vecchia distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from reference import (
    KERNELS,
    covariance,
    expected_devices,
    finite_differences,
    implied_covariance,
    network,
)
from scipy import stats

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.kernels import Exponential, Gneiting, Mixture
from stgp.solvers import block_plan, vecchia_plan

RNG = np.random.default_rng(0)
COORDS, TIMES = network(5, 30, missing=0.05)
STATION, SIZE = np.unique(COORDS, axis=0, return_inverse=True)[1], len(TIMES)
Y, KERNEL = RNG.normal(size=SIZE), Exponential(1.0, 1.0)


def check(log_prob, expected, start):
    """Compare the value, and the slopes along three random directions."""
    both = jax.jit(jax.value_and_grad(log_prob))
    (value, gradient), directions = both(start), RNG.normal(size=(3, len(start)))
    assert value == pytest.approx(expected, abs=1e-8)
    slopes = finite_differences(lambda step: both(start + step @ directions)[0], np.zeros(3), 1e-6)
    np.testing.assert_allclose(directions @ gradient, slopes, rtol=1e-6)


def with_rows(plan, flat, row):
    """`flat` holds a decay, and then a nugget and two weights for each value of `row`."""
    values = flat[1:].reshape(-1, 3)[row]
    kernels = [Gneiting(1.3, 2.0, 0.7, 0.6), Exponential(1.3, flat[0])]
    return Vecchia(kernels, plan, nugget=values[:, 0], weights=values[:, 1:])


def starting_values(row, coords, times):
    """Return a `flat` for `with_rows`, and the covariance that it gives."""
    flat = np.append(2.0, RNG.uniform(0.2, 1.5, 3 * (row.max() + 1)))
    nugget, *weights = flat[1:].reshape(-1, 3)[row].T
    fields = (covariance(KERNELS[n][1], coords, times) for n in ("gneiting (6.1)", "exponential"))
    signal = sum(np.outer(w, w) * field for w, field in zip(weights, fields, strict=True))
    return flat, signal + np.diag(nugget)


@pytest.mark.parametrize("labelled", [False, True])
def test_rows_of_a_network_whose_patterns_repeat(labelled, either_path):
    row = 2 * STATION + (TIMES > 14) if labelled else np.arange(SIZE)
    plan = vecchia_plan(COORDS, TIMES, neighbors=3, labels=row.astype(str) if labelled else None)
    assert plan.repeats
    start, matrix = starting_values(row, COORDS, TIMES)
    expected = stats.multivariate_normal.logpdf(Y, cov=implied_covariance(matrix, plan.neighbors))
    check(lambda flat: with_rows(plan, flat, row).log_prob(Y), expected, start)


def test_a_regression_with_levels_across_devices(either_path):
    coords, times = network(40, 40, missing=0.3)
    row, station = np.arange(1120), np.unique(coords, axis=0, return_inverse=True)[1]
    plan, design = vecchia_plan(coords, times, neighbors=4), RNG.normal(size=(1120, 2))
    assert plan.repeats
    assert plan.devices == expected_devices() or jax.local_device_count() > 2
    (start, matrix), y = starting_values(row, coords, times), RNG.normal(size=1120)
    matrix = implied_covariance(matrix, plan.neighbors) + design @ design.T
    expected = stats.multivariate_normal.logpdf(y, cov=matrix + (station[:, None] == station))

    def log_prob(flat):
        levels = {"station": station, "root": np.eye(39)}
        return VecchiaRegression(with_rows(plan, flat, row), design, **levels).log_prob(y)

    check(log_prob, expected, start)


def test_rows_of_blocks(either_path):
    coords, row = RNG.random((20, 2)), np.arange(20)
    plan, (start, matrix) = block_plan(coords, neighbors=5), starting_values(row, coords, 0 * row)
    members = np.asarray(plan.slots.members)[0, :, :2].T
    own = np.asarray(plan.slots.layout.kinds)[0, :, :2].T == 0
    expected = 0.0
    for block, real in zip(members, own, strict=True):
        for rows, sign in ((block[real], 1), (block[:-16][real[:-16]], -1)):
            if len(rows):
                part = matrix[np.ix_(rows, rows)]
                expected += sign * stats.multivariate_normal.logpdf(Y[rows], cov=part)
    check(lambda flat: with_rows(plan, flat, row).log_prob(Y[:20]), expected, start)


def test_a_list_is_a_sum_and_weights_multiply_a_mixtures_own():
    x, weight = RNG.normal(size=(SIZE, 1)), np.full((SIZE, 1), 2.0)
    plan = vecchia_plan(COORDS, TIMES, neighbors=2, covariates=x)
    mixture = Mixture([KERNEL, Exponential(2.0, 3.0)], ["x"], [[0.2, 1.0]])
    weighted = Vecchia(mixture, plan, nugget=0.3, weights=weight).log_prob(Y)
    assert weighted == pytest.approx(float(Vecchia([mixture] * 4, plan, nugget=0.3).log_prob(Y)))


def test_values_that_differ_within_a_label_give_no_density():
    plan, nugget = vecchia_plan(COORDS, TIMES, neighbors=2, labels=STATION), 1.0 + STATION
    log_prob = jax.jit(lambda nugget: Vecchia(KERNEL, plan, nugget=nugget).log_prob(Y))
    assert np.isfinite(log_prob(nugget))
    nugget[-1] += 0.01
    assert np.isnan(log_prob(nugget))
    with pytest.raises(ValueError, match=rf"nugget must be the same.*\[{SIZE - 1}\].*finer labels"):
        Vecchia(KERNEL, plan, nugget=nugget)
    with pytest.raises(ValueError, match="weights must be the same"):
        Vecchia(KERNEL, plan, weights=jnp.asarray(nugget)[:, None])


def test_a_nugget_for_each_row_is_no_batch_in_a_scan():
    plan, nugget = vecchia_plan(np.eye(3), neighbors=2), np.array([0.1, 0.2, 0.3])

    def program(y):
        def step(_, row):
            numpyro.sample("y", Vecchia(KERNEL, plan, nugget=nugget), obs=row)
            return None, None

        scan(step, None, y)

    y, matrix = Y[:6].reshape(2, 3), covariance(lambda h, u: np.exp(-h), np.eye(3), np.zeros(3))
    expected = stats.multivariate_normal.logpdf(y, cov=matrix + np.diag(nugget)).sum()
    assert jax.jit(lambda y: log_density(program, (y,), {}, {})[0])(y) == pytest.approx(expected)


def test_bad_arguments():
    plan = vecchia_plan(np.eye(3))
    with pytest.raises(ValueError, match=r"weights must have shape \(3, 2\)"):
        Vecchia([KERNEL, KERNEL], plan, weights=np.ones(3))
    with pytest.raises(ValueError, match="cannot be negative"):
        Vecchia(KERNEL, plan, nugget=[0.1, -0.1, 0.1], validate_args=True)
    with pytest.raises(TypeError, match="a list of them"):
        Vecchia([], plan)
    with pytest.raises(ValueError, match=r"labels must have shape \(3,\)"):
        vecchia_plan(np.eye(3), labels=[0, 1])
