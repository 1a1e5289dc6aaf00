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
from stgp.workflow.arguments import fill_docstring
from stgp.workflow.variant import Priors, ProgramModel, weighting_formula


def program(data: VariantData, trends: int | Sequence[str] = 2) -> None:
    """Lindstrom et al. (2014): the sum of beta_i(s) f_i(t), plus a residual process."""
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
    # The loadings share beta_0's correlation: few stations cannot tell a range for each.
    x, shape = land_use(data), beta_0.parameters()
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
    columns, mean, sd = data.learn(
        "land_use", lambda rows: constant_columns(rows.coords, rows.design())
    )
    return (jnp.asarray(data.design)[:, columns.astype(int)] - mean) / sd


def constant_columns(coords: np.ndarray, design: np.ndarray) -> list[np.ndarray]:
    """Return the columns that differ only between stations, with their means and sds."""
    by_station = pd.DataFrame(design).groupby(list(coords.T))
    values = by_station.first()
    kept = values.loc[:, (by_station.nunique().max() == 1) & (values.nunique() > 1)]
    return [kept.columns.to_numpy(), kept.mean().to_numpy(), kept.std().to_numpy()]


@fill_docstring
class TrendBasis(ProgramModel):
    """A model of long records, whose seasons and trends differ from place to place.

    This follows the MESA Air model of Lindstrom et al. (2014): a regression, plus a few smooth
    trends in time, plus a residual process, plus noise. Each trend is multiplied by a loading,
    which is a regression on land use plus a spatial process.

    Parameters
    ----------
    {formula, coords, required time, lonlat, crs, transform, priors, noise, error}
    trends : int, str or sequence of str, default 2
        How many trends to find from the training rows. Or the names of columns that hold trends of
        your own, each with a standard deviation near 1. New rows then need those columns too.
    loadings : str, optional
        The covariates of the loadings, as a formula without a response, such as `"~ km_to_coast"`.
        By default they are those of the formula's columns that do not change at any station.
    neighbors : int, default 25
        The size of the conditioning sets of Vecchia's approximation. Up to 300 rows, the likelihood
        is exact instead.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        `time` is missing.
    TypeError
        If `priors` is not a dict, or `error` is not a column's name.

    See Also
    --------
    stgp.data.Trends : Find such trends in any arrays.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=6, days=15)
    >>> model = stgp.TrendBasis("pm10 ~ altitude", coords=("lon", "lat"), time="date", trends=1)
    >>> prior = model.prior_predictive(table, draws=10, progress=False)["prior"]
    >>> "loading_1_variance" in prior
    True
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
