"""The rule by which a network's readings add a local field, or noise by station, to the default."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from scipy.spatial import KDTree

from stgp.engine.local_variance import FEWEST, Neighborhoods, anomalies, lasting_share
from stgp.engine.priors import around
from stgp.engine.records import Number, PerRow, Scales
from stgp.engine.rows import TableRows, encoder_of, priors_of
from stgp.kernels import Exponential, Kernel, TemporalExponential
from stgp.solvers.points import Points, distinct_rows, measure

LEARNED = "_network"
"""The name under which a fit keeps its `Findings`. No name of a program's own starts so."""

_LOCAL = _VARIANCE, LOCAL_DECAY, _TIME_DECAY = (
    *("local_variance", "local_space_decay", "local_time_decay"),
)
_READINGS, _EACH = 3000, 40  # The fewest that decide anything: in all, and at the median station.
_STATIONS = 20  # Among fewer, a station that lies apart cannot be told from a noisy one.
_LASTING = 0.08  # The share of the variance among neighbours from which a local field is added.
_LEAST_DECAY = 12.0  # Over the extent. The local field's range is then at most a quarter of that.
_SPREAD = 3.0  # The ratio of the ninth decile of the stations' noise to the first, likewise.


class Findings(NamedTuple):
    """What the training rows say. `places` are the stations', in the table's own coordinates."""

    has_local: bool
    spacing: float  # The usual distance to the nearest station.
    closest: float  # The least.
    lasting: float | None = None  # None if the readings are too few.
    spread: float | None = None  # Likewise, or if the model itself describes the noise.
    places: np.ndarray | None = None
    ratios: np.ndarray | None = None  # Of the stations' nuggets to their mean, if they differ.

    @classmethod
    def of(cls, learned: object) -> "Findings | None":
        return cls(*cast(list, learned)) if learned else None


def examine(rows: TableRows) -> list[object]:
    """Return the `Findings` as a file can hold them, or nothing if the rows are no network."""
    encoder, points = encoder_of(rows), Points(rows.coords, rows.times)
    if encoder.clock is None or not (sizes := measure(points)).repeated:
        return []
    is_asked = any(name in priors_of(rows) for name in _LOCAL)
    first, station = distinct_rows(rows.coords)
    closest = KDTree(rows.coords[first]).query(rows.coords[first], [2])[0].min()
    found = Findings(is_asked, sizes.spacing, float(min(closest, sizes.spacing)))
    if len(station) < _READINGS or np.median(np.bincount(station)) < _EACH:
        return list(found)
    moment = np.unique(rows.times, return_inverse=True)[1]
    values = anomalies(station, moment, rows.residuals())
    if (neighborhoods := Neighborhoods.of(rows.coords, station, moment, values)) is None:
        return list(found)
    lasting = lasting_share(points, station, values)
    found = found._replace(has_local=is_asked or lasting >= _LASTING, lasting=lasting)
    is_given = encoder.noise.error or encoder.noise.formula or priors_of(rows).get("nugget") == 0
    if is_given or len(first) < _STATIONS:
        return list(found)
    variances = neighborhoods.local_variances(np.arange(len(first)))
    low, high = np.quantile(variances, [0.1, 0.9])
    found = found._replace(spread=float(high / max(low, 1e-200)))
    if high >= _SPREAD * low > 0:
        places = encoder.space.read(encoder.table)[first]
        found = found._replace(places=places, ratios=variances / variances.mean())
    return list(found)


def local_priors(scales: Scales, spacing: float) -> dict[str, tuple[dist.Distribution, str]]:
    """Its range is bounded, or the two fields could swap their parts, and each way be a mode."""
    shift = AffineTransform(_LEAST_DECAY / scales.extent, 1.0, constraints.positive)
    return {
        _VARIANCE: (around(scales.variance / 10), "variance"),
        LOCAL_DECAY: (dist.TransformedDistribution(around(5 / spacing), shift), "space_decay"),
        _TIME_DECAY: (around(0.3 / scales.memory), "time_decay"),
    }


def local_kernel(values: Mapping[str, Number]) -> Kernel:
    in_space = Exponential(values[_VARIANCE], values[LOCAL_DECAY], name="local")
    return in_space * TemporalExponential(1.0, values[_TIME_DECAY], name="local")


def noise_ratios(found: Findings, rows: TableRows) -> PerRow:
    """A place without readings gets 1. So does a station that a fold has hidden."""
    assert found.places is not None
    assert found.ratios is not None
    encoder = encoder_of(rows)
    stations = pd.Series(found.ratios, _as_index(found.places))
    stations = stations[stations.index.isin(_as_index(encoder.space.read(encoder.table)))]
    places = encoder.space.like(rows.table, encoder.table)
    return stations.reindex(_as_index(places), fill_value=1.0).to_numpy()


def _as_index(places: np.ndarray) -> pd.Index:
    return pd.Index(places[:, 0] + 1j * places[:, 1])


def describe(found: Findings, *, by_station: bool) -> str:
    """State the choices, with their figures and their limits."""
    field = "a local field" if found.has_local else "no local field"
    if found.lasting is None:
        return (
            f"Default: {field}, and one nugget. To choose takes {_READINGS:,} readings, {_EACH} at "
            f"a station and {FEWEST} at a time"
        )
    text = (
        f"Default: {field}, as {max(found.lasting, 0):.0%} of the variance among neighbours is "
        f"local and lasts (limit {_LASTING:.0%})"
    )
    if found.spread is None or not by_station:
        return text
    noise = "one nugget" if found.ratios is None else "noise by station"
    return (
        f"{text}; {noise}, as noisy stations have {found.spread:.1f} times the variance of quiet "
        f"ones (limit {_SPREAD:g})"
    )
