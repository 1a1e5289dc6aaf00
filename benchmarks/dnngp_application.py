"""Fit the latent DNNGP with adaptive neighbours at the size of Datta et al.'s application.

Usage: python benchmarks/dnngp_application.py
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from common import peak_gigabytes, print_table, run_cold

MAX_R_HAT, TARGET_ESS = 1.05, 100


def measure(path):
    started = time.perf_counter()
    import numpyro.distributions as dist
    import pandas as pd

    import stgp
    from stgp.inference import diagnostics
    from stgp.inference.gibbs import GibbsChains

    sampling, advance = [], GibbsChains.advance

    def timed(*arguments, **options):
        before, record = time.perf_counter(), advance(*arguments, **options)
        sampling.append(time.perf_counter() - before)
        return record

    GibbsChains.advance, diagnostics.MAX_R_HAT = timed, MAX_R_HAT
    table = pd.read_csv(path)
    fit = stgp.DNNGP(
        "sqrt_pm10 ~ sqrt_ctm",
        coords=("x_km", "y_km"),
        time="date",
        kernel=stgp.kernels.Gneiting(interaction=0.5),
        priors={
            "variance": dist.InverseGamma(2, 1),
            "nugget": dist.InverseGamma(2, 0.1),
            "time_decay": dist.Uniform(0.1, 5),
            "space_decay": dist.Uniform(0.01, 0.5),
        },
        latent=True,
        neighbor_sets="adaptive",
    ).fit(table[~table["holdout"]], target_ess=TARGET_ESS)
    seconds, test = time.perf_counter() - started, table[table["holdout"]]
    scores = fit.predict(test).score(test["sqrt_pm10"])
    iterations = fit.idata["posterior"]["nugget"].size
    totals = {
        "Fit, s": f"{seconds:,.0f}",
        "Sampling, s": f"{sum(sampling):,.0f}",
        "Iterations kept": iterations,
        "Seconds per iteration": f"{sum(sampling) / iterations:.2f}",
        "Peak GB": f"{peak_gigabytes():.1f}",
        "RMSPE": f"{scores['rmse']:.3f}",
        "Coverage": f"{scores['coverage']:.3f}",
    }
    return {"totals": totals, "summary": fit.summary().to_dict("index")}


def main():
    import stgp

    table = stgp.simulate.dnngp_network()
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "network.csv"), index=False)
        found = run_cold(__file__, Path(folder, "network.csv"))
    print_table([found["totals"]])
    print_table(
        [
            {
                "Parameter": name,
                "Truth": table.attrs["truth"][name],
                "Mean": f"{row['mean']:.4g}",
                "95% interval": f"{row['lower']:.4g} to {row['upper']:.4g}",
                "R-hat": f"{row['r_hat']:.3f}",
                "ESS": f"{row['ess_bulk']:.0f}",
            }
            for name, row in found["summary"].items()
        ]
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
