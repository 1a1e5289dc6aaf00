"""Each paper's model beside its program in a plain `Variant`, from a cold process.

Usage: python benchmarks/variants.py FOLDER

FOLDER holds ny_ozone.csv. Both get the same number of draws, and so do the same work.
"""

import functools
import json
import sys
import time
import warnings
from pathlib import Path

from common import print_table, run_cold

STARTED = time.perf_counter()

WEATHER = "max_temp + wind + humidity"
PAPERS = ("DNNGP", "RuralUrban", "CovariateMixture", "MultiSource")


def design(folder, paper):
    """Return the table, the arguments that the two share, the model's own, and the draws."""
    import pandas as pd

    import stgp

    if paper == "MultiSource":
        table = stgp.simulate.multi_source_network(days=1000)
        shared = {"formula": table.attrs["formula"], "coords": ("x_km", "y_km"), "transform": "log"}
        return table, shared, {}, 300
    table = pd.read_csv(Path(folder, "ny_ozone.csv"))
    warmth = table.groupby("station")["max_temp"].transform("mean")
    table["weight"] = (warmth - warmth.min()) / (warmth.max() - warmth.min())
    shared = {"formula": f"ozone ~ {WEATHER}", "coords": ("lon", "lat"), "transform": "sqrt"}
    own = {"RuralUrban": {"weight": "weight"}, "CovariateMixture": {"covariance": f"~ {WEATHER}"}}
    return table, shared, own.get(paper, {}), 60 if paper == "CovariateMixture" else 300


def variant_arguments(paper):
    from stgp.models import dnngp, mixture, multi_source, rural_urban

    weights = {"covariates": f"~ {WEATHER}", "solver": "vecchia", "neighbors": 15}
    sources = {"columns": ["source", "site"], "reading": "reading"}
    return {
        "DNNGP": {"program": dnngp.program.program},
        "RuralUrban": {"program": rural_urban.program.program, "columns": ["weight"]},
        "CovariateMixture": {"program": mixture.program, **weights},
        "MultiSource": {"program": multi_source.program.program, **sources},
    }[paper]


def cold_fit(folder, paper, kind):
    import stgp

    warnings.simplefilter("ignore", stgp.ConvergenceWarning)
    table, shared, own, draws = design(folder, paper)
    build = functools.partial(getattr(stgp, kind), **shared, time="date")
    model = build(**variant_arguments(paper) if kind == "Variant" else own)
    fit = model.fit(table[table["holdout"] == 0], draws=draws, progress=False)
    fitted = time.perf_counter()
    fit.predict(table[table["holdout"] == 1], progress=False)
    seconds = {"fit": fitted - STARTED, "predict": time.perf_counter() - fitted}
    return seconds | {"summary": fit.summary()[["mean", "sd", "ess_bulk"]].to_dict()}


def compare(folder):
    import pandas as pd

    rows = []
    for paper in PAPERS:
        own, other = (run_cold(__file__, "cold_fit", folder, paper, k) for k in (paper, "Variant"))
        first, second = (pd.DataFrame(found["summary"]) for found in (own, other))
        shifts = (first["mean"] - second["mean"]).abs() / first["sd"]
        rows.append({"Model": paper, "Fit, s": f"{own['fit']:.0f}"})
        rows[-1] |= {"As a variant, s": f"{other['fit']:.0f}"}
        rows[-1] |= {"Ratio": f"{other['fit'] / own['fit']:.2f}"}
        rows[-1] |= {"Largest shift of a mean, sd": f"{shifts.max(skipna=False):.2f}"}
        errors = (1 / first["ess_bulk"] + 1 / second["ess_bulk"]) ** 0.5
        rows[-1] |= {"In Monte Carlo errors": f"{(shifts / errors).max(skipna=False):.1f}"}
        print(rows[-1], f"Predicting: {own['predict']:.1f} s", file=sys.stderr, flush=True)
    print_table(rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["cold_fit"]:
        print(json.dumps(cold_fit(*sys.argv[2:])))
    elif len(sys.argv) == 2:
        compare(sys.argv[1])
    else:
        sys.exit(__doc__)
