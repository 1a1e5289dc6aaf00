"""The designs of Liang and Kumar (2013)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from stgp.kernels import ProductSum

_REGION = 5  # Lattice units along a region's side.
_RANGES = {  # Of the uniform distributions in their section 4.6.
    "space_nugget": (0.4, 0.6),
    "space_range": (30, 70),
    "space_variance": (1.5, 2.5),
    "time_nugget": (1.5, 2.5),
    "time_range": (1, 19),
    "time_variance": (3.5, 4.5),
    "interaction": (0, 1),
}
_PIXELS = 40  # Along each side of the view.


def cube_field(
    *, irregular: bool = False, side: int = 50, times: int = 18, seed: int = 0
) -> pd.DataFrame:
    """Simulate the design in section 4.6 of Liang and Kumar (2013), for `stgp.MarkovCube`.

    Each square of 5 by 5 units has an independent product-sum field with random parameters. The
    patchwork of those fields is smoothed, and trends in space and time are added. The variograms
    are taken to be exponential, their ranges to be in lattice units, and the paper's bandwidth to
    be the standard deviation of the smoothing kernel.

    Parameters
    ----------
    irregular : bool, default False
        Whether the places are uniform at random, instead of a lattice.
    side : int, default 50
        The side of the square region, a multiple of 5 up to 100. There are `side**2` places.
    times : int, default 18
        The number of times, from 1 to 100.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row for each place and time, with the columns `x`, `y`, `t`, the response `value`, and
        `holdout`, which marks a random tenth of the rows.

    Raises
    ------
    ValueError
        If `side` or `times` is outside those limits.
    """
    if not (side % _REGION == 0 and _REGION <= side <= 100 and 1 <= times <= 100):
        raise ValueError("side must be a multiple of 5 up to 100, and times lie from 1 to 100.")
    rng, clock = np.random.default_rng(seed), np.arange(1.0, times + 1)
    places = np.indices((side, side)).reshape(2, -1).T + 1.0
    places = 0.5 + side * rng.random(places.shape) if irregular else places
    region = ((places - 0.5) // _REGION) @ [side, 1]
    values = np.empty((times, len(places)))
    for own in (np.flatnonzero(region == label) for label in np.unique(region)):
        drawn: dict[str, Any] = {name: rng.uniform(*ends) for name, ends in _RANGES.items()}
        drawn |= {f"{axis}_decay": 1 / drawn.pop(f"{axis}_range") for axis in ("space", "time")}
        # Rounding the size up spares compiling the kernel for each count of places.
        padded = places[np.resize(own, 16 * -(-len(own) // 16))]
        lags = (clock - 1)[:, None, None]
        by_lag = np.asarray(ProductSum(**drawn)(cdist(padded, padded), lags))
        by_times = by_lag[np.abs(clock - clock[:, None]).astype(int), : len(own), : len(own)]
        covariance = by_times.swapaxes(1, 2).reshape(times * len(own), -1)
        root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
        values[:, own] = (root @ rng.normal(size=len(root))).reshape(times, -1)
    weights = np.exp(-cdist(places, places, "sqeuclidean") / 2)
    r, c = ((places - places.mean(axis=0)) / places.std(axis=0)).T
    values = values @ weights / weights.sum(axis=0)
    values += 1 / (0.5 + 0.1 * r + 0.1 * c + 0.5 * r**2 + 0.7 * c**2 + 0.5 * r * c)
    values += 4 * (np.sin(np.pi * clock / 3) + np.cos(np.pi * clock / 3))[:, None]
    x, y = np.tile(places.T, times)
    columns = {"x": x, "y": y, "t": np.repeat(clock, len(places)), "value": values.ravel()}
    return pd.DataFrame(columns | {"holdout": rng.permutation(len(x)) < len(x) // 10})


def cube_swaths(
    *, points: int = 269_000, days: int = 427, empty: float = 0.41, seed: int = 0
) -> pd.DataFrame:
    """Simulate a satellite's record of PM2.5 over a city, for `stgp.MarkovCube`.

    The record is made up, with the size and the gaps of the data of Liang and Kumar (2013). On each
    day with data, pixels of 2 km lie at a new offset and angle, and clouds hide some of them. The
    logarithm of a reading is the sum of a daily intercept, an effect of humidity, smooth fields and
    noise, and its variance changes from day to day. So the data do not come from the model itself.

    Parameters
    ----------
    points : int, default 269000
        The number of readings to fit. There can be from 1 to about 1,400 for each day with data.
    days : int, default 427
        The length of the record in days, from 1 December 2007.
    empty : float, default 0.41
        The share of the days that have no data. At least two days must have some.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        `points + 1000` rows, with the columns `x_km`, `y_km`, `date`, `humidity`, the response
        `pm25`, and `holdout`, which marks a random 1,000 of them.

    Raises
    ------
    ValueError
        If the arguments are outside those limits.
    """
    clear, total = round(days * (1 - empty)), points + 1000
    if not (2 <= clear <= days and clear <= points and total <= 0.9 * clear * _PIXELS**2):
        raise ValueError("There must be two days with data, and 1 to about 1,400 points for each.")
    rng = np.random.default_rng(seed)
    seen = np.sort([0, days - 1, *rng.choice(np.arange(1, days - 1), clear - 2, replace=False)])

    def smooth(width: float, count: int = clear) -> np.ndarray:
        white = rng.normal(size=(count, _PIXELS, _PIXELS))
        field = gaussian_filter(white, (0, width, width), mode="wrap").reshape(count, -1)
        return field / field.std()

    humidity, rough = smooth(8), np.exp(0.3 * rng.normal(size=(clear, 1)) + 0.2 * smooth(5))
    daily = 0.4 * np.sin(2 * np.pi * seen / 365) + 0.4 * rng.normal(size=clear)
    logs = 2.3 + 0.1 * humidity + daily[:, None] + 0.2 * smooth(4, 1) + 0.25 * smooth(6)
    logs += rough * (0.12 * smooth(1) + 0.08 * rng.normal(size=logs.shape))
    cloud = smooth(4) + rng.normal(size=(clear, 1))
    day, pixel = np.divmod(np.sort(np.argsort(cloud, axis=None)[:total]), _PIXELS**2)
    lattice = (np.indices((_PIXELS, _PIXELS)).reshape(2, -1).T - _PIXELS / 2) @ [1, 1j]
    offsets, angles = rng.random((clear, 2)) @ [1, 1j], rng.normal(0, 0.03, clear)
    places = 2 * (lattice[pixel] + offsets[day]) * np.exp(1j * angles[day])
    return pd.DataFrame(
        {
            "x_km": places.real,
            "y_km": places.imag,
            "date": pd.Timestamp("2007-12-01") + pd.to_timedelta(seen[day], "D"),
            "humidity": humidity[day, pixel],
            "pm25": np.exp(logs[day, pixel]),
            "holdout": rng.permutation(total) < 1000,
        }
    )
