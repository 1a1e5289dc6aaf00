"""The covariate mixture of Reich et al. (2011), on data of their size and on New York's ozone.

Usage: python benchmarks/mixture.py COMMAND

The commands are: paper OUTPUT | samplers | coverage small 1-8 | coverage paper 0-3 |
new_york FOLDER OUTPUT

`paper` and `new_york` leave their fits and the paper's figures in the folder OUTPUT.
"""

import json
import sys
import time
import warnings
from pathlib import Path

from common import describe_fit, peak_gigabytes, print_table, run_cold

STARTED = time.perf_counter()

WEATHER = "max_temp + wind + humidity"
SMALL = {"sites": 30, "summers": 2, "components": 3}
SCALARS = ("static_variance", "static_space_decay", "nugget")
RATIOS = ("variance_ratio", "space_correlation_ratio", "time_correlation_ratio")
FORMS = {  # The neighbours, and the readings for each effect above which the sampler alternates.
    "Exact": (None, 0),
    "15 neighbours, effects integrated out": (15, 10**9),
    "15 neighbours, alternating": (15, 0),
    "25 neighbours, alternating": (25, 0),
}


def simulate(fitted, neighbors=15, **design):
    """Return a model of `fitted` components, its training rows, the rest, and the truth."""
    import pandas as pd

    import stgp

    table = stgp.simulate.mixture_network(**design)
    terms = " + ".join(table.attrs["covariates"])
    model = stgp.CovariateMixture(
        f"ozone ~ {terms}",
        coords=("x_km", "y_km"),
        time="date",
        transform="sqrt",
        covariance=f"~ {terms}",
        components=fitted,
        neighbors=neighbors,
    )
    return model, table[~table["holdout"]], table[table["holdout"]], pd.Series(table.attrs["truth"])


def ozone(folder, components):
    import pandas as pd

    import stgp

    table = pd.read_csv(Path(folder, "ny_ozone.csv"))
    settings = {"coords": ("lon", "lat"), "time": "date", "transform": "sqrt"}
    model = stgp.CovariateMixture(
        f"ozone ~ {WEATHER}", **settings, covariance=f"~ {WEATHER}", components=components
    )
    return model, table[table["holdout"] == 0], table[table["holdout"] == 1]


def describe(fit, seconds):
    return {"Sampler": fit.sampler, **describe_fit(fit, seconds)}


def cold_fit(output, components, folder=None):
    components = int(components)
    model, train = (ozone(folder, components) if folder else simulate(components))[:2]
    fit = model.fit(train, draws=150 if components == 5 else None)
    row = describe(fit, time.perf_counter() - STARTED) | {"Peak GB": f"{peak_gigabytes():.1f}"}
    fit.save(Path(output, f"{'ozone' if folder else 'paper'}-{components}.nc"))
    return row


def compare(output, stem, counts, test, *folder):
    """Print the paper's Table 1, and return the fits."""
    import stgp

    rows = {count: run_cold(__file__, "cold_fit", output, count, *folder) for count in counts}
    fits = {count: stgp.load(Path(output, f"{stem}-{count}.nc")) for count in counts}
    scores = stgp.evaluation.holdout_table(fits, test, draws=1000).drop(columns="converged")
    scores = scores.map("{:.4f}".format)
    print_table([{"Components": n, **scores.loc[n], **rows[n]} for n in counts])
    return fits


def covered(fit, truth):
    """Return whether each true effect lies in its interval."""
    import stgp

    effects = stgp.evaluation.covariate_effects(fit, distance=100, lag=2)
    return {
        (name, kind): row[f"{kind}_lower"] <= truth[f"{kind}_ratio[{name}]"] <= row[f"{kind}_upper"]
        for name, row in effects.iterrows()
        for kind in ("variance", "space_correlation", "time_correlation")
    }


def save(figures, output):
    for name, figure in figures.items():
        figure.savefig(Path(output, f"mixture-{name}.png"), dpi=90)


def paper(output):
    import stgp

    model, train, test, truth = simulate(5)
    fit = compare(output, "paper", (5, 1), test)[5]
    print(fit.summary().assign(truth=truth).to_string())
    inside = list(covered(fit, truth).values())
    print(f"{sum(inside)} of {len(inside)} true effects lie in their 95% intervals.")
    figures = {"curves": stgp.plots.correlation_curves(fit, "temp", max_distance=400, max_lag=6)}
    variogram = stgp.evaluation.split_variogram(model, train, "temp")
    save(figures | {"variogram": stgp.plots.split_variogram(variogram)}, output)


def new_york(folder, output):
    import pandas as pd

    import stgp

    model, train, test = ozone(folder, 2)
    fits = compare(output, "ozone", (1, 2, 3), test, folder)
    for count in (2, 3):
        print(
            stgp.evaluation.covariate_effects(fits[count], distance=100, lag=2).round(2).to_string()
        )
    # Each cell has 62 rows in order of time, but the file's own dates repeat within a cell.
    grid = (
        pd.read_csv(Path(folder, "ny_grid.csv")).groupby("cell").nth(31).assign(date="2006-08-01")
    )
    variogram = stgp.evaluation.split_variogram(model, train, "wind", bins=6)
    figures = {
        "ozone-map": stgp.plots.correlation_map(fits[2], grid, grid.index[45]),
        "ozone-curves": stgp.plots.correlation_curves(fits[2], "wind", max_distance=400, max_lag=4),
        "ozone-variogram": stgp.plots.split_variogram(variogram),
    }
    save(figures, output)


