"""Turn the special terms of a model's formulas into a program's own steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from stgp.data import term_values
from stgp.data.formula.special import SPACE, TIME, Grouped, Offset, Smooth, Special, Varying
from stgp.data.noise import PREFIX
from stgp.data.smooths import SmoothBasis
from stgp.data.transforms import POWER, BoxCox, error_variance
from stgp.engine import records
from stgp.engine.context import Context, OfRows
from stgp.engine.priors import around
from stgp.engine.records import ERROR, READING, Number, PerRow
from stgp.engine.rows import FormulaRows, TableRows, noise_columns, noise_design
from stgp.engine.terms import Effects, Groups, Process, Term
from stgp.kernels import Exponential, Kernel, TemporalExponential, TemporalTaper

_LINE_SD = 5.0  # Of a smooth's linear part, as of a coefficient, in sds of the response.
# The sd of the logarithm of a smooth's variance. Most of that variance is one broad bend, so a
# curve with many bends needs far more than its own.
_SMOOTH_SPREAD = 2.5
_NOISE_SD = 2.0  # Of a log ratio of nuggets, between two levels or over two sds of a covariate.
# Roughly what a reading tells of a sampled effect, as a precision over the prior's scale. It only
# shapes the coordinates in which the effect is sampled.
_INFORMATION = 0.15


class Steps(Protocol):
    """The steps of `VariantData` that are needed here."""

    def learn(self, name: str, function: OfRows) -> object: ...

    def derive(self, name: str, function: OfRows) -> jax.Array: ...

    def kernel(self, kernel: Kernel, *, prior_scale: Number = 1.0) -> Kernel: ...


class FormulaTerms(NamedTuple):
    """The terms of the mean, or with `in_noise` those of the log of the nugget."""

    data: Steps
    context: Context
    in_noise: bool = False

    def integrated(self, terms: Sequence[Special]) -> Term:
        """Return their sum as a term."""
        total = Term(len(self.context.table.times), {})
        for term in terms:
            weight = self._weight(term)
            total += weight if isinstance(term, Offset) else self._part(term) * weight
        return total

    def sampled(self, terms: Sequence[Special]) -> PerRow:
        """Sample their effects, and return their sum."""
        total: PerRow = 0.0
        for term in terms:
            weight = self._weight(term)
            total += weight if isinstance(term, Offset) else self._values(term) * weight
        return total

    def _part(self, term: Smooth | Grouped | Varying) -> Term:
        if isinstance(term, Varying):
            return self.context.term(term.name, Process(self._kernel(term)))
        if isinstance(term, Smooth):
            part, latent = self._smooth(term), self.context.latent
            if latent is not None and (held := latent.coefficients.held(term.name)) is not None:
                part = Effects(part.basis, held, 0 * part.sd, None)
            return self.context.term(term.name, part)
        return self.context.term(term.name, Groups(self._group_sd(term)))

    def _values(self, term: Smooth | Grouped | Varying) -> jax.Array:
        name, context = self._name(term), self.context
        if isinstance(term, Varying):
            kind = {SPACE: records.SITE, TIME: records.TIME}.get(term.over, records.POINT)
            return context.field(name, self._kernel(term), kind)
        information = _INFORMATION * self._size(term) / self._scale()[0]
        if isinstance(term, Smooth):
            part, rows = self._smooth(term), self._learn(term, "rows", _count)
            seen = np.append(np.ones(len(part.sd) - 1), 0.0)
            found = part.at(context.normal_effects(name, part.sd, information * rows * seen))
        else:
            sd, sizes = self._group_sd(term), context.group_sizes(name)
            known = context.normal_effects(name, jnp.full(len(sizes), sd), information * sizes)
            found = Groups(sd).at(known, context.new_labels(name), context.group_codes(name))
        context.outcome.named[name] = found
        return found

    def _read(self, rows: TableRows) -> FormulaRows:
        return FormulaRows.of(rows, in_noise=self.in_noise)

    def _name(self, term: Special) -> str:
        return PREFIX * self.in_noise + term.name

    def _scale(self) -> tuple[Number, Number]:
        """Return the variance that is left to explain, and the sd of the whole."""
        scales = self.context.setting.scales
        return (3.0, _NOISE_SD / _LINE_SD) if self.in_noise else (scales.variance, scales.sd)

    def _learn(self, term: Special, what: str, function: OfRows) -> float:
        return float(np.asarray(self.data.learn(f"{self._name(term)} {what}", function)))

    def _size(self, term: Special) -> float:
        """Return the mean square of the term's multiplier, which divides its prior variances."""

        def measure(rows: TableRows) -> float:
            design, table, _ = self._read(rows)
            values = term_values.multiplier(design, term, table)
            return 0.0 if values is None else float(np.mean(values**2))

        known, name = self.context.outcome.sizes, self._name(term)
        if name not in known:
            known[name] = self._learn(term, "size", measure)
        return known[name] or 1.0

    def _weight(self, term: Special) -> PerRow:
        def values(rows: TableRows) -> np.ndarray | None:
            design, table, is_needed = self._read(rows)
            return (
                term_values.multiplier(design, term, table) if is_needed else np.zeros(len(table))
            )

        self._size(term)
        if isinstance(term, Offset) or self.context.outcome.sizes[self._name(term)]:
            weight: PerRow = self.data.derive(f"{self._name(term)} multiplier", values)
        else:  # As an array, it keeps a varying intercept apart from the program's own processes.
            weight = jnp.ones(()) if isinstance(term, Varying) else 1.0
        if isinstance(term, Offset):
            self.context.outcome.named[self._name(term)] = jnp.asarray(weight)
        return weight

    def _variance(self, term: Special, *spread: float) -> Number:
        name, median = f"{self._name(term)}_variance", self._scale()[0] / 10 / self._size(term)
        return self.context.parameters({name: (around(median, *spread), "variance")})[name]

    def _kernel(self, term: Varying) -> Kernel:
        space, time = Exponential(name=term.name), TemporalExponential(name=term.name)
        kernel = {SPACE: space, TIME: time}.get(term.over) or space * time
        if reach := dict(self.context.setting.program.formulas.tapers).get(term.over):
            kernel = kernel * TemporalTaper(reach)
        return self.data.kernel(kernel, prior_scale=1 / self._size(term))

    def _group_sd(self, term: Grouped) -> jax.Array:
        def labels(rows: TableRows) -> pd.Series:
            design, table, is_needed = self._read(rows)
            if not is_needed:
                return pd.Series(np.nan, table.index)
            return term_values.group_labels(design, term, table)

        self.context.group(self._name(term), labels)
        return jnp.sqrt(self._variance(term))

    def _smooth(self, term: Smooth) -> Effects:
        def learn(rows: TableRows) -> list[object]:
            design, table, _ = self._read(rows)
            curves = term_values.curve_names(design, term, table)
            return [curves, *term_values.learn_smooth(design, term, table)]

        learned = self.data.learn(self._name(term), learn)
        assert isinstance(learned, list)
        curves, basis = learned[0], SmoothBasis(*learned[1:])

        def columns(rows: TableRows) -> np.ndarray:
            design, table, is_needed = self._read(rows)
            if not is_needed:
                return np.zeros((len(table), basis.means.size + 1))
            return basis.columns(*term_values.smooth_inputs(design, term, table, curves))

        line = _LINE_SD * self._scale()[1] / math.sqrt(self._size(term))
        bends = jnp.sqrt(self._variance(term, _SMOOTH_SPREAD)) * np.sqrt(basis.shares)
        sd = jnp.append(jnp.tile(jnp.where(basis.shares > 0, bends, line), len(basis.means)), 1.0)
        at_rows = self.data.derive(basis_of(self._name(term)), columns)
        return Effects(at_rows, jnp.zeros(len(sd)), sd, None, widens=True)


