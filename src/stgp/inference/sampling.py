"""From a NumPyro program to converged draws: choose a sampler, and run it long enough."""

import dataclasses
import importlib.util
import math
from collections.abc import Iterator
from types import ModuleType

import jax

from stgp.inference import hamiltonian
from stgp.inference.collecting import Attempt, Reporter, Samples, collect, thinned_by_draw
from stgp.inference.diagnostics import describe_divergences, warn_of_convergence
from stgp.inference.gibbs import Gibbs, GibbsChains
from stgp.inference.metropolis import Metropolis
from stgp.inference.mode import MAX_DENSE, Laplace, with_curvature
from stgp.inference.options import Options
from stgp.inference.progress import Progress
from stgp.inference.runner import Chains, Record, length
from stgp.inference.target import Target

_MAX_PILOT_DIMENSION = 20  # Beyond this, "auto" does not try independence Metropolis.
_MAX_PILOT_BESIDE_HMC = 8  # The same, for a model that offers Hamiltonian Monte Carlo.
_MIN_ACCEPTANCE = 0.15  # Below this, the proposal does not describe the posterior.
_CAP = 50  # Draws over all chains, per effective draw that is asked for.
_FIRST_CAP = 10  # The same, before a proposal that is doing badly is fitted again.


def run(
    target: Target, laplace: Laplace, options: Options, progress: Progress, report: Reporter
) -> Samples:
    """Sample from a target whose mode is known, and warn if the draws fall short."""
    if options.sampler == "mode":
        return _at_mode(target, laplace, options, progress)
    may_need_nuts = options.sampler == "auto" and "nuts" in options.samplers
    if may_need_nuts and importlib.util.find_spec("blackjax") is None:  # Fail before drawing.
        raise ModuleNotFoundError(
            "sampler='auto' may need NUTS, from BlackJAX. Install that with 'pip install "
            "blackjax', or use sampler='metropolis'.",
            name="blackjax",
        )
    return _first_to_converge(
        _attempts(target, laplace, options, progress), options, progress, report
    )


def run_gibbs(gibbs: Gibbs, options: Options, progress: Progress, report: Reporter) -> Samples:
    """Tune a Gibbs sampler, sample, and warn if the draws fall short."""
    chains = GibbsChains(gibbs, options.chains, jax.random.key(options.seed), progress.journal)
    progress.say("Sampling by Gibbs steps.")
    with progress.bar("Warming up") as bar:
        chains.warm_up(bar.update)
    attempt = Attempt("gibbs", chains, options.cap(_CAP * gibbs.patience))
    return _first_to_converge(iter([attempt]), options, progress, report)


def run_on(
    earlier: Samples,
    target: Target | Gibbs,
    laplace: Laplace | None,
    options: Options,
    progress: Progress,
    report: Reporter,
) -> Samples:
    """Add draws to those of an earlier run, as if its chains had never stopped."""
    assert earlier._bookmark is not None
    record, cap = Record(earlier.draws, earlier.stats, None), _CAP
    chains: Chains | GibbsChains
    if isinstance(target, Gibbs):
        chains = GibbsChains(target, options.chains, jax.random.key(options.seed), progress.journal)
        chains.restore(earlier._bookmark, length(record), thinned_by_draw(earlier))
        cap *= target.patience
    else:
        assert laplace is not None
        if earlier.sampler == "metropolis":
            chains = _metropolis(target, laplace, options, progress).chains
        else:
            laplace = _suited(earlier.sampler, target, laplace, progress)
            chains = _start(earlier.sampler, target, laplace, options, progress)
        chains.restore(earlier._bookmark)
    attempt = Attempt(earlier.sampler, chains, options.cap(cap), earlier=record)
    return _first_to_converge(iter([attempt]), options, progress, report)


