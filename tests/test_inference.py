import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from reference import finite_differences
from scipy import optimize, stats

from stgp.inference import COMPOSED, ConvergenceWarning, find_mode, runner, sample_posterior
from stgp.inference.diagnostics import diagnose
from stgp.inference.journal import Journal
from stgp.inference.lbfgs import Memory, minimize
from stgp.inference.metropolis import Metropolis, _follow
from stgp.inference.mode import Laplace, locate_mode, value_and_gradient
from stgp.inference.progress import Progress
from stgp.inference.proposal import laplace_proposal
from stgp.inference.refitting import Divergence, Evidence, ravel, refit
from stgp.inference.search import approximate_best
from stgp.inference.target import LAST, make_target

Y = np.array([1.2, 0.3, 2.9, 1.1, -0.4])
TRACES = []


def conjugate(y):
    TRACES.append(None)
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    mean = numpyro.sample("mean", dist.Normal(0.0, jnp.sqrt(variance)))
    numpyro.sample("y", dist.Normal(mean, jnp.sqrt(variance)), obs=y)
    numpyro.sample("copy", dist.Normal(mean, 1.0), infer=COMPOSED)


def sample(program, *arguments, **options):
    return sample_posterior(program, *arguments, progress=False, **options)


@pytest.mark.parametrize("sampler", ["metropolis", "nuts"])
def test_matches_a_conjugate_posterior(sampler):
    samples = sample(conjugate, Y, sampler=sampler, target_ess=4000)
    assert samples.converged
    assert samples.sampler == sampler
    shape, rate = 3 + 5 / 2, 2 + (Y @ Y - Y.sum() ** 2 / 6) / 2
    exact = {
        "variance": stats.invgamma(shape, scale=rate),
        "mean": stats.t(2 * shape, Y.sum() / 6, np.sqrt(rate / shape / 6)),
    }
    for name, posterior in exact.items():
        assert stats.kstest(samples.draws[name].ravel(), posterior.cdf).statistic < 0.025
    noise = (samples.draws["copy"] - samples.draws["mean"]).ravel()
    assert stats.kstest(noise, "norm").statistic < 0.025


@pytest.mark.slow
def test_seeds_reproduce_whatever_the_chunks(monkeypatch):
    first = sample(conjugate, Y, seed=3).draws["mean"]
    monkeypatch.setattr(runner, "_BATCH_SECONDS", 0.0)
    np.testing.assert_array_equal(sample(conjugate, Y, seed=3).draws["mean"], first)
    assert not np.array_equal(first[0], first[1])
    assert sample(conjugate, Y, seed=4).draws["mean"][0, 0] != first[0, 0]


def test_new_data_of_one_shape_are_not_traced_again():
    sample(conjugate, Y)
    TRACES.clear()
    assert sample(conjugate, Y + 6).draws["mean"].mean() == pytest.approx(Y.sum() / 6 + 5, abs=0.3)
    assert not TRACES


def test_a_short_run_warns_and_names_parameters():
    with pytest.warns(ConvergenceWarning, match=r"variance \(R-hat .*Try draws=None"):
        samples = sample(conjugate, Y, draws=20)
    assert not samples.converged
    assert samples.draws["mean"].shape == (4, 20)


def test_one_chain():
    samples = sample(conjugate, Y, chains=1)
    assert samples.converged
    assert len(samples.draws["mean"]) == 1


@pytest.mark.slow
def test_auto_tries_both_samplers_and_stops_at_the_cap(monkeypatch, capsys):
    monkeypatch.setattr("stgp.inference.diagnostics.MAX_R_HAT", 0.5)
    with pytest.warns(ConvergenceWarning, match=r"not reached for .*mean"):
        samples = sample_posterior(conjugate, Y)
    assert not samples.converged
    assert samples.draws["mean"].size == 50 * 400
    assert "NUTS: independence Metropolis did not converge" in capsys.readouterr().out


@pytest.mark.slow
def test_auto_uses_nuts_in_many_dimensions(capsys):
    scales = np.geomspace(0.01, 10, 120)
    samples = sample_posterior(lambda s: numpyro.sample("x", dist.Normal(1.0, s)), scales)
    np.testing.assert_allclose(samples.draws["x"].std(axis=(0, 1)), scales, rtol=0.25)
    printed = capsys.readouterr()
    assert "NUTS: there are 120 parameters" in printed.out
    assert "Sampling: 100%" in printed.err


def test_auto_falls_back_to_nuts_when_the_pilot_fails(monkeypatch):
    monkeypatch.setattr("stgp.inference.sampling._MIN_ACCEPTANCE", 1.0)
    assert sample(conjugate, Y).sampler == "nuts"


