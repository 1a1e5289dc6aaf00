"""Time one Vecchia log likelihood beside GPBoost's: python benchmarks/likelihood.py

The points are uniform in the unit square, and the kernel is exponential. The contenders take
turns, so that a change in the machine's load affects them alike.
"""

import argparse
import time

import gpboost
import jax
import numpy as np
from common import print_table, seconds

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.kernels import Exponential, Kernel, Parameter
from stgp.solvers import vecchia_plan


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--neighbors", type=int, default=25)
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()

    rng = np.random.default_rng(1)
    points = rng.random((options.points, 2))
    started = time.perf_counter()
    plan = vecchia_plan(points, neighbors=options.neighbors)
    print(f"Ordering, neighbour search and layout: {time.perf_counter() - started:.1f} s")
    kernel = Exponential(1.0, 10.0)
    y = jax.jit(lambda plan: Vecchia(kernel, plan, nugget=0.1).sample(jax.random.key(0)))(plan)
    rival = gpboost.GPModel(
        gp_coords=points,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=options.neighbors,
    )

    def ours(function, kernel, gradient=False):
        compiled = jax.jit(jax.value_and_grad(function, (0, 1)) if gradient else function)
        return lambda: compiled(kernel, 0.1, plan, y)

    calls = {
        "GPBoost, value": lambda: -rival.neg_log_likelihood(np.array([0.1, 1, 0.1]), np.array(y)),
        "stgp, value": ours(log_prob, kernel),
        "stgp, value and gradient": ours(log_prob, kernel, gradient=True),
        "stgp, value, user's kernel class": ours(log_prob, OwnExponential(1.0, 0.1)),
        "stgp, value, intercept integrated out": ours(log_prob_with_intercept, kernel),
        "the same, with gradient": ours(log_prob_with_intercept, kernel, gradient=True),
    }
    first = [seconds(call) for call in calls.values()]
    rounds = [[seconds(call) for call in calls.values()] for _ in range(options.rounds)]
    typical = np.median(rounds, axis=0)
    print_table(
        [
            {
                "Call": name,
                "First call, s": f"{cold:.1f}",
                "Median, s": f"{warm:.3f}",
                "Speed-up": f"{typical[0] / warm:.1f}",
                "Cost in values": f"{warm / typical[1]:.2f}",
                "Log likelihood": f"{float(jax.tree.leaves(call())[0]):.1f}",
            }
            for (name, call), cold, warm in zip(calls.items(), first, typical, strict=True)
        ]
    )


if __name__ == "__main__":
    main()
