"""Keep draws until they have converged, pausing for checkpoints and stopping for Ctrl-C."""

import contextlib
import dataclasses
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stgp.inference.diagnostics import describe_failure, describe_modes, diagnose
from stgp.inference.gibbs import GibbsChains
from stgp.inference.journal import Bookmark, Journal
from stgp.inference.options import Options
from stgp.inference.progress import Progress
from stgp.inference.rescue import keeping
from stgp.inference.runner import Chains, Record, join, length

_SETTLED = 400  # HMC chains that are still in different modes after so many draws are stopped.

Reporter = Callable[[Mapping[str, np.ndarray]], tuple[list[str], np.ndarray]]
"""From draws of all sites to the names and draws (chain, draw, parameter) that must converge."""


@dataclasses.dataclass(frozen=True)
class Samples:
    """Posterior draws, with the sampler's statistics and its verdict on convergence.

    Users do not create `Samples`. `sample_posterior` and `sample_gibbs` return them.

    Attributes
    ----------
    draws : dict of str to numpy.ndarray
        The draws of each site, or of each entry of a Gibbs sampler's state, with the shape
        (chain, draw, ...).
    stats : dict of str to numpy.ndarray
        The sampler's statistics, with the shape (chain, draw). Independence Metropolis gives the
        log density `lp`, and `accepted`. NUTS gives `lp`, `acceptance_rate`, `diverging`, `energy`,
        `n_steps` and `step_size`. A Gibbs sampler gives `acceptance_rate_{label}` for each
        `MetropolisBlock` or `NutsBlock`, and `diverging` if it has a `NutsBlock`.
    sampler : str
        The sampler that made the draws: `"metropolis"`, `"nuts"` or `"gibbs"`.
    converged : bool
        Whether every value in `draws` that varies has R-hat <= 1.01 and bulk ESS >= `target_ess`,
        and at most 1% of any NUTS trajectories diverged.
    thinned : dict of str to numpy.ndarray
        The entries that `sample_gibbs` was asked to thin, with the shape (chain, kept draw, ...).
    thinned_draws : numpy.ndarray or None
        The positions along the draw axis, from 0, at which those entries were kept. It is None
        unless the sampler is Gibbs.
    complete : bool
        False if Ctrl-C ended the run.
    """

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    sampler: str
    converged: bool
    thinned: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    thinned_draws: np.ndarray | None = None
    complete: bool = True
    _bookmark: Bookmark | None = dataclasses.field(default=None, repr=False)


def bookmark_of(samples: Samples) -> Bookmark | None:
    return samples._bookmark


def thinned_by_draw(samples: Samples) -> dict[int, dict[str, np.ndarray]]:
    numbers = [] if samples.thinned_draws is None else samples.thinned_draws.tolist()
    return {n: {k: v[:, i] for k, v in samples.thinned.items()} for i, n in enumerate(numbers)}


class Attempt(NamedTuple):
    """Chains that are warmed up, and the most draws that each may add."""

    sampler: str
    chains: Chains | GibbsChains
    cap: int
    learn: Callable[[Record], object] = lambda record: None  # Gets draws that did not converge.
    earlier: Record | None = None  # Draws to go on from.

    def samples(self, record: Record, *, converged: bool, complete: bool) -> Samples:
        chains = self.chains
        thinned, numbers = chains.thinned() if isinstance(chains, GibbsChains) else ({}, None)
        return Samples(
            draws=record.values,
            stats=record.stats,
            sampler=self.sampler,
            converged=converged,
            thinned=thinned,
            thinned_draws=numbers,
            complete=complete,
            _bookmark=chains.bookmark(),
        )


def collect(
    attempt: Attempt, options: Options, progress: Progress, report: Reporter
) -> tuple[Samples, Record, str | None]:
    """Draw until convergence or the limit. The last result says what fell short, if anything."""
    count, journal, earlier = options.chains, progress.journal, attempt.earlier
    parts, done = ([], 0) if earlier is None else ([earlier], length(earlier))
    limit, wanted = done + (options.draws or attempt.cap), done + (options.draws or 0)
    if options.draws is None:
        wanted = min(limit, max(done, 100, math.ceil(1.5 * options.target_ess / count)))
    with _deferring_interrupts(journal), progress.bar("Sampling", total=wanted * count) as bar:
        bar.update(done * count)
        while True:
            while done < wanted and not (parts and attempt.chains.due and journal.interrupted):
                part = attempt.chains.advance(wanted - done, bar.update, pausing=True)
                if earlier is not None:
                    part = Record({k: part.values[k] for k in earlier.values}, part.stats, None)
                parts.append(part)
                done += length(part)
                if attempt.chains.due and not journal.interrupted:
                    parts = [join(parts)]
                    journal.save(attempt.samples(parts[0], converged=False, complete=False))
            record, failure = join(parts), None
            if done < wanted:
                break
            with keeping(record.values, "Judging convergence"):
                names, draws = report(record.values)
                found = diagnose(draws, tail=False)
            r_hat, ess = found.r_hat.max(initial=1.0), found.ess_bulk.min(initial=math.inf)
            bar.set_postfix_str(f"R-hat {r_hat:.3f}, ESS {ess:.0f}", refresh=False)
            if not found.failing(options.target_ess).any():
                break
            apart = describe_modes(names, draws)
            if done >= limit or (apart and attempt.sampler == "hmc" and done >= _SETTLED):
                failure = describe_failure(names, found, options.target_ess) + apart
                break
            growth = np.clip(np.nan_to_num(1.05 * options.target_ess / ess, nan=1.5), 1.1, 1.5)
            wanted = min(limit, math.ceil(done * growth))
            bar.total = wanted * count
    if not journal.interrupted:
        return attempt.samples(record, converged=failure is None, complete=True), record, failure
    if not attempt.chains.due:  # They were still replaying, so the checkpoint is ahead of them.
        raise KeyboardInterrupt
    journal.save(so_far := attempt.samples(record, converged=False, complete=False))
    return so_far, record, f"Interrupted after {done:,} draws per chain."


@contextlib.contextmanager
def _deferring_interrupts(journal: Journal) -> Iterator[None]:
    """Let Ctrl-C wait until the steps under way have ended. A second Ctrl-C does not wait."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(*_: object) -> None:
        journal.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
