"""Run a program for the first time, on the training table, and find what it is made of."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import constraints

from stgp.data.checks import numbers, refuse_missing, require_columns
from stgp.data.design import as_labels
from stgp.data.encoder import Encoder
from stgp.engine.choice import (
    SOLVERS,
    VECCHIA,
    Network,
    Request,
    arrange,
    choose,
    leave_to_effects,
    state_space,
)
from stgp.engine.context import Context, OfRows, Outcome
from stgp.engine.priors import Prior, within
from stgp.engine.readings import processes
from stgp.engine.records import Choice, Setting, Table
from stgp.engine.rows import TableRows
from stgp.engine.running import run_unseen
from stgp.engine.terms import REMEDY, Effects, Groups, TermError, is_unit
from stgp.kernels.base import slots
from stgp.solvers.network.banded import reach_of
from stgp.solvers.network.separable import is_separable

Shapes = dict[str, tuple[int, ...]]


class Structure(NamedTuple):
    """What a program is made of."""

    parameters: list[str]  # The estimated scalars.
    arrays: Shapes  # Its other sites, except the effects and the fields.
    reports: dict[str, dict[str, np.ndarray]]  # The labels of those that it wants summarised.
    effects: Shapes  # The sites of the steps `effects` and `groups`.
    fields: dict[str, str]  # The kind of place of each process that a fit holds.
    latent: list[str]  # The fields that are sampled, and not integrated out.
    known: list[str]  # All that a prior can be given for.
    recalled: frozenset[str]  # The sites that a replay takes from a draw.
    hidden: list[str]  # Its own sites that a fit does not keep.
    choice: Choice
    pilot: Choice  # For a quick fit under Vecchia.
    exact: Choice | None = None  # The state-space solver, if it suits.
    processes: int = 0  # The number in the solver.
    changing: int = 0  # How many of them the program gave, that change with time.
    is_weighted: bool = False
    has_several: bool = False  # Whether it gave the solver several, though they may be added up.
    is_separable: bool = False  # Whether all its processes are separable, and in the solver.
    reach: float = 0.0  # The longest lag at which the solver's processes are correlated.
    support: constraints.Constraint | None = None  # Of readings that are not Gaussian.
    by_vecchia: bool = False  # Whether it ends with `observe_process`.
    has_microscale: bool = False
    dimension: float = 0.0  # The highest in which all its kernels are valid, or 0 without any.
    temporal: str | None = None  # A kernel's parameter that needs times.

    @property
    def sites(self) -> list[str]:
        return sorted({*self.parameters, *self.arrays, *self.effects, *self.fields})


@dataclasses.dataclass
class Surveyor:
    """Does a program's steps that need the training table, and keeps what they give."""

    encoder: Encoder
    rows: TableRows
    priors: Mapping[str, Prior]
    saved: Mapping[str, object]  # What an earlier fit learned.
    learned: dict[str, object] = dataclasses.field(default_factory=dict)
    derived: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    index: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    labels: dict[str, pd.Index] = dataclasses.field(default_factory=dict)
    subsets: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    from_readings: set[str] = dataclasses.field(default_factory=set)  # Names among `learned`.

    def learn(self, name: str, function: OfRows) -> object:
        if name in self.learned:
            raise ValueError(f"The program learns {name!r} twice. Choose another name.")
        rows = dataclasses.replace(self.rows, _on_reading=lambda: self.from_readings.add(name))
        found = self.saved[name] if name in self.saved else _call(function, rows)
        self.learned[name] = copy.deepcopy(found)  # The user's own list may change later.
        return self.learned[name]

    def derive(self, name: str, function: OfRows) -> np.ndarray:
        self.derived[name] = derive(name, function, self.rows)
        return self.derived[name]

    def group(self, name: str, labels: str | OfRows) -> None:
        if isinstance(labels, str):
            self.encoder.keep_labels(labels)
        self.index[name], self.labels[name] = pd.factorize(labels_of(name, labels, self.rows))

    def group_sizes(self, name: str) -> np.ndarray:
        return np.bincount(self.index[name][self.index[name] >= 0])

    def check_prior(self, name: str, field: str) -> None:
        if name in self.priors:
            with jax.ensure_compile_time_eval():
                within(name, self.priors[name], field)

    def explain_column(self, name: str) -> None:
        """Say why a column that the model has is not one of numbers."""
        if name in self.encoder.labels:
            try:
                numbers(self.encoder.table[name])
            except ValueError as error:
                raise ValueError(
                    f"{error} If it holds labels, read it with data.groups or data.derive."
                ) from None

    def survey(
        self, setting: Setting, table: Table, network: Network, request: Request
    ) -> Structure:
        found = []

        def run(table: Table) -> None:
            outcome, sites = run_unseen(Context(setting, table, {}, host=self))
            found.append(_structure(outcome, sites, setting, table, network, request))
            for step, where in outcome.subsets.items():
                self.subsets[step] = derive(step, where, self.rows).astype(bool)

        with explained():
            jax.eval_shape(run, table)
        sizes = {k: (len(labels),) for k, labels in self.labels.items() if k in found[0].effects}
        return found[0]._replace(effects=found[0].effects | sizes)


