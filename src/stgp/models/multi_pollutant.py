"""Several pollutants at once, by a linear model of coregionalisation."""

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
from stgp.engine.neighbors import LAYERED
from stgp.engine.settings import Settings
from stgp.engine.terms import Term
from stgp.kernels import Exponential, Kernel, TemporalExponential
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.variant import Priors, ProgramModel

_SHAPE = 1.5  # Of the correlations' LKJ prior. At 1 all matrices are equally likely.


def program(data: VariantData) -> None:
    """At each scale, the pollutants are mixtures of as many independent fields."""
    names = data.learn("pollutants", lambda rows: rows.pollutants()[0])
    which = data.derive("pollutant", lambda rows: rows.pollutants()[1])
    extent, memory = data.scales.extent, data.scales.memory

    def correlation(scale: str, distance: jax.Array, lag: jax.Array | None) -> Kernel:
        kernel: Kernel = Exponential(1.0, data.positive(f"{scale}_space_decay", 1 / distance))
        if lag is None:
            return kernel
        return kernel * TemporalExponential(1.0, data.positive(f"{scale}_time_decay", 1 / lag))

    scales = {"static": (0.1, extent / 10, None)}  # A share of the variance, a distance and a lag.
    if data.learn("has_times", lambda rows: bool(np.ptp(rows.times))):
        scales = {"regional": (0.5, extent, memory), "local": (0.1, extent / 20, memory), **scales}
    total, covariance = 0.0, 0.0
    for scale, (share, distance, lag) in scales.items():
        kernel = correlation(scale, distance, lag)
        loadings = mixing(data, scale, names, share)
        for j, column in enumerate(loadings.T, start=1):
            total += column[which] * data.process(f"{scale}_{j}", kernel)
        covariance += loadings @ loadings.T
    report_correlation(data, "correlation", covariance, names)
    nuggets = [data.positive(f"nugget_{name}", data.scales.variance / 10) for name in names]
    data.observe_gaussian(total, nugget=jnp.stack(nuggets)[which])


def mixing(data: VariantData, scale: str, names: list[str], share: float) -> jax.Array:
    """Return a root of the pollutants' covariance at one scale. Their order does not matter."""
    usual = share * data.scales.variance
    variances = jnp.stack([data.positive(f"{scale}_variance_{name}", usual) for name in names])
    root = numpyro.sample(f"{scale}_root", dist.LKJCholesky(len(names), _SHAPE))
    report_correlation(data, f"{scale}_correlation", root @ root.T, names)
    return jnp.sqrt(variances)[:, None] * root


def report_correlation(data: VariantData, name: str, matrix: jax.Array, names: list[str]) -> None:
    one, other = np.triu_indices(len(names), 1)
    values = matrix[one, other] / jnp.sqrt(matrix[one, one] * matrix[other, other])
    data.report(name, values, pair=[f"{names[i]}, {names[j]}" for i, j in zip(one, other)])


class MultiPollutant(ProgramModel):
    """Correlated fields for the pollutants of a long table, which has a row for each reading.

    The pollutants need not share their places or times. The first eight arguments are those of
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
    _has_hmc = True

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | Mapping[str, str | None] | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        pollutant: str,
        standardize: bool = True,
        neighbors: int = 25,
    ) -> None:
        taken = Formula(formula).response, time, *coords
        if not isinstance(pollutant, str) or pollutant in taken:
            raise ValueError(f"pollutant must name a column with no other role, not {pollutant!r}.")
        super().__init__(
            by_level(formula, pollutant),
            coords=coords,
            time=time,
            lonlat=lonlat,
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
