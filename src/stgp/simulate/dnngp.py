"""The designs of Datta et al. (2016)."""

import jax
import numpy as np
import pandas as pd

from stgp.distributions import Vecchia
from stgp.kernels import Gneiting
from stgp.solvers import adaptive_plan, covariance_matrix

# Table 1 of Datta et al. (2016): time_decay, space_decay and interaction.
_CUBES = {1: (50.0, 25.0, 0.75), 2: (500.0, 2.5, 0.5), 3: (2000.0, 2.5, 0.95)}
_MAX_POINTS = 10_000
_HELD_OUT_DAYS = 5
_OUTAGE_DAYS = 10


def dnngp_cube(design: int, *, side: int = 15, holdout: int = 500, seed: int = 0) -> pd.DataFrame:
    """Simulate a data set of section 6 of Datta et al. (2016), for `stgp.DNNGP`.

    The field is drawn from the exact Gaussian process with a `stgp.kernels.Gneiting` kernel, in the
    unit cube of two coordinates and time.

    Parameters
    ----------
    design : {1, 2, 3}
        The data set in their Table 1. Its `time_decay`, `space_decay` and `interaction` are 50, 25
        and 0.75 for the first, 500, 2.5 and 0.5 for the second, and 2000, 2.5 and 0.95 for the
        third.
    side : int, default 15
        The number of grid points along each axis, at least 2.
    holdout : int, default 500
        The number of further points, at random in the cube, to hold out.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        The `side**3` rows of the grid, and then the random points. The columns are `x`, `y`, `t`,
        the covariate `z`, the true `field`, the response `value`, and `holdout`. `attrs["truth"]`
        holds the parameters, for the formula `"value ~ z"`.

    Raises
    ------
    ValueError
        If `design` is unknown, `side` or `holdout` is too small, or there would be over 10,000
        rows.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.simulate.dnngp_cube(2, side=4, holdout=10)
    >>> table.shape
    (74, 7)
    >>> table.attrs["truth"]["time_decay"]
    500.0
    """
    if design not in _CUBES:
        raise ValueError(f"design must be 1, 2 or 3, not {design!r}.")
    if side < 2 or holdout < 0 or side**3 + holdout > _MAX_POINTS:
        raise ValueError(f"side must be 2 or more, and side**3 + holdout at most {_MAX_POINTS:,}.")
    rng = np.random.default_rng([seed, design])
    truth = dict(zip(("time_decay", "space_decay", "interaction"), _CUBES[design], strict=True))
    truth = {"Intercept": 1.0, "z": 5.0, "variance": 1.0, **truth, "nugget": 0.1}
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 3), axis=-1).reshape(-1, 3)
    points = np.vstack([grid, rng.random((holdout, 3))])
    matrix = np.array(jax.jit(covariance_matrix)(_kernel(truth), points[:, :2], points[:, 2]))
    matrix[np.diag_indices(len(points))] += 1e-10
    table = pd.DataFrame(points, columns=["x", "y", "t"]).assign(z=rng.normal(size=len(points)))
    table["field"] = np.linalg.cholesky(matrix) @ rng.normal(size=len(points))
    table["value"] = _response(table, "z", truth, rng)
    table["holdout"] = table.index >= len(grid)
    table.attrs["truth"] = truth
    return table


def dnngp_network(
    *, stations: int = 308, days: int = 730, missing: float = 0.19, seed: int = 0
) -> pd.DataFrame:
    """Simulate daily PM10 like the application of Datta et al. (2016), for `stgp.DNNGP`.

    The parameters are those of the fit with 25 adaptive neighbours in their Table 2, and the field
    is drawn from a Vecchia approximation. The stations, the transport model's output and the
    outages are made up.

    Parameters
    ----------
    stations : int, default 308
        The number of stations.
    days : int, default 730
        The number of days from 1 January 2008, at least 6.
    missing : float, default 0.19
        The expected share of missing readings, from 0 to under 0.9. They come in outages of ten
        days on average.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row for each station and day. The columns are `station`, `x_km`, `y_km`, `date`, the
        covariate `sqrt_ctm`, the true `field`, the response `sqrt_pm10`, and `holdout`, which marks
        five days in a row at each station. `attrs["truth"]` holds the parameters, for the formula
        `"sqrt_pm10 ~ sqrt_ctm"`.

    Raises
    ------
    ValueError
        If there is no station, or `days` or `missing` is outside those limits.
    """
    if stations < 1 or days <= _HELD_OUT_DAYS or not 0 <= missing < 0.9:
        raise ValueError("There must be a station and six days, and missing must lie in [0, 0.9).")
    rng = np.random.default_rng(seed)
    truth = {"Intercept": 2.62, "sqrt_ctm": 0.45, "variance": 1.64, "space_decay": 0.07}
    truth |= {"time_decay": 0.44, "interaction": 0.5, "nugget": 0.14}
    sites = rng.normal(0, (500, 380), (stations, 2)).round(1)
    day, site = np.divmod(np.arange(stations * days), stations)
    table = pd.DataFrame({"station": site + 1, "x_km": sites[site, 0], "y_km": sites[site, 1]})
    table["date"] = pd.Timestamp("2008-01-01") + pd.to_timedelta(day, unit="D")
    usual = rng.normal(3.3, 0.5, stations)[site] + rng.normal(0, 0.5, days)[day]
    table["sqrt_ctm"] = np.abs(usual + rng.normal(0, 0.4, len(day)))
    plan = adaptive_plan(sites[site], day, kernel=_kernel(truth))
    table["field"] = np.array(Vecchia(_kernel(truth), plan).sample(jax.random.key(seed)))
    out = [rng.random(stations) < missing]
    for chance in rng.random((days - 1, stations)) * _OUTAGE_DAYS:
        out.append(np.where(out[-1], chance >= 1, chance < missing / (1 - missing)))
    table["sqrt_pm10"] = _response(table, "sqrt_ctm", truth, rng).mask(np.concatenate(out))
    since = day - rng.integers(0, days - _HELD_OUT_DAYS + 1, stations)[site]
    table["holdout"] = (since >= 0) & (since < _HELD_OUT_DAYS)
    table.attrs["truth"] = truth
    return table


def _kernel(truth: dict[str, float]) -> Gneiting:
    return Gneiting(*(truth[k] for k in ("variance", "space_decay", "time_decay", "interaction")))


def _response(
    table: pd.DataFrame, covariate: str, truth: dict[str, float], rng: np.random.Generator
) -> pd.Series:
    mean = truth["Intercept"] + truth[covariate] * table[covariate] + table["field"]
    return mean + rng.normal(0, np.sqrt(truth["nugget"]), len(table))
