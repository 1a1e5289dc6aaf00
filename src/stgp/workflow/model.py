"""What every model shares: from a table, through inference, to a `Fit`."""

import abc
import copy
import html
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import jax
import pandas as pd
import xarray as xr

from stgp._runtime import entry_point
from stgp._warnings import warn
from stgp.data.codes import describe_codes, describe_limits
from stgp.data.encoder import NEW_TABLE, Encoder, Rules
from stgp.data.flags import describe_invalid
from stgp.data.formula import Formula
from stgp.data.geo.crs import crs_text, is_degrees
from stgp.data.geo.placing import check_coords, with_coordinates
from stgp.data.noise import NoiseModel
from stgp.data.observation import Observation
from stgp.data.pollutants import LongTable
from stgp.data.suspects import describe_lost_hours, describe_pooled
from stgp.data.transforms import POWER, TRANSFORMS, transform_back
from stgp.engine.priors import Prior, check_priors, positive_prior
from stgp.engine.settings import OF_A_RUN, Choices
from stgp.inference.options import SAMPLERS, Options, check_whole
from stgp.inference.progress import Progress
from stgp.results import Fit, storage
from stgp.results.arviz import for_arviz
from stgp.results.bookmarks import Run
from stgp.results.protocol import Extension
from stgp.workflow.fitting import Fitting
from stgp.workflow.labels import prior_groups
from stgp.workflow.protocols import Form
from stgp.workflow.serialization import refuse_unsaved
from stgp.workflow.trained import Trained

AnyModel = TypeVar("AnyModel", bound="Model")


