"""The design of Reich et al. (2011), in a made-up region of the same size."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import softmax

_COVARIATES = ("temp", "wind", "cloud", "elevation", "urban", "rural", "year", "east", "north")
# Half the entries of their Table 2, which are for two standard deviations.
_MEAN = (0.167, -0.014, -0.077, 0.058, 0.004, 0.023, 0.002, 0.048, 0.093)
_INTERCEPT, _TREND_VARIANCE, _TREND_DECAY, _NUGGET = 7.2, 0.09, 0.02, 0.04
# The paper lists no components, so these are ours: variance, range in km, correlation over a day.
_FIELDS = np.array(
    [[0.9, 600, 0.55], [0.3, 30, 0.2], [0.35, 150, 0.9], [1.3, 120, 0.3], [0.4, 900, 0.1]]
)
_SLOPE_SD = 0.6
_SIZE = np.array([620.0, 420.0])


def mixture_network(
    *,
    sites: int = 89,
    summers: int = 9,
    days: int = 92,
    components: int = 5,
    missing: float = 0.087,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate summer ozone from the model of Reich et al. (2011), for `stgp.CovariateMixture`.

    The simulation is exact. The covariates' effects on the mean are the main effects in their Table
    2. The region, the covariates, the components and their weights are made up.

    Parameters
    ----------
    sites : int, default 89
        The number of stations, from 3 to 2,000.
    summers : int, default 9
        The number of summers, from that of 1997 on.
    days : int, default 92
        The number of days in each summer, from 1 June. It can be 1 to 365.
    components : int, default 5
        The number of fields in the mixture, from 1 to 5.
    missing : float, default 0.087
        The expected share of missing readings, from 0 to under 1.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row for each station and day. The columns are `site`, `x_km`, `y_km`, `date`, the
        covariates, the response `ozone`, and `holdout`, which marks a random 5% of the rows. The
        covariates are `temp`, `wind`, `cloud`, `elevation`, `urban`, `rural`, `year`, `east` and
        `north`, standardised on the rows to fit. One that would be constant is left out.

        `attrs` holds the names of the `"covariates"`, the parameters of the `"components"`, and the
        `"slopes"` of their weights. `attrs["truth"]` holds the parameters for `transform="sqrt"`,
        named as by `Fit.summary`, with the covariances and their ratios at 100 km and 2 days.

    Raises
    ------
    ValueError
        If an argument is outside those limits.
    """
    sizes = 3 <= sites <= 2000 and summers >= 1 and 1 <= days <= 365 and 0 <= missing < 1
    if not (sizes and 1 <= components <= len(_FIELDS)):
        raise ValueError(
            "There must be 3 to 2,000 sites, a summer of 1 to 365 days and 1 to 5 components, and "
            "missing lie in [0, 1)."
        )
    rng = np.random.default_rng(seed)
    places = (rng.random((sites, 2)) * _SIZE).round(2)
    starts = [f"{1997 + year}-06-01" for year in range(summers)]
    dates = pd.DatetimeIndex(np.concatenate([pd.date_range(s, periods=days) for s in starts]))
    distance, gaps = cdist(places, places), np.diff(dates) / np.timedelta64(1, "D")

    def field(reach: float, persistence: float) -> np.ndarray:
        root = np.linalg.cholesky(np.exp(-distance / reach) + 1e-10 * np.eye(sites))
        values = rng.normal(size=(len(dates), sites)) @ root.T
        for day, kept in enumerate(persistence**gaps, start=1):
            values[day] = kept * values[day - 1] + np.sqrt(1 - kept**2) * values[day]
        return values.ravel()

    day, site = np.divmod(np.arange(sites * len(dates)), sites)
    table = pd.DataFrame({"site": site + 1, "x_km": places[site, 0], "y_km": places[site, 1]})
    absent, holdout = rng.random(len(day)) < missing, rng.random(len(day)) < 0.05
    kind, weather = np.arange(sites)[site] % 3, [field(800, 0.7), field(400, 0.3), field(300, 0.4)]
    raw = [*weather, field(100, 1.0), kind == 0, kind == 1, dates.year[day], *places[site].T]
    x = pd.DataFrame(dict(zip(_COVARIATES, raw, strict=True))).astype(float)
    varies, fitted = (x.nunique() > 1).to_numpy(), x[~absent & ~holdout]
    x = ((x - fitted.mean()) / fitted.std(ddof=0)).loc[:, varies]

    variance, reach, persistence = _FIELDS[:components].T
    slopes = np.random.default_rng(1).normal(0, _SLOPE_SD, (len(_FIELDS), 1 + len(_COVARIATES)))
    slopes = slopes[:components, np.append(True, varies)]
    weights = np.sqrt(softmax(slopes[:, 0] + x.to_numpy() @ slopes[:, 1:].T, axis=1))
    fields = np.sqrt(variance) * np.column_stack(list(map(field, reach, persistence)))
    root = _INTERCEPT + x.to_numpy() @ np.array(_MEAN)[varies] + (weights * fields).sum(axis=1)
    root += np.sqrt(_TREND_VARIANCE) * field(1 / _TREND_DECAY, 1.0)
    root += rng.normal(0, np.sqrt(_NUGGET), len(root))
    ozone = np.where(absent, np.nan, np.maximum(root, 0) ** 2)
    table = table.assign(date=dates[day], **x, ozone=ozone, holdout=holdout)

    truth = {"Intercept": _INTERCEPT, **dict(zip(x, np.array(_MEAN)[varies], strict=True))}
    truth |= {"static_variance": _TREND_VARIANCE, "static_space_decay": _TREND_DECAY}
    lagged = variance * np.array([np.ones(components), np.exp(-100 / reach), persistence**2])
    base = lagged @ softmax(slopes[:, 0])
    labels = ("covariance[0, 0]", "covariance[100, 0]", "covariance[0, 2]")
    truth |= {"nugget": _NUGGET, **dict(zip(labels, base, strict=True))}
    for name, slope in zip(x, slopes.T[1:], strict=True):
        total, space, time = lagged @ softmax(slopes[:, 0] + 2 * slope) / base
        truth[f"variance_ratio[{name}]"] = total
        truth[f"space_correlation_ratio[{name}]"] = space / total
        truth[f"time_correlation_ratio[{name}]"] = time / total
    listed = {"variance": variance, "space_decay": 1 / reach, "time_decay": -np.log(persistence)}
    table.attrs = {
        "covariates": list(x),
        "components": {name: values.tolist() for name, values in listed.items()},
        "slopes": slopes.tolist(),
        "truth": {name: float(value) for name, value in truth.items()},
    }
    return table
