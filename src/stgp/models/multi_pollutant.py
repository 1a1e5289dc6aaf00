"""Several pollutants at once, by a linear model of coregionalisation."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from stgp.data.formula import Formula
from stgp.data.formula.rewriting import by_level
from stgp.data.pollutants import LongTable
from stgp.engine.choice import DENSE, VECCHIA
from stgp.engine.data import VariantData
from stgp.engine.form import ProgramForm
from stgp.engine.neighbors import LAYERED
from stgp.engine.parts import SD, VARIANCE, Part
from stgp.engine.records import SERIES, Program
from stgp.engine.runs import Draws
from stgp.engine.settings import Settings
from stgp.kernels import Exponential, Kernel, TemporalExponential
from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.arguments import check_column, fill_docstring
from stgp.workflow.variant import Priors, ProgramModel


def program(data: VariantData) -> None:
    """At each scale, P pollutants are linear combinations of P independent processes."""
    names = data.learn("pollutants", lambda rows: rows.pollutants()[0])
    which = data.derive("pollutant", lambda rows: rows.pollutants()[1])
    extent, memory = data.scales.extent, data.scales.memory
    # The priors' medians: a share of the variance, and the decay in space.
    scales = {"static": (0.1, 10 / extent)}
    if data.learn("has_times", lambda rows: bool(np.ptp(rows.times))):
        scales = {"regional": (0.5, 1 / extent), "local": (0.1, 20 / extent), **scales}
    terms, covariance = [], jnp.zeros((len(names), len(names)))
    for scale, (share, decay) in scales.items():
        kernel: Kernel = Exponential(1.0, data.positive(f"{scale}_space_decay", decay), name=scale)
        if scale != "static":
            time_decay = data.positive(f"{scale}_time_decay", 1 / memory)
            kernel *= TemporalExponential(1.0, time_decay, name=scale)
        loadings = mixing(data, scale, names, share)
        for j in range(len(names)):
            terms.append(data.process(f"{scale}_{j + 1}", kernel) * loadings[which, j])
        covariance += loadings @ loadings.T
    report_correlation(data, "correlation", covariance, names)
    nuggets = [data.positive(f"nugget_{name}", data.scales.variance / 10) for name in names]
    data.observe_gaussian(sum(terms), nugget=jnp.stack(nuggets)[which])


def mixing(data: VariantData, scale: str, names: list[str], share: float) -> jax.Array:
    """Return a root of the pollutants' covariance at one scale. Their order does not matter."""
    usual = share * data.scales.variance
    variances = jnp.stack([data.positive(f"{scale}_variance_{name}", usual) for name in names])
    root = numpyro.sample(f"{scale}_root", dist.LKJCholesky(len(names), concentration=1.5))
    report_correlation(data, f"{scale}_correlation", root @ root.T, names)
    return jnp.sqrt(variances)[:, None] * root


def report_correlation(data: VariantData, name: str, matrix: jax.Array, names: list[str]) -> None:
    """Put each pair's correlation, under a covariance matrix, in the summary."""
    one, other = np.triu_indices(len(names), 1)
    values = matrix[one, other] / jnp.sqrt(matrix[one, one] * matrix[other, other])
    data.report(
        name, values, pair=[f"{names[i]}, {names[j]}" for i, j in zip(one, other, strict=True)]
    )


class _ByScale(ProgramForm):
    def arrange_series(self, program: Program) -> Program:
        """Group the rows by place and pollutant, within which the time-constant fields agree."""
        static = frozenset(name for name in self.structure.fields if name.startswith("static_"))
        if not static or self.rows.pollutant is None:
            return program
        codes = distinct_rows(np.column_stack([self.rows.coords, self.rows.pollutant]))[1]
        self.table = self.table._replace(codes=self.table.codes | {SERIES: codes})
        return dataclasses.replace(program, nested=static, series=int(codes.max()) + 1)

    def parts(self, draws: Draws) -> list[Part]:
        """A scale's fields mean nothing one by one, so they are described as their sum."""
        found: dict[str, Part] = {}
        for part in super().parts(draws):
            scale = part.name.rpartition("_")[0]
            if scale not in ("regional", "local", "static"):
                found[part.name] = part
                continue
            variance = part.quantities[VARIANCE]
            variance = variance + found[scale].quantities[VARIANCE] if scale in found else variance
            own = tuple(name for name in self.parameters if name.startswith(f"{scale}_"))
            found[scale] = Part(
                scale, part.quantities | {SD: variance**0.5, VARIANCE: variance}, own
            )
        return list(found.values())


