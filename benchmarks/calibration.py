"""Simulation-based calibration: python benchmarks/calibration.py OUTPUT [CASE ...]

Each replicate draws parameters from the prior, simulates readings, and calls ``model.fit``. If the
posterior is right, the truth's rank among its draws is uniform. A case whose
ranks are already in OUTPUT is not run again. The exit code is 1 if a sound case fails, or if the
planted error passes.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from calibration_cases import CASES, PLANTED, observe
from common import print_table
from matplotlib.figure import Figure
from scipy.stats import binom

import stgp
from stgp.data.transforms import transform_back
from stgp.inference import gibbs
from stgp.results.arviz import arrays_of

KEPT = 49  # Draws among which the truth is ranked, spread evenly over all chains.
LEVEL = 0.05  # The chance that any sound parameter fails, by Bonferroni's correction.
LEVELS = np.arange(1, KEPT + 1) / (KEPT + 1)


def run_case(name, replicates, truths_seed):
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)  # Counted below.
    gibbs._MAX_THINNED_DRAWS = 4  # Keeping fields takes most of a small fit's time.
    model, table, options = CASES[name]()
    generating = options.get("generating", model)
    options = {key: value for key, value in options.items() if key != "generating"}
    trained, started = generating._train(generating._encode(table, None)), time.perf_counter()
    sites, y = trained.simulate(replicates, jax.random.key(truths_seed), {}, lambda: None)
    names, truths = trained.report({site: values[None] for site, values in sites.items()})
    y = transform_back(y, trained.encoder.transform)[:, trained.form.grouping.reading]
    ranks, samplers, converged = [], [], 0
    for seed, (truth, readings) in enumerate(zip(truths[0], y, strict=True)):
        fit = model.fit(observe(table, readings), seed=seed, progress=False, **options)
        posterior, chosen = arrays_of(fit._tree, "posterior"), np.arange(KEPT) + 0.5
        draws = np.concatenate(list(trained.report(posterior)[1]))
        ranks.append((draws[(chosen * len(draws) / KEPT).astype(int)] < truth).sum(axis=0).tolist())
        samplers.append(fit.sampler)
        converged += fit.converged
        print(name, seed, f"{time.perf_counter() - started:.1f} s", file=sys.stderr)
    found = {"names": names, "ranks": ranks, "samplers": samplers, "converged": converged}
    return found | {"seconds": time.perf_counter() - started}


def cumulative(ranks):
    """Count the ranks (replicates, parameters) up to each level: (parameters, levels)."""
    return (np.array(ranks).T[..., None] < np.arange(1, KEPT + 1)).sum(axis=1)


def extremity(counts, total):
    """Return the smallest tail probability along each curve."""
    possible = np.arange(total + 1)[:, None]
    tails = np.minimum(binom.cdf(possible, total, LEVELS), binom.sf(possible - 1, total, LEVELS))
    return tails[counts, np.arange(KEPT)].min(axis=-1)


def null_extremities(total, count=200_000):
    bins = np.random.default_rng(0).multinomial(total, np.full(KEPT + 1, 1 / (KEPT + 1)), count)
    return np.sort(extremity(bins.cumsum(axis=1)[:, :-1], total))


def report(results, output):
    """Print the table and draw the ranks. Return whether all is as it should be."""
    tests = sum(len(found["names"]) for name, found in results.items() if name != PLANTED) or 1
    lines = -(-len(results) // 4)
    figure, rows, sound = Figure((13, 2.7 * lines), layout="constrained"), [], True
    for number, (name, found) in enumerate(results.items(), start=1):
        total, counts = len(found["ranks"]), cumulative(found["ranks"])
        null = null_extremities(total)
        p = (np.searchsorted(null, extremity(counts, total), "right") + 1) / (len(null) + 1)
        failed = p < LEVEL / tests
        sound &= failed.any() == (name == PLANTED)
        rows.append(
            {
                "Case": name,
                "Samplers": ", ".join(
                    f"{sampler} {count}"
                    for sampler, count in zip(
                        *np.unique(found["samplers"], return_counts=True), strict=True
                    )
                ),
                "Converged": found["converged"],
                "Parameters": len(p),
                "Smallest p": f"{p.min():.2g} (`{found['names'][p.argmin()]}`)",
                "Failing": failed.sum(),
                "Time, s": f"{found['seconds']:.0f}",
            }
        )
        axes, tail = figure.add_subplot(lines, 4, number), np.quantile(null, LEVEL / tests)
        band = (binom.ppf(q, total, LEVELS) / total - LEVELS for q in (tail, 1 - tail))
        axes.fill_between(LEVELS, *band, color="0.88", linewidth=0)
        for curve, bad in zip(counts / total - LEVELS, failed, strict=True):
            axes.plot(LEVELS, curve, color="C3" if bad else "C0", linewidth=0.9)
        axes.set(title=name, xlim=(0, 1), ylim=(-0.2, 0.2))
    figure.supxlabel("The truth's rank among the draws, as a share")
    figure.supylabel("Share of ranks below that, less the uniform's")
    figure.savefig(output / "calibration.png", dpi=80)
    print_table(rows)
    print(f"A parameter fails below p = {LEVEL} / {tests} = {LEVEL / tests:.2g}.")
    return sound


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a folder for the ranks and the figure")
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="case")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1, help="of the truths and the readings")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"{min(unknown)} is not one of {list(CASES)}")
    options.output.mkdir(parents=True, exist_ok=True)
    ending = f"{options.replicates}-{options.seed}.json"
    files = {name: options.output / f"{name}-{ending}" for name in options.names}
    if options.child:
        ((name, file),) = files.items()
        file.write_text(json.dumps(run_case(name, options.replicates, options.seed)))
        return 0

    def run(name):
        command = [__file__, options.output, name, "--child", f"--seed={options.seed}"]
        command.append(f"--replicates={options.replicates}")
        one_core = {"JAX_NUM_CPU_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1"}
        if not files[name].exists():
            subprocess.run([sys.executable, *command], check=True, env=os.environ | one_core)
        return name, json.loads(files[name].read_text())

    with ThreadPoolExecutor(options.jobs) as pool:
        return int(not report(dict(pool.map(run, files)), options.output))


if __name__ == "__main__":
    sys.exit(main())