def _first_to_converge(
    attempts: Iterator[Attempt], options: Options, progress: Progress, report: Reporter
) -> Samples:
    for attempt in attempts:
        samples, record, failure = collect(attempt, options, progress, report)
        if failure is None or options.draws is not None or not samples.complete:
            break
        attempt.learn(record)
    if not samples.complete:
        warn_of_convergence(f"{failure} The draws are incomplete, and may not have converged.")
    elif failure is not None:
        advice = "draws=None, " * (options.draws is not None)
        advice += "sampler='nuts', " * (
            samples.sampler == "metropolis" and "nuts" in options.samplers
        )
        warn_of_convergence(
            f"{failure} Try {advice}tighter priors for those parameters, or a simpler model."
        )
    if divergences := describe_divergences(record.stats):
        progress.doubt(divergences)
    return dataclasses.replace(samples, converged=samples.converged and not progress.doubted)


def _at_mode(target: Target, laplace: Laplace, options: Options, progress: Progress) -> Samples:
    """Hold the parameters at the mode, and draw only the composed sites."""
    progress.say("Holding the covariance parameters at their mode: their uncertainty is ignored.")
    shape = options.chains, options.draws or math.ceil(options.target_ess / options.chains)
    keys = jax.random.split(jax.random.key(options.seed), shape)
    log_density, values = target.compose(laplace.position, keys)
    return Samples(values, {"lp": log_density}, "mode", converged=False)


def _attempts(
    target: Target, laplace: Laplace, options: Options, progress: Progress
) -> Iterator[Attempt]:
    """Yield warmed-up chains. Each is asked for only if those before it did not converge."""
    size, sampler = len(laplace.position), options.sampler
    sampler = sampler if "nuts" in options.samplers else "metropolis"
    auto = sampler == "auto"
    largest = _MAX_PILOT_BESIDE_HMC if "hmc" in options.samplers else _MAX_PILOT_DIMENSION
    pilot = auto and size <= largest and not target.conditional
    if sampler == "metropolis" and size > MAX_DENSE:
        raise ValueError(f"{size} parameters are too many for 'metropolis'. Use sampler='nuts'.")
    reason = f"there are {size} parameters" if auto else "as asked"
    if size == 0 or sampler == "metropolis" or pilot:
        with progress.bar("Fitting a proposal") as bar:
            metropolis = _metropolis(target, laplace, options, progress)
            acceptance = metropolis.warm_up(bar.update)
        reason = f"{acceptance:.0%} of a pilot run's proposals were accepted"
        if acceptance >= _MIN_ACCEPTANCE or not auto:
            progress.say(f"Sampling by independence Metropolis: {reason}.")
            yield Attempt(
                "metropolis", metropolis.chains, options.cap(_FIRST_CAP), metropolis.learn
            )
            progress.say("The chains mix slowly. Starting again, with the proposal refitted.")
            yield Attempt("metropolis", metropolis.chains, options.cap(_CAP))
            if not auto or size == 0:
                return
            reason = "independence Metropolis did not converge"
    sampler = "hmc" if sampler == "hmc" or (auto and "hmc" in options.samplers) else "nuts"
    progress.say(
        f"Sampling by {'NUTS' if sampler == 'nuts' else 'Hamiltonian Monte Carlo'}: {reason}."
    )
    laplace = _suited(sampler, target, laplace, progress)
    with progress.bar("Warming up") as bar:
        chains = _start(sampler, target, laplace, options, progress)
        _module(sampler).warm_up(chains, laplace, bar.update)
    yield Attempt(sampler, chains, options.cap(_CAP))


def _metropolis(
    target: Target, laplace: Laplace, options: Options, progress: Progress
) -> Metropolis:
    return Metropolis(target, laplace, options.chains, options.seed, progress.journal)


def _suited(sampler: str, target: Target, laplace: Laplace, progress: Progress) -> Laplace:
    """Give Hamiltonian Monte Carlo a dense approximation, if the search left a diagonal one."""
    if sampler != "hmc" or laplace.root.ndim == 2:
        return laplace
    with progress.bar("Measuring the curvature", unit="gradients") as bar:
        return with_curvature(target, laplace, bar.update)


def _start(
    sampler: str, target: Target, laplace: Laplace, options: Options, progress: Progress
) -> Chains:
    key = jax.random.split(jax.random.key(options.seed))[1]
    return _module(sampler).start(target, laplace, options.chains, key, progress.journal)


def _module(sampler: str) -> ModuleType:
    if sampler == "hmc":
        return hamiltonian
    from stgp.inference import nuts  # Importing BlackJAX is slow, and starts JAX's backend.

    return nuts
