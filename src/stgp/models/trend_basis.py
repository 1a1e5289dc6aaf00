"""The MESA Air model of Lindstrom et al. (2014): smooth trends, whose loadings are kriged."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from stgp.data.trends import Trends
from stgp.engine.choice import DENSE, VECCHIA
from stgp.engine.data import VariantData
from stgp.engine.settings import Settings
from stgp.inference.options import check_whole
from stgp.kernels import Exponential, StationEffect, TemporalExponential
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.variant import Priors, ProgramModel, weighting_formula


def program(data: VariantData, trends: int | Sequence[str] = 2) -> None:
    """Lindstrom et al. (2014): the sum of beta_i(s) f_i(t), plus a residual field."""
    beta_0 = data.kernel(Exponential(name="static") + StationEffect())
    total = data.default_process("residual", Exponential() * TemporalExponential() + beta_0)
    if isinstance(trends, int):
        parts = data.learn(
            "trends", lambda rows: [*Trends.find(rows.coords, rows.times, rows.residuals(), trends)]
        )
        found = Trends(*parts)
        curves = data.derive("trends", lambda rows: found.at(rows.times)).T
        unknown = data.derive("unknown", lambda rows: found.unknown(rows.times))
        total += data.effects("unknown_trends", unknown, 1.0)
    else:
        curves = jnp.stack([data[name] for name in trends])
    x, shape = land_use(data), beta_0.parameters()  # Few stations cannot tell a range for each.
    for i, f in enumerate(curves, start=1):
        ratio = data.positive(f"loading_{i}_variance", data.scales.variance / 30) / beta_0(0.0)
        variances = {name: ratio * shape[name] for name in ("static_variance", "station_variance")}
        beta = data.effects(f"trend_{i}", jnp.ones(len(f)), (5 * data.scales.sd) ** 2)
        beta += data.process(f"loading_{i}", beta_0.with_parameters(variances))
        if x.shape[1]:
            beta += data.effects(f"land_use_{i}", x, data.scales.variance / 30)
        total += beta * f
    data.observe_gaussian(total)


def land_use(data: VariantData) -> jax.Array:
    """Without `loadings`, standardise the formula's columns that are constant at each station."""
    if data.covariate_names:
        return jnp.asarray(data.covariates)
    columns, mean, sd = data.learn("land_use", lambda rows: lasting(rows.coords, rows.design()))
    return (jnp.asarray(data.design)[:, columns.astype(int)] - mean) / sd


def lasting(coords: np.ndarray, design: np.ndarray) -> list[np.ndarray]:
    by_station = pd.DataFrame(design).groupby(list(coords.T))
    values = by_station.first()
    kept = values.loc[:, (by_station.nunique().max() == 1) & (values.nunique() > 1)]
    return [kept.columns.to_numpy(), kept.mean().to_numpy(), kept.std().to_numpy()]


class TrendBasis(ProgramModel):
    """A regression, plus a few smooth trends in time with loadings in space, plus a field.

    The first nine arguments are those of `stgp.DNNGP`, but `time` is required.

    Parameters
    ----------
    trends
        How many to find from the training rows. Or the names of columns that hold your own, each
        with an sd near 1.
    loadings
        The loadings' covariates, as a formula without a response: ``"~ km_to_coast"``. By default
        they are the formula's columns that do not change at any station.
    neighbors
        The size of the Vecchia approximation's conditioning sets.
    """

    _name = "TrendBasis"
    _has_hmc = True

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        trends: int | Sequence[str] = 2,
        loadings: str | None = None,
        neighbors: int = 25,
    ) -> None:
        super().__init__(
            formula,
            coords=coords,
            time=time,
            lonlat=lonlat,
            crs=crs,
            transform=transform,
            priors=priors,
            noise=noise,
            error=error,
        )
        if time is None:
            raise ValueError("TrendBasis needs time=. For data of one time, use stgp.DNNGP.")
        self._trends: int | tuple[str, ...]
        if isinstance(trends, str | list | tuple):
            self._trends = self._own_columns = (trends,) if isinstance(trends, str) else (*trends,)
            if not trends or len({*self._trends}) < len(self._trends):
                raise ValueError(f"trends must be a number, or distinct columns, not {trends!r}.")
        else:
            check_whole("trends", trends, 1)
            self._trends = int(trends)  # type: ignore[arg-type]
        if loadings is not None:
            self._weighting = weighting_formula(self._formula, loadings, "loadings")
        check_neighbors(neighbors)
        self._loadings, self._neighbors = loadings, int(neighbors)

    def _arguments(self) -> dict[str, object]:
        own = {"trends": self._trends, "loadings": self._loadings, "neighbors": self._neighbors}
        return {**super()._arguments(), **own}

    def _settings_for(self, priors: Priors) -> Settings:
        own = functools.partial(program, trends=self._trends)
        settings = Settings(own, priors, self._own_columns, (DENSE, VECCHIA), self._neighbors)
        return settings._replace(sphere=True)
