"""Time one Vecchia log likelihood beside GPBoost's: python benchmarks/likelihood.py

The points are uniform in the unit square, and the kernel is exponential. The contenders take
turns, so that a change in the machine's load affects them alike. Without GPBoost, the first row is
left out. It runs on a GPU if JAX finds one.
"""

import argparse
import time
from importlib.util import find_spec

import jax
import numpy as np
from common import print_table, seconds
from scipy.spatial.distance import cdist

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.kernels import Exponential, Kernel, Matern, Parameter
from stgp.solvers import block_plan, vecchia_plan


class OwnExponential(Kernel):
    """A kernel as a user would write it."""

    variance: Parameter
    scale: Parameter

    def evaluate(self, distance, lag):
        return self.variance * jax.numpy.exp(-distance / self.scale)


def log_prob(kernel, nugget, plan, y):
    return Vecchia(kernel, plan, nugget=nugget).log_prob(y)


def log_prob_with_intercept(kernel, nugget, plan, y):
    return VecchiaRegression(Vecchia(kernel, plan, nugget=nugget), np.ones((len(y), 1))).log_prob(y)


def second_call(call):
    """The first would share the cores with the last contender's threads, which spin for a while."""
    seconds(call)
    return seconds(call)


def flops_per_second():
    """Measure the peak by a large product of matrices, on JAX's device or else through BLAS."""
    square = (
        np.ones((3000, 3000)) if jax.default_backend() == "cpu" else jax.numpy.ones((8000, 8000))
    )
    return 2 * len(square) ** 3 / min(seconds(lambda: square @ square) for _ in range(5))


def divergences(neighbors, count=6000):
    """Compare each form with the exact GP. At zero, log densities differ by the divergence."""
    points = np.random.default_rng(2).random((count, 2))
    plans = {"Plain": vecchia_plan, "Blocks": block_plan}
    plans = {name: build(points, neighbors=neighbors) for name, build in plans.items()}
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--neighbors", type=int, default=25)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--accuracy", action="store_true", help="compare with the exact GP instead")
    options = parser.parse_args()
    if options.accuracy:
        return print_table(divergences(options.neighbors))

    points, plans = np.random.default_rng(1).random((options.points, 2)), []
    for build in (vecchia_plan, block_plan):
        started = time.perf_counter()
        plans.append(build(points, neighbors=options.neighbors))
        print(f"{build.__name__}: {time.perf_counter() - started:.1f} s")
    (plain, blocks), kernel = plans, Exponential(1.0, 10.0)
    y = jax.jit(lambda plan: Vecchia(kernel, plan, nugget=0.1).sample(jax.random.key(0)))(plain)

    def ours(function, plan, kernel=kernel, gradient=False):
        compiled = jax.jit(jax.value_and_grad(function, (0, 1)) if gradient else function)
        return lambda: compiled(kernel, 0.1, plan, y)

    calls = {}
    if find_spec("gpboost"):
        import gpboost

        settings = {"cov_function": "exponential", "num_neighbors": options.neighbors}
        rival = gpboost.GPModel(gp_coords=points, gp_approx="vecchia", **settings)
        calls["GPBoost"] = lambda: -rival.neg_log_likelihood(np.array([0.1, 1, 0.1]), np.array(y))
    calls |= {
        "Blocks": ours(log_prob, blocks),
        "Blocks, with the gradient": ours(log_prob, blocks, gradient=True),
        "Blocks, with an intercept": ours(log_prob_with_intercept, blocks),
        "Blocks, with an intercept and the gradient": ours(
            log_prob_with_intercept, blocks, gradient=True
        ),
        "Plain": ours(log_prob, plain),
        "Plain, with the gradient": ours(log_prob, plain, gradient=True),
        "Plain, a user's kernel class": ours(log_prob, plain, OwnExponential(1.0, 0.1)),
        "Plain, with an intercept": ours(log_prob_with_intercept, plain),
        "Plain, with an intercept and the gradient": ours(
            log_prob_with_intercept, plain, gradient=True
        ),
    }
    first = [seconds(call) for call in calls.values()]
    rounds = [[second_call(call) for call in calls.values()] for _ in range(options.rounds)]
    typical = dict(zip(calls, np.median(rounds, axis=0), strict=True))
    print_table(
        [
            {
                "Call": name,
                "First call, s": f"{cold:.1f}",
                "Median, s": f"{typical[name]:.3f}",
                "Speed-up": f"{typical.get('GPBoost', np.nan) / typical[name]:.1f}",
                "Log likelihood": f"{float(jax.tree.leaves(call())[0]):.1f}",
            }
            for (name, call), cold in zip(calls.items(), first, strict=True)
        ]
    )
    peak, size = flops_per_second(), blocks.slots.members.shape[1]
    work = {"Blocks": size**3 / 3 / 16, "Plain": (options.neighbors + 1) ** 3 / 3}
    for name, flops in work.items():  # Of the factorisations alone.
        rate = flops * options.points / typical[name]
        print(
            f"{name}: {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of the peak of {peak / 1e9:.0f}"
        )


if __name__ == "__main__":
    main()
