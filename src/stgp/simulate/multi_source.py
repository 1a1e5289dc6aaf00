"""The design of Bliznyuk et al. (2014), in a made-up city."""

import numpy as np
import pandas as pd
from scipy.linalg import cholesky_banded
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import kv

_COEFFICIENTS = {  # Their Table 1.
    "Intercept": 4.580,
    "population": 0.259,
    "traffic": -0.177,
    "land_use": 2.65e-4,
    "central": 0.767,
    "wind": 0.129,
    "boundary": -0.073,
    "population:wind": -0.028,
    "traffic:wind": 0.002,
    "boundary:wind": -0.023,
    "population:boundary:wind": 0.004,
    "traffic:boundary:wind": 0.0,
}
_PARAMETERS = {  # Their Table 3. It leaves out the two intercepts, so those are ours.
    "variance": 0.098,
    "space_decay": 2 * 2**0.5 * 0.054,
    "time_decay": 0.120,
    "nugget": 0.045,
    "indoor_intercept": -0.3,
    "indoor_slope": 0.956,
    "indoor_nugget": 0.129,
    "aggregate_intercept": 0.6,
    "aggregate_slope": 0.698,
    "aggregate_nugget": 0.037,
    "household_variance": 0.030,
}
_TAPER, _DAYS = 7, 2700
# The paper gives its trend's smoothing parameter, and not its size. This one makes the error
# without multi-day readings about the paper's.
_TREND_VARIANCE, _TREND_DECAY, _ANNUAL = 0.2, 0.15, 0.15
_CITY, _REGION = 6.0, 25.0  # The sds of places about the centre, in km.
_FOLDS, _PARTITIONS = 4, 2000