@fill_docstring
class MultiPollutant(ProgramModel):
    """Correlated processes for several pollutants, so that each one's readings inform the others.

    This is a linear model of coregionalisation (Gelfand, Schmidt, Banerjee and Sirmans, 2004), with
    a regional, a local and a time-constant scale. The table is long: it has one row for each
    reading of one pollutant. The pollutants need not share their places or times.

    Parameters
    ----------
    formula : str
        The response and the terms of its mean, such as `"value ~ altitude"`. Each pollutant gets
        its own copy of every term, smooths and groups included. A formula that itself reads the
        column `pollutant` is taken as it stands, which `vary`, `offset` and `s(by=)` need.
    {coords, time, lonlat, crs}
    transform : {None, "sqrt", "log"} or dict, default None
        The scale on which the readings are modelled, or a dict that gives one for each pollutant.
        Box-Cox is refused.
    {priors, noise, error}
    pollutant : str
        The column that names each row's pollutant.
    standardize : bool, default True
        Whether each pollutant's transformed readings are brought to mean 0 and standard deviation
        1. Parameters and priors are then in those units. Without it, the default priors suit only
        pollutants of similar size.
    neighbors : int, default 25
        The size of the conditioning sets of Vecchia's approximation, over all the pollutants. Raise
        it for more than three pollutants. Up to 300 rows, the likelihood is exact instead.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        `pollutant` is the response, a coordinate or the time, or if a term cannot be copied for
        each pollutant.
    TypeError
        If `standardize` is not a bool, `priors` is not a dict, or `error` is not a column's name.

    Examples
    --------
    >>> import stgp
    >>> wide = stgp.data.example_network(stations=12, days=1)
    >>> wide["no2"] = 5 * wide["pm10"] ** 0.5
    >>> table = wide.melt(["lon", "lat"], ["pm10", "no2"], var_name="pollutant")
    >>> model = stgp.MultiPollutant(
    ...     "value ~ 1", coords=("lon", "lat"), pollutant="pollutant", transform="log"
    ... )
    >>> prior = model.prior_predictive(table, draws=10, progress=False)["prior"]
    >>> "nugget_no2" in prior
    True
    """

    _name = "MultiPollutant"
    _form_class = _ByScale
    _has_hmc = True

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | Mapping[str, str | None] | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        pollutant: str,
        standardize: bool = True,
        neighbors: int = 25,
    ) -> None:
        taken = Formula(formula).response, time, *(() if coords is None else coords)
        check_column("pollutant", pollutant, taken)
        super().__init__(
            by_level(formula, pollutant),
            coords=coords,
            time=time,
            lonlat=lonlat,
            crs=crs,
            priors=priors,
            noise=noise,
            error=error,
        )
        if isinstance(transform, Mapping):
            transform = {str(name): own for name, own in transform.items()}
        self._long = LongTable(pollutant, transform, standardize)
        self._long.check()
        check_neighbors(neighbors)
        self._neighbors = int(neighbors)

    def _arguments(self) -> dict[str, object]:
        assert self._long is not None
        own = dict(zip(("pollutant", "transform", "standardize"), self._long, strict=True))
        return {**super()._arguments(), **own, "neighbors": self._neighbors}

    def _settings_for(self, priors: Priors) -> Settings:
        settings = Settings(program, priors, (), (DENSE, VECCHIA), self._neighbors, LAYERED)
        return settings._replace(sphere=True, mixture=False, hamiltonian=True)