def cold_sampler(form):
    from stgp.engine import search

    neighbors, search._READINGS_PER_EFFECT = FORMS[form]
    model, train, _, truth = simulate(3, neighbors, **SMALL)
    warnings.simplefilter("ignore")  # These runs are too short for the default targets.
    fit = model.fit(train, sampler="hmc", draws=100)
    seconds, summary = time.perf_counter() - STARTED, fit.summary()
    row = {"Form": form, **describe(fit, seconds)}
    row["ESS per minute"] = f"{60 * summary['ess_bulk'].min() / seconds:.0f}"
    row["Effects covered"] = int(sum(covered(fit, truth).values()))
    return row | {"summary": summary[["mean", "sd"]].to_dict()}


def samplers():
    import pandas as pd

    rows = []
    for form in FORMS:
        rows.append(run_cold(__file__, "cold_sampler", form))
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    exact, *_ = summaries = [pd.DataFrame(row.pop("summary")) for row in rows]
    for row, summary in zip(rows, summaries, strict=True):
        shifts = (summary["mean"] - exact["mean"]).abs() / exact["sd"]
        row["Shift, sd: median and largest"] = f"{shifts.median():.2f}, {shifts.max():.2f}"
    print_table(rows)


def coverage(size="small", seeds="1-8"):
    """Normal intervals about the mode, under Vecchia alone, corrected, and for the exact model.

    Each climb starts from the truth, so that only the likelihoods differ.
    """
    import numpy as np
    from scipy.linalg import helmert

    import stgp
    from stgp.engine.correction import correct
    from stgp.engine.gaussian import program
    from stgp.inference.mode import locate_mode
    from stgp.inference.progress import Progress
    from stgp.inference.target import make_target

    design, (first, last), scores = SMALL if size == "small" else {}, seeds.split("-"), {}
    for seed in range(int(first), int(last) + 1):
        known = stgp.simulate.mixture_network(seed=seed, **design).attrs
        count, slopes = len(known["slopes"]), np.array(known["slopes"])
        model, train, _, truth = simulate(count, seed=seed, **design)
        true = {name: np.array(own) for name, own in known["components"].items()}
        true |= {name: np.array(truth[name]) for name in SCALARS}
        learned = {"learned": {"distance": 100.0, "lag": 2.0}, "corrected": True}
        form = model._form(
            model._encode(train, None), learned | {"guide": true | {"slopes": slopes}}
        )
        target = make_target(program, form.planned())[0]
        free = {name: np.log(value) for name, value in true.items()}
        free["_contrasts"] = np.sqrt(2) * helmert(count) @ slopes
        start = np.concatenate([np.ravel(free[name]) for name, _ in target.layout])
        # The effects are held, as by the sampler, where there are many readings for each.
        held = target.values(start, ["coefficients", "station_level"])
        climbed = target if size == "small" else target.given(held)
        modes = {"Vecchia alone": locate_mode(climbed, start)}
        modes["Corrected"] = correct(form, target, modes["Vecchia alone"], Progress(False))[1]
        if size == "small":
            exact = simulate(count, None, seed=seed, **design)[0]
            inputs = exact._form(exact._encode(train, None), learned).planned()
            modes["Exact"] = locate_mode(target.with_arguments(inputs), *modes["Corrected"])
        wanted = np.log(
            [truth[f"{kind}[{name}]"] for kind in RATIOS for name in known["covariates"]]
        )

        def effects(position, target=target):
            found = target.values(position, RATIOS)
            return np.log(np.concatenate([found[kind] for kind in RATIOS]))

        for name, (center, root) in modes.items():
            changes = [(effects(center + 1e-3 * axis) - effects(center)) / 1e-3 for axis in root.T]
            errors = (effects(center) - wanted) / np.linalg.norm(changes, axis=0)
            scores.setdefault(name, []).append(errors)
            print(seed, name, np.sum(np.abs(errors) < 1.96), file=sys.stderr, flush=True)
    rows = []
    for name, errors in scores.items():
        inside = (np.abs(errors) < 1.96).sum(axis=1)
        rows.append({"Likelihood": name, "Covered": f"{inside.sum()} of {np.size(errors)}"})
        rows[-1] |= {"Fewest in one set": inside.min()}
        rows[-1] |= {"Root mean square error, in sds": f"{np.sqrt(np.mean(np.square(errors))):.2f}"}
    print_table(rows)


if __name__ == "__main__":
    commands = {run.__name__: run for run in (paper, samplers, coverage, new_york)}
    if sys.argv[1:2] in (["cold_fit"], ["cold_sampler"]):
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    elif sys.argv[1:2] and sys.argv[1] in commands:
        commands[sys.argv[1]](*sys.argv[2:])
    else:
        sys.exit(__doc__)
