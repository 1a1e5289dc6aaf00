"""Time each paper's model at its paper's size: python benchmarks/papers.py FOLDER [CASE ...]

Every fit has a new process and an empty cache, and its time includes the imports. With --beside, an
earlier commit takes its turn after each fit.
"""

import argparse
import json
import signal
import tempfile
import time
from pathlib import Path

from common import checked_out, describe_fit, peak_gigabytes, print_table, run_cold

STARTED = time.perf_counter()


def default_germany(folder, **own):
    import pandas as pd

    import stgp

    table = pd.read_csv(folder / "de_pm10_2005.csv")
    places = {"coords": ("x_m", "y_m"), "time": "date", "transform": "sqrt"}
    return stgp.DNNGP("pm10 ~ 1", **places, **own), table[table["holdout"] == 0], {}


def latent_germany(folder):
    own = {"latent": True, "neighbor_sets": "adaptive", "neighbors": 16}
    return *default_germany(folder, **own)[:2], {"target_ess": 100}


def latent_simulation(_):
    import dnngp_simulation

    import stgp

    table = stgp.simulate.dnngp_cube(1)
    return dnngp_simulation.build("Adaptive DNNGP", 1)[0], table[~table["holdout"]], {}


def rural_urban(_):
    import rural_urban

    return rural_urban.build(indicator="urban"), rural_urban.simulate()[0], {}


def multi_source(_):
    import multi_source

    return *multi_source.simulate(linearize=False), {}


def cube(_):
    import stgp

    table = stgp.simulate.cube_swaths(points=53_000, days=84)
    places = {"coords": ("x_km", "y_km"), "time": "date", "transform": "log"}
    return stgp.MarkovCube("pm25 ~ humidity", **places), table[~table["holdout"]], {}


def mixture(_):
    import mixture

    return *mixture.simulate(5)[:2], {}


_GERMAN = default_germany, latent_germany
CASES = {
    case.__name__: case
    for case in (*_GERMAN, latent_simulation, rural_urban, multi_source, cube, mixture)
}


def measure(folder, case, seed, limit):
    """At the limit, Ctrl-C ends the fit with the draws that it has."""
    model, table, options = CASES[case](folder)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.setitimer(signal.ITIMER_REAL, max(1.0, limit - (time.perf_counter() - STARTED)))
    try:
        fit = model.fit(table, **options, seed=seed, progress=False)
    except KeyboardInterrupt:
        return {"Fit, s": f"No draws after {limit:.0f}"}
    signal.setitimer(signal.ITIMER_REAL, 0)
    row = describe_fit(fit, time.perf_counter() - STARTED)
    return row | {"Converged": fit.converged, "Peak GB": f"{peak_gigabytes():.1f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds de_pm10_2005.csv")
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--beside", metavar="COMMIT")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--limit", type=float, default=1800, help="seconds for each fit")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        (case,), (seed,) = options.cases, options.seeds
        return print(json.dumps(measure(options.folder, case, seed, options.limit)))

    def row(case, seed, env):
        arguments = options.folder, case, "--child", "--seeds", seed, "--limit", options.limit
        return run_cold(__file__, *arguments, env=env)

    with tempfile.TemporaryDirectory() as output:
        sources = {"Now": None}
        if options.beside:
            sources[options.beside] = checked_out(options.beside, output)
        print_table(
            [
                {"Case": case, "Seed": seed, "Source": name} | row(case, seed, env)
                for case in options.cases
                for seed in options.seeds
                for name, env in sources.items()
            ]
        )


if __name__ == "__main__":
    main()
