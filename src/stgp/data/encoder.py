"""Turn a training table into arrays, and later tables into arrays in the same units."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, require_columns
from stgp.data.clock import Clock
from stgp.data.design import Design, as_labels, clean_covariate
from stgp.data.formula import Formula
from stgp.data.formula.expression import means_column
from stgp.data.formula.special import naming
from stgp.data.noise import NoiseDesign, NoiseModel
from stgp.data.observation import Observation
from stgp.data.packed import describe_packed
from stgp.data.pollutants import LongTable, Pollutants
from stgp.data.space import Space
from stgp.data.station_means import StationMeans
from stgp.data.stations import match_stations, merge_stations
from stgp.data.term_values import check_terms, offset_of, require_term_columns, term_numbers
from stgp.data.times import as_times, stored_times
from stgp.data.transforms import BoxCox, ByRow, Transform, transform_response, transformed
from stgp.data.weighting import Weighting

_SPARE_ROWS = 3  # Rows needed beyond one per coefficient, to say anything about a covariance.
_PLAIN, _EVEN_NOISE = Observation(), NoiseModel()

NO_WEIGHTING = (
    "This fit's covariance has no covariates. Fit a stgp.CovariateMixture, or a DNNGP with a "
    "stgp.kernels.Mixture."
)


class Rules(NamedTuple):
    """How a training table is to be read.

    `legacy` keeps the rules under which files of formats 1 to 3 were fitted: their formulas, their
    default priors, and stations that are never merged. `stored` says that the table is an
    encoder's own, which is neither checked nor merged again.
    """

    legacy: bool = False
    stored: bool = False


NEW_TABLE = Rules()


class Rows(NamedTuple):
    """Cartesian coordinates (n, dimension), times (n,), the design (n, p), offsets and trials."""

    coords: np.ndarray
    times: np.ndarray
    design: np.ndarray
    offset: np.ndarray
    trials: np.ndarray
    covariates: np.ndarray | None = None  # (n, q): the covariance's covariates, standardised.
    columns: dict[str, np.ndarray] | None = None  # Any others that a model reads.
    errors: np.ndarray | None = None  # Known sds, or 0. None if the noise is not asked for.
    pollutant: np.ndarray | None = None  # Each row's number, in a long table.


def least_squares_residuals(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    return y - design @ np.linalg.lstsq(design, y)[0]


class Encoder:
    """A checked training table, with the units and factor levels that it sets.

    Parameters
    ----------
    own
        Further numeric columns to keep, which the model reads itself.
    weighting
        The formula of the covariates that the covariance depends on, if it has any.
    labels
        Further columns of labels to keep, which may have missing values.
    watched
        The columns of `own` that act as covariates, and so are in `measured`.
    power
        A fixed power for a Box-Cox transform.
    long
        The description of a table of several pollutants. It takes the place of `transform`.

    Attributes
    ----------
    table
        The rows that have a response, and the columns in use. It rebuilds an equal encoder.
    y
        Their responses, transformed. A Box-Cox `transform` has a first guess at its power.
    offset
        The sum of the formula's offsets.
    censored
        Whether each response is a detection limit, or None if none is.
    left_out
        How many rows had no response.
    notes
        Warnings to give before a fit.
    measured
        The numeric covariates, besides place and time, whose range new rows are checked against.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        formula: Formula,
        *,
        coords: tuple[str, str],
        time: str | None,
        lonlat: bool | None,
        transform: str | None,
        observation: Observation = _PLAIN,
        own: Sequence[str] = (),
        weighting: Formula | None = None,
        labels: Sequence[str] = (),
        watched: Sequence[str] = (),
        rules: Rules = NEW_TABLE,
        noise: NoiseModel = _EVEN_NOISE,
        power: float | None = None,
        long: LongTable | None = None,
        crs: str | None = None,
    ) -> None:
        self.legacy, self.coords, self.labels = rules.legacy, coords, list(labels)
        self.response, self.noise = formula.response, noise
        self.transform: Transform = transform
        given = formula, weighting
        if self.legacy:
            formula = Formula(formula.text, legacy=True)
            weighting = weighting and Formula(weighting.text, legacy=True)
        response = formula.response
        formulas = dict.fromkeys(weighting.covariates if weighting else [], weighting or formula)
        formulas |= dict.fromkeys(formula.covariates, formula)
        covariates = list(dict.fromkeys([*formula.covariates, *formulas]))
        self._inputs = list(
            dict.fromkeys([*coords, *([time] if time else []), *covariates, *observation.inputs])
        )
        if long is not None and long.column not in self._inputs:
            self._inputs.append(long.column)
        flags = [] if observation.censored is None else [observation.censored]
        with_terms = [formula, *filter(None, [noise.formula])]
        for one in with_terms:
            require_term_columns(one, table)
            formulas = dict.fromkeys(one.covariates, one) | formulas
        groups = [name for one in with_terms for name in one.labels]
        labels = [*labels, *(name for name in groups if name not in (*coords, time, *own))]
        if response in (*flags, *observation.inputs, *own, noise.error):
            raise ValueError(f"Column {response!r} is the response, and can have no other role.")
        self.observation, self._covariates = observation, covariates
        columns = list(dict.fromkeys([response, *self._inputs, *flags, *own, *labels]))
        columns += [name for name in dict.fromkeys(noise.columns) if name not in columns]
        require_columns(table, columns)
        y = transform_response(table[response], transform)
        observed = ~np.isnan(y)
        self.y, self.left_out = y[observed], int((~observed).sum())
        self._require_rows(response, _SPARE_ROWS)
        self.pollutants = long and Pollutants.learn(table[observed], response, long)
        if self.pollutants is not None:
            self.transform = self.pollutants.for_rows(table[observed])
            self.y = transformed(self.y, self.transform)
        self._given: tuple[pd.DataFrame, np.ndarray] | None = table, observed
        censored = observation.read_censored(table, response)[observed]
        self.censored = censored if censored.any() else None
        self.table = table = pd.DataFrame(table.loc[observed, columns]).copy()
        if noise.error is not None:
            table[noise.error] = noise.read_errors(table)
        others = [name for name in own if name not in formulas]  # Those keep their type.
        for name in (response, *coords, *flags, *observation.inputs, *others):
            table[name] = numbers(table[name])
        for name in set(labels) - set(formulas):
            table[name] = as_labels(table[name])
        observation.read_sizes(table)
        observation.check_counts(table, response)
        self.space = Space.learn(table, coords, lonlat, crs)
        self.clock, dates = None, []
        self.notes: list[str] = []
        is_new = rules == NEW_TABLE
        if time is not None:
            table[time] = _legacy_times(table[time]) if self.legacy else stored_times(table[time])
            self.notes += describe_packed(table[time]) if is_new else []
            self.clock = Clock(table[time])
            dates = [time] if self.clock.calendar else []
        if is_new:
            places, notes = merge_stations(self.space, table, self._times(table))
            table[list(self.space.columns)], self.notes = places, self.notes + notes
            self.space = Space.learn(table, coords, lonlat, crs)
            self.notes += self.space.describe_far(table)
        for name, reader in formulas.items():
            if name not in dates:
                table[name] = clean_covariate(table[name], reader)
        present = filter(None, [*with_terms, weighting])
        split = [name for one in present for name in one.split_columns]
        self._means = {name: self.station_means(name) for name in split}
        for name, means in self._means.items():
            table[means_column(name)] = means.at_rows
        candidates = dict.fromkeys([*covariates, *watched]).keys() - {*coords, time}
        self.measured = [
            name for name in table if name in candidates and table[name].dtype.kind == "f"
        ]
        self.design = Design(formula, table, dates)
        self._require_rows(response, len(self.design.names) + _SPARE_ROWS)
        self.design.refuse_collinear()
        self.weighting = None if weighting is None else Weighting(weighting, table, dates)
        self.noise_design = NoiseDesign(noise.formula, table, dates) if noise.formula else None
        self.offset = offset_of(self.design, table)
        if transform == "boxcox" and np.ptp(self.y):
            self.transform = BoxCox.learn(self.y, self.design.matrix, power, self.offset)
            self.y = self.transform.forward(self.y)
        if is_new:
            self.notes += check_terms(self.design, table, time)
            if self.noise_design is not None:
                self.notes += check_terms(self.noise_design.design, table, time)
                self.notes += self.noise_design.design.doubts()
            self.design.refuse_dependent_rows()
            self.notes += self.design.doubts() + (self.weighting.check() if self.weighting else [])
        if self.legacy:
            designs = self.design, getattr(self.weighting, "design", self.design)
            self.notes += [
                f"This run was begun by an earlier stgp, which misread {today.text!r}, and stays "
                "as it was fitted. To get what the formula says, fit the model anew."
                for today, design in zip(given, designs, strict=True)
                if today and not design.is_read_alike(today)
            ]
        if self.residual_variance <= 1e-24 * np.mean(self.y**2):
            raise ValueError(
                f"Column {response!r} is constant, or fully explained by the covariates, in all "
                f"{len(self.y):,} rows. There is no variation to model: check the formula."
            )

    @property
    def residual_variance(self) -> float:
        """The variance that least squares leaves."""
        residuals = least_squares_residuals(self.design.matrix, self.y - self.offset)
        return float(np.sum(residuals**2) / (len(self.y) - len(self.design.names)))

    def additions(self) -> list[str]:
        """Name what the model has beyond a design matrix, one nugget and a fixed transform.

        A sampler that cannot take these lists them in its error.
        """
        found = [f"the term {term.name}" for term in self.design.formula.special]
        found += ["noise="] * bool(self.noise.formula) + ["error="] * bool(self.noise.error)
        return found + ["transform='boxcox'"] * isinstance(self.transform, BoxCox)

    def read_columns(self) -> tuple[list[str], list[str]]:
        """Name the required and the optional columns of new rows, besides their place and time."""
        placing = [*self.coords, self.clock and self.clock.column]
        placing += [self.pollutants and self.pollutants.column]
        inputs = dict.fromkeys([*self._inputs, *self.design.formula.labels])
        others = [*placing, self.response, self.observation.censored, *inputs]
        required = [name for name in inputs if name not in placing]
        return required, [str(name) for name in self.table if name not in others]

    def keep_labels(self, name: str) -> None:
        """Copy a column of labels from the user's table into `table`, if that is still held."""
        if name not in self.table and self._given is not None:
            table, observed = self._given
            require_columns(table, [name])
            self.table[name] = as_labels(table[name][observed]).array

    def forget_given(self) -> None:
        """Let go of the user's table, after which `keep_labels` does nothing."""
        self._given = None

    def training_rows(self) -> Rows:
        rows = self._rows(self.table, self._times(self.table), self.design.matrix)
        covariates = None if self.weighting is None else self.weighting.matrix
        no_errors = np.zeros(len(self.y))  # The training rows' errors are part of their noise.
        return rows._replace(covariates=covariates, errors=no_errors)

    def new_rows(self, table: pd.DataFrame) -> Rows:
        require_term_columns(self.design.formula, table, is_new=True)
        require_columns(table, self._inputs)
        if self.pollutants is not None:
            self.pollutants.codes(table)  # The formula would refuse a new one less clearly.
        table = self.with_means(table)[0]
        means = [name for name in map(means_column, self._means) if name in table]
        table = pd.DataFrame(table[self._inputs + means]).copy()
        times = self._times(table)
        if self.space.lonlat and self.space.columns[0] in self._covariates:
            table[list(self.space.columns)] = self.space.like(table, self.table)
        rows = self._rows(table, times, self.design.for_rows(table))
        covariates = None if self.weighting is None else self.weighting.for_rows(table)
        return rows._replace(covariates=covariates)

    def transform_at(self, rows: Rows) -> Transform:
        if self.pollutants is None or rows.pollutant is None:
            return self.transform
        return self.pollutants.transforms.take(rows.pollutant)

    def read_noise(self, table: pd.DataFrame) -> np.ndarray:
        """Check the columns that set a new table's noise, and return its known errors."""
        if (own := self.noise_design) is not None:
            table = self.with_means(table)[0]
            require_term_columns(own.design.formula, table, is_new=True)
            with naming(f"noise={self.noise.text!r}"):
                require_columns(table, own.design.formula.covariates)
                own.for_rows(table)
            term_numbers(own.design, table)
        return np.zeros(len(table)) if self.noise.error is None else self.noise.read_errors(table)

    def station_means(self, name: str) -> StationMeans:
        return StationMeans(*self.placed(self.table, name))

    def with_means(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Add the columns of `between(x)` that a table lacks, and return any warnings.

        The table has to hold all the rows of each of its places.
        """
        notes = []
        for name, means in self._means.items():
            if (column := means_column(name)) in table:
                table = table.assign(**{column: numbers(table[column])})
            elif name in table:
                values, errors = means.of(*self.placed(table, name))
                table = table.assign(**{column: values})
                notes += means.describe_rough(name, table.index, errors)
        return table, notes

    def placed(self, table: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a column's values, with their places and times, as `StationMeans` takes them."""
        times = self._times(table)
        times = np.zeros(len(table)) if times is None else times
        return numbers(table[name]), self.space.like(table, self.table), times

    def at_stations(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Move rows to a fitted station whose coordinates differ from theirs only by rounding.

        Also add the columns of `with_means`, and return any warnings.
        """
        places, notes = match_stations(self.space, self.table, table, self._times(table))
        table, rough = self.with_means(self.space.moved(table, places))
        return table, notes + rough

    def require_weighting(self) -> Weighting:
        if self.weighting is None:
            raise ValueError(NO_WEIGHTING)
        return self.weighting

    def subset(self, keep: np.ndarray) -> "Encoder":
        """Keep some training rows, and all the units and levels."""
        other = copy.copy(self)
        other.table, other.y, other.offset = self.table[keep], self.y[keep], self.offset[keep]
        other.censored = None if self.censored is None else self.censored[keep]
        if isinstance(self.transform, ByRow):
            other.transform = self.transform.take(keep)
        for name in ("design", "weighting"):
            if (part := copy.copy(getattr(self, name))) is not None:
                part.matrix = part.matrix[keep]
                setattr(other, name, part)
        return other

    def describe(self) -> str:
        """Say how many readings there are, and in which units they are modelled."""
        text = f"{len(self.y):,} readings"
        if self.left_out:
            text += f" ({self.left_out:,} more rows have no response and are left out)"
        text += f"; distances in {self.space.unit}"
        text += f" ({crs})" if (crs := self.space.crs) and len(crs) < 30 else ""
        text += "" if self.clock is None else f", lags in {self.clock.unit}"
        return text if self.pollutants is None else f"{text}\n{self.pollutants.describe()}"

    def _times(self, table: pd.DataFrame) -> np.ndarray | None:
        return None if self.clock is None else self.clock.elapsed(table)

    def _rows(self, table: pd.DataFrame, times: np.ndarray | None, design: np.ndarray) -> Rows:
        times = np.zeros(len(table)) if times is None else times
        rows = Rows(self.space.points(table), times, design, *self.observation.read_sizes(table))
        return rows._replace(pollutant=self.pollutants and self.pollutants.codes(table))

    def _require_rows(self, response: str, needed: int) -> None:
        if len(self.y) < needed:
            raise ValueError(
                f"Too few rows: column {response!r} has {len(self.y)} readings, and this formula "
                f"needs at least {needed}. Add readings, or remove covariates."
            )


def _legacy_times(column: pd.Series) -> pd.Series:
    """Store times as formats 1 to 3 did, so that the table of an old checkpoint still matches.

    In those formats, a named time zone is kept only if the column has pandas' own zoned dtype.
    """
    times = as_times(column)
    native = isinstance(column.dtype, pd.DatetimeTZDtype) or times.dtype.kind != "M"
    return times if native else as_times(column.astype(str))
