"""The Kronecker and state-space solvers, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_moments, condition, covariance, finite_differences, matern
from scipy import linalg, stats

from stgp.distributions import Kronecker, StateSpace, StateSpaceRegression
from stgp.kernels import Exponential, Gneiting, Matern, TemporalExponential, TemporalMatern
from stgp.solvers import network_plan
from stgp.solvers.network import kriging

RNG = np.random.default_rng(0)
SITES, CALENDAR = RNG.random((5, 2)), np.array([0.0, 1.0, 1.5, 4.0, 4.2, 9.0])
MOMENT, SITE = np.divmod(RNG.permutation(30)[:24], 5)  # Shuffled, with six cells missing.
WEIGHT = np.array([0.0, 1.3, 0.4, 0.0, 0.8])  # Two zeros make an eigenvalue repeat.
Y, START = RNG.normal(size=26), np.array([1.3, 2.0, 0.7, 0.3])
# A station and two new sites, before, on, between and after the network's times.
NEW_COORDS = np.tile(np.vstack([SITES[1], [0.5, 0.5], [0.55, 0.5]]), (4, 1))
NEW_TIMES = np.repeat([-1.0, 1.5, 3.0, 10.0], 3)


class KroneckerCase:
    coords, times, weights = SITES[SITE], CALENDAR[MOMENT], WEIGHT[SITE, None]
    plan, scales, y = network_plan(coords, times), np.ones(24), Y[:24]

    def build(self, p):
        kernel = Exponential(p[0], p[1]) * TemporalMatern(0.5, p[2], 1.5)
        weight = WEIGHT[SITE[np.sort(np.unique(SITE, return_index=True)[1])]]
        return Kronecker(kernel, self.plan, weight=weight, nugget=p[3], loc=0.2)

    def formulas(self, p):
        return [lambda h, u: p[0] * np.exp(-p[1] * h) * 0.5 * matern(p[2] * u, 1.5)]


class StateSpaceCase:
    """It also has two repeated readings, weights that change, and uneven noise."""

    coords, times = SITES[[*SITE, *SITE[:2]]], CALENDAR[[*MOMENT, *MOMENT[:2]]]
    weights = np.column_stack([RNG.normal(size=26), WEIGHT[[*SITE, *SITE[:2]]], np.ones(26)])
    plan, scales, y = network_plan(coords, times), RNG.uniform(0.5, 2, 26), Y

    def build(self, p):
        kernels = [
            Exponential(p[0], p[1]) * TemporalExponential(0.5, p[2]),
            TemporalExponential(1.0, 0.1) * Matern(0.6, 3.0, 1.5),
            Exponential(0.2, 1.0),
        ]
        nugget = p[3] * self.scales
        return StateSpace(kernels, self.plan, weights=self.weights, nugget=nugget, loc=0.2)

    def formulas(self, p):
        return [
            lambda h, u: p[0] * np.exp(-p[1] * h) * 0.5 * np.exp(-p[2] * u),
            lambda h, u: 0.6 * matern(3 * h, 1.5) * np.exp(-0.1 * u),
            lambda h, u: 0.2 * np.exp(-h),
        ]


@pytest.fixture(params=[KroneckerCase, StateSpaceCase], scope="module")
def case(request):
    return request.param()


def dense(case, p):
    """Return the covariance of the readings, followed by each field at the new points."""
    coords, times = np.vstack([case.coords, NEW_COORDS]), np.append(case.times, NEW_TIMES)
    fields = linalg.block_diag(*(covariance(f, coords, times) for f in case.formulas(p)))
    identity, size = np.eye(len(times)), len(case.y)
    readings = np.hstack([w[:, None] * identity[:size] for w in case.weights.T])
    select = np.vstack([readings, np.kron(np.eye(case.weights.shape[1]), identity[size:])])
    matrix = select @ fields @ select.T
    matrix[range(size), range(size)] += p[3] * case.scales
    return matrix


def dense_readings(case, p):
    return dense(case, p)[: len(case.y), : len(case.y)]


def test_density_and_gradient(case):
    def exact(p):
        return stats.multivariate_normal.logpdf(case.y - 0.2, cov=dense_readings(case, p))

    both = jax.jit(jax.value_and_grad(lambda p: case.build(p).log_prob(case.y)))
    for p in (START, *np.exp(np.random.default_rng(2).uniform(-3, 2, (30, 4)))):
        assert both(p)[0] == pytest.approx(exact(p), abs=1e-8)
    np.testing.assert_allclose(both(START)[1], finite_differences(exact, START), rtol=1e-6)


def test_a_distribution_solves_and_conditions_around_its_mean():
    case = KroneckerCase()
    joint, residuals = dense(case, START), case.y - 0.2

    @jax.jit
    def evaluate(key):
        distribution, arguments = case.build(START), (case.y, NEW_COORDS, NEW_TIMES)
        draws = distribution.conditional_sample(key, *arguments, (20_000,))
        return distribution.solve(case.y), distribution.conditional_mean(*arguments), draws

    (solved, found, draws), (mean, matrix) = (
        evaluate(jax.random.key(1)),
        condition(joint, residuals, 0.0),
    )
    np.testing.assert_allclose(
        solved, np.linalg.solve(joint[:24, :24], residuals), rtol=0, atol=1e-8
    )
    np.testing.assert_allclose(found[:, 0], mean, rtol=0, atol=1e-8)
    assert_moments(np.asarray(draws)[..., 0], mean, matrix)


def test_errors_at_many_sites_are_close_to_exact(monkeypatch):
    monkeypatch.setattr(kriging, "MAX_DENSE_SITES", 10)
    points = np.random.default_rng(1).random((110, 2))
    sites = kriging.NewSites(points[:30], points[29:])
    assert sites.vecchia is not None
    draws = jax.jit(lambda key: sites.errors(key, Exponential(1.3, 2.0), 20_000))(jax.random.key(0))
    prior = covariance(
        lambda h, u: 1.3 * np.exp(-2 * h), points[[*range(30), *range(29, 110)]], np.zeros(111)
    )
    mean, matrix = condition(prior, np.zeros(30), 0.0)
    assert not np.asarray(draws)[:, 0].any()  # The first new site is a known one.
    assert_moments(np.asarray(draws)[:, 1:], mean[1:], matrix[1:, 1:])


def test_regression_integrates_its_effects_out():
    case, design = StateSpaceCase(), np.column_stack([np.ones(26), np.arange(26) / 10])
    matrix = dense_readings(case, START) + design @ design.T

    @jax.jit
    def evaluate(key):
        regression = StateSpaceRegression(case.build(START), design)
        effects = regression.posterior(Y).sample(key, (8000,))
        return regression.log_prob(Y), effects, regression.sample(key, (8000,))

    density, effects, draws = jax.device_get(evaluate(jax.random.key(0)))
    assert density == pytest.approx(stats.multivariate_normal.logpdf(Y - 0.2, cov=matrix), abs=1e-8)
    joint = np.block([[matrix, design], [design.T, np.eye(2)]])
    assert_moments(effects, *condition(joint, Y - 0.2, 0.0))
    assert_moments(draws, 0.2, matrix)


def test_a_full_grid_needs_no_nugget():
    moment, site = np.divmod(np.arange(30), 5)
    plan, y = network_plan(SITES[site], CALENDAR[moment]), np.cos(np.arange(30.0))
    kernel = Exponential(1.3, 2.0) * TemporalExponential(1.0, 0.7)
    matrix = covariance(lambda h, u: 1.3 * np.exp(-2 * h - 0.7 * u), SITES[site], CALENDAR[moment])
    found = jax.jit(
        lambda: [d.log_prob(y) for d in (Kronecker(kernel, plan), StateSpace([kernel], plan))]
    )()
    np.testing.assert_allclose(found, stats.multivariate_normal.logpdf(y, cov=matrix), atol=1e-8)


FIELD, PLAN = Exponential(1.0, 1.0) * TemporalExponential(1.0, 1.0), StateSpaceCase.plan
LINE = np.arange(2001.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StateSpace([Gneiting(1.0, 1.0, 1.0, 0.5)], PLAN), "not separable"),
        (lambda: StateSpace([FIELD * TemporalMatern(1.0, 1.0, 1.5)], PLAN), "not Markov"),
        (lambda: StateSpace([FIELD], PLAN, nugget=1, weights=np.ones(26)), r"shape \(26, 1\)"),
        (lambda: StateSpace([FIELD], PLAN, nugget=1).log_prob(jnp.ones(30)), "has 26 rows"),
        (lambda: StateSpace([FIELD], network_plan(LINE[1:], LINE[1:])), "GB. Average"),
        (lambda: Kronecker(FIELD, PLAN), "some cells have several"),
        (lambda: Kronecker(FIELD, network_plan(LINE[:99], LINE[:99])), "missing cells"),
        (lambda: network_plan(LINE, LINE), "2,001 distinct places"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("nugget", "message"), [(-0.1, "negative"), (0.0, "positive nugget")])
def test_a_nugget_that_leaves_no_inverse_is_refused(nugget, message):
    plan, kernel = network_plan(np.zeros((2, 2)), [0.0, 1.0]), Exponential(1.0, 1.0)
    with pytest.raises(ValueError, match=message):
        Kronecker(kernel, plan, nugget=nugget)
    with pytest.raises(ValueError, match=message):
        StateSpace([kernel], plan, nugget=nugget)
