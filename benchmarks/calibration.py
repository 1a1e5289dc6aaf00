"""Simulation-based calibration of every model and sampler.

Each replicate draws parameters from the prior, simulates readings, and calls ``model.fit``. If the
posterior is right, the truth's rank among its draws is uniform. The exit code is 1 if a sound case
fails, or if the planted error passes.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np
import tables
from calibration_cases import CASES, observe
from matplotlib.figure import Figure
from runner import ROOT, Case, measure
from scipy.stats import binom

import stgp
from stgp.data.transforms import transform_back
from stgp.inference import gibbs
from stgp.results.arviz import arrays_of

KEPT = 49  # Draws among which the truth is ranked, spread evenly over all chains.
REPLICATES = 200
SHARES = np.arange(1, KEPT + 1) / (KEPT + 1)


def run_case(name):
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)  # Counted below.
    gibbs._MAX_THINNED_DRAWS = 4  # Keeping fields takes most of a small fit's time.
    model, table, options = CASES[name]()
    generating = options.get("generating", model)
    options = {key: value for key, value in options.items() if key != "generating"}
    trained = generating._train(generating._encode(table, None))
    sites, y = trained.simulate(REPLICATES, jax.random.key(1), {}, lambda: None)
    _, truths = trained.report({site: values[None] for site, values in sites.items()})
    y = transform_back(y, trained.encoder.transform)[:, trained.form.grouping.reading]
    ranks, samplers, converged = [], set(), 0
    for seed, (truth, readings) in enumerate(zip(truths[0], y, strict=True)):
        fit = model.fit(observe(table, readings), seed=seed, progress=False, **options)
        posterior, chosen = arrays_of(fit._tree, "posterior"), np.arange(KEPT) + 0.5
        draws = np.concatenate(list(trained.report(posterior)[1]))
        ranks.append((draws[(chosen * len(draws) / KEPT).astype(int)] < truth).sum(axis=0).tolist())
        samplers.add(fit.sampler)
        converged += fit.converged
    counts, null = cumulative(ranks), null_extremities()
    p = (np.searchsorted(null, extremity(counts), "right") + 1) / (len(null) + 1)
    row = {"Sampler": ", ".join(sorted(samplers)), "Parameters": len(p), "Smallest p": p.min()}
    row |= {"Converged": f"{converged} of {REPLICATES}" if "draws" not in options else ""}
    return row | {"_p": p.tolist(), "_counts": counts.tolist()}


def cumulative(ranks):
    """Count the ranks (replicates, parameters) up to each share: (parameters, shares)."""
    return (np.array(ranks).T[..., None] < np.arange(1, KEPT + 1)).sum(axis=1)


def extremity(counts):
    """Return the smallest tail probability along each curve."""
    possible, null = np.arange(REPLICATES + 1)[:, None], binom(REPLICATES, SHARES)
    tails = np.minimum(null.cdf(possible), null.sf(possible - 1))
    return tails[counts, np.arange(KEPT)].min(axis=-1)


def null_extremities(count=200_000):
    uniform = np.full(KEPT + 1, 1 / (KEPT + 1))
    bins = np.random.default_rng(0).multinomial(REPLICATES, uniform, count)
    return np.sort(extremity(bins.cumsum(axis=1)[:, :-1]))


def draw(rows):
    lines, tail = -(-len(rows) // 5), np.quantile(null_extremities(), rows[0]["_limit"])
    figure = Figure((10, 0.5 + 1.45 * lines), layout="constrained")
    panels = figure.subplots(lines, 5, sharex=True, sharey=True).ravel()
    band = [binom.ppf(q, REPLICATES, SHARES) / REPLICATES - SHARES for q in (tail, 1 - tail)]
    for axes, row in zip(panels, rows, strict=False):
        axes.fill_between(SHARES, *band, color="0.88", linewidth=0)
        for counts, p in zip(row["_counts"], row["_p"], strict=True):
            color = "C3" if p < row["_limit"] else "C0"
            axes.plot(SHARES, np.divide(counts, REPLICATES) - SHARES, color=color, linewidth=0.7)
        axes.set(xlim=(0, 1), ylim=(-0.2, 0.2))
        axes.set_title(row["Case"], fontsize=10)
    for axes in panels[len(rows) :]:
        axes.set_visible(False)
    figure.supxlabel("The truth's rank among the draws, as a share")
    figure.supylabel("Share of ranks below that, less the uniform's")
    figure.savefig(ROOT / "docs" / "images" / "calibration.png", dpi=80)


if __name__ == "__main__":
    measure(calibration=[Case({"Case": n}, partial(run_case, n), timed=False) for n in CASES])
    draw(rows := tables.calibration())
    sys.exit(any(bool(row["Failing"]) != (row["Case"] == tables.PLANTED) for row in rows))
