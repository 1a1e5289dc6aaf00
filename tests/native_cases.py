"""Densities with gradients that together reach every handler of the native core, in every layout.

As a script, it prints them as computed by the library at a path, with each instruction set.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from reference import network

from stgp.distributions import (
    Banded,
    BandedRegression,
    StateSpace,
    StateSpaceRegression,
    Vecchia,
    VecchiaRegression,
)
from stgp.kernels import Anisotropic, Exponential, Gneiting, TemporalExponential, TemporalTaper
from stgp.solvers import (
    BandedPlan,
    adaptive_plan,
    banded_plan,
    block_plan,
    car_structure,
    network_plan,
    vecchia_plan,
)
from stgp.solvers.gmrf.walks import Variances, draw_sums, plan_walks
from stgp.solvers.indexed import Indexed
from stgp.solvers.native import build, library
from stgp.solvers.network.separable import separate
from stgp.solvers.network.state_space import MarkovSum
from stgp.solvers.points import Points
from stgp.solvers.vecchia.effects import StationIntercepts, integrate_gram, whitened_gram
from stgp.solvers.vecchia.exact import marginal_density
from stgp.solvers.vecchia.marginal import Effects
from stgp.solvers.vecchia.native import sets, tables
from stgp.solvers.vecchia.padding import pad_plan
from stgp.solvers.vecchia.plan import choose_sets, lay_out
from stgp.solvers.vecchia.weights import whitener

THETA = np.array([1.3, 2.0, 0.7, 0.2, 0.5])
RNG = np.random.default_rng(0)
NETWORK = network(30, 120, missing=0.2)
SMALL = network(13, 9, missing=0.3)
CENTRES = RNG.random((12, 2))
CLUSTERS = CENTRES[RNG.integers(0, 12, 1501)] + 0.02 * RNG.normal(size=(1501, 2))
LATTICE = np.stack(np.meshgrid(np.arange(40) / 40, np.arange(31) / 40), axis=-1).reshape(-1, 2)
MOVING = CLUSTERS, RNG.random(len(CLUSTERS))


def values(*shape):
    return np.random.default_rng(1).normal(size=shape)


def in_time(theta):
    return Gneiting(theta[0], theta[1], theta[2], 0.6)


def in_space(theta):
    return Anisotropic(Exponential(*theta[:2]), theta[2], -0.3)


def plain(kernel, count):
    def density(theta, plan):
        errors = Vecchia(kernel(theta), plan, nugget=theta[3], loc=theta[4])
        return errors.log_prob(values(count))

    return density


def regression(kernel, count, columns, **levels):
    def density(theta, plan):
        errors = Vecchia(kernel(theta), plan, nugget=theta[3])
        design = theta[4] * np.random.default_rng(2).normal(size=(count, columns))
        return VecchiaRegression(errors, design, **levels).log_prob(values(count))

    return density


def weighted(kernel, count, fields=2):
    def density(theta, plan):
        nugget, weights = jnp.exp(theta[3] * values(count)), 1 + theta[4] * values(count, fields)
        kernels = [kernel(theta), *(Exponential(0.5, k * theta[1]) for k in range(1, fields))]
        return Vecchia(kernels, plan, nugget=nugget, weights=weights).log_prob(values(count))

    return density


def field(theta, plan):
    """Noisy and exact values together, through both products and both solves."""
    white = values(len(plan.sets))
    colored = whitener(in_time(theta), theta[3], plan, theta[4]).color(white)
    held = whitener(in_time(THETA), 0.1, plan, 0.2)
    return colored @ held.whiten_transposed(held.whiten(white))


def on_network(theta, plan):
    """Under vmap too, over parameters and over values."""
    count, space = len(SMALL[1]), Exponential(*theta[:2])

    def density(nugget, y):
        if isinstance(plan, BandedPlan):
            errors = Banded(space * TemporalTaper(3), plan, nugget=nugget)
            solver = errors._matrix
            moved = solver.multiply(solver.color(solver.solve(y[:, None]))) + solver.solve(
                values(count, 2)
            )
            regression = BandedRegression(errors, theta[4] * values(count, 2))
            return regression.log_prob(y) + jnp.sum(moved * values(count, 2))
        kernels = [
            space * TemporalExponential(1.0, theta[2]),
            Exponential(0.5, 1.0) * TemporalExponential(1.0, 0.1),
        ]
        errors = StateSpace(kernels, plan, nugget=nugget, weights=1 + values(count, 2) / 3)
        return StateSpaceRegression(errors, theta[4] * values(count, 2)).log_prob(y)

    by_nugget = jax.vmap(density, (0, None))(theta[3:], values(count) + 1)
    return by_nugget.sum() + jax.vmap(density, (None, 0))(theta[3], values(2, count)).sum()


def by_smoother(theta, plan):
    """The filter's own gradient, with a decay of its own for each field."""
    count, space = len(SMALL[1]), Exponential(*theta[:2])
    fields = separate(space * TemporalExponential(1.0, theta[2])), separate(Exponential(0.5, 1.0))
    weights, noise = 1 + theta[4] * values(count, 2), jnp.exp(theta[3] * values(count))
    normalizer, gram = MarkovSum(fields, plan, weights, noise, True).gram(
        theta[0] + values(count, 3)
    )
    return normalizer + jnp.sum(gram * values(3, 3))


def without_gradient(density):
    return lambda theta, plan: density(jax.lax.stop_gradient(theta), plan)


