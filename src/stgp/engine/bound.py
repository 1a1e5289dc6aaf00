"""A program, bound to its training rows."""

import dataclasses
import functools
import math
from typing import cast

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from stgp.data.checks import numbers, refuse_rows, require_columns
from stgp.data.encoder import Encoder, Rows, least_squares_residuals
from stgp.data.formula.special import SPACE_TIME, TIME
from stgp.data.transforms import BoxCox, ByRow, error_variance
from stgp.engine.checks import check_planar, check_radius
from stgp.engine.choice import BANDED, INDEPENDENT, Network, Request
from stgp.engine.coefficients import Coefficients, coefficient_prior
from stgp.engine.context import Latent
from stgp.engine.defaults import LEARNED, Findings
from stgp.engine.formula_terms import basis_of
from stgp.engine.priors import refuse_unknown, sampled_priors
from stgp.engine.readings import Inputs, Pilot
from stgp.engine.records import (
    COEFFICIENTS,
    ERROR,
    POINT,
    READING,
    SITE,
    Formulas,
    Program,
    Scales,
    Setting,
    Table,
)
from stgp.engine.rows import Grouping, TableRows, places_of, whole_days
from stgp.engine.runs import Draws
from stgp.engine.settings import OF_A_RELEASE, OF_A_RUN, Choices, Settings
from stgp.engine.survey import Structure, Surveyor
from stgp.engine.tracing import sites_in, trace
from stgp.solvers.points import Points, measure
from stgp.solvers.vecchia.effects import MAX_INTERCEPTS
from stgp.solvers.vecchia.plan import vecchia_plan

MAX_DESIGN = 10**8  # Rows times effects: one such matrix takes 0.8 GB.

_LAYERED_SHARE = 0.64  # Of the neighbours that were asked for, which layered sets hold.
_LEARNED_BEFORE = ("kernel", "knots", "annual_knots", "distance", "lag")  # By formats 1 to 4.


