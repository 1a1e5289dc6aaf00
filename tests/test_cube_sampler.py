"""The Gibbs sampler of Markov cube kriging, against the model's NumPyro program."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from geweke import assert_joint, deviations
from numpyro import handlers

import stgp
from stgp.inference.gibbs import sweep
from stgp.models.cube import blocks, variances
from stgp.models.cube.program import EFFECTS, WITHIN, program

PRIORS = {
    "Intercept": dist.Normal(0.0, 1.0),
    "z": dist.Normal(0.0, 0.5),
    "regional_variance": dist.LogNormal(0.0, 0.7),
    "temporal_variance": dist.Uniform(0.2, 2.0),
    "interaction_variance": dist.LogNormal(0.0, 0.7),
    "local_variance": dist.LogNormal(0.0, 0.5),
    "nugget": dist.LogNormal(-1.0, 0.5),
}
SPREADS = {"local_spread": dist.LogNormal(-0.5, 0.4), "nugget_spread": dist.Uniform(0.1, 1.0)}


def levels(times, pooling, sweeps=8000):
    """Take turns between sweeps and the program's own draws of the readings."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((20, 4)), columns=[*"xyzv"]).assign(t=np.resize(times, 20))
    priors = PRIORS | (SPREADS if pooling else {"nugget": dist.Uniform(0.05, 1.0)})
    model = stgp.MarkovCube(
        "v ~ z", coords=("x", "y"), time="t", regions=(3, 1), priors=priors, pooling=pooling
    )
    trained = model._form(model._encode(table, None))
    gibbs = trained.gibbs(trained.cubes())
    cubes, tunings = gibbs.data.cubes, [block.start(gibbs.start) for block in gibbs.blocks]
    # The pilot saw other readings, so only a weakened guide suits those that are drawn here.
    guide = jax.tree.map(lambda a: a / 10, gibbs.data.guide)
    gibbs = eqx.tree_at(lambda g: g.data.guide, gibbs, guide)

    def turn(state, key):
        (location, spread), keys = cubes.population(state), jax.random.split(key)
        sites = dict(state)
        for name, logs, *scale in zip(WITHIN, state["_logs"], location, spread, strict=True):
            sites |= {f"_{name}": (logs - scale[0]) / scale[1], f"_own_{name}": jnp.exp(logs)}
        trace = handlers.trace(handlers.seed(handlers.substitute(program, sites), keys[0]))
        drawn = {k: site["value"] for k, site in trace.get_trace(cubes, False).items()}
        fresh = eqx.tree_at(
            lambda g: (g.data.cubes.means, g.data.cubes.contrasts.values),
            gibbs,
            (
                jnp.asarray(cubes.means).at[0].set(drawn["_means"]),
                jnp.asarray(cubes.contrasts.values)
                .at[0]
                .set(drawn["_contrasts"] * cubes.contrasts.used),
            ),
        )
        return (sweep(fresh, tunings, keys[1], state)[0],) * 2

    gibbs = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, gibbs)
    start = gibbs.start | {"_sums": 0 * gibbs.start["_sums"]}
    run = jax.jit(lambda keys: jax.lax.scan(turn, start, keys)[1])
    draws = jax.tree.map(
        lambda a: a[500:], run(jax.random.split(jax.random.key(1), 4 * sweeps + 500))
    )
    for name in EFFECTS:
        for axis in range(1, draws[name].ndim):
            np.testing.assert_allclose(draws[name].sum(axis=axis), 0, atol=1e-10)
    values = draws | dict(zip(("Intercept", "z"), draws["coefficients"].T, strict=True))
    found = {}
    for index, name in enumerate(WITHIN):
        if pooling:
            pool = dist.Normal(jnp.log(draws[name]), draws[list(SPREADS)[index]])
            found[f"cube_{name}"] = pool.cdf(draws["_logs"][:, index, 0])
        else:
            values[name] = draws[f"cube_{name}"][:, 0]
    step = draws["temporal"][:, 2] - draws["temporal"][:, 1]
    found["step"] = dist.Normal().cdf(step / draws["temporal_variance"] ** 0.5)
    step = draws["regional"][:, 1] - draws["regional"][:, 0]
    found["regional"] = dist.Normal().cdf(step / draws["regional_variance"] ** 0.5)
    found |= {name: prior.cdf(values[name]) for name, prior in priors.items()}
    return {name: np.reshape(level, (4, -1)) for name, level in found.items()}


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("times", "pooling"),
    [
        pytest.param([0, 1, 4], True, marks=pytest.mark.slow),
        pytest.param([0, 1, 2], True, marks=pytest.mark.slow),
        pytest.param([0, 2, 3], False, marks=pytest.mark.slow),
    ],
)
def test_joint_distribution(times, pooling):
    assert_joint(levels(times, pooling))


@pytest.mark.slow
@pytest.mark.optimized
def test_the_joint_test_sees_a_missing_jacobian(monkeypatch):
    def planted(values, held):
        entries, density = variances._follow(values, held)
        return density - jnp.sum(held.power * entries["_logs"][1]) / 2

    monkeypatch.setattr(blocks, "shared_density", planted)
    assert max(deviations(levels([0, 1, 4], True)).values()) > 6
