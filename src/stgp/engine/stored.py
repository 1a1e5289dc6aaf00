"""Continue what a fit holds, its finite processes, latent fields and groups, to new rows."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from stgp.engine.bound import Bound
from stgp.engine.choice import arrange
from stgp.engine.fields.drawing import FieldDraws
from stgp.engine.fields.frames import Anchors
from stgp.engine.fields.source import Known, Kriging, Source
from stgp.engine.keys import Keys, derive, generator
from stgp.engine.new_rows import NewRows
from stgp.engine.records import POINT, SITE, Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Values
from stgp.kernels import Kernel
from stgp.solvers.compiling import quick_jit

_SHARED_CELLS = 30_000_000  # Places times draws.


class Common(NamedTuple):
    """What the chunks of a prediction share, as far as memory allows."""

    values: dict[str, np.ndarray]  # (draws, places)
    places: dict[str, np.ndarray]  # Of each row, or -1.
    anchors: Anchors | None
    times: np.ndarray

    def take(self, part: np.ndarray, rows: np.ndarray) -> "Common":
        """Keep some draws at some rows, with their places in the order in which they appear."""
        own = {name: pd.unique(place[rows]) for name, place in self.places.items()}
        values = {k: v[np.ix_(part, own[k][own[k] >= 0])] for k, v in self.values.items()}
        times = self.times[rows]
        return Common(values, {}, self.anchors and self.anchors.take(part, times), times)


class Stored:
    """Draws at the new rows' distinct places. A group's are standard normal, for its new labels."""

    def __init__(self, bound: Bound, new: NewRows, draws: Draws, typical: Values) -> None:
        self._bound, self._new, self._typical = bound, new, typical
        self._draws, self._fields = bound.readable(draws), dict[str, FieldDraws]()

    @functools.cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Each row's place among the values of each site."""
        bound, new = self._bound, self._new
        found = {name: new.places(kind)[1] for name, kind in bound.structure.fields.items()}
        for name, index in new.groups.items():
            found[f"_{name}"] = np.maximum(index - len(bound.labels[name]), -1)
        return found

    def share(self, keys: Keys, anchors: Anchors | None) -> Common:
        count, kinds = len(self._draws["coefficients"]), self._bound.structure.fields
        places = {
            name: place
            for name, place in self.places.items()
            if count * place.max() < _SHARED_CELLS and kinds.get(name) != POINT
        }
        values = self.draw(self._draws, keys, list(places))
        return Common(values, places, anchors, self._new.points.times)

    def draw(self, draws: Draws, keys: Keys, names: list[str]) -> dict[str, np.ndarray]:
        found, kinds, draws = {}, self._bound.structure.fields, self._bound.readable(draws)
        for number, (name, place) in enumerate(self.places.items()):
            key = derive(keys.constant if kinds.get(name, SITE) == SITE else keys.field, 2 * number)
            if name in names and name in kinds:
                found[name] = self._field(name).draw(draws, key)
            elif name in names:
                shape = len(draws["coefficients"]), place.max() + 1
                found[name] = generator(key).standard_normal(shape)
        return found

    def _field(self, name: str) -> FieldDraws:
        if name not in self._fields:
            bound, kind = self._bound, self._bound.structure.fields[name]
            row = jax.tree.map(lambda array: array[:1], bound.table)
            source, guide = Source(Partial(_known, bound.setting, row, name)), None
            if kind != SITE:
                guide = _guide(bound.setting, row, name, self._typical)
            kriging = Kriging(source, bound.places[kind], self._new.places(kind)[0], guide, True)
            self._fields[name] = FieldDraws(kriging, self._draws)
        return self._fields[name]


def _kernel(setting: Setting, row: Table, name: str, values: Values) -> Kernel:
    outcome = replay(setting, row, values)
    if outcome.term is None or name in outcome.fields:
        return outcome.fields[name]
    return arrange(outcome.term, setting.program.choice).finite[name].kernel


_guide = quick_jit(_kernel)


def _known(setting: Setting, row: Table, name: str, values: Values) -> Known:
    return Known(_kernel(setting, row, name, values), 0.0, values[name])
