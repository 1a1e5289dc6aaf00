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
from stgp.workflow.variant import Priors, ProgramModel


def program(data: VariantData) -> None:
    """At each scale, the pollutants are mixtures of as many independent fields."""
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
    one, other = np.triu_indices(len(names), 1)
    values = matrix[one, other] / jnp.sqrt(matrix[one, one] * matrix[other, other])
    data.report(
        name, values, pair=[f"{names[i]}, {names[j]}" for i, j in zip(one, other, strict=True)]
    )


class _ByScale(ProgramForm):
    def arrange_series(self, program: Program) -> Program:
        """The static fields then cost nothing for each row."""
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


class MultiPollutant(ProgramModel):
    """Correlated fields for the pollutants of a long table, which has a row for each reading.

    The pollutants need not share their places or times. The first nine arguments are those of
    `stgp.DNNGP`, but each pollutant gets its own copy of the formula's terms, unless the formula
    itself reads `pollutant`.

    Parameters
    ----------
    transform
        None, ``"sqrt"`` or ``"log"``, or a dict that gives each pollutant one of those.
    pollutant
        The column that names each row's pollutant.
    standardize
        Whether each pollutant's transformed readings are brought to mean 0 and sd 1. Parameters
        and priors are in those units. Without it, the default priors suit only like sizes.
    neighbors
        The size of the Vecchia approximation's conditioning sets, over all the pollutants.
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
        if not isinstance(pollutant, str) or pollutant in taken:
            raise ValueError(f"pollutant must name a column with no other role, not {pollutant!r}.")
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
