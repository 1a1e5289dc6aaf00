"""``stgp demo``: fit a simulated network, check it against the truth, and map one day."""

import time
from pathlib import Path

import pandas as pd

from stgp.data import example, grid
from stgp.models import DNNGP
from stgp.plots import maps

_LIMIT = 50  # The EU's daily limit for PM10, in ug/m3.
_SPACING = 20  # km


def run_demo(output: Path, seed: int) -> bool:
    """Run the demonstration, and return whether its fit converged."""
    started = time.perf_counter()
    table = example.example_network(seed=seed)
    train, test = table[~table["holdout"]], table[table["holdout"]]
    model = DNNGP("pm10 ~ altitude", coords=("lon", "lat"), time="date", transform="sqrt")
    fit = model.fit(train, seed=seed)

    if not fit.complete:
        raise KeyboardInterrupt

    summary = fit.summary().drop(columns=["sd", "ess_tail"])
    summary.insert(0, "truth", pd.Series(example.TRUTH))
    formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
    print("\nEstimates with 95% intervals, beside the values that were simulated from")
    print(summary.to_string(float_format="{:.3g}".format, formatters=formats, index_names=False))

    worst_day = train.groupby("date")["pm10"].mean().idxmax()
    print()
    scores = fit.predict(test, seed=seed).score(test["pm10"])
    print(f"\nScores on {scores.name} at {test['station'].nunique()} held-out stations, in ug/m3")
    print(scores.to_string(float_format="{:.2f}".format), end="\n\n")

    cells = grid(table, ("lon", "lat"), spacing=_SPACING, margin=_SPACING).assign(date=worst_day)
    cells["altitude"] = example.altitude(cells["lon"], cells["lat"])
    figure = maps(fit.predict(cells, seed=seed), threshold=_LIMIT, units="µg/m³", stations=train)
    figure.suptitle(f"Simulated PM10 on {worst_day:%Y-%m-%d}, the most polluted day")
    figure.savefig(output, dpi=110)
    print(f"Wrote the map to {output}. All that took {time.perf_counter() - started:.0f} s.")
    return fit.converged