def multi_source_network(
    *, days: int = _DAYS, suburban: float = 0.25, seed: int = 0
) -> pd.DataFrame:
    """Simulate black carbon from the model of Bliznyuk et al. (2014), for `stgp.MultiSource`.

    The parameters are those of their Tables 1 and 3, and the multi-day readings are not linearised.
    The city, the covariates, the trends, and the intercepts of the indoor and multi-day readings
    are made up.

    For each 2,700 days there are about 6,900 outdoor readings at 100 stations, 318 indoor readings
    in 45 homes, and 93 means over 3 to 14 days in other homes. A longer record visits the same
    places again. The homes with multi-day readings lie all over the region, and most of the other
    places lie in its city.

    Parameters
    ----------
    days : int, default 2700
        The length of the record in days, from 200 to 100,000.
    suburban : float, default 0.25
        The share of the stations with a `fold` that lie all over the region, and not only in the
        city.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row for each day of each reading, with these columns:

        - `site`, `x_km`, `y_km` and `date`.
        - `source`: `"outdoor"`, `"indoor"` or `"aggregate"`.
        - `reading`: a label that the rows of one multi-day reading share, and otherwise NaN.
        - `bc`: the response.
        - `population`, `traffic`, `land_use`, `central`, `wind` and `boundary`: the covariates.
        - `level`: the logarithm of the true outdoor concentration.
        - `fold`: from 0 to 3 for nearly half of the outdoor stations, and otherwise NaN. As in the
          paper, each fold's stations are spread out.
        - `holdout`: marks fold 0.

        `attrs["formula"]` is the model's formula, and `attrs["truth"]` holds the parameters, named
        as by `Fit.summary`.

    Raises
    ------
    ValueError
        If `days` is outside those limits, or `suburban` is not from 0 to 1.
    """
    if not 200 <= days <= 100_000:
        raise ValueError("days must lie from 200 to 100,000.")
    if not 0 <= suburban <= 1:
        raise ValueError(f"suburban must be a share from 0 to 1, not {suburban!r}.")
    rng, true, share = np.random.default_rng(seed), _PARAMETERS, min(days / _DAYS, 1)
    counts = [round(share * count) for count in (100, 45, 93)]
    source = np.repeat(["outdoor", "indoor", "aggregate"], counts)
    validated = rng.permutation(3 * counts[0] // 4)[: round(0.48 * counts[0])]  # No long record.
    outside = source == "aggregate"
    outside[validated[: round(suburban * len(validated))]] = True
    places = np.where(outside[:, None], _REGION, _CITY) * rng.normal(size=(len(source), 2))
    paired = np.arange(2 * counts[1] // 3)  # These homes have an outdoor monitor at the same time.
    places[counts[0] + paired] = places[paired]

    visits: list[tuple[int, int, int]] = []
    for _ in range(round(max(days / _DAYS, 1))):
        lengths = np.sort(rng.lognormal(0, 1.2, counts[0]))
        lengths = np.minimum(14 + lengths / lengths.mean() * 55, days).round()
        indoor = np.resize([7] * 14 + [8], counts[1])
        lengths = np.concatenate([lengths, indoor, rng.integers(3, 15, counts[2])])
        starts = rng.integers(days - lengths.astype(int) + 1)
        starts[counts[0] + paired] = starts[paired]
        visits += zip(range(len(source)), starts, lengths.astype(int), strict=True)
    site, start, length = np.array(visits).T
    visit = np.repeat(np.arange(len(site)), length)
    site, day = site[visit], start[visit] + np.arange(len(visit)) - np.searchsorted(visit, visit)

    def spatial(decay: float, count: int) -> np.ndarray:
        x = np.maximum(decay * cdist(places, places), 1e-8)
        root = np.linalg.cholesky(x**2 * kv(2, x) / 2 + 1e-10 * np.eye(len(x)))
        return rng.normal(size=(count, len(x))) @ root.T

    lag = np.arange(_TAPER)
    band = np.exp(-true["time_decay"] * lag) * (1 - lag / _TAPER) ** 2 * (1 + lag / 2 / _TAPER)
    root = cholesky_banded(np.tile(band[:, None], days), lower=True)
    white, back = spatial(true["space_decay"], days), np.maximum(day - lag[:, None], 0)
    field = np.sum((day >= lag[:, None]) * root[lag[:, None], back] * white[back, site], axis=0)

    local = np.array([[7.5], [14], [600]]) + np.array([[0.9], [1], [300]]) * spatial(3.0, 3)
    weather = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(3, days)))
    weather = np.array([[-0.5], [4.5], [6.3]]) + np.array([[0.55], [1.2], [0.4]]) * weather
    x = dict(zip(list(_COEFFICIENTS)[1:7], [*local[:, site], *weather[:, day]], strict=True))
    terms = [np.prod([x.get(f, 1.0) for f in term.split(":")], axis=0) for term in _COEFFICIENTS]
    true_log = sum(value * term for value, term in zip(_COEFFICIENTS.values(), terms, strict=True))
    true_log += true["variance"] ** 0.5 * field + _ANNUAL * np.sin(2 * np.pi * day / 365.2425)
    true_log += _TREND_VARIANCE**0.5 * spatial(_TREND_DECAY, 1)[0, site]

    logs = true_log + rng.normal(0, true["nugget"] ** 0.5, len(true_log))
    homes = rng.normal(true["indoor_intercept"], true["household_variance"] ** 0.5, len(source))
    inside = rng.normal(homes[site] + true["indoor_slope"] * true_log, true["indoor_nugget"] ** 0.5)
    means = np.log(np.bincount(visit, np.exp(true["aggregate_slope"] * true_log)) / length)
    means = rng.normal(true["aggregate_intercept"] + means, true["aggregate_nugget"] ** 0.5)
    logs = np.select(
        [source[site] == "indoor", source[site] == "aggregate"], [inside, means[visit]], logs
    )

    fold = np.full(len(source), np.nan)
    fold[validated] = _spread_folds(places[validated], np.bincount(site)[validated], rng)
    table = pd.DataFrame({"site": site + 1, "x_km": places[site, 0], "y_km": places[site, 1]})
    table = table.assign(
        date=pd.Timestamp("1999-10-15") + pd.to_timedelta(day, "D"),
        source=source[site],
        reading=np.where(source[site] == "aggregate", visit + 1, np.nan),
        bc=np.exp(logs),
        **x,
        level=true_log,
        fold=fold[site],
        holdout=fold[site] == 0,
    )
    table.attrs = {
        "formula": f"bc ~ {' + '.join(list(_COEFFICIENTS)[1:])}",
        "truth": _COEFFICIENTS | true,
    }
    return table


def _spread_folds(places: np.ndarray, readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Section 4.2: of many partitions with about equal readings, the most spread out."""
    folds = rng.permuted(np.tile(np.arange(len(places)) % _FOLDS, (_PARTITIONS, 1)), axis=1)
    loads = (folds[:, None] == np.arange(_FOLDS)[:, None]) @ readings
    folds = folds[np.argsort(np.ptp(loads, axis=1), kind="stable")[: _PARTITIONS // 4]]
    together = (folds[:, None] == folds[:, :, None]) & ~np.eye(len(places), dtype=bool)
    return folds[np.where(together, cdist(places, places), np.inf).min(axis=(1, 2)).argmax()]