def test_mode_and_curvature_of_a_badly_scaled_normal():
    scales = np.array([1e-3, 1.0, 50.0])
    matrix = np.outer(scales, scales) * (0.9 + 0.1 * np.eye(3))

    def program():
        numpyro.sample("x", dist.MultivariateNormal(np.array([1.0, -4.0, 300.0]), matrix))

    laplace = locate_mode(make_target(program)[0], np.zeros(3))
    assert np.all(np.abs(laplace.position - [1, -4, 300]) < 0.2 * scales)
    np.testing.assert_allclose(laplace.root @ laplace.root.T, matrix, rtol=1e-3)
    assert find_mode(conjugate, Y)["mean"] == pytest.approx(Y.sum() / 6, abs=0.05)


def test_target_gradient():
    target, start = make_target(conjugate, Y)
    differences = finite_differences(lambda x: value_and_gradient(target, x)[0], start)
    np.testing.assert_allclose(value_and_gradient(target, start)[1], differences, rtol=1e-6)


def bent_proposal(rng):
    proposal = laplace_proposal(Laplace(np.array([1.0, -2]), np.array([[1, 0], [0.5, 0.4]])), 0.3)
    bent = jax.tree.map(lambda a: rng.normal(0, 0.3, a.shape), proposal.components)
    return proposal._replace(components=bent)


def test_proposal_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    proposal = bent_proposal(rng)
    draws = proposal.sample(rng, 200_000)
    edges = np.linspace(-3, 5, 201), np.linspace(-5, 1, 201)
    grid = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), axis=-1)
    mass = (
        np.exp(proposal.log_prob(grid.reshape(-1, 2))).reshape(10, 20, 10, 20).sum(axis=(1, 3))
        * 0.04
        * 0.03
    )
    counts = np.histogram2d(*np.array(draws).T, bins=[e[::20] for e in edges])[0]
    assert np.all(np.abs(counts - 200_000 * mass) < 5 * np.sqrt(200_000 * mass) + 1)


def test_gradient_of_the_divergence():
    rng = np.random.default_rng(0)
    proposal = bent_proposal(rng)
    positions, weight = proposal.sample(rng, 50), rng.exponential(size=50) * (np.arange(50) > 3)
    divergence = Divergence(proposal, proposal.angles(positions)[0], weight, rng.normal(size=50))
    flat = ravel(proposal.components)
    differences = finite_differences(lambda at: divergence(at)[0], flat)
    np.testing.assert_allclose(divergence(flat)[1], differences, rtol=1e-5, atol=1e-6)


def test_a_refitted_proposal_takes_up_skew():
    rng, target = np.random.default_rng(0), stats.loggamma(1.0)

    def efficiency(proposal):
        positions = proposal.sample(rng, 20_000)
        weight = np.exp(target.logpdf(positions.clip(max=50)).sum(1) - proposal.log_prob(positions))
        return weight.mean() ** 2 / np.mean(weight**2)

    first = laplace_proposal(Laplace(np.zeros(3), np.eye(3)), 0.15)
    positions = first.sample(rng, 640)
    fitted = refit([Evidence(first, positions, target.logpdf(positions.clip(max=50)).sum(1))])
    assert efficiency(first) < 0.5
    assert efficiency(fitted) > 0.75
    assert refit([Evidence(first, positions, np.full(640, -np.inf))]) is first


def test_lbfgs_is_newtons_method_after_conjugate_steps():
    rng, memory = np.random.default_rng(0), Memory()
    root, gradient = rng.normal(size=(4, 4)), rng.normal(size=4)
    hessian = root @ root.T
    for step in np.linalg.inv(root):
        memory.note(step, hessian @ step)
    np.testing.assert_allclose(memory.direction(gradient), -np.linalg.solve(hessian, gradient))
    memory.note(gradient, -1e-6 * gradient)  # Negative curvature, which would lead uphill.
    np.testing.assert_array_equal(memory.direction(gradient), -gradient)


def test_lbfgs_follows_a_curved_valley():
    found = minimize(lambda x: (optimize.rosen(x), optimize.rosen_der(x)), np.zeros(5), 1e-12, 200)
    np.testing.assert_allclose(found, 1.0, atol=1e-5)


def of_many_types(y):
    conjugate(y)
    scales = numpyro.sample("scales", dist.LogNormal(np.zeros((2, 3))))
    numpyro.deterministic("large", scales > 1)
    numpyro.deterministic("empty", jnp.zeros((0, 2), jnp.int32))
    numpyro.sample("count", dist.Poisson(scales[0]), infer=COMPOSED)


