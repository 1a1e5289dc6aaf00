"""`Variant`, which runs a user's program, and the base of the models with a built-in program."""

import abc
import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from stgp.data.checks import numbers, require_columns
from stgp.data.encoder import Encoder
from stgp.data.formula import Formula
from stgp.data.pollutants import LongTable
from stgp.engine.choice import SOLVERS, solver_named
from stgp.engine.data import VariantData
from stgp.engine.form import ProgramForm
from stgp.engine.rows import refuse_changing
from stgp.engine.settings import Choices, Settings
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.arguments import check_column, fill_docstring
from stgp.workflow.model import Model
from stgp.workflow.reviewed import Reviewed
from stgp.workflow.serialization import with_stand_ins

Program = Callable[[VariantData], object]
Priors = Mapping[str, Distribution | float]

# The settings that a variant inherits from a built-in model, and has no arguments for.
_INHERITED = "solvers", "neighbor_sets", "sphere", "daily", "mixture"
_INHERITED_IF_SET = "hamiltonian", "alternates"  # A checkpoint resumes only with equal arguments.


@fill_docstring
class Variant(Reviewed):
    """A model that is defined by your own NumPyro program.

    A variant fits, predicts, cross-validates and saves like any other model. To start from a
    published model, call its `as_variant` method.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs, transform, priors, noise, error}
    program : callable
        A function of one `stgp.VariantData`. It is run for the training rows, and again for new
        rows. `priors` can replace the prior of any of its sample sites, or fix the site. A saved
        fit does not hold the program, so `stgp.load` needs it.
    columns : sequence of str, default ()
        The columns that the program reads, as `data[name]` or in its functions of a table, besides
        those that it gives to `VariantData.groups`. New rows need them too, except that
        `kind="latent"` needs none that only set the noise.
    neighbors : int, default 25
        The size of the conditioning sets, wherever Vecchia's approximation is used.
    scale : pair of float, optional
        The typical value and the standard deviation of the linear predictor, which set the default
        priors. By default they are the transformed response's, so give them if the program has a
        link function.
    reading : str, optional
        A column of labels. The rows that share a label are one reading, which measures their mean
        on the transformed scale. Each of those rows repeats the reading's value.
    solver : {None, "dense", "state_space", "kronecker", "banded", "vecchia"}, default None
        How the likelihood is computed. All but `"vecchia"` are exact. By default it is chosen from
        the kernels and the table.
    covariates : str, optional
        A formula without a response, such as `"~ wind + C(land_use)"`. The program gets its
        standardised columns as `data.covariates`.

    Attributes
    ----------
    program : callable
        The function that defines the model.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed.
    TypeError
        If `program` is not callable, `priors` is not a dict, or `error` is not a column's name.

    Examples
    --------
    >>> import stgp
    >>> from stgp.kernels import Exponential, TemporalExponential
    >>> def program(data):
    ...     field = data.process("field", Exponential() * TemporalExponential())
    ...     data.observe_gaussian(field)
    >>> model = stgp.Variant("pm10 ~ altitude", coords=("lon", "lat"), time="date", program=program)
    >>> table = stgp.data.example_network(stations=6, days=8)
    >>> fit = model.fit(table, sampler="mode", progress=False)
    >>> list(fit.summary().index)
    ['Intercept', 'altitude', 'variance', 'space_decay', 'time_decay', 'nugget']
    """

    _name = "Variant"
    _has_own_program = _has_hmc = True

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        program: Program,
        columns: Sequence[str] = (),
        neighbors: int = 25,
        scale: tuple[float, float] | None = None,
        reading: str | None = None,
        solver: str | None = None,
        covariates: str | None = None,
    ) -> None:
        super().__init__(
            formula,
            coords=coords,
            time=time,
            lonlat=lonlat,
            crs=crs,
            transform=transform,
            priors=priors,
            noise=noise,
            error=error,
        )
        _check_program(program)
        check_neighbors(neighbors)
        if scale is not None and not (
            np.shape(scale) == (2,) and math.isfinite(scale[0]) and 0 < scale[1] < math.inf
        ):
            raise ValueError(f"scale must be a typical value and a positive sd, not {scale!r}.")
        if reading is not None:
            check_column("reading", reading, (self._formula.response, time, *self._coords))
        self._own_columns = (columns,) if isinstance(columns, str) else tuple(columns)
        self._label_columns = () if reading is None else (reading,)
        self._solver, self._covariates = solver_named(solver), covariates
        if covariates is not None:
            self._weighting = weighting_formula(self._formula, covariates, "covariates")
        self._settings = Settings(
            program,
            self._priors,
            self._own_columns,
            SOLVERS if self._solver is None else (self._solver,),
            int(neighbors),
            reading=reading,
            scale=None if scale is None else (float(scale[0]), float(scale[1])),
        )
        self._inherited: dict[str, Any] = {}

    @property
    def program(self) -> Program:
        """The function that defines it, which `stgp.load` needs for its fits."""
        return self._settings.function

    @property
    def _samplers(self) -> tuple[str, ...]:
        if self._inherited.get("neighbor_sets") == "adaptive":
            return ("auto", "metropolis")
        return super()._samplers

    def _arguments(self) -> dict[str, object]:
        own = self._settings
        older = {"columns": own.columns, "neighbors": own.neighbors, "scale": own.scale}
        newer = {"reading": own.reading, "solver": self._solver, "covariates": self._covariates}
        given = {name: value for name, value in newer.items() if value is not None}
        return {**super()._arguments(), "program": self.program, **older, **given}

    def _saved_arguments(self) -> dict[str, object]:
        function = (
            self.program.func if isinstance(self.program, functools.partial) else self.program
        )
        inherited: dict[str, object] = {"inherited": self._inherited} if self._inherited else {}
        inherited |= {"long": list(self._long)} if self._long else {}
        name = getattr(function, "__name__", "program")
        return {**self._arguments(), "program": name, **inherited}

    @classmethod
    def _restore(cls, arguments: dict[str, Any]) -> Self:
        model = cls(
            **{k: value for k, value in arguments.items() if k not in ("inherited", "long")}
        )
        model._inherited = arguments.get("inherited", {})
        if long := arguments.get("long"):
            model._long = LongTable(*long)
        return model

    def _other_columns(self, table: pd.DataFrame) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """A column that is not all numbers is kept as labels."""
        response, reading, numeric = self._formula.response, self._settings.reading, []
        require_columns(table, [response, *self._own_columns, *self._label_columns])
        values = numbers(table[response], allow_missing=True)
        if reading is not None:
            refuse_changing(table[response], values, table[reading])
        for name in self._own_columns:
            with contextlib.suppress(ValueError):
                numbers(table[name][~np.isnan(values)])
                numeric += [name] * (name != reading)
        labels = dict.fromkeys([*self._own_columns, *self._label_columns]).keys() - {*numeric}
        return tuple(numeric), tuple(sorted(labels - {*self._coords, self._time}))

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> ProgramForm:
        settings = self._settings._replace(priors=with_stand_ins(self._priors), **self._inherited)
        if "hamiltonian" not in self._inherited:  # False then leaves it to the weights.
            settings = settings._replace(mixture=settings.mixture or None)
        return ProgramForm(encoder, settings, choices)


