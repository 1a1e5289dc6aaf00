"""From a NumPyro program to converged draws: choose a sampler, and run it long enough."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from stgp.inference import hamiltonian
from stgp.inference.diagnostics import (
    ConvergenceWarning,
    describe_failure,
    describe_modes,
    diagnose,
)
from stgp.inference.gibbs import Gibbs, GibbsChains
from stgp.inference.metropolis import Metropolis
from stgp.inference.mode import MAX_DENSE, Laplace, locate_mode, value_and_gradient
from stgp.inference.progress import Progress
from stgp.inference.runner import Chains, Record, join
from stgp.inference.target import Target

SAMPLERS = ("auto", "metropolis", "nuts")

_MAX_PILOT_DIMENSION = 20  # Beyond this, "auto" does not try independence Metropolis.
_MAX_PILOT_BESIDE_HMC = 8
_MIN_ACCEPTANCE = 0.15  # Below this, the proposal does not describe the posterior.
_CAP = 50  # Draws over all chains, per effective draw that is asked for.
_FIRST_CAP = 10  # The same, before a proposal that is doing badly is fitted again.
_SETTLED = 400  # Trajectories after which chains that are still apart will not meet.
_RIVAL_MASS, RIVAL_DISTANCE = 0.05, 6.0  # Relative to the best mode, and in its deviations.

Reporter = Callable[[Mapping[str, np.ndarray]], tuple[list[str], np.ndarray]]
"""From draws of all sites to the names and draws (chain, draw, parameter) that must converge."""


@dataclasses.dataclass(frozen=True)
class Samples:
    """Posterior draws by site, shaped (chain, draw, ...), with the sampler's statistics.

    Entries that a Gibbs sampler thinned are in `thinned`, at the draws numbered `thinned_draws`.
    """

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    sampler: str
    converged: bool
    thinned: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    thinned_draws: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Options:
    """The checked arguments of a sampling run."""

    chains: int
    draws: int | None
    target_ess: float
    sampler: str
    seed: int
    samplers: tuple[str, ...] = SAMPLERS  # Those that the model has.

    def __post_init__(self) -> None:
        check_whole("chains", self.chains, 1)
        check_whole("seed", self.seed, 0)
        if self.draws is not None:
            check_whole("draws", self.draws, 1)
        if not (isinstance(self.target_ess, numbers.Real) and 0 < self.target_ess < math.inf):
            raise ValueError(f"target_ess must be a positive number, not {self.target_ess!r}.")
        if self.sampler not in self.samplers:
            raise ValueError(f"sampler must be one of {self.samplers}, not {self.sampler!r}.")

    def cap(self, per_effective_draw: int) -> int:
        """Return the most draws per chain. R-hat needs some hundreds, whatever the target."""
        return math.ceil(per_effective_draw * max(self.target_ess, 400) / self.chains)


class _Attempt(NamedTuple):
    sampler: str
    chains: Chains | GibbsChains
    cap: int
    learn: Callable[[Record], Any] = lambda record: None


def check_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def approximate(
    target: Target,
    start: np.ndarray,
    root: np.ndarray | None,
    progress: Progress,
    *,
    label: str = "Finding the mode",
    tolerance: float = 0.01,
) -> Laplace:
    """Find the mode, with a progress bar."""
    with progress.bar(label, unit="gradients") as bar:
        return locate_mode(target, start, root, tolerance=tolerance, tick=bar.update)


def find_modes(
    target: Target, starts: list[np.ndarray], progress: Progress, **options: Any
) -> list[tuple[Laplace, float]]:
    """Climb from each start. Return the mode of most mass, then any others that rival it.

    Each comes with its mass relative to the first. The same mode may be listed several times.
    """
    modes = [approximate(target, start, None, progress, **options) for start in starts]
    if len(modes) == 1:
        return [(modes[0], 1.0)]
    heights = [value_and_gradient(target, mode.position)[0] for mode in modes]
    masses = np.array(heights) + [np.linalg.slogdet(mode.root)[1] for mode in modes]
    ratios = np.exp(masses - masses.max())
    return [(modes[i], ratios[i]) for i in np.argsort(-ratios) if ratios[i] > _RIVAL_MASS]


def approximate_best(target: Target, starts: list[np.ndarray], progress: Progress) -> Laplace:
    """Climb from each start, and keep the mode of most mass. Warn if a distant one rivals it."""
    (best, _), *rivals = find_modes(target, starts, progress)
    for mode, ratio in rivals:
        distance = np.linalg.norm(np.linalg.solve(best.root, mode.position - best.position))
        if distance > RIVAL_DISTANCE:
            _warn(
                f"The posterior has a second mode, with about {ratio:.0%} of the first one's mass, "
                "which the chains may miss whatever R-hat says. Fix a decay, or tighten its prior."
            )
            break
    return best


def run(
    target: Target, laplace: Laplace, options: Options, progress: Progress, report: Reporter
) -> Samples:
    """Sample from a target whose mode is known, and warn if the draws fall short."""
    if options.sampler == "mode":
        return _at_mode(target, laplace, options, progress)
    for attempt in _attempts(target, laplace, options, progress):
        record, failure = _collect(attempt, options, progress, report)
        if failure is None or options.draws is not None:
            break
        attempt.learn(record)
    _review(record, failure, options, attempt.sampler)
    return Samples(record.values, record.stats, attempt.sampler, failure is None)


def run_gibbs(gibbs: Gibbs, options: Options, progress: Progress, report: Reporter) -> Samples:
    """Tune a Gibbs sampler, sample, and warn if the draws fall short."""
    chains = GibbsChains(gibbs, options.chains, jax.random.key(options.seed))
    progress.say("Sampling by Gibbs steps.")
    with progress.bar("Warming up") as bar:
        chains.warm_up(bar.update)
    attempt = _Attempt("gibbs", chains, options.cap(_CAP * gibbs.patience))
    record, failure = _collect(attempt, options, progress, report)
    _review(record, failure, options, "gibbs")
    numbers, thinned = chains.thinned()
    return Samples(record.values, record.stats, "gibbs", failure is None, thinned, numbers)


def _at_mode(target: Target, laplace: Laplace, options: Options, progress: Progress) -> Samples:
    """Hold the parameters at the mode, and draw only the composed sites."""
    progress.say("Holding the covariance parameters at their mode: their uncertainty is ignored.")
    shape = options.chains, options.draws or math.ceil(options.target_ess / options.chains)
    keys = jax.random.split(jax.random.key(options.seed), shape)
    log_density, values = target.compose(laplace.position, keys)
    return Samples(values, {"lp": log_density}, "mode", converged=False)


def _review(record: Record, failure: str | None, options: Options, sampler: str) -> None:
    if failure is not None:
        advice = "draws=None, " * (options.draws is not None)
        advice += "sampler='nuts', " * (sampler == "metropolis" and "nuts" in options.samplers)
        _warn(f"{failure} Try {advice}tighter priors for those parameters, or a simpler model.")
    if (diverging := np.mean(record.stats.get("diverging", 0))) > 0.01:
        _warn(
            f"{diverging:.0%} of the trajectories diverged. Try tighter priors, or reparameterize."
        )


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=5)


def _attempts(
    target: Target, laplace: Laplace, options: Options, progress: Progress
) -> Iterator[_Attempt]:
    """Yield warmed-up chains. Each is asked for only if those before it did not converge."""
    metropolis_key, nuts_key = jax.random.split(jax.random.key(options.seed))
    size, sampler = len(laplace.position), options.sampler
    sampler = sampler if "nuts" in options.samplers else "metropolis"
    auto = sampler == "auto"
    largest = _MAX_PILOT_BESIDE_HMC if "hmc" in options.samplers else _MAX_PILOT_DIMENSION
    pilot = auto and size <= largest and not target.conditional
    if sampler == "metropolis" and size > MAX_DENSE:
        raise ValueError(f"{size} parameters are too many for 'metropolis'. Use sampler='nuts'.")
    reason = f"there are {size} parameters" if auto else "as asked"
    if size == 0 or sampler == "metropolis" or pilot:
        metropolis = Metropolis(target, laplace, options.chains, metropolis_key)
        with progress.bar("Fitting a proposal") as bar:
            acceptance = metropolis.warm_up(bar.update)
        reason = f"{acceptance:.0%} of a pilot run's proposals were accepted"
        if acceptance >= _MIN_ACCEPTANCE or not auto:
            progress.say(f"Sampling by independence Metropolis: {reason}.")
            yield _Attempt(
                "metropolis", metropolis.chains, options.cap(_FIRST_CAP), metropolis.learn
            )
            progress.say("The chains mix slowly. Starting again, with the proposal refitted.")
            yield _Attempt("metropolis", metropolis.chains, options.cap(_CAP))
            if not auto or size == 0:
                return
            reason = "independence Metropolis did not converge"
    if size and (sampler == "hmc" or (auto and "hmc" in options.samplers)):
        progress.say(f"Sampling by Hamiltonian Monte Carlo: {reason}.")
        with progress.bar("Warming up") as bar:
            chains = hamiltonian.warm_up(target, laplace, options.chains, nuts_key, bar.update)
        yield _Attempt("hmc", chains, options.cap(_CAP))
        return
    from stgp.inference import nuts  # Importing BlackJAX is slow, and starts JAX's backend.

    progress.say(f"Sampling by NUTS: {reason}.")
    with progress.bar("Warming up") as bar:
        chains = nuts.warm_up(target, laplace, options.chains, nuts_key, bar.update)
    yield _Attempt("nuts", chains, options.cap(_CAP))


def _collect(
    attempt: _Attempt, options: Options, progress: Progress, report: Reporter
) -> tuple[Record, str | None]:
    """Draw until convergence or the limit. Return the draws, and what fell short, if anything."""
    count, parts, done = options.chains, [], 0
    limit = options.draws or attempt.cap
    wanted = options.draws or min(limit, max(100, math.ceil(1.5 * options.target_ess / count)))
    with progress.bar("Sampling", total=wanted * count) as bar:
        while True:
            parts.append(attempt.chains.advance(wanted - done, bar.update))
            record, done = join(parts), wanted
            names, draws = report(record.values)
            found = diagnose(draws)
            r_hat, ess = found.r_hat.max(initial=1.0), found.ess_bulk.min(initial=math.inf)
            bar.set_postfix_str(f"R-hat {r_hat:.3f}, ESS {ess:.0f}", refresh=False)
            if not found.failing(options.target_ess).any():
                return record, None
            apart = describe_modes(names, draws)
            settled = attempt.sampler == "hmc" and done >= _SETTLED
            if done >= limit or (apart and settled):
                return record, describe_failure(names, found, options.target_ess) + apart
            growth = np.clip(np.nan_to_num(1.05 * options.target_ess / ess, nan=1.5), 1.1, 1.5)
            wanted = min(limit, math.ceil(done * growth))
            bar.total = wanted * count
