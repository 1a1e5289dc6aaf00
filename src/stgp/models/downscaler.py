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
from stgp.workflow.variant import Priors, ProgramModel

_SAME = "same"


def program(data: VariantData, proxy: str, transform: str | None = None) -> None:
    """Berrocal et al. (2010): a(s, t) + b(s, t) x(s, t) + noise. The formula holds their means."""

    def values(table: pd.DataFrame) -> np.ndarray:
        return np.asarray(getattr(np, transform or "positive")(table[proxy].astype(float)))

    mean = data.learn("proxy_mean", lambda rows: values(rows.table).mean())
    variance = data.learn("proxy_variance", lambda rows: values(rows.table).var())
    x = data.derive("proxy", lambda rows: values(rows.table) - mean)

    kernel: Kernel = Exponential(name="slope_static")
    if data.learn("has_times", lambda rows: bool(np.ptp(rows.times))):
        kernel += Exponential(name="slope") * TemporalExponential(name="slope")
    a = data.default_process("intercept")
    b = data.process("slope", kernel, prior_scale=1 / variance)
    data.observe_gaussian(a + b * x)


class Downscaler(ProgramModel):
    """A regression on a transport model's or a satellite's values, whose line varies.

    The intercept and the slope each have a part that lasts at a place, and one that changes with
    time. The first nine arguments are those of `stgp.DNNGP`.

    Parameters
    ----------
    proxy
        The column of the model's values at the rows. Its mean slope is added to the formula.
    proxy_transform
        None, ``"sqrt"`` or ``"log"``. By default it is the response's.
    neighbors
        The size of the Vecchia approximation's conditioning sets.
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
        if not isinstance(proxy, str) or proxy in taken:
            raise ValueError(f"proxy must name a column with no other role, not {proxy!r}.")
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
