"""The rural/urban model on data simulated from Sahu, Gelfand and Holland (2006).

Usage: python benchmarks/rural_urban.py speed | scaling | coverage | search | analysis [FOLDER]

`analysis` compares three models, and writes the paper's figures to FOLDER.
"""

import json
import sys
import time
import warnings
from pathlib import Path

from common import peak_gigabytes, print_table, run_cold, seconds

STARTED = time.perf_counter()

FORMULA = "pm25 ~ weight * urban + C(date.dt.month)"
SHARED = {"coords": ("x_km", "y_km"), "time": "date", "transform": "sqrt"}
DECAYS = ("space_decay", "time_decay", "urban_space_decay", "urban_time_decay")
REPLICATES = 10


def simulate(**design):
    import stgp

    table = stgp.simulate.rural_urban_network(**design)
    return table[~table["holdout"]], table[table["holdout"]], table.attrs["truth"]


def build(truth=None, weight="weight", **settings):
    """Given the truth, fix the decays at it."""
    import stgp

    priors = truth and {name: truth[name] for name in DECAYS}
    return stgp.RuralUrban(FORMULA, **SHARED, weight=weight, priors=priors, **settings)


def annual_means(fit, dates):
    import stgp

    weeks = stgp.simulate.rural_urban_grid().merge(dates.drop_duplicates(), how="cross")
    return fit.predict(weeks, draws=500, kind="latent").aggregate(by="site")


def cold(decays, sampler, indicator):
    train, _, truth = simulate()
    model = build(truth if decays == "fixed" else None, indicator=indicator or None)
    fit = model.fit(train, sampler=sampler)
    elapsed, summary = time.perf_counter() - STARTED, fit.summary()
    row = {"Decays": decays, "Sampler": fit.sampler, "Indicator's model": bool(indicator)}
    row |= {"R-hat": f"{summary['r_hat'].max():.3f}", "ESS": f"{summary['ess_bulk'].min():.0f}"}
    row["Fit, s"] = f"{elapsed:.0f}"
    mapped = seconds(lambda: annual_means(fit, train["date"])) if indicator else None
    row["Annual map, s"] = f"{mapped:.0f}" if indicator else ""
    return row | {"Peak GB": f"{peak_gigabytes():.2f}"}


def speed():
    cases = [("fixed", "gibbs", ""), ("fixed", "auto", "")]
    cases += [("estimated", "auto", ""), ("estimated", "auto", "urban")]
    print_table([run_cold(__file__, "--cold", *case) for case in cases])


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

        from stgp.inference.target import make_target
        from stgp.models.rural_urban.program import program

        model = build()
        target, start = make_target(program, model._train(model._encode(train, None)).inputs())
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
    import pandas as pd

    inside, scores = [], []
    for seed in range(1, REPLICATES + 1):
        train, test, truth = simulate(seed=seed)
        fit = build().fit(train, seed=seed, progress=False)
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


def search():
    train, test, _ = simulate()
    space, weekly = [0.01, 0.02, 0.03, 0.05, 0.1], [1.5 / 7, 1 / 7, 0.75 / 7]
    grid = dict(zip(DECAYS, [space, weekly] * 2, strict=True))
    found = build().search_decays(train, test, grid)
    print(found.iloc[[0, 1, 2, -1]].to_string(), f"\n{time.perf_counter() - STARTED:.0f} s")


def analysis(folder="."):
    from matplotlib import pyplot

    import stgp

    (train, test, _), rows = simulate(), []
    models = {
        "Regression": stgp.Regression(FORMULA, **SHARED),
        "One field": build(weight=None),
        "Two fields": build(indicator="urban"),
    }
    for name, model in models.items():
        fit = model.fit(train)
        prediction, loss = fit.predict(test), fit.criteria()
        scores = prediction.score(test["pm25"])
        row = {"Model": name, **{key.upper(): f"{loss[key]:,.0f}" for key in "gpd"}}
        rows.append(row | {key: f"{scores[key]:.3f}" for key in ("rmse", "crps", "coverage")})
    print_table(rows)
    print(fit.summary().to_string())
    residuals, grid = fit.residuals(), stgp.simulate.rural_urban_grid()
    annual = annual_means(fit, train["date"]).summary()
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
    commands = {run.__name__: run for run in (speed, scaling, coverage, search, analysis)}
    if sys.argv[1:2] == ["--cold"]:
        print(json.dumps(cold(*sys.argv[2:])))
    elif sys.argv[1:2] and sys.argv[1] in commands:
        commands[sys.argv[1]](*sys.argv[2:])
    else:
        sys.exit(__doc__)
