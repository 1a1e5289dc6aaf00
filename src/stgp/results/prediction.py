"""Joint predictive draws, and what is computed from them."""

import html
import os
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stgp.data.geo.libraries import need
from stgp.data.geo.shapes import Shapes
from stgp.data.geo.sources import RasterSource
from stgp.results import gis, scores, storage
from stgp.results.axes import Axes
from stgp.results.batches import Source, Statistic, Stored, check_finite, slices
from stgp.results.export import Attributes, attributes_of, side_by_side, to_dataset
from stgp.results.grouping import grouped
from stgp.results.readings import Censoring, Readings
from stgp.results.reduced import Reduced
from stgp.results.rows import Flags, PerRow, PredictedRows


class Prediction:
    """Joint draws of a quantity at the rows of a table.

    `Fit.predict`, `Fit.cohort`, `Fit.effect` and `Prediction.aggregate` return one. You can also
    wrap draws from another program in one, to summarise, score and aggregate them in the same way.
    Such a prediction does not know its coordinates, so it cannot be mapped.

    A prediction of over 100 million values (rows times draws) from `Fit.predict` is streamed. It
    holds no draws, and each of its methods makes them anew, a chunk of rows at a time.

    Parameters
    ----------
    draws : array_like of shape (draws, rows)
        The draws, with a column for each row of `table`.
    table : pandas.DataFrame
        The rows that were predicted. Its index labels the results, and its columns can be named in
        `Prediction.aggregate`.
    name : str
        The name of the quantity, such as `"pm10"`. `stgp.plots.calibration` and
        `stgp.plots.station_series` take the readings from the column of `table` with that name.
    axes : optional
        The columns and the coordinate reference system that place the rows on a map. A fit supplies
        them, so leave this out.

    Attributes
    ----------
    draws : xarray.DataArray
        The draws, with the dimensions `draw` and `row`.

    Raises
    ------
    ValueError
        If `draws` is not a matrix with at least one draw and a column for each row of `table`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import stgp
    >>> table = pd.DataFrame({"town": ["A", "A", "B", "B"], "pm10": [18, 22, 29, 31]})
    >>> draws = np.random.default_rng(0).normal([20, 20, 30, 30], 2, size=(1000, 4))
    >>> prediction = stgp.Prediction(draws, table, "pm10")
    >>> prediction
    <Prediction of pm10: 1,000 joint draws at 4 rows>
    >>> prediction.summary()["mean"].round().tolist()
    [20.0, 20.0, 30.0, 30.0]
    >>> prediction.exceedance(25).round(1).tolist()
    [0.0, 0.0, 1.0, 1.0]
    """

    def __init__(
        self, draws: ArrayLike | Source, table: pd.DataFrame, name: str, axes: Axes | None = None
    ) -> None:
        self._source: Source = draws if isinstance(draws, Source) else _stored(draws, len(table))
        self._rows = PredictedRows(table, name, axes, Censoring(name))

    @property
    def draws(self) -> xr.DataArray:
        """The draws, as an `xarray.DataArray` with the dimensions `draw` and `row`.

        The rows are labelled by the table's index. The values are in the data's own units, except
        that those of `Fit.effect` are on the transformed scale. A streamed prediction makes all its
        draws at once for this and then keeps them, which takes 8 bytes for each value.
        """
        if not isinstance(self._source, Stored):
            self._source = Stored(self._source.whole())
        index = self._rows.table.index
        draws = xr.DataArray(self._source.whole(), dims=("draw", "row"), name=self._rows.name)
        draws = draws.assign_coords(draw=np.arange(len(draws)))
        if isinstance(index, pd.MultiIndex):
            return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "row"))
        return draws.assign_coords(row=np.asarray(index))

    def summary(self, level: float = 0.95, *, threshold: float | None = None) -> pd.DataFrame:
        """Summarise the draws of each row.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.
        threshold : float, optional
            Adds `exceedance`, the probability of lying above this value, in the units of the draws.

        Returns
        -------
        pandas.DataFrame
            The `mean`, `sd` and `median` of each row, the `lower` and `upper` ends of its interval,
            and any `exceedance`, on the index of the predicted table.

        Raises
        ------
        ValueError
            If `level` is not between 0 and 1, or `threshold` is not one finite number.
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

    def score(self, observed: PerRow, level: float = 0.95, *, censored: Flags = None) -> pd.Series:
        """Score the draws against readings that the model has not seen.

        Predict with `kind="response"` for this, so that the draws include measurement error as the
        readings do.

        If some readings are censored, all the draws are first raised to their rows' detection
        limits, as a monitor would report them. A reading that is not censored is given the lowest
        limit at its place, or else in the table, but no more than its own value.

        Parameters
        ----------
        observed : pandas.Series or array_like
            The readings, in the units of the draws. A Series is matched to the rows by its index,
            and anything else by position. Missing readings are not scored.
        level : float, default 0.95
            The probability of the equal-tailed interval that is scored, between 0 and 1.
        censored : str or bool or array_like of bool, optional
            Which readings are only known to lie below the value in `observed`: the name of a column
            of the predicted table, a flag for each row, or one flag for all. The default is the
            model's `censored=` column, or else the response's name with `_censored` after it, if
            the predicted table has either.

        Returns
        -------
        pandas.Series
            These scores. The Series' name says how many readings were scored.

            - `rmse` and `mae`: the root mean squared error and the mean absolute error of the
              predictive mean.
            - `bias`: the mean of prediction less reading.
            - `r2`: one less the mean squared error over the readings' variance. It is NaN if all
              the readings are equal.
            - `crps`: the mean continuous ranked probability score, which judges the whole
              predictive distribution. Lower is better.
            - `interval_score`: the mean of the interval's width plus `2 / (1 - level)` times the
              distance by which it misses the reading. Lower is better.
            - `coverage`: the share of the readings inside their intervals, which should be near
              `level`. A censored reading counts as the share of its draws below the limit that lie
              in the interval.
            - `width`: the mean width of the intervals.

        Raises
        ------
        ValueError
            If `observed` cannot be matched to the rows, is not numeric, is all missing, or holds
            readings of several pollutants. Also if `level` is not between 0 and 1.

        Warns
        -----
        UserWarning
            If readings equal a detection limit of the fit, but nothing says whether they are
            censored.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import stgp
        >>> table = pd.DataFrame({"town": ["A", "A", "B", "B"], "pm10": [18, 22, 29, 31]})
        >>> draws = np.random.default_rng(0).normal([20, 20, 30, 30], 2, size=(1000, 4))
        >>> prediction = stgp.Prediction(draws, table, "pm10")
        >>> scores = prediction.score(table["pm10"])
        >>> list(scores.index)
        ['rmse', 'mae', 'bias', 'r2', 'crps', 'interval_score', 'coverage', 'width']
        >>> scores.name, float(scores["coverage"])
        ('4 readings', 1.0)
        """
        readings = self._rows.readings(observed, censored)
        remedy = "Score one at a time: observed.where(...) blanks the others' readings."
        self._rows.require_one_pollutant(remedy, ~np.isnan(readings.values))
        return scores.overall(scored_rows(self, readings, level))

    def exceedance(self, threshold: float) -> pd.Series:
        """Return each row's probability of lying above a threshold.

        Parameters
        ----------
        threshold : float
            The value to exceed, in the units of the draws.

        Returns
        -------
        pandas.Series
            The share of each row's draws above `threshold`, on the index of the predicted table.

        Raises
        ------
        ValueError
            If `threshold` is not one finite number.
        """
        check_finite("threshold", threshold)
        shares = self._by_row(lambda values, _: {"exceedance": (values > threshold).mean(axis=0)})
        return shares["exceedance"]

    def aggregate(
        self,
        by: "PerRow | pd.Grouper | Shapes | Sequence[object] | None" = None,
        *,
        statistic: str = "mean",
        weights: "PerRow | RasterSource | None" = None,
        k: int | None = None,
        limit: float | None = None,
    ) -> "Prediction":
        """Take a statistic of each group of rows, such as an annual mean or a district's mean.

        The statistic is taken in each draw, so its uncertainty allows for the correlation between
        the rows. Pollutants are never mixed: their column is added to `by` if a group has several.

        If the rows are themselves results that were drawn in chunks, as a cohort's are, and a group
        spans several chunks, then all the rows are drawn again so that each group is joint. That
        takes another pass, and gives new draws.

        Parameters
        ----------
        by : str or array_like or pandas.Grouper or polygons or list, optional
            What forms the groups. By default all the rows are one group. It can be any of these, or
            a list of them:

            - The name of a column of the predicted table, or a name in its index.
            - A label for each row. A Series is matched to the rows by its index.
            - A `pandas.Grouper` with a key and a frequency, like `Grouper(key="date", freq="YS")`.
            - Polygons, which may overlap: a GeoDataFrame, a GeoSeries or their file, in any
              coordinate reference system. Their index labels the result. A grid's cell counts in a
              polygon by the part of it that lies inside, and a scattered point counts once in each
              polygon that holds it.
        statistic : {"mean", "sum", "max", "kth_highest", "count_above"}, default "mean"
            The statistic of each group's rows.
        weights : str or array_like or raster, optional
            Weights for the mean, the sum or the count: a column's name, or a value for each row,
            such as a population. A count then becomes the people or person-days above the limit.

            For a grid it can also be a raster of population counts, not densities, as a file or an
            xarray array. Each count is spread evenly over its own cell. By default, a grid's mean
            over polygons is weighted by the cells' areas inside them, and a sum or a count by the
            cells' shares inside them. `"area"` weights those by area too, in km² for coordinates in
            degrees.
        k : int, optional
            For `"kth_highest"`, which needs it: 1 is the highest value, 2 the next, and so on.
        limit : float, optional
            For `"count_above"`, which needs it: rows above this value are counted.

        Returns
        -------
        Prediction
            A row for each group, indexed by the groups' labels. Columns that are constant within
            every group are kept, for a map or a further `aggregate`.

        Raises
        ------
        ValueError
            If a column is absent or a label is missing. If `statistic` is unknown, or does not go
            with the `k`, `limit` or `weights` given, or a group has fewer than `k` rows. If a
            weight is negative, or all the weights of a mean are 0. If a polygon holds none of the
            predicted places, or a raster of weights is given for rows that are not a grid.
        ImportError
            If polygons or a raster need the extra `geo`, and it is not installed.

        Warns
        -----
        UserWarning
            If under 90% of a polygon's area or population lies in predicted cells. Also if groups
            span chunks that cannot be drawn again, so that their intervals may be too narrow. That
            happens after pickling, and for a group of over 1.2 million rows.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import stgp
        >>> table = pd.DataFrame({"town": ["A", "A", "B", "B"], "pm10": [18, 22, 29, 31]})
        >>> draws = np.random.default_rng(0).normal([20, 20, 30, 30], 2, size=(1000, 4))
        >>> prediction = stgp.Prediction(draws, table, "pm10")
        >>> towns = prediction.aggregate("town")
        >>> towns.summary()["mean"].round().to_dict()
        {'A': 20.0, 'B': 30.0}
        >>> above = prediction.aggregate("town", statistic="count_above", limit=25)
        >>> above.summary()["median"].to_dict()
        {'A': 0.0, 'B': 2.0}
        """
        rule = Statistic(statistic, k, limit)
        reduction, rows = grouped(self._rows, by, weights, rule)
        result = Reduced(self._source, reduction)
        return Prediction(result, rows, rule.label(self._rows.name), self._rows.axes)

    def to_xarray(
        self, *, level: float = 0.95, threshold: float | None = None, units: str | None = None
    ) -> xr.Dataset:
        """Return the summary as an xarray Dataset that follows the CF conventions.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.
        threshold : float, optional
            Adds `exceedance`, the probability of lying above this value, in the units of the draws.
        units : str, optional
            The units of the draws, such as `"ug m-3"`. They only label the result.

        Returns
        -------
        xarray.Dataset
            A variable for each column of `Prediction.summary`. Several pollutants get variables of
            their own, such as `pm25_mean`. A raster's cells, or rows that fill a tenth or more of a
            grid, are laid out as (time, y, x), with NaN where there is no row. Other rows lie along
            the dimension `point`. Times with a zone become UTC. The coordinate `crs` is the grid
            mapping, if the coordinate reference system is known.

        Raises
        ------
        ValueError
            If the rows have no coordinates, as when they were aggregated over several places or the
            prediction was not made by a fit. Also if `level` or `threshold` is not valid.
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
        """Write the Dataset of `Prediction.to_xarray` to a NetCDF-4 file.

        Rounded coordinates are moved to the centres of their cells, so that a GIS can place the
        grid.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing file is replaced.
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.
        threshold : float, optional
            Adds `exceedance`, the probability of lying above this value, in the units of the draws.
        units : str, optional
            The units of the draws, such as `"ug m-3"`. They only label the result.

        Raises
        ------
        ValueError
            If the rows have no coordinates, or `level` or `threshold` is not valid.
        FileNotFoundError
            If the folder of `path` does not exist.
        IsADirectoryError
            If `path` is a folder.

        Warns
        -----
        UserWarning
            If the grid is not evenly spaced, so that a GIS may misplace its cells.
        """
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
        """Write the summary of a grid as a GeoTIFF.

        The file has a named band of 32-bit numbers for each column of `Prediction.summary`, with
        the mean first. Cells without a row are NaN. Several times give bands like
        `mean 2025-01-31`, and several pollutants give bands like `pm25_mean`. A prediction at a
        raster keeps that raster's cells and coordinate reference system (CRS). A CRS that GeoTIFF
        cannot hold goes in an `.aux.xml` file beside it.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. An existing file is replaced.
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.
        threshold : float, optional
            Adds `exceedance`, the probability of lying above this value, in the units of the draws.
        units : str, optional
            The units of the draws, such as `"ug m-3"`. They only label the result.

        Raises
        ------
        ValueError
            If the rows are not the centres of an even grid of up to 50 million cells, if a cell has
            several rows at one time, or if there would be over 65,535 bands.
        ImportError
            If rasterio, which is in the extra `geo`, is not installed.
        FileNotFoundError
            If the folder of `path` does not exist.
        IsADirectoryError
            If `path` is a folder.

        Warns
        -----
        UserWarning
            If the CRS is not known, so that a GIS cannot place the map.
        """
        path = storage.destination(path, "the map")
        layout = gis.raster_layout(self._rows.table, self._rows.placed())  # Before any draws.
        table, axes, summary, labels = self._as_map(level, threshold, units)
        if table is not self._rows.table:  # Its pollutants now stand side by side.
            layout = gis.raster_layout(table, axes)
        gis.write_geotiff(path, layout, table, axes, summary, labels)

    def to_geopandas(self, *, level: float = 0.95, threshold: float | None = None) -> pd.DataFrame:
        """Return the predicted rows and their summary as a GeoDataFrame.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.
        threshold : float, optional
            Adds `exceedance`, the probability of lying above this value, in the units of the draws.

        Returns
        -------
        geopandas.GeoDataFrame
            The columns of the predicted table and of `Prediction.summary`. The geometry is the
            rows' own, or the polygons that they were aggregated by, or else their points. A column
            of the table that is named like one of the summary's gets the prefix `input_`.

        Raises
        ------
        ValueError
            If the rows have neither coordinates nor polygons, or `level` or `threshold` is not
            valid.
        ImportError
            If GeoPandas, which is in the extra `geo`, is not installed.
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

    def _by_row(
        self, compute: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]
    ) -> pd.DataFrame:
        """Gather the columns that `compute(draws, row numbers)` gives."""
        columns: dict[str, np.ndarray] = {}
        for _, rows, values in self._source.batches(None):
            for part in slices(len(rows), len(values)):
                for name, found in compute(values[:, part], rows[part]).items():
                    columns.setdefault(name, np.empty(len(self._rows.table)))[rows[part]] = found
        return pd.DataFrame(columns, self._rows.table.index)


def _stored(draws: ArrayLike, rows: int) -> Stored:
    values = np.asarray(draws)
    if values.ndim != 2 or values.shape[1] != rows or not len(values):
        raise ValueError(
            f"draws has shape {values.shape}, but the table has {rows:,} rows. Pass an array of "
            f"shape (draws, {rows}), with at least one draw."
        )
    return Stored(values)


def rows_of(prediction: Prediction) -> PredictedRows:
    """Give the packages above this one a prediction's table, which is not public."""
    if not isinstance(prediction, Prediction):
        raise TypeError(f"Pass the result of fit.predict, not a {type(prediction).__name__}.")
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
