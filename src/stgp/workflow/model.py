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

    _name: str  # Under which it is saved, and its subclasses too.
    _crs: str | None = None
    _observation = Observation()
    _own_columns: tuple[str, ...] = ()
    _own_are_covariates = True  # Whether values far from the fitted ones are a doubtful guess.
    _label_columns: tuple[str, ...] = ()
    _has_hmc = False
    _weighting: Formula | None = None  # The covariates of the covariance.
    _long: LongTable | None = None  # If the table has several pollutants.
    _slopes: Mapping[str, str] = {}  # The term about which a process varies.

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
        """Sample the posterior, given a table with one row per reading.

        Parameters
        ----------
        data
            Rows without a response are left out of the likelihood. The table is not changed. A
            GeoDataFrame of points gives the coordinates and the CRS that the model lacks, and
            ``fit.model`` has them.
        draws
            Draws per chain. With None, sampling goes on until every reported parameter has
            R-hat <= 1.01 and bulk ESS >= `target_ess`, up to ``50 * max(target_ess, 400)`` draws
            over all chains, or more if they are cheap. A fit that ends short gives a
            `stgp.ConvergenceWarning`.
        sampler
            ``"nuts"``, ``"metropolis"`` (independence Metropolis with a fitted proposal),
            ``"gibbs"`` or ``"hmc"`` (where the model has them), or ``"auto"`` to choose. All are
            exact. ``"mode"`` is not: it holds the covariance parameters at their posterior mode.
        seed
            The same seed gives the same draws, on the same machine and library versions.
        progress
            Whether to print the units and the sampler that were chosen, and show progress bars.
        checkpoint
            A file that is renewed as the run goes on, and ends as the saved fit. If it exists, the
            same call resumes from it, to the draws that an unbroken run gives.

        Ctrl-C, once draws are being kept, returns those so far, with ``fit.complete`` False.
        """
        options = Options(chains, draws, target_ess, sampler, seed, self._samplers)
        refuse_unsaved(self._priors)
        begun = storage.checkpoint_settings(checkpoint)
        rules = Rules(legacy=bool(begun and begun["legacy"]))
        model, data = placed(self, data)
        # A run goes on as it began, whatever a new one would choose.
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
        """Simulate the readings of `data` from the priors, for ArviZ.

        The groups are ``prior``, ``prior_predictive`` and ``observed_data``, where the readings are
        ``y``, in their own units. Default priors take their scale from the data.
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
        """Refuse a new fit that could not predict, or warn of one that was begun before."""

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
    """Describe the numbers in a training table that may stand for something else."""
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
