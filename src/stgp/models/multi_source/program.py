"""The multi-source model's program."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from stgp.data import CyclicSpline, ThinPlateSpline
from stgp.engine.data import VariantData
from stgp.engine.terms import Term
from stgp.kernels import Matern, TemporalExponential, TemporalTaper
from stgp.models.multi_source.columns import AGGREGATE, OUTDOOR, SOURCES, Columns
from stgp.models.multi_source.knots import YEAR, annual_knots, scaled_modes, spatial_knots

USUAL_COLUMNS = Columns("source", "site", "reading")


def program(
    data: VariantData,
    columns: Columns = USUAL_COLUMNS,
    short_range: bool = True,
    interaction: bool = False,
    linearize: bool | str = True,
    summed: bool = False,
    knots: Sequence[int] = (60, 7),
    taper: float = 7,
    smoothness: float = 2.0,
) -> None:
    """Bliznyuk et al. (2014), equations (1), (2) and (6) to (19)."""
    data.scale_priors(lambda rows: columns.source_of(rows) == OUTDOOR)
    source, variance = data.derive("source", columns.source_of), data.scales.variance

    level = sum(trend(data, knots, interaction), start=data.formula())
    if short_range:
        field_variance = data.positive("variance", variance / 2)
        space_decay = data.positive("space_decay", 10 / data.scales.extent)
        time = TemporalExponential(1.0, data.positive("time_decay", 2 / taper))
        kernel = Matern(field_variance, space_decay, smoothness) * time * TemporalTaper(taper)
        level += data.process("short_range", kernel)

    offsets, slope, nugget = [], jnp.ones(len(source)), data.positive("nugget", variance / 4)
    for name in data.learn("sources", columns.other_sources):
        own = source == SOURCES.index(name)
        own_slope = numpyro.sample(f"{name}_slope", dist.Normal(1.0, 0.5))
        unchanged = (1 - own_slope) * data.scales.mean  # It keeps a typical level as it is.
        offsets.append(data.effects(f"{name}_intercept", 1.0 * own, 2.0**2, mean=unchanged))
        slope = jnp.where(own, own_slope, slope)
        nugget = jnp.where(own, data.positive(f"{name}_nugget", variance / 4), nugget)
    if housed := data.learn("housed", columns.housed_sources):
        homes = data.positive("household_variance", variance / 4)
        offsets.append(data.groups("household", lambda rows: columns.homes(rows, housed), homes))

    # The logarithm of a mean of exp(slope * level), to first order about a point.
    point = jnp.zeros(len(source))
    if linearize != "naive":
        point = data.linearization_point(level, lambda rows: columns.source_of(rows) == AGGREGATE)
    days, height = data.reading_sum(1.0), jnp.exp(slope * point)
    mean = data.reading_sum(height) / days
    expansion = jnp.log(mean * days if summed else mean) + slope * height / mean * (level - point)
    data.observe_gaussian(sum(offsets, start=expansion), nugget)


def trend(data: VariantData, knots: Sequence[int], interaction: bool) -> list[Term]:
    """Equations (7) to (10): splines in space and over the year, and their interaction."""
    places = data.learn("knots", lambda rows: spatial_knots(rows.coords, knots[0]))
    count = data.learn("annual_knots", lambda rows: annual_knots(rows.times, knots[1]))
    splines = []
    if places is not None:
        space = ThinPlateSpline(places)
        at_rows = data.derive("space", lambda rows: space.basis(rows.coords))
        splines.append(("spatial", at_rows, *scaled_modes(space)))
    if count:
        year = CyclicSpline(count, YEAR)
        at_rows = data.derive("year", lambda rows: year.basis(rows.times))
        splines.append(("annual", at_rows, *scaled_modes(year)))

    terms, parts, variance = [], [], data.scales.variance
    for name, at_rows, modes, roughness in splines:
        precision = roughness / data.positive(f"{name}_variance", variance / 4)
        precision += (roughness == 0) / (2 * data.scales.sd) ** 2  # The two planes.
        terms.append(data.effects(f"{name}_trend", at_rows @ modes, 1 / precision, modes=modes))
        parts.append((at_rows @ modes, modes, roughness))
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
        terms.append(data.effects("interaction", basis, 1 / precision.ravel(), modes=modes))
    return terms
