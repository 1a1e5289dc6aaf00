"""The rural/urban model on data simulated from Sahu, Gelfand and Holland (2006).

Usage: python benchmarks/rural_urban.py speed FOLDER | analysis FOLDER | coverage | scaling

`speed` leaves a fit and a map in FOLDER. From those, `analysis` compares three models, and writes
the paper's figures there.
"""

import json
import sys
import time
import warnings
from pathlib import Path

from common import peak_gigabytes, print_table, run_cold, seconds
from threadpoolctl import threadpool_limits

STARTED = time.perf_counter()

FORMULA = "pm25 ~ weight * urban + C(date.dt.month)"
SHARED = {"coords": ("x_km", "y_km"), "time": "date", "transform": "sqrt"}
DECAYS = ("space_decay", "time_decay", "urban_space_decay", "urban_time_decay")
REPLICATES = 6


def simulate(**design):
    import stgp

    table = stgp.simulate.rural_urban_network(**design)
    return table[~table["holdout"]], table[table["holdout"]], table.attrs["truth"]


def build(truth=None, weight="weight", **settings):
    """Given the truth, fix the decays at it."""
    import stgp

    priors = truth and {name: truth[name] for name in DECAYS}
    return stgp.RuralUrban(FORMULA, **SHARED, weight=weight, priors=priors, **settings)


def cold_fit(decays, sampler, folder):
    train, _, truth = simulate()
    model = build(truth) if decays == "fixed" else build(indicator="urban")
    fit = model.fit(train, sampler=sampler)
    elapsed, summary = time.perf_counter() - STARTED, fit.summary()
    fit.save(Path(folder, f"{decays}.nc"))
    row = {"Decays": decays, "Sampler": fit.sampler, "R-hat": f"{summary['r_hat'].max():.3f}"}
    row |= {"ESS": f"{summary['ess_bulk'].min():.0f}", "Fit, s": f"{elapsed:.0f}"}
    return row | {"Peak GB": f"{peak_gigabytes():.2f}"}


def cold_map(folder):
    import stgp

    fit, dates = stgp.load(Path(folder, "estimated.nc")), simulate()[0]["date"].drop_duplicates()
    weeks = stgp.simulate.rural_urban_grid().merge(dates, how="cross")
    started = time.perf_counter()
    annual = fit.predict(weeks, draws=500).aggregate(by="site").summary()
    elapsed = time.perf_counter() - started
    annual.to_csv(Path(folder, "annual.csv"))
    return {"Annual map, s": f"{elapsed:.0f}", "Peak GB": f"{peak_gigabytes():.2f}"}


def speed(folder):
    cases = [("fixed", "gibbs"), ("fixed", "auto"), ("estimated", "auto")]
    print_table([run_cold(__file__, "cold_fit", *case, folder) for case in cases])
    print_table([run_cold(__file__, "cold_map", folder)])


def scaling():
    """Time each step once it is compiled, as the difference between a long run and a short one."""
    warnings.simplefilter("ignore")  # These runs are too short to converge.
    rows = []
    for weeks, scale in ((52, 10), (520, 1)):
        train, test, truth = simulate(weeks=weeks)
        row = {"Weeks": weeks}

        def each(run, count):
            run(1)
            return 1000 * (seconds(lambda: run(1 + count)) - seconds(lambda: run(1))) / count

        from stgp.engine.gaussian import program
        from stgp.inference.target import make_target

        model = build()
        target, start = make_target(program, model._form(model._encode(train, None)).planned())
        with threadpool_limits(1, "blas"):  # As in a fit.
            row["Likelihood, ms"] = each(
                lambda n, t=target, s=start: [t.values(s) for _ in range(n)], 10 * scale
            )
        fits = []

        def gibbs(draws, train=train, truth=truth, fits=fits):
            fits.append(build(truth).fit(train, sampler="gibbs", draws=draws, progress=False))

        row["Gibbs sweep, ms"] = each(gibbs, 100 * scale) / 4
        row["Predictive draw, ms"] = each(
            lambda n, fit=fits[0], test=test: fit.predict(test, draws=n, progress=False), 10 * scale
        )
        rows.append({name: f"{value:,.{name != 'Weeks':d}f}" for name, value in row.items()})
    print_table(rows)


