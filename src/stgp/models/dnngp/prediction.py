"""The DNNGP's predictive rule: the mean, the station levels and the field."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from stgp.data.encoder import Rows
from stgp.kernels.mixture import covariates_of
from stgp.models.covariance import Covariance
from stgp.models.fields.drawing import FieldDraws
from stgp.models.fields.frames import Anchors
from stgp.models.fields.meanwhile import meanwhile
from stgp.models.fields.source import Known, Kriging, Source
from stgp.models.keys import Keys, derive
from stgp.models.runs import Draws, Values
from stgp.models.streaming import SHARED
from stgp.models.trained import Tick
from stgp.solvers.points import Points, as_points, distinct_rows

_SHARED_LEVELS = 30_000_000  # Places times draws.
_FEW_PLACES = 5000  # One device draws their levels in the time that the field takes to compile.


class Common(NamedTuple):
    """What the chunks of a prediction share, as far as memory allows."""

    levels: np.ndarray | None  # (draws, places)
    place: np.ndarray  # Of each row.
    anchors: Anchors | None
    times: np.ndarray

    def take(self, part: np.ndarray, rows: np.ndarray) -> "Common":
        places, place = np.unique(self.place[rows], return_inverse=True)
        levels = None if self.levels is None else self.levels[np.ix_(part, places)]
        times = self.times[rows]
        return Common(levels, place, self.anchors and self.anchors.take(part, times), times)


class Predictor:
    """Joint draws at the new rows, `given` the readings or else the latent field's points."""

    def __init__(
        self,
        known: Rows,
        given: np.ndarray | Points,
        new: Rows,
        covariance: Covariance,
        typical: Mapping[str, float],
        draws: Draws,
    ) -> None:
        self._new, self._draws, (first, station) = new, draws, distinct_rows(known.coords)
        guide, targets = covariance.bind(typical).field, Points(new.coords, new.times)
        weighted, self._constant = bool(covariates_of(guide)), guide.constant_in_time
        if isinstance(given, Points):
            points, source = given, Source(Partial(_given_field, covariance))
        else:
            points = Points(known.coords, known.times)
            readings = Partial(_given_readings, covariance, given, known.design, station)
            source = Source(readings, known.covariates if weighted else None)
        own = new.covariates if weighted else None
        self._field = FieldDraws(
            Kriging(source, points, targets, guide, points is given, own), draws
        )
        (places, self._place), self._levels = distinct_rows(new.coords), None
        if covariance.levels:
            sites = as_points(known.coords[first]), as_points(new.coords[places])
            source = Source(Partial(_given_levels, covariance))
            self._levels = FieldDraws(Kriging(source, *sites, None, True), _without_field(draws))

    def share(self, keys: Keys) -> Common:
        levels, count = None, len(self._draws["coefficients"])
        if self._levels is not None and count * self._place.max() < _SHARED_LEVELS:
            levels = self._levels.draw(_without_field(self._draws), keys.lasting)
        return Common(levels, self._place, self._field.anchors(keys.field), self._new.times)

    def draw_all(self, draws: Mapping[str, np.ndarray], keys: Keys, tick: Tick) -> np.ndarray:
        """Draw the linear predictor (draws, new rows), once for each draw of the parameters."""
        level_key, constant_key = derive(keys.lasting, 0), derive(keys.lasting, 1)
        common = draws.get(SHARED, Common(None, self._place, None, self._new.times))
        assert isinstance(common, Common)
        draws = {name: array for name, array in draws.items() if name != SHARED}

        def draw_levels() -> np.ndarray | None:
            if common.levels is not None or self._levels is None:
                return common.levels
            return self._levels.draw(_without_field(draws), level_key)

        with meanwhile(draw_levels, self._place.max(initial=0) < _FEW_PLACES) as wait:
            field_key = constant_key if self._constant else keys.field
            result, levels = self._field.draw(draws, field_key, tick, common.anchors), wait()
        for index, row in enumerate(result):
            row += self._new.design.dot(draws["coefficients"][index])  # `@` is slow on one column.
            if levels is not None:
                row += levels[index][common.place]
        return result


def _without_field(draws: Draws) -> Draws:
    return {name: array for name, array in draws.items() if name != "field"}


def _given_levels(covariance: Covariance, values: Values) -> Known:
    return covariance.bind(values).static, 0.0, values["station_level"]


def _given_field(covariance: Covariance, values: Values) -> Known:
    return covariance.bind(values).field, 0.0, values["field"]


def _given_readings(
    covariance: Covariance, y: jax.Array, design: jax.Array, station: jax.Array, values: Values
) -> Known:
    field, _, nugget = covariance.bind(values)
    levels = values["station_level"][station] if covariance.levels else 0.0
    return field, nugget, y - design @ values["coefficients"] - levels
