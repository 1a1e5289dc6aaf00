"""A table as a program's NumPy functions see it, and the readings that its rows make up."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp.data.checks import refuse_rows
from stgp.data.design import Design
from stgp.data.encoder import Encoder, least_squares_residuals
from stgp.data.noise import NoiseDesign
from stgp.data.space import PLANAR_RADIUS
from stgp.data.splines import on_a_line
from stgp.engine.priors import Prior, with_priors
from stgp.engine.records import POINT, SITE
from stgp.kernels import Exponential, Gneiting, Kernel, StationEffect
from stgp.solvers.points import Points, distinct_rows, distinct_sites, measure
from stgp.solvers.vecchia.ordering import maxmin_order


@dataclasses.dataclass(frozen=True)
class TableRows:
    """The `rows` that `VariantData.learn` and `derive` give their functions.

    The docstring of `VariantData.learn` describes them for users.
    """

    table: pd.DataFrame
    coords: np.ndarray
    times: np.ndarray
    _encoder: Encoder
    _priors: Mapping[str, Prior]
    _is_noisy: bool = True  # Whether the columns that set the noise are there, and matter.
    _on_reading: Callable[[], object] = bool  # It is told when a function asks for the readings.

    def design(self) -> np.ndarray:
        """Return the formula's columns (rows, p), for the training rows only."""
        return self._training().design.matrix.copy()

    def residuals(self) -> np.ndarray:
        """Return the transformed readings' least-squares residuals, for the training rows only."""
        encoder = self._training()
        self._on_reading()
        return least_squares_residuals(encoder.design.matrix, encoder.y - encoder.offset)

    def pollutants(self) -> tuple[list[str], np.ndarray]:
        """Return the pollutants' names, and each row's position among them."""
        if (known := self._encoder.pollutants) is None:
            raise ValueError("The model has one pollutant. Use stgp.MultiPollutant's as_variant.")
        return list(known.names), known.codes(self.table)

    def default_kernel(self, *, station_terms: bool = True) -> Kernel:
        """Return the kernel that `stgp.DNNGP` takes for these rows, without any local field."""
        if self._encoder.clock is None:
            return with_priors(Exponential(), self._priors)
        kernel: Kernel = Gneiting(time_tail=0.5 * (radii(self._encoder).max() > PLANAR_RADIUS))
        if station_terms and measure(Points(self.coords, self.times)).repeated:
            kernel = kernel + Exponential(name="static") + StationEffect()
        return with_priors(kernel, self._priors)

    def knots(self, most: int) -> np.ndarray | None:
        """Spread knots over at most two thirds of the places, if they allow a thin-plate spline."""
        sites = distinct_sites(self.coords)[0]
        knots = sites[maxmin_order(sites)[: min(most, 2 * len(sites) // 3)]]
        return knots if len(knots) >= 4 and not on_a_line(knots) else None

    def grid(self, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the coords and times of a grid, with `counts` along the two columns and time."""
        space = self._encoder.space
        places = space.read(self.table)
        if space.lonlat:  # A network may lie across the date line.
            places[:, 0] = places[0, 0] + (places[:, 0] - places[0, 0] + 180) % 360 - 180
        by_name = dict(zip(self._encoder.coords, counts, strict=False))
        sizes = [*(by_name[name] for name in space.columns), *counts[2:], 1][:3]
        axes = [
            np.linspace(axis.min(), axis.max(), size) if size > 1 else [np.median(axis)]
            for axis, size in zip([*places.T, self.times], sizes, strict=True)
        ]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        grid = grid[distinct_rows(grid)[0]]
        grid[:, 0] = (grid[:, 0] + 180) % 360 - 180 if space.lonlat else grid[:, 0]
        return space.points(pd.DataFrame(grid[:, :2], columns=space.columns)), grid[:, 2]

    def _training(self) -> Encoder:
        if self.table is not self._encoder.table:
            raise ValueError("Only the training rows have a design and residuals. Use data.learn.")
        return self._encoder


def encoder_of(rows: TableRows) -> Encoder:
    return rows._encoder


def priors_of(rows: TableRows) -> Mapping[str, Prior]:
    return rows._priors


class FormulaRows(NamedTuple):
    """A table as the terms of the mean read it, or those of the noise."""

    design: Design
    table: pd.DataFrame
    is_needed: bool

    @classmethod
    def of(cls, rows: TableRows, *, in_noise: bool) -> "FormulaRows":
        encoder = rows._encoder
        design = noise_design(rows).design if in_noise else encoder.design
        return cls(design, encoder.with_means(rows.table)[0], rows._is_noisy or not in_noise)


def noise_design(rows: TableRows) -> NoiseDesign:
    assert rows._encoder.noise_design is not None
    return rows._encoder.noise_design


def noise_columns(rows: TableRows) -> np.ndarray:
    """Return the noise formula's columns, or their training means if no noise is asked for."""
    _, table, is_needed = FormulaRows.of(rows, in_noise=True)
    own = noise_design(rows)
    return own.for_rows(table) if is_needed else np.tile(own.typical, (len(table), 1))


def radii(encoder: Encoder) -> np.ndarray:
    """Return each training row's distance from the network's centre, or 0 for planar data."""
    if not encoder.space.lonlat:
        return np.zeros(len(encoder.y))
    plane = encoder.space.learn(encoder.table, encoder.space.columns, True)
    return np.linalg.norm(plane.points(encoder.table), axis=1)


def places_of(points: Points, kind: str) -> tuple[Points, np.ndarray]:
    """Return the distinct places, times or points, as they first appear, and each row's."""
    coords = points.coords if kind in (SITE, POINT) else np.zeros_like(points.coords)
    times = np.zeros_like(points.times) if kind == SITE else points.times
    first, index = distinct_rows(coords if kind == SITE else np.column_stack([coords, times]))
    return Points(coords[first], times[first]), index


class Grouping(NamedTuple):
    """The readings that a table's rows make up."""

    reading: np.ndarray  # Of each row.
    first: np.ndarray  # Each reading's first row.
    scored: np.ndarray  # Whether cross-validation scores each row.

    @classmethod
    def single(cls, rows: int) -> "Grouping":
        return cls(np.arange(rows), np.arange(rows), np.ones(rows, bool))

    @classmethod
    def of(cls, labels: pd.Series) -> "Grouping":
        """Join the rows that share a label. One without a label is a reading by itself."""
        codes, rows = pd.factorize(labels)[0], np.arange(len(labels))
        reading = pd.factorize(np.where(codes < 0, -1 - rows, codes))[0]
        first = np.unique(reading, return_index=True)[1]
        return cls(reading, first, rows == first[reading])

    @property
    def joins_rows(self) -> bool:
        return len(self.first) < len(self.reading)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Turn values (draws, rows) into their means (draws, readings)."""
        sizes = np.bincount(self.reading)
        return np.array([np.bincount(self.reading, row) / sizes for row in values])


def refuse_changing(response: pd.Series, values: np.ndarray, labels: pd.Series) -> None:
    """Check that the rows of a reading repeat its value, or all lack it."""
    codes = pd.factorize(labels)[0]
    differs = pd.Series(values).groupby(codes).transform("nunique", dropna=False).to_numpy() > 1
    problem = f"changes within one value of {labels.name!r}"
    remedy = "Repeat a reading's value in each of its rows, and give each reading its own label."
    refuse_rows(response, differs & (codes >= 0), problem, remedy)


def whole_days(encoder: Encoder, table: pd.DataFrame) -> np.ndarray:
    """Count days by the local clock. Times that are numbers have to be whole already."""
    clock = encoder.clock
    assert clock is not None
    days = clock.wall_days(table)
    if not isinstance(clock.origin, pd.Timestamp):
        remedy = "This model counts time in whole days: round it."
        fraction = np.abs(days - days.round()) > 1e-9
        refuse_rows(table[clock.column], fraction, "has a fraction", remedy)
    return np.floor(days + 1e-9)