def coverage():
    """Repeat the simulation, and fit with the decays fixed at the truth."""
    import pandas as pd

    inside, scores = [], []
    for seed in range(1, REPLICATES + 1):
        train, test, truth = simulate(seed=seed)
        fit = build(truth).fit(train, sampler="gibbs", seed=seed, progress=False)
        summary = fit.summary().assign(truth=pd.Series(truth))
        summary["inside"] = summary["truth"].between(summary["lower"], summary["upper"])
        inside.append(summary)
        scores.append(fit.predict(test, draws=200, progress=False).score(test["pm25"])["coverage"])
        print(seed, fit.converged, f"{scores[-1]:.3f}", summary["inside"].mean(), flush=True)
    found = pd.concat(inside).groupby("parameter", sort=False)
    columns = {"Truth": found["truth"].first(), "Mean of the means": found["mean"].mean()}
    columns |= {"Mean sd": found["sd"].mean(), "Intervals that cover": found["inside"].sum()}
    print_table(pd.DataFrame(columns).map("{:.3g}".format).reset_index().to_dict("records"))
    print(f"Coverage at held-out sites: {pd.Series(scores).agg(['mean', 'sem', 'min', 'max'])}")


def analysis(folder):
    import pandas as pd
    from matplotlib import pyplot

    import stgp

    (train, test, truth), rows = simulate(), []
    fits = {
        "Regression": stgp.Regression(FORMULA, **SHARED).fit(train),
        "One field": build(weight=None).fit(train),
        "Two fields": stgp.load(Path(folder, "estimated.nc")),
    }
    for name, fit in fits.items():
        prediction, loss = fit.predict(test, draws=200), fit.criteria(draws=100)
        scores = prediction.score(test["pm25"])
        row = {"Model": name, **{key.upper(): f"{loss[key]:,.0f}" for key in "gpd"}}
        rows.append(row | {key: f"{scores[key]:.3f}" for key in ("rmse", "crps", "coverage")})
    print_table(rows)
    print(fit.summary().assign(truth=pd.Series(truth)).to_string())
    residuals, grid = fit.residuals(draws=100), stgp.simulate.rural_urban_grid()
    annual = pd.read_csv(Path(folder, "annual.csv"))
    maps, axes = pyplot.subplots(2, figsize=(8, 8), layout="constrained")
    for axis, name in zip(axes, ("mean", "sd"), strict=True):
        cells = axis.scatter(grid["x_km"], grid["y_km"], 32, annual[name], marker="s", lw=0)
        axis.plot(train["x_km"], train["y_km"], "w.", markersize=2)
        axis.set(aspect="equal", xlabel="km", ylabel="km")
        maps.colorbar(cells, label=f"Annual PM2.5: posterior {name} (µg/m³)")
    figures = {
        "residuals": stgp.plots.residuals(residuals, ["fitted", "date", "weight"]),
        "residual-series": stgp.plots.residual_series(residuals, by=SHARED["coords"], time="date"),
        "validation": stgp.plots.station_series(prediction, by="site", time="date"),
        "annual": maps,
    }
    for name, figure in figures.items():
        figure.savefig(Path(folder, f"rural-urban-{name}.png"), dpi=90)


if __name__ == "__main__":
    commands = {run.__name__: run for run in (speed, scaling, coverage, analysis)}
    if sys.argv[1:2] in (["cold_fit"], ["cold_map"]):
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    elif sys.argv[1:2] and sys.argv[1] in commands:
        commands[sys.argv[1]](*sys.argv[2:])
    else:
        sys.exit(__doc__)
