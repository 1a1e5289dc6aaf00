"""The design of Sahu, Gelfand and Holland (2006), in a made-up region of the same size."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from stgp.data import scale_density

_MONTHS = (0, -0.645, -0.718, -1.163, -0.786, 0.016, -0.772, -0.684, -1.134, -1.057, -0.962, -1.023)
# Their Table 2 and section 5.1, in km and days. The indicator's values are not theirs.
_TRUTH = {
    "Intercept": 4.218,
    "weight": 0.374,
    "urban": 0.758,
    "weight:urban": -0.910,
    **{f"C(date.dt.month)[T.{month + 1}]": _MONTHS[month] for month in range(1, 12)},
    "variance": 0.395,
    "space_decay": 0.02,
    "time_decay": 1 / 7,
    "urban_variance": 0.062,
    "urban_space_decay": 0.05,
    "urban_time_decay": 1 / 7,
    "nugget": 0.066,
    "indicator_intercept": -0.3,
    "indicator_slope": 6.0,
    "indicator_space_decay": 0.03,
}
_SIZE, _CELLS = np.array([880.0, 480.0]), 3210
_MAX_DENSITY = 24_059.15
# Each city's place and radius in km, and its peak's share of the largest density.
_CITIES = np.array(
    [
        [250, 400, 30, 0.99],
        [740, 380, 20, 0.55],
        [380, 220, 18, 0.40],
        [640, 240, 18, 0.40],
        [520, 130, 18, 0.45],
        [90, 100, 16, 0.35],
        [590, 400, 12, 0.30],
        [120, 310, 10, 0.20],
        [450, 340, 10, 0.20],
        [290, 50, 10, 0.20],
        [790, 270, 10, 0.20],
    ]
)


def rural_urban_network(
    *, sites: int = 114, holdout: int = 10, weeks: int = 52, missing: float = 0.046, seed: int = 0
) -> pd.DataFrame:
    """Simulate weekly PM2.5 from the fit of Sahu, Gelfand and Holland (2006).

    The table suits `stgp.RuralUrban`, and the simulation is exact. The parameters are those of
    their Table 2 and section 5.1. The region, its cities, the stations and the parameters of the
    urban indicator are made up. Stations are more likely where the population is dense.

    Parameters
    ----------
    sites : int, default 114
        The number of stations to fit.
    holdout : int, default 10
        The number of further stations to hold out. There can be up to 2,000 stations in all.
    weeks : int, default 52
        The number of weeks, from 1 January 2001.
    missing : float, default 0.046
        The share of missing readings, from 0 to under 1.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row for each station and week. The columns are `site`, `x_km`, `y_km`, the population
        `density`, its scaled form `weight`, the indicator `urban`, `date`, the response `pm25`, and
        `holdout`. `attrs["truth"]` holds the parameters, for the formula
        `"pm25 ~ weight * urban + C(date.dt.month)"` with `transform="sqrt"`.

    Raises
    ------
    ValueError
        If there is no week or no station to fit, or an argument is outside those limits.
    """
    if min(sites, weeks) < 1 or holdout < 0 or sites + holdout > 2000 or not 0 <= missing < 1:
        raise ValueError("There must be a week and 1 to 2,000 sites, and missing lie in [0, 1).")
    rng, count = np.random.default_rng(seed), sites + holdout
    candidates = (rng.random((50 * count, 2)) * _SIZE).round(2)
    chance = _density(candidates) ** 0.8
    places = _places(rng.choice(candidates, count, replace=False, p=chance / chance.sum()))
    distance, weight = cdist(*[places[["x_km", "y_km"]]] * 2), places["weight"].to_numpy()

    def field(prefix: str, times: int) -> np.ndarray:
        matrix = np.exp(-_TRUTH[f"{prefix}space_decay"] * distance) + 1e-10 * np.eye(count)
        values = rng.normal(size=(times, count)) @ np.linalg.cholesky(matrix).T
        for week in range(1, times):
            kept = np.exp(-7 * _TRUTH[f"{prefix}time_decay"])
            values[week] = kept * values[week - 1] + np.sqrt(1 - kept**2) * values[week]
        return np.sqrt(_TRUTH.get(f"{prefix}variance", 1.0)) * values

    tendency = _TRUTH["indicator_intercept"] + _TRUTH["indicator_slope"] * weight
    urban = (tendency + field("indicator_", 1)[0] >= 0).astype(int)
    dates = pd.date_range("2001-01-01", periods=weeks, freq="7D")
    root = np.take(_MONTHS, dates.month - 1)[:, None] + _TRUTH["Intercept"]
    root = (
        root
        + _TRUTH["weight"] * weight
        + (_TRUTH["urban"] + _TRUTH["weight:urban"] * weight) * urban
    )
    root += field("", weeks) + weight * field("urban_", weeks)
    root += rng.normal(0, np.sqrt(_TRUTH["nugget"]), root.shape)
    table = pd.DataFrame({"date": dates}).merge(places.assign(urban=urban), how="cross")
    table = table[[*places, "urban", "date"]].assign(pm25=np.maximum(root, 0).ravel() ** 2)
    table["holdout"] = table["site"] > sites
    for _, part in table.groupby("holdout"):
        table.loc[rng.choice(part.index, round(missing * len(part)), replace=False), "pm25"] = (
            np.nan
        )
    table.attrs["truth"] = dict(_TRUTH)
    return table


def rural_urban_grid() -> pd.DataFrame:
    """Return a grid of places that covers the region of `stgp.simulate.rural_urban_network`.

    Returns
    -------
    pandas.DataFrame
        3,210 places, 11.3 km apart, with the columns `site`, `x_km`, `y_km`, the population
        `density` and its scaled form `weight`. Add a column of dates to predict there.
    """
    axes = [(np.arange(count) + 0.5) * 11.3 for count in (78, 42)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2).round(2)
    cornered = np.sum((2 * points / points.max(axis=0) - 1) ** 4, axis=1)
    return _places(points[np.sort(np.argsort(cornered, kind="stable")[:_CELLS])])


def _density(points: np.ndarray) -> np.ndarray:
    cities = _CITIES[:, 3] * np.exp(-cdist(points, _CITIES[:, :2]) / _CITIES[:, 2])
    return _MAX_DENSITY * (0.001 + cities.max(axis=1))


def _places(points: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"site": 1 + np.arange(len(points)), "x_km": points[:, 0]})
    table = table.assign(y_km=points[:, 1], density=_density(points).round(1))
    return table.assign(weight=scale_density(table["density"], maximum=_MAX_DENSITY))
