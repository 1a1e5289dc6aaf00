"""The settings of a user's own model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stgp.data.encoder import Encoder
from stgp.models.base import Model
from stgp.models.variant.data import VariantData
from stgp.models.variant.trained import TrainedVariant
from stgp.solvers.vecchia.plan import check_neighbors


class Variant(Model):
    """A model that is defined by your own NumPyro program. It is used like any other.

    The first six arguments are those of `stgp.DNNGP`. `priors` also overrules the program's sites.

    Parameters
    ----------
    program
        A function of one `stgp.VariantData`. It is run for the training rows, and for new ones.
    columns
        Numeric columns that the program reads as ``data[name]``.
    neighbors
        The size of the conditioning sets of its processes.
    scale
        The typical value and the standard deviation of the linear predictor, which set the default
        priors. By default they are the transformed response's. A link function needs others.
    """

    _name = "Variant"

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | None = None,
        priors: Mapping[str, Any] | None = None,
        program: Callable[[VariantData], None],
        columns: Sequence[str] = (),
        neighbors: int = 25,
        scale: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(
            formula, coords=coords, time=time, lonlat=lonlat, transform=transform, priors=priors
        )
        if not callable(program):
            raise TypeError(f"program must be a function of one argument, not {program!r}.")
        check_neighbors(neighbors)
        if scale is not None and not (
            np.shape(scale) == (2,) and math.isfinite(scale[0]) and 0 < scale[1] < math.inf
        ):
            raise ValueError(f"scale must be a typical value and a positive sd, not {scale!r}.")
        self._own_columns = (columns,) if isinstance(columns, str) else tuple(columns)
        self._own: dict[str, Any] = {
            "program": program,
            "columns": self._own_columns,
            "neighbors": int(neighbors),
            "scale": None if scale is None else (float(scale[0]), float(scale[1])),
        }

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), **self._own}

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> TrainedVariant:
        return TrainedVariant(self, encoder, choices, **self._own)
