"""Draw at new points from a finished fit of Markov cube kriging."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stgp.engine.runs import Draws, Tick
from stgp.models.cube.program import SPREADS, WITHIN
from stgp.models.cube.tessellation import Tessellation
from stgp.solvers.gmrf.local import Nodes, Variances, draw_nodes, extend

_BATCH_ENTRIES = 3_000_000  # Points times draws.
_STUCK = 4.0  # The deviance that the slopes have to add in a flat cube, to be ruled out there.


class Placed(NamedTuple):
    """Rows, with the cube of each."""

    cube: np.ndarray
    coords: np.ndarray
    design: np.ndarray


class Predictor:
    """The training rows, and some draws of the posterior, fixed values included.

    `flat` lists the flat cubes.
    """

    def __init__(
        self,
        training: Placed,
        y: np.ndarray,
        flat: np.ndarray,
        tiles: Tessellation,
        draws: Draws,
        rng: np.random.Generator,
    ) -> None:
        self.training, self.y, self.draws, self.rng = training, y, draws, rng
        self.flat = flat
        self.regions, self.centres = tiles.structure(), tiles.centres
        self.occupied, counts = np.unique(training.cube, return_counts=True)
        typical = self.occupied[np.argsort(counts, kind="stable")[len(counts) // 2]]
        places = np.unique(training.coords[training.cube == typical], axis=0)
        self.pattern = places - self.centres[typical % tiles.regions]

    def draw(self, new: Placed, tick: Tick) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Return the linear predictor (draws, rows), and each draw's noise variances (rows,)."""
        result, noises = self.draws["coefficients"] @ new.design.T, []
        self._add_effects(new.cube, result)
        count, done, ticked = len(result), 0, 0
        for cubes, own, rows in self._batches(new):
            variances = self._variances(cubes)
            group = np.searchsorted(cubes, new.cube[rows])
            values = self._local(cubes, own, group, new.coords[rows], variances)
            for at in np.flatnonzero(np.isin(cubes, self.flat)):
                readings = own[self.training.cube[own] == cubes[at]]
                design = new.design[rows[group == at]]
                values[group == at] -= self._absent_slopes(readings, design, variances.noise[at])
            noises.append(variances.noise)
            result[:, rows] += values.T
            done += len(rows)
            tick(count * done // len(new.cube) - ticked)
            ticked = count * done // len(new.cube)
        noise, position = np.vstack(noises), np.unique(new.cube, return_inverse=True)[1]
        return result, (column[position] for column in noise.T)

    def _absent_slopes(
        self, readings: np.ndarray, design: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Return the part (rows, draws) of the regression at `design` that a flat cube lacks.

        It was fitted at its mean covariates. Readings that stay constant while those vary are
        stuck, and so are new ones. If the covariates hardly varied there, the slopes still hold.
        """
        y = self.y[readings]
        known = self.training.design[readings]
        slopes = self.draws["coefficients"].T
        centre = known.mean(axis=0)
        expected = (known - centre) @ slopes
        misfit = np.sum(expected * (expected - 2 * (y - y.mean())[:, None]), axis=0)
        return (design - centre) @ slopes * (misfit > _STUCK * noise)

    def _add_effects(self, cube: np.ndarray, result: np.ndarray) -> None:
        """Outside the training period, the walks go on from its nearer end."""
        draws, (intervals, size) = self.draws, self.draws["interaction"][0].shape
        interval, region = np.divmod(cube, size)
        wanted, row = np.unique(interval, return_inverse=True)
        inside = np.clip(wanted, 0, intervals - 1)
        outward = [np.flatnonzero(wanted > inside), np.flatnonzero(wanted < inside)[::-1]]
        root = (self.regions.vectors / np.sqrt(self.regions.values)).T
        for index, values in enumerate(result):
            sums = draws["interaction"][index][inside] + draws["temporal"][index][inside, None]
            for rows in filter(len, outward):
                gaps = np.diff(np.abs(wanted - inside)[rows], prepend=0)[:, None]
                white = np.cumsum(np.sqrt(gaps) * self.rng.standard_normal((len(rows), size)), 0)
                sums[rows] += np.sqrt(draws["temporal_variance"][index]) * white[:, :1]
                sums[rows] += np.sqrt(draws["interaction_variance"][index]) * white[:, 1:] @ root
            values += (sums + draws["regional"][index])[row, region]

    def _batches(self, new: Placed) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield some cubes with their training rows and their new ones."""
        cubes, counts = np.unique(new.cube, return_counts=True)
        own = np.flatnonzero(np.isin(self.training.cube, cubes))
        own, rows = own[np.argsort(self.training.cube[own])], np.argsort(new.cube)
        starts = np.append(np.searchsorted(self.training.cube[own], cubes), len(own))
        new_starts = np.append(0, np.cumsum(counts))
        points = starts + new_starts + len(self.pattern) * np.arange(len(starts))
        batch = points[:-1] * len(self.draws["coefficients"]) // _BATCH_ENTRIES
        for a, b in pairwise([*np.unique(batch, return_index=True)[1], len(cubes)]):
            yield cubes[a:b], own[starts[a] : starts[b]], rows[new_starts[a] : new_starts[b]]

    def _variances(self, cubes: np.ndarray) -> Variances:
        """An empty cube's come from the pool, or without one, from a fitted cube at random."""
        draws, shape = self.draws, (len(cubes), len(self.draws["coefficients"]))
        empty = ~np.isin(cubes, self.occupied)[:, None]
        donors = self.rng.integers(len(self.occupied), size=shape)
        at = np.where(empty, donors, np.searchsorted(self.occupied, cubes)[:, None])
        found = []
        for name, spread in zip(WITHIN, SPREADS, strict=True):
            values = np.array([a[i] for a, i in zip(draws[f"cube_{name}"], at.T, strict=True)]).T
            if spread in draws:
                pooled = draws[name] * np.exp(draws[spread] * self.rng.standard_normal(shape))
                values = np.where(empty, pooled, values)
            found.append(values)
        return Variances(*found)

    def _local(
        self,
        cubes: np.ndarray,
        own: np.ndarray,
        group: np.ndarray,
        coords: np.ndarray,
        variances: Variances,
    ) -> np.ndarray:
        """Draw the fields at the readings, and then at the new points, tessellated with them."""
        training = Placed(*(part[own] for part in self.training))
        own_group = np.searchsorted(cubes, training.cube)
        # A field that sums to zero over a few points has no room to vary, so others stand in for
        # the readings of an empty cube.
        sparse = ~np.isin(cubes, self.occupied) & (np.bincount(group) < len(self.pattern))
        others = self.centres[cubes[sparse] % len(self.centres), None] + self.pattern
        groups = own_group, group, np.repeat(np.flatnonzero(sparse), len(self.pattern))
        places = training.coords, coords, others.reshape(-1, 2)
        nodes = Nodes(np.concatenate(groups), np.vstack(places))
        fields = np.zeros((len(nodes.group), variances.local.shape[1]))
        known = np.zeros(len(fields), bool)
        if len(own):
            fitted, at = Nodes(own_group, training.coords), nodes.node[: len(own)]
            means = fitted.means(np.column_stack([self.y[own], training.design]))
            residuals = means[:, :1] - means[:, 1:] @ self.draws["coefficients"].T
            known[at] = True  # Both lists of nodes are sorted alike.
            fields[known] = draw_nodes(self.rng, fitted, residuals, variances)
        extend(self.rng, nodes, fields, known, variances.local)
        return fields[nodes.node[len(own) : len(own) + len(group)]]
