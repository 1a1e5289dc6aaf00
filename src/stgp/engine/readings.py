"""The training readings given a program's parameters: their mean, their effects, their solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from stgp.data.transforms import LEAST_POWER
from stgp.distributions.linear import LinearGaussian
from stgp.engine.blocks import EVERY_ROW, Block, leading_rows, weigh
from stgp.engine.choice import NETWORK, VECCHIA, arrange, stationary
from stgp.engine.context import Latent, Outcome
from stgp.engine.records import (
    COEFFICIENTS,
    INTERCEPTS,
    SERIES,
    TIME,
    Array,
    Column,
    Number,
    PerRow,
    Setting,
    Table,
)
from stgp.engine.running import replay
from stgp.engine.runs import Values
from stgp.engine.solving import Plan, build_solver
from stgp.engine.terms import Effects, Formula, Groups, Term, is_unit
from stgp.kernels import Kernel
from stgp.solvers import BlockPlan, VecchiaPlan
from stgp.solvers.dense import covariance_root, sum_rows
from stgp.solvers.indexed import OneWay
from stgp.solvers.interface import Likelihood
from stgp.solvers.points import Points
from stgp.solvers.vecchia import marginal
from stgp.solvers.vecchia.effects import StationIntercepts

_HIDING_NOISE = 1e12
"""Under Vecchia, a reading is hidden by giving it this multiple of the variance as its noise."""

_FEW_EFFECTS = 32  # Vecchia whitens so many columns faster than it looks up their entries.
_FEW_CELLS = 10_000_000  # Likewise for the other solvers, in rows times effects.
_MANY_GROUPS = 50  # Without any process, more are left to a solver of their own.


class Pilot(NamedTuple):
    """The power at which a Box-Cox transform's readings are held, and the sum of their `logs`."""

    power: Number
    logs: Number


class Inputs(NamedTuple):
    """A program with its training data."""

    setting: Setting
    table: Table
    y: Float[Array, " readings"]
    latent: Latent
    places: dict[str, Points]  # By kind, for the finite effects.
    plan: Plan | None = None
    seen: Float[Array, " readings"] | None = None  # 0 hides a reading, and changes no shape.
    noise_scales: Float[Array, " readings"] | None = None  # What multiplies the nugget.
    reverse_only: bool = False  # Whether gradients are the only derivatives that will be taken.
    pilot: Pilot | None = None

    def readings_at(self, power: Number | None) -> jax.Array:
        """Return the transformed readings, at a draw's Box-Cox power if it has one."""
        if self.pilot is None or power is None:
            return jnp.asarray(self.y)
        logs = jnp.log1p(self.pilot.power * self.y) / self.pilot.power
        return jnp.expm1(jnp.maximum(power, LEAST_POWER) * logs) / jnp.maximum(power, LEAST_POWER)


