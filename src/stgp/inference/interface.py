"""The public ways to sample a user's own program or Gibbs blocks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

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
def find_mode(program: Callable[..., Any], *arguments: Any) -> dict[str, np.ndarray]:
    """Return each site's value at the posterior mode of ``program(*arguments)``.

    The mode is that of the unconstrained parameters (logarithms, logits), as samplers see them.
    """
    target, start = make_target(program, *arguments)
    return target.values(locate_mode(target, start).position)


@entry_point
def sample_posterior(
    program: Callable[..., Any],
    *arguments: Any,
    chains: int = 4,
    draws: int | None = None,
    target_ess: float = 400,
    sampler: str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> Samples:
    """Sample the posterior of the NumPyro program ``program(*arguments)``.

    Arrays among the arguments are traced, so new data of the same shape do not compile again.
    The keywords are those of a model's ``fit``. Sites whose names start with an underscore are
    not kept; all other latent and deterministic sites have to converge.
    """
    options, reporter = Options(chains, draws, target_ess, sampler, seed), Progress(progress)
    target, start = make_target(program, *arguments)
    return run(
        target, approximate(target, start, None, reporter), options, reporter, varying_elements
    )


@entry_point
def sample_gibbs(
    blocks: Sequence[Block],
    start: Mapping[str, Any],
    data: Any = None,
    *,
    thinned: Sequence[str] = (),
    chains: int = 4,
    draws: int | None = None,
    target_ess: float = 400,
    seed: int = 0,
    progress: bool = True,
) -> Samples:
    """Tune a Gibbs sampler, and sample with it. One draw applies each of the `blocks` in turn.

    Parameters
    ----------
    start
        Every entry of the state, with the value at which all chains start. Entries whose names
        start with an underscore are not kept; all others but the `thinned` have to converge.
    data
        Handed to every block. Its arrays are traced.
    thinned
        Large entries, such as a field. At most 1,200 evenly spaced draws, or 300 MB, are kept.

    The other keywords are those of a model's ``fit``.
    """
    options = Options(chains, draws, target_ess, "auto", seed)
    if not blocks or not all(isinstance(block, Block) for block in blocks):
        raise TypeError("blocks must be a list of ConjugateBlock, MetropolisBlock or NutsBlock.")
    if absent := sorted(set(thinned) - set(start)):
        raise ValueError(f"thinned names {absent}, but the start has only {list(start)}.")
    state = {name: _as_array(value) for name, value in start.items()}
    gibbs = Gibbs(tuple(blocks), data, state, tuple(thinned))
    return run_gibbs(gibbs, options, Progress(progress), varying_elements)


def _as_array(value: Any) -> Any:
    """Take Python numbers and lists as floats. Arrays keep their types."""
    return np.array(value, float) if isinstance(value, int | float | list) else value


def varying_elements(values: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """Report all but constant elements, such as the diagonal of a correlation matrix."""
    names, draws = flatten(values)
    varies = ~(np.ptp(draws, axis=(0, 1)) == 0)
    varies = varies if varies.any() else ~varies
    return [name for name, keep in zip(names, varies, strict=True) if keep], draws[..., varies]
