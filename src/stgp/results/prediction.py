"""Joint predictive draws, and what is computed from them."""

import html
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stgp.data.geo.libraries import need
from stgp.results import gis, scores, storage
from stgp.results.axes import Axes
from stgp.results.blocks import Source, Statistic, Stored, check_finite, slices
from stgp.results.export import Attributes, attributes_of, side_by_side, to_dataset
from stgp.results.grouping import grouped
from stgp.results.readings import Censoring, Readings
from stgp.results.reduced import Reduced
from stgp.results.rows import Flags, PredictedRows


class Prediction:
    """Joint draws at the rows of a table, in the data's own units. `Fit.predict` makes one.

    A very large one holds no draws. Each method then makes them anew, a chunk at a time.
    """

    def __init__(
        self, draws: np.ndarray | Source, table: pd.DataFrame, name: str, axes: Axes | None = None
    ) -> None:
        self._source: Any = draws if hasattr(draws, "whole") else Stored(np.asarray(draws))
        self._rows = PredictedRows(table, name, axes, Censoring(name))

    @property
    def draws(self) -> xr.DataArray:
        """The draws, (draw, row), with rows labelled by the table's index."""
        if not isinstance(self._source, Stored):
            self._source = Stored(self._source.whole())
        index = self._rows.table.index
        draws = xr.DataArray(self._source.whole(), dims=("draw", "row"), name=self._rows.name)
        draws = draws.assign_coords(draw=np.arange(len(draws)))
        if isinstance(index, pd.MultiIndex):
            return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "row"))
        return draws.assign_coords(row=np.asarray(index))

    def summary(self, level: float = 0.95, *, threshold: float | None = None) -> pd.DataFrame:
        """Return each row's mean, sd, median and equal-tailed interval (lower, upper).

        With a `threshold`, the column `exceedance` is the probability of lying above it.
        """
        scores.check_level(level)
        if threshold is not None:
            check_finite("threshold", threshold)

        def summarize(values: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
            lower, upper = scores.interval(values, level)
            columns = {"mean": values.mean(axis=0), "sd": scores.spread(values)}
            columns |= {"median": np.median(values, axis=0), "lower": lower, "upper": upper}
            if threshold is not None:
                columns["exceedance"] = (values > threshold).mean(axis=0)
            return columns

        return self._by_row(summarize)

    def score(self, observed: Any, level: float = 0.95, *, censored: Flags = None) -> pd.Series:
        """Score the draws against readings: a Series on the same index, or one value per row.

        Missing readings cannot be scored, and the result's name says how many were. `rmse`,
        `mae`, `bias` (prediction minus reading) and `r2` are those of the mean; `interval_score`,
        `coverage` and `width` those of the interval at `level`. `r2` is NaN for equal readings.

        `censored` marks the readings that are detection limits, by a column's name or a flag for
        each row. By default it is the model's column, in the predicted table. Draws are then
        raised to the limits, as a monitor would report them.
        """
        readings = self._rows.readings(observed, censored)
        remedy = "Score one at a time: observed.where(...) blanks the others' readings."
        self._rows.require_one_pollutant(remedy, ~np.isnan(readings.values))
        return scores.overall(scored_rows(self, readings, level))

    def exceedance(self, threshold: float) -> pd.Series:
        """Return each row's probability of lying above `threshold`."""
        check_finite("threshold", threshold)
        shares = self._by_row(lambda values, _: {"exceedance": (values > threshold).mean(axis=0)})
        return shares["exceedance"]

    def aggregate(
        self,
        by: Any = None,
        *,
        statistic: str = "mean",
        weights: Any = None,
        k: int | None = None,
        limit: float | None = None,
    ) -> "Prediction":
        """Reduce the rows of each group, draw by draw, which keeps their joint uncertainty.

        Parameters
        ----------
        by
            A column or index name of the table, a label per row, a ``pandas.Grouper`` with a key
            and a frequency, polygons, or a list of those. None makes all the rows one group.
            Polygons are a GeoDataFrame, a GeoSeries or their file, in any CRS, and their index
            labels the result. A grid's cell counts in each by the part that lies in it.
        statistic
            ``"mean"``, ``"sum"``, ``"max"``, ``"kth_highest"`` with `k`, or ``"count_above"`` with
            `limit`.
        weights
            A column or a value per row, such as a population, for the mean, sum or count. For a
            grid, also a raster of the people in each of its own cells, as a file or an xarray
            array. A grid's mean over polygons is by area unless this is given.

        Pollutants are never mixed: their column joins `by` if it has to.
        Columns that are constant within the groups stay available, for a map or a further step.
        If the rows are results that were drawn in chunks, as a cohort's are, and a group spans
        several chunks, all are drawn again so that each group is joint.
        """
        rule = Statistic(statistic, k, limit)
        reduction, rows = grouped(self._rows, by, weights, rule)
        result = Reduced(self._source, reduction)
        return Prediction(result, rows, rule.label(self._rows.name), self._rows.axes)

    def to_xarray(
        self, *, level: float = 0.95, threshold: float | None = None, units: str | None = None
    ) -> xr.Dataset:
        """Return the `summary` with CF attributes: on a grid if the rows form one, else as points.

        `units` are those of the draws, such as ``"ug m-3"``. Times with a zone become UTC.
        The coordinate ``crs`` is the grid mapping, if the CRS is known.
        Several pollutants get variables of their own, such as ``pm25_mean``.
        """
        return to_dataset(*self._as_map(level, threshold, units))

    def to_netcdf(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        threshold: float | None = None,
        units: str | None = None,
    ) -> None:
        """Write `to_xarray` to a NetCDF-4 file. Rounded coordinates move to cells' centres."""
        path = storage.destination(path, "the map")
        dataset = to_dataset(*self._as_map(level, threshold, units), for_gdal=True)
        storage.write_atomically(path, dataset, {name: {"zlib": True} for name in dataset})

    def to_geotiff(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        threshold: float | None = None,
        units: str | None = None,
    ) -> None:
        """Write the `summary` of a grid as a GeoTIFF, with a named band for each of its columns.

        The mean is first, and cells without a row are NaN. Several times give a band for each, like
        ``mean 2025-01-31``, and several pollutants one like ``pm25_mean``. Predictions at a raster
        keep its cells and its CRS. The arguments are those of `to_xarray`.
        """
        path = storage.destination(path, "the map")
        layout = gis.raster_layout(self._rows.table, self._rows.placed())  # Before any draws.
        table, axes, summary, labels = self._as_map(level, threshold, units)
        if table is not self._rows.table:  # Its pollutants now stand side by side.
            layout = gis.raster_layout(table, axes)
        gis.write_geotiff(path, layout, table, axes, summary, labels)

    def to_geopandas(self, *, level: float = 0.95, threshold: float | None = None) -> pd.DataFrame:
        """Return a GeoDataFrame of the rows and their `summary`.

        Its geometry is the rows' own, the polygons that they were aggregated by, or else their
        points. A column that is named like one of the summary's gets the prefix ``input_``.
        """
        need("geopandas", "A GeoDataFrame")
        rows = self._rows
        axes = rows.axes if gis.has_polygons(rows.table, rows.axes) else None
        axes = axes or rows.placed()
        return gis.to_geodataframe(rows.table, axes, self.summary(level, threshold=threshold))

    def __repr__(self) -> str:
        count, rows = self._source.shape
        lazy = "" if isinstance(self._source, Stored) else ", made when they are needed"
        where = f"{rows:,} row{'s' * (rows > 1)}"
        return f"<Prediction of {self._rows.name}: {count:,} joint draws at {where}{lazy}>"

    def _repr_html_(self) -> str:
        text = f"<p>{html.escape(repr(self)[1:-1])}</p>"
        if not isinstance(self._source, Stored):
            return text
        head = Prediction(self._source.whole()[:, :5], self._rows.table.iloc[:5], self._rows.name)
        return text + head.summary().to_html(float_format="{:.4g}".format)

    def _as_map(
        self, level: float, threshold: float | None, units: str | None
    ) -> tuple[pd.DataFrame, Axes, pd.DataFrame, Attributes]:
        """Return a row for each place and time, their summary, and its columns' attributes."""
        axes = self._rows.placed()
        summary = self.summary(level, threshold=threshold)
        labels = attributes_of(self._rows.name, level, threshold, units)
        if (pollutants := self._rows.pollutants()) is None or pollutants.nunique() == 1:
            return self._rows.table, axes, summary, labels
        return side_by_side(self._rows.table, axes, summary, labels)

    def _by_row(self, compute: Callable[[np.ndarray, np.ndarray], Any]) -> pd.DataFrame:
        """Gather the columns that ``compute(draws, row numbers)`` gives."""
        columns: dict[str, np.ndarray] = {}
        for _, rows, values in self._source.blocks(None):
            for part in slices(len(rows), len(values)):
                for name, found in compute(values[:, part], rows[part]).items():
                    columns.setdefault(name, np.empty(len(self._rows.table)))[rows[part]] = found
        return pd.DataFrame(columns, self._rows.table.index)


def rows_of(prediction: Prediction) -> PredictedRows:
    """Give the packages above this one a prediction's table, which is not public."""
    return prediction._rows


def scored_rows(
    prediction: Prediction, readings: Readings, level: float, seed: int = 0
) -> pd.DataFrame:
    """Return the scores of each row that has a reading."""
    scores.check_level(level)
    if (missing := np.isnan(readings.values)).all():
        raise ValueError("All the observed values are missing, so there is nothing to score.")
    filled = readings._replace(values=np.nan_to_num(readings.values))
    ties = scores.tie_breakers(len(missing), seed)
    found = prediction._by_row(
        lambda draws, at: scores.by_row(draws, filled.take(at), level, ties[at])
    )
    return found[~missing]
