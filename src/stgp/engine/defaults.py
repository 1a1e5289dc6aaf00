"""The rule by which a network's readings add a local field, or noise by station, to the default."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from stgp.engine.local_variance import FEWEST, Neighborhoods, anomalies, persistent_share
from stgp.engine.priors import around
from stgp.engine.records import Number, PerRow, Scales
from stgp.engine.rows import TableRows, encoder_of, priors_of
from stgp.kernels import Exponential, Kernel, StationEffect, TemporalExponential
from stgp.solvers.points import Points, distinct_rows, measure

LEARNED = "_network"
"""The name under which a fit keeps its `Findings`. No name of a program's own starts so."""

_LOCAL = "local_variance", "drift_variance", "local_space_decay", "local_time_decay"

_READINGS, _EACH = 3000, 40  # The fewest readings for the rule: in all, and at the median station.
_STATIONS = 20  # Among fewer, a station that lies apart cannot be told from a noisy one.
_PERSISTENT = 0.08  # A local field is added from this share of the variance among neighbours.
_LEAST_DECAY = 12.0  # Divided by the extent, so that the local range is at most a quarter of that.
_SPREAD = 3.0  # Stations get their own noise if its ninth decile is so many times its first.


class Findings(NamedTuple):
    """What the training rows say. `places` are the stations', in the table's own coordinates."""

    has_local: bool
    spacing: float  # The usual distance to the nearest station.
    persistent: float | None = None  # The local, persistent share. None for too few readings.
    spread: float | None = None  # Of the stations' noise. Also None if the model describes that.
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
    persistent = persistent_share(points, station, values)
    found = found._replace(has_local=is_asked or persistent >= _PERSISTENT, persistent=persistent)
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
    """Return the local field's priors.

    Its range is fixed. Otherwise it could swap with the main field, which would make a second mode.
    """
    variance = around(scales.variance / 30), "variance"
    in_space = jnp.maximum(_LEAST_DECAY / scales.extent, 0.5 / spacing), "space_decay"
    in_time = around(0.3 / scales.memory), "time_decay"
    return dict(zip(_LOCAL, (variance, variance, in_space, in_time), strict=True))


def local_kernel(values: Mapping[str, Number]) -> Kernel:
    """Return the local field's kernel: what near neighbours share, plus each station's drift."""
    shared, own, space_decay, time_decay = (values[name] for name in _LOCAL)
    local = Exponential(shared, space_decay, name="local")
    in_time = TemporalExponential(1.0, time_decay, name="local")
    return local * in_time + StationEffect(own, name="drift") * in_time


def noise_ratios(found: Findings, rows: TableRows) -> PerRow:
    """Return each row's multiple of the nugget: 1 at new places, and at stations a fold hides."""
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
    if found.persistent is None:
        return (
            f"Default: {field}. Testing for one, or for noise by station, takes {_READINGS:,} "
            f"readings, with {_EACH} at a station and {FEWEST} at a time"
        )
    text = (
        f"Default: {field}, as {max(found.persistent, 0):.0%} of the variance among neighbours is "
        f"local and persistent (limit {_PERSISTENT:.0%})"
    )
    if found.spread is None or not by_station:
        return text
    noise = "one nugget" if found.ratios is None else "noise by station"
    return (
        f"{text}; {noise}, as noisy stations have {found.spread:.1f} times the variance of quiet "
        f"ones (limit {_SPREAD:g})"
    )
