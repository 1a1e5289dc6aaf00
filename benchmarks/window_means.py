"""Compare predictive spreads with exact kriging: python benchmarks/window_means.py

Twenty stations in a 600 km square report for 150 days. The parameters are fixed, so the exact
answer is Gaussian. The targets are one day, and the mean of 120 days, at five unmonitored places.
A shift of some seconds takes them off the calendar, so that conditioning sets draw them.
"""

import numpy as np
import pandas as pd
from common import print_table

import stgp
from stgp.kernels import Exponential, Gneiting, StationEffect
from stgp.solvers import covariance_matrix

NUGGET, HOMES, WINDOW = 0.07, 5, 120
LEVELS = Exponential(0.2, 0.004, name="static") + StationEffect(0.1)
KERNELS = {
    "Default form, near the fit to de_pm10_2005.csv": Gneiting(1.3, 0.0019, 1.4, 0.38) + LEVELS,
    "Default form, near the fit to de_pm10.csv.gz": Gneiting(2.0, 0.0018, 3.2, 0.15) + LEVELS,
    "Gneiting alone, interaction 0.75": Gneiting(1.0, 0.004, 1.0, 0.75),
    "Gneiting alone, interaction 0.15": Gneiting(1.0, 0.002, 1.0, 0.15),
}


def calendar(places, days):
    return pd.DataFrame(places, columns=["x", "y"]).merge(pd.Series(days, name="day"), how="cross")


def spreads(covariance):
    """Return the root mean variances of single days, and of each place's window mean."""
    blocks = covariance.reshape(HOMES, WINDOW, HOMES, WINDOW).mean(axis=(1, 3))
    return np.sqrt([np.diag(covariance).mean(), np.diag(blocks).mean()])


def main():
    rng = np.random.default_rng(0)
    train = calendar(600 * rng.random((20, 2)), np.arange(150))
    new = calendar(600 * rng.random((HOMES, 2)), 15 + np.arange(WINDOW))
    both, n, rows = pd.concat([train, new]), len(train), []
    for name, kernel in KERNELS.items():
        joint = np.asarray(covariance_matrix(kernel, both[["x", "y"]].values, both["day"].values))
        readings = joint[:n, :n] + NUGGET * np.eye(n)
        exact = joint[n:, n:] - joint[n:, :n] @ np.linalg.solve(readings, joint[:n, n:])
        train["value"] = np.linalg.cholesky(readings) @ rng.normal(size=n)
        priors = {"Intercept": 0, "nugget": NUGGET}
        model = stgp.DNNGP("value ~ 1", coords=("x", "y"), time="day", kernel=kernel, priors=priors)
        fit = model.fit(train)
        rows.append({"Kernel": name})
        for calendar_kind, shift in (("regular", 0), ("irregular", np.pi * 1e-5)):
            draws = fit.predict(new.assign(day=new["day"] + shift), draws=1000, kind="latent").draws
            day, window = spreads(np.cov(draws.to_numpy().T)) / spreads(exact)
            rows[-1] |= {
                f"Day, {calendar_kind}": f"{day:.2f}",
                f"Window, {calendar_kind}": f"{window:.2f}",
            }
    print_table(rows)


if __name__ == "__main__":
    main()
