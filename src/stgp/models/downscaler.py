"""The downscaler of Berrocal, Gelfand and Holland (2010), which corrects a transport model."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows, require_columns
from stgp.data.formula import Formula
from stgp.data.formula.rewriting import quoted, with_term
from stgp.data.transforms import FIXED_TRANSFORMS
from stgp.engine.choice import DENSE, VECCHIA
from stgp.engine.data import VariantData
from stgp.engine.settings import Settings
from stgp.kernels import Exponential, Kernel, TemporalExponential
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.arguments import check_column, fill_docstring
from stgp.workflow.variant import Priors, ProgramModel

_SAME = "same"


def program(data: VariantData, proxy: str, transform: str | None = None) -> None:
    """Berrocal et al. (2010): an intercept and a slope that vary about the formula's."""

    def values(table: pd.DataFrame) -> np.ndarray:
        return np.asarray(getattr(np, transform or "positive")(table[proxy].astype(float)))

    mean = data.learn("proxy_mean", lambda rows: values(rows.table).mean())
    variance = data.learn("proxy_variance", lambda rows: values(rows.table).var())
    centered = data.derive("proxy", lambda rows: values(rows.table) - mean)

    kernel: Kernel = Exponential(name="slope_static")
    if data.learn("has_times", lambda rows: bool(np.ptp(rows.times))):
        kernel += Exponential(name="slope") * TemporalExponential(name="slope")
    intercept = data.default_process("intercept")
    slope = data.process("slope", kernel, prior_scale=1 / variance)
    data.observe_gaussian(intercept + slope * centered)


@fill_docstring
class Downscaler(ProgramModel):
    """A regression on a transport model or a satellite product, whose intercept and slope vary.

    This follows Berrocal, Gelfand and Holland (2010). The intercept and the slope are Gaussian
    processes. Each has a time-constant part and, with `time`, a part that changes with time.
    `fit.effect("slope")` gives the slope.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs, transform, priors, noise, error}
    proxy : str
        The column of the transport model's or the satellite's value at each row. It cannot be
        missing, and new rows need it too. Its term, such as `np.sqrt(ctm)`, is added to the formula
        unless it is there already, and gives the mean slope.
    proxy_transform : {"same", None, "sqrt", "log"}, default "same"
        The transform of the proxy. By default it is the response's, so it has to be given with
        `transform="boxcox"`.
    neighbors : int, default 25
        The size of the conditioning sets of Vecchia's approximation. Up to 300 rows, the likelihood
        is exact instead.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        `proxy` is the response, a coordinate or the time.
    TypeError
        If `priors` is not a dict, or `error` is not a column's name.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=30, days=1)
    >>> table["ctm"] = 10 + table["lon"]  # It stands for a transport model's output.
    >>> model = stgp.Downscaler("pm10 ~ 1", coords=("lon", "lat"), transform="sqrt", proxy="ctm")
    >>> prior = model.prior_predictive(table, draws=10, progress=False)["prior"]
    >>> prior["term"].values.tolist()
    ['Intercept', 'np.sqrt(ctm)']
    """

    _name = "Downscaler"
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
        proxy: str,
        proxy_transform: str | None = _SAME,
        neighbors: int = 25,
    ) -> None:
        own = transform if proxy_transform == _SAME else proxy_transform
        taken = Formula(formula).response, time, *(() if coords is None else coords)
        check_column("proxy", proxy, taken)
        term = f"np.{own}({quoted(proxy)})" if own in ("sqrt", "log") else quoted(proxy)
        super().__init__(
            with_term(formula, term),
            coords=coords,
            time=time,
            lonlat=lonlat,
            crs=crs,
            transform=transform,
            priors=priors,
            noise=noise,
            error=error,
        )
        if own not in FIXED_TRANSFORMS:
            raise ValueError(
                f"The proxy cannot take the transform {own!r}. Set proxy_transform to one of "
                f"{FIXED_TRANSFORMS}."
            )
        check_neighbors(neighbors)
        self._proxy, self._proxy_transform, self._neighbors = proxy, own, int(neighbors)
        self._slopes = {"slope": next(iter(Formula(f"_ ~ {term}").expressions))}

    def _arguments(self) -> dict[str, object]:
        own = {"proxy": self._proxy, "proxy_transform": self._proxy_transform}
        return {**super()._arguments(), **own, "neighbors": self._neighbors}

    def __repr__(self) -> str:
        is_plain = self._transform is not None and self._proxy_transform is None
        return super().__repr__()[:-1] + ", proxy_transform=None" * is_plain + ")"

    def _other_columns(self, table: pd.DataFrame) -> tuple[tuple[str, ...], tuple[str, ...]]:
        require_columns(table, [self._formula.response, self._proxy])
        column = table[self._proxy][table[self._formula.response].notna().to_numpy()]
        values, own = numbers(column), self._proxy_transform
        low = values <= 0 if own == "log" else (values < 0) & (own == "sqrt")
        remedy = "Correct those values, or pass another proxy_transform, such as None."
        refuse_rows(column, low, f"is too low for the transform {own!r}", remedy)
        return super()._other_columns(table)

    def _settings_for(self, priors: Priors) -> Settings:
        own = functools.partial(program, proxy=self._proxy, transform=self._proxy_transform)
        settings = Settings(own, priors, (), (DENSE, VECCHIA), self._neighbors)
        return settings._replace(sphere=True, alternates=True)