class ProgramModel(Reviewed):
    """A built-in model that is one program, which uses only the steps that a user's can."""

    _form_class: type[ProgramForm] = ProgramForm

    def as_variant(self, program: Program | None = None, columns: Sequence[str] = ()) -> Variant:
        """Return this model as a `stgp.Variant`, with its own program or with yours.

        The variant also keeps the settings that `stgp.Variant` has no argument for, such as
        distances on the sphere, the kind of conditioning sets, and a long table's pollutants.

        Parameters
        ----------
        program : callable, optional
            A function of one `stgp.VariantData`, which takes the place of the model's own program.
            All the other settings stay as they are.
        columns : sequence of str, default ()
            Any further columns that `program` reads.

        Returns
        -------
        Variant
            The model with that program, or else with its own.

        Raises
        ------
        TypeError
            If `program` is not callable.

        Examples
        --------
        >>> import stgp
        >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
        >>> def program(data):
        ...     data.observe_gaussian(data.groups("network_effect", "network"))
        >>> model.as_variant(program).program is program
        True
        """
        settings = self._settings_for(self._priors)
        more = [columns] if isinstance(columns, str) else columns
        shared = Model._arguments(self) | {"program": program or settings.function}
        shared["priors"] = {k: v for k, v in self._priors.items() if k not in settings.other_priors}
        shared |= {"columns": tuple(dict.fromkeys([*settings.columns, *more]))}
        shared |= {"neighbors": settings.neighbors, "reading": settings.reading}
        if self._weighting is not None:
            shared["covariates"] = self._weighting.text[len(self._formula.response) + 2 :].strip()
        inherited = {name: getattr(settings, name) for name in _INHERITED}
        inherited["mixture"] = bool(settings.mixture)
        inherited |= {name: True for name in _INHERITED_IF_SET if getattr(settings, name)}
        inherited |= {"taper": settings.taper} if settings.taper and self._formula.special else {}
        variant = Variant._restore(shared | {"inherited": inherited, "long": self._long})
        variant._slopes = self._slopes
        return variant

    @abc.abstractmethod
    def _settings_for(self, priors: Priors) -> Settings:
        """Return its program, and how that is to be fitted."""

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> ProgramForm:
        return self._form_class(encoder, self._settings_for(with_stand_ins(self._priors)), choices)


def _check_program(program: Callable[..., object]) -> None:
    if not callable(program):
        raise TypeError(f"program must be a function of one argument, not {program!r}.")
    try:
        inspect.signature(program, follow_wrapped=False).bind(None)
    except ValueError:  # It has no signature to check.
        return
    except TypeError as error:
        raise TypeError(
            f"A program is called with `data` alone, but this one cannot be: {error}. Bind any "
            "other arguments first, with functools.partial(program, name=value)."
        ) from None


def weighting_formula(formula: Formula, text: object, argument: str) -> Formula:
    """Check the formula of a covariance's covariates."""
    if not (isinstance(text, str) and text.lstrip().startswith("~")):
        raise ValueError(
            f"{argument} takes a formula with no left side, like '~ wind', not {text!r}."
        )
    weighting = Formula(f"`{formula.response}` {text}")
    if weighting.special:
        raise ValueError(f"{argument} cannot take {weighting.special[0].name}. Use plain columns.")
    if not weighting.covariates or "1" not in list(map(str, weighting.terms)):
        raise ValueError(f"{argument}={text!r} needs a covariate, and its intercept.")
    return weighting
