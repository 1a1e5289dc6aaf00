"""The DNNGP's predictive rule: the mean, the station levels and the field, draw by draw."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.data.encoder import Rows
from stgp.kernels.mixture import covariates_of
from stgp.models.covariance import Covariance
from stgp.solvers.conditional import Extension, extend
from stgp.solvers.points import Points, as_points, distinct_rows


class Predictor(eqx.Module):
    """All that one joint draw at the new rows needs, apart from the parameters."""

    covariance: Covariance
    y: jax.Array | None  # None in the latent form, whose draws hold the field.
    design: jax.Array
    new_design: jax.Array
    field: Extension
    station: jax.Array
    levels: Extension | None

    def __init__(
        self,
        known: Rows,
        given: np.ndarray | Points,
        new: Rows,
        covariance: Covariance,
        neighbors: int,
        typical: Mapping[str, Any],
    ) -> None:
        """Plan the draws, `given` the readings or else the latent field at its reference points.

        The `typical` parameter values choose the neighbours.
        """
        first, station = distinct_rows(known.coords)
        self.covariance = covariance
        self.y = None if isinstance(given, Points) else jnp.asarray(given)
        self.station = jnp.asarray(station)
        self.design, self.new_design = jnp.asarray(known.design), jnp.asarray(new.design)
        guide = covariance.bind(typical).field
        # To a kernel that ignores time, all the rows at one place are one point.
        times = np.zeros_like(new.times) if guide.constant_in_time else new.times
        points = given if isinstance(given, Points) else Points(known.coords, known.times)
        covariates = (known.covariates, new.covariates) if covariates_of(guide) else None
        targets, exact = Points(new.coords, times), self.y is None
        self.field = extend(points, targets, neighbors, guide, exact=exact, covariates=covariates)
        self.levels = None
        if covariance.levels:
            sites = as_points(known.coords[first]), as_points(new.coords)
            self.levels = extend(*sites, neighbors, exact=True)

    def draw_all(
        self, draws: Mapping[str, np.ndarray], *, noisy: bool, key: jax.Array, tick: Any
    ) -> np.ndarray:
        """Draw (draws, new rows), once for each draw of the parameters."""
        result = np.empty((len(draws["coefficients"]), len(self.new_design)))
        for index in range(len(result)):
            values = {name: np.asarray(array[index]) for name, array in draws.items()}
            result[index] = self._draw(values, key, np.array(index), np.array(noisy))
            tick()
        return result

    @eqx.filter_jit
    def _draw(self, values: dict[str, Any], key: jax.Array, index: Any, noisy: Any) -> jax.Array:
        field_key, level_key, noise_key = jax.random.split(jax.random.fold_in(key, index), 3)
        field, static, nugget = self.covariance.bind(values)
        explained = self.design @ values["coefficients"]
        total = self.new_design @ values["coefficients"]
        if self.levels is not None:
            explained += values["station_level"][self.station]
            total += self.levels.draw(level_key, static, 0.0, values["station_level"])
        if self.y is None:
            return total + self.field.draw(field_key, field, 0.0, values["field"])
        total += self.field.draw(field_key, field, nugget, self.y - explained)
        return total + noisy * jnp.sqrt(nugget) * jax.random.normal(noise_key, total.shape)