class Model(abc.ABC):
    """A model's settings. It holds no data, so one model can be fitted to many tables."""

    _name: str  # The name under which it is saved. Subclasses are saved under it too.
    _crs: str | None = None
    _observation = Observation()
    _own_columns: tuple[str, ...] = ()
    _own_are_covariates = True  # Whether a prediction warns of extrapolating in those columns.
    _label_columns: tuple[str, ...] = ()
    _has_hmc = False
    _weighting: Formula | None = None  # The covariates of the covariance.
    _long: LongTable | None = None  # If the table has several pollutants.
    _slopes: Mapping[str, str] = {}  # For each varying slope, the formula's term for its mean.

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        noise: str | None = None,
        error: str | None = None,
    ) -> None:
        self._formula = Formula(formula)
        names = () if coords is None else check_coords(coords)
        if time is not None and (not isinstance(time, str) or time in names):
            raise ValueError(f"time must name a column that is not in coords, not {time!r}.")
        if self._formula.response in (*names, time):
            raise ValueError(
                f"The response {self._formula.response!r} cannot be in coords or time."
            )
        if lonlat not in (None, True, False):
            raise ValueError(f"lonlat must be True, False or None, not {lonlat!r}.")
        if transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {TRANSFORMS}, not {transform!r}.")
        self._coords: tuple[str, str] | tuple[()] = names  # Empty until a geometry gives them.
        self._crs = None if crs is None else _checked_crs(crs, lonlat)
        self._time, self._transform = time, transform
        self._lonlat = None if lonlat is None else bool(lonlat)
        self._priors = check_priors(priors)
        self._noise = NoiseModel.of(self._formula.response, noise, error)
        if transform == "boxcox" and POWER in self._priors:
            positive_prior(POWER, self._priors[POWER])

    @entry_point
    def fit(
        self,
        data: pd.DataFrame,
        *,
        chains: int = 4,
        draws: int | None = None,
        target_ess: float = 400,
        sampler: str = "auto",
        seed: int = 0,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Sample the posterior, given a table with one row for each reading.

        By default, stgp chooses the sampler and goes on until the chains have converged. The model
        itself does not change, so it can be fitted again to other tables.

        Parameters
        ----------
        data : pandas.DataFrame or geopandas.GeoDataFrame
            The readings, in any order, with every column that the model names. Rows without a
            response are left out. The table is not changed. A GeoDataFrame of points supplies the
            coordinates and the reference system if the model lacks them, and `Fit.model` then has
            them.
        chains : int, default 4
            The number of Markov chains.
        draws : int, optional
            The number of draws to keep from each chain, after warm-up. By default, sampling goes on
            until every parameter in `Fit.summary` has an R-hat of at most 1.01 and a bulk effective
            sample size of at least `target_ess`. It gives up after `50 * max(target_ess, 400)`
            draws over all chains. The Gibbs samplers of `stgp.MarkovCube` and `stgp.RuralUrban` may
            take two and four times as many.
        target_ess : float, default 400
            The bulk effective sample size, over all chains, that counts as converged.
        sampler : {"auto", "metropolis", "nuts", "hmc", "gibbs", "mode"}, default "auto"
            How to draw from the posterior. All but `"mode"` are exact MCMC.

            - `"auto"` chooses among the model's exact samplers, and says which it took.
            - `"metropolis"` is independence Metropolis, with a proposal fitted to the posterior.
            - `"nuts"` is the No-U-Turn sampler.
            - `"hmc"` is Hamiltonian Monte Carlo around a normal approximation. It is offered by
              `stgp.CovariateMixture`, `stgp.Downscaler`, `stgp.TrendBasis`, `stgp.MultiPollutant`
              and `stgp.Variant`, and by models whose `noise` has groups or smooths.
            - `"gibbs"` is the only sampler of `stgp.MarkovCube`, the latent form of `stgp.DNNGP`
              and the exact `stgp.MultiSource`. `stgp.RuralUrban` offers it if its decays are fixed.
            - `"mode"` holds the covariance parameters at their posterior mode, and draws only the
              coefficients and other Gaussian effects: `target_ess` draws in all, unless `draws` is
              given. It is quick, but ignores the uncertainty of those parameters, so
              `Fit.converged` is False.

            With adaptive conditioning sets, the response form of `stgp.DNNGP` offers only
            `"metropolis"`.
        seed : int, default 0
            The same seed gives the same draws, on the same machine and library versions.
        progress : bool, default True
            Whether to print the units, the solver and the sampler that were chosen, and to show
            progress bars. Warnings are given either way.
        checkpoint : str or path-like, optional
            A file that is renewed as the run goes on, and ends as the saved fit. If the file
            exists, the same call resumes from it, and gives the draws of an unbroken run.

        Returns
        -------
        Fit
            The posterior draws, with methods to summarise, check, predict and save.

        Raises
        ------
        ValueError
            If the table lacks a column or holds values that the model cannot take, if `priors`
            has an unknown name, if the model does not offer `sampler`, if another argument is out
            of range, if the kernel is numerically singular, or if `checkpoint` comes from other
            data, another model or other arguments. A message about the table names the column, the
            rows and a remedy.
        TypeError
            If `data` is not a table, or `checkpoint` is not a path.
        OSError
            If `checkpoint` cannot be written.
        FloatingPointError
            If a chain accepts nothing in warm-up, or reaches a value that is not a number.
        RuntimeError
            If JAX's float64 mode was turned off after stgp was imported.

        Warns
        -----
        ConvergenceWarning
            If the chains end short of convergence, over 1% of their trajectories diverge, or the
            fit finds a second mode that matters.
        UserWarning
            If the table holds suspect values, such as a number that looks like a code for a missing
            reading.

        See Also
        --------
        stgp.Fit.extend : Add draws to a fit.
        stgp.Fit.check : Judge whether the model suits the data.

        Notes
        -----
        Once draws are being kept, Ctrl-C stops the run and returns the draws so far, with
        `Fit.complete` False. Earlier than that, it raises `KeyboardInterrupt`.

        Examples
        --------
        >>> import stgp
        >>> table = stgp.data.example_network(stations=10, days=12)
        >>> model = stgp.Regression(
        ...     "pm10 ~ altitude", coords=("lon", "lat"), time="date", transform="sqrt"
        ... )
        >>> fit = model.fit(table, seed=0, progress=False)
        >>> fit.converged
        True
        >>> list(fit.summary().index)
        ['Intercept', 'altitude', 'nugget']
        """
        options = Options(chains, draws, target_ess, sampler, seed, self._samplers)
        refuse_unsaved(self._priors)
        begun = storage.checkpoint_settings(checkpoint)
        rules = Rules(legacy=bool(begun and begun["legacy"]))
        model, data = placed(self, data)
        # A resumed run keeps the geometry that it began with, whatever a new run would choose.
        if begun and self._coords and not self._crs and "crs" not in begun["arguments"]["items"]:
            model = self
        was_planar = begun and not begun["lonlat"] and model._lonlat is None
        encoder = model._encode(data, False if was_planar else model._lonlat, rules)
        kept = begun and {name: begun["choices"]["items"].get(name) for name in OF_A_RUN}
        trained = model._train(encoder, kept)
        model._review(trained.form, is_new=begun is None)
        for note in describe_suspects(trained, data):
            warn(note)
        return Fitting(trained, options, progress, checkpoint).finish()

    @entry_point
    def prior_predictive(
        self, data: pd.DataFrame, *, draws: int = 200, seed: int = 0, progress: bool = True
    ) -> Any:
        """Simulate readings from the priors, to see what the priors imply before fitting.

        Parameters
        ----------
        data : pandas.DataFrame or geopandas.GeoDataFrame
            A table as for `fit`. Each row that has a response is simulated. The responses are
            needed because the default priors take their scale from them.
        draws : int, default 200
            The number of simulated data sets.
        seed : int, default 0
            The seed of the random numbers.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first with ArviZ 0.23, and the second with ArviZ 1. The group `prior` holds the
            parameters. The groups `prior_predictive` and `observed_data` hold the simulated and the
            real readings as `y`, in the data's units.

        Raises
        ------
        ValueError
            If `fit` would refuse the table or the priors, or `draws` or `seed` is out of range.
        TypeError
            If `data` is not a table.

        Examples
        --------
        >>> import stgp
        >>> table = stgp.data.example_network(stations=10, days=12)
        >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
        >>> simulated = model.prior_predictive(table, draws=50, progress=False)
        >>> simulated["prior_predictive"]["y"].dims
        ('chain', 'draw', 'reading')
        """
        check_whole("draws", draws, 1)
        check_whole("seed", seed, 0)
        refuse_unsaved(self._priors)
        trained = train(*placed(self, data))
        with Progress(progress).bar("Simulating", total=draws) as bar:
            sites, y = trained.simulate(draws, jax.random.key(seed), {}, bar.update)
        groups = prior_groups(trained, sites, transform_back(y, trained.encoder.transform))
        return for_arviz(groups | trained.limit_groups())

    def _review(self, form: Form, *, is_new: bool) -> None:  # noqa: B027
        """Refuse a new fit whose predictions would be wrong. Only warn of a saved one."""

    def _recheck(self, form: Form) -> None:  # noqa: B027
        """Warn if the user's own code has changed since the fit, as with a loop's variable."""

    def _repr_html_(self) -> str:
        given = {k: v for k, v in self._arguments().items() if _is_given(v)}
        cells = (f"<tr><th>{k}</th><td>{html.escape(repr(v))}</td></tr>" for k, v in given.items())
        return f"<p>{type(self).__name__}</p><table>{''.join(cells)}</table>"

    def __repr__(self) -> str:
        arguments = self._arguments()
        shown = [repr(arguments.pop("formula"))]
        shown += [f"{key}={value!r}" for key, value in arguments.items() if _is_given(value)]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _samplers(self) -> tuple[str, ...]:
        has_effects = self._noise.formula is not None and bool(self._noise.formula.special)
        return (*SAMPLERS, "mode", *["hmc"] * (self._has_hmc or has_effects))

    def _arguments(self) -> dict[str, object]:
        """Return the arguments that build an equal model."""
        newer = {"crs": self._crs, "noise": self._noise.text, "error": self._noise.error}
        return {
            "formula": self._formula.text,
            "coords": self._coords or None,
            "time": self._time,
            "lonlat": self._lonlat,
            "transform": self._transform,
            "priors": self._priors,
            **{name: value for name, value in newer.items() if value is not None},
        }

    def _saved_arguments(self) -> dict[str, object]:
        return self._arguments()

    @classmethod
    def _restore(cls, arguments: dict[str, Any]) -> Self:
        """Build the model from what a file holds."""
        return cls(**arguments)

    def _extend(self, fitted: Form, tree: xr.DataTree, more: Extension) -> Fit:
        """Do the work of `Fit.extend`."""
        if (run := Run.of(tree)) is None or run.bookmark is None:
            is_mode = tree["posterior"].attrs["sampler"] == "mode"
            reason = "has no chains" if is_mode else "was saved without their state"
            raise ValueError(f"Only a fit's chains can be extended, and this one {reason}. Refit.")
        refuse_unsaved(self._priors)
        self._recheck(fitted)
        chains, sampler, seed = (run.arguments[name] for name in ("chains", "sampler", "seed"))
        target_ess = run.arguments["target_ess"] if more.target_ess is None else more.target_ess
        options = Options(chains, more.draws, target_ess, sampler, seed, self._samplers)
        earlier = fitted.encoder
        rules = Rules(earlier.legacy, stored=True)
        encoder = self._encode(earlier.table, earlier.space.lonlat, rules)
        encoder.left_out = earlier.left_out
        trained = self._train(encoder, dict(fitted.choices))
        return Fitting(trained, options, more.progress, more.checkpoint, tree).finish()

    def _encode(
        self, table: pd.DataFrame, lonlat: bool | None, rules: Rules = NEW_TABLE
    ) -> Encoder:
        assert self._coords, "Call `placed` first."
        own, labels = self._other_columns(table)
        encoder = Encoder(
            table,
            self._formula,
            coords=self._coords,
            time=self._time,
            lonlat=lonlat,
            transform=self._transform,
            observation=self._observation,
            own=own,
            weighting=self._weighting,
            labels=labels,
            watched=own * self._own_are_covariates,
            rules=rules,
            noise=self._noise,
            power=power if isinstance(power := self._priors.get(POWER), float) else None,
            long=self._long,
            crs=self._crs,
        )
        if self._lonlat is None:
            encoder.notes += encoder.space.describe_degrees(encoder.table)
        for note in () if rules.stored else encoder.notes:
            warn(note)
        return encoder

    def _other_columns(self, table: pd.DataFrame) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Name the columns of numbers, and of labels, that it reads besides its formulas'."""
        return self._own_columns, self._label_columns

    def _train(self, encoder: Encoder, choices: Choices | None = None) -> Trained:
        form = self._form(encoder, choices)
        encoder.forget_given()
        return Trained(self, form)

    @abc.abstractmethod
    def _form(self, encoder: Encoder, choices: Choices | None = None) -> Form:
        """Join the model to its data. `choices` are those that a saved fit made."""


def placed(model: AnyModel, data: pd.DataFrame) -> tuple[AnyModel, pd.DataFrame]:
    """Return a plain table with coordinates, and the model with their names and any CRS."""
    table, coords, crs = with_coordinates(data, model._coords or None, model._crs, model._lonlat)
    if (coords, crs) != (model._coords, model._crs):
        model = copy.copy(model)
        model._coords, model._crs = coords, crs
    return model, table


def encode(model: Model, table: pd.DataFrame) -> Encoder:
    """Check a new training table, and turn it into arrays."""
    return model._encode(table, model._lonlat)


def train(model: Model, table: pd.DataFrame) -> Trained:
    """Join a model to a new training table, without fitting it."""
    return model._train(encode(model, table))


def with_fixed(model: Model, values: Mapping[str, float]) -> Model:
    """Return a copy in which some parameters are fixed."""
    fixed = copy.copy(model)
    fixed._priors = {**model._priors, **values}
    return fixed


def with_lonlat(model: Model, lonlat: bool) -> Model:
    """Return a copy that does not judge again whether the coordinates are degrees."""
    settled = copy.copy(model)
    settled._lonlat = lonlat
    return settled


def column_names(model: Model) -> list[str]:
    """List the columns that a model reads, the response first."""
    seen = model._observation
    names = [model._formula.response, *model._formula.covariates, *model._coords, model._time]
    names += [*seen.inputs, seen.censored, *model._own_columns, *model._label_columns]
    names += [*model._formula.labels, *model._noise.columns]
    names += model._weighting.covariates if model._weighting else []
    return [name for name in names if name is not None]


def placement(model: Model) -> tuple[tuple[str, ...], str | None, str | None]:
    """Return a model's coords, crs and time."""
    return model._coords, model._crs, model._time


def describe_suspects(trained: Trained, data: pd.DataFrame) -> list[str]:
    """Describe suspect values in a training table, such as codes for missing readings."""
    notes = describe_codes(trained.encoder.table, "If so, replace it with NaN before fitting.")
    if trained.encoder.observation.censored is None:
        notes += describe_limits(data, trained.response)
    encoder, response = trained.encoder, trained.response
    readings = data.loc[data[response].notna().to_numpy(), ~data.columns.duplicated()]
    notes += describe_invalid(readings, response, list(encoder.table))
    notes += describe_pooled(readings, response, list(encoder.table))
    if encoder.clock is not None:
        notes += describe_lost_hours(readings, encoder.clock.column, encoder.coords)
    return notes


def _checked_crs(crs: object, lonlat: bool | None) -> str:
    try:
        text = crs_text(crs)
        if lonlat is not None and lonlat != is_degrees(text):
            raise ValueError(f"lonlat={lonlat} contradicts crs={crs!r}. Leave lonlat out.")
    except ImportError:  # A saved fit opens without pyproj. A new one says that it needs it.
        if not isinstance(crs, str):
            raise
        return crs
    return text


def _is_given(argument: object) -> bool:
    return argument is not None and not (isinstance(argument, dict | tuple) and not argument)