class Readings:
    """The training readings, given the parameters with which a program came to an `outcome`."""

    def __init__(self, inputs: Inputs, outcome: Outcome, extra: Term | None = None) -> None:
        """`extra` is added to the rows, whether or not they are seen."""
        assert outcome.term is not None
        self.inputs, table, program = inputs, inputs.table, inputs.setting.program
        self.rows, self.y, term = len(table.times), inputs.readings_at(outcome.power), outcome.term
        noise = outcome.nugget + (0.0 if outcome.microscale is None else outcome.microscale)
        noise = jnp.where(noise < 0, jnp.nan, noise) if jnp.ndim(noise) else noise
        if table.reading is not None:
            share = 1 / self.total(jnp.ones(self.rows))[table.reading]
            term, noise = term * share, self.total(noise * share)
        if inputs.noise_scales is not None:
            noise = noise * inputs.noise_scales
        if (seen := inputs.seen) is not None and isinstance(inputs.plan, VecchiaPlan):
            noise = jnp.where(seen > 0, noise, _HIDING_NOISE * inputs.setting.scales.variance)
        elif seen is not None:
            term = term * (seen if table.reading is None else seen[table.reading])
            noise, self.y = jnp.where(seen > 0, noise, 1.0), self.y * seen
        self.term, self.noise = term if extra is None else term + extra, noise
        choice = program.choice if extra is None else program.choice._replace(plain=frozenset())
        inside, self.finite = arrange(self.term, choice)
        self.fields = stationary(inside, program, table.covariates, choice.solver in NETWORK)

    @classmethod
    def at(cls, inputs: Inputs, values: Values) -> "Readings":
        """Return the readings at a draw's values."""
        return cls(inputs, replay(inputs.setting, inputs.table, values))

    def total(self, values: PerRow) -> jax.Array:
        """Add up each reading's rows."""
        values = jnp.asarray(values) if jnp.ndim(values) else jnp.full(self.rows, values)
        reading = self.inputs.table.reading
        return sum_rows(values, None if reading is None else jnp.asarray(reading), len(self.y))

    def solver(self) -> Likelihood:
        name = self.inputs.setting.program.choice.solver
        parts = self.inputs.plan, self.fields, self.noise, self.rows, len(self.y)
        return build_solver(name, *parts, reverse_only=self.inputs.reverse_only)

    def residuals(self, values: Values) -> jax.Array:
        """Return what a draw's coefficients and effects leave of the readings."""
        return self.y - self.total(
            explain(self.term, self.inputs.setting, self.inputs.table, values)
        )

    def root(self, name: str) -> jax.Array:
        """Return the Cholesky factor of a finite process's covariance."""
        kernel, _, kind = self.finite[name]
        coords, times = self.inputs.places[kind]
        return covariance_root(kernel, coords, times if kind == TIME else None)

    def blocks(self) -> dict[str, Block]:
        """Describe all the effects but the coefficients. Any station intercepts come last."""
        found, codes, weights = {}, self.inputs.table.codes, self.term.weights
        for name, part in self.term.parts.items():
            if isinstance(part, Groups):
                count = dict(self.inputs.setting.program.groups)[name]
                found[name] = Block.of_groups(part, codes[name], count, weights[name])
            elif isinstance(part, Effects):
                found[name] = Block.of_effects(part, weights[name])
        for name, (_, weight, kind) in self.finite.items():
            found[name] = Block.of_process(self.root(name), codes[kind], weight)
        return found

    def largest_group(self) -> str | None:
        """Name any groups that are worth leaving to the solver."""
        sizes = {k: v for k, v in self.inputs.setting.program.groups if k in self.term.parts}
        if self.fields or self.inputs.table.reading is not None or not sizes:
            return None
        return name if sizes[name := max(sizes, key=sizes.__getitem__)] > _MANY_GROUPS else None

    def prior_mean(self, center: Array) -> jax.Array:
        """Return the readings' mean, if the coefficients' prior has this `center`."""
        term, loc = self.term, self.term.known
        if COEFFICIENTS in term.parts:
            loc = loc + term.weights[COEFFICIENTS] * (
                jnp.asarray(self.inputs.table.design) @ center
            )
        for name, part in term.parts.items():
            if isinstance(part, Effects) and not part.widens:  # A smooth's is 0.
                loc = loc + term.weights[name] * (part.basis @ part.mean)
        return self.total(loc)

    def matrix(self, blocks: dict[str, Block]) -> tuple[marginal.Effects, dict[str, Block]]:
        """Return the design of the coefficients and effects, and its matrix blocks in order."""
        inputs, term, program = self.inputs, self.term, self.inputs.setting.program
        on_sets = program.choice.solver == VECCHIA and not isinstance(inputs.plan, BlockPlan)
        most = _FEW_EFFECTS if on_sets else _FEW_CELLS // self.rows
        entries = {k: block.indexed for k, block in blocks.items() if block.indexed is not None}
        intercepts, of_stations = None, list[str]()
        if on_sets and program.series:
            series = jnp.asarray(inputs.table.codes[SERIES])
            first, of_stations = leading_rows(series, program.series), sorted(program.nested)
            intercepts = StationIntercepts(
                series, jnp.hstack([blocks[k].columns(first) for k in of_stations])
            )
        elif on_sets and INTERCEPTS in entries:
            stations = entries[INTERCEPTS]
            first = leading_rows(stations.codes, len(stations.root))
            of_stations = [k for k in blocks if k in program.nested and is_unit(term.weights[k])]
            root = jnp.hstack([*(blocks[k].columns(first) for k in of_stations), stations.root])
            intercepts, of_stations = (
                StationIntercepts(stations.codes, root),
                [*of_stations, INTERCEPTS],
            )
        indexed = [k for k in entries if k not in of_stations and blocks[k].size > most]
        formed = [name for name in blocks if name not in (*indexed, *of_stations)]
        columns = [jnp.zeros((self.rows, 0))]
        if COEFFICIENTS in term.parts:
            design = jnp.asarray(inputs.table.design) @ inputs.latent.coefficients.root
            columns.append(weigh(design, term.weights[COEFFICIENTS]))
        design = self.total(
            jnp.hstack(columns + [blocks[name].columns(EVERY_ROW) for name in formed])
        )
        reading = None if inputs.table.reading is None else jnp.asarray(inputs.table.reading)
        unformed = tuple(entries[name]._replace(reading=reading) for name in indexed)
        ordered = {name: blocks[name] for name in (*formed, *indexed, *of_stations)}
        return marginal.Effects(design, intercepts, unformed), ordered

    def collapse(
        self, center: jax.Array, absorbed: str | None = None
    ) -> tuple[LinearGaussian, dict[str, Block]]:
        """Return the readings' distribution, and its effects except any `absorbed` groups."""
        blocks, solver = self.blocks(), self.solver()
        if absorbed is not None and (groups := blocks.pop(absorbed).indexed) is not None:
            solver = OneWay(jnp.full(len(self.y), self.noise), groups)
        effects, blocks = self.matrix(blocks)
        return LinearGaussian(solver, self.prior_mean(center), effects), blocks

    def name(self, blocks: dict[str, Block], center: jax.Array, white: jax.Array) -> Values:
        """Turn standard normal effects into the values that a fit holds."""
        found, start = {}, len(white) - sum(block.size for block in blocks.values())
        if COEFFICIENTS in self.term.parts:
            found[COEFFICIENTS] = self.inputs.latent.coefficients.values(center, white)
        for name, block in blocks.items():
            found[name] = block.stored(white[start : (start := start + block.size)])
        return found


def explain(term: Term, setting: Setting, table: Table, values: Values) -> Column:
    """Return a term at some rows, without the solver's processes.

    `values` holds all the coefficients, each finite process at the places that `table` numbers, and
    under `_{name}` standard normal values for any new labels.
    """
    total = jnp.full(len(table.times), term.known, float)
    for name, part in term.parts.items():
        if isinstance(part, Formula):
            total += term.weights[name] * (table.design @ values[name])
        elif isinstance(part, Effects):
            total += term.weights[name] * part.at(values[name])
        elif isinstance(part, Groups):
            new = values.get(f"_{name}", jnp.zeros(0))
            total += term.weights[name] * part.at(values[name], new, table.codes[name])
    for name, (_, weight, kind) in arrange(term, setting.program.choice).finite.items():
        total += weight * jnp.asarray(values[name])[table.codes[kind]]
    return total


def processes(outcome: Outcome, setting: Setting, table: Table) -> list[tuple[Kernel, PerRow]]:
    """Return the solver's kernels, with their weights at any rows."""
    assert outcome.term is not None
    program = setting.program
    inside = arrange(outcome.term, program.choice).inside
    return stationary(inside, program, table.covariates, program.choice.solver in NETWORK)