def _call(function: OfRows, rows: TableRows) -> object:
    try:
        with jax.ensure_compile_time_eval():
            return function(rows)
    except KeyError as error:
        raise ValueError(
            f"A function of the program reads {error}, which is not among its columns. List it in "
            "Variant(columns=[...]), and check that the table has it."
        ) from error


def derive(name: str, function: OfRows, rows: TableRows) -> np.ndarray:
    values = np.asarray(_call(function, rows))
    if values.shape[:1] != rows.times.shape or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The function of {name!r} must give numbers, with a first axis of {len(rows.times):,} "
            f"rows, not {values.dtype} of shape {values.shape}."
        )
    bad = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    refuse_missing(pd.Series(bad, rows.table.index, name=name), bad)
    return values


def labels_of(name: str, labels: str | OfRows, rows: TableRows) -> pd.Series:
    """Return each row's group, as text."""
    if isinstance(labels, str):
        require_columns(rows.table, [labels])
        refuse_missing(rows.table[labels], rows.table[labels].isna().to_numpy())
        return as_labels(rows.table[labels]).astype(object)
    if np.shape(found := np.asarray(_call(labels, rows), object)) != rows.times.shape:
        raise ValueError(f"The function of {name!r} must give one label for each row.")
    codes, distinct = pd.factorize(found)
    return pd.Series(np.append(as_labels(pd.Series(distinct)).to_numpy(object), np.nan)[codes])


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Add a remedy to the errors that JAX and NumPyro give for a program's usual mistakes."""
    try:
        yield
    except TermError:
        raise
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "In a program, use jax.numpy, and no Python if on a column or a sampled value. For "
            "NumPy or pandas, use data.derive."
        )
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if "truth value of an array" in str(error):
            error.add_note("In a program, choose row by row with jax.numpy.where, and not with if.")
        if any(sign in str(error) for sign in ("terms.Term", "'Term'", "the term of")):
            raise TermError(f"The program takes a function of a term. {REMEDY}") from error
        raise


def own_shapes(outcome: Outcome, sites: Mapping[str, dict]) -> Shapes:
    """Return the shapes of all the parameters and effects, in the order of a summary."""
    shapes = {name: prior.shape() for name, prior in outcome.priors.items()}
    for name, site in sites.items():
        if site["type"] in ("sample", "deterministic"):
            shapes[name] = jnp.shape(site["value"])
    shapes |= {name: jnp.shape(sd) for name, (sd, _) in outcome.sampled.items()}
    for name, part in ({} if outcome.term is None else outcome.term.parts).items():
        if isinstance(part, Effects):
            shapes[name] = jnp.shape(part.sd) if part.modes is None else part.modes.shape[:-1]
    return shapes