class Bound:
    """A program together with all that its training rows decide.

    `saved` holds the choices of an earlier fit or checkpoint, which are then not made again.

    Attributes
    ----------
    setting, table
        The program and its training rows, as compiled code takes them.
    structure, dependence
        What the program is made of, and what each of its results depends on.
    places
        The distinct training places of each kind at which a fit holds a field.
    labels
        The labels of each `groups` term.
    subsets
        The rows that `scale_priors` and `linearization_point` have marked.
    learns_readings
        Whether a `learn` step has just read the readings, so that each fold needs its own fit.
    """

    setting: Setting
    table: Table
    may_examine = True  # Whether its sampler takes a local field, and noise by station.

    def __init__(self, encoder: Encoder, settings: Settings, saved: Choices | None = None) -> None:
        self.encoder, self.settings, self._saved = encoder, settings, saved or {}
        self.is_new = self._saved.keys() <= set(OF_A_RUN)
        methods = {name: bool(self._saved.get(name, not self._saved)) for name in OF_A_RELEASE}
        self._examines = methods["examined"] and settings.neighbor_sets != "adaptive"
        self.grouping, plane = self.group(), encoder.space
        if not settings.sphere:
            check_planar(encoder)
        may_curve = bool(self._saved.get("sphere", settings.sphere and plane.lonlat))
        encoder.space = plane.on_sphere() if may_curve else plane
        surveyor, structure = self._survey()
        if may_curve and "sphere" not in self._saved and structure.dimension < 3:
            encoder.space, may_curve = plane, False
            surveyor, structure = self._survey()
        self.structure, self.labels, self.subsets = structure, surveyor.labels, surveyor.subsets
        self.learns_readings = bool(surveyor.from_readings - {LEARNED})
        self.choices: Choices = {**self._saved, "sphere": may_curve, "learned": surveyor.learned}
        self.choices |= {"solver": structure.choice.solver, "levels": structure.choice.intercepts}
        self.choices |= methods
        self._check_structure()
        self._lay_out(surveyor)
        program = dataclasses.replace(
            self.setting.program,
            learned=surveyor.learned,
            choice=structure.choice,
            groups=tuple((name, len(labels)) for name, labels in self.labels.items()),
            recalled=structure.recalled,
            group_sizes={name: surveyor.group_sizes(name) for name in self.labels},
            nested=self._nested(),
        )
        program = self.arrange_series(program)
        self.dependence = trace(self.setting._replace(program=program), self.table, structure)
        if set(structure.latent) & self.dependence.expanded:
            raise ValueError(
                "The program weights a process by a field, and that cannot be predicted. Sample "
                "both with data.field."
            )
        program = dataclasses.replace(program, key=self.dependence.key)
        self.setting = Setting(program, self.setting.priors, self.scales()[0])

    def retrace(self) -> None:
        """Trace the program again, and key its compiled code by what it computes now."""
        key = trace(self.setting, self.table, self.structure).key
        if key != self.setting.program.key:
            program = dataclasses.replace(self.setting.program, key=key)
            self.setting = self.setting._replace(program=program)
            self.inputs = self.inputs._replace(setting=self.setting)

    def group(self) -> Grouping:
        """Find the readings that the training rows make up."""
        if self.settings.reading is None:
            return Grouping.single(len(self.encoder.y))
        return Grouping.of(self.encoder.table[self.settings.reading])

    def arrange_series(self, program: Program) -> Program:
        """Let a model that knows its weights mark the effects that are constant in each series."""
        return program

    @property
    def solver(self) -> str:
        return self.structure.choice.solver

    @property
    def sites(self) -> list[str]:
        """Name the parameters and the other sites that a replay can read, but for effects."""
        sites = [*self.structure.parameters, *self.structure.arrays]
        return [name for name in sites if name not in self.structure.effects]

    def readable(self, draws: Draws) -> dict[str, np.ndarray]:
        """Keep the sites that the program can read, without any of a model's own sampler."""
        sites = {COEFFICIENTS, *self.structure.sites}
        return {name: array for name, array in draws.items() if name in sites}

    @property
    def is_mixture(self) -> bool:
        """Whether parameters share the rows out among several processes."""
        if self.settings.mixture is not None:
            return self.settings.mixture
        return sum(map(bool, map(sites_in, self.dependence.weights))) > 1

    @property
    def findings(self) -> Findings | None:
        """The findings by which a network's default process was chosen, if any were."""
        return Findings.of(self.setting.program.learned.get(LEARNED))

    def scales(self, seen: np.ndarray | bool = True) -> tuple[Scales, Coefficients]:
        """Return what sets the default priors. Of marked rows, only those that are `seen` count."""
        encoder, design, y = self.encoder, self.encoder.design.matrix, self.encoder.y
        y, shift = y - encoder.offset, encoder.offset.mean()
        if (scale := self.settings.scale) is not None:
            y, variance = scale[0] - shift + scale[1] * np.array([-1.0, 1.0]), scale[1] ** 2
        elif (rows := self.subsets.get("scale_priors")) is None:
            variance = encoder.residual_variance
        else:
            y = y[rows & seen]
            if len(y) < design.shape[1] + 3 or not np.ptp(y):
                raise ValueError(
                    f"The {len(y)} readings that set the scale of the default priors are too few "
                    "for this formula. Add readings of that kind."
                )
            variance = float(np.var(least_squares_residuals(design[rows & seen], y)))
        scales = self.setting.scales._replace(mean=y.mean() + shift, sd=y.std(), variance=variance)
        prior = coefficient_prior(encoder, design, y, self.settings.priors)
        return jax.tree.map(np.asarray, scales), prior

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The training data, still without any plan."""
        y, latent = self.encoder.y[self.grouping.first], Latent(self.scales()[1], {})
        pilot, transform = None, self.encoder.transform
        if isinstance(transform, BoxCox):
            logs = transform.logs(self.encoder.table[self.encoder.response].to_numpy())
            counted = logs if self.encoder.censored is None else logs * ~self.encoder.censored
            pilot = Pilot(
                np.asarray(transform.power), np.asarray(counted[self.grouping.first].sum())
            )
        return Inputs(self.setting, self.table, y, latent, self.places, pilot=pilot)

    def seeing(self, inputs: Inputs, seen: np.ndarray) -> Inputs:
        """Hide the readings that are not `seen`."""
        scales, coefficients = self.scales(seen[self.grouping.reading])
        setting, latent = inputs.setting._replace(scales=scales), Latent(coefficients, {})
        return inputs._replace(setting=setting, latent=latent, seen=1.0 * seen)

    def latent(self) -> Latent:
        """Lay out the fields that are sampled."""
        kinds, neighbors = {self.structure.fields[k] for k in self.structure.latent}, self.neighbors
        plans = {kind: vecchia_plan(*self.places[kind], neighbors=neighbors) for kind in kinds}
        return self.inputs.latent._replace(plans=plans)

    @property
    def neighbors(self) -> int:
        """A conditioning set's size. Layered sets are smaller, to pay for the local field."""
        asked = self.settings.neighbors
        is_fewer = self.turns_to_layers and asked < self.network.rows - 1
        return math.ceil(_LAYERED_SHARE * asked) if is_fewer else asked

    @property
    def turns_to_layers(self) -> bool:
        """Whether a local field makes layered sets the choice."""
        has_local = self.findings is not None and self.findings.has_local
        return has_local and self.settings.neighbor_sets == "auto"

    def expand_about(self, values: np.ndarray) -> None:
        """Set the point of linearisation, from the marked term's values in all the rows."""
        marked = self.subsets["linearization_point"]
        self.choices["point"] = values[marked]
        self.table = self.table._replace(point=np.where(marked, values, 0.0))
        self.inputs = self.inputs._replace(table=self.table)

    def read(self, table: pd.DataFrame, *, noisy: bool, needs_noise: bool = True) -> Rows:
        """Check a new table. It needs the columns that only set the noise if it is `noisy`.

        Even then, it may lack those of the model's `noise` and `error`, unless it `needs_noise`.
        """
        rows, columns = self.encoder.new_rows(table), {}
        needed = self.dependence.linear | (self.dependence.noise if noisy else frozenset())
        for name, number in self._numbered().columns.items():
            if name in (ERROR, READING):
                columns[name] = np.zeros(len(table))
            elif number in needed:
                require_columns(table, [name])
                columns[name] = numbers(table[name])
            else:
                columns[name] = np.full(len(table), self.table.columns[name][0])
        rows = rows._replace(columns=columns, times=self._times(table, rows.times))
        if noisy and (needs_noise or set(self.encoder.noise.columns) <= set(table)):
            rows = rows._replace(errors=self.encoder.read_noise(table))
        if self.solver == BANDED and self.encoder.clock is not None:
            problem, remedy = "is no whole number of steps from the fitted times", "Round it."
            refuse_rows(table[self.encoder.clock.column], rows.times % 1 > 0, problem, remedy)
        return rows

    def as_table(self, rows: Rows) -> Table:
        """Return checked rows, still without anything that the program derives from them."""
        covariates = np.zeros((len(rows.times), 0)) if rows.covariates is None else rows.covariates
        return Table(rows.design, rows.coords, rows.times, covariates, rows.columns or {}, {}, {})

    def table_rows(
        self, table: pd.DataFrame, points: Points, *, is_noisy: bool = True
    ) -> TableRows:
        return TableRows(table, *points, self.encoder, self.settings.priors, is_noisy)

    def _nested(self) -> frozenset[str]:
        """Name the groups and smooths that are constant at each station."""
        codes, derived = self.table.codes, self.table.derived
        if SITE not in codes or not self.structure.choice.intercepts:
            return frozenset()
        leaders = np.unique(codes[SITE], return_index=True)[1][codes[SITE]]
        arrays = {name: codes[name] for name in self.labels}
        arrays |= {
            k: derived[basis_of(k)] for k in self.structure.effects if basis_of(k) in derived
        }
        return frozenset(k for k, own in arrays.items() if np.allclose(own[leaders], own, 0, 1e-12))

    def _numbered(self) -> Table:
        """Return the training table, with each array's position in place of it."""
        leaves, shape = jax.tree.flatten(self.table)
        return cast(Table, jax.tree.unflatten(shape, range(len(leaves))))

    def _times(self, table: pd.DataFrame, elapsed: np.ndarray) -> np.ndarray:
        return whole_days(self.encoder, table) if self.settings.daily else elapsed

    def _survey(self) -> tuple[Surveyor, Structure]:
        encoder, settings, saved = self.encoder, self.settings, self._saved
        numeric = [name for name in settings.columns if name not in encoder.labels]
        sources = dict(zip(numeric, numeric, strict=True))
        if encoder.noise.error is not None:
            sources |= {ERROR: encoder.noise.error, READING: encoder.response}
        columns = {name: numbers(encoder.table[column]) for name, column in sources.items()}
        if ERROR in columns and isinstance(encoder.transform, ByRow):  # No program is told of it.
            variances = error_variance(columns[ERROR], columns[READING], encoder.transform)
            columns[ERROR] = np.sqrt(variances)
        rows = encoder.training_rows()
        self.rows = rows._replace(times=self._times(encoder.table, rows.times), columns=columns)
        self.points = Points(self.rows.coords, self.rows.times)
        sizes = measure(self.points)
        self.network = Network.of(self.points, sizes.repeated, self.grouping.joins_rows)
        memory = sizes.step ** (3 / 4) * sizes.duration ** (1 / 4)
        scales = Scales(0.0, 1.0, 1.0, sizes.extent, sizes.step, memory)
        fixed = {k: v for k, v in settings.priors.items() if not isinstance(v, Distribution)}
        terms = encoder.design.names
        priors = {k: v for k, v in sampled_priors(settings.priors).items() if k not in terms}
        names = () if encoder.weighting is None else tuple(encoder.weighting.names)
        program = Program(settings.function, fixed, {}, names, formulas=self._formulas())
        self.setting = Setting(program, dict(priors), jax.tree.map(np.asarray, scales))
        earlier = saved.get("learned", {k: saved[k] for k in _LEARNED_BEFORE if k in saved})
        given = self.table_rows(encoder.table, self.points)
        surveyor = Surveyor(encoder, given, settings.priors, cast(dict[str, object], earlier))
        # Files of formats 1 to 4 name no solver. They used the model's first.
        solver = (saved.get("solver") or settings.solvers[0]) if saved else None
        request = Request(
            settings.solvers, cast(str | None, solver), cast(bool, saved.get("levels"))
        )
        return surveyor, surveyor.survey(
            self.setting, self.as_table(self.rows), self.network, request
        )

    def _formulas(self) -> Formulas:
        encoder, taper = self.encoder, self.settings.taper
        transform = None if isinstance(encoder.transform, ByRow) else encoder.transform
        found = Formulas(tuple(encoder.design.formula.special), transform=transform)
        found = found._replace(examines_networks=self._examines and self.may_examine)
        if taper is not None:
            in_solver = [SPACE_TIME, *[TIME] * (self.network.times > MAX_INTERCEPTS)]
            found = found._replace(tapers=tuple((over, taper) for over in in_solver))
        if (noise := encoder.noise_design) is None:
            return found
        terms = tuple(noise.design.formula.special)
        return found._replace(noise_terms=terms, noise_columns=tuple(noise.names))

    def _lay_out(self, surveyor: Surveyor) -> None:
        structure, grouping = self.structure, self.grouping
        kinds = {*structure.fields.values(), *[POINT] * structure.has_microscale}
        located = {kind: places_of(self.points, kind) for kind in kinds}
        self.places = {kind: points for kind, (points, _) in located.items()}
        point = None
        if (marked := self.subsets.get("linearization_point")) is not None:
            point = np.zeros(len(marked))
            point[marked] = cast(np.ndarray, self.choices.setdefault("point", point[marked]))
        self.table = self.as_table(self.rows)._replace(
            derived=dict(surveyor.derived),
            codes={**surveyor.index, **{kind: index for kind, (_, index) in located.items()}},
            reading=grouping.reading if grouping.joins_rows else None,
            point=point,
        )
        sizes = {name: len(self.places[kind].times) for name, kind in structure.fields.items()}
        finite = {name: size for name, size in sizes.items() if name not in structure.latent}
        if (most := max(finite.values(), default=0)) > MAX_INTERCEPTS:
            raise ValueError(
                f"varying= takes at most {MAX_INTERCEPTS:,} places, not {most:,}. Use data.process."
            )
        effects = {name: math.prod(shape) for name, shape in structure.effects.items()}
        formed = sum(size for name, size in effects.items() if name not in self.labels)
        count = sum(finite.values()) + sum(effects.values())
        if self.solver == INDEPENDENT and not grouping.joins_rows:  # The solver takes one group.
            count -= max((effects.get(name, 0) for name in self.labels), default=0)
        if max(count**2, formed * self.network.rows) > MAX_DESIGN and self.is_new:
            raise ValueError(
                f"{self.network.rows:,} rows and {count:,} effects need too much memory. Use fewer "
                "knots or groups, or a process in their place."
            )

    def _check_structure(self) -> None:
        encoder, structure, settings = self.encoder, self.structure, self.settings
        if (sites := self._saved.get("sites", structure.sites)) != structure.sites:
            raise ValueError(
                f"The fit's program had the sites {sites}, but this one has {structure.sites}. "
                "Pass the program that was fitted."
            )
        self.choices["sites"] = structure.sites
        if (weighting := encoder.weighting) is not None:
            names = self.choices.setdefault("covariates", weighting.names)
            sd = cast(list[float], self.choices.setdefault("sd", weighting.sd.tolist()))
            if names != weighting.names or not np.allclose(sd, weighting.sd):
                raise ValueError(
                    f"The covariance's formula no longer gives the columns {names} that were "
                    "fitted. Install the version of formulaic that it was fitted with."
                )
        if not self.is_new:
            return
        known = [*structure.known, *settings.other_priors]
        refuse_unknown(settings.priors, encoder.design.names, known)
        may_lack_time = structure.by_vecchia or structure.latent
        if encoder.clock is None and structure.temporal and not may_lack_time:
            raise ValueError(
                f"The kernel has {structure.temporal}, but the model has no time. Name the time "
                "column with time=, or use a spatial kernel such as Exponential()."
            )
        if settings.sphere and structure.dimension:
            check_radius(encoder, structure.dimension)
