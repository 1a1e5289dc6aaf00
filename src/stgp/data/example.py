"""A simulated monitoring network, for trying the library without any download."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from stgp.data.space import lonlat_to_km

TRUTH = {
    "Intercept": 5.0,
    "altitude": -0.001,
    "variance": 1.0,
    "space_decay": 0.004,
    "time_decay": 1.0,
    "interaction": 0.6,
    "static_variance": 0.1,
    "static_space_decay": 0.008,
    "station_variance": 0.04,
    "nugget": 0.08,
}
"""The parameters behind `example_network`, on the square-root scale, in km, metres and days."""

LONGITUDES, LATITUDES = (7.0, 14.0), (48.0, 53.0)
_MAX_CELLS = 8000


def altitude(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the height, in metres, of a landscape with two hills."""
    south = 1000 * np.exp(-(((lon - 11.5) / 2.0) ** 2) - ((lat - 48.5) / 1.0) ** 2)
    west = 600 * np.exp(-(((lon - 8.5) / 1.0) ** 2) - ((lat - 51.0) / 0.7) ** 2)
    return np.round(40 + south + west)


def example_network(*, stations: int = 40, days: int = 60, seed: int = 0) -> pd.DataFrame:
    """Simulate daily PM10 at a network of stations, for trying stgp without a download.

    The square root of PM10 is a linear function of altitude, plus a space-time process with
    Gneiting's covariance, a time-constant spatial process, station intercepts and noise. It is
    drawn exactly, without Vecchia's approximation.

    Parameters
    ----------
    stations : int, default 40
        The number of stations. They are scattered between 7° and 14° east, and 48° and 53° north.
    days : int, default 60
        The number of days, from 1 January 2025.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    pandas.DataFrame
        One row for each station and day, with these columns:

        - `station`: a code such as `"S01"`.
        - `lon`, `lat`: the longitude and latitude, in degrees.
        - `altitude`: the altitude, in metres.
        - `date`: the day.
        - `pm10`: the reading, in µg/m³. About one in twenty is missing.
        - `holdout`: True for every fifth station, to set test data aside.

    Raises
    ------
    ValueError
        If `stations` or `days` is below 1, or their product is over 8,000.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=10, days=5)
    >>> table.shape
    (50, 7)
    >>> list(table)
    ['station', 'lon', 'lat', 'altitude', 'date', 'pm10', 'holdout']
    """
    if min(stations, days) < 1 or stations * days > _MAX_CELLS:
        raise ValueError(f"stations * days must lie between 1 and {_MAX_CELLS:,}.")
    rng = np.random.default_rng(seed)
    lon, lat = (rng.uniform(*limits, stations).round(3) for limits in (LONGITUDES, LATITUDES))
    points = lonlat_to_km(np.column_stack([lon, lat]), dimension=2)
    distance = cdist(points, points)
    time_constant = TRUTH["static_variance"] * np.exp(-TRUTH["static_space_decay"] * distance)
    time_constant += TRUTH["station_variance"] * np.eye(stations)
    psi = (1 + TRUTH["time_decay"] * np.arange(days)[:, None, None] ** 2) ** TRUTH["interaction"]
    by_lag = TRUTH["variance"] / psi * np.exp(-TRUTH["space_decay"] * distance / np.sqrt(psi))

    day, station = np.divmod(np.arange(stations * days), stations)
    covariance = (by_lag + time_constant)[np.abs(day[:, None] - day), station[:, None], station]
    covariance[np.diag_indices(len(day))] += TRUTH["nugget"]
    height = altitude(lon, lat)[station]
    root = TRUTH["Intercept"] + TRUTH["altitude"] * height
    root += np.linalg.cholesky(covariance) @ rng.normal(size=len(day))
    pm10 = np.where(rng.random(len(day)) < 0.05, np.nan, np.maximum(root, 0) ** 2)
    return pd.DataFrame(
        {
            "station": [f"S{index + 1:02d}" for index in station],
            "lon": lon[station],
            "lat": lat[station],
            "altitude": height,
            "date": pd.Timestamp("2025-01-01") + pd.to_timedelta(day, unit="D"),
            "pm10": pm10.round(2),
            "holdout": station % 5 == 4,
        }
    )