def _structure(
    outcome: Outcome,
    sites: Mapping[str, dict],
    setting: Setting,
    table: Table,
    network: Network,
    request: Request,
) -> Structure:
    _check(outcome, sites)
    parts = {} if outcome.term is None else outcome.term.parts
    shapes = {name: shape for name, shape in own_shapes(outcome, sites).items() if name[0] != "_"}
    recorded = {name for name, site in sites.items() if site["type"] == "deterministic"}
    sampled = {name for name, site in sites.items() if site["type"] == "sample"}
    hidden = [name for name in sampled if name[0] == "_"]
    parameters = [name for name, shape in shapes.items() if not shape and name not in recorded]
    stored = [name for name, part in parts.items() if isinstance(part, Effects | Groups)]
    temporal = (n for k in outcome.kernels for n, s in slots(k).items() if s.field == "time_decay")
    found = Structure(
        parameters=parameters,
        arrays={k: shape for k, shape in shapes.items() if k not in (*parameters, *stored)},
        reports=outcome.reports,
        effects={name: shapes.get(name, ()) for name in stored},
        fields=dict(outcome.kinds),
        latent=list(outcome.fields),
        known=[name for name in dict.fromkeys(outcome.known) if name[0] != "_"],
        recalled=frozenset(sampled | (recorded - outcome.reports.keys() if hidden else set())),
        hidden=hidden,
        choice=setting.program.choice,
        pilot=setting.program.choice,
        dimension=min((kernel.max_dimension for kernel in outcome.kernels), default=0),
        temporal=next(temporal, None),
    )
    if outcome.term is None:
        assert outcome.distribution is not None
        if network.joins_rows:
            raise ValueError(
                "Readings of several rows need data.observe_gaussian as the last step."
            )
        return found._replace(support=_support(outcome.distribution.support))
    if outcome.by_vecchia and request.solvers == SOLVERS and not network.joins_rows:
        request = request._replace(solvers=(VECCHIA,))
    choice = choose(outcome, setting.program, table.covariates, network, request)
    chosen = setting._replace(program=dataclasses.replace(setting.program, choice=choice))
    inside, (given, finite) = processes(outcome, chosen, table), arrange(outcome.term, choice)
    return found._replace(
        choice=choice,
        pilot=leave_to_effects(outcome.term, VECCHIA, network, True, None),
        fields=found.fields | {name: process.kind for name, process in finite.items()},
        exact=state_space(outcome, setting.program, table.covariates, network),
        processes=len(inside),
        changing=sum(not kernel.constant_in_time for kernel, _ in given),
        has_several=len(given) > 1,
        is_separable=not finite and all(is_separable(kernel) for kernel, _ in given),
        is_weighted=not all(is_unit(weight) for _, weight in inside),
        reach=max((reach_of(kernel) for kernel, _ in inside), default=0.0),
        by_vecchia=outcome.by_vecchia,
        has_microscale=outcome.microscale is not None,
    )


def _check(outcome: Outcome, sites: Mapping[str, dict]) -> None:
    if frozen := [name for name, site in sites.items() if site["type"] == "param"]:
        raise ValueError(f"numpyro.param({frozen[0]!r}) would never move. Use numpyro.sample.")
    has_records = any(site["type"] == "deterministic" for site in sites.values())
    for name, site in sites.items():
        is_lost = name[0] == "_" and not (has_records and site["type"] == "sample")
        is_own = site["type"] in ("sample", "deterministic")
        if is_own and (is_lost or name in outcome.names or site.get("is_observed")):
            raise ValueError(
                f"The program's site {name!r} is observed, starts with an underscore, or has the "
                "name of a field or of a kernel's parameter. Observe the readings only through "
                "data, and choose another name."
            )
    used = {} if outcome.term is None else outcome.term.parts
    if unused := [name for name in outcome.parts if name not in used]:
        raise ValueError(
            f"The program makes the term {unused[0]!r}, but it never reaches "
            "data.observe_gaussian. Add it to that step's term, or leave it out."
        )


def _support(support: constraints.Constraint) -> constraints.Constraint:
    """Widen a support that depends on parameters, so that it holds all possible readings."""
    if not any(isinstance(bound, jax.core.Tracer) for bound in jax.tree.leaves(support)):
        return support
    return constraints.integer_greater_than(-jnp.inf) if support.is_discrete else constraints.real