def basis_of(name: str) -> str:
    """Name what a smooth derives. No name of a program's own starts so."""
    return f"_basis of {name}"


def _count(rows: TableRows) -> int:
    return len(rows.times)


def sample_power(context: Context) -> None:
    """Give a Box-Cox transform its power. Powers below 0 would give infinite readings."""
    if isinstance(context.setting.program.formulas.transform, BoxCox):
        prior = dist.Uniform(0.0, 2.0)
        context.outcome.power = context.parameters({POWER: (prior, "")})[POWER]


def with_noise_model(data: Steps, context: Context, nugget: PerRow) -> PerRow:
    """Multiply a nugget as the noise's formula says, and add the training readings' own errors."""
    formulas, columns = context.setting.program.formulas, context.table.columns
    if formulas.noise_columns or formulas.noise_terms:
        logs = FormulaTerms(data, context, in_noise=True).sampled(formulas.noise_terms)
        if formulas.noise_columns:
            spreads = np.asarray(data.learn(f"{PREFIX} spreads", lambda r: noise_design(r).spreads))
            priors = {
                PREFIX + name: (dist.Normal(0.0, _NOISE_SD / spread), "")
                for name, spread in zip(formulas.noise_columns, spreads, strict=True)
            }
            slopes = context.parameters(priors)
            design = data.derive(f"{PREFIX} design", noise_columns)
            logs += design @ jnp.array([slopes[name] for name in priors])
        nugget = nugget * jnp.exp(logs)
    if ERROR not in columns:
        return nugget
    transform = formulas.transform
    if isinstance(transform, BoxCox):
        transform = transform._replace(power=context.outcome.power)  # type: ignore[arg-type]
    known = error_variance(columns[ERROR], columns[READING], transform)  # type: ignore[arg-type]
    return nugget + jnp.asarray(known)
