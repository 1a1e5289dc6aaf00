"""What a program is given."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from stgp.engine import defaults
from stgp.engine.context import Context, OfRows, OwnNames, kind_of
from stgp.engine.formula_terms import FormulaTerms, sample_power, with_noise_model
from stgp.engine.priors import around, default_prior
from stgp.engine.records import COEFFICIENTS, ERROR, LEVELS, Array, Column, Matrix, Number, PerRow
from stgp.engine.rows import TableRows
from stgp.engine.terms import (
    REMEDY,
    Effects,
    Formula,
    Groups,
    Part,
    Process,
    Term,
    TermError,
    describe_shape,
    per_row,
)
from stgp.kernels import Kernel
from stgp.kernels.base import slots
from stgp.kernels.mixture import covariates_of

Learned = TypeVar("Learned")


class VariantData:
    """The argument of a `stgp.Variant`'s program: the rows, and the steps that can predict.

    A program takes one of the three ``observe`` steps, last. Its own ``numpyro.sample`` sites are
    parameters, whose shapes must not depend on the number of rows.

    Attributes
    ----------
    design : (rows, p)
        The formula's columns.
    coords : (rows, 2)
        Places in a plane. Degrees are projected to km from the network's centre.
    times : (rows,)
        Days, or the time column's units, since the first training row.
    covariates : (rows, q)
        The columns of the model's `covariates`, standardised with their training values.
    covariate_names
        Their names.
    scales
        Sizes in the training data, for priors: the transformed readings' `mean` and `sd`, the
        `variance` that the formula leaves, the sites' `extent`, the usual `step` in time, and a
        `memory` of some such steps.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._outcome, table = context, context.outcome, context.table
        self.design, self.coords, self.times, self.covariates = table[:4]
        self.covariate_names = context.setting.program.covariates
        self.scales, self._rows = context.setting.scales, len(table.times)
        self._formulas = context.setting.program.formulas

    def __getitem__(self, name: str) -> jax.Array:
        """Return one of the model's `columns`, (rows,), in its own units."""
        if name not in self._context.table.columns:
            if self._context.host is not None:
                self._context.host.explain_column(name)
            raise KeyError(f"The program reads {name!r}. List it in Variant(columns=[...]).")
        return jnp.asarray(self._context.table.columns[name])

    # Parameters.

    def kernel(self, kernel: Kernel, *, prior_scale: Number = 1.0) -> Kernel:
        """Sample the kernel's parameters that are None, from the default priors or the model's.

        `prior_scale` multiplies the variances that the defaults expect.
        """
        self._check_kernel(kernel)
        self._outcome.kernels.append(kernel)
        usual = {
            name: (default_prior(slot, self.scales, prior_scale), slot.field)
            for name, slot in slots(kernel).items()
            if getattr(slot.term, slot.field) is None
        }
        return kernel.with_parameters(self._context.parameters(usual, kernel))

    def positive(self, name: str, median: Number, size: int | None = None) -> jax.Array:
        """Sample a variance or a decay, or `size` of them, by default log-normal about `median`."""
        _check_name(name)
        usual, shape = {name: (around(median), "variance")}, () if size is None else (size,)
        return jnp.asarray(self._context.parameters(usual, shape=shape)[name])

    # Terms.

    def process(self, name: str, kernel: Kernel, *, prior_scale: Number = 1.0) -> Term:
        """Return a term: a Gaussian process at the rows, whose kernel goes through `kernel`."""
        return self._term(name, Process(self.kernel(kernel, prior_scale=prior_scale)))

    def default_process(self, name: str, kernel: Kernel | None = None) -> Term:
        """Return a term: the process that `stgp.DNNGP` chooses for the training rows.

        That is `kernel`, by default ``rows.default_kernel()``, and for some networks a local field.
        The same rule may give each station its own multiple of a nugget that `observe_gaussian`
        samples.
        """
        kernel = self.kernel(kernel or self.learn("kernel", lambda rows: rows.default_kernel()))
        if self._formulas.examines_networks:
            learned = self.learn(defaults.LEARNED, defaults.examine)
            self._outcome.findings = defaults.Findings.of(learned)
        if (found := self._outcome.findings) is not None and found.has_local:
            priors = defaults.local_priors(self.scales, found.spacing)
            kernel += defaults.local_kernel(self._context.parameters(priors))
        return self._term(name, Process(kernel))

    def effects(
        self,
        name: str,
        basis: Matrix | Column,
        variance: ArrayLike | None = None,
        *,
        mean: ArrayLike = 0.0,
        modes: Array | None = None,
    ) -> Term:
        """Return a term: ``basis @ a``, with independent normal effects a.

        Parameters
        ----------
        basis : (rows, k)
            Or (rows,) for a single effect, which the summary lists and `priors` can replace.
        variance, mean
            One number, or one for each effect. With None the variance is sampled, as
            ``{name}_variance``, from a prior that suits columns of a size near 1.
        modes : (..., k), optional
            Orthogonal columns. The fit then holds ``modes @ a``, such as a spline at its knots.
        """
        if isinstance(basis, Term):
            raise TermError(f"The basis of {name!r} cannot be {basis!r}. {REMEDY}")
        shape = jnp.shape(basis)
        if len(shape) not in (1, 2) or shape[0] != self._rows:
            raise ValueError(
                f"The basis of {name!r} must have shape (rows, k) for a table of any length, not "
                f"{describe_shape(shape, self._rows)}. Make it from data's columns, or with "
                "data.derive."
            )
        if len(shape) == 1:
            if name in self._context.priors:
                value = self._context.parameters({name: (None, "")})[name]
                return Term(self._rows, {}, known=value * basis)
            self._outcome.known.append(name)
            basis, modes = jnp.reshape(basis, (-1, 1)), np.ones(1)
        size = jnp.shape(basis)[1]
        variance = self._variance(name, variance)
        if {jnp.shape(variance), jnp.shape(mean)} - {(), (size,)}:
            raise ValueError(f"The variance and the mean of {name!r} must have 1 value or {size}.")
        _check_modes(name, modes, size)
        mean, sd = (jnp.full(size, value, float) for value in (mean, jnp.sqrt(variance)))
        return self._term(name, Effects(jnp.asarray(basis, float), mean, sd, modes))

    def groups(self, name: str, column: str | OfRows, variance: Number | None = None) -> Term:
        """Return a term: one normal effect for each label. A new label gets a new draw.

        `column` names a column, or is a function like that of `derive`, whose missing labels get no
        effect. With None, the `variance` is sampled, as ``{name}_variance``.
        """
        if not (isinstance(column, str) or callable(column)):
            raise TypeError(
                f"The groups of {name!r} need a column's name, or a function of the table. Write "
                "the name itself, and not data[name]."
            )
        variance = self._variance(name, variance)
        if jnp.ndim(variance):
            raise ValueError(f"The variance of {name!r} must be one number. Multiply the term.")
        term = self._term(name, Groups(jnp.sqrt(variance)))
        self._context.group(name, column)
        return term

    def formula(self) -> Term:
        """Return the formula as a term, to weight it. The last step does not add it again."""
        self._context.claim(COEFFICIENTS)
        self._outcome.parts.append(COEFFICIENTS)
        fixed, special = Term(self._rows, {COEFFICIENTS: Formula()}), self._formulas.mean_terms
        return fixed + FormulaTerms(self, self._context).integrated(special) if special else fixed

    # Values that are sampled, for any function of them.

    def regression(self) -> jax.Array:
        """Sample the formula's coefficients and any smooths or groups, and return their sum."""
        self._context.claim(COEFFICIENTS)
        fixed = jnp.asarray(self.design) @ self._context.coefficients()
        special = self._formulas.mean_terms
        return fixed + FormulaTerms(self, self._context).sampled(special) if special else fixed

    def field(self, name: str, kernel: Kernel) -> jax.Array:
        """Sample a latent Gaussian process, and return it at the rows.

        It adds a parameter for each site, or if it changes with time, for each site and time.
        """
        self._check_kernel(kernel, complete=True)
        _check_name(name)
        return self._context.field(name, kernel, kind_of(kernel))

    # Steps that need the table itself.

    def learn(self, name: str, function: Callable[[TableRows], Learned]) -> Learned:
        """Return ``function(rows)`` for the training rows, such as knots or a column's mean.

        `rows` has a `table`, `coords` and `times`. The result is saved with the fit, so it has to
        be made of numbers, text, NumPy arrays, lists or kernels.
        """
        if self._context.host is not None:
            return cast(Learned, self._context.host.learn(name, function))
        return cast(Learned, self._context.setting.program.learned[name])

    def derive(self, name: str, function: OfRows) -> jax.Array:
        """Return ``function(rows)``, (rows, ...), made with NumPy or pandas for each table."""
        if name in self._outcome.recipes:
            raise ValueError(f"The program derives {name!r} twice. Choose another name.")
        self._outcome.recipes[name] = function
        if self._context.host is not None:
            found = self._context.host.derive(name, function)
            return jnp.zeros((self._rows, *found.shape[1:]), found.dtype)
        return jnp.asarray(self._context.table.derived[name])

    def scale_priors(self, where: OfRows) -> None:
        """Take the readings' `scales` only from the training rows in which `where` is true."""
        self._outcome.subsets["scale_priors"] = where

    def reading_sum(self, values: PerRow) -> jax.Array:
        """Give each row the sum of `values` over the rows of its reading."""
        values = jnp.full(self._rows, per_row(values, self._rows, "reading_sum's argument"))
        reading = self._context.table.reading
        if reading is None:
            return values
        return jax.ops.segment_sum(values, reading, self._rows)[reading]

    def linearization_point(self, term: Term, where: OfRows) -> jax.Array:
        """Return the term's posterior mean in the readings `where` marks, given all the others.

        It comes from a first fit, without those readings. It is 0 in other rows, and in new ones.
        """
        if not isinstance(term, Term) or self._outcome.marked is not None:
            raise ValueError("linearization_point takes a term, and can be used once.")
        self._outcome.marked, self._outcome.subsets["linearization_point"] = term, where
        point = self._context.table.point
        return jnp.zeros(self._rows) if point is None else jnp.asarray(point)

    def report(self, name: str, value: ArrayLike, **labels: Sequence[str]) -> None:
        """Put a function of the parameters in the summary. A keyword labels each of its axes.

        The program's other arrays are then left out of the summary, and need not converge. That
        suits a mixture, whose components can swap their labels.
        """
        _check_name(name)
        if jnp.shape(value) != tuple(map(len, labels.values())):
            raise ValueError(
                f"{name!r} has shape {jnp.shape(value)}, so it needs a keyword for each axis, with "
                "that many labels."
            )
        self._outcome.reports[name] = {axis: np.array(own) for axis, own in labels.items()}
        with OwnNames():
            numpyro.deterministic(name, value)

    # The last step.

    def observe_gaussian(
        self, term: Term | PerRow, nugget: PerRow | None = None, *, microscale: PerRow | None = None
    ) -> None:
        """Make the transformed readings the formula, plus `term`, plus noise.

        All that is Gaussian is integrated out. A reading with several rows is their mean, plus
        noise whose variance is the mean of their `nugget`.

        Parameters
        ----------
        nugget
            The noise's variance: a number, or one for each row. With None it is sampled. The
            model's `noise` multiplies it, and its `error` adds to it.
        microscale
            The variance of a part of the field that is independent from point to point. It is
            fitted like noise, but ``kind="latent"`` includes it.
        """
        self._context.claim("_y")
        total = Term(self._rows, {}) + term
        if COEFFICIENTS not in self._outcome.names:
            total = self.formula() + total
        nugget = self._default_nugget() if nugget is None else nugget
        sample_power(self._context)
        nugget = with_noise_model(self, self._context, per_row(nugget, self._rows, "nugget"))
        self._outcome.term, self._outcome.nugget = total, nugget
        if microscale is not None:
            self._outcome.microscale = per_row(microscale, self._rows, "microscale")

    def observe_process(
        self,
        kernel: Kernel,
        *,
        nugget: PerRow | None = None,
        mean: PerRow = 0.0,
        varying: Mapping[str, tuple[Column, Kernel]] | None = None,
    ) -> None:
        """Like `observe_gaussian`, for `mean` plus one process, by default under Vecchia.

        `varying` maps names to a covariate (rows,) and a spatial kernel. Each adds the covariate
        times a coefficient that varies over space. All the kernels need their values already.
        """
        self._check_kernel(kernel, complete=True)
        self._outcome.by_vecchia = True
        total = Term(self._rows, {"_process": Process(kernel)}) + mean
        for name, (covariate, own) in (varying or {}).items():
            self._check_kernel(own, complete=True)
            if not own.constant_in_time:
                raise ValueError(f"The kernel of {name!r} changes with time. Use data.process.")
            total += self._term(name, Process(own, finite=True)) * jnp.ravel(covariate)
        self.observe_gaussian(total, nugget)

    def observe(self, distribution: dist.Distribution) -> None:
        """Give the transformed readings a distribution, under which they are independent."""
        self._context.claim("_y")
        if COEFFICIENTS not in self._outcome.names:
            raise ValueError("The program ignores the formula. Use data.regression() in its mean.")
        if distribution.event_shape or distribution.batch_shape not in ((self._rows,), ()):
            raise ValueError(
                f"observe needs a distribution of one value for each row, not of shape "
                f"{describe_shape(distribution.shape(), self._rows)}. For correlated readings, "
                "use observe_gaussian."
            )
        formulas = self._formulas
        if formulas.noise_columns or formulas.noise_terms or ERROR in self._context.table.columns:
            raise ValueError(
                "noise= and error= need a program that ends with observe_gaussian. With observe, "
                "write the noise into the distribution."
            )
        sample_power(self._context)
        self._outcome.distribution = distribution.expand((self._rows,))

    def _default_nugget(self) -> jax.Array:
        nugget, found = self.positive("nugget", self.scales.variance / 10), self._outcome.findings
        if found is None or found.ratios is None:
            return nugget
        ratios = functools.partial(defaults.noise_ratios, found)
        return nugget * self.derive(defaults.LEARNED, ratios)

    def _term(self, name: str, part: Part) -> Term:
        _check_name(name)
        return self._context.term(name, part)

    def _variance(self, name: str, given: ArrayLike | None) -> jax.Array:
        if given is None:
            return self.positive(f"{name}_variance", self.scales.variance / 10)
        if isinstance(given, dist.Distribution):
            raise TypeError(
                f"The variance of {name!r} cannot be a distribution. Leave it out, and give the "
                f"model priors={{'{name}_variance': ...}}."
            )
        if not isinstance(given, jax.Array) and not np.all(np.asarray(given) >= 0):
            raise ValueError(f"The variance of {name!r} must be 0 or more, not {given}.")
        return jnp.asarray(given, float)

    def _check_kernel(self, kernel: object, *, complete: bool = False) -> None:
        if not isinstance(kernel, Kernel) or (complete and covariates_of(kernel)):
            raise TypeError(
                f"Expected a stationary kernel, called like Gneiting(), not {kernel!r}."
            )
        if absent := sorted(set(covariates_of(kernel)) - set(self.covariate_names)):
            raise ValueError(
                f"The kernel's covariate {absent[0]!r} is not numeric, or is not among the model's "
                "covariates. Give a factor a column of 0 and 1 for each level but one."
            )
        if complete and (unset := [k for k, value in kernel.parameters().items() if value is None]):
            raise ValueError(
                f"The kernel has no value for {unset}. Pass it through data.kernel first."
            )


def _check_name(name: object) -> None:
    if not isinstance(name, str) or name[:1] in ("", "_"):
        raise ValueError(f"A name must be text that does not start with an underscore: {name!r}.")
    if name in (COEFFICIENTS, LEVELS):
        raise ValueError(f"Fits use the name {name!r} for a site of their own. Choose another.")


def _check_modes(name: str, modes: Array | None, size: int) -> None:
    if modes is None:
        return
    if not isinstance(modes, np.ndarray) or modes.shape[-1:] != (size,):
        raise ValueError(f"The modes of {name!r} must be a NumPy array of shape (..., {size}).")
    products = modes.reshape(-1, size).T @ modes.reshape(-1, size)
    if not np.allclose(products / np.diag(products), np.eye(size), atol=1e-8):
        raise ValueError(f"The modes of {name!r} must be orthogonal. Leave modes= out.")
