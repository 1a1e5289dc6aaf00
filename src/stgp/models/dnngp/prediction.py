"""The DNNGP's predictive rule: the mean, the station levels and the field, draw by draw."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from stgp.data.encoder import Rows
from stgp.kernels.mixture import covariates_of
from stgp.models.covariance import Covariance
from stgp.models.fields import FieldDraws
from stgp.models.keys import Keys
from stgp.models.streaming import LASTING
from stgp.models.trained import Tick
from stgp.solvers.points import Points, as_points, distinct_rows


class Levels:
    """Draws the time-constant terms at new places, given the stations' levels."""

    def __init__(
        self, known: Rows, coords: np.ndarray, covariance: Covariance, neighbors: int, total: int
    ) -> None:
        first, self.site = distinct_rows(coords)
        sites = as_points(known.coords[distinct_rows(known.coords)[0]]), as_points(coords[first])
        self._field = FieldDraws(*sites, neighbors, None, total, exact=True)
        self._given = Partial(_given_levels, covariance)

    def draw(self, draws: Mapping[str, Any], key: jax.Array) -> np.ndarray:
        """Return (draws, distinct sites)."""
        return self._field.draw(self._given, draws, key)


class Predictor:
    """All that joint draws at the new rows need, apart from the parameters."""

    def __init__(
        self,
        known: Rows,
        given: np.ndarray | Points,
        new: Rows,
        covariance: Covariance,
        neighbors: int,
        typical: Mapping[str, Any],
        total: int,
    ) -> None:
        """Plan the draws, `given` the readings or else the latent field at its reference points.

        The `typical` parameter values choose the neighbours.
        """
        self._covariance, self._design = covariance, new.design
        if isinstance(given, Points):
            points, self._given = given, Partial(_given_field, covariance)
        else:
            arrays = map(jnp.asarray, (given, known.design, distinct_rows(known.coords)[1]))
            points = Points(known.coords, known.times)
            self._given = Partial(_given_readings, covariance, *arrays)
        guide, targets = covariance.bind(typical).field, Points(new.coords, new.times)
        covariates = (known.covariates, new.covariates) if covariates_of(guide) else None
        self._constant = guide.constant_in_time and covariates is None
        options: Any = {"exact": points is given, "covariates": covariates}
        self._field = FieldDraws(points, targets, neighbors, guide, total, **options)
        self._levels = functools.cache(
            lambda: Levels(known, new.coords, covariance, neighbors, total)
        )

    def draw_all(self, draws: Mapping[str, np.ndarray], keys: Keys, tick: Tick) -> np.ndarray:
        """Draw the linear predictor (draws, new rows), once for each draw of the parameters."""
        level_key, constant_key = jax.random.split(keys.lasting)
        levels: Any = draws.get(LASTING)
        draws = {name: array for name, array in draws.items() if name != LASTING}
        field_key = constant_key if self._constant else keys.field
        result = self._field.draw(self._given, draws, field_key, tick)
        if levels is None and self._covariance.levels:
            levels = self._levels().draw(draws, level_key), self._levels().site
        for index, row in enumerate(result):
            row += self._design @ draws["coefficients"][index]
            if levels is not None:
                row += levels[0][index][levels[1]]
        return result


def _given_levels(covariance: Covariance, values: Any) -> Any:
    return covariance.bind(values).static, 0.0, values["station_level"]


def _given_field(covariance: Covariance, values: Any) -> Any:
    return covariance.bind(values).field, 0.0, values["field"]


def _given_readings(covariance: Covariance, y: Any, design: Any, station: Any, values: Any) -> Any:
    field, _, nugget = covariance.bind(values)
    levels = values["station_level"][station] if covariance.levels else 0.0
    return field, nugget, y - design @ values["coefficients"] - levels
