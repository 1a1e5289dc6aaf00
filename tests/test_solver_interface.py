"""Every solver's operations against dense algebra, over one list of layouts and kernels.

To add a solver, write a function from a `Case` to a `Built`, and list it in `SOLVERS`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KERNELS, assert_moments, covariance, implied_covariance, matern, network

from stgp import kernels as k
from stgp.distributions import Banded, Kronecker, StateSpace, Vecchia
from stgp.solvers import banded_plan, block_plan, network_plan, vecchia_plan
from stgp.solvers.dense import Dense
from stgp.solvers.independent import Independent
from stgp.solvers.interface import condition, leave_one_out
from stgp.solvers.iterative.bases import Single
from stgp.solvers.iterative.blocks import plan_blocks
from stgp.solvers.iterative.processes import Spectral
from stgp.solvers.iterative.products import Convolution, Direct, Held, OnGrid
from stgp.solvers.iterative.raster import Raster, find_lattice
from stgp.solvers.iterative.solver import Iterative, Readings, Sampling
from stgp.solvers.low_rank import LowRank
from stgp.solvers.network.kriging import Targets
from stgp.solvers.points import Points, distinct_rows

DRAWS = 6000


def on_grid(sites, calendar, rng, count):
    moment, site = np.divmod(rng.permutation(len(sites) * len(calendar))[:count], len(sites))
    return sites[site], np.array(calendar, float)[moment]


def clusters(rng):
    return np.repeat(rng.random((2, 2)), 3, axis=0) + 0.01 * rng.normal(size=(6, 2))


# Each gives 24 shuffled points.
LAYOUTS = {
    "regular": lambda rng: on_grid(rng.random((3, 2)), range(8), rng, 24),
    "clustered": lambda rng: on_grid(clusters(rng), range(5), rng, 24),
    "gappy": lambda rng: network(4, 8, missing=0.25),  # Two of its monitors share a site.
    "irregular": lambda rng: on_grid(rng.random((5, 2)), [0, 1, 1.5, 4, 4.2, 9], rng, 24),
    "moving": lambda rng: (rng.random((24, 2)), rng.integers(0, 9, 24).astype(float)),
    "spatial": lambda rng: (rng.random((24, 2)), np.zeros(24)),
}


def stationary(kernel, formula):
    return kernel, lambda coords, times: covariance(formula, coords, times)


def stretched(coords, times):
    """A stretch of 3/4 makes the range twice as long along the first axis as along the second."""
    return covariance(KERNELS["gneiting (6.1)"][1], coords * [0.5**0.5, 2**0.5], times)


# Each is a list of processes: a kernel, and its covariance matrix at coordinates and times.
PROCESSES = {
    "markov": [
        stationary(
            k.Exponential(1.3, 2.0) * k.TemporalExponential(0.5, 0.7),
            lambda h, u: 0.65 * np.exp(-2 * h - 0.7 * u),
        ),
        stationary(*KERNELS["matern 1.5"]),
    ],
    "separable": [
        stationary(
            k.Exponential(1.3, 2.0) * k.TemporalMatern(0.5, 0.7, 1.5),
            lambda h, u: 0.65 * np.exp(-2 * h) * matern(0.7 * u, 1.5),
        )
    ],
    "tapered": [
        stationary(
            k.Exponential(1.3, 2.0) * k.TemporalTaper(3),
            lambda h, u: 1.3 * np.exp(-2 * h) * np.maximum(1 - u / 3, 0) ** 2 * (1 + u / 6),
        )
    ],
    "anisotropic": [
        (k.Anisotropic(KERNELS["gneiting (6.1)"][0], 0.75, 0.0), stretched),
        stationary(*KERNELS["network"]),
    ],
}


class Case:
    """Readings, and targets that are a reading, its site at other times, and new sites."""

    def __init__(self, layout, processes):
        rng = np.random.default_rng(list(LAYOUTS).index(layout))
        self.points = Points(*LAYOUTS[layout](rng))
        self.kernels, self._matrices = zip(*PROCESSES[processes], strict=True)
        coords, times = self.points
        self.new = Points(
            np.vstack([coords[[0, 0, 0]], [[0.5, 0.5], [0.5, 0.5], [0.55, 0.5]]]),
            np.array([times[0], -1.0, 12.0, 2.0, 3.0, 2.0]),
        )
        self.weights = rng.normal(size=(24, len(self.kernels))) * (np.arange(24) != 5)[:, None]
        self.noise, self.columns = rng.uniform(0.05, 0.5, 24), rng.normal(size=(24, 3))

    def joint(self):
        """Return the covariance of the readings, and then of each process at each target."""
        both, count = self.points.join(self.new), len(self.kernels)
        total = np.diag(np.append(self.noise, np.zeros(6 * count)))
        for index, matrix in enumerate(self._matrices):
            select = np.zeros((len(total), 30))
            select[:24, :24] = np.diag(self.weights[:, index])
            select[24 + index :: count, 24:] = np.eye(6)
            total += select @ matrix(*both) @ select.T
        return total


class Built(NamedTuple):
    solver: Callable  # Makes it, inside jit.
    targets: object = None  # If it is `Predictive`.
    implied: Callable = lambda matrix: matrix  # The covariance that it stands for.
    error: float = 1e-8


def dense(case):
    return Built(lambda: Dense(case.kernels, case.points, case.weights, case.noise), case.new)


def independent(case):
    case.weights *= 0
    return Built(lambda: Independent(jnp.asarray(case.noise)))


def low_rank(case):
    basis = case.weights
    case.weights = 0 * basis
    return Built(
        lambda: LowRank(jnp.asarray(case.noise), jnp.asarray(basis)),
        implied=lambda matrix: matrix + basis @ basis.T,
    )


def vecchia(case, plan=None):
    own = plan or vecchia_plan(*case.points, neighbors=3)
    return Built(
        lambda: Vecchia(case.kernels, own, nugget=case.noise, weights=case.weights)._solver(),
        implied=lambda matrix: matrix if plan else implied_covariance(matrix, own.neighbors),
    )


def blocks(case):
    return vecchia(case, block_plan(case.points.coords, neighbors=23))


def state_space(case):
    plan = network_plan(*case.points)
    return Built(
        lambda: StateSpace(case.kernels, plan, weights=case.weights, nugget=case.noise)._matrix,
        Targets(plan, case.new),
    )


def kronecker(case):
    plan, (first, site) = network_plan(*case.points), distinct_rows(case.points.coords)
    weight = case.weights[first, 0] * (np.arange(len(first)) != 1)
    case.weights, case.noise = weight[site, None], np.full(24, 0.3)
    return Built(
        lambda: Kronecker(*case.kernels, plan, weight=weight, nugget=0.3)._matrix,
        Targets(plan, case.new),
    )


def banded(case):
    plan = banded_plan(*case.points, 3)
    return Built(
        lambda: Banded(*case.kernels, plan, weights=case.weights[:, 0], nugget=case.noise)._matrix,
        Targets(plan.network, case.new),
    )


def by_conjugate_gradients(case, products):
    readings = Readings(case.kernels, jnp.asarray(case.weights), jnp.asarray(case.noise), None)
    # The preconditioner is that of a larger nugget, so that the solve has work to do.
    other = readings._replace(noise=readings.noise + 1)
    return Iterative(products, readings, other.whitening(plan_blocks(case.points, 1, 9)), 1e-9)


def spectral(case):
    plan, cell = plan_blocks(case.points.join(case.new), 1, 9), np.arange(24)

    def solver():
        products = [Spectral(kernel, plan, Single(), cell, float) for kernel in case.kernels]
        return Sampling(by_conjugate_gradients(case, products), products, cell, 1.0)

    return Built(solver, np.arange(24, 30), error=1e-6)  # It adds jitter.


def direct(case):
    products = [Direct(kernel, case.points) for kernel in case.kernels]
    return Built(lambda: by_conjugate_gradients(case, products), case.new)


def held(case):
    cells = case.points.join(case.new)

    def solver():
        products = [Held(kernel, cells, np.arange(24), float) for kernel in case.kernels]
        return by_conjugate_gradients(case, products)

    return Built(solver, np.arange(24, 30))


def convolution(case):
    def on_grid(points):
        return OnGrid(
            points.coords,
            points.times.astype(int) + 1,
            np.arange(len(points.times)) * (len(points.times) + 1),
        )

    def solver():
        layout = on_grid(case.points), 2.0, np.arange(16.0)
        return by_conjugate_gradients(case, [Convolution(own, *layout) for own in case.kernels])

    return Built(solver, on_grid(case.new), error=1e-5)  # It interpolates the kernel.


def raster(case):
    pixel = np.array([0.05, 0.1])  # Some readings come to share one.
    case.points, case.new = (
        Points(pixel * np.rint(coords / pixel), times) for coords, times in (case.points, case.new)
    )
    layout = find_lattice(case.points.join(case.new)), case.points

    def solver():
        return by_conjugate_gradients(case, [Raster(own, *layout) for own in case.kernels])

    return Built(solver, case.new)


NO_NETWORK = ["moving", "spatial"]

# Each solver, the processes that it takes, and the layouts that it is not meant for.
SOLVERS = [
    (dense, list(PROCESSES), []),
    (independent, ["separable"], list(LAYOUTS)[1:]),
    (low_rank, ["markov"], list(LAYOUTS)[1:]),
    (vecchia, list(PROCESSES), []),
    (blocks, ["anisotropic"], list(LAYOUTS)[:-1]),
    (state_space, ["markov"], NO_NETWORK),
    (kronecker, ["separable"], ["gappy", *NO_NETWORK]),
    (banded, ["tapered"], ["irregular", *NO_NETWORK]),
    (spectral, ["anisotropic", "markov"], ["regular", "clustered", "gappy", "irregular"]),
    (direct, ["anisotropic"], ["regular", "clustered", "gappy", *NO_NETWORK]),
    (held, ["anisotropic", "markov"], ["regular", "clustered", "gappy", "spatial"]),
    (convolution, ["anisotropic", "tapered"], ["regular", "irregular", *NO_NETWORK]),
    (raster, ["anisotropic"], ["regular", "clustered", "gappy", "irregular"]),
]

# Nearly all the time goes into compiling, so the processes take turns over the layouts.
CASES = [
    (build, layout, processes[turn % len(processes)])
    for build, processes, unsuited in SOLVERS
    for turn, layout in enumerate(name for name in LAYOUTS if name not in unsuited)
]


@pytest.mark.parametrize(("build", "layout", "processes"), CASES)
def test_operations_match_dense_algebra(build, layout, processes):
    case = Case(layout, processes)
    built, columns = build(case), case.columns

    @eqx.filter_jit
    def operate(key):
        solver = built.solver()
        found = {"solve": solver.solve(columns)}
        if hasattr(solver, "gram"):
            found["gram"], found["left out"] = solver.gram(columns), leave_one_out(solver, columns)
            found["sample"] = solver.sample(key, DRAWS)
        if built.targets is not None:
            found["mean"] = condition(solver, built.targets, columns)
        if hasattr(solver, "sample_with") and built.targets is not None:
            found["joint"] = solver.sample_with(built.targets, key, DRAWS)
        return found

    found, joint = jax.device_get(operate(jax.random.key(0))), case.joint()
    matrix = built.implied(joint[:24, :24])
    precision = np.linalg.inv(matrix)

    def assert_close(value, expected):
        np.testing.assert_allclose(value, expected, rtol=0, atol=built.error)

    assert_close(found["solve"], precision @ columns)
    if "gram" in found:
        assert_close(found["gram"][0], -np.linalg.slogdet(2 * np.pi * matrix)[1] / 2)
        assert_close(found["gram"][1], columns.T @ precision @ columns)
        gain = np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
        assert_close(found["left out"][0][0], columns[0] - gain @ columns[1:])
        assert_close(found["left out"][1], 1 / np.diag(precision))
        assert_moments(found["sample"].T, 0.0, matrix)
    if built.targets is not None:
        assert found["mean"].shape == (6, len(case.kernels), 3)
        assert_close(found["mean"].reshape(-1, 3), joint[24:, :24] @ precision @ columns)
    if "joint" in found:
        readings, processes = found["joint"]
        assert_moments(np.vstack([readings, processes.reshape(-1, DRAWS)]).T, 0.0, joint)


def test_exact_readings_are_reproduced_at_their_own_points():
    case = Case("regular", "anisotropic")
    weights, values = case.weights + 3, case.columns

    @jax.jit
    def draw(key):
        solver = Dense(case.kernels, case.points, weights, np.zeros(24))
        return condition(solver, case.points, values, key)

    drawn = np.einsum("np,npk->nk", weights, draw(jax.random.key(0)))
    np.testing.assert_allclose(drawn, values, atol=1e-3)
