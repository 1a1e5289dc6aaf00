"""The public ways to sample a user's own program or Gibbs blocks."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from stgp._runtime import entry_point
from stgp.inference.blocks import Block
from stgp.inference.collecting import Samples
from stgp.inference.diagnostics import flatten
from stgp.inference.gibbs import Gibbs
from stgp.inference.mode import locate_mode
from stgp.inference.options import Options
from stgp.inference.progress import Progress
from stgp.inference.sampling import run, run_gibbs
from stgp.inference.search import approximate
from stgp.inference.target import make_target


@entry_point
def find_mode(program: Callable[..., object], *arguments: object) -> dict[str, np.ndarray]:
    """Find the posterior mode of a NumPyro program.

    The search uses L-BFGS, and starts near the medians of the priors. It maximises the density of
    the unconstrained parameters (logarithms, logits), including the Jacobian, as the samplers see
    it. The result may therefore differ from the mode on the parameters' own scales.

    Parameters
    ----------
    program : callable
        A NumPyro model whose latent sample sites are all continuous.
    *arguments : object
        The positional arguments with which `program` is called, such as its data.

    Returns
    -------
    dict of str to numpy.ndarray
        The value at the mode of each latent and deterministic site, except those whose names start
        with an underscore. A site that is marked with `COMPOSED` holds one draw, given the mode.

    Raises
    ------
    ValueError
        If a latent site is discrete, the log density or its gradient is not finite at the start, or
        a kernel's covariance matrix is numerically singular at the mode.
    RuntimeError
        If JAX's float64 mode has been turned off.

    Examples
    --------
    >>> import numpy as np
    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> from stgp.inference import find_mode
    >>> def program(y):
    ...     mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> mode = find_mode(program, np.array([1.0, 3.0, 4.0]))
    >>> round(float(mode["mean"]), 1)
    2.0
    """
    target, start = make_target(program, *arguments)
    return target.values(locate_mode(target, start).position)


@entry_point
def sample_posterior(
    program: Callable[..., object],
    *arguments: object,
    chains: int = 4,
    draws: int | None = None,
    target_ess: float = 400,
    sampler: str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> Samples:
    """Sample the posterior of a NumPyro program, until the chains have converged.

    It finds the mode, starts the chains around it, and warms up by itself. Every latent and
    deterministic site is kept and has to converge, except those whose names start with an
    underscore. Elements that never vary, such as a correlation matrix's diagonal, are not judged.

    Parameters
    ----------
    program : callable
        A NumPyro model whose latent sample sites are all continuous. It may use NumPyro's `scan`
        and `cond`, with any `scope` inside the functions that those call.
    *arguments : object
        The positional arguments with which `program` is called. Arrays among them are traced, so
        other data of the same shape need no new compilation. Pass a solver's plan here too.
    chains : int, default 4
        The number of chains.
    draws : int, optional
        The number of draws to keep in each chain. By default, sampling goes on until every kept
        value has R-hat <= 1.01 and bulk ESS >= `target_ess`, up to `50 * max(target_ess, 400)`
        draws over all chains.
    target_ess : float, default 400
        The bulk effective sample size that counts as converged.
    sampler : {"auto", "metropolis", "nuts"}, default "auto"
        `"metropolis"` is independence Metropolis with a fitted proposal, for up to 100 parameters.
        `"nuts"` is BlackJAX's NUTS. `"auto"` tries Metropolis if there are at most 20 parameters,
        and turns to NUTS if that accepts under 15% of its proposals or does not converge.
    seed : int, default 0
        The same seed gives the same draws, on the same machine and library versions.
    progress : bool, default True
        Whether to print messages and show progress bars. Warnings are given in either case.

    Returns
    -------
    Samples
        The draws, the sampler's statistics, and whether the chains converged. Once draws are being
        kept, Ctrl-C ends the run and returns those so far, with `complete` False.

    Raises
    ------
    ValueError
        If an option is out of range, a latent site is discrete, the log density or its gradient is
        not finite near the priors' medians, a kernel's covariance matrix is numerically singular at
        the mode, or there are too many parameters for `"metropolis"`.
    ModuleNotFoundError
        If `sampler` is not `"metropolis"` and BlackJAX is not installed.
    RuntimeError
        If JAX's float64 mode has been turned off.

    Warns
    -----
    ConvergenceWarning
        If the chains did not converge, over 1% of the NUTS trajectories diverged, or the run was
        interrupted.

    Notes
    -----
    `numpyro.sample(name, distribution, infer=stgp.inference.COMPOSED)` marks a site whose
    distribution is already its exact posterior, given the earlier sites and the data. The sampler
    leaves such a site out of its state, and draws it directly for each draw of the others. This
    brings back coefficients that the likelihood has integrated out.

    Examples
    --------
    >>> import numpy as np
    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> from stgp.inference import sample_posterior
    >>> def program(y):
    ...     mean = numpyro.sample("mean", dist.Normal(0.0, 10.0))
    ...     sd = numpyro.sample("sd", dist.LogNormal(0.0, 1.0))
    ...     numpyro.sample("y", dist.Normal(mean, sd), obs=y)
    >>> y = np.random.default_rng(0).normal(3.0, 1.0, size=50)
    >>> samples = sample_posterior(program, y, draws=500, progress=False)
    >>> samples.draws["mean"].shape
    (4, 500)
    >>> samples.converged
    True
    """
    options, reporter = Options(chains, draws, target_ess, sampler, seed), Progress(progress)
    target, start = make_target(program, *arguments)
    return run(
        target, approximate(target, start, None, reporter), options, reporter, varying_elements
    )


@entry_point
def sample_gibbs(
    blocks: Sequence[Block],
    start: Mapping[str, PyTree],
    data: PyTree = None,
    *,
    thinned: Sequence[str] = (),
    chains: int = 4,
    draws: int | None = None,
    target_ess: float = 400,
    seed: int = 0,
    progress: bool = True,
) -> Samples:
    """Sample a posterior with a Gibbs sampler of your own, until the chains have converged.

    The state of a chain is a dict of arrays. A Gibbs block updates some of its entries, and one
    sweep, which gives one draw, applies each block in turn. Warm-up tunes the blocks for 50 to
    1,000 sweeps, and ends once adaptation has finished in all of them. The tuning is then fixed.

    Parameters
    ----------
    blocks : sequence of ConjugateBlock, MetropolisBlock or NutsBlock
        The Gibbs blocks, in the order in which a sweep applies them.
    start : dict of str to array_like
        Every entry of the state, with the value at which all chains start. Python numbers and lists
        become floats, and arrays keep their types. Entries whose names start with an underscore are
        not kept. All others, except the `thinned` ones, are kept and have to converge.
    data : pytree, optional
        What every block's function gets as its last argument, such as an array or a dict of arrays.
        Its arrays are traced.
    thinned : sequence of str, default ()
        The names of large entries, such as a field, to keep only at evenly spaced draws. At most
        1,200 draws over all chains, or about 300 MB, are kept, in `Samples.thinned`.
    chains : int, default 4
        The number of chains.
    draws : int, optional
        The number of draws to keep in each chain. By default, sampling goes on until every kept
        value has R-hat <= 1.01 and bulk ESS >= `target_ess`, up to `50 * max(target_ess, 400)`
        draws over all chains.
    target_ess : float, default 400
        The bulk effective sample size that counts as converged.
    seed : int, default 0
        The same seed gives the same draws, on the same machine and library versions.
    progress : bool, default True
        Whether to print messages and show progress bars. Warnings are given in either case.

    Returns
    -------
    Samples
        The draws, the sampler's statistics, and whether the chains converged. Once draws are being
        kept, Ctrl-C ends the run and returns those so far, with `complete` False.

    Raises
    ------
    TypeError
        If `blocks` is empty, or holds anything but Gibbs blocks.
    ValueError
        If an option is out of range, `thinned` or a block names an entry that `start` lacks, every
        entry is thinned or starts with an underscore, a starting value is not strictly inside its
        support, or a block changes an entry's shape or gives floats for an integer entry.
    FloatingPointError
        If a block gives NaN, or accepts none of a chain's proposals in warm-up.
    RuntimeError
        If JAX's float64 mode has been turned off.

    Warns
    -----
    ConvergenceWarning
        If the chains did not converge, over 1% of the NUTS trajectories diverged, or the run was
        interrupted.

    Notes
    -----
    The chains are spread over the cores, so a `stgp.distributions.Vecchia` density inside a block
    runs on one core.

    Examples
    --------
    A normal sample's mean has a flat prior and is drawn exactly. Its sd is moved by Metropolis.

    >>> import jax
    >>> import numpy as np
    >>> import numpyro.distributions as dist
    >>> from stgp.inference import ConjugateBlock, MetropolisBlock, sample_gibbs
    >>> def draw_mean(key, state, y):
    ...     error = state["sd"] / len(y) ** 0.5 * jax.random.normal(key)
    ...     return {"mean": y.mean() + error}
    >>> def log_density(state, y):
    ...     prior = dist.HalfNormal(5.0).log_prob(state["sd"])
    ...     return prior + dist.Normal(state["mean"], state["sd"]).log_prob(y).sum()
    >>> blocks = [
    ...     ConjugateBlock(draw_mean),
    ...     MetropolisBlock({"sd": dist.constraints.positive}, log_density),
    ... ]
    >>> y = np.random.default_rng(0).normal(3.0, 1.0, size=50)
    >>> samples = sample_gibbs(blocks, {"mean": 0.0, "sd": 1.0}, y, progress=False)
    >>> sorted(samples.draws), samples.converged
    (['mean', 'sd'], True)
    """
    options = Options(chains, draws, target_ess, "auto", seed)
    if not blocks or not all(isinstance(block, Block) for block in blocks):
        raise TypeError("blocks must be a list of ConjugateBlock, MetropolisBlock or NutsBlock.")
    if absent := sorted(set(thinned) - set(start)):
        raise ValueError(f"thinned names {absent}, but the start has only {list(start)}.")
    if all(name in thinned or name.startswith("_") for name in start):
        raise ValueError(
            "Every entry of the start is thinned or starts with an underscore, so convergence "
            "cannot be judged. Keep at least one."
        )
    state = {name: _as_array(value) for name, value in start.items()}
    gibbs = Gibbs(tuple(blocks), data, state, tuple(thinned))
    return run_gibbs(gibbs, options, Progress(progress), varying_elements)


def _as_array(value: PyTree) -> PyTree:
    """Take Python numbers and lists as floats. Arrays keep their types."""
    return np.array(value, float) if isinstance(value, int | float | list) else value


def varying_elements(values: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """Report all but constant elements, such as the diagonal of a correlation matrix."""
    names, draws = flatten(values)
    varies = ~(np.ptp(draws, axis=(0, 1)) == 0)
    varies = varies if varies.any() else ~varies
    return [name for name, keep in zip(names, varies, strict=True) if keep], draws[..., varies]