@pytest.mark.parametrize("layout", ["in other chunks", "spread", "as on a GPU"])
def test_metropolis_draws_ignore_how_they_are_computed(layout, monkeypatch):
    if layout == "spread" and jax.local_device_count() < 2:
        pytest.skip("takes two devices")
    target, start = make_target(of_many_types, Y)
    laplace = locate_mode(target, start)

    def advance(target, *steps):
        chains = Metropolis(target, laplace, 3, 0, Journal()).chains
        return runner.join([chains.advance(count, lambda _: None) for count in steps])

    expected = advance(target, 150)
    np.testing.assert_array_equal(expected.values["large"], expected.values["scales"] > 1)
    assert [expected.values[name].dtype for name in ("large", "count")] == [bool, int]
    is_new = [[x not in row[:i] for i, x in enumerate(row)] for row in expected.values["copy"]]
    np.testing.assert_array_equal(is_new, expected.stats["accepted"])
    monkeypatch.setattr("stgp.inference.evaluator.on_cpu", lambda: layout != "as on a GPU")
    found = advance(dataclasses.replace(target, spread=layout == "spread"), 7, 1, 56, 65, 21)
    tolerance = 0 if layout == "in other chunks" else 1e-12
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, strict=True)


@pytest.mark.parametrize(("offset", "least"), [(0.5, 0.45), (0.9, 0.18)])
def test_turns_are_exact_and_as_efficient_as_their_ess_says(offset, least):
    """Accepting each of these proposals by itself gives an ESS of 0.31 and 0.11 a draw."""
    rng, chains, steps = np.random.default_rng(0), 2000, 300
    values = np.column_stack([rng.normal(size=chains), rng.normal(-offset, 1, (chains, steps))])
    held = _follow(offset * values[:, 0], offset * values[:, 1:], rng.random((chains, steps)))
    draws = np.take_along_axis(values, held, axis=1)[:, 1:]
    for step in (0, 4, 9, 295):
        assert stats.kstest(draws[:, step], "norm").pvalue > 0.002
    assert abs(draws.mean()) < 4 * stats.sem(draws.mean(axis=1))
    efficiency = 1 / draws.mean(axis=1).var() / steps
    assert efficiency > least
    reported = diagnose(draws.reshape(4, -1, steps).swapaxes(1, 2), tail=False).ess_bulk
    assert np.mean(1 / reported) * 4 * steps * efficiency == pytest.approx(1, abs=0.15)


def test_a_turn_never_takes_a_weight_that_is_nil_or_no_number():
    weights = np.full((3, 10), -np.inf)
    weights[1], weights[2, 3] = np.nan, 0.0
    held = _follow(np.array([-np.inf, 0.0, -np.inf]), weights, np.full((3, 10), 0.5))
    np.testing.assert_array_equal(held[:, 1:], np.repeat([[0], [0], [4]], 10, axis=1))


def test_a_climb_ends_at_a_known_mode_only_if_it_comes_close():
    target, start = make_target(conjugate, Y)
    counts = [[], []]
    mode = locate_mode(target, start + 2, tick=lambda: counts[0].append(1))
    assert locate_mode(target, start + 2, tick=lambda: counts[1].append(1), known=[mode]) is mode
    assert len(counts[1]) < len(counts[0])
    far = Laplace(mode.position - 5, mode.root)
    np.testing.assert_array_equal(locate_mode(target, start + 2, known=[far])[0], mode.position)


def test_the_mode_and_metropolis_share_one_trace():
    target, start = make_target(conjugate, Y[:4])
    TRACES.clear()
    Metropolis(target, locate_mode(target, start), 2, 0, Journal()).warm_up(lambda _: None)
    assert len(TRACES) == 1


PRIORS = {
    "normal": (dist.Normal(3.0, 2.0), stats.norm(3, 2)),
    "student": (dist.StudentT(3.0, 1.0, 0.1), stats.t(3, 1, 0.1)),
    "cauchy": (dist.Cauchy(-1.0, 5.0), stats.cauchy(-1, 5)),
    "uniform": (dist.Uniform(2.0, 5.0), stats.uniform(2, 3)),
    "half_normal": (dist.HalfNormal(7.0), stats.halfnorm(0, 7)),
    "half_cauchy": (dist.HalfCauchy(0.2), stats.halfcauchy(0, 0.2)),
    "exponential": (dist.Exponential(4.0), stats.expon(0, 0.25)),
    "log_normal": (dist.LogNormal(1.0, 2.0), stats.lognorm(2, 0, np.e)),
    "pareto": (dist.Pareto(2.0, 1.0), stats.pareto(1, 0, 2)),
    "gamma": (dist.Gamma(2.0, 3.0), stats.gamma(2, 0, 1 / 3)),
    "gamma_skewed": (dist.Gamma(0.3, 3.0), stats.gamma(0.3, 0, 1 / 3)),
    "gamma_inverse": (dist.InverseGamma(2, 0.1), stats.invgamma(2, 0, 0.1)),
    "gamma_inverse_wide": (dist.InverseGamma(0.1, 0.1), stats.invgamma(0.1, 0, 0.1)),
}


