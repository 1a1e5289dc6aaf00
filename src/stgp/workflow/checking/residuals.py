"""Residuals that are standard normal if the model is right, and sets of them simulated from it."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy  # It loads scipy.stats, which is slow, only when a check runs.

from stgp.engine.families import DEGREES, Family
from stgp.engine.keys import generator
from stgp.engine.precision import Precision
from stgp.engine.runs import Draws, Values
from stgp.solvers.points import Points
from stgp.workflow.in_sample import bounded_readings, fitted_on_one_scale, readings_of
from stgp.workflow.joined import Joined

ALPHA = 0.004
"""Each check's significance level. To fail, a fault also has to be large enough to matter."""

_SETS, _FEWEST_SETS, _MAX_CELLS = 128, 30, 20_000_000


class Residuals(NamedTuple):
    """The first row of `z` and of `predicted` is the readings', and the others are simulated."""

    z: np.ndarray  # (sets, readings)
    predicted: np.ndarray
    given: str  # The kind of residual: "leave-one-out" or "quantile".

    @classmethod
    def held_out(cls, precision: Precision, key: jax.Array) -> "Residuals":
        simulated = precision.simulate(_sets(len(precision.y)), key)
        y, scores = map(np.vstack, zip((precision.y, precision.scores), *simulated, strict=True))
        diagonal = precision.diagonal
        return cls(scores / np.sqrt(diagonal), y - scores / diagonal, "leave-one-out")

    @classmethod
    def given_field(
        cls, joined: Joined, draw: Draws, typical: Values, key: jax.Array
    ) -> "Residuals":
        """Given one posterior draw of the field, the errors are independent (Yuan and Johnson)."""
        family, y, rng = joined.form.family, readings_of(joined), generator(key)
        assert family is not None
        linear, values = fitted_on_one_scale(joined, draw, typical, key, lambda *_: None).at(0)
        low, high = _probabilities(family, linear, values, y)
        if (bounded := bounded_readings(joined)) is not None:
            low = np.where(bounded, 0.0, low)
        own = scipy.stats.norm.ppf(np.clip(rng.uniform(low, high), 1e-15, 1 - 1e-15))
        z = np.vstack([own, rng.standard_normal((_sets(len(y)), len(y)))])
        return cls(z, np.broadcast_to(linear, z.shape), "quantile")


class Layout(NamedTuple):
    """Where and when each reading was made."""

    index: pd.Index
    points: Points
    station: np.ndarray
    names: list[str]  # Of the stations.
    is_network: bool  # Whether most stations report several times.
    pollutant: np.ndarray | int = 0  # Each is a network of its own.

    @classmethod
    def of(cls, joined: Joined) -> "Layout":
        encoder, first = joined.encoder, joined.form.grouping.first
        table, rows = encoder.table.iloc[first], encoder.training_rows()
        pollutant = np.zeros(len(first), int) if rows.pollutant is None else rows.pollutant[first]
        station, places = pd.MultiIndex.from_arrays(
            [*encoder.space.read(table).T, pollutant]
        ).factorize()
        is_network = encoder.clock is not None and 4 * len(places) <= len(first)
        leading = np.unique(station, return_index=True)[1] if is_network else np.zeros(0, int)
        names = [f"({x:.7g}, {y:.7g})" for x, y, _ in places[: len(leading)]]
        if (known := encoder.pollutants) is not None:
            names = [
                f"{known.names[pollutant[i]]} at {x}" for i, x in zip(leading, names, strict=True)
            ]
        for _, column in table.select_dtypes("category").items():  # Labels say more than places.
            if is_network and column.nunique() == len(places) == column.iloc[leading].nunique():
                names = column.iloc[leading].astype(str).tolist()
        points = Points(rows.coords[first], rows.times[first])
        return cls(table.index, points, station, names, is_network, pollutant)


def p_values(statistics: np.ndarray) -> np.ndarray:
    """Return two-sided p-values of the first row, if it were one more of the others."""
    count, others = len(statistics) - 1, statistics[1:]
    sd = np.maximum(others.std(axis=0, ddof=1), 1e-12) * np.sqrt(1 + 1 / count)
    return 2 * scipy.stats.t.sf(np.abs(statistics[0] - others.mean(axis=0)) / sd, count - 1)


def mean_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Turn (sets, readings) into (sets, groups). Each set may have groups of its own."""
    pairs = zip(np.broadcast_to(group, values.shape), values, strict=True)
    size = group.max() + 1
    return np.array(
        [np.bincount(g, v, size) / np.maximum(np.bincount(g, None, size), 1) for g, v in pairs]
    )


def _sets(readings: int) -> int:
    return int(np.clip(_MAX_CELLS // readings, _FEWEST_SETS, _SETS))


def _probabilities(
    family: Family, linear: np.ndarray, values: Values, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities of lying below each reading, and of not lying above it."""
    means = np.asarray(family.readings(None, linear, values))
    if family.name in ("poisson", "binomial"):
        trials = np.asarray(family.trials)
        count = (
            scipy.stats.poisson(means)
            if family.name == "poisson"
            else scipy.stats.binom(trials, means / trials)
        )
        return count.cdf(y - 1), count.cdf(y)
    errors = scipy.stats.t(np.asarray(values[DEGREES])) if DEGREES in values else scipy.stats.norm()
    below = errors.cdf((y - linear) / np.sqrt(values["nugget"]))
    return below, below
