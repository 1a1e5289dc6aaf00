"""The rule by which a network's readings add a local field, or noise by station, to the default."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from stgp.engine.local_variance import FEWEST, Neighborhoods, anomalies, lasting_share
from stgp.engine.priors import around
from stgp.engine.records import Number, PerRow, Scales
from stgp.engine.rows import TableRows, encoder_of, priors_of
from stgp.kernels import Exponential, Kernel, StationEffect, TemporalExponential
from stgp.solvers.points import Points, distinct_rows, measure

LEARNED = "_network"
"""The name under which a fit keeps its `Findings`. No name of a program's own starts so."""

_LOCAL = "local_variance", "drift_variance", "local_space_decay", "local_time_decay"

_READINGS, _EACH = 3000, 40  # The fewest that decide anything: in all, and at the median station.
_STATIONS = 20  # Among fewer, a station that lies apart cannot be told from a noisy one.
_LASTING = 0.08  # The share of the variance among neighbours from which a local field is added.
_LEAST_DECAY = 12.0  # Over the extent. The local field's range is then at most a quarter of that.
_SPREAD = 3.0  # The ratio of the ninth decile of the stations' noise to the first, likewise.


class Findings(NamedTuple):
    """What the training rows say. `places` are the stations', in the table's own coordinates."""

    has_local: bool
    spacing: float  # The usual distance to the nearest station.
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
    found = Findings(is_asked, sizes.spacing)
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


def local_priors(scales: Scales, spacing: float) -> dict[str, tuple[Distribution | Number, str]]:
    """Its range is fixed. Were it free, the two fields could swap, and each way would be a mode."""
    variance = around(scales.variance / 30), "variance"
    in_space = jnp.maximum(_LEAST_DECAY / scales.extent, 0.5 / spacing), "space_decay"
    in_time = around(0.3 / scales.memory), "time_decay"
    return dict(zip(_LOCAL, (variance, variance, in_space, in_time), strict=True))


def local_kernel(values: Mapping[str, Number]) -> Kernel:
    """One part is shared by near neighbours, and the other is a station's own drift."""
    shared, own, space_decay, time_decay = (values[name] for name in _LOCAL)
    local = Exponential(shared, space_decay, name="local")
    in_time = TemporalExponential(1.0, time_decay, name="local")
    return local * in_time + StationEffect(own, name="drift") * in_time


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
            f"Default: {field}, and one nugget. Any other choice needs {_READINGS:,} readings, "
            f"with {_EACH} at a station and {FEWEST} at a time"
        )
    text = (
        f"Default: {field}, as {max(found.lasting, 0):.0%} of the variance among neighbours is "
        f"local and persistent (limit {_LASTING:.0%})"
    )
    if found.spread is None or not by_station:
        return text
    noise = "one nugget" if found.ratios is None else "noise by station"
    return (
        f"{text}; {noise}, as noisy stations have {found.spread:.1f} times the variance of quiet "
        f"ones (limit {_SPREAD:g})"
    )
