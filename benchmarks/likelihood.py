"""Time one Vecchia log likelihood beside GPBoost's, and compare it with the exact one.

The points are uniform in the unit square, and the kernel is exponential. The contenders take turns.
"""

from functools import partial

import gpboost
import jax
import numpy as np
from common import seconds
from runner import Case, measure
from scipy.spatial.distance import cdist

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.kernels import Exponential, Kernel, Matern, Parameter
from stgp.solvers import block_plan, vecchia_plan

POINTS, NEIGHBORS, ROUNDS = 100_000, 25, 7


class OwnExponential(Kernel):
    """A kernel as a user would write it."""

    variance: Parameter
    scale: Parameter

    def evaluate(self, distance, lag):
        return self.variance * jax.numpy.exp(-distance / self.scale)


def log_prob(kernel, nugget, plan, y):
    return Vecchia(kernel, plan, nugget=nugget).log_prob(y)


def with_intercept(kernel, nugget, plan, y):
    return VecchiaRegression(Vecchia(kernel, plan, nugget=nugget), np.ones((len(y), 1))).log_prob(y)


def second_call(call):
    """The first would share the cores with the last contender's threads, which spin for a while."""
    seconds(call)
    return seconds(call)


def divergences(count=6000):
    """Compare each form with the exact GP. At zero, log densities differ by the divergence."""
    points = np.random.default_rng(2).random((count, 2))
    plans = {"Pointwise": vecchia_plan, "By Vecchia blocks": block_plan}
    plans = {name: build(points, neighbors=NEIGHBORS) for name, build in plans.items()}
    cases = {
        "As timed": (Exponential(1.0, 10.0), 0.1),
        "As dense for its range as those 100,000": (Exponential(1.0, 2.45), 0.1),
        "Hardly any noise": (Exponential(1.0, 10.0), 0.001),
        "Matern 3/2": (Matern(1.0, 30.0, 1.5), 0.01),
    }
    distance, rows = cdist(points, points), []
    for case, (kernel, nugget) in cases.items():
        root = np.linalg.cholesky(np.asarray(kernel(distance)) + nugget * np.eye(count))
        exact = -np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum()
        found = {k: exact - log_prob(kernel, nugget, p, np.zeros(count)) for k, p in plans.items()}
        rows.append({"Field": case} | {name: f"{value:.2f}" for name, value in found.items()})
    return rows


def timed():
    points, kernel = np.random.default_rng(1).random((POINTS, 2)), Exponential(1.0, 10.0)
    plain, blocks = (build(points, neighbors=NEIGHBORS) for build in (vecchia_plan, block_plan))
    y = jax.jit(lambda plan: Vecchia(kernel, plan, nugget=0.1).sample(jax.random.key(0)))(plain)

    def ours(function, plan, kernel=kernel):
        compiled = jax.jit(function), jax.jit(jax.value_and_grad(function, (0, 1)))
        return [partial(own, kernel, 0.1, plan, y) for own in compiled]

    settings = {"cov_function": "exponential", "num_neighbors": NEIGHBORS}
    rival = gpboost.GPModel(gp_coords=points, gp_approx="vecchia", **settings)
    calls = {  # The value, and then the value with its gradient.
        "GPBoost": [partial(rival.neg_log_likelihood, np.array([0.1, 1, 0.1]), np.array(y))],
        "By Vecchia blocks": ours(log_prob, blocks),
        "By Vecchia blocks, with an intercept integrated out": ours(with_intercept, blocks),
        "Pointwise": ours(log_prob, plain),
        "Pointwise, with an intercept integrated out": ours(with_intercept, plain),
        "Pointwise, with a user's kernel class": ours(log_prob, plain, OwnExponential(1.0, 0.1)),
    }
    rounds = [{k: [*map(second_call, own)] for k, own in calls.items()} for _ in range(ROUNDS)]
    typical = {name: np.median([one[name] for one in rounds], axis=0) for name in calls}
    return [
        {"Likelihood": name}
        | dict(zip(("Value, s", "With the gradient, s"), times, strict=False))
        | {"Speed-up of the value": f"{typical['GPBoost'][0] / times[0]:.0f}"}
        for name, times in typical.items()
    ]


if __name__ == "__main__":
    measure(
        likelihood=[Case({"_case": "all"}, timed)],
        divergence=[Case({"_case": "all"}, divergences, timed=False)],
    )
