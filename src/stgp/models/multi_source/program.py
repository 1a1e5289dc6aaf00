"""The multi-source model's program."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from stgp.data import CyclicSpline, ThinPlateSpline
from stgp.engine.data import VariantData
from stgp.kernels import Matern, TemporalExponential, TemporalTaper

SOURCES = ("outdoor", "indoor", "aggregate")
OUTDOOR, INDOOR, AGGREGATE = range(3)
YEAR = 365.2425


def program(
    data: VariantData,
    columns: Sequence[str] = ("source", "site", "reading"),
    short_range: bool = True,
    interaction: bool = False,
    linearize: bool | str = True,
    summed: bool = False,
    knots: Sequence[int] = (60, 7),
    taper: float = 7,
    smoothness: float = 2.0,
) -> None:
    """Bliznyuk et al. (2014), equations (1), (2) and (6) to (19)."""
    data.scale_priors(lambda rows: source_of(rows.table, columns) == OUTDOOR)
    source = data.derive("source", lambda rows: source_of(rows.table, columns))
    # eta is the logarithm of the outdoor concentration.
    eta, variance = data.formula(), data.scales.variance
    for name, basis, precision, modes in splines(data, knots, interaction):
        eta += data.effects(name, basis, 1 / precision, modes=modes)
    if short_range:
        field_variance = data.positive("variance", variance / 2)
        space_decay = data.positive("space_decay", 10 / data.scales.extent)
        time = TemporalExponential(1.0, data.positive("time_decay", 2 / taper))
        kernel = Matern(field_variance, space_decay, smoothness) * time * TemporalTaper(taper)
        eta += data.process("short_range", kernel)

    offsets, slope, nugget = [], jnp.ones(len(source)), data.positive("nugget", variance / 4)
    for name in data.learn("sources", lambda rows: other_sources(rows.table, columns)):
        own = source == SOURCES.index(name)
        own_slope = numpyro.sample(f"{name}_slope", dist.Normal(1.0, 0.5))
        unchanged = (1 - own_slope) * data.scales.mean  # It keeps a typical value as it is.
        offsets.append(data.effects(f"{name}_intercept", 1.0 * own, 2.0**2, mean=unchanged))
        slope = jnp.where(own, own_slope, slope)
        nugget = jnp.where(own, data.positive(f"{name}_nugget", variance / 4), nugget)
    if housed := data.learn("housed", lambda rows: housed_sources(rows.table, columns)):
        size = data.positive("household_variance", variance / 4)
        offsets += [data.groups("household", lambda rows: homes(rows.table, columns, housed), size)]

    # The logarithm of a mean of exp(slope * eta), to first order about a point.
    point = jnp.zeros(len(source))
    if linearize != "naive":
        point = data.linearization_point(eta, lambda r: source_of(r.table, columns) == AGGREGATE)
    days, height = data.reading_sum(1.0), jnp.exp(slope * point)
    mean = data.reading_sum(height) / days
    expansion = jnp.log(mean * days if summed else mean) + slope * height / mean * (eta - point)
    data.observe_gaussian(sum(offsets, start=expansion), nugget)


def splines(
    data: VariantData, knots: Sequence[int], interaction: bool
) -> Iterator[tuple[str, jax.Array, jax.Array, np.ndarray]]:
    """Equations (7) to (10): the name, basis, precisions and modes of each part of the trend."""
    places = data.learn("knots", lambda rows: rows.knots(knots[0]))
    count = data.learn("annual_knots", lambda rows: annual_knots(rows.times, knots[1]))
    found = []
    if places is not None:
        space = ThinPlateSpline(places)
        at_rows = data.derive("space", lambda rows: space.basis(rows.coords))
        found.append(("spatial", at_rows, *space.modes()))
    if count:
        year = CyclicSpline(count, YEAR)
        at_rows = data.derive("year", lambda rows: year.basis(rows.times))
        found.append(("annual", at_rows, *year.modes()))

    parts, variance = [], data.scales.variance
    for name, at_rows, modes, roughness in found:
        roughness = roughness * np.sum(1 / roughness[roughness > 0])  # The variances sum to 1.
        precision = roughness / data.positive(f"{name}_variance", variance / 4)
        precision += (roughness == 0) / (2 * data.scales.sd) ** 2  # The two planes.
        parts.append((at_rows @ modes, modes, roughness))
        yield f"{name}_trend", at_rows @ modes, precision, modes
    if interaction:
        if len(parts) < 2:
            raise ValueError(
                "The interaction needs both splines: six sites that are not on a line, and "
                "readings in five months of the year. Use interaction=False."
            )
        bases, vectors, (in_space, in_time) = zip(*parts, strict=True)
        precision = in_space[:, None] / data.positive("interaction_space_variance", variance / 40)
        precision += in_time / data.positive("interaction_time_variance", variance / 40)
        basis = jnp.einsum("nk,nl->nkl", *bases).reshape(len(data.times), -1)
        modes = np.einsum("ak,bl->abkl", *vectors).reshape(len(vectors[0]), len(vectors[1]), -1)
        yield "interaction", basis, precision.ravel(), modes


def annual_knots(days: np.ndarray, most: int) -> int:
    """Count the knots over the year, which are fewer if months are missing."""
    months = len(np.unique(days % YEAR // (YEAR / 12)))
    count = round(most * months / 12)
    return count if count >= 3 else 0


def source_of(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Number each row's source. In a table without that column, all are outdoor."""
    if (source := columns[0]) not in table:
        return np.full(len(table), OUTDOOR)
    kind = pd.Index(SOURCES).get_indexer(table[source].astype(object))
    if unknown := table.index[kind < 0][:8].tolist():
        raise ValueError(f"Column {source!r} is not one of {SOURCES} in rows {unknown}. Recode it.")
    return kind


def other_sources(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    return [SOURCES[kind] for kind in np.unique(source_of(table, columns)) if kind != OUTDOOR]


def housed_sources(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """List the sources with household effects. A lone reading cannot tell one from noise."""
    (_, site, reading), kind = columns, source_of(table, columns)
    pairs = table.loc[kind == AGGREGATE, [reading, site]].dropna()
    several = pairs.drop_duplicates(reading)[site].duplicated().any()
    return ["indoor"] * (INDOOR in kind) + ["aggregate"] * bool(several)


def homes(table: pd.DataFrame, columns: Sequence[str], housed: list[str]) -> pd.Series:
    """Return each row's household, where it has one."""
    has_home = np.isin(source_of(table, columns), [SOURCES.index(name) for name in housed])
    if not has_home.any():
        return pd.Series(np.nan, table.index)
    return table[columns[1]].astype(object).where(has_home)