def test_starts_are_near_the_medians_and_never_equal():
    def program():
        with numpyro.plate("copies", 3):
            for name, (prior, _) in PRIORS.items():
                numpyro.sample(name, prior)
        scan(lambda *_: (None, numpyro.sample("steps", dist.Normal())), None, None, length=3)

    target, start = make_target(program)
    assert target.layout == tuple((name, (3,)) for name in sorted([*PRIORS, "steps"]))
    assert len(set(start)) == len(start)
    values = target.values(start)
    for name, (_, exact) in PRIORS.items():
        assert np.abs(exact.cdf(values[name]) - 0.5).max() < (0.06 if "gamma" in name else 0.05)


def test_a_vague_gamma_starts_at_a_usable_value():
    def program():
        numpyro.sample("variance", dist.InverseGamma(0.001, 0.001))

    target, start = make_target(program)
    assert target.values(start)["variance"] == pytest.approx(1000)


def test_finding_the_start_ends_at_the_last_site():
    def program():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=1.0, infer=LAST)
        TRACES.append(None)

    TRACES.clear()
    assert make_target(program)[0].layout == (("x", ()),)
    assert not TRACES


def test_named_values_end_the_program():
    def program():
        numpyro.deterministic("double", 2 * numpyro.sample("x", dist.Normal()))
        TRACES.append(None)

    target = make_target(program)[0]
    TRACES.clear()
    assert target.values(np.array([1.5]), ["double"]) == {"double": 3.0}
    assert not TRACES


def test_values_draw_composed_sites_as_numpyro_does():
    """Saved modes of mixtures were found with the effects held at such a draw."""
    target, start = make_target(conjugate, Y)
    values = target.values(start)
    given = {name: values[name] for name in ("mean", "variance")}
    program = numpyro.handlers.substitute(numpyro.handlers.seed(conjugate, 0), given)
    expected = numpyro.handlers.trace(program).get_trace(Y)["copy"]["value"]
    assert values["copy"] == pytest.approx(float(expected), rel=1e-12)


def test_metropolis_imports_no_slow_library():
    code = """
import sys, stgp, numpyro
program = lambda: numpyro.sample("x", numpyro.distributions.Normal())
assert stgp.inference.sample_posterior(program, progress=False).converged
print(*sorted({"arviz", "blackjax", "optax"} & set(sys.modules)))
"""
    assert not subprocess.check_output([sys.executable, "-c", code], timeout=200).strip()


def test_a_missing_blackjax_costs_no_draws(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    assert sample(conjugate, Y, sampler="metropolis").converged
    monkeypatch.setattr(runner.Chains, "advance", None)
    with pytest.raises(ModuleNotFoundError, match="sampler='metropolis'"):
        sample(conjugate, Y)


def test_refusals():
    with pytest.raises(ValueError, match="not finite"):
        sample(conjugate, Y * np.nan)
    with pytest.raises(ValueError, match="'k' is discrete"):
        sample(lambda: numpyro.sample("k", dist.Poisson(1.0)))
    for name, value in {"chains": 0, "draws": 1.5, "sampler": "gibs", "target_ess": -1}.items():
        with pytest.raises(ValueError, match=f"{name} must be"):
            sample(conjugate, Y, **{name: value})


def test_the_mode_of_most_mass_is_kept_and_a_rival_is_reported():
    def program(share):
        parts = dist.Normal(jnp.array([-5.0, 5.0]), jnp.array([0.001, 0.5]))
        numpyro.sample(
            "x", dist.MixtureSameFamily(dist.Categorical(jnp.array([share, 1 - share])), parts)
        )

    def best(share):
        target, starts = make_target(program, np.array(share))[0], np.array([[-5.0], [4.0]])
        return approximate_best(target, list(starts), Progress(False)).position

    assert best(0.01) == pytest.approx(5, abs=0.1)  # The other is the higher, but narrow.
    with pytest.warns(ConvergenceWarning, match="second mode, with about 25%"):
        assert best(0.8) == pytest.approx(-5, abs=0.1)