def exactly_noisy(theta, plan):
    cell = np.random.default_rng(3).integers(0, ROWS, 2000)
    effects = Effects(values(2000, 2), StationIntercepts(STATION[cell], np.eye(STATION.max() + 1)))
    field, noise = whitener(in_time(theta), 0.01, plan), theta[3] * np.exp(values(2000))
    return marginal_density(field, cell, noise, effects, values(2000))


def walked(theta, plan):
    """Five regions, of which some are unseen, in four of seven intervals."""
    precision, gram = np.maximum(values(4, 5), 0), np.eye(3)
    given = Variances(*theta[:3]), precision, values(3, 4, 5), gram
    sums, slopes = draw_sums(jax.random.key(0), plan, *given)
    return jnp.sum(sums * values(4, 5)) + slopes.sum()


def padded(theta, plan):
    count = len(plan.sets) or plan.share.pattern.shape[1]
    levels = StationIntercepts(np.resize(STATION, count), LEVELS["root"])
    gram = whitened_gram(in_time(theta), theta[3], plan, values(count, 2), levels)
    return integrate_gram(*gram)[0]


def indexed(theta, plan):
    """Weighted groups and a correlated series, beside levels and many columns."""
    count = len(plan.sets) or plan.share.pattern.shape[1]
    levels, rows = StationIntercepts(np.resize(STATION, count), LEVELS["root"]), np.arange(count)
    groups = Indexed(rows * 7 % 40, 1 + theta[4] * values(count), jnp.full(40, theta[2]))
    series = Indexed(rows // 200 % 9, np.ones(count), theta[1] * np.tri(9))
    given = theta[0] * values(count, 37), levels, (groups, series)
    return integrate_gram(*whitened_gram(in_time(theta), theta[3], plan, *given))[0]


def padded_for_the_core():
    plan = vecchia_plan(*NETWORK, neighbors=4)
    return pad_plan(plan, 7) if library.in_use() else plan


def tabulated_adaptive():
    points = np.indices((10, 10, 4)).reshape(3, -1).T / 7
    plan = adaptive_plan(points[:, :2], points[:, 2], kernel=Gneiting(), neighbors=7)
    assert plan.table is not None
    return plan


def partly_exact():
    points = Points(*NETWORK)
    return lay_out(points, *choose_sets(points, 6), noisy=1000)


ROWS, STATION = len(NETWORK[1]), np.unique(NETWORK[0], axis=0, return_inverse=True)[1]
LEVELS = {"station": STATION, "root": np.eye(STATION.max() + 1)}
CASES = {
    "levels": (regression(in_time, ROWS, 1, **LEVELS), lambda: vecchia_plan(*NETWORK)),
    "many levels": (
        regression(in_time, ROWS, 10, station=np.arange(ROWS) % 101, root=np.eye(101)),
        lambda: vecchia_plan(*NETWORK, neighbors=11),
    ),
    "columns": (regression(in_time, 1501, 10), lambda: vecchia_plan(*MOVING, neighbors=9)),
    "clusters": (plain(in_space, 1501), lambda: vecchia_plan(CLUSTERS, neighbors=13)),
    "blocks": (regression(in_space, 1501, 2), lambda: block_plan(CLUSTERS, neighbors=10)),
    "lattice": (plain(in_space, 1240), lambda: block_plan(LATTICE, neighbors=5)),
    "weighted": (weighted(in_time, ROWS), lambda: vecchia_plan(*NETWORK, neighbors=5)),
    "eleven fields": (
        weighted(in_time, 94, 11),
        lambda: vecchia_plan(*network(10, 11), neighbors=4),
    ),
    "padded": (padded, padded_for_the_core),
    "indexed": (indexed, padded_for_the_core),
    "weighted blocks": (weighted(in_space, 1501), lambda: block_plan(CLUSTERS, neighbors=3)),
    "adaptive": (
        plain(in_time, 400),
        lambda: adaptive_plan(CLUSTERS[:400], MOVING[1][:400], kernel=Gneiting(), neighbors=7),
    ),
    "adaptive, tabulated": (plain(in_time, 400), tabulated_adaptive),
    "state space": (on_network, lambda: network_plan(*SMALL)),
    "smoother": (by_smoother, lambda: network_plan(*SMALL)),
    "walks": (
        without_gradient(walked),
        lambda: plan_walks(car_structure(np.eye(5, k=1) + np.eye(5, k=-1)), np.array([0, 1, 4, 6])),
    ),
    "exact": (without_gradient(exactly_noisy), lambda: vecchia_plan(*NETWORK, neighbors=6)),
    "banded": (on_network, lambda: banded_plan(*SMALL, 3)),
    "field": (field, partly_exact),
}


def compiled(name):
    """Return a call that gives a case's value alone, and its value with the gradient."""
    density, make_plan = CASES[name]

    def both(theta, plan):
        return jnp.hstack([density(theta, plan), *jax.value_and_grad(density)(theta, plan)])

    # Parts so small make several slabs of these points.
    with (
        mock.patch.object(tables, "PART_ENTRIES", 4000),
        mock.patch.object(sets, "PART_ENTRIES", 250),
    ):
        plan = make_plan()
        program = jax.jit(both).lower(THETA, plan).compile()
    return lambda: np.asarray(program(THETA, plan))


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    build.LIBRARY = Path(sys.argv[1])
    core, found = library.core().library, {}
    for name in CASES:
        run = compiled(name)
        found[name] = {core.stgp_set_instructions(level): run().tolist() for level in range(3)}
    print(json.dumps(found))
