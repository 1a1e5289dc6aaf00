"""The multi-source model, on the design of Bliznyuk et al. (2014) and on German PM10.

Usage: python benchmarks/multi_source.py COMMAND

The commands are: paper OUTPUT | scaling | candidates | suburbs | germany FOLDER

`paper` leaves its two fits and a map in the folder OUTPUT.
"""

import json
import sys
import time
from pathlib import Path

from common import describe_fit, peak_gigabytes, print_table, run_cold, seconds
from threadpoolctl import threadpool_limits

STARTED = time.perf_counter()

FORMS = {"Linearised": True, "Exact": False}
DAILY_STATIONS = 12


def simulate(days=2700, design=None, **settings):
    import stgp

    table = stgp.simulate.multi_source_network(days=days, **design or {})
    places = {"coords": ("x_km", "y_km"), "time": "date"}
    return stgp.MultiSource(table.attrs["formula"], **places, **settings), table


def cold_fit(output, form):
    model, table = simulate(linearize=FORMS[form])
    fit = model.fit(table)
    row = {"Form": form, "Sampler": fit.sampler, **describe_fit(fit, time.perf_counter() - STARTED)}
    fit.save(Path(output, f"{form}.nc"))
    return row | {"Peak GB": f"{peak_gigabytes():.1f}"}


def paper(output):
    print_table([run_cold(__file__, "cold_fit", output, form) for form in FORMS])
    compare(output)


def compare(output):
    import numpy as np
    import pandas as pd
    from matplotlib.figure import Figure

    import stgp

    table = simulate()[1]
    truth, day = pd.Series(table.attrs["truth"]), table[table["reading"].notna()].iloc[0]
    x, y = np.meshgrid(*[np.linspace(-40, 40, 21)] * 2)
    grid = pd.DataFrame([day] * x.size).infer_objects().assign(x_km=x.ravel(), y_km=y.ravel())
    figure, means = Figure(figsize=(9, 3.8), layout="constrained"), []
    for axis, form in zip(figure.subplots(1, 2), FORMS, strict=True):
        fit = stgp.load(Path(output, f"{form}.nc"))
        summary = fit.summary().assign(truth=truth)
        inside = summary["truth"].between(summary["lower"], summary["upper"])[truth.index]
        print(summary.to_string(), f"\n{inside.sum()} of {len(inside)} are covered.")
        print(stgp.evaluation.linearization_error(fit).to_string())
        # The covariates are the same in all rows, so only the fitted fields can make them agree.
        means.append(np.log(fit.predict(grid, draws=1000, kind="latent").draws).mean("draw"))
        mesh = axis.pcolormesh(x, y, means[-1].to_numpy().reshape(x.shape))
        figure.colorbar(mesh, label="Posterior mean log concentration")
        axis.set(title=form, xlabel="km", aspect=1)
    print(f"The two maps' correlation is {np.corrcoef(means)[0, 1]:.5f}.")
    figure.savefig(Path(output, "multi-source.png"), dpi=90)


def scaling():
    import equinox as eqx
    import numpy as np
    import pandas as pd

    from stgp.engine.gaussian import program
    from stgp.inference.target import make_target

    rows, density = [], eqx.filter_jit(lambda target, position: target.log_density(position))
    model, table = simulate()
    shifted = [
        table.assign(
            date=table["date"] + pd.Timedelta(days=2700 * n), reading=table["reading"] + n / 10
        )
        for n in range(10)
    ]
    records = {"The paper's": table, "It, ten times over": pd.concat(shifted)}
    for record, table in (records | {"Ten new campaigns": simulate(27_000)[1]}).items():
        inputs = model._form(model._encode(table, None)).planned()
        arguments = make_target(program, inputs)
        with threadpool_limits(1, "blas"):
            times = [seconds(lambda arguments=arguments: density(*arguments)) for _ in range(8)]
        row = {"Record": record, "Readings": len(inputs.y)}
        row["Block width"] = inputs.plan.width
        rows.append(row | {"One value, ms": f"{1000 * np.median(times[1:]):.0f}"})
    print_table(rows)


def candidates():
    model, table = simulate()
    scores = model.compare_candidates(table, "fold").map("{:.3f}".format)
    print_table(scores.reset_index().to_dict("records"))
    print(f"That took {time.perf_counter() - STARTED:.0f} s.")


def suburbs():
    """The gain from multi-day readings, with and without held-out sites beyond the city."""
    from stgp.models.multi_source import candidates

    rows = []
    for share, seed in [(0.25, 1), (0.25, 2), (0.25, 3), (0.0, 1), (0.0, 2)]:
        model, table = simulate(design={"suburban": share, "seed": seed})
        encoder = model._encode(table, None)
        fold = candidates.read_folds(table, encoder, model._columns, "fold")
        form = model._form(encoder)
        errors = candidates.score_folds(form, fold, seed)["mspe"].groupby("multi_day").mean()
        rows.append({"Suburban share": share, "Seed": seed})
        rows[-1] |= {
            "Daily readings": f"{errors[False]:.3f}",
            "With multi-day": f"{errors[True]:.3f}",
        }
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows)


def germany(folder):
    """Keep some training stations daily, and average the others over runs of 3 to 14 days."""
    import numpy as np
    import pandas as pd

    import stgp

    table, rng = (
        pd.read_csv(Path(folder, "de_pm10_2005.csv"), parse_dates=["date"]),
        np.random.default_rng(0),
    )
    test = table[table["holdout"] == 1]
    train = table[(table["holdout"] == 0) & (table["pm10"] > 0)]
    site = train.groupby(["x_m", "y_m"]).ngroup().to_numpy()
    daily = np.isin(site, rng.choice(site.max() + 1, DAILY_STATIONS, replace=False))
    ends = np.cumsum(rng.integers(3, 15, (site.max() + 1, 125)), axis=1)
    run = (train["date"].dt.day_of_year.to_numpy()[:, None] > ends[site]).sum(axis=1)
    train = train.assign(source=np.where(daily, "outdoor", "aggregate"), reading=1000 * site + run)
    outdoors = {"aggregate_intercept": 0, "aggregate_slope": 1}
    train["pm10"] = train["pm10"].where(daily, train.groupby("reading")["pm10"].transform("mean"))
    rows = []
    cases = {"Dropped": (train[daily], None, True), "Linearised": (train, outdoors, True)}
    for name, (rows_used, priors, form) in (cases | {"Naive": (train, outdoors, "naive")}).items():
        started, places = time.perf_counter(), {"coords": ("x_m", "y_m"), "time": "date"}
        model = stgp.MultiSource("pm10 ~ 1", **places, priors=priors, linearize=form)
        fit = model.fit(rows_used, sampler="mode")
        row = {"Multi-day means": name, "Fit, s": f"{time.perf_counter() - started:.0f}"}
        found = fit.predict(test, draws=300).score(test["pm10"])[["rmse", "crps", "coverage"]]
        rows.append(row | found.map("{:.3f}".format).to_dict())
        print(fit.summary()["mean"].to_string(), rows[-1], flush=True)
    print_table(rows)


if __name__ == "__main__":
    commands = {
        run.__name__: run for run in (paper, compare, scaling, candidates, suburbs, germany)
    }
    if sys.argv[1:2] == ["cold_fit"]:
        print(json.dumps(cold_fit(*sys.argv[2:])))
    elif sys.argv[1:2] and sys.argv[1] in commands:
        commands[sys.argv[1]](*sys.argv[2:])
    else:
        sys.exit(__doc__)
